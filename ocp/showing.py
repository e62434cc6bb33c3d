"""The one door through which a problem or a result reaches `report`, to be shown."""

from types import ModuleType


def display() -> ModuleType:
    """The only import that reaches up a layer. It waits until something is to be shown."""
    from ocp.report import display

    return display


class Shown:
    """`print` gives the terminal's text, and a notebook the same with formulas and figures."""

    __slots__ = ()

    def __str__(self) -> str:
        return display().text_of(self)

    def _repr_html_(self) -> str:
        return display().html_of(self)

    def to_latex(self) -> str:
        """The formulas and tables as a whole LaTeX document."""
        return display().latex_of(self)
