"""Indexing, reductions and linear algebra on batched values.

A rule takes a graph node and its batched arguments. It may fail or be wrong for an unusual node:
the tracer compares it with the node's own implementation before it trusts it.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_mixml._pymc.graph.evaluate import evaluate, name_of
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    constant,
    dense,
    elementwise,
    linear_map,
    log_sum_exp,
    log_sum_of,
    record,
    same_batch,
    squeeze_repeats,
    stable_log_sum,
    stack,
    with_logs,
)

Rule = Callable[[Any, list[Value]], Value]
_REDUCERS = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMaximum": np.maximum,
    "ScalarMinimum": np.minimum,
}


def core_op(node: Any) -> Any:
    return getattr(node.op, "core_op", node.op)


def perform(node: Any, inputs: list[Any]) -> list[Any]:
    """The node's own result for one set of inputs."""
    return evaluate(node.outputs, dict(zip(node.inputs, inputs, strict=True)), drawing=True)


def _shuffle(node: Any, arguments: list[Value]) -> Value:
    (source,) = arguments
    order, ndim = node.op.new_order, len(source.shape)
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(ndim) if axis not in kept]
    axes = (*dropped, *kept, ndim)
    index = (0,) * len(dropped) + tuple(None if axis == "x" else slice(None) for axis in order)
    shape = tuple(1 if axis == "x" else source.shape[axis] for axis in order)

    def shuffled(sources: list[Value]) -> Value:
        return record(lambda x: x.transpose(axes)[index], *sources, shape=shape, passes=0)

    return with_logs(shuffled, arguments)


def _move(node: Any, arguments: list[Value]) -> Value:
    """Any operation that only copies elements: run it on their numbers to see where each goes."""
    if getattr(core_op(node), "set_instead_of_inc", True) is False:
        zeros = constant(np.zeros(arguments[0].shape))
        return elementwise(np.add, arguments[0], _gather(node, [zeros, *arguments[1:]], [1]))
    # The arguments whose elements are copied, whatever their dtype; the rest say where to.
    name, positions = name_of(node), range(len(arguments))
    carriers = [0, 1] if "Inc" in name or name == "FillDiagonal" else [0]
    if name == "Join":
        carriers = [i for i in positions if arguments[i].shape]
    if any(arguments[i].varies for i in positions if i not in carriers):
        return _look_up(node, arguments)

    def gathered(sources: list[Value]) -> Value:
        changed = dict(zip(carriers, sources, strict=True))
        return _gather(node, [changed.get(i, x) for i, x in enumerate(arguments)], carriers)

    sources = [arguments[i] for i in carriers]
    # A diagonal matrix has zeros that are copied from nowhere.
    result = gathered(sources) if "Diag" in name else with_logs(gathered, sources)
    if (dtype := np.dtype(node.outputs[0].dtype)).kind != "f" and result.stored.dtype != dtype:
        return elementwise(lambda x: x.astype(dtype), result)
    return result


def looked_up(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows, (..., B), of a table (row, entry, B), as (..., entry, B)."""
    members = np.arange(table.shape[-1])
    return np.moveaxis(table[rows.clip(0, len(table) - 1), :, members], -1, -2)


def _look_up(node: Any, arguments: list[Value]) -> Value:
    """Indexing of the leading axes by whole numbers that vary."""
    table, *indices = arguments
    if "Subtensor" not in name_of(node) or "Inc" in name_of(node):
        raise NotImplementedError
    if any(np.asarray(index.sample).dtype.kind != "i" for index in indices):
        raise NotImplementedError
    lengths, rest = table.shape[: len(indices)], table.shape[len(indices) :]

    def position(*parts: Any) -> Any:
        flat = 0
        for part, length in zip(parts, lengths, strict=True):
            flat = flat * length + np.where(part < 0, part + length, part)
        return flat

    wide = (elementwise(lambda x: x + np.int64(0), index) for index in indices)
    rows, count = elementwise(position, *wide, passes=4), int(np.prod(lengths))
    shape = (*rows.shape, *rest)

    def entries(sources: list[Value]) -> Value:
        flat = record(lambda x: x.reshape(count, -1, x.shape[-1]), dense(*sources), passes=0)
        found = record(looked_up, flat, dense(rows), passes=10)
        return record(lambda x: x.reshape(*shape, x.shape[-1]), found, passes=1)

    return with_logs(entries, [table])


def _gather(node: Any, arguments: list[Value], carriers: list[int]) -> Value:
    inputs = [argument.sample for argument in arguments]
    count = 0
    for i in carriers:
        stored = arguments[i].stored[..., 0]
        numbers = count + 1.0 + np.arange(stored.size).reshape(stored.shape)
        inputs[i] = np.broadcast_to(numbers, arguments[i].shape).copy()
        count += stored.size
    # The numbers need double precision, whatever the carriers have.
    doubles = [
        x.type.clone(dtype="float64")() if i in carriers else x for i, x in enumerate(node.inputs)
    ]
    origin = np.asarray(perform(node.op.make_node(*doubles), inputs)[0]).astype(np.intp) - 1
    index = squeeze_repeats(origin)
    sources = [arguments[i] for i in carriers]
    if (
        len(sources) == 1
        and origin.shape == sources[0].shape == index.shape
        and np.array_equal(index.ravel(), np.arange(count))
    ):
        return sources[0]
    if (index < 0).any():
        sources.append(constant(np.zeros(1)))

    def step(*arrays: np.ndarray) -> np.ndarray:
        if len(arrays) == 1:
            return arrays[0].reshape(-1, arrays[0].shape[-1]).take(index, axis=0)
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        return np.concatenate(same_batch(rows), dtype=float).take(index, axis=0)

    return record(step, *sources, shape=origin.shape, passes=2)


def split_rule(node: Any, arguments: list[Value]) -> list[Value]:
    source = dense(arguments[0])
    (axis,) = _axes(arguments[1].sample if len(arguments) > 2 else node.op.axis, source)
    ends = itertools.pairwise([0, *np.cumsum(arguments[-1].sample).tolist()])
    indices = ((*(slice(None),) * axis, slice(*pair)) for pair in ends)
    return [record(operator.itemgetter(index), source, passes=0) for index in indices]


def _make_vector(node: Any, arguments: list[Value]) -> Value:
    return with_logs(stack, arguments)


def _axes(axis: Any, value: Value) -> tuple[int, ...]:
    ndim = len(value.shape)
    return tuple(range(ndim)) if axis is None else tuple(int(a) % ndim for a in np.ravel(axis))


def reduce_rule(node: Any, arguments: list[Value]) -> Value:
    (source,) = arguments
    axes = _axes(node.op.axis, source)
    if not axes and source.stored.dtype == node.outputs[0].dtype:
        return source
    reducer = _REDUCERS[type(node.op.scalar_op).__name__]
    result = record(functools.partial(reducer.reduce, axis=axes), dense(source))
    if reducer is np.add and (log := source.log) and not source.is_signed:
        result.log = lambda: log_sum_exp(log(), axes)
    return result


def _log_sum_exp(node: Any, arguments: list[Value]) -> Value:
    return log_sum_exp(arguments[0], _axes(node.op.axis, arguments[0]))


def _log_add_exp(node: Any, arguments: list[Value]) -> Value:
    return log_sum_of(arguments)


def _log_softmax(node: Any, arguments: list[Value]) -> Value:
    axes = _axes(node.op.axis, arguments[0])

    def step(x: np.ndarray) -> np.ndarray:
        return x - np.expand_dims(stable_log_sum(x, axes), axes)

    return record(step, dense(arguments[0]), passes=10)


def _softmax(node: Any, arguments: list[Value]) -> Value:
    logs = _log_softmax(node, arguments)
    result = elementwise(np.exp, logs, passes=4)
    result.log = lambda: logs
    return result


def _accumulate(node: Any, arguments: list[Value]) -> Value:
    reducer = np.add if node.op.mode == "add" else np.multiply
    (axis,) = _axes(node.op.axis, arguments[0])
    return record(lambda x: reducer.accumulate(x, axis), dense(arguments[0]), passes=4)


def _sort(node: Any, arguments: list[Value]) -> Value:
    (axis,) = _axes(arguments[1].sample if len(arguments) > 1 else node.op.axis, arguments[0])
    return record(lambda x: np.sort(x, axis), dense(arguments[0]), passes=40)


def matrix_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...ijb,...jkb->...ikb", first, second)


def _dot(node: Any, arguments: list[Value]) -> Value:
    left, right = map(dense, arguments)
    if not left.varies and len(left.shape) == 2 and len(right.shape) <= 2:
        matrix = np.asarray(left.sample, dtype=float)
        return record(functools.partial(linear_map, matrix=matrix), right, passes=left.shape[1])
    row, column = len(left.shape) == 1, len(right.shape) == 1
    first = record(lambda x: x[None], left, passes=0) if row else left
    second = record(lambda x: x[:, None], right, passes=0) if column else right
    product = record(matrix_product, first, second, passes=2 * left.shape[-1])
    kept = (..., 0 if row else slice(None), 0 if column else slice(None), slice(None))
    return record(lambda x: x[kept], product, passes=0)


def _lower_factor(value: Value) -> Value:
    order = value.shape[-1]

    def step(matrix: np.ndarray) -> np.ndarray:
        factor = np.zeros_like(matrix, float, "C")
        for j in range(order):
            done = factor[..., j:, :j, :] * factor[..., j : j + 1, :j, :]
            column = matrix[..., j:, j, :] - done.sum(axis=-2)
            factor[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
        return factor

    return record(step, dense(value), passes=3 * order)


def _is_positive_definite(node: Any, arguments: list[Value]) -> Value:
    return record(lambda x: x[..., -1, -1, :] > 0, _lower_factor(arguments[0]))


def _cholesky(node: Any, arguments: list[Value]) -> Value:
    lower = _lower_factor(arguments[0])
    return lower if core_op(node).lower else record(lambda x: x.swapaxes(-2, -3), lower)


def _solve_triangular(node: Any, arguments: list[Value]) -> Value:
    op, order = core_op(node), arguments[0].shape[-1]
    rows = list(range(order))[:: 1 if op.lower else -1]
    is_vector = op.b_ndim == 1

    def step(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        right = right[..., None, :] if is_vector else right
        solved: dict[int, np.ndarray] = {}
        for i in rows:
            rest = right[..., i, :, :]
            for j, known in solved.items():
                rest = rest - matrix[..., i, j, None, :] * known
            solved[i] = rest / matrix[..., i, i, None, :]
        result = np.stack([solved[i] for i in range(order)], axis=-3)
        return result[..., 0, :] if is_vector else result

    return record(step, *map(dense, arguments), passes=3 + order)


@functools.singledispatch
def inverted(matrices: Any) -> Any:
    stacked = np.moveaxis(matrices, -1, 0)
    regular = np.isfinite(np.linalg.slogdet(stacked)[1])
    result = np.full(stacked.shape, np.nan)
    result[regular] = np.linalg.inv(stacked[regular])
    return np.ascontiguousarray(np.moveaxis(result, 0, -1))


def _inverse(node: Any, arguments: list[Value]) -> Value:
    return record(inverted, dense(arguments[0]), passes=300)


def _determinant(node: Any, arguments: list[Value]) -> Value:
    return record(lambda x: np.linalg.det(np.moveaxis(x, -1, -3)), dense(arguments[0]), passes=100)


_MOVES = (
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
    *("Alloc", "AllocDiag", "ExtractDiag", "FillDiagonal", "Join", "JoinDims"),
    *("Repeat", "Reshape", "SplitDims"),
)
RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVES, _move),
    "Cholesky": _cholesky,
    "CumOp": _accumulate,
    "Det": _determinant,
    "DimShuffle": _shuffle,
    "Dot": _dot,
    "LogAddExp": _log_add_exp,
    "LogSoftmax": _log_softmax,
    "LogSumExp": _log_sum_exp,
    "MakeVector": _make_vector,
    "MatrixInverse": _inverse,
    "PosDefMatrix": _is_positive_definite,
    "Softmax": _softmax,
    "SolveTriangular": _solve_triangular,
    "SortOp": _sort,
}
