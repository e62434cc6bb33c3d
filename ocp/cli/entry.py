"""Running a command, and turning every way it can end into an exit code."""

import contextlib
import gc
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import typer

from ocp.cli.commands import app
from ocp.cli.model_commands import list_problems
from ocp.cli.solve_commands import solve
from ocp.errors import InputError, ModelWarning, is_debugging, our_fault
from ocp.files import protecting
from ocp.report.terminal import printable

_BAD_INPUT = 2
_OUR_FAULT = 3
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """0: all is well. 1: no verified result, a disagreement or a failed claim. 2: bad input.
    3: an error of ours."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # idle BLAS threads only slow these small solves
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ocp-spell")
    try:
        with warnings.catch_warnings(), protecting():
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = _show_warning
            code = _run(words)
            sys.stdout.flush()
            return code
    except InputError as error:
        return _refuse(str(error), words)
    except (KeyboardInterrupt, typer.Abort):
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except OSError as error:
        return _without_output(error)
    except Exception as error:
        # Typer's usage errors are Click's, which newer releases keep a private copy of.
        if getattr(error, "exit_code", None) == _BAD_INPUT:
            return _refuse(f"{error.format_message()} See `ocp --help`.", words)  # type: ignore[attr-defined]
        if is_debugging():
            raise
        _refuse(f"{our_fault(error)}.", words)
        return _OUR_FAULT


def command() -> NoReturn:
    """As a process. Importing makes many objects and no garbage, and ending need not look for
    any."""
    gc.set_threshold(200_000, 20, 50)
    code = main()
    gc.freeze()
    sys.exit(code)


def _run(words: list[str]) -> int:
    if words == ["list"]:  # Typer takes longer to set up its parser than the listing takes
        list_problems()
        return 0
    names = [word for word in words[1:] if word != "--json"]
    if words[:1] == ["solve"] and len(names) == 1 and not names[0].startswith("-"):  # or a solve
        return solve(names[0], as_json="--json" in words)
    return typer.main.get_command(app).main(words or ["--help"], "ocp", standalone_mode=False) or 0


def _without_output(error: OSError) -> int:
    """A fault of the system's: most often a full disk, or a closed pipe."""
    if not isinstance(error, BrokenPipeError):
        print(
            f"error: {error.filename or 'standard output'}: {error.strerror or error}. Make "
            f"room, or write elsewhere.",
            file=sys.stderr,
        )
    with contextlib.suppress(OSError, ValueError):  # or Python would try to flush it again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return _BAD_INPUT


def _refuse(message: str, words: list[str]) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    if "--json" in words:
        try:
            print(
                json.dumps({"status": "failed", "objective": None, "message": message}), flush=True
            )
        except OSError as error:
            return _without_output(error)
    return _BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(str(message))}", file=sys.stderr)
