"""A time limit that every long loop can consult, however deep it is."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """The time limit has passed."""


@contextlib.contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    """Within the block, `check_clock` raises once the time is up."""
    token = _deadline.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def within(seconds: float) -> contextlib.AbstractContextManager[None]:
    """A limit that also keeps the one already in force."""
    return limited_to(min(seconds, _deadline.get() - time.perf_counter()))


def check_clock() -> None:
    if time.perf_counter() > _deadline.get():
        raise OutOfTimeError
