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

from pymc_mixml._conjugate import sweep
from pymc_mixml._core import costs
from pymc_mixml._core.frames import distinct_rows
from pymc_mixml._numerics.elementary import LOG_2PI, log
from pymc_mixml._numerics.jit import Array, inner_kernel

# Added to the curvature of the intercepts, which is next to none where a class is empty.
_LEAST_CURVATURE = 0.3
# The same for a fit with no prior, where a class can also be absent from a category.
_RIDGE = 1e-7
_HALVINGS = 8
# A Metropolis step's length is between this fraction of Newton's and the whole.
_SHORTEST = 0.1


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

    def steps_to(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `moved`."""
        return _times(self.root.mT, points - self.point)


Density = Callable[[np.ndarray], Local]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@inner_kernel
def _sum_out(likelihoods: Array, first: int, size: int, work: Array) -> None:
    """Row K of ``work`` gets the block's likelihoods under the weights in the rows above it."""
    k = len(likelihoods)
    total = work[k]
    for i in range(size):
        total[i] = 1e-300
    for j in range(k):
        weights, own = work[j], likelihoods[j, first:]
        for i in range(size):
            total[i] += weights[i] * own[i]


@inner_kernel
def _add_rows(
    features: Array,
    products: Array,
    coefficients: Array,
    likelihoods: Array,
    values: Array,
    gradients: Array,
    of_pairs: Array,
    work: Array,
) -> None:
    """With no ``likelihoods``, of minus the log normaliser. Pairs get sums of p_j p_l x x'."""
    (_, k, width), m = coefficients.shape, products.shape[1]
    total, part = work[k], work[k + 1]
    for s in range(len(coefficients)):
        for first in range(0, m, sweep.BLOCK):
            size = min(sweep.BLOCK, m - first)
            value = -sweep.weigh(features, coefficients[s], first, size, work)
            for j in range(k):
                weights = work[j]
                for i in range(size):
                    weights[i] /= total[i]
            if likelihoods.size:
                _sum_out(likelihoods[s], first, size, work)
                for i in range(size):
                    part[i] = log(total[i])
                value = sweep.dot(part, products[0, first:], size)
            values[s] += value
            for j in range(k):
                weights = work[j]
                for i in range(size):
                    part[i] = -weights[i]
                if likelihoods.size:
                    own = likelihoods[s, j, first:]
                    for i in range(size):
                        part[i] += weights[i] * own[i] / total[i]
                for f in range(width):
                    gradients[s, j, f] += sweep.dot(part, products[f, first:], size)
                for other in range(j):
                    sums, theirs = of_pairs[s, j * (j - 1) // 2 + other], work[other]
                    for i in range(size):
                        part[i] = weights[i] * theirs[i]
                    for f in range(len(products)):
                        sums[f] += sweep.dot(part, products[f, first:], size)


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
    def _features(self) -> np.ndarray:
        """As `sweep` takes them."""
        return sweep.pad(np.vstack([self.counts, self.rows[1:]]))

    @cached_property
    def _pair_products(self) -> np.ndarray:
        """The outer product of each pair of classes' contrast, ((K - 1)^2, pairs)."""
        first, second = np.tril_indices(self.k, -1)
        apart = self._contrasts[:, first] - self._contrasts[:, second]
        return (apart[:, None] * apart).reshape(-1, len(first))

    @cached_property
    def _row_products(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's outer product times its count, packed, and the places of its Q x Q entries."""
        first, second = np.triu_indices(len(self.rows))
        places = np.empty((len(self.rows),) * 2, dtype=int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return self.rows[first] * self.rows[second] * self.counts, places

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

    def _sums(self, coefficients: np.ndarray, with_weights: bool) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty(len(coefficients))
        sums = np.zeros(coefficients.shape if with_weights else (0, 0, 0))
        work = sweep.block_scratch(self.k)
        sweep.expect_each(self._features, coefficients, len(self.counts), values, sums, work)
        return values, sums

    def log_normaliser(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum over rows of the log of the denominator, (S, K, Q) -> (S,)."""
        return self._sums(coefficients, False)[0]

    def mean_weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Over the rows, (S, K, Q) -> (S, K)."""
        return self._sums(coefficients, True)[1][..., 0] / self.counts.sum()

    def log_slope_prior(self, slopes: np.ndarray) -> np.ndarray:
        """Of slopes that sum to zero, (..., K, Q - 1) -> (...)."""
        free = (self.k - 1) * slopes.shape[-1]
        squares = np.square(slopes / self.scale).sum(axis=(-2, -1))
        return -squares / 2 - free * (math.log(self.scale) + LOG_2PI / 2)

    def _over_rows(
        self, coefficients: np.ndarray, likelihoods: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' part of the value, the gradient in the coefficients, and the curvature."""
        (count, k, width), (products, places) = coefficients.shape, self._row_products
        tables = np.empty((0, 0, 0)) if likelihoods is None else np.ascontiguousarray(likelihoods)
        value, gradient = np.zeros(count), np.zeros(coefficients.shape)
        of_pairs = np.zeros((count, k * (k - 1) // 2, len(products)))
        out, work = (value, gradient, of_pairs), sweep.block_scratch(k)
        _add_rows(self._features, products, coefficients, tables, *out, work)
        curvature = (self._pair_products @ of_pairs)[..., places]
        return value, gradient, curvature.reshape(count, k - 1, k - 1, width, width).swapaxes(2, 3)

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
        value, gradient, curvature = self._over_rows(coefficients, likelihoods)
        curvature = information * curvature
        a = self.concentration if counts is None else counts
        logs = coefficients[..., 0] - np.logaddexp.reduce(coefficients[..., :1], axis=1)
        weights, slopes = np.exp(logs), coefficients[..., 1:]
        value += a * logs.sum(axis=1) - np.square(slopes / self.scale).sum(axis=(1, 2)) / 2
        gradient[..., 0] += a * (1 - k * weights)
        gradient[..., 1:] -= slopes / self.scale**2
        spread = weights[:, None] * (np.eye(k) - weights[..., None])
        curvature[:, :, 0, :, 0] += max(a, 0) * k * self._contrasts @ spread @ self._contrasts.T
        of_terms = [_LEAST_CURVATURE * max(a, 0), *[self.scale**-2] * (width - 1)]
        diagonal = np.diag(np.tile(of_terms, k - 1) + _RIDGE)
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
    length = _SHORTEST ** rng.random((len(here.point), 1))
    spread, noise = np.sqrt(length * (2 - length)), rng.standard_normal(here.point.shape)
    there = density(here.moved(length * here.score + spread * noise))
    back = (there.steps_to(here.point) - length * there.score) / spread
    log_ratio = there.value - here.value + there.log_determinant - here.log_determinant
    log_ratio += (np.square(noise) - np.square(back)).sum(axis=1) / 2
    is_accepted = log_ratio > -rng.exponential(size=len(log_ratio))
    return there.where(is_accepted, here), length[:, 0] * is_accepted
