"""The `ocp` command: argument parsing and printing."""

from ocp.cli.entry import main

__all__ = ["main"]
