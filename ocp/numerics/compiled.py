"""Calling CasADi functions on NumPy arrays without the cost of converting them."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def column(items: list[ca.SX]) -> ca.SX:
    # CasADi's free functions take ten times as long as its methods to find their argument's type.
    kept = [item for item in items if not (isinstance(item, ca.SX) and item.is_empty())]
    if len(kept) == 1 and isinstance(kept[0], ca.SX) and kept[0].is_column():
        return dense_column(ca.SX(kept[0]))
    return dense_column(ca.vcat([ca.SX(0, 1), *kept])) if kept else ca.SX(0, 1)


def dense_column(matrix: ca.SX) -> ca.SX:
    if isinstance(matrix, ca.SX) and matrix.is_dense() and matrix.is_column():
        return matrix
    return ca.vec(ca.densify(matrix))


def any_along(flags: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """`flags.any(axis)`, known to the type checker to be an array."""
    return np.asarray(flags.any(axis=axis))


class Buffered:
    """A function with dense arguments. A CasADi column is a row of the NumPy array."""

    def __init__(
        self, function: ca.Function, inputs: Sequence[str] = (), outputs: Sequence[str] = ()
    ) -> None:
        self.function = function
        self._buffer, self._run = function.buffer()
        self._inputs = [function.index_in(name) for name in inputs] or range(function.n_in())
        self._outputs = [function.index_out(name) for name in outputs] or range(function.n_out())
        self._shapes = [function.size_out(index)[::-1] for index in self._outputs]

    def __call__(self, *arguments: Array) -> list[Array]:
        held = [np.ascontiguousarray(argument, dtype=float).ravel() for argument in arguments]
        results = [np.empty(shape) for shape in self._shapes]
        for index, argument in zip(self._inputs, held, strict=True):
            if argument.size:
                self._buffer.set_arg(index, argument.data)
        for index, result in zip(self._outputs, results, strict=True):
            if result.size:
                self._buffer.set_res(index, result.ravel().data)
        try:
            self._run()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r}":
                raise KeyboardInterrupt from None  # CasADi wraps Ctrl-C in an error of its own
            raise
        if self._buffer.ret():
            raise RuntimeError(f"{self.function.name()} could not be evaluated")
        return results

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()


class InPlace:
    """A function that reads these arrays, and writes the same outputs at each call."""

    def __init__(self, function: ca.Function, *inputs: Array) -> None:
        self._buffer, self._run = function.buffer()
        self._inputs = inputs
        self._outputs = [np.zeros(function.numel_out(k)) for k in range(function.n_out())]
        for bind, arrays in ((self._buffer.set_arg, inputs), (self._buffer.set_res, self._outputs)):
            for index, array in enumerate(arrays):
                if array.size:
                    bind(index, array.data)

    def __call__(self) -> list[Array]:
        self._run()
        return self._outputs


class Pointwise:
    """Named expressions, evaluated at any number of points. The last input, the parameters, is
    shared."""

    _SIZES_KEPT = 24
    # Mapping a function over more points than this costs more than calling it twice.
    _LARGEST_BATCH = 1024

    def __init__(self, inputs: Sequence[ca.SX], /, **outputs: ca.SX) -> None:
        dense = [dense_column(output) for output in outputs.values()]
        self._names = list(outputs)
        self.function = ca.Function("pointwise", list(inputs), dense)
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, *arguments: Array) -> SimpleNamespace:
        """Take arrays of shape (..., size) and return one such array for each output, by name."""
        leading = arguments[0].shape[:-1]
        count = math.prod(leading)
        flat = [np.reshape(argument, (count, argument.shape[-1])) for argument in arguments[:-1]]
        if count <= self._LARGEST_BATCH:
            results = self._batch(flat, arguments[-1], count)
        else:
            batches = (
                self._batch(
                    [rows[first : first + self._LARGEST_BATCH] for rows in flat],
                    arguments[-1],
                    min(self._LARGEST_BATCH, count - first),
                )
                for first in range(0, count, self._LARGEST_BATCH)
            )
            results = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
        shaped = (result.reshape(*leading, result.size // count) for result in results)
        return SimpleNamespace(**dict(zip(self._names, shaped, strict=True)))

    def _batch(self, arguments: list[Array], shared: Array, count: int) -> list[Array]:
        if count not in self._mapped:
            if len(self._mapped) >= self._SIZES_KEPT:
                self._mapped.clear()
            mapped = self.function.map(count) if count > 1 else self.function
            self._mapped[count] = Buffered(mapped)
        return self._mapped[count](*arguments, shared[None].repeat(count, axis=0))


class BlockDiagonal:
    """A sparse matrix of expressions, evaluated at many points and set along a diagonal."""

    def __init__(self, inputs: Sequence[ca.SX], matrix: ca.SX) -> None:
        self.shape = matrix.shape
        pattern = matrix.sparsity()
        self._rows = np.array(pattern.row(), int)
        self._starts = np.array(pattern.colind(), int)
        self._entries = Pointwise(inputs, values=matrix.nz[:]) if len(self._rows) else None

    def __call__(self, *arguments: Array, weights: Array | None = None) -> Any:
        """Each block is multiplied by its point's weight. Undefined entries count as 0."""
        from scipy import sparse  # which only solving needs, and which is slow to import

        count = math.prod(arguments[0].shape[:-1])
        height, width = self.shape
        if self._entries is None:
            return sparse.csc_matrix((count * height, count * width))
        values = self._entries(*arguments).values.reshape(count, len(self._rows))
        values = np.where(np.isfinite(values), values, 0)
        values = values if weights is None else values * weights.reshape(-1, 1)
        block = np.arange(count)[:, None]
        rows = (self._rows + height * block).ravel()
        starts = np.append(self._starts[:-1] + len(self._rows) * block, values.size)
        return sparse.csc_matrix((values.ravel(), rows, starts), (count * height, count * width))
