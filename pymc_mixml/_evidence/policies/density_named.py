"""What each named method does with a log density, and what checks it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.annealing import Annealing
from pymc_mixml._evidence.density.bridge import Bridge
from pymc_mixml._evidence.density.data_tempering import DataTempering, find_path
from pymc_mixml._evidence.density.gelfand_dey import GelfandDey
from pymc_mixml._evidence.density.importance import Importance
from pymc_mixml._evidence.density.prior import PriorSampling
from pymc_mixml._evidence.density.task import DensityEstimator, Task
from pymc_mixml._evidence.density.tempering import Tempering
from pymc_mixml._evidence.estimator import refine
from pymc_mixml._evidence.policies import density_auto
from pymc_mixml._evidence.policies.pilot_runs import run_pilots
from pymc_mixml._evidence.verdict import USE_AUTO, checked
from pymc_mixml._mcmc.proposals.labelled import MAX_LABELS
from pymc_mixml._pymc.density.target import Population
from pymc_mixml._pymc.graph.faults import ImpossibleData

# The fraction of the budget for the named method, if a check is to follow.
_OWN_FRACTION = 0.7
# A check works to twice the method's target, and no finer than this.
_FINEST_CHECK = 0.04

# The user's chains, or none.
Chains = Sequence[Population]


def _samples(task: Task, chains: Chains) -> Chains:
    return chains or run_pilots(task, []).populations


def _bridge(task: Task, chains: Chains, fraction: float) -> DensityEstimator:
    if density_auto.is_for_gradients(task):
        return density_auto.annealed_bridge(task, chains, searches=False)
    return Bridge(task, _samples(task, chains))


def _importance(task: Task, chains: Chains, fraction: float) -> Importance:
    pilots = run_pilots(task, chains)
    if pilots.smc.posterior is None and not pilots.search.distinct():
        raise ImpossibleData
    return Importance(task, pilots.search.distinct(), pilots.smc, chains)


def _annealing(task: Task, chains: Chains, fraction: float) -> Annealing:
    return Annealing(task, Bridge(task, run_pilots(task, chains).populations).start().proposal)


def _tempering(task: Task, chains: Chains, fraction: float) -> Tempering:
    pilots = run_pilots(task, chains)
    return Tempering(task, pilots.smc, pilots.initial_values, fraction * task.budget.left)


def _data_tempering(task: Task, chains: Chains, fraction: float) -> DataTempering:
    if (path := find_path(task)) is None:
        raise ValueError(
            "method='arrivals' needs a mixture over at least four rows, whose density can be "
            "compiled. Use method='tempering'."
        )
    return DataTempering(task, path, fraction * task.budget.left)


# Each makes its estimator, which is to plan on a fraction of the budget.
METHODS: dict[str, Callable[[Task, Chains, float], DensityEstimator]] = {
    "annealing": _annealing,
    "arrivals": _data_tempering,
    "bridge": _bridge,
    "gelfand_dey": lambda task, chains, fraction: GelfandDey(task, _samples(task, chains)),
    "importance": _importance,
    "prior": lambda task, chains, fraction: PriorSampling(task),
    "tempering": _tempering,
}
# Those whose number is only as good as the draws that they are given.
RELY_ON_DRAWS = ("bridge", "gelfand_dey")
FROM_THE_PRIOR = ("arrivals", "prior", "tempering")
SUM_OVER_LABELLINGS = ("annealing", "bridge", "gelfand_dey", "importance")


def estimate(
    task: Task, method: str, chains: Chains, target_se: float, cross_check: bool
) -> Estimate:
    """SMC from the prior is checked by a bridge from its particles, and the rest by "auto"."""
    budget, fraction = task.budget, _OWN_FRACTION if cross_check else 1.0
    estimator = METHODS[method](task, chains, fraction).start()
    result = refine(estimator, target_se, fraction * budget.seconds - budget.spent)
    if not cross_check:
        return result
    check_se = max(2 * target_se, _FINEST_CHECK)
    if not isinstance(estimator, Tempering | DataTempering):
        check = density_auto.estimate(task, chains, check_se)[0]
        return checked(result, replace(check, method="an exploration from the prior"), USE_AUTO)
    if task.target.labels.k > MAX_LABELS:
        return result
    others = estimator.given if isinstance(estimator, Tempering) else chains
    bridge = Bridge(task, [*estimator.populations(), *others]).start()
    return checked(result, refine(bridge, check_se), USE_AUTO)
