"""Sum a discrete free variable z out of the terms of a log density.

If each element of each term depends on one element of z at most, the terms add up to
sum_i t_i(z_i), and the sum over all values of z factorises:

    log sum_z exp(sum_i t_i(z_i)) = sum_i log sum_l exp(t_i(l)),    over the levels l.

Which z_i owns an element of a term is found by trial, one binary digit of i at a time, and is then
checked at random values of z. Coupled elements raise NotSummableError; for a chain, see markov.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from scipy import sparse

from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.resampling import draw_rows
from pymc_mixml._pymc.graph.evaluate import name_of, value_inputs
from pymc_mixml._pymc.graph.replay.ragged import shaping_positions
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    dense,
    linear_map,
    log_sum_exp,
    record,
    stack,
    total,
)
from pymc_mixml._pymc.graph.structure import count_states, parameters_of

MAX_LEVELS = 500
COUPLED = "some term depends on several of its elements at once"

# Traces the terms with each element of the variable at a level, which is given by its position.
Terms = Callable[[np.ndarray], list[Value]]
# Evaluates terms at some points.
Samples = Callable[[list[Value]], list[np.ndarray]]


class NotSummableError(ValueError):
    def __init__(self, name: str, reason: str) -> None:
        super().__init__(
            f"The discrete variable '{name}' cannot be summed out: {reason}. Marginalise it in "
            "the model, for example with pm.Mixture, or replace it by a continuous variable."
        )
        self.name, self.reason = name, reason

    def __reduce__(self) -> tuple:
        return type(self), (self.name, self.reason)


def levels_of(rv: Any, trace: Callable[[list[Any]], list[Value]]) -> np.ndarray:
    """Every value that an element of the variable can take."""
    op = rv.owner.op
    if isinstance(op, pm.Bernoulli):
        return np.arange(2)
    if isinstance(op, pm.Categorical):
        return np.arange(trace(parameters_of(rv))[0].shape[-1])
    if (states := count_states(rv)) is not None:
        return np.arange(states)
    limits = []
    if isinstance(op, pm.DiscreteUniform):
        limits = trace(parameters_of(rv))
    elif isinstance(op, pm.Binomial):
        limits = trace([parameters_of(rv)[0] * 0, parameters_of(rv)[0]])
    if not limits or any(limit.varies for limit in limits):
        raise NotSummableError(rv.name, "it has no fixed, finite range")
    levels = np.arange(np.min(limits[0].sample), np.max(limits[1].sample) + 1)
    if len(levels) > MAX_LEVELS:
        raise NotSummableError(rv.name, f"it takes more than {MAX_LEVELS} values")
    return levels


def as_tables(terms: list[Value], samples: Samples) -> list[np.ndarray]:
    """Each term at some points, as finite numbers, (element, point)."""
    rows = (x.reshape(-1, x.shape[-1]).astype(float) for x in samples(terms))
    return [np.nan_to_num(x, nan=-1e300, neginf=-1e300, posinf=1e300) for x in rows]


def find_owners(
    size: int, tables: list[np.ndarray], tables_at: Callable[[np.ndarray], list[np.ndarray]]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each term's elements: the variable's element that it reacts to, and whether to any.

    ``tables_at`` takes each of the variable's elements to one of k levels, by its position.
    ``tables`` holds each term with all of them at one level, (level, term's element, B).
    """
    owners = [np.zeros(table.shape[1], dtype=int) for table in tables]
    # Two levels that a term's element tells apart spell out its owner, one binary digit a trial.
    partners = [(table != table[0]).any(axis=-1).argmax(axis=0) for table in tables]
    for level in np.setdiff1d(np.concatenate(partners), [0]):
        for bit in range((size - 1).bit_length()):
            trial = tables_at(level * (np.arange(size) >> bit & 1))
            for found, table, owner, partner in zip(trial, tables, owners, partners, strict=True):
                moved = _distance(found, table[level]) < _distance(found, table[0])
                owner += (moved & (partner == level)) << bit
    return owners, [partner > 0 for partner in partners]


def split_by_element(
    name: str, size: int, k: int, terms_at: Terms, samples: Samples
) -> tuple[list[Value], bool]:
    """Each term as (level, element): its part that this element decides, were it at this level.

    An element of a term may depend on one element of the variable at most. Which one is found by
    trial, and then checked. The flag says that some never showed theirs.
    """

    def tables_at(picks: np.ndarray) -> list[np.ndarray]:
        return as_tables(terms_at(picks), samples)

    uniform = [terms_at(np.full(size, level)) for level in range(k)]
    tables = [np.stack(x) for x in zip(*(as_tables(x, samples) for x in uniform), strict=True)]
    owners, shown = find_owners(size, tables, tables_at)
    settled = [_settle(*pair, size) for pair in zip(owners, shown, strict=True)]
    rng = np.random.default_rng(0)
    for _ in range(3):
        picks = rng.integers(k, size=size)
        for found, table, owner in zip(tables_at(picks), tables, owners, strict=True):
            predicted = table[picks[owner % size], np.arange(len(owner))]
            if (owner >= size).any() or not np.allclose(found, predicted, 1e-9, 1e-12):
                raise NotSummableError(name, COUPLED)
    parts = [
        stack([sum_by_owner(terms[position], owner, size) for terms in uniform])
        for position, owner in enumerate(owners)
    ]
    return parts, not all(settled)


def _settle(owner: np.ndarray, shown: np.ndarray, size: int) -> bool:
    """Give elements that showed no owner the one that broadcasting would, if the others have it."""
    if shown.all() or size == 1:
        return True
    if len(owner) % size == 0:
        for pattern in (np.arange(len(owner)) * size // len(owner), np.arange(len(owner)) % size):
            if np.array_equal(owner[shown], pattern[shown]):
                owner[:] = pattern
                break
    return False


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(axis=-1)


def sum_by_owner(term: Value, owner: np.ndarray, size: int) -> Value:
    if term.shape == (size,) and np.array_equal(owner, np.arange(size)):
        return term
    count = len(owner)
    groups = sparse.csr_array((np.ones(count), (owner, np.arange(count))), shape=(size, count))
    return record(
        lambda x: linear_map(x.reshape(count, x.shape[-1]), groups), dense(term), passes=3
    )


def _sources(model: pm.Model, graphs: Sequence[Any]) -> list[Any]:
    """All whose values they use, and not merely the shapes, as the count in a mean does."""
    named = set(model.basic_RVs)
    return list(walk(graphs, lambda x: value_inputs(x.owner) if x.owner and x not in named else []))


def addends(model: pm.Model, graph: Any, variables: Sequence[Any]) -> list[Any]:
    """Graphs whose elements add up to those of this one, with sums over the variables undone."""
    nodes = [x.owner for x in _sources(model, [graph]) if x.owner]
    shaping = [node.inputs[i] for node in nodes for i in shaping_positions(node)]
    if set(model.free_RVs).isdisjoint(_sources(model, shaping)):
        return _addends(model, graph, variables)
    # Its elements may come and go.
    return [graph.sum()]


def _addends(model: pm.Model, graph: Any, variables: Sequence[Any]) -> list[Any]:
    def uses(part: Any) -> bool:
        return not set(variables).isdisjoint(_sources(model, [part]))

    node = graph.owner
    if node is None or not uses(graph):
        return [graph]
    name, inputs, is_single = name_of(node), node.inputs, all(graph.type.broadcastable)
    parts, factor = None, pt.constant(1.0, dtype="float64")
    keeps_values = name == "Cast" and graph.dtype.startswith("float")
    if name in ("Sum", "DimShuffle", "MakeVector", "Identity", "ViewOp") or keeps_values:
        parts = inputs
    elif isinstance(node.op, CheckAndRaise):
        return [node.op(piece, *inputs[1:]) for piece in _addends(model, inputs[0], variables)]
    elif name == "Neg":
        parts, factor = inputs, -factor
    elif name == "Dot" and is_single:
        parts = [inputs[0].ravel() * inputs[1].ravel()]
    elif name in ("Subtensor", "SpecifyShape", "Reshape") and all(inputs[0].type.broadcastable):
        parts = inputs[:1] if is_single else None
    elif name in ("Add", "Sub") and len({x.type.broadcastable for x in inputs}) == 1:
        parts = inputs if name == "Add" else [inputs[0], -inputs[1]]
    elif name in ("Mul", "TrueDiv") and is_single:
        factors = inputs if name == "Mul" else [inputs[0], 1 / inputs[1]]
        if len(used := list(filter(uses, factors))) == 1:
            parts, factor = used, pt.mul(factor, *(x.sum() for x in factors if not uses(x)))
    if parts is None:
        return [graph]
    return [factor * piece for part in parts for piece in _addends(model, part, variables)]


@dataclass(frozen=True)
class Summed:
    """A variable whose elements are independent, given everything else.

    Its table is (level, element, B): their unnormalised log probabilities. Values are flat.
    """

    levels: np.ndarray

    def log_total(self, table: Value) -> Value:
        """The sum over all of the variable's values."""
        return total(log_sum_exp(table, (0,)))

    def draw(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Positions among the levels, (element, B)."""
        return draw_levels(np.arange(len(table)), table, rng)

    def logits(self, table: np.ndarray) -> np.ndarray:
        """Each element's own unnormalised log probabilities, (level, element, B)."""
        return table

    def log_probabilities(self, table: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Of one value, at one point: terms that add up to its log probability."""
        return table[picks, np.arange(len(picks))] - log_sum(table, 0)

    def forbid(self, table: np.ndarray, picks: np.ndarray, rng: np.random.Generator) -> None:
        """Change a value into one that the table rules out, at one point."""
        level, element = rng.permutation(np.argwhere(~(table > -np.inf)))[0]
        picks[element] = level


def draw_levels(levels: np.ndarray, logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From unnormalised log probabilities, (level, ...), to values, (...)."""
    weights = np.exp(np.fmax(logits - logits.max(axis=0), -700.0))
    return levels[draw_rows(weights.reshape(len(levels), -1), rng)].reshape(logits.shape[1:])
