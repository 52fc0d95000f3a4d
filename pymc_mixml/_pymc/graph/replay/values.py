"""Arrays over a batch of parameter values, recorded once and replayed as NumPy calls.

The batch runs along the last axis, so every NumPy loop is long and contiguous whatever the model's
shapes are. That needs no compiler, works from several threads and can be pickled.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._pymc.graph.evaluate import RandomGraphError

# Elements of the largest intermediate array that still leave the work in cache.
_CACHE_ELEMENTS = 90_000


@dataclass(eq=False)
class Value:
    """An array for each member of a batch, or a constant, and the step that makes it.

    ``sample`` is its value for a small trial batch, which fixes the shapes. An axis along which it
    only repeats itself may be stored with length 1.
    """

    shape: tuple[int, ...]
    sample: Any
    varies: bool = True
    step: Callable[..., np.ndarray] | None = None
    arguments: tuple["Value", ...] = ()
    # Cheap passes over its largest array.
    passes: float = 1.0
    # Builders of log(value) and log(1 - value) that do not overflow, where the history allows.
    log: Callable[[], "Value"] | None = None
    log_complement: Callable[[], "Value"] | None = None
    # Whether it may be negative for all that it has a ``log``.
    is_signed: bool = False
    # If it is the log of a sum of exponentials: the exponents, and the axis that they lie along.
    summands: tuple["Value", int] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # In a recursion, logarithms that were built anew for each use would double at every step.
        is_builder = value is not None and name in ("log", "log_complement")
        vars(self)[name] = _once(value) if is_builder else value

    @property
    def stored(self) -> np.ndarray:
        """The sample with a batch axis, of length 1 for a constant."""
        return self.sample if self.varies else np.asarray(self.sample)[..., None]

    @property
    def full(self) -> np.ndarray:
        return np.broadcast_to(self.stored, (*self.shape, self.stored.shape[-1]))


def _once(build: Callable[[], Value]) -> Callable[[], Value]:
    """Unlike functools.cache, it can be sent to another process."""
    built: list[Value] = []

    def result() -> Value:
        if not built:
            built.append(build())
        return built[0]

    return result


def constant(data: Any) -> Value:
    return Value(getattr(data, "shape", ()), data, varies=False)


def placeholder(sample: np.ndarray) -> Value:
    """An input, from a trial batch (..., B)."""
    return Value(sample.shape[:-1], sample)


def record(
    step: Callable[..., np.ndarray],
    *arguments: Value,
    shape: tuple[int, ...] | None = None,
    passes: float = 1.0,
) -> Value:
    """The value of ``step`` on the arguments as they are stored."""
    with np.errstate(all="ignore"):
        sample = step(*(argument.stored for argument in arguments))
    shape = sample.shape[:-1] if shape is None else shape
    if not any(argument.varies for argument in arguments):
        return constant(np.broadcast_to(sample[..., 0], shape))
    return Value(shape, sample, True, step, arguments, passes)


def with_logs(copy: Callable[[list[Value]], Value], sources: list[Value]) -> Value:
    """The result of an operation that only copies elements, which copies their logarithms too."""
    result = copy(sources)
    if result in sources:
        return result

    def log(x: Value) -> Value:
        return x.log() if x.log else elementwise(np.log, x, passes=4)

    def log_complement(x: Value) -> Value:
        if x.log_complement:
            return x.log_complement()
        return elementwise(np.log1p, elementwise(np.negative, x), passes=5)

    if any(x.log for x in sources):
        result.log = lambda: copy(list(map(log, sources)))
        result.is_signed = not all(map(is_never_negative, sources))
    if any(x.log_complement for x in sources):
        result.log_complement = lambda: copy(list(map(log_complement, sources)))
    return result


def is_never_negative(value: Value) -> bool:
    if not value.varies:
        return bool(np.all(value.sample >= 0))
    return value.log is not None and not value.is_signed


def dense(value: Value) -> Value:
    """The same value, stored at its full shape."""
    return spread(value, value.shape)


def squeeze_repeats(array: np.ndarray) -> np.ndarray:
    """Cut to length 1 each axis along which an array is constant."""
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        if array.shape[axis] > 1 and (array == first).all():
            array = first
    return array


def elementwise(function: Callable[..., Any], *arguments: Value, passes: float = 1.0) -> Value:
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    compact = [
        a if a.varies else constant(squeeze_repeats(np.asarray(a.sample))) for a in arguments
    ]
    return record(function, *compact, shape=shape, passes=passes)


def add(values: Sequence[Value]) -> Value:
    result = values[0] if values else constant(np.zeros(()))
    for value in values[1:]:
        result = elementwise(np.add, result, value)
    return result


def total(value: Value) -> Value:
    """The sum of all the elements."""
    axes = tuple(range(len(value.shape)))
    if not axes and value.stored.dtype == float:
        return value
    return record(lambda x: np.add.reduce(x, axes, float), dense(value))


@functools.singledispatch
def stable_log_sum(x: Any, axes: tuple[int, ...]) -> Any:
    top = np.maximum.reduce(x, axes, keepdims=True)
    terms = x - top
    # fmax also clears the NaN of -inf minus -inf, and spares exp its slow path for underflow.
    np.exp(np.fmax(terms, -700.0, out=terms), out=terms)
    return np.log(np.add.reduce(terms, axes)) + top.squeeze(axes)


def log_sum_exp(value: Value, axes: tuple[int, ...]) -> Value:
    result = record(lambda x: stable_log_sum(x, axes), dense(value), passes=8)
    if len(axes) == 1:
        result.summands = value, axes[0]
    return result


def log_sum_of(values: Sequence[Value]) -> Value:
    """The log of the sum of their exponentials."""
    shape = np.broadcast_shapes(*(value.shape for value in values))
    both = record(
        lambda *x: np.stack(np.broadcast_arrays(*x)), *(spread(value, shape) for value in values)
    )
    return log_sum_exp(both, (0,))


def spread(value: Value, shape: tuple[int, ...]) -> Value:
    """Broadcast to a shape, and stored at it."""
    if value.stored.shape[:-1] == shape:
        return value
    return record(lambda x: np.broadcast_to(x, (*shape, x.shape[-1])), value, passes=0)


@functools.singledispatch
def linear_map(x: Any, matrix: Any) -> Any:
    """A fixed matrix, dense or sparse, times the first axis."""
    return (matrix @ x.reshape(len(x), -1)).reshape(matrix.shape[0], *x.shape[1:])


def same_batch(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    width = max(array.shape[-1] for array in arrays)
    return [a if a.shape[-1] == width else np.repeat(a, width, axis=-1) for a in arrays]


def stack(values: Sequence[Value]) -> Value:
    """Values of one shape along a new first axis."""
    return record(lambda *arrays: np.stack(same_batch(arrays)), *map(dense, values))


class Program:
    """The steps from some inputs to some outputs. Call it with arrays (..., B)."""

    def __init__(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
        outputs = [dense(output) for output in outputs]
        order = in_order(inputs, outputs)
        slot = {value: index for index, value in enumerate(order)}
        made = [value for value in order[len(inputs) :] if value.varies]
        if any(value.step is None for value in made):
            raise RandomGraphError
        uses = Counter([*outputs, *(a for value in made for a in value.arguments)])
        last_use = {a: value for value in made for a in value.arguments if a not in outputs}
        self._slots = [None if value.varies else value.stored for value in order]
        self._outputs = [slot[output] for output in outputs]
        self._steps = []
        scratch: set[Value] = set()
        for value in made:
            spare = [
                slot[a]
                for a in value.arguments
                if a in scratch and uses[a] == 1 and _same_layout(a.sample, value.sample)
            ]
            # NumPy is ceasing to read a third argument of these two as the output.
            is_ufunc = isinstance(value.step, np.ufunc) and value.step not in (
                np.maximum,
                np.minimum,
            )
            if is_ufunc or (value.step is choose and slot[value.arguments[1]] in spare):
                scratch.add(value)
            arguments = [slot[a] for a in value.arguments]
            # A ufunc takes the array to write into as one more argument.
            arguments += spare[:1] if is_ufunc else []
            spent = [slot[a] for a in value.arguments if last_use.get(a) is value]
            self._steps.append((value.step, arguments, slot[value], spent))
        sizes = [max(a.stored[..., 0].size for a in (v, *v.arguments)) for v in made]
        self._width = max(32, _CACHE_ELEMENTS // max([1, *sizes]))
        self._call_seconds = costs.CALL * (len(made) + 5)
        self._point_seconds = costs.ELEMENT * sum(
            size * value.passes for size, value in zip(sizes, made, strict=True)
        )
        # Gigabytes of scratch would cost more than short loops do.
        self._width = max(1, min(self._width, 2**23 // max([1, *sizes])))

    def seconds(self, count: int) -> float:
        """Nominal cost of a batch of this size."""
        return self._call_seconds * -(-count // self._width) + self._point_seconds * count

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        count = arrays[0].shape[-1]
        _keep_freed_memory()
        with np.errstate(all="ignore"):
            if count <= self._width:
                return self._run(arrays, count)
            width = -(-count // -(-count // self._width))
            parts = [
                self._run(
                    [np.ascontiguousarray(array[..., start : start + width]) for array in arrays],
                    min(width, count - start),
                )
                for start in range(0, count, width)
            ]
        return [np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)]

    def _run(self, arrays: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        checkpoint()
        slots: list[Any] = [*arrays, *self._slots[len(arrays) :]]
        for step, arguments, target, spent in self._steps:
            slots[target] = step(*[slots[index] for index in arguments])  # type: ignore[misc]
            for index in spent:
                slots[index] = None
        results = [slots[index] for index in self._outputs]
        return [r if r.shape[-1] == count else np.repeat(r, count, axis=-1) for r in results]


@functools.cache
def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc stops returning smaller ones to the system.

    Otherwise each scratch array of a large model is paged in afresh, which doubles the time.
    """
    np.empty(3_900_000)


def choose(condition: np.ndarray, usual: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """``np.where`` for a ``usual`` of the result's full shape, skipped when it changes nothing."""
    return usual if condition.all() else np.where(condition, usual, otherwise)


def _same_layout(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and first.dtype == second.dtype


def in_order(inputs: Sequence[Value], outputs: Sequence[Value]) -> list[Value]:
    done = dict.fromkeys(inputs)
    pending = list(outputs)
    while pending:
        value = pending[-1]
        if value not in done and (missing := [a for a in value.arguments if a not in done]):
            pending.extend(missing)
        else:
            done.setdefault(pending.pop())
    return list(done)


def rebuilt(outputs: Sequence[Value], new: dict[Value, Value]) -> list[Value]:
    """With the keys of ``new`` replaced by values of the same form. Adds to ``new``."""
    pending = list(outputs)
    while pending:
        value = pending[-1]
        if missing := [x for x in value.arguments if x not in new and value not in new]:
            pending += missing
        elif pending.pop() not in new:
            arguments = tuple(new[x] for x in value.arguments)
            new[value] = (
                value if arguments == value.arguments else replace(value, arguments=arguments)
            )
    return [new[output] for output in outputs]
