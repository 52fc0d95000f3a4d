"""A posterior gathered into one labelling of its components, where one normal can approximate it.

A key, which is a fixed combination of each component's features, puts the components in an order.
The sector holds the points with one such order, and there has the density

    sum over all K! relabellings s of p(s x),

whose integral is that of p. Under an exchangeable prior the terms are equal. A model that orders
its components itself is its own sector.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._pymc.density.target import Target

# With more, the sum under a prior that is not exchangeable costs too much.
_MOST_UNLIKE = 4
# Random keys that are tried beside the single features, and the points that judge them.
_RANDOM_KEYS, _JUDGING = 40, 400


def has_sector(target: Target) -> bool:
    return target.gradient is not None and (target.exchangeable or target.labels.k <= _MOST_UNLIKE)


@dataclass(frozen=True)
class Sector:
    """With no key, it is the density as the model has it."""

    target: Target
    key: np.ndarray | None = None
    # The components from the lowest key to the highest, (K,).
    order: np.ndarray | None = None

    @classmethod
    def around(cls, target: Target, points: np.ndarray, rng: np.random.Generator) -> "Sector":
        """The one in which these points, (size, B), lie closest together."""
        labels = target.labels
        if labels.k == 1 or target.start.fold is not None:
            return cls(target)
        points = points[:, rng.permutation(points.shape[1])[:_JUDGING]]
        features = labels.features(points)
        count, spread = features.shape[1], features.std(axis=(0, 2)) + 1e-100
        keys = np.vstack([np.eye(count)[:100], rng.standard_normal((_RANDOM_KEYS, count))]) / spread

        def log_volume(key: np.ndarray) -> float:
            order = (key @ features).argsort(axis=0)
            return np.log(
                np.take_along_axis(features, order[:, None], 0).var(axis=2) + 1e-200
            ).sum()

        key = min(keys, key=log_volume)
        best = target.as_given(points).sum(axis=0).argmax()
        return cls(target, key, (key @ features)[:, best].argsort())

    @property
    def _orders(self) -> list[tuple[int, ...]]:
        """The relabellings whose densities differ."""
        k = self.target.labels.k
        is_summed = self.key is not None and not self.target.exchangeable
        return list(itertools.permutations(range(k))) if is_summed else [tuple(range(k))]

    def _ranked(self, points: np.ndarray) -> np.ndarray:
        return (self.key @ self.target.labels.features(points)).argsort(axis=0)

    def gathered(self, points: np.ndarray) -> np.ndarray:
        """The points, relabelled into the sector."""
        if self.order is None:
            return points if self.target.start.fold is None else self.target.start.fold(points)
        return self.target.labels.permute(points, self._ranked(points)[self.order.argsort()])

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points in each of those relabellings, (size, any, B), and their log densities."""
        orders = np.array(self._orders).T.repeat(points.shape[1], axis=1)
        moved = self.target.labels.permute(np.tile(points, len(self._orders)), orders)
        logs = self.target.as_given(moved).sum(axis=0).reshape(-1, points.shape[1])
        return moved.reshape(len(points), *logs.shape), logs

    def spread(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points of the sector as points of the posterior, if that tells labellings apart."""
        if len(self._orders) == 1:
            return points
        moved, logs = self._terms(points)
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        return moved[:, chosen, np.arange(points.shape[1])]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log density."""
        if self.order is None:
            return self.target.as_given(points).sum(axis=0)
        if self.target.exchangeable:
            logs = self.target.as_given(points).sum(axis=0) + math.lgamma(len(self.order) + 1)
        else:
            logs = log_sum(self._terms(points)[1], 0)
        return np.where((self._ranked(points) == self.order[:, None]).all(axis=0), logs, -np.inf)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """In the labelling given. Trajectories stay exact, since their ends are judged as above."""
        assert self.target.gradient is not None
        return np.nan_to_num(self.target.gradient(points), copy=False, posinf=0.0, neginf=0.0)

    def seconds(self, count: int, gradients: int) -> float:
        """Nominal cost of the density and so many gradients."""
        assert self.target.gradient is not None
        density = self.target.seconds(count * len(self._orders))
        return density + gradients * self.target.gradient.seconds(count)
