"""Blocks of columns that are independent given the component, each with its own kernels.

A component's likelihood, prior and marginal are each the product of its blocks'.

Features, parameters and priors stand side by side, after one shared first feature. Addresses hold
only in one process, so they travel at the end of the scratch, in a row for each block.

A normal block must come first, and reads the whole arrays. Each other block gets one component at a
time, with the feature before its own in place of the first, which it must not read.
"""

import copy
from collections.abc import Sequence

import numpy as np

from pymc_mixml._conjugate.components import (
    ADDING,
    DRAW,
    LOG_PRIOR,
    MARGINAL,
    NATURAL,
    Components,
    Predictor,
    call_draw,
    call_log_prior,
    call_marginal,
    call_natural,
)
from pymc_mixml._conjugate.partitions.collapsed import PREDICTIVE, call_predictive
from pymc_mixml._conjugate.search.projections import narrowed
from pymc_mixml._numerics.jit import Array, callback, inner_kernel
from pymc_mixml._numerics.vectors import load, store
from pymc_mixml.families._linear.components import LinearComponents

# After a block's four addresses: whether it is normal, and the first and last of its ranges.
_IS_NORMAL, _PRIOR, _FEATURES, _THETA, _ROW = 4, 5, 7, 9, 11
# The predictive kernel finds its rows after the prior, with an address and a range of the cache in
# place of the first three addresses.
_CACHE = 1


@inner_kernel(inline="always")
def _block(work: Array, b: int) -> Array:
    return work[work.size - 1 - _ROW * (b + 1) :]


@inner_kernel(inline="always")
def _own(array: Array, j: int, block: Array, which: int) -> Array:
    first, last = int(block[which]), int(block[which + 1])
    return array[j, first:last].reshape(1, last - first)


@inner_kernel(inline="always")
def _free(work: Array) -> Array:
    return work[: work.size - 1 - _ROW * int(work[work.size - 1])]


def _natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    # Backwards, since each block clears the feature before its own.
    for b in range(int(work[work.size - 1]) - 1, -1, -1):
        block = _block(work, b)
        if block[_IS_NORMAL]:
            call_natural(int(block[NATURAL]), (prior, theta, out, _free(work)))
            continue
        for j in range(len(theta)):
            given = _own(prior, j, block, _PRIOR), _own(theta, j, block, _THETA)
            call_natural(int(block[NATURAL]), (*given, _own(out, j, block, _FEATURES), _free(work)))


def _draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    for b in range(int(work[work.size - 1])):
        block, rest = _block(work, b), (fresh, stream, _free(work))
        if block[_IS_NORMAL]:
            call_draw(int(block[DRAW]), (prior, statistics, theta, *rest))
            continue
        for j in range(len(theta)):
            given = _own(prior, j, block, _PRIOR), _own(statistics, j, block, _FEATURES)
            call_draw(int(block[DRAW]), (*given, _own(theta, j, block, _THETA), *rest))


def _marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for b in range(int(work[work.size - 1])):
        block, free = _block(work, b), _free(work)
        if block[_IS_NORMAL]:
            call_marginal(int(block[MARGINAL]), (prior, statistics, theta, collapse, out, free))
            continue
        first, last = int(block[_FEATURES]), int(block[_FEATURES + 1])
        for j in range(len(statistics)):
            own = statistics[j, first:last].reshape(1, last - first, statistics.shape[2])
            given = _own(prior, j, block, _PRIOR), own, own, b * 0 + ADDING
            call_marginal(int(block[MARGINAL]), (*given, out, free))


def _log_prior(prior: Array, theta: Array, work: Array) -> float:
    value = 0.0
    for b in range(int(work[work.size - 1])):
        block = _block(work, b)
        if block[_IS_NORMAL]:
            value += call_log_prior(int(block[LOG_PRIOR]), (prior, theta, work))
            continue
        for j in range(len(theta)):
            given = _own(prior, j, block, _PRIOR), _own(theta, j, block, _THETA)
            value += call_log_prior(int(block[LOG_PRIOR]), (*given, work))
    return value


def _predictive(
    prior: Array, statistics: Array, theta: Array, tile: Array, cache: Array, work: Array
) -> None:
    sign = load(work, 0)
    value = 0.0 * sign
    for b in range(int(prior[0, prior.size - 1])):
        block = _block(prior[0], b)
        first, last = int(block[_FEATURES]), int(block[_FEATURES + 1])
        own = _own(cache.reshape(1, cache.size), 0, block, _CACHE)[0]
        own[0] = cache[0]
        store(work, 0, sign)
        given = _own(prior, 0, block, _PRIOR), statistics[first:last], theta, tile[first:last]
        call_predictive(int(block[0]), (*given, own, work))
        value = value + load(work, 0)
    store(work, 0, value)


def _ranges(widths: Sequence[int]) -> np.ndarray:
    return np.column_stack([np.cumsum(widths) - widths, np.cumsum(widths)])


def _joint_predictor(blocks: Sequence[Components]) -> Predictor | None:
    if None in (parts := [each.predictor for each in blocks]):
        return None
    _, cached, vectors, *prices = zip(*parts, strict=True)  # type: ignore[misc]
    return Predictor(_predictive, 1 + sum(cached), max(vectors), *map(sum, prices))


class BlockComponents(Components):
    kernels = (_natural, _draw, _marginal, _log_prior)

    def __init__(self, blocks: Sequence[Components]) -> None:
        first = blocks[0]
        self.features = np.vstack([first.features, *(each.features[1:] for each in blocks[1:])])
        self.coordinates = narrowed(np.hstack([each.coordinates for each in blocks]))
        self.prior = np.hstack([each.prior for each in blocks])
        self._ranges = np.hstack(
            [
                _ranges([each.prior.shape[1] for each in blocks]),
                _ranges([len(each.features) - 1 for each in blocks]) + np.array([0, 1]),
                _ranges([each.width for each in blocks]),
            ]
        )
        self.width = sum(each.width for each in blocks)
        self.log_base = sum(each.log_base for each in blocks)
        self.row_bases = np.sum([each.row_bases for each in blocks], axis=0)
        self.draw_cost = sum(each.draw_cost for each in blocks)
        self.marginal_cost = sum(each.marginal_cost for each in blocks)
        self.separable, self.conjugate = first.separable, first.conjugate
        self.least_size, self.flat_columns = first.least_size, first.flat_columns
        self.predictor = _joint_predictor(blocks)
        if (gaps := first.gaps) is not None:
            others = self.features[len(first.features) :, gaps.rows].T
            self.gaps = gaps._replace(table=np.ascontiguousarray(np.hstack([gaps.table, others])))
        self.blocks = list(map(copy.copy, blocks))
        for each in self.blocks:
            each.features, each.coordinates = each.features[:, :0].copy(), np.empty(0)
            each.gaps, each.row_bases = None, np.empty(0)

    def current(self) -> list[Components]:
        """The blocks, with the number of components and the prior that the whole has now."""
        pairs = zip(self.blocks, self._ranges, strict=True)
        return [each.with_prior(self.prior[:, slice(*own[:2])]) for each, own in pairs]

    def count_rows(self, counts: np.ndarray) -> None:
        self.blocks = self.current()
        for each in self.blocks:
            each.count_rows(counts)
        self.prior = np.hstack([each.prior for each in self.blocks])
        self.predictor = _joint_predictor(self.blocks)

    def scratch(self) -> np.ndarray:
        pairs = zip(self.blocks, self._ranges, strict=True)
        table = [[*each.addresses, isinstance(each, LinearComponents), *own] for each, own in pairs]
        room = np.empty(max(each.scratch().size for each in self.blocks))
        return np.concatenate([room, *table[::-1], [len(table)]])

    def predictive_prior(self) -> np.ndarray:
        parts = [each.predictor for each in self.blocks if each.predictor is not None]
        rows = zip(parts, 1 + _ranges([each.cached for each in parts]), self._ranges, strict=False)
        table = [
            [callback(x.kernel, PREDICTIVE).address, *cache, 0, 0, *own] for x, cache, own in rows
        ]
        return np.concatenate([self.prior[0], *table[::-1], [len(table)]])[None]

    @property
    def free_parameters(self) -> int:
        return sum(each.free_parameters for each in self.current())

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        parts = [
            each.maximise(statistics[..., np.r_[0, a + 1 : b]], theta[..., c:d], penalised)
            for each, (_, _, a, b, c, d) in zip(self.current(), self._ranges, strict=True)
        ]
        return np.concatenate(parts, axis=-1)

    def log_tilt(self, theta: np.ndarray) -> np.ndarray | float:
        pairs = zip(self.blocks, self._ranges, strict=True)
        return sum(each.log_tilt(theta[..., slice(*own[4:])]) for each, own in pairs)
