"""The `ocp` command: argument parsing and printing."""

from ocp.cli.entry import command, main

__all__ = ["command", "main"]
