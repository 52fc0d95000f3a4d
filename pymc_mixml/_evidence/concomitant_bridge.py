"""The bridge of `conjugate/bridge.py`, for weights that depend on covariates.

Given a partition c, the logit's coefficients g have a density that is known up to its constant
p(c), for which Laplace's approximation stands. The proposal is then

    q(theta, g) = the mean over partitions c of p(theta | c, y) p(g, c) / Laplace's p(c).

A bridge needs no more than that, if the draws from q are weighted. So g comes from a Student t at
the mode, and u = p(g, c) / (Laplace's p(c) t(g)) is its weight. The logit's denominator is the same
for every partition and labelling. It cancels, and the sum over labellings stays a permanent.

A slow chain stays near its own partitions, which would bias the bridge. So each half of the chains
is bridged to the partitions of the other half.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.conditionals import Conditionals
from pymc_mixml._conjugate.gibbs.pilot import pick
from pymc_mixml._conjugate.logit import Local
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Settings
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.conjugate.bridge import combine
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._evidence.verdict import SIGNIFICANT, WORK_HARDER
from pymc_mixml._numerics.averages import independent_average
from pymc_mixml._numerics.elementary import LOG_2PI
from pymc_mixml._numerics.resampling import resample

_CHAINS = 128
_FIRST_LENGTH, _FEWEST_SWEEPS, _MOST_NUMBERS = 16, 2, 2e7
# Sweeps in the first stretch of the warm-up, and the fraction of the budget that all may take.
_FIRST_WARM_UP, _WARM_UP = 16, 0.4
# The correlation between a stretch's ends, under which its start is forgotten.
_MEMORY = 0.4
_FEWEST_PARTITIONS, _MOST_PARTITIONS = 128, 4096
_DEGREES_OF_FREEDOM = 8
# Importance sampling shows mass that the chains lack if it is higher by more than this, at most.
_SURPLUS = 1.0
# By Markov's inequality, under exp(-5) of the posterior has a ratio so far below the evidence.
_STRAY, _MOST_STRAYS = 5.0, 0.02
_MISSED = Doubt(
    Code.POOR_MIXING, "The chains have missed a mode that holds much of the evidence.", WORK_HARDER
)
_STRAYED = Doubt(
    Code.POOR_MIXING, "Some chains sit in modes that hold next to nothing.", WORK_HARDER
)


class _Sides(NamedTuple):
    proposed: Draws
    # The logs of the posterior over q, with neither normalised: (chain, draw), and flat.
    at_posterior: np.ndarray
    at_proposal: np.ndarray
    log_u: np.ndarray


def _proposed(
    mixture: Concomitant, statistics: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Draws, np.ndarray]:
    """Draws given these partitions, and the logs of their weights u."""
    logit, chosen = mixture.logit, rng.integers(len(statistics), size=count)
    mode = Local(*(x[chosen] for x in mixture.modes_given(statistics)))
    # The tails of many coefficients are seldom all heavy at once.
    df = _DEGREES_OF_FREEDOM + logit.size
    student = stats.multivariate_t(shape=np.eye(logit.size), df=df, seed=rng)
    steps = student.rvs(count).reshape(count, logit.size)
    there = mixture.given(statistics[chosen])(mode.moved(steps))
    log_u = there.value - mode.value - logit.size * LOG_2PI / 2 - student.logpdf(steps)
    theta = mixture.draw_theta(statistics[chosen], rng)
    return mixture.joined(theta, logit.coefficients(there.point)), log_u


def _bridged(
    mixture: Concomitant, chains: Draws, statistics: np.ndarray, rng: np.random.Generator
) -> _Sides:
    proposal, draws = Conditionals(mixture, statistics), chains.flat()
    proposed, log_u = _proposed(mixture, statistics, draws.shape[0], rng)
    at_posterior, at_proposal = (
        proposal.log_ratio(x, mixture.log_numerator(x)) for x in (draws, proposed)
    )
    return _Sides(proposed, at_posterior.reshape(chains.shape), at_proposal, log_u)


def _remembered(mixture: Concomitant, before: Draws, after: Draws) -> bool:
    """Whether chains have drifted between two times, or each is still near where it was."""
    early, late = (
        np.column_stack([np.sort(mixture.mean_weights(x)), mixture.log_likelihood(x)])
        for x in (before, after)
    )
    moves, spread = late - early, early.var(axis=0) + late.var(axis=0)
    has_drifted = np.square(moves.mean(axis=0)) * len(moves) > SIGNIFICANT**2 * spread
    return bool(np.any(has_drifted | (moves.var(axis=0) < (1 - _MEMORY) * spread)))


class Bridge(Estimator):
    """Chains begin at flat ``starts``. Partitions in ``reserve`` stay in every proposal."""

    # Of the last step, chain after chain.
    draws: Draws

    def __init__(
        self,
        mixture: Concomitant,
        settings: Settings,
        budget: Budget,
        starts: Draws,
        reserve: np.ndarray,
    ) -> None:
        super().__init__(settings, budget)
        self._mixture, self._reserve, self._length = mixture, reserve, float(_FIRST_LENGTH)
        self._restart(starts)

    def _restart(self, starts: Draws) -> None:
        self._starts = starts.take(np.arange(_CHAINS) * starts.shape[0] // _CHAINS)

    def start(self) -> Self:
        sweeps, has_mixed = self._warm_up()
        # Draws that are closer together than this would be all but the same.
        self._sweeps = max(_FEWEST_SWEEPS, sweeps // (4 * _FIRST_LENGTH))
        self.step(1.0)
        if self._is_weighed and not has_mixed:
            self.step(1.0)
        return self

    def _warm_up(self) -> tuple[int, bool]:
        """In stretches that double: the last one's sweeps, and whether its start was forgotten."""
        mixture, sweeps, budget = self._mixture, _FIRST_WARM_UP, self.budget
        while True:
            budget.record(seconds := _CHAINS * sweeps * mixture.sweep_cost)
            before, runs = self._starts, self._advance(1, sweeps)
            self._starts = Draws.join([draws for draws, _ in runs]).flat()
            has_mixed = not _remembered(mixture, before, self._starts)
            if has_mixed or budget.spent + 2 * seconds > _WARM_UP * budget.seconds:
                return sweeps, has_mixed
            sweeps *= 2

    def _advance(self, length: int, sweeps: int) -> list[tuple[Draws, np.ndarray]]:
        """For each half of the chains."""
        halves = map(self._starts.take, np.split(np.arange(_CHAINS), 2))
        return thread_map(
            lambda job: self._mixture.advance(job[0], length, sweeps, job[1]),
            list(zip(halves, self.settings.rng.spawn(2), strict=True)),
            self.settings.cores,
        )

    def _plan(self) -> tuple[int, int, int]:
        """Each chain's draws, the sweeps for each, and the partitions in a proposal."""
        mixture = self._mixture
        numbers = mixture.k * mixture.n_statistics + mixture.logit.size**2
        most = max(_MOST_NUMBERS / (_CHAINS * numbers), _FIRST_LENGTH)
        length = int(min(self._length, most))
        sweeps = round(self._sweeps * self._length / length)
        # As many as double the cost of a draw.
        partitions = sweeps * mixture.sweep_cost / mixture.pair_cost / 2
        most = min(_MOST_PARTITIONS, _CHAINS * length / 2)
        return length, sweeps, int(np.clip(partitions, _FEWEST_PARTITIONS, most))

    def _sides(self, length: int, sweeps: int, partitions: int) -> tuple[Draws, list[_Sides]]:
        """Advance the chains, and bridge each half of them to the other's partitions."""
        mixture, settings = self._mixture, self.settings
        runs = self._advance(length, sweeps)
        kept = [draws for draws, _ in runs]
        statistics = [np.concatenate([pick(x, partitions), self._reserve]) for _, x in runs]
        jobs = list(zip(kept, statistics[::-1], settings.rng.spawn(2), strict=True))
        return Draws.join(kept), thread_map(
            lambda job: _bridged(mixture, *job), jobs, settings.cores
        )

    def step(self, growth: float) -> None:
        mixture = self._mixture
        self._length *= growth
        length, sweeps, partitions = self._plan()
        evaluation = mixture.pass_cost + partitions * mixture.pair_cost
        self.effort = _CHAINS * length * ((sweeps + 1) * mixture.sweep_cost + 2 * evaluation)
        self.budget.record(self.effort + 20 * partitions * mixture.logit.cost)
        draws, sides = self._sides(length, sweeps, partitions)
        self.draws, self._starts = draws.flat(), draws.take(slice(None), -1)
        proposed, *ratios = zip(*sides, strict=True)
        at_posterior, at_proposal, log_u = map(np.concatenate, ratios)
        estimate = combine(at_posterior, at_proposal, WORK_HARDER, log_u)
        plain = independent_average(at_proposal + log_u)
        tolerance = min(_SURPLUS, SIGNIFICANT * np.hypot(plain.se, estimate.se) + 0.01)
        is_stray = at_posterior < estimate.log_evidence - _STRAY
        if (surplus := plain.log_value - estimate.log_evidence) > tolerance:
            estimate = replace(estimate, se=max(estimate.se, min(surplus, 1e3))).doubted(_MISSED)
        elif is_stray.mean() > _MOST_STRAYS:
            estimate = estimate.doubted(_STRAYED)
        # Importance sampling weighs modes between which no chain moves.
        self._is_weighed = surplus > tolerance or plain.ess > _CHAINS
        if self._is_weighed:
            chosen = resample(at_proposal + log_u, _CHAINS, self.settings.rng)
            self._restart(Draws.join(proposed).take(self.settings.rng.permutation(chosen)))
        elif (is_sound := is_stray.mean(axis=1) < 0.5).any():
            self._restart(self._starts.take(np.flatnonzero(is_sound)))
        self.record(estimate)
