"""The bridge of `conjugate/bridge.py`, for weights that depend on covariates.

Given a partition c, the logit's coefficients g have a density that is known up to its constant
p(c), for which Laplace's approximation stands. The proposal is then

    q(theta, g) = the mean over partitions c of p(theta | c, y) p(g, c) / Laplace's p(c).

A bridge needs no more than that, if the draws from q are weighted. So g comes from a Student t at
the mode, and u = p(g, c) / (Laplace's p(c) t(g)) is its weight. The logit's denominator is the same
for every partition and labelling. It cancels, and the sum over labellings stays a permanent.
"""

from dataclasses import replace
from typing import Self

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
from pymc_mixml._numerics.resampling import evenly, resample

# Chains run in so many parts, whatever the threads.
_CHAINS, _PARTS = 64, 2
_FIRST_LENGTH, _SWEEPS, _MOST_NUMBERS = 16, 2, 2e7
_FEWEST_PARTITIONS, _MOST_PARTITIONS = 128, 2048
_DEGREES_OF_FREEDOM = 8
# Importance sampling shows mass that the chains lack if it is higher by more than this, at most.
_SURPLUS = 1.0


class Bridge(Estimator):
    """``starts`` are flat draws from the posterior. ``modes`` stay in the proposal in any case."""

    # Of the last step, chain after chain.
    draws: Draws

    def __init__(
        self, mixture: Concomitant, settings: Settings, budget: Budget, starts: Draws, modes: Draws
    ) -> None:
        super().__init__(settings, budget)
        self._mixture, self._length = mixture, float(_FIRST_LENGTH)
        self._starts = starts.take(np.resize(evenly(starts.shape[0], _CHAINS), _CHAINS))
        self._reserve = mixture.statistics(modes, settings.rng)

    def start(self) -> Self:
        self.step(1.0)
        return self

    def _advance(self, length: int, sweeps: int) -> tuple[Draws, np.ndarray]:
        parts = zip(
            np.split(np.arange(_CHAINS), _PARTS), self.settings.rng.spawn(_PARTS), strict=True
        )
        runs = thread_map(
            lambda part: self._mixture.advance(self._starts.take(part[0]), length, sweeps, part[1]),
            list(parts),
            self.settings.cores,
        )
        draws = Draws.join([own for own, _ in runs])
        self._starts = draws.take(slice(None), -1)
        return draws, np.concatenate([statistics for _, statistics in runs])

    def _proposed(self, statistics: np.ndarray, count: int) -> tuple[Draws, np.ndarray]:
        """Draws given these partitions, and the logs of their weights u."""
        mixture, logit, rng = self._mixture, self._mixture.logit, self.settings.rng
        chosen = rng.integers(len(statistics), size=count)
        mode = Local(*(x[chosen] for x in mixture.modes_given(statistics)))
        # The tails of many coefficients are seldom all heavy at once.
        df = _DEGREES_OF_FREEDOM + logit.size
        student = stats.multivariate_t(shape=np.eye(logit.size), df=df, seed=rng)
        steps = student.rvs(count).reshape(count, logit.size)
        there = mixture.given(statistics[chosen])(mode.moved(steps))
        log_u = there.value - mode.value - logit.size * LOG_2PI / 2 - student.logpdf(steps)
        theta = mixture.draw_theta(statistics[chosen], rng)
        return mixture.joined(theta, logit.coefficients(there.point)), log_u

    def _log_ratios(self, proposal: Conditionals, draws: Draws) -> np.ndarray:
        """Of flat draws: the posterior over q, with neither normalised."""

        def work(rows: np.ndarray) -> np.ndarray:
            return proposal.log_ratio(
                draws.take(rows), self._mixture.log_numerator(draws.take(rows))
            )

        parts = np.array_split(np.arange(draws.shape[0]), _PARTS)
        return np.concatenate(thread_map(work, parts, self.settings.cores))

    def step(self, growth: float) -> None:
        mixture, rng = self._mixture, self.settings.rng
        self._length *= growth
        most = max(
            _MOST_NUMBERS / (_CHAINS * (mixture.k * mixture.n_statistics + mixture.logit.size**2)),
            16,
        )
        length, sweeps = int(min(self._length, most)), round(_SWEEPS * max(self._length / most, 1))
        count = _CHAINS * length
        # As many as double the cost of a draw.
        partitions = sweeps * mixture.sweep_cost / mixture.pair_cost / 2
        partitions = int(np.clip(partitions, _FEWEST_PARTITIONS, min(_MOST_PARTITIONS, count / 4)))
        each = (1.25 * sweeps + 1) * mixture.sweep_cost + 2 * (
            mixture.pass_cost + partitions * mixture.pair_cost
        )
        self.effort = count * each
        self.budget.record(self.effort + 12 * partitions * mixture.logit.cost)
        # The first draws shape the proposal, and are not bridged to it.
        early = pick(self._advance(length // 4, sweeps)[1], partitions)
        statistics = np.concatenate([early, self._reserve])
        proposal, draws = Conditionals(mixture, statistics), self._advance(length, sweeps)[0]
        self.draws, (proposed, log_u) = draws.flat(), self._proposed(statistics, count)
        at_posterior = self._log_ratios(proposal, self.draws).reshape(draws.shape)
        at_proposal = self._log_ratios(proposal, proposed)
        estimate = combine(at_posterior, at_proposal, WORK_HARDER, log_u)
        plain = independent_average(at_proposal + log_u)
        tolerance = min(_SURPLUS, SIGNIFICANT * np.hypot(plain.se, estimate.se) + 0.01)
        if (surplus := plain.log_value - estimate.log_evidence) > tolerance:
            self._starts = proposed.take(resample(at_proposal + log_u, _CHAINS, rng))
            sentence = "The chains have missed a mode that holds much of the evidence."
            estimate = replace(estimate, se=max(estimate.se, min(surplus, 1e3)))
            estimate = estimate.doubted(Doubt(Code.POOR_MIXING, sentence, WORK_HARDER))
        self.record(estimate)
