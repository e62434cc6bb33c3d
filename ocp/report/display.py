"""How any result is shown. Results come here through `showing`, and by no other way."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.errors import InputError, suggest
from ocp.report.blocks import Picture
from ocp.report.html import fragment
from ocp.report.kinds import describe, drawing, has_figure
from ocp.report.latex import as_latex
from ocp.report.style import Choices, plain_text
from ocp.report.terminal import as_text
from ocp.threads import one_at_a_time

_SCALES = ("auto", "linear", "log")


@one_at_a_time
def plot(
    result: Any,
    *,
    variables: Sequence[str] | None = None,
    size: tuple[float, float] | None = None,
    scale: str = "auto",
    axes: Any = None,
) -> Figure:
    """Draw a result; every result's `plot` method comes here.

    variables: the states, controls, groups or parameters to draw, in this order.
    size: width and height in inches. scale: "linear", "log", or "auto" for one that suits them all.
    axes: your own Matplotlib axes, one for each panel.
    """
    choices = _checked(variables, size, scale, axes)
    with plain_text():
        return drawing(result)(result, choices)


@one_at_a_time
def text_of(result: Any) -> str:
    return as_text(*describe(result))


@one_at_a_time
def latex_of(result: Any) -> str:
    return as_latex(*describe(result, typeset=True))


@one_at_a_time
def html_of(result: Any) -> str:
    title, blocks = describe(result, typeset=True)
    return fragment(title, [*blocks, *([Picture(plot(result), "")] if has_figure(result) else [])])


def _checked(variables: Any, size: Any, scale: str, axes: Any) -> Choices:
    if scale not in _SCALES:
        raise InputError(f"scale: got {scale!r}. {suggest(str(scale), _SCALES)}")
    if size is not None and not (
        np.shape(size) == (2,)
        and all(isinstance(x, numbers.Real) and 1 <= float(x) <= 100 for x in size)
    ):
        raise InputError(f"size: got {size!r}. Give a width and a height in inches, from 1 to 100.")
    own = None if axes is None else np.ravel(axes).tolist()
    if own is not None and not (own and all(isinstance(panel, Axes) for panel in own)):
        raise InputError("axes: expected Matplotlib axes, as plt.subplots returns them.")
    return Choices(
        [variables] if isinstance(variables, str) else variables or None, size, scale, own
    )
