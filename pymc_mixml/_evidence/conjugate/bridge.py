"""Bridge sampling between the posterior and a mixture of Gibbs conditionals.

    q(theta) = the mean over partitions c of p(theta | c, y),  r = p(y, theta) / q(theta)
    p(y) = E_q[r / (s r + p(y))] / E_posterior[1 / (s r + p(y))]

The second line is the optimal bridge of Meng and Wong (1996), with s the ratio of effective
posterior draws to draws from q. The proposal is that of Frühwirth-Schnatter (2004); each of its
terms is summed over all labellings (see `conditionals`), or anchored to one (see `anchored`).
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import expit

from pymc_mixml._conjugate.conditionals import Conditionals
from pymc_mixml._conjugate.gibbs.chains import advance_all, start_chains
from pymc_mixml._conjugate.gibbs.pilot import Proposals, pick, run_pilots
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.modes import Modes
from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.draws import MOST_DRAWS
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.conjugate.floors import is_below
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._evidence.verdict import LARGE_ERROR, SIGNIFICANT, WORK_HARDER, uneven_weights
from pymc_mixml._numerics.averages import (
    STUCK_R_HAT,
    Average,
    bridge_average,
    independent_average,
    r_hat,
)
from pymc_mixml._numerics.resampling import resample

# Effective draws: with no overlap at all, the fewest for a bridge, and enough for plain importance
# sampling to take over.
_NO_OVERLAP, _LEAST_ESS, _AMPLE_ESS = 5, 40, 200
_MOST_DRAWS, _MOST_NUMBERS = 60_000, 20_000_000
_BATCHES = 4
_FIRST_DRAWS = 2400
# Under this overlap, from 0 to 1, the next proposal has twice the partitions.
_POOR_OVERLAP = 0.3
# If autocorrelation multiplies the variance by this, the next chains are thinned twice as much.
_STICKY, _MOST_THINNING = 4, 16


def _propose(proposal: Conditionals, count: int, seed: int) -> tuple[Draws, np.ndarray]:
    return proposal.propose(count, np.random.default_rng(seed))


def _ratios(
    proposal: Conditionals, draws: Draws, log_likelihood: np.ndarray, count: int, settings: Settings
) -> tuple[np.ndarray, Draws, np.ndarray]:
    """The log ratio at posterior draws, then fresh draws from the proposal with theirs."""
    seeds = settings.rng.integers(2**63, size=_BATCHES).tolist()
    batches = settings.map(functools.partial(_propose, proposal, -(-count // _BATCHES)), seeds)
    flat, values = proposal.aligned(draws.flat(), settings.rng), log_likelihood.ravel()
    at_posterior = thread_map(
        lambda rows: proposal.log_ratio(flat.take(rows), values[rows]),
        np.array_split(np.arange(values.size), min(settings.cores, values.size)),
        settings.cores,
    )
    proposed, at_proposal = zip(*batches, strict=True)
    return (
        np.concatenate(at_posterior).reshape(draws.shape),
        Draws.join(proposed),
        np.concatenate(at_proposal),
    )


def combine(
    at_posterior: np.ndarray, at_proposal: np.ndarray, cure: str, by_chain: bool = False
) -> Estimate:
    """From the log ratios on both sides, as in `bridge_average`."""
    average = bridge_average(at_posterior.clip(-1e200, 1e200), at_proposal, by_chain)
    estimate = Estimate(average.log_value, average.se, "bridge", diagnostics={"ess": average.ess})
    if average.ess >= _LEAST_ESS and average.se < LARGE_ERROR:
        return estimate
    if average.ess < _NO_OVERLAP:
        # With no overlap the bridge can land anywhere; plain importance sampling errs low.
        plain = independent_average(at_proposal)
        se = max(1.0, min(abs(plain.log_value - average.log_value), 1e3))
        estimate = Estimate(plain.log_value, se, "bridge", diagnostics=estimate.diagnostics)
    return estimate.doubted(uneven_weights("the bridge", average.ess, cure))


def from_draws(mixture: Mixture, draws: Draws, settings: Settings) -> Estimate:
    """The first quarter of each chain shapes the proposal, and the rest is bridged to it."""
    chains, length = draws.shape
    cut = max(length // 4, 1)
    affordable = settings.budget / (2 * chains * length) - mixture.pass_cost
    partitions = int(np.clip(affordable / mixture.pair_cost, 32, 256))
    cost = partitions * mixture.pair_cost + mixture.pass_cost
    stride = int(2 * chains * length * cost / settings.budget) + 1
    early = draws.take(slice(None), slice(cut)).flat()
    rows = np.linspace(0, chains * cut - 1, partitions).astype(int)
    statistics = mixture.statistics(early.take(rows), settings.rng)
    proposal = Proposals(mixture).around(statistics, settings.rng)
    late = draws.take(slice(None), slice(min(cut, length - 1), None, stride))
    log_likelihood = mixture.log_likelihood(late, settings.cores)
    count = max(log_likelihood.size, int(min(2000, settings.budget / 2 / cost)), 16)
    at_posterior, _, at_proposal = _ratios(proposal, late, log_likelihood, count, settings)
    estimate = combine(at_posterior, at_proposal, "Give more draws, or use method='auto'.")
    return replace(estimate, sample=statistics)


class Bridge(Estimator):
    """On chains of its own. Each step starts afresh, with a proposal from the last step's draws.

    ``initial_values`` and a filter's ``particles`` are statistics for its pilot runs to weigh.
    ``anchored`` is for a large, exchangeable K: the best mode's groups then fix the labels.
    """

    # Statistics of partitions from the posterior, (any, K, D), which another bridge may follow.
    partitions: np.ndarray

    def __init__(
        self,
        mixture: Mixture,
        settings: Settings,
        budget: Budget,
        modes: Modes,
        initial_values: Sequence[np.ndarray] = (),
        particles: np.ndarray | None = None,
        anchored: bool = False,
    ) -> None:
        super().__init__(settings, budget)
        best = modes.statistics[0]
        self._proposals = Proposals(mixture, best[best[:, 0] > 0.5] if anchored else None)
        self._mixture, self._modes, self._given = mixture, modes, (initial_values, particles)
        # The best guess so far at the log evidence.
        self._level = modes.floor
        # Factors on the sweeps for each draw, and on the partitions in the proposal.
        self._thinning, self._breadth = 1.0, 1.0 + len(self._major_modes()) // 40
        # Whether the mass lies in several modes that chains may not cross between.
        self._is_scattered = False
        self._restart: Draws | None = None

    def start(self) -> Self:
        settings = replace(self.settings, budget=self.budget.seconds)
        pilots = run_pilots(self._mixture, settings, self._modes, *self._given, self._proposals)
        self.budget.record(pilots.spent)
        self._chains, self.partitions = pilots.chains, pilots.run.statistics[:, 2:]
        # A few partitions from modes that no chain is in let later steps weigh those again.
        self._reserve = pilots.partitions
        most = min(max(0.1, min(1.0, 4 * pilots.spent)), self.budget.seconds / 8)
        self._measure(min(self._plan(_FIRST_DRAWS)[2], most))
        return self

    def step(self, growth: float) -> None:
        self._measure(self.effort * growth)

    def follow(self, partitions: np.ndarray) -> None:
        """Take in partitions that another estimator found."""
        self._reserve = np.concatenate([pick(self._reserve, 16), pick(partitions, 48)])

    def _major_modes(self) -> np.ndarray:
        """These stay in the proposal whether or not a chain is in them."""
        return self._modes.major(self._level)

    def _plan(self, count: int) -> tuple[int, int, float]:
        """Partitions, sweeps per draw and nominal seconds for ``count`` draws."""
        mixture, pair_cost = self._mixture, self._proposals.pair_cost
        # Where the likelihood is dear, more partitions come almost free.
        free = mixture.pass_cost / pair_cost / 64
        partitions = 64 * int(np.clip(max((count / 5000) ** 0.5, free, 1) * self._breadth, 1, 32))
        evaluation = partitions * pair_cost
        sweeps = int(np.clip(evaluation / mixture.sweep_cost / 2, 2, 12) * self._thinning)
        components = mixture.components
        drawing = costs.per_partition(mixture.k, components.draw_cost + components.marginal_cost)
        each = 2 * evaluation + sweeps * mixture.sweep_cost + mixture.pass_cost + drawing
        return partitions, sweeps, count * each

    def _length_for(self, seconds: float) -> int:
        """Draws for each chain. Once memory allows no more, the time goes into thinning."""
        mixture, chains, length = self._mixture, len(self._chains), 16
        most = min(_MOST_DRAWS, _MOST_NUMBERS / (mixture.k * mixture.n_statistics))
        while self._plan(chains * length)[2] * 1.1 < seconds:
            if chains * length < most:
                length = int(length * 1.1) + 1
            else:
                self._thinning *= 1.2
        return length

    def _proposal(self, partitions: int) -> Conditionals:
        major = self._major_modes()[: 2 * partitions // 3]
        recent = pick(self.partitions, partitions - partitions // 16 - len(major))
        spare = self.settings.rng.permutation(self._reserve)[
            : partitions - len(recent) - len(major)
        ]
        return self._proposals.around(np.concatenate([recent, major, spare]), self.settings.rng)

    def _measure(self, seconds: float) -> None:
        settings, length = self.settings, self._length_for(seconds)
        count = len(self._chains) * length
        partitions, sweeps, self.effort = self._plan(count)
        self.budget.charge(self.effort)
        if self._restart is not None:
            self._chains = start_chains(self._mixture, self._restart, settings.rng)
            settled = advance_all(self._chains, max(length // 8, 4), sweeps, settings.cores)
            both = pick(self.partitions, 256), pick(settled.statistics, 512)
            self.partitions, self._restart = np.concatenate(both), None
        proposal = self._proposal(partitions)
        run = advance_all(self._chains, length, sweeps, settings.cores)
        at_posterior, proposed, at_proposal = _ratios(
            proposal, run.draws, run.log_likelihood, count, settings
        )
        self.partitions = pick(run.statistics, 2048)
        estimate = combine(at_posterior, at_proposal, WORK_HARDER)
        estimate = self._allowing_for_modes(estimate, run.log_likelihood, proposed, at_proposal)
        self._adapt(estimate, at_proposal)
        self._level = max(self._modes.floor, estimate.log_evidence)
        self.record(replace(estimate, sample=pick(self.partitions, MOST_DRAWS)))

    def _allowing_for_modes(
        self,
        estimate: Estimate,
        log_likelihood: np.ndarray,
        proposed: Draws,
        at_proposal: np.ndarray,
    ) -> Estimate:
        """The bridge needs its chains spread over the modes in the right proportions.

        Plain importance sampling does not. So it takes over if it has the draws, and otherwise its
        distance from the bridge measures the harm.
        """
        rng, chains, plain = self.settings.rng, len(self._chains), independent_average(at_proposal)
        surplus = plain.log_value - estimate.log_evidence
        has_missed = self._has_missed(estimate, plain)
        is_stuck = has_missed or (plain.ess > 2 * chains and r_hat(log_likelihood) > STUCK_R_HAT)
        self._is_scattered |= has_missed or self._is_spread_over_modes(estimate.log_evidence)
        if is_stuck or self._is_scattered:
            self._restart = proposed.take(resample(at_proposal, chains, rng))
        if self._is_scattered and plain.ess >= _AMPLE_ESS and surplus > -3 * plain.se - 0.05:
            chosen = proposed.take(resample(at_proposal, 256, rng))
            self.partitions = self._mixture.statistics(chosen, rng)
            return Estimate(plain.log_value, plain.se, "bridge", diagnostics={"ess": plain.ess})
        if not is_stuck:
            return estimate
        gap = min(abs(surplus), 1e3)
        sentence = "Chains sit in different modes, which could not be weighed."
        doubt = Doubt(Code.POOR_MIXING, sentence, WORK_HARDER) if gap > LARGE_ERROR else None
        return estimate.shifted(0.0, gap).doubted(doubt)

    def _has_missed(self, estimate: Estimate, plain: Average) -> bool:
        """Whether importance sampling or the floor shows mass that the chains lack."""
        tolerance = min(1.0, SIGNIFICANT * np.hypot(plain.se, estimate.se) + 0.01)
        is_outweighed = plain.log_value - estimate.log_evidence > tolerance
        return is_outweighed or is_below(estimate, self._modes.floor)

    def _is_spread_over_modes(self, log_evidence: float) -> bool:
        """Whether the known modes but the best hold so much that chains cannot stand for them."""
        # If the floor is all the evidence there is, no mass lies between the modes to join them.
        least = 0.02 if self._modes.floor > log_evidence - 0.1 else 0.2
        return self._modes.rivals(log_evidence) > least

    def _adapt(self, estimate: Estimate, at_proposal: np.ndarray) -> None:
        """Spend the next step on whatever held this one back: overlap, or mixing."""
        overlap = np.clip(2 * expit(at_proposal - estimate.log_evidence).mean(), 1e-6, 0.99)
        independent_variance = 2 * (1 / overlap - 1) / at_proposal.size
        if overlap < _POOR_OVERLAP:
            self._breadth *= 2
        if estimate.se**2 > _STICKY * independent_variance and self._thinning < _MOST_THINNING:
            self._thinning *= 2
