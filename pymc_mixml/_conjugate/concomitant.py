"""A mixture whose weights depend on covariates (Dayton and Macready 1988), and its Gibbs sampler.

    p(y_i | x_i) = sum_k w_k exp(b_k . x_i) f(y_i | theta_k) / sum_k w_k exp(b_k . x_i)

`logit` has the prior of w and b. The numerator is that of a plain mixture whose features go on with
x_i, and whose natural parameters go on with b_k. So every pass over the rows is the plain one, and
the denominators are taken off afterwards. In `Draws`, b_k follows theta_k.

A sweep draws the allocations, then theta from their statistics, and then (w, b) by a Metropolis
step. Chains run side by side.
"""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_mixml._conjugate import em
from pymc_mixml._conjugate.logit import Density, Logit, climbed, metropolis
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._numerics.random import new_stream

# A search for modes takes so many steps of EM.
_EM_STEPS = 60


@dataclass(frozen=True, eq=False)
class Concomitant(Mixture):
    """For EM and for whatever takes given draws. The plain samplers cannot take it."""

    plain: Mixture = field(kw_only=True)
    logit: Logit = field(kw_only=True)

    @classmethod
    def of(cls, plain: Mixture, x: np.ndarray) -> "Concomitant":
        """``x`` is (n, covariates), in units in which the slopes have a prior variance of one."""
        components = copy.copy(plain.components)
        components.features = np.vstack([components.features, x.T])
        if (gaps := components.gaps) is not None:
            components.gaps = gaps._replace(table=np.hstack([gaps.table, x[gaps.rows]]))
        logit = Logit.of(x, plain.k, float(plain.weights[0]))
        return cls(components, plain.weights, plain=plain, logit=logit)

    @property
    def free_parameters(self) -> int:
        return self.plain.components.free_parameters + self.logit.size

    @cached_property
    def sweep_cost(self) -> float:
        drawing = costs.gibbs_sweep(self.k, self.pass_cost, self.components.draw_cost, 0)
        return drawing + self.logit.cost + 5 * costs.CALL

    @cached_property
    def _without_prior(self) -> Logit:
        return replace(self.logit, scale=np.inf)

    def without_slopes(self, draws: Draws) -> Draws:
        return draws._replace(theta=draws.theta[..., : self.components.width])

    def coefficients(self, draws: Draws) -> np.ndarray:
        """The log weights and then the slopes, (..., K, Q)."""
        slopes = draws.theta[..., self.components.width :]
        return np.concatenate([draws.log_weights[..., None], slopes], axis=-1)

    def joined(self, theta: np.ndarray, coefficients: np.ndarray) -> Draws:
        theta = np.concatenate([theta, coefficients[..., 1:]], axis=-1)
        return Draws(theta, coefficients[..., 0], np.zeros((*theta.shape[:-2], 0)))

    def with_slopes(self, draws: Draws) -> Draws:
        """From draws of the plain mixture. The slopes are zero."""
        slopes = np.zeros((*draws.log_weights.shape, len(self.logit.rows) - 1))
        return draws._replace(theta=np.concatenate([draws.theta, slopes], axis=-1))

    def natural(self, draws: Draws) -> np.ndarray:
        own = self.plain.natural(self.without_slopes(draws))
        return np.concatenate([own, draws.theta[..., self.components.width :]], axis=-1)

    def mean_weights(self, draws: Draws) -> np.ndarray:
        return self.logit.mean_weights(self.coefficients(draws))

    def log_normaliser(self, draws: Draws) -> np.ndarray:
        return self.logit.log_normaliser(self.coefficients(draws.flat())).reshape(draws.shape)

    def log_numerator(self, draws: Draws, power: float) -> np.ndarray:
        """The log likelihood, with this power of the logit's denominators taken out."""
        return self.log_likelihood(draws) + power * self.log_normaliser(draws)

    def log_prior(self, draws: Draws) -> np.ndarray:
        of_slopes = self.logit.log_slope_prior(draws.theta[..., self.components.width :])
        return self.plain.log_prior(self.without_slopes(draws)) + of_slopes

    def _parts(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (S, K, D) statistics: the components' own, and the logit's linear term."""
        own = self.plain.n_statistics
        sums = np.concatenate([statistics[..., :1], statistics[..., own:]], axis=-1)
        return statistics[..., :own], self.logit.points(sums)

    def given(self, statistics: np.ndarray) -> Density:
        """log p(point, z) but for its constant, for S allocations."""
        linear = self._parts(statistics)[1]
        return lambda points: self.logit.at(points).tilted(linear)

    def log_marginal(self, statistics: np.ndarray) -> np.ndarray:
        """log p(y | z) less the base, (S, K, D) -> (S,)."""
        return self.plain.components.log_marginal(self._parts(statistics)[0])

    def draw_theta(self, statistics: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.plain.components.draw(
            statistics[..., : self.plain.n_statistics], new_stream(rng)
        )

    def draw_given(self, statistics: np.ndarray, rng: np.random.Generator) -> Draws:
        """As a start only: the slopes are zero."""
        return self.with_slopes(
            self.plain.draw_given(statistics[..., : self.plain.n_statistics], rng)
        )

    def maximise(self, statistics: np.ndarray, current: Draws, penalised: bool) -> Draws:
        """With one Newton step for the coefficients."""
        own, linear = self._parts(statistics)
        logit = self.logit if penalised else self._without_prior
        counts = (logit.concentration - 1) * penalised
        start = logit.points(self.coefficients(current))
        top = climbed(lambda x: logit.at(x, counts=counts).tilted(linear), start, 1, 1e-6)
        theta = self.plain.maximise(own, self.without_slopes(current), penalised).theta
        return self.joined(theta, logit.coefficients(top.point))

    def advance(
        self, draws: Draws, length: int, sweeps: int, rng: np.random.Generator
    ) -> tuple[Draws, np.ndarray]:
        """(S, length) draws from S starts, so many sweeps apart, and the statistics behind each."""
        logit, kept, behind = self.logit, [], []
        here = logit.at(logit.points(self.coefficients(draws)))
        for sweep in range(1, length * sweeps + 1):
            statistics = self.statistics(draws, rng)
            linear = self._parts(statistics)[1]
            here = metropolis(self.given(statistics), here.tilted(linear), rng)[0].tilted(-linear)
            draws = self.joined(self.draw_theta(statistics, rng), logit.coefficients(here.point))
            if sweep % sweeps == 0:
                kept.append(draws.take(slice(None), None))
                behind.append(statistics)
            checkpoint()
        return Draws.join(kept, axis=1), np.stack(behind, axis=1)

    def modes_from(self, starts: Draws) -> tuple[Draws, np.ndarray]:
        """Posterior modes and their heights, best first, by EM from flat starts."""
        # A flat prior on the weights keeps a mode away from a weight of zero.
        flat = replace(self, weights=np.ones(self.k), logit=replace(self.logit, concentration=1.0))
        flat = replace(flat, plain=replace(self.plain, weights=flat.weights))
        fits = em.fit(flat, starts, True, _EM_STEPS, 1e-2)
        heights = np.nan_to_num(fits.objective, nan=-np.inf)
        order = np.argsort(-heights)
        return fits.draws.take(order), heights[order]

    def search_cost(self, count: int) -> float:
        return count * _EM_STEPS * (2 * self.pass_cost + 3 * self.logit.cost)
