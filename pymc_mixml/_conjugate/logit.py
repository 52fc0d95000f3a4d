"""Weights that depend on covariates: the multinomial logit (Dayton and Macready 1988).

    P(z_i = k) = w_k exp(b_k . x_i) / sum over l of w_l exp(b_l . x_i),
    w ~ Dirichlet(a),    b ~ Normal(0, scale^2), given that it sums to zero over the components.

So w holds the weights at x = 0, and with b = 0 the mixture is the plain one. The coefficients
(log w_k, b_k) matter only up to a common shift, and a point is their K - 1 orthonormal contrasts.
There the Dirichlet is the likelihood of one more row, at x = 0, that has a counts in each class.

Newton's method finds the mode. A Metropolis step goes part of the way to Newton's next point, with
noise that suits the curvature (Gamerman 1997; the partial step is Crank and Nicolson's). Both work
on S problems at once. In shapes, Q is one more than the number of covariates, and V is (K - 1) Q.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from pymc_mixml._core import costs
from pymc_mixml._core.frames import distinct_rows
from pymc_mixml._numerics.elementary import LOG_2PI

# Numbers in the arrays over rows that are held at once: few enough to stay in cache.
_IN_CACHE = 2**16
# Added to the curvature of the intercepts, which is next to none where a class is empty.
_LEAST_CURVATURE = 0.3
# The same for a fit with no prior, where a class can also be absent from a category.
_RIDGE = 1e-7
_HALVINGS = 8
# The range of a Metropolis step's length, as a fraction of Newton's.
_SHORTEST, _LONGEST = 0.1, 1.0


class Local(NamedTuple):
    """A log density around S points."""

    point: np.ndarray  # (S, V)
    value: np.ndarray  # (S,)
    gradient: np.ndarray  # (S, V)
    # The lower triangular L whose L L' stands for the curvature, (S, V, V), and its inverse.
    root: np.ndarray
    inverse: np.ndarray

    def tilted(self, linear: np.ndarray) -> "Local":
        """Of the density times exp(linear . point)."""
        value = self.value + np.sum(linear * self.point, axis=1)
        return self._replace(value=value, gradient=self.gradient + linear)

    def where(self, condition: np.ndarray, other: "Local") -> "Local":
        pairs = zip(self, other, strict=True)
        return Local(*(np.where(condition, own.T, theirs.T).T for own, theirs in pairs))

    @property
    def score(self) -> np.ndarray:
        """The gradient where the curvature is one. Its length is the distance to the mode."""
        return _times(self.inverse, self.gradient)

    @property
    def log_determinant(self) -> np.ndarray:
        """Of the root."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """The points after steps, (S, V), in those units."""
        return self.point + _times(self.inverse.mT, steps)


Density = Callable[[np.ndarray], Local]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Logit:
    # The rows with a one before their covariates, (Q, m), and how many each stands for.
    rows: np.ndarray
    counts: np.ndarray
    k: int
    concentration: float
    scale: float = 1.0

    @classmethod
    def of(cls, x: np.ndarray, k: int, concentration: float) -> "Logit":
        """From (n, covariates), with equal rows worked once."""
        first, places = distinct_rows(x)
        rows = np.vstack([np.ones(len(first)), x[first].T])
        return cls(rows, np.bincount(places).astype(float), k, concentration)

    @property
    def size(self) -> int:
        return (self.k - 1) * len(self.rows)

    @property
    def cost(self) -> float:
        """Nominal seconds of `at`, for one point."""
        return costs.logit(self.k, *self.rows.shape)

    @cached_property
    def _contrasts(self) -> np.ndarray:
        return helmert(self.k)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.k, 1)

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The outer products of each pair of classes' contrast, and of each row times its count."""
        first, second = self._pairs
        apart = self._contrasts[:, first] - self._contrasts[:, second]
        of_rows = (self.rows[:, None] * self.rows * self.counts).reshape(-1, len(self.counts))
        return (apart[:, None] * apart).reshape(-1, len(first)), of_rows.T.copy()

    def points(self, coefficients: np.ndarray) -> np.ndarray:
        """(S, K, Q) -> (S, V). It also turns sums of each class's rows into their linear term."""
        return (self._contrasts @ coefficients).reshape(len(coefficients), self.size)

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        """(S, V) -> (S, K, Q), with log weights for intercepts."""
        found = self._centred(points)
        found[..., 0] -= np.logaddexp.reduce(found[..., 0], axis=1, keepdims=True)
        return found

    def _centred(self, points: np.ndarray) -> np.ndarray:
        return self._contrasts.T @ points.reshape(len(points), self.k - 1, -1)

    def _pieces(self, count: int) -> list[slice]:
        step = max(1, _IN_CACHE // (self.k * len(self.counts)))
        return [slice(start, start + step) for start in range(0, count, step)]

    def _weights(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weights, (S, K, m), and the log normaliser, (S,)."""
        odds = coefficients @ self.rows
        top = odds.max(axis=1, keepdims=True)
        odds -= top
        # The floor spares exp its slow path for underflow.
        np.exp(np.maximum(odds, -300.0, out=odds), out=odds)
        total = odds.sum(axis=1, keepdims=True)
        odds /= total
        return odds, (top + np.log(total))[:, 0] @ self.counts

    def log_normaliser(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum over rows of the log of the denominator, (S, K, Q) -> (S,)."""
        pieces = self._pieces(len(coefficients))
        return np.concatenate([self._weights(coefficients[some])[1] for some in pieces])

    def mean_weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Over the rows, (S, K, Q) -> (S, K)."""
        parts = [self._weights(coefficients[some])[0] for some in self._pieces(len(coefficients))]
        return np.concatenate([part @ self.counts for part in parts]) / self.counts.sum()

    def log_slope_prior(self, slopes: np.ndarray) -> np.ndarray:
        """Of slopes that sum to zero, (..., K, Q - 1) -> (...)."""
        free = (self.k - 1) * slopes.shape[-1]
        squares = np.square(slopes / self.scale).sum(axis=(-2, -1))
        return -squares / 2 - free * (math.log(self.scale) + LOG_2PI / 2)

    def _over_rows(
        self, coefficients: np.ndarray, likelihoods: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' part of the value, the gradient in the coefficients, and the curvature."""
        (weights, normaliser), (of_pairs, of_rows) = self._weights(coefficients), self._products
        first, second = self._pairs
        curvature = of_pairs @ ((weights[:, first] * weights[:, second]) @ of_rows)
        value, residuals = -normaliser, -weights
        if likelihoods is not None:
            joint = weights * likelihoods
            total = joint.sum(axis=1, keepdims=True)
            value, residuals = np.log(total[:, 0]) @ self.counts, joint / total - weights
        return value, residuals @ (self.rows * self.counts).T, curvature

    def at(
        self,
        points: np.ndarray,
        likelihoods: np.ndarray | None = None,
        information: float = 1.0,
        counts: float | None = None,
    ) -> Local:
        """The log prior, less the log normaliser. Tilted by allocations, that is log p(point, z).

        With each row's ``likelihoods`` of the classes, (S, K, m), the allocations are summed out,
        and only the fraction ``information`` of their curvature is left.
        ``counts`` replaces the concentration in the prior's row, as a maximum needs it to.
        """
        coefficients, (k, width) = self._centred(points), (self.k, len(self.rows))
        parts = [
            self._over_rows(coefficients[some], None if likelihoods is None else likelihoods[some])
            for some in self._pieces(len(points))
        ]
        value, gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        curvature = information * curvature.reshape(-1, k - 1, k - 1, width, width).swapaxes(2, 3)
        a = self.concentration if counts is None else counts
        logs = coefficients[..., 0] - np.logaddexp.reduce(coefficients[..., :1], axis=1)
        weights, slopes = np.exp(logs), coefficients[..., 1:]
        value += a * logs.sum(axis=1) - np.square(slopes / self.scale).sum(axis=(1, 2)) / 2
        gradient[..., 0] += a * (1 - k * weights)
        gradient[..., 1:] -= slopes / self.scale**2
        spread = weights[:, None] * (np.eye(k) - weights[..., None])
        curvature[:, :, 0, :, 0] += max(a, 0) * k * self._contrasts @ spread @ self._contrasts.T
        diagonal = [_LEAST_CURVATURE * max(a, 0), *[self.scale**-2] * (width - 1)]
        diagonal = np.diag(np.tile(diagonal, k - 1) + _RIDGE)
        root = np.linalg.cholesky(curvature.reshape(-1, self.size, self.size) + diagonal)
        return Local(points, value, self.points(gradient), root, np.linalg.inv(root))

    @property
    def log_constant(self) -> float:
        """What `at` leaves out of the log prior density of a point."""
        k, a = self.k, self.concentration
        of_weights = math.lgamma(k * a) - k * math.lgamma(a) + math.log(k) / 2
        return of_weights + float(self.log_slope_prior(np.zeros((k, len(self.rows) - 1))))


def climbed(density: Density, points: np.ndarray, steps: int, distance: float) -> Local:
    """After so many Newton steps, or once every point is within this distance of its mode."""
    here = density(points)
    for _ in range(steps):
        score = here.score
        if not (is_far := np.linalg.norm(score, axis=1) > distance).any():
            break
        start = here
        for halving in range(_HALVINGS):
            trial = density(start.moved(score / 2**halving))
            is_higher = is_far & (trial.value >= start.value)
            here, is_far = trial.where(is_higher, here), is_far & ~is_higher
            if not is_far.any():
                break
    return here


def metropolis(density: Density, here: Local, rng: np.random.Generator) -> tuple[Local, np.ndarray]:
    """One step for each point, and its length if it was accepted, or else zero."""
    length = np.exp(rng.uniform(*np.log([_SHORTEST, _LONGEST]), (len(here.point), 1)))
    spread, noise = np.sqrt(length * (2 - length)), rng.standard_normal(here.point.shape)
    there = density(here.moved(length * here.score + spread * noise))
    back = (_times(there.root.mT, here.point - there.point) - length * there.score) / spread
    log_ratio = there.value - here.value + there.log_determinant - here.log_determinant
    log_ratio += (np.square(noise) - np.square(back)).sum(axis=1) / 2
    is_accepted = log_ratio > -rng.exponential(size=len(log_ratio))
    return there.where(is_accepted, here), length[:, 0] * is_accepted
