"""How a change of labels moves unconstrained points. Every such move keeps volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_mixml._numerics.labellings import Coding


@dataclass(frozen=True)
class Rows:
    """Coordinates of the components: ``index`` is (K, F), or (K - 1, F) for contrasts."""

    index: np.ndarray
    coding: Coding = field(default_factory=Coding)

    @property
    def moving(self) -> np.ndarray:
        """The part of the index that a change of labels can change."""
        members = self.coding.members
        return (
            self.index
            if members is None or self.coding.expand is not None
            else self.index[list(members)]
        )

    def by_component(self, points: np.ndarray) -> np.ndarray:
        return self.coding.by_component(points[self.index].swapaxes(1, 2)).swapaxes(1, 2)


class Labels:
    """The action of the permutations of ``k`` labels on points (size, B)."""

    def __init__(self, k: int, size: int, parts: Sequence[Rows] = ()) -> None:
        self.k, self.parts = k, list(parts)
        moved = [np.zeros(0, dtype=int), *(part.moving.ravel() for part in parts)]
        self.shared = np.setdiff1d(np.arange(size), np.concatenate(moved))
        # The component that each coordinate belongs to, or k for weights and shared ones.
        self.owners = np.full(size, k)
        for part in parts:
            if part.coding.expand is None:
                self.owners[part.moving] = np.arange(k)[:, None]

    def features(self, points: np.ndarray) -> np.ndarray:
        """What describes each component, (K, F, B). A change of labels permutes the first axis."""
        empty = np.zeros((self.k, 0, points.shape[1]))
        return np.concatenate([empty, *(p.by_component(points) for p in self.parts)], axis=1)

    def permute(self, points: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Points whose component j is the old component ``order[j]``; ``order`` is (K, B)."""
        result = points.copy()
        for part in self.parts:
            moved = part.coding.permuted(points[part.index].swapaxes(1, 2), order.T)
            result[part.index] = moved.swapaxes(1, 2)
        return result

    def random_orders(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.random((self.k, count)).argsort(axis=0)

    def random_changes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Swaps of two labels, and now and then any permutation."""
        shuffled = self.random_orders(rng, count)
        swaps, members = np.tile(np.arange(self.k)[:, None], count), np.arange(count)
        swaps[shuffled[0], members], swaps[shuffled[1], members] = shuffled[1], shuffled[0]
        return np.where(rng.random(count) < 0.7, swaps, self.random_orders(rng, count))


@dataclass(frozen=True)
class Sorter:
    """Relabels points so that one feature of the components rises, or falls if ``sign`` is -1."""

    labels: Labels
    feature: int
    sign: int

    def orders(self, points: np.ndarray) -> np.ndarray:
        return (self.sign * self.labels.features(points)[:, self.feature]).argsort(axis=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.labels.permute(points, self.orders(points))
