"""How any result is shown. Results come here through `results.result`, and by no other way."""

from typing import Any

from matplotlib.figure import Figure

from ocp.errors import InputError
from ocp.report.figures import plot_trajectories
from ocp.results.simulation import Simulation
from ocp.results.solution import Solution
from ocp.studies.comparison import Comparison


def plot(result: Any) -> Figure:
    """Draw a result; every result's `plot` method comes here."""
    if isinstance(result, Solution | Simulation | Comparison):
        return plot_trajectories(result)
    from ocp.report import study_figures as figures  # these need SymPy, which a solve does not

    for kind, draw in figures.BY_RESULT.items():
        if isinstance(result, kind):
            return draw(result)
    raise InputError(
        f"a {type(result).__name__} has no figure. Pass the result of a solve or a study."
    )
