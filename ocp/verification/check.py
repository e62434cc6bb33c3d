"""One test of verification, as a result reports it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One test of verification."""

    name: str
    value: float
    limit: float
    detail: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)
