"""What `select` does where no chains serve all K: it estimates each on its own.

With a target, every K is worked to it. Without one, each gets a rough estimate, and then a finer
one if the posterior over K needs that.
"""

import numpy as np

from pymc_mixml._conjugate.search.annealing import is_multimodal
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.conjugate.floors import held_across
from pymc_mixml._evidence.jobs import Jobs, Mixtures, Request
from pymc_mixml._evidence.posterior_k import ROUGH_SE, Answer, in_doubt, needed_errors
from pymc_mixml._evidence.verdict import WORK_HARDER, checked, finds_more
from pymc_mixml._evidence.warm_start import WarmStart

# A K may run again this many times.
_MOST_ROUNDS = 2
# A rough estimate takes this fraction of the budget, or so many seconds.
_ROUGH_FRACTION, _ROUGH_SECONDS = 0.2, 2.0
# An error within this factor of what is needed is left as it is.
_NEAR_ENOUGH = 1.2


def to_target(jobs: Jobs, ks: list[int], target_se: float, budget: float) -> None:
    """Those that have not run yet."""
    jobs.run({k: Request(target_se, budget) for k in ks if k not in jobs.requests})


def as_needed(jobs: Jobs, ks: list[int], log_prior: np.ndarray) -> None:
    budget, source = jobs.settings.budget, jobs.source
    seconds = max(_ROUGH_FRACTION * budget, min(budget, _ROUGH_SECONDS))
    # With very many modes, a short search would give a wrong answer rather than a rough one.
    is_hard = isinstance(source, Mixtures) and is_multimodal(source.mixture(max(ks)))
    to_target(jobs, ks, ROUGH_SE, budget if is_hard else seconds)
    for _ in range(_MOST_ROUNDS if jobs.estimates else 0):
        so_far, requests = answer(jobs, ks, lift=True), {}
        doubted, needed = in_doubt(so_far.estimates, log_prior), needed_errors(so_far, log_prior)
        for k, estimate in jobs.estimates.items():
            target_se = min(needed[k], ROUGH_SE)
            is_wanted = k in doubted or estimate.se > _NEAR_ENOUGH * needed[k]
            if is_wanted and _could_improve(estimate, jobs.requests[k], target_se, budget):
                allocations = [estimate.findings.allocations] if estimate.findings else []
                warm_start = WarmStart(allocations, progress=estimate.progress)
                requests[k] = Request(target_se, budget, warm_start)
        jobs.run(requests, _revised)


def _could_improve(estimate: Estimate, before: Request, target_se: float, budget: float) -> bool:
    """Whether it had less than the whole budget, or stopped at a clearly rougher target."""
    reached = 1.1 * before.target_se
    return before.budget < budget or (estimate.se < reached and reached > 1.5 * target_se)


def _revised(earlier: Estimate, later: Estimate) -> Estimate:
    """The second run for one K, which started from the first one's modes, with the higher floor."""
    if later.findings is None:
        return later
    floor = max(earlier.diagnostics["floor"], later.diagnostics["floor"])
    if finds_more(earlier, later):
        # More modes cannot mean less mass.
        return checked(earlier.noted(floor=floor), later, WORK_HARDER)
    return later.noted(floor=floor)


def answer(jobs: Jobs, ks: list[int], lift: bool) -> Answer:
    """A K that failed, or that Ctrl-C left unfinished, has its reason and no estimate.

    With ``lift``, an estimate under its floor is replaced by that.
    """
    if not jobs.estimates:
        raise next(iter(jobs.errors.values()))
    held, t_given_k = held_across(jobs.estimates, lift), np.zeros((len(ks), max(ks)))
    for row, k in zip(t_given_k, ks, strict=True):
        if k not in held:
            error = jobs.errors.get(k, InterruptedError("stopped by Ctrl-C."))
            sentence = f"No estimate. {type(error).__name__}: {error}"
            doubt = Doubt(Code.FAILED, sentence, "Run this K again, or leave it out.")
            held[k] = Estimate(np.nan, np.nan, "none", (doubt,))
        elif (findings := held[k].findings) is not None and len(findings.occupied) == k:
            row[:k] = findings.occupied / findings.occupied.sum()
        else:
            row[:] = np.nan
    return Answer({k: held[k] for k in ks}, None, None if np.isnan(t_given_k).any() else t_given_k)
