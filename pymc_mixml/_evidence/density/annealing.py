"""SMC to the posterior from a widened proposal q, along the geometric path (Neal 2001).

    g_b(x) = q(x)**(1 - b) p(y, x)**b,  0 <= b <= 1

A bridge is only as good as its chains' cover of the posterior. These runs need no such chains: they
close in on the posterior from outside, and so find what lies beyond those. The powers b are chosen
from all of a job's runs together, which leaves each run very nearly unbiased.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._evidence.density import smc
from pymc_mixml._evidence.density.smc import Particles, Stage, State
from pymc_mixml._evidence.density.task import DensityEstimator, Task
from pymc_mixml._mcmc.hamiltonian import dynamics as hamiltonian
from pymc_mixml._mcmc.proposals.labelled import Proposal, Routed
from pymc_mixml._mcmc.proposals.metropolis import one_coordinate_jumped
from pymc_mixml._pymc.density.target import Peaks, Population, Target

_JOBS, _RUNS_PER_JOB = 2, 8
_MOST_STAGES = 60
# What the first round is expected to take. Later rounds go by the one before.
_USUAL_STAGES = 4.0
_HAMILTONIAN_CHAINS, _TRAJECTORIES = 12, 3


@dataclass(frozen=True)
class GeometricPath(smc.Path):
    """Particles are points, their log(posterior / proposal), and then the fields of `Routed`."""

    target: Target
    proposal: Proposal
    method = "annealing"
    has_few_runs = False

    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        return smc.joined([self._weighed(*self.proposal.draw(rng, chains)) for _ in range(sweeps)])

    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        return (stop - start) * particles[1]

    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        if stage.position == self.end:
            return particles
        visited = []
        for move in range(sweeps):
            # This step leaves the proposal invariant, so only the tempered ratio is left.
            moved = self.proposal.crank_nicolson(Routed(*particles[2:]), rng, move % 2 == 1)
            new = self._weighed(*moved)
            particles = _metropolis(particles, new, stage.position * (new[1] - particles[1]), rng)
            if move % 3 == 0:
                particles = self._rerouted(particles, stage.position, rng)
            if self.target.peaks is not None:
                particles = self._jumped(particles, self.target.peaks, stage.position, rng)
            visited.append(particles)
        return smc.joined(visited)

    def seconds(self, count: int) -> float:
        """Nominal cost of one move."""
        routing = self.proposal.seconds(count) / 4
        move = costs.metropolis_sweep(1, self.target.seconds(count), routing)
        return move * (1 if self.target.peaks is None else 2)

    def points(self, particles: Particles) -> np.ndarray:
        return particles[0]

    def _weighed(self, points: np.ndarray, routed: Routed) -> Particles:
        ratios = np.add(*self.target(points)) - routed.log_density
        return points, np.where(ratios < np.inf, ratios, -np.inf), *routed

    def _rerouted(self, particles: Particles, power: float, rng: np.random.Generator) -> Particles:
        """New terms for the same points, so that a term with too few gets some of the others'."""
        routed = self.proposal.route(particles[0], rng)
        gain = routed.log_density - Routed(*particles[2:]).log_density
        new = particles[0], particles[1] - gain, *routed
        return _metropolis(particles, new, (1 - power) * gain, rng)

    def _jumped(
        self, particles: Particles, peaks: Peaks, power: float, rng: np.random.Generator
    ) -> Particles:
        points, log_odds = one_coordinate_jumped(particles[0], peaks, rng)
        new = self._weighed(points, routed := self.proposal.route(points, rng))
        log_odds += routed.log_density - Routed(*particles[2:]).log_density
        return _metropolis(particles, new, log_odds + power * (new[1] - particles[1]), rng)


def _metropolis(
    old: Particles, new: Particles, log_odds: np.ndarray, rng: np.random.Generator
) -> Particles:
    accept = log_odds + rng.standard_exponential(len(log_odds)) > 0
    return tuple(np.where(accept, *pair) for pair in zip(new, old, strict=True))


@dataclass(frozen=True)
class HamiltonianPath(smc.Path):
    """The same path from a normal, for hundreds of dimensions. Particles are its `State`."""

    dynamics: hamiltonian.Dynamics
    method = "annealing"
    has_few_runs = False

    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        return self.dynamics.draw(rng, chains * sweeps)

    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        return (stop - start) * particles[1]

    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        if stage.position == self.end:
            return particles
        visited = [hamiltonian.State(*particles)]
        for _ in range(sweeps):
            visited.append(self.dynamics.move(visited[-1], stage.position, rng)[0])
        return smc.joined(visited[1:])

    def seconds(self, count: int) -> float:
        return self.dynamics.seconds(count)

    def points(self, particles: Particles) -> np.ndarray:
        points = self.dynamics.normal.points(particles[0])
        return self.dynamics.sector.spread(points, np.random.default_rng(0))


def _anneal(job: tuple[smc.Path, int, int, np.random.Generator]) -> tuple[State, int]:
    """The finished runs, and their number of stages."""
    path, chains, sweeps, rng = job
    stages: list[Stage] = []

    def choose(state: State) -> Stage:
        log_ratios = state.particles[1]
        is_last = len(stages) + 1 == _MOST_STAGES or not np.isfinite(log_ratios).any()
        stages.append(Stage(1.0 if is_last else smc.next_power(log_ratios, state.position)))
        return stages[-1]

    with np.errstate(all="ignore"):
        state = smc.run(path, smc.start(path, chains, sweeps, rng, _RUNS_PER_JOB), choose)
    return state.thinned(), len(stages)


class Annealing(DensityEstimator):
    """Each step starts afresh, with more and longer chains."""

    population: Population

    def __init__(self, task: Task, proposal: Proposal | hamiltonian.Dynamics) -> None:
        super().__init__(task)
        self._path: GeometricPath | HamiltonianPath
        # In more dimensions, the same widening takes more stages to undo.
        widening, self._stages, size = 3 / np.sqrt(self.target.size), _USUAL_STAGES, task.size
        if isinstance(proposal, Proposal):
            self._path = GeometricPath(self.target, proposal.widened(1 + widening))
            self._chains, self._sweeps = max(size.chains // 6, 20), max(3 * size.sweeps, 6)
        else:
            wider = proposal.normal.widened(1 + widening / 2)
            self._path = HamiltonianPath(replace(proposal.brief, normal=wider))
            self._chains, self._sweeps = _HAMILTONIAN_CHAINS, _TRAJECTORIES

    def start(self) -> Self:
        self.step(1.0)
        return self

    def step(self, growth: float) -> None:
        # Longer chains mend the bias of slow mixing, which more of them would not.
        self._chains = round(self._chains * growth**0.5)
        self._sweeps = round(self._sweeps * growth**0.5)
        count, path = _RUNS_PER_JOB * self._chains, self._path
        stage_seconds = _JOBS * self._sweeps * path.seconds(count)
        jobs = [(path, self._chains, self._sweeps, self.task.spawn()) for _ in range(_JOBS)]
        # The number of stages shows only afterwards, so the charge is then corrected.
        expected = self._stages * stage_seconds
        self.budget.charge(expected)
        states, stages = zip(*self.settings.map(_anneal, jobs), strict=True)
        self._stages = float(np.mean(stages))
        self.effort = self._stages * stage_seconds
        self.budget.record(self.effort - expected)
        self.points = np.hstack([path.points(state.particles) for state in states])
        self.population = Population.at(self.target, self.points)
        self.record(smc.pooled(path, states))
