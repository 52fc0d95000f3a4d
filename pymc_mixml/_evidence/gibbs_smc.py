"""SMC whose moves are Gibbs sweeps, which need no tuning. `density/smc.py` has the algorithm.

A pilot chooses the stages. Independent runs on those are unbiased, and their spread is the error.
"""

from abc import abstractmethod
from typing import Self

import numpy as np

from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density import smc
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._numerics.averages import effective_size

_RUNS = 8
# Many short chains keep rival modes in proportion better than a few long ones.
_SWEEPS, _PILOT_CHAINS = 4, 64
_FEWEST_PARTICLES, _FIRST_PARTICLES = 64, 512
# The fraction of the pilot's particles that stays effective from one stage to the next.
_OVERLAP = 0.5
_KEPT_PARTICLES, _MOST_NUMBERS = 125, 2e7


class GibbsPath(smc.Path):
    @abstractmethod
    def next_stage(self, state: State, before: float) -> Stage:
        """For the pilot, whose last step had the length ``before``."""

    @abstractmethod
    def seconds(self, stage: Stage) -> float:
        """Nominal, to weigh and move one particle."""

    @property
    @abstractmethod
    def numbers(self) -> int:
        """In one particle."""

    @property
    @abstractmethod
    def offset(self) -> Estimate:
        """What the log evidence has beyond the weights along the path."""

    def is_even(self, state: State, stop: float) -> bool:
        logs = self.log_weights(state.particles, state.position, stop).clip(-1e300)
        return effective_size(logs) >= _OVERLAP * len(logs)


def _run(job: tuple[GibbsPath, list[Stage], int, int, np.random.Generator]) -> State:
    path, stages, chains, sweeps, rng = job
    state = smc.run(path, smc.start(path, chains, sweeps, rng), smc.fixed(stages))
    return state.thinned(-(-_KEPT_PARTICLES // chains))


class GibbsSMC(Estimator):
    """Each step makes new runs on the pilot's stages, with more particles."""

    # Of the last runs, run after run.
    particles: Particles

    def __init__(self, path: GibbsPath, settings: Settings, budget: Budget) -> None:
        super().__init__(settings, budget)
        self._path, self._stages = path, list[Stage]()

    def start(self) -> Self:
        path = self._path

        def choose(state: State) -> Stage:
            positions = [-1.0, 0.0, *(stage.position for stage in self._stages)]
            self._stages.append(path.next_stage(state, positions[-1] - positions[-2]))
            return self._stages[-1]

        smc.run(
            path, smc.start(path, _PILOT_CHAINS, _SWEEPS, self.settings.rng.spawn(1)[0]), choose
        )
        self._each = sum(map(path.seconds, self._stages))
        self.budget.record(2 * _PILOT_CHAINS * _SWEEPS * self._each)
        self.most_effort = _RUNS * self._each * _MOST_NUMBERS / path.numbers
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
        runs, offset = self.settings.map(_run, jobs), self._path.offset
        self.particles = smc.joined([run.particles for run in runs])
        pooled = smc.pooled(self._path, runs)
        self.record(pooled.shifted(offset.log_evidence, offset.se).doubted(*offset.doubts))
