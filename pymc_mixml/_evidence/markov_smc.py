"""The evidence of a hidden Markov mixture, by SMC along its rows (Chopin, 2002, 2007).

    g_m(theta, P) = p(theta, P) p(the first m rows to enter | theta, P),    0 <= m <= T

The forward algorithm gives the weights, and Gibbs sweeps the moves. Rows enter in short stretches
from all over the series, in a random order, so that no regime arrives late. Until two stretches
meet, each is a series of its own. A fraction of a row enters as that power of its density.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixml._conjugate.markov import HiddenMarkov, Rows
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.gibbs_smc import GibbsPath

_STRETCH = 6


@dataclass(frozen=True)
class MarkovPath(GibbsPath):
    """Particles are theta, (K P, N), the transitions, (K K, N), and their log likelihoods."""

    model: HiddenMarkov
    # The rows in the order in which they enter.
    order: np.ndarray
    end: float
    method = "smc"

    @classmethod
    def of(cls, model: HiddenMarkov, rng: np.random.Generator) -> "MarkovPath":
        count = len(model.rows.features)
        turns = rng.permutation(count // _STRETCH + 2)
        turns = turns[(np.arange(count) + rng.integers(_STRETCH)) // _STRETCH]
        return cls(model, turns.argsort(kind="stable"), count)

    def _rows(self, position: float) -> Rows:
        powers = np.empty(len(self.order))
        powers[self.order] = np.clip(position - np.arange(len(powers)), 0, 1)
        times, (features, is_first) = np.flatnonzero(powers), self.model.rows
        begins = is_first[times] | (np.diff(times, prepend=-2) > 1)
        return Rows(features[times] * powers[times, None], begins)

    def parameters(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        """theta, (N, K, P), and the transitions, (N, K, K)."""
        theta, transitions = (
            x.T.reshape(x.shape[1], self.model.components.k, -1) for x in particles[:2]
        )
        return theta, transitions

    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        count = chains * sweeps
        return *(x.reshape(count, -1).T for x in self.model.draw_prior(count, rng)), np.zeros(count)

    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        unused = np.random.default_rng(0)
        values = self.model.sweeps(self._rows(stop), *self.parameters(particles), 0, unused)[2][0]
        return np.where(particles[2] > -np.inf, values - particles[2].clip(-1e300), -np.inf)

    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        rows = self._rows(stage.position)
        *parts, values = (
            x[1:] for x in self.model.sweeps(rows, *self.parameters(particles), sweeps, rng)
        )
        return *(x.reshape(values.size, -1).T for x in parts), values.ravel()

    def next_stage(self, state: State, before: float) -> Stage:
        """The longest step that keeps the weights even, from twice the step ``before`` down."""
        start = state.position
        length = min(2 * before, 1 + start / 2, self.end - start)
        while length > 1e-6 + 1e-4 * start and not self.is_even(state, start + length):
            length *= 0.6
        return Stage(self.end if start + length > self.end - 1e-9 else start + length)

    def seconds(self, stage: Stage) -> float:
        # A particle is weighed as well as moved.
        return 2.2 * self.model.sweep_seconds(stage.position)

    @property
    def numbers(self) -> int:
        components = self.model.components
        return components.k * (components.width + components.k)

    @property
    def offset(self) -> Estimate:
        return Estimate(self.model.components.log_base, 0.0, self.method)
