"""Sum out a discrete variable z that is a Markov chain along one of its axes.

If each element of each term depends on two neighbours at most, the terms add up to
sum_t A_t[z_{t-1}, z_t], which the forward algorithm sums over all paths (`_numerics/markov.py`).

One of two neighbours stands at an even time and the other at an odd one. So with the odd times held
still, each element of a term has one owner, which is found by trial as in discrete.py; and likewise
with the even ones. The result is checked at random values of z.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymc_mixml._numerics.markov import draw_paths, log_sum_over_paths, smoothed
from pymc_mixml._pymc.density.discrete import (
    COUPLED,
    NotSummableError,
    Samples,
    Summed,
    Terms,
    as_tables,
    find_owners,
    sum_by_owner,
)
from pymc_mixml._pymc.graph.replay.values import Value, dense, record, stack, total

# A table has the square of this many entries for each time.
MOST_STATES = 20


@dataclass(frozen=True)
class SummedChain(Summed):
    """Its table is (state before, state, series, time, B)."""

    # Each series' elements of the flat variable, (series, time).
    places: np.ndarray

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """From (..., series, time, B) to (..., element, B)."""
        joined = values.reshape(*values.shape[:-3], -1, values.shape[-1])
        return joined[..., self.places.ravel().argsort(), :]

    def log_total(self, table: Value) -> Value:
        return total(record(log_sum_over_paths, dense(table), passes=30))

    def draw(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._flat(draw_paths(table, rng))

    def logits(self, table: np.ndarray) -> np.ndarray:
        return np.log(self._flat(smoothed(table)) + 1e-300)

    def log_probabilities(self, table: np.ndarray, picks: np.ndarray) -> np.ndarray:
        path = picks[self.places]
        entries = table[np.roll(path, 1, axis=1), path, *np.indices(path.shape)]
        return entries.sum(axis=1) - log_sum_over_paths(table[..., None])[:, 0]

    def forbid(self, table: np.ndarray, picks: np.ndarray, rng: np.random.Generator) -> None:
        before, level, series, time = rng.permutation(np.argwhere(~(table > -np.inf)))[0]
        picks[self.places[series, time - 1]] = before
        picks[self.places[series, time]] = level


def split_by_neighbours(
    name: str, shape: tuple[int, ...], k: int, terms_at: Terms, samples: Samples
) -> tuple[list[Value], np.ndarray]:
    """Each term as a table of `SummedChain`, and its places. The last axis is tried first."""
    elements = np.arange(np.prod(shape)).reshape(shape)
    for axis in reversed(range(len(shape) * (k <= MOST_STATES))):
        places = np.moveaxis(elements, axis, -1).reshape(-1, shape[axis])
        if shape[axis] > 1 and (parts := _split_along(places, k, terms_at, samples)) is not None:
            return parts, places
    raise NotSummableError(name, COUPLED)


def _split_along(
    places: np.ndarray, k: int, terms_at: Terms, samples: Samples
) -> list[Value] | None:
    # From here on, the variable's elements stand in the order of the places.
    size, order = places.size, places.ravel().argsort()
    times = np.arange(size) % places.shape[1]
    is_odd = times % 2 == 1

    def tables_at(picks: np.ndarray) -> list[np.ndarray]:
        return as_tables(terms_at(picks[order]), samples)

    def owners_given(moving: np.ndarray, held: int) -> list[np.ndarray]:
        def tables_given(picks: np.ndarray) -> list[np.ndarray]:
            return tables_at(np.where(moving, picks, held))

        uniform = (tables_given(np.full(size, level)) for level in range(k))
        tables = [np.stack(same) for same in zip(*uniform, strict=True)]
        trial = find_owners(size, tables, tables_given)
        return [np.where(shown, owner, -1) for owner, shown in zip(*trial, strict=True)]

    def owners_among(moving: np.ndarray) -> list[np.ndarray]:
        """Or -1. A dependence that one level of the others hides may show at another."""
        return list(map(np.maximum, owners_given(moving, 0), owners_given(moving, k - 1)))

    pairs = list(zip(owners_among(~is_odd), owners_among(is_odd), strict=True))
    earlier, later = [np.minimum(*x) for x in pairs], [np.maximum(*x).clip(0) for x in pairs]
    for first, second in zip(earlier, later, strict=True):
        are_neighbours = (first == second - 1) & (times[second % size] > 0)
        if (second >= size).any() or not np.all((first < 0) | are_neighbours):
            return None
    # With the even times at one level and the odd ones at another, (even, odd) in turn.
    levels = list(itertools.product(range(k), repeat=2))
    traced = [terms_at(np.where(is_odd, odd, even)[order]) for even, odd in levels]
    tables = [np.stack(x) for x in zip(*(as_tables(x, samples) for x in traced), strict=True)]
    rng = np.random.default_rng(0)
    for _ in range(3):
        picks = rng.integers(k, size=size)
        before = np.where(times > 0, np.roll(picks, 1), picks)
        pattern = np.where(is_odd, before * k + picks, picks * k + before)
        for found, table, owner in zip(tables_at(picks), tables, later, strict=True):
            if not np.allclose(found, table[pattern[owner], np.arange(len(owner))], 1e-9, 1e-12):
                return None
    before, now = np.indices((k, k, size))[:2]
    before = np.where(times > 0, before, now)
    index = np.where(is_odd, before * k + now, now * k + before) * size + np.arange(size)
    index = index.reshape(k, k, *places.shape)
    stacked = (
        stack([sum_by_owner(terms[position], owner, size) for terms in traced])
        for position, owner in enumerate(later)
    )
    return [record(lambda x: x.reshape(-1, x.shape[-1]).take(index, axis=0), x) for x in stacked]
