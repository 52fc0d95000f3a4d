"""An array that records what NumPy is asked to do with it, so that replayed steps become nodes."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse, special

from pymc_mixml._numerics.markov import log_sum_over_paths
from pymc_mixml._pymc.graph.fused.algebra import affine, apply, log_sum_terms, pairwise, select
from pymc_mixml._pymc.graph.fused.nodes import MOST_NODES, TOO_LARGE, Nodes, NotFusable, constants
from pymc_mixml._pymc.graph.replay.arrays import inverted, looked_up, matrix_product
from pymc_mixml._pymc.graph.replay.values import choose, linear_map, stable_log_sum

# Functions in terms of those that the machine has.
_DERIVED: dict[Any, Callable[..., Any]] = {
    np.greater: lambda x, y: np.less(y, x),
    np.greater_equal: lambda x, y: np.less_equal(y, x),
    np.not_equal: lambda x, y: 1 - np.equal(x, y),
    np.minimum: lambda x, y: -np.maximum(-x, -y),
    np.logical_not: lambda x: x == 0,
    np.invert: lambda x: x == 0,
    np.logical_or: lambda x, y: 1 - np.logical_and(x == 0, y == 0),
    np.bitwise_or: np.logical_or,
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: abs(x) == np.inf,
    np.isfinite: lambda x: abs(x) < np.inf,
    np.isneginf: lambda x: x == -np.inf,
    np.sign: lambda x: (x > 0) - (x < 0),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: lambda x: np.sign(x) * np.floor(abs(x)),
    np.floor_divide: lambda x, y: np.floor(x / y),
    np.remainder: lambda x, y: x - y * np.floor(x / y),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.exp2: lambda x: np.exp(x * np.log(2)),
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.arctan: lambda x: np.arctan2(x, 1.0),
    np.sinh: lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.arctanh: lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
    special.log_expit: lambda x: np.minimum(x, 0.0) - np.log1p(np.exp(-abs(x))),
}
# Functions that only move elements.
_MOVING = {np.broadcast_to, np.concatenate, np.stack, np.moveaxis, np.expand_dims, np.repeat}


def _moved(name: str) -> Callable[..., "Symbols"]:
    return lambda self, *args, **kwargs: self.like(getattr(self.terms, name)(*args, **kwargs))


class Symbols(NDArrayOperatorsMixin):
    """Whole numbers and truth values are held as reals."""

    def __init__(self, nodes: Nodes, array: np.ndarray) -> None:
        self.nodes, self.terms, self.shape, self.ndim = nodes, array, array.shape, array.ndim

    def like(self, array: np.ndarray) -> "Symbols":
        return Symbols(self.nodes, np.asarray(array))

    __getitem__, reshape, transpose = map(_moved, ("__getitem__", "reshape", "transpose"))
    take, swapaxes, squeeze = map(_moved, ("take", "swapaxes", "squeeze"))

    def __len__(self) -> int:
        return len(self.terms)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.terms[index] = terms_of(value)

    def __bool__(self) -> bool:
        raise TypeError("Symbols have no values yet.")

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("Symbols have no values yet.")

    def sum(self, axis: Any) -> "Symbols":
        return np.add.reduce(self, axis)

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        return self if kind == "f" else self != 0 if kind == "b" else np.trunc(self)

    def folded(self, axes: Any) -> np.ndarray:
        """The terms with these axes joined into a first one."""
        axes = normalize_axis_tuple(axes, self.ndim)
        moved = np.moveaxis(self.terms, axes, range(len(axes)))
        return moved.reshape(int(np.prod(moved.shape[: len(axes)])), *moved.shape[len(axes) :])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            if ufunc in _DERIVED:
                return _DERIVED[ufunc](*(self.like(terms_of(x)) for x in inputs))
            return self.like(apply(self.nodes, ufunc, *map(terms_of, inputs)))
        if method not in ("reduce", "accumulate") or set(options) - {"axis", "dtype"}:
            return NotImplemented
        axis = options.get("axis", 0)
        if method == "accumulate":
            parts = [self.like(part) for part in self.folded(axis)]
            return np.stack(list(itertools.accumulate(parts, ufunc)), axis)
        if ufunc is np.minimum:
            return -np.maximum.reduce(-self, axis)
        if ufunc is np.logical_or:
            return 1 - np.logical_and.reduce(self == 0, axis)
        return self.like(pairwise(self.nodes, ufunc, self.folded(axis)))

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        if function in _DERIVED:
            return _DERIVED[function](*args)
        if function is np.where:
            return self.like(select(self.nodes, *map(terms_of, args)))
        if function is np.broadcast_arrays:
            return list(map(self.like, np.broadcast_arrays(*map(terms_of, args))))
        if function is np.zeros_like:
            return self.like(constants(np.zeros(self.shape)))
        if function is np.sort:
            return _sorted(*args)
        if function not in _MOVING:
            return NotImplemented
        first = list(map(terms_of, args[0])) if isinstance(args[0], list | tuple) else self.terms
        options = {name: value for name, value in options.items() if name != "dtype"}
        return self.like(function(first, *args[1:], **options))


def terms_of(value: Any) -> np.ndarray:
    return value.terms if isinstance(value, Symbols) else constants(value)


def _sorted(x: Symbols, axis: int) -> Symbols:
    """By odd-even transposition, which compares the same pairs whatever the values are."""
    rows = x.like(x.folded(axis).copy())
    for turn in range(len(rows)):
        low, high = slice(turn % 2, -1, 2), slice(turn % 2 + 1, None, 2)
        rows[low], rows[high] = np.minimum(rows[low], rows[high]), np.maximum(rows[low], rows[high])
    return x.like(np.moveaxis(rows.terms, 0, axis))


@stable_log_sum.register
def _log_sum(x: Symbols, axes: tuple[int, ...]) -> Symbols:
    return x.like(log_sum_terms(x.nodes, x.folded(axes)))


@log_sum_over_paths.register
def _log_sum_over_paths(table: Symbols) -> Symbols:
    forward = table[0, ..., 0, :]
    for t in range(1, table.shape[-2]):
        forward = _log_sum(forward[:, None] + table[..., t, :], (0,))
    return _log_sum(forward, (0,))


@linear_map.register
def _linear_map(x: Symbols, matrix: Any) -> Symbols:
    rows = sparse.csr_array(matrix)
    # Each row's entries side by side, padded with zeros.
    lengths = np.diff(rows.indptr)
    if (1 + lengths.max()) * len(lengths) * x.terms[0].size > 4 * MOST_NODES:
        raise NotFusable(TOO_LARGE)
    table = constants(np.zeros((lengths.max(), len(lengths), *x.shape[1:])))
    row = np.repeat(np.arange(len(lengths)), lengths)
    factors = rows.data.reshape(-1, *(1,) * (x.ndim - 1))
    table[np.arange(rows.nnz) - rows.indptr[row], row] = affine(x.terms[rows.indices], factors)
    return x.like(table).sum(0)


@inverted.register
def _inverted(x: Symbols) -> Any:
    """By Gauss and Jordan without pivots, which suits the positive definite matrices of a model."""
    order = x.shape[-2]
    both = np.concatenate([x, np.broadcast_to(np.eye(order)[..., None], x.shape)], -2)
    for j in range(order):
        row = both[..., j : j + 1, :, :] / both[..., j : j + 1, j : j + 1, :]
        both = both - both[..., j : j + 1, :] * row
        both[..., j : j + 1, :, :] = row
    return both[..., order:, :]


def _matrix_product(first: Any, second: Any) -> Any:
    return (first[..., None, :] * second[..., None, :, :, :]).sum(-3)


def _looked_up(table: Any, rows: Any) -> Any:
    places = np.arange(len(table)).reshape(-1, *(1,) * (rows.ndim + 1))
    entries = table.reshape(len(table), *(1,) * (rows.ndim - 1), *table.shape[1:])
    return np.where(rows[..., None, :] == places, entries, 0.0).sum(0)


# Steps whose quick form on numbers has no meaning on symbols.
REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    choose: np.where,
    matrix_product: _matrix_product,
    looked_up: _looked_up,
}
