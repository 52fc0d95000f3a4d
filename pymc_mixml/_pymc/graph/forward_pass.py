"""Read the hidden states of a forward algorithm that is written by hand, in a loop or a ``scan``.

Each step sums a K by K array over the state before, in log space or not. If entry (i, j) of step t
is multiplied by exp(d), the slope of the log likelihood in d is

    P(z_{t-1} = i, z_t = j | y),

since the backward pass is the gradient of the forward one (Eisner, 2016). That holds however the
steps are scaled. Those probabilities fix the whole posterior of the path, and they are accepted
only if they add up to one, and neighbours agree on the state that they share.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mixml._pymc.graph.fused.adjoint import Gradient
from pymc_mixml._pymc.graph.fused.nodes import NotFusable
from pymc_mixml._pymc.graph.fused.program import to_nodes
from pymc_mixml._pymc.graph.replay.arrays import matrix_product
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    constant,
    dense,
    elementwise,
    in_order,
    linear_map,
    log_sum_exp,
    placeholder,
    rebuilt,
    record,
    total,
)

# Fewer steps in a row may be a mixture of mixtures.
_FEWEST_STEPS = 3
_TOLERANCE = 1e-4


class _Step(NamedTuple):
    """A sum of ``terms`` over ``axis``, the state before. The state runs along ``across``."""

    terms: Value
    axis: int
    across: int
    is_log: bool


def _as_step(value: Value) -> _Step | None:
    function, options = getattr(value.step, "func", None), getattr(value.step, "keywords", {})
    if value.summands is not None:
        terms, axis = value.summands
    elif function == np.add.reduce and len(options["axis"]) == 1:
        (terms,), (axis,) = value.arguments, options["axis"]
    elif value.step is matrix_product and value.arguments[0].shape[-1] in value.shape[-2:]:
        first, second = value.arguments
        terms = record(lambda a, b: a[..., None, :] * b[..., None, :, :, :], first, second)
        axis = len(terms.shape) - 2
    elif function is linear_map and value.shape == value.arguments[0].shape == value.shape[:1]:
        matrix = constant(options["matrix"])
        terms, axis = record(lambda a, b: a * b[None], matrix, *value.arguments), 1
    else:
        return None
    others = [a for a, n in enumerate(terms.shape) if a != axis and n == terms.shape[axis] > 1]
    return _Step(terms, axis, others[-1], value.summands is not None) if others else None


def _chains(order: Sequence[Value], steps: Sequence[Value]) -> list[list[Value]]:
    """The longest runs of these steps in which each depends on the one before."""
    # For each value: the length and the end of the longest run that leads to it.
    runs: dict[Value, tuple[int, Value | None]] = {}
    before: dict[Value, Value | None] = dict.fromkeys(steps)
    for value in order:
        own = max(map(runs.__getitem__, value.arguments), key=lambda x: x[0], default=(0, None))
        if value in before:
            before[value], own = own[1], (own[0] + 1, value)
        runs[value] = own
    chains = []
    for end in sorted(before, key=lambda value: -runs[value][0]):
        chain, last = [], end
        while last in before:
            chain.append(last)
            last = before.pop(last)  # type: ignore[assignment]
        chains += [chain[::-1]] * (len(chain) >= _FEWEST_STEPS)
    position = {value: i for i, value in enumerate(order)}
    return sorted(chains, key=lambda chain: position[chain[-1]])


def may_have_forward_pass(terms: Sequence[Value]) -> bool:
    """A quick test, by the form of the graph alone."""
    order = in_order([], terms)
    return bool(_chains(order, [x for x in order if x.varies and _as_step(x)]))


class ForwardPass:
    """Of a log likelihood at points (size, B). ``k`` is zero if it has none."""

    def __init__(self, point: Value, term: Value, trial: np.ndarray) -> None:
        self._point, self._order, self.k = point, in_order([point], [term]), 0
        steps = {x: step for x in self._order if x.varies and (step := _as_step(x))}
        self._steps = {x: steps[x] for chain in _chains(self._order, list(steps)) for x in chain}
        with contextlib.suppress(NotFusable):
            if self._steps:
                self._gradient = self._with_factors(term)
                self._read(self._pairs(trial))

    def _with_factors(self, term: Value) -> Gradient:
        """In the point, which is extended by one d for each entry of each step."""
        (size,), self._rows = self._point.shape, {}
        count = sum(int(np.prod(step.terms.shape)) for step in self._steps.values())
        wider = placeholder(np.pad(self._point.sample, ((0, count), (0, 0))))

        def part(rows: slice, shape: tuple[int, ...]) -> Value:
            return record(lambda x: x[rows].reshape(*shape, x.shape[-1]), wider)

        new = {self._point: part(slice(size), (size,))}
        for value in filter(self._steps.__contains__, self._order):
            terms, axis, _, is_log = self._steps[value]
            self._rows[value] = slice(size, size := size + int(np.prod(terms.shape)))
            logs = part(self._rows[value], terms.shape)
            new[value] = _summed(rebuilt([terms], new)[0], logs, axis, is_log)
        self._size = size
        return Gradient(*to_nodes(wider, [total(*rebuilt([term], new))]))

    def _pairs(self, points: np.ndarray) -> dict[Value, np.ndarray]:
        """For each step, (state before, state, series, B)."""
        slopes, pairs = self._gradient(np.pad(points, ((0, self._size - len(points)), (0, 0)))), {}
        for value, (terms, axis, across, _) in self._steps.items():
            own = slopes[self._rows[value]].reshape(*terms.shape, -1)
            own = np.moveaxis(own, (axis, across), (0, 1))
            pairs[value] = own.reshape(*own.shape[:2], -1, points.shape[1])
        return pairs

    def _read(self, pairs: dict[Value, np.ndarray]) -> None:
        are_shares = [
            value
            for value, x in pairs.items()
            if x.min() > -_TOLERANCE and np.allclose(x.sum(axis=(0, 1)), 1, 0, _TOLERANCE)
        ]
        self._chains = _chains(self._order, are_shares)
        shapes = {pairs[value].shape for chain in self._chains for value in chain}
        neighbours = (pair for chain in self._chains for pair in itertools.pairwise(chain))
        if len(shapes) == 1 and all(
            np.allclose(pairs[a].sum(axis=0), pairs[b].sum(axis=1), 0, _TOLERANCE)
            for a, b in neighbours
        ):
            self.k = shapes.pop()[0]
            self._observed = list(map(self._observed_states, self._chains))

    def _observed_states(self, chain: list[Value]) -> slice:
        """A loop may begin a state before its first observation, or end one after its last."""

        def variables(values: list[Value]) -> set[Value]:
            return {x for x in in_order([self._point], values) if self._point in x.arguments}

        if not (emitted := _joining(chain[0], chain[1])):
            return slice(None)
        if not _joining(chain[-1], self._order[-1]):
            return slice(-1)
        is_observed = variables(emitted) & variables([self._steps[chain[0]].terms])
        return slice(0 if is_observed else 1, None)

    def tables(self, points: np.ndarray) -> list[np.ndarray]:
        """For each chain, the posterior of its paths as a table of `_numerics/markov.py`."""
        pairs, tables = self._pairs(points), []
        for chain, observed in zip(self._chains, self._observed, strict=True):
            joint = np.stack([pairs[value] for value in chain], axis=3).clip(1e-300)
            margins = joint.sum(axis=1, keepdims=True)
            steps = np.concatenate([joint[..., :1, :], joint / margins], axis=3)[..., observed, :]
            # The first state has no state before it.
            steps[..., 0, :] = margins[:, 0, :, observed.start or 0]
            tables.append(np.log(steps))
        return tables


def _joining(state: Value, end: Value) -> list[Value]:
    """What is joined to a vector of states on its way to ``end``: an observation's densities."""
    way, joined = {state}, []
    for value in in_order([state], [end]):
        if not way.isdisjoint(value.arguments):
            way.add(value)
            if np.prod(value.shape) == np.prod(state.shape):
                joined += [x for x in value.arguments if x.varies and x not in way]
    return joined


def _summed(terms: Value, logs: Value, axis: int, is_log: bool) -> Value:
    if is_log:
        return log_sum_exp(elementwise(np.add, terms, logs), (axis,))
    scaled = elementwise(np.multiply, terms, elementwise(np.exp, logs))
    return record(lambda x: x.sum(axis), dense(scaled))
