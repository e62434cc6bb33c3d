"""The public surface of the installed release. Run as a script, it prints the JSON that pins it."""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import typer

import ocp
from ocp.cli import main
from ocp.cli.commands import app

DATA = Path(__file__).parent / "data"
RUNS = {
    "list": [],
    "show": ["ebola"],
    "solve": ["ebola-hospital-cap", "--starts", "2"],
    "compare": ["ebola"],
    "simulate": ["ebola"],
    "sensitivity": ["ebola"],
    "derive": ["ebola"],
    "analyze": ["tuberculosis"],
    "audit": ["ebola"],
    "strategies": ["ebola"],
    "scan": ["ebola", "--vary", "A=100:200:2"],
    "report": ["ebola"],
    "benchmark": ["covid-seir", "--repeats", "1"],
    "fit": [str(DATA / "school" / "school.toml")],
    "robust": [str(DATA / "uncertain-ebola.toml"), "--scenarios", "3"],
    "import": [str(DATA / "decay.xml"), "--end", "10"],
}


def _parameters(function):
    """Each parameter with its kind, its default and, if it may be given so, its position."""
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name[0] != "_":
            default = "" if p.default is p.empty else f"={p.default!r}"
            place = p.kind.name if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else position
            yield f"({place}: {p.name}{default})"


def python_surface():
    for name in ocp.__all__:
        item = getattr(ocp, name)
        yield name
        if inspect.isclass(item) and issubclass(item, Exception):
            yield from (f"{name} is a {base.__name__}" for base in item.__mro__[1:])
            continue
        yield from (name + parameter for parameter in _parameters(item))
        if dataclasses.is_dataclass(item):
            yield from (f"{name}.{f.name}" for f in dataclasses.fields(item) if f.name[0] != "_")
        for key, member in inspect.getmembers(item) if inspect.isclass(item) else ():
            if key[0] != "_":
                yield f"{name}.{key}"
                if inspect.isfunction(member):
                    yield from (f"{name}.{key}{parameter}" for parameter in _parameters(member))


def flag_surface():
    root = typer.main.get_command(app)
    for name, command in {"ocp": root, **root.commands}.items():
        yield from (f"{name} {flag}" for parameter in command.params for flag in parameter.opts)


def _key_paths(data, path):
    if isinstance(data, dict):
        for key, item in data.items():
            yield f"{path}.{key}"
            yield from _key_paths(item, f"{path}.{key}")
    elif isinstance(data, list):
        for item in data:
            yield from _key_paths(item, f"{path}[]")


def json_surface(command):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([command, *RUNS[command], "--json"])
        return set(_key_paths(json.loads(printed.getvalue()), command))


if __name__ == "__main__":
    surface = {"python": python_surface(), "flags": flag_surface()}
    surface |= {command: json_surface(command) for command in RUNS}
    print(json.dumps({key: sorted(set(items)) for key, items in surface.items()}, indent=0))
