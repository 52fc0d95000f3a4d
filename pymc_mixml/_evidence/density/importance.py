"""Importance sampling from the modes and their curvature, which is all that an easy model needs.

    p(y) = E_q[p(y, x) / q(x)]

The proposal q is a mixture of Student distributions over all labellings. It starts from Laplace
approximations at the modes, and is refitted to its own weighted draws, as in population Monte Carlo
(Cappé et al. 2008).

Weights cannot show the mass that q lacks, but samples that came another way can: short chains from
the weighted draws, the user's draws, the pilot's particles and the modes. The fraction of those
that would outweigh every draw is added to the error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pymc_mixml._core.draws import MOST_DRAWS
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.task import DensityEstimator, Task
from pymc_mixml._evidence.density.tempering import Pilot
from pymc_mixml._evidence.importance import ImportanceSampler, from_weights
from pymc_mixml._evidence.verdict import WORK_HARDER, uneven_weights
from pymc_mixml._mcmc.modes.mode import Mode
from pymc_mixml._mcmc.proposals.fitting import (
    fit_proposal,
    fit_to_parts,
    fitting_seconds,
    term_limit,
    worst_covered,
)
from pymc_mixml._mcmc.proposals.labelled import Proposal
from pymc_mixml._mcmc.proposals.metropolis import (
    metropolis,
    one_coordinate_moved,
    sweep,
    sweep_seconds,
)
from pymc_mixml._numerics.averages import effective_size
from pymc_mixml._numerics.resampling import resample
from pymc_mixml._pymc.density.target import Population, Target

_MOST_FITS = 4
# Fractions of the draws that stay effective: enough to stop refitting, and too few to go on with.
_GOOD, _POOR = 0.6, 0.03
# The most of the posterior that may lie where the weights are larger than any that was seen.
_MOST_UNSEEN = 0.015
_MOST_DRAWS = 2_000_000
# Points in each sample that is held against the weights.
_SAMPLE = 256
# Long steps that each chain tries: for each coordinate, and in all.
_LONG_STEPS, _MOST_LONG_STEPS = 8, 120


def weighted_draws(
    job: tuple[Target, Proposal, int, np.random.Generator],
) -> tuple[Population, np.ndarray]:
    """Draws from a proposal, and their log weights."""
    target, proposal, count, rng = job
    with np.errstate(all="ignore"):
        points, routed = proposal.draw(rng, count)
        draws = Population.at(target, points)
        logs = draws.log_density() - routed.log_density
    return draws, np.where(logs < np.inf, logs, -np.inf)


class Importance(DensityEstimator, ImportanceSampler):
    proposal: Proposal
    # A sample of the posterior: the short chains' if they have run, and else resampled draws.
    population: Population

    def __init__(
        self, task: Task, modes: list[Mode], pilot: Pilot, given: Sequence[Population]
    ) -> None:
        super().__init__(task)
        self._rng, self._modes, self._pilot = task.spawn(), modes, pilot
        self._others = [each.some(_SAMPLE, self._rng) for each in given]
        self._has_run_chains = self._is_adequate = False
        self._sweeps = 2 + 2 * min(task.size.sweeps, 3)
        # A batch has what a fit needs, but takes no more than a tenth of the time.
        self._wanted = 1000 + 100 * self.target.size
        affordable = self.budget.left / (10 * self.target.seconds(64) / 64)
        self._count = int(np.clip(affordable, 64, self._wanted))

    def start(self) -> Self:
        self._fit()
        self.batch_seconds = self.target.seconds(self._count) + self.proposal.seconds(self._count)
        self.most_effort = _MOST_DRAWS / self._count * self.batch_seconds
        return super().start()

    def draw(self, batches: int) -> np.ndarray:
        jobs = [
            (self.target, self.proposal, self._count, self.task.spawn()) for _ in range(batches)
        ]
        draws, logs = zip(*self.settings.map(weighted_draws, jobs), strict=True)
        chosen = resample(np.concatenate(logs[:4]), _SAMPLE, self._rng)
        joined = Population.joined(draws[:4])
        resampled = joined.take(self._rng.permutation(chosen))
        kept = resample(np.concatenate(logs[:4]), MOST_DRAWS, self._rng.spawn(1)[0])
        self.points = joined.points[:, kept]
        if not self._has_run_chains:
            self.population = resampled
        return np.concatenate(logs)

    def judge(self) -> Estimate:
        estimate = from_weights(self.log_weights, "importance", "the proposal", WORK_HARDER)
        effective = estimate.diagnostics["ess"]
        if effective and not self._has_run_chains:
            self._look_beyond()
        unseen = self._unseen(estimate.log_evidence) if effective else 1.0
        self._is_adequate = effective > _POOR * len(self.log_weights) and unseen < _MOST_UNSEEN
        if not self._is_adequate:
            doubt = uneven_weights("the proposal", effective, WORK_HARDER)
            estimate = replace(estimate, doubts=(doubt,))
        return estimate.shifted(0.0, unseen)

    def shortfall(self, target_se: float) -> float:
        """More draws from a poor proposal would be wasted."""
        return super().shortfall(target_se) if self._is_adequate else 0.0

    def _log_mass(self, mode: Mode) -> float:
        """With all its labellings."""
        return mode.log_mass + math.lgamma(self.target.labels.k + 1) * self.target.exchangeable

    def _first_points(self) -> tuple[list[np.ndarray], int]:
        """From the modes and the pilot, by the roots of their masses; and how many modes count."""
        rng, size, pilot = self._rng, self.target.size, self._pilot
        masses = [self._log_mass(mode) for mode in self._modes]
        if pilot.posterior is not None:
            masses.append(pilot.log_evidence)
        chosen = resample(np.array(masses) / 2, self._wanted, rng)
        counts = np.bincount(chosen, minlength=len(masses))
        parts = [
            mode.point[:, None] + mode.factor @ rng.standard_normal((size, count))
            for mode, count in zip(self._modes, counts, strict=False)
        ]
        if pilot.posterior is not None:
            parts.append(pilot.posterior.some(counts[-1], rng).points)
        major = int(np.sum(counts[: len(self._modes)] > 0.05 * len(chosen)))
        return parts, max(1, major)

    def _fit(self) -> None:
        """Draw, weigh and refit, while that helps. The best proposal is kept."""
        target, rng = self.target, self._rng
        parts, modes = self._first_points()
        points, proposal, neglected, best = np.hstack(parts), None, None, 0.0
        for turn in range(_MOST_FITS):
            self.settings.report("fitting the proposal")
            terms = term_limit(target, points.shape[1], modes << max(turn - 1, 0))
            if proposal is None and target.peaks is not None:
                proposal = fit_to_parts(target, [x for x in parts if x.shape[1] > 10], rng)
            else:
                proposal = fit_proposal(target, points, rng, terms, proposal, neglected)
            self.budget.charge(fitting_seconds(proposal, points.shape[1], turn > 0))
            self.budget.charge(target.seconds(self._count) + proposal.seconds(self._count))
            draws, logs = weighted_draws((target, proposal, self._count, rng))
            effective = effective_size(logs[np.isfinite(logs)])
            if not turn or effective > best:
                self.proposal, best = proposal, effective
            if not effective or effective > _GOOD * self._count / (1 + turn / 2):
                break
            # No draw may weigh so much that the next fit rests on a few.
            capped = np.minimum(logs, np.sort(logs[np.isfinite(logs)])[-20 - 2 * target.size :][0])
            count = int(min(4 * effective_size(capped[np.isfinite(capped)]), 2 * self._count))
            points = draws.points[:, resample(capped, count, rng)]
            neglected = draws.points[:, worst_covered(logs, rng)]

    def _look_beyond(self) -> None:
        starts = self.population.take(slice(min(_SAMPLE, self._count // 4)))
        ends = self._run_chains(starts, self._sweeps)
        # A few chains far outside may be the first of many.
        if 0 < self._outweighs_all(ends, 2.0).mean() < _MOST_UNSEEN:
            self._run_chains(ends, 4 * self._sweeps)
        self._others.append(self.population)
        self._has_run_chains = True

    def _run_chains(self, state: Population, sweeps: int) -> Population:
        """Their last states. Steps as long as the prior is wide go where no slope leads."""
        target, rng, count = self.target, self._rng, len(state.rest)
        long_steps = -(-min(_LONG_STEPS * target.size, _MOST_LONG_STEPS) // self._sweeps)
        each = sweep_seconds(target, self.proposal, count) + long_steps * target.seconds(count)
        self.budget.charge(sweeps * each)
        low, high = np.quantile(self._pilot.samples[0], [0.02, 0.98], axis=1)
        visited = []
        for _ in range(sweeps):
            for _ in range(long_steps):
                points = one_coordinate_moved(state.points, high - low, (-2.0, 0.5), rng)
                state = metropolis(target, state, points, 1.0, rng)[0]
            state = sweep(target, self.proposal, state, 1.0, rng)[0][-1]
            visited.append(state)
        self.population = Population.joined(visited[sweeps // 2 :])
        return state

    def _outweighs_all(self, sample: Population, margin: float = 0.5) -> np.ndarray:
        """Which points would weigh more than any draw has, by this many nats."""
        with np.errstate(all="ignore"):
            logs = sample.log_density() - self.proposal.route(sample.points, self._rng).log_density
        return ~(logs < self.log_weights.max() + margin)

    def _unseen(self, log_evidence: float) -> float:
        """About how much of the posterior lies where no draw has been."""
        pilot, fractions = self._pilot, [self._outweighs_all(each).mean() for each in self._others]
        if pilot.posterior is not None:
            # A pilot that missed the main mode speaks for no more than the mass that it found.
            found = np.exp(min(pilot.log_evidence + pilot.tolerance - log_evidence, 0.0))
            fractions.append(found * self._outweighs_all(pilot.posterior).mean())
        if self._modes:
            tops = Population.at(self.target, np.array([mode.point for mode in self._modes]).T)
            masses = np.array([self._log_mass(mode) - log_evidence for mode in self._modes])
            fractions.append(np.exp(masses.clip(max=0.0)) @ self._outweighs_all(tops))
        return float(max(fractions))
