"""Metropolis chains on the posterior, and a proposal q fitted to them, for `ratios`.

A proposal fitted to the very chains that it moves pulls them out of the tails faster than it sends
others in. With each refit they withdraw further from any thin arm of the posterior, and a bridge
comes out low by the mass that they have left. So two halves take turns, each moved by a fit to the
other, as in Foreman-Mackey, Hogg, Lang and Goodman (2013).

Chains that started too close together must also spread. Turns go on while a rough bridge still
rises, or while the chains remember where they were. Those that are slow to forget get Hamiltonian
trajectories, which follow funnels and curved arms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density.importance import weighted_draws
from pymc_mixml._evidence.density.task import JOB_SECONDS, Task
from pymc_mixml._mcmc.proposals import hamiltonian
from pymc_mixml._mcmc.proposals.fitting import (
    fit_proposal,
    fitting_seconds,
    term_limit,
    usable_labels,
    worst_covered,
)
from pymc_mixml._mcmc.proposals.labelled import Proposal
from pymc_mixml._mcmc.proposals.metropolis import sweep, sweep_seconds
from pymc_mixml._numerics.averages import Average, bridge_average
from pymc_mixml._pymc.density.target import Population, Target

JOBS = 2
_MOST_TERMS, _POINTS_FOR_ONE_TERM = 32, 3000
# The halves take at least so many turns, and no more than this fraction of the budget allows.
_FEWEST_TURNS, _ADAPTING = 4, 0.3
# Correlations with earlier states: over one turn, the most for chains that need no trajectories;
# and over the later half of all turns, the most for chains that have forgotten.
_QUICK, _FORGOTTEN = 0.4, 0.25
# With trajectories: the fewest turns, and the sweeps to each trajectory in a turn and afterwards.
_HAMILTONIAN_TURNS, _SWEEPS_WHILE_ADAPTING, _SWEEPS_WHILE_MEASURING = 6, 3, 8


class Moves(NamedTuple):
    proposal: Proposal
    # A proposal of one term.
    whole: Proposal
    # A trajectory with this step size comes before every so many sweeps, or none if that is zero.
    step_size: float = hamiltonian.FIRST_STEP_SIZE
    every: int = 0


class Advance(NamedTuple):
    state: Population
    rng: np.random.Generator
    step_size: float
    # States after each sweep, and the ratios there and at fresh proposals, (sweep, chain).
    visited: list[Population]
    at_posterior: np.ndarray
    at_proposal: np.ndarray


def _advance(job: tuple[Target, Moves, Population, np.random.Generator, range, bool]) -> Advance:
    target, (proposal, whole, step_size, every), state, rng, sweeps, measure = job
    visited, at_posterior, at_proposal = [], [], []
    for number in sweeps:
        if every and number % every == 0:
            state, acceptance = hamiltonian.trajectory(target, whole, state, step_size, rng)
            step_size = step_size if measure else hamiltonian.tuned(step_size, acceptance)
        states, log_ratios = sweep(target, proposal, state, 1.0, rng, whole)
        state = states[-1]
        at_posterior.append(log_ratios)
        if measure:
            at_proposal.append(weighted_draws((target, proposal, len(log_ratios), rng))[1])
        else:
            visited.append(state)
    return Advance(state, rng, step_size, visited, np.array(at_posterior), np.array(at_proposal))


@dataclass
class _Half:
    chains: Population
    # The states to fit to, and the last proposal that was fitted to them.
    recent: list[Population]
    proposal: Proposal | None = None
    # Where the other half's proposal covered it worst.
    neglected: np.ndarray | None = None
    # Quantities that no labelling changes, after each of its turns, (any, chain).
    history: list[np.ndarray] = field(default_factory=list)

    def memory(self, turns: int) -> float:
        """The largest correlation of a quantity with its value so many of its turns ago."""
        ranks = (self.history[i].argsort(axis=1).argsort(axis=1) for i in (-1, -1 - turns))
        now, before = (x - x.mean() for x in ranks)
        return float(np.max((now * before).mean(axis=1)) / now.var())


def _chains_from(
    samples: Sequence[Population], groups: np.ndarray, rng: np.random.Generator
) -> Population:
    sizes = np.bincount(groups, minlength=len(samples)).tolist()
    return Population.joined([s.some(size, rng) for s, size in zip(samples, sizes, strict=True)])


def _significant_rise(rough: Sequence[Average]) -> float:
    """By how much the last third of some estimates exceeds the third before, or else zero."""
    third = 2 * max(1, len(rough) // 6)
    values, errors, _ = np.array(rough[-2 * third :]).T
    with np.errstate(invalid="ignore"):
        rise = values[third:].mean() - values[:third].mean()
    return float(rise) if 2 * np.linalg.norm(errors) / third < rise < np.inf else 0.0


class Chains:
    """Adapted on construction. Each starts from the sample that ``groups`` names.

    ``population`` is the half that moved last, and ``last_ratios`` its log(p(y, x) / q(x)).
    ``rise`` is how far a rough bridge was still rising if the budget ended the turns.
    """

    moves: Moves
    population: Population
    last_ratios: np.ndarray

    def __init__(
        self, task: Task, budget: Budget, samples: Sequence[Population], groups: np.ndarray
    ) -> None:
        self._task, self._target, self._budget, self._rng = task, task.target, budget, task.spawn()
        self._rngs = [task.spawn() for _ in range(JOBS)]
        earlier = [sample.take(slice((len(sample.rest) + 1) // 2)) for sample in samples]
        later = [sample.take(slice(len(sample.rest) // 2, None)) for sample in samples]
        self._halves = [
            _Half(
                _chains_from(half, groups, self._rng),
                [_chains_from(half, np.repeat(groups, 3), self._rng)],
            )
            for half in (earlier, later)
        ]
        self._rough: list[Average] = []
        self._limit = budget.spent + _ADAPTING * budget.left
        for _ in range(_FEWEST_TURNS):
            self._take_turn()
        while len(self._rough) < 2 * _FEWEST_TURNS and self._is_rising() and self._is_quick():
            self._take_turn()
        is_slow = self._is_rising() or not self._is_quick()
        if is_slow and self._has_time() and self._target.gradient is not None:
            self._spread_by_trajectories()
        while self._is_rising():
            self._take_turn()
        self.rise = _significant_rise(self._rough)
        if self.moves.every:
            self.moves = self.moves._replace(every=_SWEEPS_WHILE_MEASURING)

    def _has_time(self) -> bool:
        return self._budget.spent < self._limit

    def _is_rising(self) -> bool:
        """And there is time to go on."""
        return bool(_significant_rise(self._rough)) and self._has_time()

    def _is_quick(self) -> bool:
        return self._memory(1) <= _QUICK

    def _memory(self, turns: int) -> float:
        return float(np.mean([half.memory(turns) for half in self._halves]))

    def _spread_by_trajectories(self) -> None:
        before, turns = self._memory(1), 0
        self.moves = self.moves._replace(every=_SWEEPS_WHILE_ADAPTING)
        while self._has_time():
            self._take_turn()
            self._take_turn()
            turns += 2
            if turns == 2 and not self._is_quick() and 1 - self._memory(1) < 1.5 * (1 - before):
                # The chains are in separate modes, between which no trajectory leads.
                self.moves = self.moves._replace(every=0)
                return
            if turns >= _HAMILTONIAN_TURNS and self._memory(-(-turns // 4)) < _FORGOTTEN:
                return

    def _take_turn(self) -> None:
        turn, target = len(self._rough), self._target
        fitted, moved = self._halves[turn % 2], self._halves[1 - turn % 2]
        proposal, whole = self._fit(fitted, turn // 2)
        self.moves = (
            self.moves._replace(proposal=proposal, whole=whole) if turn else Moves(proposal, whole)
        )
        self.population = moved.chains
        visited, ratios, _ = self.run(max(6, 2 * self._task.size.sweeps), measure=False)
        moved.chains, points = self.population, self.population.points
        # The first samples are dropped as soon as the chains have made one of their own.
        moved.recent = [*moved.recent[-1:] * (turn > 1), Population.joined(visited)]
        moved.neglected = points[:, worst_covered(ratios[-1], self._rng)]
        labels = usable_labels(target)
        features = np.sort(labels.features(points), axis=0).reshape(-1, points.shape[1])
        moved.history.append(np.vstack([features, points[labels.shared]]))
        late, self.last_ratios = ratios[len(ratios) // 2 :], ratios[-1]
        self._budget.charge(target.seconds(late.size) + proposal.seconds(late.size))
        at_proposal = weighted_draws((target, proposal, late.size, self._rng))[1]
        self._rough.append(bridge_average(late.T, at_proposal))

    def _fit(self, half: _Half, refit: int) -> tuple[Proposal, Proposal]:
        target, rng, sample = self._target, self._rng, Population.joined(half.recent)
        points = sample.some(min(len(sample.rest), 6000 + 200 * target.size), rng).points
        terms = term_limit(target, points.shape[1], _MOST_TERMS * min(refit + 1, 2) // 2)
        half.proposal = fit_proposal(target, points, rng, terms, half.proposal, half.neglected)
        few = points[:, : max(_POINTS_FOR_ONE_TERM, 100 * target.size)]
        whole = fit_proposal(target, few, rng, 1)
        self._budget.charge(fitting_seconds(half.proposal, points.shape[1], refit > 0))
        self._budget.charge(fitting_seconds(whole, few.shape[1], False))
        self._task.settings.report("fitting the proposal")
        return half.proposal, whole

    def sweep_seconds(self, measure: bool) -> float:
        """Of one job. Measuring adds a draw from the proposal to each sweep."""
        (proposal, whole, _, every), count = self.moves, self._task.size.chains
        seconds = sweep_seconds(self._target, proposal, count, True) * (1.2 if measure else 1.0)
        if every:
            seconds += hamiltonian.trajectory_seconds(self._target, whole, count) / every
        return seconds

    def run(self, sweeps: int, measure: bool) -> tuple[list[Population], np.ndarray, np.ndarray]:
        """As an `Advance` has them: the states visited, or else the ratios at fresh proposals."""
        width, seconds = self._task.size.chains, self.sweep_seconds(measure)
        stride = max(1, int(JOB_SECONDS / seconds))
        visited, at_posterior, at_proposal = [], [], []
        for done in range(0, sweeps, stride):
            numbers = range(done, min(done + stride, sweeps))
            self._budget.charge(JOBS * len(numbers) * seconds)
            parts = (self.population.take(slice(i * width, (i + 1) * width)) for i in range(JOBS))
            jobs = [
                (self._target, self.moves, part, rng, numbers, measure)
                for part, rng in zip(parts, self._rngs, strict=True)
            ]
            results = self._task.settings.map(_advance, jobs)
            self.population = Population.joined([result.state for result in results])
            self._rngs = [result.rng for result in results]
            step_size = float(np.mean([result.step_size for result in results]))
            self.moves = self.moves._replace(step_size=step_size)
            visited += [state for result in results for state in result.visited]
            at_posterior.append(np.concatenate([r.at_posterior for r in results], axis=-1))
            at_proposal.append(np.concatenate([r.at_proposal for r in results], axis=-1))
        return visited, np.concatenate(at_posterior), np.concatenate(at_proposal)
