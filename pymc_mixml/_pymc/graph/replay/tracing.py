"""Record a PyTensor graph as steps on batched values, with one rule for each kind of node.

A node with no rule, or whose rule disagrees with it on a trial value, is run member by member.
"""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import as_tensor_variable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_mixml._pymc.graph.evaluate import evaluate, inner_graph, name_of, stored_value, walk
from pymc_mixml._pymc.graph.internals import support_shape
from pymc_mixml._pymc.graph.replay.arrays import RULES, perform, reduce_rule, split_rule
from pymc_mixml._pymc.graph.replay.loops import can_unroll, unrolled
from pymc_mixml._pymc.graph.replay.ragged import LOOP_PASSES, is_ragged, member_by_member, regular
from pymc_mixml._pymc.graph.replay.scalars import scalar_rule, switch
from pymc_mixml._pymc.graph.replay.values import Value, constant, dense, placeholder, record

_UNCHANGED = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_UNCHANGED |= {"SpecifyAssumptions", "DisconnectedGrad", "ZeroGrad"}


class Tracer:
    """Traces graphs, sharing whatever they have in common. Data are read as they are now."""

    def __init__(self) -> None:
        self._results: dict[Any, list[Value]] = {}
        self._constants: dict[Any, Value] = {}

    def trace(self, outputs: Sequence[Any], given: Mapping[Any, Value]) -> list[Value]:
        """Values of graphs in which the variables of ``given`` take those values."""
        values = walk(outputs, dict(given), self._leaf, self._shared)
        return list(map(regular, outputs, values))

    def _leaf(self, variable: Any) -> Value:
        if variable not in self._constants:
            self._constants[variable] = self._constant(stored_value(variable))
        return self._constants[variable]

    def _constant(self, data: Any) -> Value:
        if not isinstance(data, np.ndarray | np.generic) or data.size > 64:
            return constant(data)
        return self._constants.setdefault((data.dtype, data.shape, data.tobytes()), constant(data))

    def _shared(self, node: Any, arguments: list[Value]) -> list[Value]:
        key = (id(node.op) if isinstance(node.op, HasInnerGraph) else node.op, *arguments)
        if key not in self._results:
            self._results[key] = self._apply(node, arguments)
        return self._results[key]

    def _apply(self, node: Any, arguments: list[Value]) -> list[Value]:
        op, name = node.op, name_of(node)
        if isinstance(op, OpFromGraph) and name not in RULES:
            return self._inline(node, arguments)
        if is_ragged(node, arguments):
            return self._ragged(node, arguments)
        if isinstance(op, CheckAndRaise):
            return [_checked(*arguments)]
        if name == "IfElse":
            half = len(node.outputs)
            pairs = list(zip(arguments[1:], arguments[1 + half :], strict=False))
            if all(first.shape == second.shape for first, second in pairs):
                return [switch(arguments[0], *pair) for pair in pairs]
        if name in _UNCHANGED:
            return arguments[:1]
        if name in ("Shape", "Shape_i"):
            shape = np.array(arguments[0].shape, dtype="int64")
            return [self._constant(shape if name == "Shape" else shape[op.i])]
        if isinstance(op, RandomVariable):
            return self._random(node, arguments)
        if name == "AllocEmpty":
            return [constant(np.zeros([int(a.sample) for a in arguments], op.dtype))]
        if not any(argument.varies for argument in arguments):
            return [self._constant(data) for data in perform(node, [a.sample for a in arguments])]
        if can_unroll(node, arguments):
            return unrolled(node, arguments, functools.partial(self._inline, node), self._constant)
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return [scalar_rule(op.scalar_op, node.outputs[0].dtype, arguments)]
        if name == "Split":
            return split_rule(node, arguments)
        expected = perform(node, _member(arguments, 0))
        rule = reduce_rule if isinstance(op, CAReduce) else RULES.get(name)
        if rule is not None:
            with contextlib.suppress(NotImplementedError, LookupError, TypeError, ValueError):
                result = rule(node, arguments)
                if _agrees(result.full[..., 0], expected[0]):
                    return [result]
        if isinstance(op, OpFromGraph):
            return self._inline(node, arguments)
        return self._loop(node, arguments, expected)

    def _ragged(self, node: Any, arguments: list[Value]) -> list[Value]:
        return member_by_member(node, arguments)

    def _inline(self, node: Any, arguments: list[Value]) -> list[Value]:
        inner = inner_graph(node.op)
        given = dict(zip(inner.inputs, arguments, strict=True))
        return walk(inner.outputs, given, self._leaf, self._shared)

    def _random(self, node: Any, arguments: list[Value]) -> list[Value]:
        """A distribution inside a density is there for its shape alone."""
        inputs = dict(zip(node.inputs, _member(arguments, 0), strict=True))
        zeros = np.zeros((*shape_of_draw(node, inputs), 2), node.outputs[1].dtype)
        # No program has it as an input, so any other use is an error there.
        return [arguments[0], placeholder(zeros)]

    def _loop(self, node: Any, arguments: list[Value], expected: list[Any]) -> list[Value]:
        """Apply a node that has no batched form to one member of the batch at a time."""
        varying = [i for i, argument in enumerate(arguments) if argument.varies]
        fixed = [None if argument.varies else argument.sample for argument in arguments]

        def output(position: int) -> Value:
            like = np.asarray(expected[position])

            def step(*arrays: np.ndarray) -> np.ndarray:
                result = np.empty((*like.shape, arrays[0].shape[-1]), like.dtype)
                inputs = list(fixed)
                for member in range(result.shape[-1]):
                    for i, array in zip(varying, arrays, strict=True):
                        inputs[i] = array[..., member].copy()
                    try:
                        result[..., member] = perform(node, inputs)[position]
                    except np.linalg.LinAlgError:
                        result[..., member] = np.nan
                return result

            passes = 1 + LOOP_PASSES / max(like.size, 1)
            return record(step, *(dense(arguments[i]) for i in varying), passes=passes)

        return [output(position) for position in range(len(expected))]


class LooplessTracer(Tracer):
    """Raises NotImplementedError where `Tracer` would apply a node to one member at a time."""

    def _loop(self, node: Any, arguments: list[Value], expected: list[Any]) -> list[Value]:
        raise NotImplementedError

    def _ragged(self, node: Any, arguments: list[Value]) -> list[Value]:
        raise NotImplementedError


def shape_of_draw(node: Any, inputs: Mapping[Any, Any]) -> tuple[int, ...]:
    """Shape of a RandomVariable node's draw, given the values of its inputs."""
    op = node.op
    shapes = [np.shape(inputs[parameter]) for parameter in op.dist_params(node)]
    size = inputs[op.size_param(node)]
    if size is None:
        cores = zip(shapes, op.ndims_params, strict=True)
        size = np.broadcast_shapes(*(shape[: len(shape) - ndim] for shape, ndim in cores))
    support = []
    if op.ndim_supp:
        graphs = support_shape(node, shapes)
        support = evaluate([as_tensor_variable(graph) for graph in graphs], inputs)
    return tuple(int(length) for length in (*size, *support))


def _member(arguments: list[Value], index: int) -> list[Any]:
    return [a.full[..., index].copy() if a.varies else a.sample for a in arguments]


def _agrees(found: np.ndarray, expected: Any) -> bool:
    if found.shape != np.shape(expected):
        return False
    finite = np.isfinite(expected)
    scale = np.abs(np.where(finite, expected, 0.0)).max(initial=0.0)
    return bool(np.allclose(found[finite], np.asarray(expected)[finite], 1e-5, 1e-9 * scale))


def _checked(value: Value, *conditions: Value) -> Value:
    """A failed parameter check gives a log density of minus infinity, as it does in PyMC."""
    if np.asarray(value.sample).dtype.kind != "f":
        return value
    for condition in conditions:
        value = switch(condition, value, constant(np.array(-np.inf)))
    return value
