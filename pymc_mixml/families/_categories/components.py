"""Dirichlet-multinomial kernels, for counts over the categories of independent items.

Within a component, each item's counts are Multinomial(p), with p ~ Dirichlet(alpha). If a group's
rows have N_c counts in category c, then p | y ~ Dirichlet(alpha + N), and the item's marginal is

    Gamma(sum alpha) / Gamma(sum alpha + sum N) * prod_c Gamma(alpha_c + N_c) / Gamma(alpha_c),

times the rows' multinomial coefficients (Bernardo and Smith 1994).

The features are those counts, item after item, and theta holds their log probabilities. A row of
the prior is the C Dirichlet concentrations, then C flags that mark each item's last category.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_mixml._conjugate.components import ADDING, Components, Predictor
from pymc_mixml._conjugate.mixture import safe_log
from pymc_mixml._conjugate.search.projections import narrowed
from pymc_mixml._core import costs
from pymc_mixml._numerics.elementary import lgamma
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.random import log_dirichlet
from pymc_mixml.families._categories.predictive import predictive, predictive_of_counts


@inner_kernel(forceinline=True)
def _ends_item(prior: Array, j: int, category: int) -> bool:
    return prior[j, prior.shape[1] // 2 + category] > 0.0


def _natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    for j in range(len(theta)):
        out[j, 0] = 0.0
        for c in range(theta.shape[1]):
            out[j, c + 1] = theta[j, c]


def _draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    width = theta.shape[1]
    for j in range(len(theta)):
        first = 0
        for c in range(width):
            theta[j, c] = prior[j, c] + statistics[j, c + 1]
            if _ends_item(prior, j, c):
                log_dirichlet(stream, theta[j, first : c + 1])
                first = c + 1


def _marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    width = statistics.shape[1] - 1
    for start in range(0, out.size, work.size):
        part = out[start : start + work.size]
        for i in range(part.size):
            part[i], work[i] = part[i] if collapse == ADDING else 0.0, 0.0
        for j in range(len(statistics)):
            mass = 0.0
            for c in range(width):
                alpha, counts = prior[j, c], statistics[j, c + 1, start:]
                mass += alpha
                before = lgamma(alpha)
                for i in range(part.size):
                    part[i] += lgamma(alpha + counts[i]) - before
                    work[i] += counts[i]
                if _ends_item(prior, j, c):
                    before = lgamma(mass)
                    for i in range(part.size):
                        part[i] += before - lgamma(mass + work[i])
                        work[i] = 0.0
                    mass = 0.0


def _log_prior(prior: Array, theta: Array, work: Array) -> float:
    width = theta.shape[1]
    value, mass = 0.0, 0.0
    for j in range(len(theta)):
        for c in range(width):
            mass += prior[j, c]
            value += (prior[j, c] - 1.0) * theta[j, c] - math.lgamma(prior[j, c])
            if _ends_item(prior, j, c):
                value += math.lgamma(mass)
                mass = 0.0
    return value


class CategoryComponents(Components):
    kernels = (_natural, _draw, _marginal, _log_prior)

    def __init__(
        self, items: Sequence[np.ndarray], concentration: np.ndarray, has_bases: bool = True
    ) -> None:
        """From each item's (n, categories) counts, and (K, C) concentrations.

        Without ``has_bases``, the counts are mere exponents, and need not be whole numbers.
        """
        counts = np.hstack(items)
        self.sizes = np.array([item.shape[1] for item in items])
        self.width = counts.shape[1]
        totals = np.stack([item.sum(axis=1) for item in items], axis=1)
        self.features = np.vstack([np.ones(len(counts)), counts.T]).copy()
        has_single_counts = totals.max() <= 1 and (has_bases or not np.any(counts % 1))
        self.row_bases = np.zeros(len(counts))
        if has_bases and not has_single_counts:
            self.row_bases = gammaln(totals + 1).sum(axis=1) - gammaln(counts + 1).sum(axis=1)
        self.log_base = float(self.row_bases.sum())
        totals = np.repeat(totals, self.sizes, axis=1)
        roots = np.sqrt(counts / np.maximum(totals, 1))
        self.coordinates = narrowed(np.where(totals > 0, roots, roots.mean(axis=0)))
        last = np.isin(np.arange(self.width), np.cumsum(self.sizes) - 1)
        self.prior = np.hstack([concentration, np.tile(last, (len(concentration), 1))]).copy()
        self.draw_cost = self.width * costs.VARIATE
        self.marginal_cost = 4 * self.width * costs.ARITHMETIC
        if has_single_counts:
            each = costs.item_predictive(self.width)
            self.predictor = Predictor(predictive, 1 + 2 * self.width, 0, *each)
        elif not has_bases:
            self.predictor = self._predictor_of_counts

    @property
    def _predictor_of_counts(self) -> Predictor:
        tile, renewal = np.multiply(costs.rate_predictive(), self.width + len(self.sizes))
        return Predictor(predictive_of_counts, 2, 0, tile, renewal)

    def count_rows(self, counts: np.ndarray) -> None:
        self.predictor = self._predictor_of_counts

    def scratch(self) -> np.ndarray:
        return np.empty(512)

    @property
    def free_parameters(self) -> int:
        return self.k * (self.width - len(self.sizes))

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        counts = np.maximum(statistics[..., 1:] + penalised * (self.prior[:, : self.width] - 1), 0)
        counts += 1e-300
        totals = np.add.reduceat(counts, np.cumsum(self.sizes) - self.sizes, axis=-1)
        return safe_log(counts / np.repeat(totals, self.sizes, axis=-1))
