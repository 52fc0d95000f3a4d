"""How large the runs on a log density are, and the two pilot runs that find where its mass lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.estimate import Settings
from pymc_mixml._evidence.density.smc import OVERLAP
from pymc_mixml._evidence.density.task import Size, Task
from pymc_mixml._evidence.density.tempering import Pilot, run_pilot
from pymc_mixml._mcmc.modes.search import Search
from pymc_mixml._mcmc.proposals.labelled import MAX_LABELS
from pymc_mixml._mcmc.proposals.metropolis import SWEEP
from pymc_mixml._pymc.density.target import Population, Target

# Chains in one job: the fewest, and the most for a rough target and for a fine one.
_FEWEST_CHAINS, _ROUGH_CHAINS, _FINE_CHAINS = 64, 150, 250
_FINE_SE = 0.05
# A pilot, the runs that follow it and a bridge cost about as much as this many SMC runs.
_RUNS_IN_ALL = 12
_TERMS = 10
# The fraction of the budget for the scans of a rough density.
_SCANNING = 0.2


def full_size(target: Target, settings: Settings, particles: int | None) -> Size:
    """For a hard posterior: the user's number of chains, or as many as the budget allows."""
    sweeps = min(2 + target.size // 5, 20)
    if particles is None:
        routing = costs.proposal(_TERMS, target.size, min(target.labels.k, MAX_LABELS), 500)
        sweep = costs.metropolis_sweep(SWEEP, target.seconds(500), routing) / 500
        stages = 8 + target.size
        affordable = settings.budget / (_RUNS_IN_ALL * stages * sweeps * sweep)
        most = _FINE_CHAINS if settings.target_se < _FINE_SE else _ROUGH_CHAINS
        particles = int(np.clip(affordable, _FEWEST_CHAINS, most))
    return Size(particles, sweeps, OVERLAP, _TERMS)


def small_size(task: Task) -> Size:
    """For an easy posterior: few short chains, long steps between stages, and simple proposals."""
    sweeps = min(1 + task.target.size // 7, 6)
    return Size(min(task.size.chains, _FEWEST_CHAINS), sweeps, overlap=0.5, terms=3)


class PilotRuns(NamedTuple):
    """One SMC run from the prior, and a search for modes by optimisation from its particles."""

    smc: Pilot
    search: Search
    # Draws around the search's modes, and the samples that were given.
    initial_values: list[Population]

    @property
    def populations(self) -> list[Population]:
        return [*self.smc.ends, *self.initial_values]

    def account_for(self, log_evidence: float) -> bool:
        """Whether either found about this much mass, so that no major mode seems to be unknown."""
        if self.search.may_lack_twins:
            return False
        return self.smc.accounts_for(log_evidence) or self.search.accounts_for(log_evidence)

    def found_more_than(self, log_evidence: float) -> bool:
        smc = self.smc
        return smc.posterior is not None and smc.log_evidence > log_evidence + smc.tolerance


def run_pilots(task: Task, given: Sequence[Population], is_brief: bool = False) -> PilotRuns:
    """A brief SMC run gives up after a third of the budget, and leaves more to the search."""
    budget, before = task.budget, task.budget.spent
    smc = run_pilot(task, max(budget.left / 3, 1.0) if is_brief else np.inf)
    # The search takes a few times what SMC took, and at most a quarter of the budget.
    seconds = min((4 if is_brief else 2) * (budget.spent - before), max(budget.left / 4, 0.2))
    task.settings.report("searching for modes")
    scans = task.progress.scans or max(_SCANNING * budget.left, 0.2)
    search = Search(task.target, smc.samples, seconds, task.spawn(), scans)
    task.progress.scans, task.target.peaks = search.scans, search.scans.peaks
    budget.record(search.spent)
    return PilotRuns(smc, search, [*search.populations(2 * task.size.chains), *given])
