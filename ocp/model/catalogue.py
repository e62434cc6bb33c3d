"""The problems that ship with the package. Imports nothing heavy, so that listing is instant."""

import functools
import tomllib
from dataclasses import dataclass
from pathlib import Path

from ocp.errors import InputError, suggest
from ocp.files import StrPath, hidden_extension

GROUPS = ("papers", "variants", "literature", "planning")


@dataclass(frozen=True)
class CatalogueEntry:
    name: str
    group: str
    title: str
    scenarios: tuple[str, ...]


@functools.cache
def _files() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel holds the folder inside the package; a checkout holds it alongside.
    root = package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    return {path.stem: path for group in GROUPS for path in sorted((root / group).glob("*.toml"))}


def catalogue() -> list[CatalogueEntry]:
    """List the problems that `load` knows by name."""
    entries = []
    for name, path in _files().items():
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        scenarios = tuple(document.get("scenarios", ()))
        entries.append(CatalogueEntry(name, path.parent.name, document["title"], scenarios))
    return entries


def paper_names() -> list[str]:
    return [name for name, path in _files().items() if path.parent.name == "papers"]


def model_path(problem: StrPath) -> Path:
    """Find a model file: the path if there is such a file, or else the catalogue's entry."""
    path = Path(problem)
    files = _files()
    try:
        exists = path.exists() and not path.is_dir()
    except OSError:
        exists = False
    if exists:
        return path
    if str(problem) in files:
        return files[str(problem)]
    nearby = [other.name for other in Path().glob("*.toml")]
    raise InputError(
        f"'{problem}' is neither a file nor a name from `ocp list`. "
        + (
            hidden_extension(problem)
            or hidden_extension(f"{problem}.toml")
            or suggest(str(problem), [*files, *nearby])
        )
    )
