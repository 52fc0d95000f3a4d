"""Arrays whose shapes depend on the parameters, such as ``a[a > 0]`` or ``y[:change]``.

The members of a batch then differ in shape. Such a value is held as one object for each member,
and every node that uses it is run member by member, until one has a shape that is fixed again.
"""

import contextlib
from typing import Any

import numpy as np

from pymc_mixml._pymc.graph.evaluate import name_of, perform_node
from pymc_mixml._pymc.graph.replay.values import Value, dense, record

# The cost of one node for one member, in cheap passes over a number.
LOOP_PASSES = 50_000
# For each kind of node, the inputs whose values decide the shape of its result.
_SHAPING = {
    **dict.fromkeys(("Nonzero", "Unique", "ARange", "Eye", "Tri", "MakeSlice"), slice(None)),
    **dict.fromkeys(("Alloc", "Reshape", "Repeat", "Split"), slice(1, None)),
}


def _holds_objects(value: Value) -> bool:
    return value.varies and value.sample.dtype == object


def shaping_positions(node: Any) -> list[int]:
    """The inputs whose values may decide the shape of the node's result."""
    name, positions = name_of(node), range(len(node.inputs))
    if not name.endswith("Subtensor") or "Inc" in name:
        return list(positions[_SHAPING.get(name, slice(0))])
    entries = getattr(node.op, "idx_list", ())
    is_sliced = any(isinstance(entry, slice) and entry != slice(None) for entry in entries)
    return [
        i
        for i in positions[1:]
        if getattr(node.inputs[i], "dtype", "") == "bool"
        or (is_sliced and getattr(node.inputs[i], "ndim", 0) == 0)
    ]


def is_ragged(node: Any, arguments: list[Value]) -> bool:
    """Whether an argument's shape varies, or the result's does."""
    shaping = (arguments[i] for i in shaping_positions(node))
    return any(map(_holds_objects, arguments)) or any(x.varies for x in shaping)


def member_by_member(node: Any, arguments: list[Value]) -> list[Value]:
    """The node's outputs. A member for which it fails has None, or NaN if its shape is fixed."""
    varying = [i for i, argument in enumerate(arguments) if argument.varies]
    fixed = [None if argument.varies else argument.sample for argument in arguments]

    def outputs_of(members: list[Any]) -> list[Any]:
        inputs = list(fixed)
        for i, member in zip(varying, members, strict=True):
            inputs[i] = member.copy() if isinstance(member, np.ndarray) else member
        if all(member is not None for member in members):
            with contextlib.suppress(ValueError, IndexError):
                return perform_node(node, inputs)
        return [None] * len(node.outputs)

    def output(position: int) -> Value:
        def step(*arrays: np.ndarray) -> np.ndarray:
            result = np.empty(arrays[0].shape[-1], object)
            for b in range(len(result)):
                members = [x[b] if x.dtype == object else x[..., b] for x in arrays]
                result[b] = outputs_of(members)[position]
            return result

        value = record(step, *(dense(arguments[i]) for i in varying), passes=LOOP_PASSES)
        variable = node.outputs[position]
        shape: tuple[Any, ...] = getattr(variable.type, "shape", (None,))
        is_real = getattr(variable, "dtype", "").startswith("float")
        return _stacked(variable, value, shape) if is_real and None not in shape else value

    return [output(position) for position in range(len(node.outputs))]


def regular(variable: Any, value: Value) -> Value:
    """The result of a whole graph, which must have one shape for all members."""
    if not _holds_objects(value):
        return value
    shapes = [np.shape(member) for member in value.sample if member is not None]
    return _stacked(variable, value, shapes[0] if shapes else (1,) * variable.ndim)


def _stacked(variable: Any, value: Value, shape: tuple[int, ...]) -> Value:
    is_real = variable.dtype.startswith("float")

    def step(members: np.ndarray) -> np.ndarray:
        failed = np.full(shape, np.nan) if is_real else np.zeros(shape, variable.dtype)
        arrays = [failed if member is None else member for member in members]
        if any(np.shape(array) != shape for array in arrays):
            raise ValueError(
                f"The shape of {variable.name or 'a term'!r} changes with the parameters. Give it "
                "a fixed shape, as by pt.switch in place of a mask, or sum its elements."
            )
        return np.stack(arrays, axis=-1, dtype=failed.dtype)

    return record(step, value, passes=LOOP_PASSES / 100)
