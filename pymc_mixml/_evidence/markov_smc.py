"""The evidence of a hidden Markov mixture, by SMC along its rows (Chopin, 2002, 2007).

    g_m(theta, P) = p(theta, P) p(the first m rows to enter | theta, P),    0 <= m <= T

The forward algorithm gives the weights, and Gibbs sweeps the moves. Rows enter in short stretches
from all over the series, in a random order, so that no regime arrives late. Until two stretches
meet, each is a series of its own. A fraction of a row enters as that power of its density.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_mixml._conjugate.markov import HiddenMarkov, Rows
from pymc_mixml._core.estimate import Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density import smc
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._numerics.averages import effective_size

_STRETCH, _RUNS = 6, 8
# Many short chains keep rival modes in proportion better than a few long ones.
_SWEEPS, _PILOT_CHAINS = 4, 64
_FEWEST_PARTICLES, _FIRST_PARTICLES = 64, 512
# The fraction of the pilot's particles that stays effective from one stage to the next.
_OVERLAP = 0.5
_KEPT_PARTICLES, _MOST_NUMBERS = 125, 2e7


@dataclass(frozen=True)
class MarkovPath(smc.Path):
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


def _next_stage(path: MarkovPath, state: State, before: float) -> Stage:
    """The longest step that keeps the weights even, from twice the step ``before`` down."""
    start = state.position
    length = min(2 * before, 1 + start / 2, path.end - start)
    while length > 1e-6 + 1e-4 * start:
        logs = path.log_weights(state.particles, start, start + length).clip(-1e300)
        if effective_size(logs) >= _OVERLAP * len(logs):
            break
        length *= 0.6
    return Stage(path.end if start + length > path.end - 1e-9 else start + length)


def _run(job: tuple[MarkovPath, list[Stage], int, int, np.random.Generator]) -> State:
    path, stages, chains, sweeps, rng = job
    state = smc.run(path, smc.start(path, chains, sweeps, rng), smc.fixed(stages))
    return state.thinned(-(-_KEPT_PARTICLES // chains))


class MarkovSMC(Estimator):
    """A pilot chooses the stages. Each step then makes new runs on them, with more particles."""

    # Of the last runs, run after run: theta and the transitions.
    draws: tuple[np.ndarray, np.ndarray]

    def __init__(self, model: HiddenMarkov, settings: Settings, budget: Budget) -> None:
        super().__init__(settings, budget)
        self._path, self._stages = MarkovPath.of(model, settings.rng), list[Stage]()

    def start(self) -> Self:
        path, model = self._path, self._path.model

        def choose(state: State) -> Stage:
            positions = [-1.0, 0.0, *(stage.position for stage in self._stages)]
            self._stages.append(_next_stage(path, state, positions[-1] - positions[-2]))
            return self._stages[-1]

        smc.run(
            path, smc.start(path, _PILOT_CHAINS, _SWEEPS, self.settings.rng.spawn(1)[0]), choose
        )
        # A particle is weighed as well as moved.
        self._each = sum(2.2 * model.sweep_seconds(stage.position) for stage in self._stages)
        self.budget.record(2 * _PILOT_CHAINS * _SWEEPS * self._each)
        size = model.components.k * (model.components.width + model.components.k)
        self.most_effort = _RUNS * self._each * _MOST_NUMBERS / size
        self._particles = float(
            np.clip(self.budget.left / (_RUNS * self._each), _FEWEST_PARTICLES, _FIRST_PARTICLES)
        )
        self.step(1.0)
        return self

    def step(self, growth: float) -> None:
        self._particles *= growth
        chains, sweeps = int(self._particles / _SWEEPS), _SWEEPS
        self.effort = _RUNS * chains * sweeps * self._each
        self.budget.record(self.effort)
        jobs = [
            (self._path, self._stages, chains, sweeps, x) for x in self.settings.rng.spawn(_RUNS)
        ]
        runs = self.settings.map(_run, jobs)
        self.draws = self._path.parameters(smc.joined([run.particles for run in runs]))
        base = self._path.model.components.log_base
        self.record(
            smc.pooled(self._path, [replace(x, log_evidence=x.log_evidence + base) for x in runs])
        )
