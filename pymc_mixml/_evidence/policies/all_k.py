"""What `select` does by default: one set of chains on partitions serves every K.

1. Search once for the best groupings into 1, ..., K groups.
2. Run chains that move between those numbers of groups (`simulated_tempering`).
3. Estimate a few K on their own (`policies/conjugate.py`), to check the chains and to reach the K
   that they cannot. Join the two (`combination`).
4. Give more work to whichever adds most to the error, until that is small or the budget ends.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from pymc_mixml._conjugate.mixture import Mixture
from pymc_mixml._conjugate.partitions.chains import can_collapse
from pymc_mixml._conjugate.search.annealing import is_multimodal
from pymc_mixml._conjugate.search.modes import Modes, modes_among, modes_by_groups
from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._evidence.conjugate.combination import Combination, combine
from pymc_mixml._evidence.conjugate.findings import Findings, finished
from pymc_mixml._evidence.conjugate.floors import OWN_MODES, held_across, held_to
from pymc_mixml._evidence.conjugate.simulated_tempering import SimulatedTempering
from pymc_mixml._evidence.conjugate.visit_counts import FEW_CROSSINGS
from pymc_mixml._evidence.jobs import Jobs, Mixtures, Request
from pymc_mixml._evidence.policies import conjugate
from pymc_mixml._evidence.policies.conjugate_auto import is_quick_to_sum
from pymc_mixml._evidence.posterior_k import (
    BEST_SE,
    FINEST_SE,
    PROBABILITY_SE,
    ROUGH_SE,
    Answer,
    in_doubt,
    posterior_over,
    softmax_slopes,
)
from pymc_mixml._evidence.verdict import LARGE_ERROR, concluded
from pymc_mixml._evidence.warm_start import WarmStart

# Past this many rows that nearly all repeat, Gibbs chains that count them are far quicker.
_MANY_REPEATED_ROWS = 20_000
# A number of groups with this posterior probability is worth an estimate of its own.
_PROBABLE = 0.03
# The chains work an improbable K until they add no more than this to its error: at first, and
# once they have taken a tenth of the budget.
_IMPROBABLE_SE, _IMPROBABLE_SE_LATER = 0.3, 0.42
# From then on, this error will do for a probability.
_PROBABILITY_SE_LATER = 0.025
# The chains can check an estimate if they are this precise without it, or if they have crossed
# this often between its K and a smaller one that has an estimate.
_CHECKING_SE, _CHECKING_CROSSINGS = 0.3, 50
# A rough estimate for one K may take so many Gibbs sweeps, or this fraction of the budget. If
# those sweeps take under so many seconds, the first estimate goes straight to a finer target.
_ROUGH_SWEEPS, _ROUGH_FRACTION, _CHEAP_SECONDS = 6000, 0.05, 2.0
# A K that is asked again gets this many times its earlier budget.
_GROWTH = 4
# Every K is held to a floor of its own, where one pass over the rows takes under so many seconds.
_CHEAP_PASS, _FLOOR_SECONDS = 2e-3, 0.02
# Fractions of the budget: the least that the chains of a wider range of K get, and the most for
# chains that stay at the largest K.
_LEAST_LEFT, _ONLY_SEARCHING = 0.25, 0.15
_MOST_ROUNDS = 16


def refusal(mixture: Mixture) -> str | None:
    if can_collapse(mixture) and mixture.n > 2 * mixture.k:
        return None
    return (
        "method='partitions' needs a symmetric Dirichlet on the weights, one conjugate prior for "
        "every component with no hyperprior, and over two rows for each. Use method='auto'."
    )


def is_worthwhile(mixture: Mixture) -> bool:
    """Whether these chains beat an estimate for each K, up to this mixture's."""
    if refusal(mixture) or is_quick_to_sum(mixture) or is_multimodal(mixture):
        return False
    return not (mixture.is_grouped and mixture.n > _MANY_REPEATED_ROWS)


def for_one_k(mixture: Mixture, settings: Settings, cross_check: bool) -> Estimate:
    """``method="partitions"`` for a single mixture."""
    if mixture.k == 1:
        return conjugate.estimate(mixture, None, "auto", settings, cross_check=cross_check)
    # Before the mixture is resized, which would hide a prior that differs between components.
    if reason := refusal(mixture):
        raise ValueError(reason)
    source, seed = Mixtures(mixture.resized, "partitions"), int(settings.rng.integers(2**63))
    jobs = Jobs(source, settings, seed, cross_check, settings.executor, settings.cores)
    policy = AllK(jobs, source, [mixture.k], np.zeros(1), settings.target_se)
    policy.start()
    policy.work()
    return policy.answer().estimates[mixture.k]


class AllK:
    """With ``target_se``, that is the aim for each log evidence, and else the probabilities' is."""

    _chains: SimulatedTempering
    _chains_budget: float

    def __init__(
        self,
        jobs: Jobs,
        source: Mixtures,
        ks: list[int],
        log_prior: np.ndarray,
        target_se: float | None = None,
    ) -> None:
        if reason := refusal(source.mixture(max(ks))):
            raise ValueError(reason)
        self._jobs, self._source, self._settings = jobs, source, jobs.settings
        self._ks, self._rows, self._target_se = ks, np.subtract(ks, 1), target_se
        # Arrays along K start at one, whichever were asked for.
        self._log_prior = np.full(max(ks), -np.inf)
        self._log_prior[self._rows] = log_prior
        self._chains_budget = self._settings.budget
        self._modes: dict[int, tuple[float, Modes]] = {}
        # Whether the estimates that check the chains have all run.
        self._is_checked = False

    def start(
        self,
        when_compiled: Callable[[Mixture], None] = lambda mixture: None,
        earlier: Self | None = None,
    ) -> None:
        """The search and a first run. ``when_compiled`` waits for the chains' kernels.

        An ``earlier`` policy, for fewer K, passes on its modes and what is left of its budget.
        """
        if earlier is not None:
            left = earlier._chains_budget - earlier._chains.spent
            self._chains_budget = max(left, _LEAST_LEFT * self._chains_budget)
        mixture, budget = self._source.mixture(max(self._ks)), self._settings.budget
        self._settings.report("searching")
        seconds = min(budget / 5, max(budget / 50, 0.4))
        local_modes = modes_by_groups(mixture, seconds, self._settings.rng)
        for t, modes in earlier._chains.local_modes.items() if earlier else ():
            if t not in local_modes or modes.bound[0] > local_modes[t].bound[0]:
                local_modes[t] = modes
        self._has_gaps = mixture.gaps is not None
        if self._has_gaps and 1 not in self._jobs.estimates:
            # F(1) then has no closed form, and every K rests on its estimate.
            self._jobs.run({1: Request(BEST_SE, max(budget / 10, min(budget, 1.0)))})
            if 1 in self._jobs.errors:
                raise self._jobs.errors[1]
        when_compiled(mixture)
        settings = replace(self._settings, budget=self._chains_budget)
        self._chains = SimulatedTempering(mixture, local_modes, self._log_prior, settings)
        self._chains.tune()
        self._chains.run(min(self._chains.least_run(), settings.budget / 4))
        self._combine()

    def work(self) -> None:
        chains, budget = self._chains, self._chains_budget
        if chains.lowest == max(self._ks):
            # They have no ratio to measure, and only look for better modes.
            budget *= _ONLY_SEARCHING
        requests = self._jobs.requests
        self._estimate({k: se for k, se in self._first_targets().items() if k not in requests})
        self._is_checked = True
        for _ in range(_MOST_ROUNDS):
            shortfall = max(self._shortfalls()[0], 2.0 * bool(self._known.disputed))
            # The chains at most double their work in a round, and skip a round that adds little.
            growth = np.clip(1.1 * shortfall - 1, 0.3, 1.0)
            seconds = min(growth * chains.spent, budget - chains.spent)
            is_running = shortfall > 0.5 and seconds > 0.1 * chains.spent
            if is_running:
                self._settings.report("sampling partitions")
                chains.run(seconds, self._known.fit)
                self._combine()
            if not self._estimate(self._next_targets()) and not is_running:
                break

    def _combine(self) -> None:
        chains, estimates = self._chains.measured(), self._jobs.estimates
        if self._has_gaps:
            chains = chains.given(1, estimates[1])
        self._known: Combination = combine(
            chains, estimates, self._chains.lowest, self._jobs.cross_check
        )

    def _occupied(self) -> np.ndarray:
        """p(t | y)."""
        fit = self._known.fit
        return posterior_over(fit.log_evidence, self._log_prior) @ fit.t_given_k

    def _anchor(self) -> int:
        """The fewest groups that are probable. Bridges are best where no component is spare."""
        return max(int(np.argmax(self._occupied() > _PROBABLE)) + 1, self._chains.lowest)

    def _first_targets(self) -> dict[int, float]:
        """The anchor, the most probable number of groups, and the K that the chains miss."""
        anchor, chains_se = self._anchor(), self._known.chains.se
        targets = {
            k: ROUGH_SE
            for k in self._ks
            if k == 1 or k < self._chains.lowest or (k < anchor and chains_se[k - 1] > _CHECKING_SE)
        }
        if self._jobs.cross_check:
            likeliest = int(self._occupied().argmax()) + 1
            targets[max(likeliest, min(2, max(self._ks)))] = ROUGH_SE
        is_cheap = _ROUGH_SWEEPS * self._source.mixture(anchor).sweep_cost < _CHEAP_SECONDS
        targets[anchor] = BEST_SE if is_cheap else ROUGH_SE
        return targets

    def _shortfalls(self) -> tuple[float, dict[int, float]]:
        """How many times their work the chains seem to need, and the K that need a better error."""
        fit, is_early = self._known.fit, self._chains.spent <= self._settings.budget / 10
        evidence_se = self._target_se or (_IMPROBABLE_SE if is_early else _IMPROBABLE_SE_LATER)
        # The slopes in log F of the probabilities and then the log evidences, over their targets.
        slopes = softmax_slopes(posterior_over(fit.log_evidence, self._log_prior)) @ fit.t_given_k
        slopes /= PROBABILITY_SE if is_early else _PROBABILITY_SE_LATER
        slopes = np.vstack([slopes, fit.t_given_k[self._rows] / evidence_se])
        variances = np.einsum("ij,jk,ik->i", slopes, fit.covariance, slopes)
        parts = {k: (slopes @ influence) ** 2 for k, influence in fit.influences.items()}
        is_short = variances > 1
        shortfall = float(np.max((variances - sum(parts.values())) * is_short))
        if self._target_se is None:
            # Only a probability is worth a finer estimate.
            is_short[len(self._log_prior) :] = False
        targets, finest = {}, min(FINEST_SE, evidence_se / 2)
        for k, part in parts.items():
            # An estimate that takes over half of a variance's target is cut to a quarter of it.
            if (excess := np.max(part * is_short)) > 0.5:
                targets[k] = max(finest, self._known.own[k].se * (0.25 / excess) ** 0.5)
        return shortfall, targets

    def _next_targets(self) -> dict[int, float]:
        known, lowest, targets = self._known, self._chains.lowest, self._shortfalls()[1]
        estimates = {k: known.estimate(k) for k in self._ks}
        if doubted := in_doubt(estimates, self._log_prior[self._rows]):
            for k, own in known.own.items():
                if own.doubts and (k in doubted or lowest <= k <= max(doubted)):
                    targets.setdefault(k, ROUGH_SE)
        # A ratio between probable t that the chains hardly cross needs the evidence on both sides.
        occupied, crossings = self._occupied(), self._chains.visits.crossings
        for t in range(max(2, lowest + 1), len(occupied) + 1):
            is_needed = occupied[t - 1 :].sum() > 0.02 and known.fit.se[t - 1] > LARGE_ERROR
            if is_needed and crossings[t - 2] < FEW_CROSSINGS and t not in self._jobs.requests:
                targets[t] = ROUGH_SE
        return targets

    def _estimate(self, targets: dict[int, float]) -> bool:
        """Run those K on their own that the budget allows. False if there are none."""
        seconds = {k: self._seconds_for(k) for k in sorted(targets)}
        requests = {k: self._request(k, targets[k], each) for k, each in seconds.items() if each}
        self._jobs.run(requests)
        self._combine()
        return bool(requests)

    def _seconds_for(self, k: int) -> float:
        budget = self._settings.budget
        if (before := self._jobs.requests.get(k)) is not None:
            is_over = before.budget >= budget or k in self._jobs.errors
            return 0.0 if is_over else min(_GROWTH * before.budget, budget)
        sweeps = _ROUGH_SWEEPS * self._source.mixture(k).sweep_cost
        seconds = max(sweeps, _ROUGH_FRACTION * budget, 1.0)
        return min(seconds, budget if k == self._anchor() else max(budget / 4, 1.0), budget)

    def _request(self, k: int, target_se: float, seconds: float) -> Request:
        warm_start, anchor = WarmStart(), self._anchor()
        if k > 1:
            floors, modes = self._chains.floors(), self._modes_for(k, min(seconds / 10, 1.0))
            warm_start = WarmStart(modes=modes, gain=floors[k - 1] - floors[: k - 1].max())
        crossings = self._chains.visits.crossings[anchor - 1 : k - 1]
        is_tied = k > anchor and crossings.min() > _CHECKING_CROSSINGS
        chains_check = self._known.chains.se[k - 1] < _CHECKING_SE or is_tied
        return Request(target_se, seconds, warm_start, cross_check=not chains_check)

    def _modes_for(self, k: int, seconds: float) -> Modes:
        """Worked out again only if there is more time for it, or the chains found better modes."""
        found = self._chains.local_modes
        level = seconds + sum(each.bound[0] for t, each in found.items() if t <= k)
        if k not in self._modes or self._modes[k][0] < level:
            modes = modes_among(self._source.mixture(k), found, seconds, self._settings.rng)
            self._modes[k] = level, modes
        return self._modes[k][1]

    def _finished(self, k: int, sample: np.ndarray) -> Estimate:
        estimate, mixture = replace(self._known.estimate(k), notes=()), self._source.mixture(k)
        settings = replace(self._settings, target_se=self._target_se or LARGE_ERROR)
        is_exact = estimate.method == "exact"
        if self._source.method == "partitions" and not is_exact:
            estimate = replace(estimate, method="partitions")
        if k in self._jobs.estimates and (k < self._chains.lowest or is_exact):
            own = self._jobs.estimates[k]
            return concluded(replace(estimate, findings=own.findings, sample=own.sample), settings)
        is_cheap = costs.responsibilities(k, mixture.n, mixture.n_statistics) < _CHEAP_PASS
        modes = self._modes_for(k, _FLOOR_SECONDS) if is_cheap or k in self._modes else None
        estimate = replace(estimate, sample=sample).doubted(mixture.components.infinite_evidence())
        estimate = held_to(
            estimate, -np.inf if modes is None else modes.floor, OWN_MODES, lift=True
        )
        return finished(estimate, Findings(mixture, mixture, modes, 0.0), np.empty(0), settings)

    def answer(self, is_stopped: bool = False) -> Answer:
        """``is_stopped`` if Ctrl-C has cut the work short."""
        if is_stopped:
            # Some jobs may have finished since the last time.
            self._combine()
        samples = self._chains.samples({k: self._known.fit.t_given_k[k - 1] for k in self._ks})
        estimates = {k: self._finished(k, samples[k]) for k in sorted(self._ks)}
        estimates = {
            k: x.noted(floor=x.diagnostics.get("floor", -np.inf)) for k, x in estimates.items()
        }
        if is_stopped and self._jobs.cross_check and not self._is_checked:
            doubt = Doubt(Code.UNCONFIRMED, "Ctrl-C came before its check.", "Let the run finish.")
            for k in estimates.keys() - self._known.own.keys() - {1}:
                estimates[k] = estimates[k].doubted(doubt)
        held, fit = held_across(estimates, lift=True), self._known.fit
        covariance = fit.evidence_covariance[np.ix_(self._rows, self._rows)]
        # What the floors have added to an error.
        added = [held[k].se ** 2 for k in self._ks] - np.diag(covariance)
        covariance += np.diag(np.maximum(added, 0))
        return Answer({k: held[k] for k in self._ks}, covariance, fit.t_given_k[self._rows])
