"""Tune the slice-within-Gibbs sampler before any draw is kept. Nothing adapts afterwards.

1. Short pilot runs from draws of the prior set the widths of the slices.
2. A search for modes starts from their points. Each good mode gives the proposal a term, with the
   mode's curvature. If the search fails, the best pilot runs give the starts instead.
3. Two rounds of chains refit the proposal, and a third chooses which joint moves to keep.

A term with mean a and scale matrix S is refitted to the n points x_i that most probably belong to
it, with its old values counted as n0 more points:

    a' = (sum x_i + n0 a) / (n + n0),    S' = (sum (x_i - a')(x_i - a')^T + n0 S) / (n + n0).

The scheme is our own. It builds on starting from a Student mixture at the modes, as Gelman and
Rubin (1992) do. Its thresholds affect how fast a chain mixes, and never its target.
"""

from dataclasses import replace

import numpy as np

from pymc_mixml._core.doubts import Doubt
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._mcmc.modes.mode import Mode
from pymc_mixml._mcmc.modes.search import Search
from pymc_mixml._mcmc.proposals.student import StudentMixture
from pymc_mixml._mcmc.slice_gibbs.augmentation import Augmentation
from pymc_mixml._mcmc.slice_gibbs.joint_moves import proposal_from_roots
from pymc_mixml._mcmc.slice_gibbs.transition import Transition, Walk, mean_steps
from pymc_mixml._numerics.resampling import resample
from pymc_mixml._numerics.roots import lower_root
from pymc_mixml._pymc.density.target import Population, Target
from pymc_mixml._pymc.graph.faults import ImpossibleData

# Nominal seconds, at the most, for each of the three stages.
_ALLOWANCE = 1.0
# The same for the scans of a rough density.
_SCANNING = 4.0
_PRIOR_DRAWS = 400
_FEWEST_PILOT_RUNS, _MOST_PILOT_RUNS, _PILOT_LENGTH = 4, 16, 30
# A pilot run's level is the median log density of so many of its last points.
_LAST_POINTS = 8
# The search has failed if its highest mode is this many nats below a pilot run's level.
_FAILED_SEARCH = 1.0
# The proposal gets terms for the heaviest modes, if they are within so many nats of the first.
_MOST_TERMS, _NEGLIGIBLE_MODE = 16, 8.0
# A proposal in more dimensions would cost more than it could learn.
_MOST_PROPOSED = 150
# The chains that refit the proposal, and the draws of each in the round that chooses the moves.
_CHAINS, _CHOOSING_DRAWS = 4, 16
# Each term's weight counts this share of all the points on top of its own, so that none vanishes.
_WEIGHT_FLOOR = 0.02
# By the rate at which independence steps move: below the first they are dropped, and above the
# second they suffice, so that elliptical steps are dropped.
_LOWEST_USEFUL_RATE, _SUFFICIENT_RATE = 0.02, 0.7


class Tuned:
    """A transition kernel for a target in the one labelling that its constraints allow.

    ``has_spikes`` says that the density is unbounded, so that its highest points are not its bulk.
    ``sample`` holds points of the last round, (size, B).
    """

    def __init__(
        self,
        target: Target,
        augmentation: Augmentation,
        rng: np.random.Generator,
        cores: int = 1,
        has_spikes: bool = False,
    ) -> None:
        self._target, self._rng, self._cores = target, rng, cores
        prior = target.start.draw(rng, _PRIOR_DRAWS)
        self.transition = Transition.untuned(augmentation, prior)
        pilots = self._pilot_runs(prior)
        self.transition = self.transition.narrowed(mean_steps(pilots))
        levels = np.array([self._level(pilot) for pilot in pilots])
        modes: list[Mode] = []
        # Of the search for modes.
        self.doubt: Doubt | None = None
        if not has_spikes:
            samples = [prior, *_halves(pilots)]
            search = Search(target, samples, _ALLOWANCE, rng, _SCANNING, seeks_rivals=True)
            modes, self.doubt = search.distinct(), search.scans.doubt
        if modes and max(mode.log_density for mode in modes) > max(levels) - _FAILED_SEARCH:
            starts = self._from_modes(modes)
        else:
            # The highest runs, unless they may sit on spikes: then the most typical ones.
            badness = np.abs(levels - np.median(levels)) if has_spikes else -levels
            starts = np.array([pilots[i].points[-1] for i in np.argsort(badness)[:_CHAINS]])
        self._choose_moves(self._refit(starts))

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points from the last round, (count, size)."""
        return self.sample[:, resample(np.zeros(self.sample.shape[1]), count, rng)].T

    def _walks(self, starts: np.ndarray, draws: int) -> list[Walk]:
        jobs = zip(starts, self._rng.spawn(len(starts)), strict=True)
        return thread_map(
            lambda job: self.transition.walk(job[0], draws, job[1]), jobs, self._cores
        )

    def _pilot_runs(self, prior: np.ndarray) -> list[Walk]:
        possible = np.flatnonzero(np.isfinite(Population.at(self._target, prior).log_density()))
        if not len(possible):
            raise ImpossibleData
        affordable = _ALLOWANCE / (_PILOT_LENGTH * self.transition.seconds)
        count = int(np.clip(affordable, _FEWEST_PILOT_RUNS, _MOST_PILOT_RUNS))
        return self._walks(prior[:, np.resize(possible, count)].T, _PILOT_LENGTH)

    def _level(self, pilot: Walk) -> float:
        last = Population.at(self._target, pilot.points[-_LAST_POINTS:].T)
        return float(np.median(last.log_density()))

    def _use(self, proposal: StudentMixture) -> None:
        self.transition = replace(
            self.transition, proposal=proposal, independence_steps=True, elliptical_steps=True
        )

    def _from_modes(self, modes: list[Mode]) -> np.ndarray:
        """Put the proposal's terms at the heaviest modes, and return starts there."""
        target, lightest = self._target, modes[0].log_mass - _NEGLIGIBLE_MODE
        modes = [mode for mode in modes if mode.log_mass > lightest][:_MOST_TERMS]
        means = np.array([mode.point for mode in modes])
        roots = np.array([mode.factor for mode in modes])
        if (fold := target.start.fold) is not None:
            # Take each mode, with its axes, to the labelling that the constraints allow.
            for mean, root in zip(means, roots, strict=True):
                orders = np.tile(fold.orders(mean[:, None]), 1 + target.size)
                moved = target.labels.permute(np.column_stack([mean, mean[:, None] + root]), orders)
                mean[:], root[:] = moved[:, 0], moved[:, 1:] - moved[:, :1]
        # The roots of the masses favour the lesser modes, in case those are misjudged.
        log_weights = np.array([mode.log_mass for mode in modes]) / 2
        if target.size <= _MOST_PROPOSED:
            self._use(proposal_from_roots(log_weights, means, roots))
        return means[resample(log_weights, _CHAINS, self._rng)]

    def _refit(self, starts: np.ndarray) -> np.ndarray:
        """Two rounds, each of which refits the slices and the proposal. Returns where they end."""
        size = self._target.size
        affordable = _ALLOWANCE / (3 * _CHAINS * self.transition.seconds)
        draws = int(np.clip(affordable, 20, 30 + 4 * size))
        for length in (draws, 2 * draws):
            walks = self._walks(starts, length)
            starts = np.array([walk.points[-1] for walk in walks])
            self.transition = self.transition.narrowed(mean_steps(walks))
            if size <= _MOST_PROPOSED:
                self._use(_refitted(self.transition.proposal, _after_burn_in(walks)))
        return starts

    def _choose_moves(self, starts: np.ndarray) -> None:
        walks = self._walks(starts, _CHOOSING_DRAWS)
        self.sample = _after_burn_in(walks)
        rate = np.mean([walk.jumped for walk in walks])
        self.transition = replace(
            self.transition,
            independence_steps=rate > _LOWEST_USEFUL_RATE,
            elliptical_steps=self.transition.elliptical_steps and rate < _SUFFICIENT_RATE,
        )


def _halves(pilots: list[Walk]) -> list[np.ndarray]:
    """The early and the late points of the pilot runs, each (size, B)."""
    middle = _PILOT_LENGTH // 2
    early = np.vstack([pilot.points[:middle] for pilot in pilots])
    late = np.vstack([pilot.points[middle:] for pilot in pilots])
    return [early.T, late.T]


def _after_burn_in(walks: list[Walk]) -> np.ndarray:
    """The points of all chains but for the first quarter of each, (size, B)."""
    return np.vstack([walk.points[len(walk.points) // 4 :] for walk in walks]).T


def _refitted(proposal: StudentMixture, points: np.ndarray) -> StudentMixture:
    """By the formula above. A proposal with no terms first gets one, as wide as the points."""
    if not len(proposal.weights):
        spread = np.diag(points.std(axis=1) + 1e-9 * np.abs(points).max(axis=1) + 1e-100)
        proposal = proposal_from_roots(np.zeros(1), points.mean(axis=1)[None], spread[None])
    old_count = 10 + 2 * len(points)
    term = proposal.most_probable_term(points)
    counts = np.bincount(term, minlength=len(proposal.weights))
    means, roots = [], []
    for m, count in enumerate(counts):
        own = points[:, term == m]
        mean = (own.sum(axis=1) + old_count * proposal.means[m]) / (count + old_count)
        both = np.hstack([own - mean[:, None], np.sqrt(old_count) * proposal.factors[m]])
        means.append(mean)
        roots.append(lower_root(both) / np.sqrt(count + old_count))
    log_weights = np.log(counts + _WEIGHT_FLOOR * counts.sum())
    return proposal_from_roots(log_weights, np.array(means), np.array(roots))
