"""A path from the plain mixture's posterior to the one with covariates, for SMC.

    g_t(theta, w, b) = p(theta, w) Normal(b; 0, t^2) p(y | theta, w, b),    0 <= t <= 1

At t = 0 the slopes b vanish, and g integrates to the plain model's evidence. So the weights along
the path multiply to the Bayes factor for the covariates (Gelman and Meng 1998). The first step
draws small slopes, and weighs them by the likelihood. Each later one weighs by their prior alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.gibbs_smc import GibbsPath
from pymc_mixml._numerics.resampling import evenly

# The standard deviation of the first step's log weights.
_FIRST_SPREAD = 0.5
# A prior that grew by the root of two would give weights of infinite variance.
_MOST_GROWTH = 0.3
# A run starts from one of so many stretches of the plain draws, so that their error shows.
_STRETCHES = 8


@dataclass(frozen=True)
class SlopePath(GibbsPath):
    """Particles are theta with the slopes, (K P, N), and the log weights, (K, N)."""

    mixture: Concomitant
    # The plain model's evidence, and flat draws from its posterior.
    plain: Estimate
    starts: Draws
    # The first stage.
    first: float
    method = "smc"

    @classmethod
    def of(cls, mixture: Concomitant, plain: Estimate, starts: Draws) -> "SlopePath":
        some = mixture.with_slopes(starts.take(evenly(starts.shape[0], 32)))
        # Covariates are centred, so that their expected sums are the gradient in the slopes.
        gradients = mixture.expectation(some)[1][..., mixture.plain.n_statistics :]
        curvature = np.square(mixture.logit.rows[1:]).sum(axis=0) @ mixture.logit.counts
        spread = np.sqrt(np.square(gradients).sum(axis=(1, 2)).mean() + curvature)
        plain = Estimate(plain.log_evidence, plain.se, plain.method, plain.doubts)
        return cls(mixture, plain, starts, min(_FIRST_SPREAD / spread, 0.5))

    def draws(self, particles: Particles) -> Draws:
        theta, log_weights = (x.T for x in particles)
        theta = theta.reshape(*log_weights.shape, -1)
        return Draws(theta, log_weights, np.zeros((len(theta), 0)))

    def _particles(self, draws: Draws) -> Particles:
        return draws.theta.reshape(len(draws.theta), -1).T, draws.log_weights.T

    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        mixture, (count,) = self.mixture, self.starts.shape
        chosen = rng.integers(count) + rng.integers(-(-count // _STRETCHES), size=chains * sweeps)
        starts = self.starts.take(chosen % count)
        noise = rng.standard_normal((*starts.log_weights.shape, len(mixture.logit.rows) - 1))
        slopes = self.first * (noise - noise.mean(axis=1, keepdims=True))
        return self._particles(mixture.with_slopes(starts, slopes))

    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        mixture, draws = self.mixture, self.draws(particles)
        if start == 0:
            plain = mixture.plain.log_likelihood(mixture.without_slopes(draws))
            return mixture.log_likelihood(draws) - plain
        slopes = mixture.coefficients(draws)[..., 1:]
        after, before = (replace(mixture.logit, scale=scale) for scale in (stop, start))
        return after.log_slope_prior(slopes) - before.log_slope_prior(slopes)

    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        draws, _ = self.mixture.advance(self.draws(particles), sweeps, 1, rng, stage.position)
        return self._particles(draws.map(lambda x: x.swapaxes(0, 1)).flat())

    def next_stage(self, state: State, before: float) -> Stage:
        start, growth = state.position, _MOST_GROWTH
        if start == 0:
            return Stage(self.first)
        while growth > 1e-4 and not self.is_even(state, min(start * (1 + growth), 1.0)):
            growth *= 0.7
        return Stage(min(start * (1 + growth), 1.0))

    def seconds(self, stage: Stage) -> float:
        return self.mixture.sweep_cost + self.mixture.logit.cost / 4

    @property
    def numbers(self) -> int:
        return self.mixture.k * self.mixture.n_statistics

    @property
    def offset(self) -> Estimate:
        return self.plain
