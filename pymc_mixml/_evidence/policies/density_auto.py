"""What ``method="auto"`` does with a log density.

1. Try what an easy posterior needs: small pilot runs, importance sampling, and annealing to check.
2. If that leaves any doubt, do what a hard one needs: full pilot runs, a bridge, and annealing.
3. If the pilot runs cannot vouch for the modes, independent SMC runs from the prior must.

A large model gets Hamiltonian chains, an annealed bridge, and annealing to check. Where it has no
gradient or those leave a doubt, it skips step 2 and tempers along its data. One with too many
components for a sum over labellings has step 3 alone.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from pymc_mixml._core.estimate import Estimate
from pymc_mixml._core.runtime import OutOfTime
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density.annealed_bridge import AnnealedBridge
from pymc_mixml._evidence.density.annealing import Annealing
from pymc_mixml._evidence.density.bridge import Bridge
from pymc_mixml._evidence.density.data_tempering import DataPath, DataTempering, find_path
from pymc_mixml._evidence.density.importance import Importance
from pymc_mixml._evidence.density.task import Task
from pymc_mixml._evidence.density.tempering import Tempering
from pymc_mixml._evidence.estimator import ranked, refine
from pymc_mixml._evidence.policies.pilot_runs import PilotRuns, run_pilots, small_size
from pymc_mixml._evidence.verdict import CHECK_SE, WORK_HARDER, checked, disagree, finds_more
from pymc_mixml._mcmc.hamiltonian.sector import has_sector
from pymc_mixml._mcmc.hamiltonian.warm_up import LARGE, warm_up
from pymc_mixml._mcmc.proposals.labelled import MAX_LABELS
from pymc_mixml._pymc.density.target import Population

# Fractions of the budget that is left at the time. Importance sampling gets little until its check
# has run, and never all, so that a bridge can follow.
_IMPORTANCE_FIRST, _IMPORTANCE_LATER = 0.25, 0.8
_BRIDGE, _ANNEALING = 0.25, 0.3
# The most for one round of tuning Hamiltonian chains.
_ROUND = 0.06
# The most for all of that tuning, with more alike components than these.
_TUNING, _FEW_LABELS = 0.25, 2
# SMC from the prior: what it plans on when a bridge follows, and when it stands alone.
_SMC, _SMC_ALONE = 0.6, 0.95
# How often the bridge may start again from what annealing found.
_MOST_RESTARTS = 2

# An estimate, and a sample from the whole posterior.
Outcome = tuple[Estimate, Population]


def estimate(
    task: Task, given: Sequence[Population], target_se: float, cross_check: bool = True
) -> Outcome:
    """``given`` are any samples of the posterior that there are already."""
    first = _if_large(task, given, target_se, cross_check) if is_for_gradients(task) else None
    if first is None:
        return _from_the_prior(task, given, target_se, cross_check)
    if not first[0].doubts or task.budget.left < task.budget.spent:
        return first
    second = _from_the_prior(task, [*given, first[1]], target_se, cross_check)
    # An estimate that has not converged errs low.
    is_better = not (second[0].doubts or finds_more(first[0], second[0]))
    return second if is_better or finds_more(second[0], first[0]) else first


def _from_the_prior(
    task: Task, given: Sequence[Population], target_se: float, cross_check: bool
) -> Outcome:
    target, budget = task.target, task.budget
    has_many_labels = target.labels.k > MAX_LABELS
    path = find_path(task) if has_many_labels or target.size > LARGE else None
    if has_many_labels:
        return _by_smc_alone(task, path, given, target_se)
    # Discrete coordinates make modes that no search finds, so such a posterior is never easy.
    if not target.is_dequantised:
        small = replace(task, size=small_size(task))
        easy, found = _if_easy(small, given, target_se, cross_check)
        if easy is not None:
            return easy, found[0]
        given = [*given, *found]
    if path is None:
        return _if_hard(task, given, target_se, cross_check)
    return _by_smc(task, DataTempering(task, path, _SMC * budget.left), None, given, target_se)


def is_for_gradients(task: Task) -> bool:
    target = task.target
    return target.size > LARGE and target.labels.k <= MAX_LABELS and has_sector(target)


def annealed_bridge(
    task: Task, given: Sequence[Population], searches: bool, most_seconds: float = math.inf
) -> AnnealedBridge:
    task.settings.report("tuning Hamiltonian chains")
    points = Population.joined(given).points if given else None
    charge = Budget(most_seconds, ceiling=most_seconds, parent=task.budget).charge
    seconds = _ROUND * task.budget.left
    return AnnealedBridge(
        task, *warm_up(task.target, points, task.spawn(), charge, seconds, searches)
    )


def _if_large(
    task: Task, given: Sequence[Population], target_se: float, cross_check: bool
) -> Outcome | None:
    """None if the chains take too long to tune, where data tempering may do better."""
    budget, has_many_modes = task.budget, task.target.labels.k > _FEW_LABELS
    try:
        bridge = annealed_bridge(
            task, given, True, _TUNING * budget.left if has_many_modes else math.inf
        )
    except OutOfTime:
        if not has_many_modes:
            raise
        return None
    bridge.start()
    result = refine(bridge, max(target_se, CHECK_SE), _BRIDGE * budget.left)
    if result.doubts and budget.left > 2 * budget.spent:
        return result, bridge.population
    if not cross_check:
        return refine(bridge, target_se, budget.left), bridge.population
    annealing = _annealed(task, bridge, target_se)
    result = checked(refine(bridge, target_se, budget.left), annealing.estimate, WORK_HARDER)
    task.progress.checking = None
    return result, bridge.population


def _annealed(
    task: Task,
    estimator: Importance | Bridge | AnnealedBridge,
    target_se: float,
    is_enough: bool = True,
) -> Annealing:
    """A check: rougher than the estimate, but fine enough to show a small missed mode.

    ``is_enough`` if no other check is needed, should the budget end the run from here on.
    """
    task.progress.checking = None
    annealing = Annealing(task, estimator.proposal).start()
    task.progress.checking = (estimator, annealing) if is_enough else None
    check_se = min(CHECK_SE, max(2.5 * target_se, CHECK_SE / 2))
    refine(annealing, check_se, _ANNEALING * task.budget.left)
    return annealing


def _if_easy(
    task: Task, given: Sequence[Population], target_se: float, cross_check: bool
) -> tuple[Estimate | None, list[Population]]:
    """What importance sampling gives, if that is beyond doubt, and the samples that it found."""
    pilots = run_pilots(task, given, is_brief=True)
    modes = pilots.search.distinct()
    if not modes and pilots.smc.posterior is None:
        return None, []
    importance = Importance(task, modes, pilots.smc, given).start()
    result = refine(importance, target_se, _IMPORTANCE_FIRST * task.budget.left)
    value, found = result.log_evidence, [importance.population]
    if result.doubts or pilots.found_more_than(value) or not pilots.account_for(value):
        return None, found
    if cross_check:
        annealing = _annealed(task, importance, target_se)
        result = refine(importance, target_se, _IMPORTANCE_LATER * task.budget.left)
        result = checked(result, annealing.estimate, WORK_HARDER)
        task.progress.checking = None
        found.append(annealing.population)
    return None if result.doubts else result, found


def _if_hard(
    task: Task, given: Sequence[Population], target_se: float, cross_check: bool
) -> Outcome:
    budget, pilots = task.budget, run_pilots(task, given)
    bridge = Bridge(task, pilots.populations).start()
    if not cross_check:
        return refine(bridge, target_se), bridge.population
    # The check comes early, so that a run that is stopped has had it.
    refine(bridge, max(target_se, CHECK_SE), _BRIDGE * budget.left)
    if not task.target.is_dequantised:
        bridge, check = _agreeing_with_annealing(task, pilots, bridge, target_se)
        if pilots.account_for(bridge.estimate.log_evidence):
            result = checked(refine(bridge, target_se, budget.left), check, WORK_HARDER)
            # SMC from the prior would cost as much again as all the work so far.
            if not result.doubts or budget.left < budget.spent:
                return result, bridge.population
        task.progress.checking = None
    tempering = Tempering(task, pilots.smc, [bridge.population], _SMC * budget.left)
    return _by_smc(task, tempering, bridge, [bridge.population], target_se)


def _agreeing_with_annealing(
    task: Task, pilots: PilotRuns, bridge: Bridge, target_se: float
) -> tuple[Bridge, Estimate]:
    """A bridge whose chains lack some of the posterior starts again, from annealed points too."""
    for restarts in range(_MOST_RESTARTS + 1):
        is_enough = pilots.account_for(bridge.estimate.log_evidence)
        annealing = _annealed(task, bridge, target_se, is_enough)
        is_amiss = bridge.estimate.doubts or finds_more(annealing.estimate, bridge.estimate)
        if not is_amiss or task.budget.left < bridge.budget.spent or restarts == _MOST_RESTARTS:
            break
        bridge = Bridge(task, [annealing.population, bridge.population]).start()
        refine(bridge, max(target_se, CHECK_SE), _BRIDGE * task.budget.left)
    return bridge, annealing.estimate


def _by_smc(
    task: Task,
    smc: Tempering | DataTempering,
    bridge: Bridge | None,
    given: Sequence[Population],
    target_se: float,
) -> Outcome:
    """The better of SMC from the prior and a bridge from its particles, checked by the other."""
    budget = task.budget
    refine(smc.start(), max(target_se, CHECK_SE), budget.left / 2)
    if bridge is None or bridge.estimate.doubts or disagree(bridge.estimate, smc.estimate):
        bridge = Bridge(task, [*smc.populations(), *given]).start()
    refine(bridge, target_se, budget.left)
    if bridge.shortfall(target_se) > 1:
        refine(smc, target_se, budget.left)
    best, other = ranked([bridge, smc], target_se)
    return checked(best.estimate, other.estimate, WORK_HARDER), bridge.population


def _by_smc_alone(
    task: Task, path: DataPath | None, given: Sequence[Population], target_se: float
) -> Outcome:
    smc: Tempering | DataTempering
    if path is not None:
        smc = DataTempering(task, path, _SMC_ALONE * task.budget.left)
    else:
        pilots = run_pilots(task, given)
        smc = Tempering(task, pilots.smc, pilots.initial_values, _SMC_ALONE * task.budget.left)
    result = refine(smc.start(), target_se, task.budget.left)
    return result, Population.joined(smc.populations())
