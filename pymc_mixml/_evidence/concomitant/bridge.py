"""The bridge of `conjugate/bridge.py`, for weights that depend on covariates.

`proposal` has its q. A slow chain stays near its own draws, which would bias the bridge. So each
half of the chains is bridged to a q that is built on the other half. An estimate counts only if its
chains had settled before it began, by themselves or because importance sampling placed them.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.concomitant.chains import CHAINS, HALVES, Chains
from pymc_mixml._evidence.concomitant.proposal import Proposal, best_power, cost_of, spread_over
from pymc_mixml._evidence.conjugate.bridge import combine
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._evidence.verdict import SIGNIFICANT, WORK_HARDER
from pymc_mixml._numerics.averages import Average, independent_average
from pymc_mixml._numerics.resampling import resample

_FIRST_LENGTH, _FEWEST_SWEEPS, _MOST_NUMBERS = 24, 2, 2e7
# The fraction of what is left of the budget that a warm-up may take.
_WARM_UP = 0.6
_ATTEMPTS = 4
# Draws are so many to a warm-up's last stretch. Closer ones would be all but the same.
_DRAWS_PER_SPAN = 64
_FEWEST_CENTRES, _MOST_CENTRES, _FOLLOWED = 128, 4096, 128
# Effective draws of importance sampling: a few, enough to move the chains, and to weigh modes.
_FEW_WEIGHTS, _FAIR_ESS, _AMPLE_ESS = 5, 32, 128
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
_UNSETTLED = Doubt(Code.UNSTABLE_RUNS, "The chains had not forgotten their starts.", WORK_HARDER)


class _Sides(NamedTuple):
    proposed: Draws
    # The log ratios: (chain, draw), and flat.
    at_posterior: np.ndarray
    at_proposal: np.ndarray


def _bridged(proposal: Proposal, chains: Draws, rng: np.random.Generator) -> _Sides:
    draws = chains.flat()
    proposed, at_proposal = proposal.propose(draws.shape[0], rng)
    return _Sides(proposed, proposal.log_ratio(draws, rng).reshape(chains.shape), at_proposal)


def _has_missed(estimate: Estimate, plain: Average, sides: _Sides) -> bool:
    """Whether importance sampling shows mass that the chains lack."""
    tolerance = min(_SURPLUS, SIGNIFICANT * np.hypot(plain.se, estimate.se) + 0.01)
    # A few huge weights are only to be expected, if the chains have met such ratios themselves.
    if plain.ess < _FEW_WEIGHTS and sides.at_proposal.max() < sides.at_posterior.max():
        tolerance = _STRAY
    return plain.log_value - estimate.log_evidence > tolerance


class Bridge(Estimator):
    """It moves ``chains`` on. The flat draws in ``reserve`` are centres of every proposal."""

    def __init__(
        self,
        mixture: Concomitant,
        settings: Settings,
        budget: Budget,
        chains: Chains,
        reserve: Draws,
    ) -> None:
        super().__init__(settings, budget)
        self._mixture, self._chains, self._reserve = mixture, chains, reserve
        self._length, self._followed = float(_FIRST_LENGTH), reserve.take(slice(0))

    def start(self) -> Self:
        self.step(1.0)
        return self

    def follow(self, other: "Bridge") -> None:
        """Take in the modes that another's chains are in."""
        self._followed, self.most_effort = spread_over(other._chains.stretch, _FOLLOWED), np.inf

    def step(self, growth: float) -> None:
        """A greater effort cannot mend the chains. So after each cure for those, it tries again."""
        chains, budget = self._chains, self.budget
        self._length *= growth
        for attempt in range(_ATTEMPTS):
            share = budget.account(_WARM_UP * budget.left)
            chains.warm_up(self._mixture, self.settings, share)
            if attempt and not ((chains.has_settled or share.spent) and self.effort < budget.left):
                break
            if self._measure():
                return
        self.most_effort = self.effort

    def _plan(self) -> tuple[int, int, int]:
        """Each chain's draws, the sweeps for each, and the centres of a proposal."""
        mixture = self._mixture
        numbers = mixture.k * mixture.n_statistics + mixture.logit.size**2
        most = max(_MOST_NUMBERS / (CHAINS * numbers), _FIRST_LENGTH)
        length = int(min(self._length, most))
        apart = max(_FEWEST_SWEEPS, self._chains.span // _DRAWS_PER_SPAN)
        sweeps = round(apart * self._length / length)
        # As many as double the cost of a draw.
        centres = sweeps * mixture.sweep_cost / mixture.pair_cost / 2
        most = min(_MOST_CENTRES, CHAINS * length / 2)
        return length, sweeps, int(np.clip(centres, _FEWEST_CENTRES, most))

    def _sides(self, centres: int, power: float) -> _Sides:
        """Of each half of the chains with the other's proposal."""

        def bridged(job: tuple[Draws, Draws, np.random.Generator]) -> _Sides:
            own, other, rng = job
            around = Draws.join([spread_over(other, centres), self._reserve, self._followed])
            return _bridged(Proposal(self._mixture, around, power), own, rng)

        halves = [self._chains.stretch.take(half) for half in HALVES]
        jobs = zip(halves, halves[::-1], self.settings.rng.spawn(2), strict=True)
        proposed, *logs = zip(*thread_map(bridged, jobs, self.settings.cores), strict=True)
        return _Sides(Draws.join(proposed), *map(np.concatenate, logs))

    def _measure(self) -> bool:
        """Record an estimate, and return whether its chains were sound."""
        mixture, chains = self._mixture, self._chains
        length, sweeps, centres = self._plan()
        power, searching = best_power(mixture, *map(chains.stretch.take, HALVES))
        drawing = CHAINS * length * (sweeps + 1) * mixture.sweep_cost
        self.effort = drawing + 2 * cost_of(mixture, centres, CHAINS * length)
        self.budget.record(self.effort + searching)
        chains.advance(mixture, length, sweeps, self.settings)
        sides = self._sides(centres, power)
        estimate = combine(sides.at_posterior, sides.at_proposal, WORK_HARDER, by_chain=True)
        plain = independent_average(sides.at_proposal)
        strays = np.mean(sides.at_posterior < estimate.log_evidence - _STRAY, axis=1)
        doubt = None if chains.has_settled else _UNSETTLED
        if _has_missed(estimate, plain, sides):
            surplus = min(plain.log_value - estimate.log_evidence, 1e3)
            estimate, doubt = replace(estimate, se=max(estimate.se, surplus)), _MISSED
        elif strays.mean() > _MOST_STRAYS:
            doubt = _STRAYED
        self.record(estimate.doubted(doubt))
        is_in_modes = doubt == _STRAYED or (chains.is_level and not chains.has_mixed)
        if doubt == _MISSED or (is_in_modes and plain.ess > _FAIR_ESS):
            rng = self.settings.rng
            chosen = rng.permutation(resample(sides.at_proposal, CHAINS, rng))
            chains.move_to(sides.proposed.take(chosen), is_weighed=plain.ess > _AMPLE_ESS)
        elif doubt == _STRAYED and (is_sound := strays <= _MOST_STRAYS).any():
            chains.move_to(chains.states.take(np.flatnonzero(is_sound)), is_weighed=False)
        return doubt is None
