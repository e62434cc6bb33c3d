"""Printing: Markdown tables on standard output, progress on standard error."""

import sys


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
