"""A bridge between a normal q and a posterior p that hardly overlap, as in hundreds of dimensions.

With r = log p - log q, a run takes a point through the densities q^(1 - b) p^b, for b = 1 / T, 2 /
T and so on, by one Hamiltonian trajectory at each, and averages r along the way (Neal, 2001). Runs
go up from draws of q, and down from chains on p. Their averages w then stand to each other as r
itself does at draws of q and of p (Crooks, 2000), so the bridge of Meng and Wong (1996) applies to
w. It is the plain bridge if T is one. The variance of w falls as 1 / T, and T is set to bring it
near two.
"""

from typing import Self

import numpy as np

from pymc_mixml._conjugate.draws.mixing import poor_mixing
from pymc_mixml._core.doubts import Doubt
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.task import JOB_SECONDS, DensityEstimator, Task
from pymc_mixml._evidence.verdict import WORK_HARDER, uneven_weights
from pymc_mixml._mcmc.hamiltonian.dynamics import Dynamics, State
from pymc_mixml._mcmc.hamiltonian.warm_up import CHAINS, Run, summaries, worst_r_hat
from pymc_mixml._numerics.averages import STUCK_R_HAT, bridge_average
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.target import Population

_JOBS, _VARIANCE = 2, 2.0
# Each chain's runs at first, and at the most.
_FIRST_RUNS, _MOST_RUNS = 8, 4000
_LEAST_EFFECTIVE = 100
# The draws of each chain that are kept, and the fraction of the budget for the first runs.
_KEPT, _FIRST_FRACTION = 100, 0.25


def _average(
    dynamics: Dynamics, state: State, powers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    total = state.log_ratio
    for power in powers:
        state = dynamics.brief.move(state, power, rng)[0]
        total = total + state.log_ratio
    return total / (len(powers) + 1)


def _spacing(stages: int) -> int:
    """The trajectories of a chain between two of its runs."""
    return 1 + stages // 4


def _runs(
    job: tuple[Dynamics, State, int, int, np.random.Generator],
) -> tuple[State, np.ndarray, np.ndarray, np.ndarray]:
    """The chains' last state and scores, (size, any, chain); and w down and up, (run, chain)."""
    dynamics, state, stages, count, rng = job
    powers, scores, down, up = np.arange(1, stages) / stages, [], [], []
    for _ in range(count):
        for _ in range(_spacing(stages)):
            state = dynamics.move(state, 1.0, rng)[0]
            scores.append(state.scores)
        down.append(_average(dynamics, state, powers[::-1], rng))
        up.append(_average(dynamics, dynamics.draw(rng, len(state.log_ratio)), powers, rng))
    kept = [scores[i] for i in evenly(len(scores), _KEPT)]
    return state, np.stack(kept, axis=1), np.array(down), np.array(up)


class AnnealedBridge(DensityEstimator):
    """From chains that `warm_up` has left on the posterior, with any doubt that it has."""

    population: Population

    def __init__(self, task: Task, chains: Run, doubt: Doubt | None) -> None:
        super().__init__(task)
        self.proposal, self._doubt, self._stages = chains.dynamics, doubt, 1
        parts = (np.array_split(each, _JOBS, axis=-1) for each in chains.state)
        self._states = [State(*each) for each in zip(*parts, strict=True)]
        self._down = self._up = np.empty((0, CHAINS))
        # Evenly from so many trajectories, (size, any, chain).
        self._scores, self._trajectories = np.empty((self.target.size, 0, CHAINS)), 0

    def _seconds(self, stages: int) -> float:
        """Of one run for each chain."""
        count, dynamics = CHAINS // _JOBS, self.proposal
        annealing = 2 * (stages - 1) * dynamics.brief.seconds(count)
        moving = _spacing(stages) * dynamics.seconds(count) + dynamics.sector.seconds(count, 1)
        return _JOBS * (annealing + moving)

    def start(self) -> Self:
        affordable = _FIRST_FRACTION * self.budget.left / _FIRST_RUNS
        for count in (6, 2):
            down, up = self._run(count)
            # Far out in q, w can be so low that a variance would say nothing of the overlap.
            variance = max(down.var(), np.median(down) - np.median(up.clip(down.min() - 1e3)))
            wanted = int(np.ceil(self._stages * variance / _VARIANCE))
            while wanted > 1 and self._seconds(wanted) > affordable:
                wanted = wanted * 3 // 4
            if wanted <= self._stages:
                break
            self._stages = wanted
        self.most_effort = _MOST_RUNS * self._seconds(self._stages)
        self._extend(max(_FIRST_RUNS, 48 // _spacing(self._stages)))
        return self

    def step(self, growth: float) -> None:
        self._extend(int(len(self._down) * (growth - 1)))

    def _run(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        seconds, parts = self._seconds(self._stages), []
        stride = max(1, int(_JOBS * JOB_SECONDS / seconds))
        for done in range(0, count, stride):
            runs = min(stride, count - done)
            self.budget.charge(runs * seconds)
            jobs = [(self.proposal, x, self._stages, runs, self.task.spawn()) for x in self._states]
            states, *results = zip(*self.settings.map(_runs, jobs), strict=True)
            scores, *averages = (np.concatenate(each, axis=-1) for each in results)
            self._states = list(states)
            self._keep(scores, runs * _spacing(self._stages))
            parts.append(averages)
        down, up = map(np.vstack, zip(*parts, strict=True))
        return down, up

    def _keep(self, scores: np.ndarray, trajectories: int) -> None:
        self._trajectories += trajectories
        new = int(np.ceil(_KEPT * trajectories / self._trajectories))
        shares = ((self._scores, _KEPT - new), (scores, new))
        self._scores = np.hstack([x[:, evenly(x.shape[1], count)] for x, count in shares])

    def _extend(self, count: int) -> None:
        down, up = self._run(count)
        self._down, self._up = np.vstack([self._down, down]), np.vstack([self._up, up])
        self.effort = len(self._down) * self._seconds(self._stages)
        result = bridge_average(self._down.T, self._up)
        diagnostics = {"ess": result.ess, "stages": self._stages}
        estimate = Estimate(result.log_value, result.se, "bridge", diagnostics=diagnostics)
        sector, shape = self.proposal.sector, self._scores.shape
        points = self.proposal.normal.points(self._scores.reshape(shape[0], -1)).reshape(shape)
        if result.ess < _LEAST_EFFECTIVE:
            estimate = estimate.doubted(uneven_weights("bridge", result.ess, WORK_HARDER))
        if (worst := worst_r_hat(summaries(self.target, points))) > STUCK_R_HAT:
            estimate = estimate.doubted(poor_mixing(worst, WORK_HARDER))
        # Chain after chain.
        some = points[:, evenly(shape[1], 1024 // CHAINS)].mT.reshape(shape[0], -1)
        self.points = sector.spread(some, self.task.spawn())
        self.population = Population.at(self.target, self.points)
        self.record(estimate.doubted(self._doubt))
