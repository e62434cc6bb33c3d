"""One constraint of a model."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca

Kind = Literal["path", "integral", "final"]


@dataclass(frozen=True, eq=False)
class Constraint:
    """`left relation right`; an integral constraint integrates `left` first.

    `source` is the `text` in the names of the core. A `hidden` one belongs to how a feature is
    solved, and not to the user's model.
    """

    text: str
    left: ca.SX
    relation: str
    right: ca.SX
    bounded_state: int | None = None
    hidden: bool = False
    source: str = ""

    @property
    def equality(self) -> bool:
        return self.relation == "=="

    @property
    def orientation(self) -> float:
        return -1.0 if self.relation == ">=" else 1.0

    @property
    def excess(self) -> ca.SX:
        """Positive where an inequality is broken."""
        return self.orientation * (self.left - self.right)
