"""Every English text that a translation must have."""

import ast
from pathlib import Path

import ocp
from ocp.language.schema import NOISES

_MARKS = ("Sentence", "NotProvedError", "tr")
# These are looked up by their value.
_WORDS = [*NOISES, "optimal", "inaccurate", "infeasible", "direct", "sweep"]


def templates():
    found = list(_WORDS)
    for file in sorted(Path(ocp.__file__).parent.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            marked = isinstance(node, ast.Call) and getattr(node.func, "id", "") in _MARKS
            if marked and isinstance(node.args[0], ast.Constant):
                found.append(node.args[0].value)
    return list(dict.fromkeys(found))
