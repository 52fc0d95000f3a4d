"""Sum over, draw and apply the labellings of K components.

An order is a permutation: the new component j is the old component ``order[j]``. If a[j, l] is the
weight of giving label j to component l, then

    the weight of an order     = product over j of a[j, order[j]]
    the sum over all K! orders = the permanent of a (permanent.py).

An order is drawn exactly, from the last row up: with the columns S still free, row j takes column
l with probability proportional to a[j, l] times the permanent of the rows above on S without l.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_expit

from pymc_mixml._numerics.permanent import log_permanents, subset_sums
from pymc_mixml._numerics.resampling import draw_rows

_TABLE_ELEMENTS = 2**16


def assign(costs: np.ndarray) -> np.ndarray:
    """The orders of least total cost, from (S, new label, old label) costs."""
    orders = costs.argmin(axis=2)
    clashing = (np.diff(np.sort(orders, axis=1), axis=1) == 0).any(axis=1)
    for s in np.flatnonzero(clashing):
        orders[s] = linear_sum_assignment(costs[s])[1]
    return orders


def permanents(log_entries: np.ndarray) -> np.ndarray:
    """Log permanents of (K, K, B)."""
    k, _, count = log_entries.shape
    width = max(16, _TABLE_ELEMENTS >> k)
    result = np.empty(count)
    for start in range(0, count, width):
        part = log_entries[:, :, start : start + width].copy()
        log_permanents(part, np.empty((1 << k, part.shape[2])), result[start : start + width])
    return result


def draw_orders(log_entries: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Permutations, (K, B), with probability proportional to the product of their entries."""
    k, _, count = log_entries.shape
    order = np.zeros((k, count), dtype=np.intp)
    if k == 1:
        return order
    entries = np.exp(log_entries - log_entries.max(axis=1, keepdims=True))
    bits, width = 1 << np.arange(k)[:, None], max(16, 16 * _TABLE_ELEMENTS >> k)
    for start in range(0, count, width):
        part = np.ascontiguousarray(entries[:, :, start : start + width])
        members = np.arange(part.shape[2])
        table = np.empty((1 << k, len(members)))
        subset_sums(part, table)
        free = np.full(len(members), (1 << k) - 1)
        for row in reversed(range(k)):
            column = draw_rows(part[row] * table[free & ~bits, members] * (free & bits > 0), rng)
            order[row, start : start + width] = column
            free = free & ~(1 << column)
    return order


def balanced(log_entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K, K, B) entries scaled so that no permanent underflows, and the log of their divisor.

    The scales of rows and columns are the dual of the assignment problem: they bring the best
    order's entries to zero and none above.
    """
    entries = log_entries.transpose(2, 0, 1).clip(-1e12)
    best = np.array([linear_sum_assignment(matrix, maximize=True)[1] for matrix in entries])
    chosen = np.take_along_axis(entries, best[..., None], axis=2)[..., 0]
    columns = np.zeros(best.shape)
    for _ in range(len(log_entries) + 1):
        rows = chosen - np.take_along_axis(columns, best, axis=1)
        columns = (entries - rows[..., None]).max(axis=1)
    scaled = entries - rows[..., None] - columns[:, None]
    return scaled.transpose(1, 2, 0), (rows + columns).sum(axis=1)


def reordered(array: np.ndarray, orders: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Apply (..., K) orders along ``axis``: by default, the one after the orders' leading axes."""
    n_leading = orders.ndim - 1
    axis = n_leading if axis is None else axis
    moved = np.moveaxis(array, axis, n_leading)[
        (*np.indices(orders.shape, sparse=True)[:-1], orders)
    ]
    return np.moveaxis(moved, n_leading, axis)


def renamed(labels: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Values that are labels, (..., any), under their new names."""
    flat = labels.reshape(*orders.shape[:-1], -1).astype(np.intp, copy=False)
    names = np.take_along_axis(orders.argsort(axis=-1), flat, axis=-1)
    return names.reshape(labels.shape).astype(labels.dtype, copy=False)


def extended(orders: np.ndarray, members: Sequence[int], k: int) -> np.ndarray:
    """Orders of some of k components as orders of all, in which the others stay."""
    result = np.tile(np.arange(k), (*orders.shape[:-1], 1))
    result[..., list(members)] = np.array(members)[orders]
    return result


def contrast(kind: str, k: int) -> np.ndarray:
    """The matrix from the K - 1 free coordinates of a constrained vector to K centred values."""
    identity = np.eye(k - 1)
    if kind == "simplex":
        return np.vstack([identity, -np.ones(k - 1)])
    if kind == "zerosum":
        return np.vstack([identity - 1 / (k + np.sqrt(k)), np.full(k - 1, -1 / np.sqrt(k))])
    return np.insert(identity, 0 if kind == "logits_after_zero" else k - 1, 0.0, axis=0) - 1 / k


@dataclass(frozen=True)
class Coding:
    """How coordinates along a first axis stand for one value per component.

    ``expand``, (K, K - 1), turns contrasts into K values that sum to zero. ``sticks`` marks the
    logits of stick-breaking proportions, which are first turned into log ratios of weights.
    ``members`` are the components that can change places, if not all.
    """

    expand: np.ndarray | None = None
    sticks: bool = False
    members: tuple[int, ...] | None = None

    @cached_property
    def _contract(self) -> np.ndarray | None:
        return None if self.expand is None else np.linalg.pinv(self.expand)

    def by_component(self, coordinates: np.ndarray) -> np.ndarray:
        values = self.decode(coordinates)
        return values if self.members is None else values[list(self.members)]

    def permuted(self, coordinates: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Coordinates, (any, S, ...), under (S, K) orders."""
        values = self.decode(coordinates)
        if self.members is not None:
            orders = extended(orders, self.members, len(values))
        return self.encode(reordered(values.swapaxes(0, 1), orders).swapaxes(0, 1))

    def decode(self, values: np.ndarray) -> np.ndarray:
        if self.sticks:
            # log(weight / what the last stick leaves).
            values = log_expit(values) - np.cumsum(log_expit(-values)[::-1], axis=0)[::-1]
        return values if self.expand is None else np.tensordot(self.expand, values, 1)

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self._contract is not None:
            values = np.tensordot(self._contract, values, 1)
        if not self.sticks:
            return values
        later = np.concatenate([values[1:], np.zeros_like(values[:1])])
        return values - np.logaddexp.accumulate(later[::-1], axis=0)[::-1]


@dataclass(frozen=True)
class SquareCoding(Coding):
    """For a matrix, such as one of transitions, whose rows and columns both stand for components.

    The last axis holds the columns, after any other entries of the row; ``columns`` codes them.
    """

    columns: Coding = Coding()

    def _columns_first(self, coordinates: np.ndarray) -> np.ndarray:
        """From (K, S, ...) to (column, S, K, any)."""
        width = len(coordinates) - (self.columns.expand is not None)
        return coordinates.reshape(*coordinates.shape[:2], -1, width).transpose(3, 1, 0, 2)

    def by_component(self, coordinates: np.ndarray) -> np.ndarray:
        """The diagonal, since only that stays with its component."""
        return np.einsum("ksk...->ks...", self.columns.decode(self._columns_first(coordinates)))

    def permuted(self, coordinates: np.ndarray, orders: np.ndarray) -> np.ndarray:
        moved = self.columns.permuted(
            self._columns_first(super().permuted(coordinates, orders)), orders
        )
        return moved.transpose(2, 1, 3, 0).reshape(coordinates.shape)
