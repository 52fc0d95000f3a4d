"""The evidence for one K of a mixture with closed-form kernels, whose weights have covariates.

1. The kernel route gives draws of the plain model, with its modes weighed.
2. EM finds modes of the whole model, in case the covariates make one that the plain model lacks.
3. One bridge has chains that start at the draws, with no slopes. Another has chains that start at
   the best modes, whose slopes are fully grown. Both proposals cover all of these.
4. The first is refined, and the second checks it. While they disagree, the lower runs on.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.draws.mixing import doubt_about
from pymc_mixml._conjugate.gibbs.chains import dispersed_starts
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.draws import MOST_DRAWS, UNRELIABLE_EVIDENCE, capacity
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.concomitant.bridge import Bridge
from pymc_mixml._evidence.concomitant.chains import Chains
from pymc_mixml._evidence.concomitant.proposal import spread_over
from pymc_mixml._evidence.conjugate.draws import draws_behind
from pymc_mixml._evidence.estimator import refine, try_step
from pymc_mixml._evidence.policies import conjugate
from pymc_mixml._evidence.posterior_k import ROUGH_SE
from pymc_mixml._evidence.verdict import CHECK_SE, WORK_HARDER, checked, concluded, disagree
from pymc_mixml._evidence.warm_start import WarmStart

# Past this the bridge's sum over labellings is too dear, and the model takes the general route.
MOST_COMPONENTS = 12
# Fractions of the budget.
_PLAIN, _CHECK = 0.2, 0.35
# Starts of EM: dispersed ones, and draws of the plain model.
_DISPERSED, _KNOWN = 16, 8
# How far under the best mode's log density a chain may start.
_NEAR_BEST = 5.0


class Progress(NamedTuple):
    """All that a second run for the same K needs, to go on where the first stopped."""

    chains: Chains
    checking: Chains
    # Some of the plain model's draws, and all the modes.
    reserve: Draws


def _begun(mixture: Concomitant, settings: Settings, budget: Budget) -> Progress:
    for_plain = replace(settings, target_se=ROUGH_SE, budget=_PLAIN * budget.seconds)
    plain = conjugate.estimate(mixture.plain, None, "auto", for_plain, cross_check=False)
    draws = mixture.with_slopes(draws_behind(plain, MOST_DRAWS, for_plain)[0])
    known = spread_over(draws, _KNOWN)
    starts = Draws.join([dispersed_starts(mixture, _DISPERSED, settings.rng), known])
    modes, heights = mixture.modes_from(starts)
    budget.record(min(for_plain.budget / 2 + mixture.search_cost(len(heights)), budget.seconds / 2))
    best = modes.take(np.flatnonzero(heights >= heights[0] - _NEAR_BEST))
    reserve = Draws.join([modes, known])
    return Progress(Chains.at(draws), Chains.at(best), reserve)


def _reconcile(bridges: tuple[Bridge, Bridge], budget: Budget) -> None:
    """Chains that lack a mode give too little. So the lower bridge is shown the other's modes."""
    while disagree(*(bridge.estimate for bridge in bridges)):
        lower, higher = sorted(bridges, key=lambda bridge: bridge.estimate.log_evidence)
        lower.follow(higher)
        lower.budget = budget.account()
        if not try_step(lower, 2.0, budget.left):
            break


def estimate(
    mixture: Concomitant, settings: Settings, cross_check: bool, warm_start: WarmStart
) -> tuple[Estimate, Draws, Verdict]:
    """With flat draws, whose labels are as they come, and the verdict on those."""
    budget, target = Budget(settings.budget), settings.target_se
    progress = copy.deepcopy(warm_start.progress) or _begun(mixture, settings, budget)
    share = budget.account((1 - _CHECK * cross_check) * budget.left)
    bridge = Bridge(mixture, settings, share, progress.chains, progress.reserve).start()
    result = refine(bridge, target)
    if cross_check:
        share = budget.account(max(budget.left, _CHECK * budget.seconds))
        # Chains from one start have nothing to remember, and could pass before they have spread.
        progress.checking.least_span = progress.chains.span
        other = Bridge(mixture, settings, share, progress.checking, progress.reserve).start()
        refine(other, max(CHECK_SE, 2 * target))
        _reconcile((bridge, other), budget)
        check = replace(other.estimate, method="chains from other starts")
        result = checked(bridge.estimate, check, WORK_HARDER)
    result = concluded(result.doubted(mixture.components.infinite_evidence()), settings)
    draws = spread_over(progress.chains.stretch, capacity(mixture.k * mixture.n_statistics))
    doubt = doubt_about(mixture, draws, "mx.posterior runs them for longer.")
    verdict = Verdict.of([UNRELIABLE_EVIDENCE if result.doubts else doubt])
    return replace(result, progress=progress), draws, verdict
