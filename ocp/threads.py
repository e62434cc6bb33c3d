"""CasADi's expressions, and our buffers for its functions, must be used by one thread at a time."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_LOCK = threading.RLock()


def one_at_a_time(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For every way into the package. A call from another thread waits for its turn."""

    @functools.wraps(function)
    def in_turn(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with _LOCK:
            return function(*arguments, **options)

    return in_turn
