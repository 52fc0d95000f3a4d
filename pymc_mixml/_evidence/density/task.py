"""What the estimators of one density share: the target, the budget and the best result so far."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.estimator import Estimator
from pymc_mixml._mcmc.modes.restarts import Scans
from pymc_mixml._pymc.density.target import Target

# A job returns about this often, in nominal seconds, so that an interrupt is noticed.
JOB_SECONDS = 0.5


class Size(NamedTuple):
    """How large the estimators make their runs."""

    # Chains in one job, and the sweeps that it takes one to forget most of its past.
    chains: int
    sweeps: int
    # In a pilot run: the fraction of the particles that stays effective from one temperature to
    # the next, and the most terms in a proposal.
    overlap: float
    terms: int


@dataclass
class Progress:
    """What there is to show, should the budget end now."""

    best: Estimate | None = None
    # Points from the posterior, (size, any), as each source last saw it.
    points: dict[str, np.ndarray] = field(default_factory=dict)
    # An estimator and its check, once the check has a value and nothing else is in question.
    checking: tuple[Estimator, Estimator] | None = None
    # What scans for narrow modes have found. They are made once.
    scans: Scans | None = None
    _best_source: str = ""

    def points_behind(self, estimate: Estimate) -> np.ndarray:
        """Those of its own method, or else of the best estimate."""
        return self.points.get(
            estimate.method, self.points.get(self._best_source, np.empty((0, 0)))
        )

    def keep(self, source: str, estimate: Estimate, points: np.ndarray) -> None:
        """An estimate replaces an earlier one from its own source, or a worse one from another."""
        self.points[source] = points
        if self.best is None or source == self._best_source or _rank(estimate) < _rank(self.best):
            self.best, self._best_source = estimate, source


def _rank(estimate: Estimate) -> tuple[bool, float]:
    return bool(estimate.doubts), estimate.se


@dataclass(frozen=True)
class Task:
    target: Target
    settings: Settings
    budget: Budget
    size: Size
    progress: Progress = field(default_factory=Progress)

    def spawn(self) -> np.random.Generator:
        """A generator for one job, so that results do not depend on where or when jobs run."""
        return np.random.default_rng(self.settings.rng.integers(2**63, size=2))


class DensityEstimator(Estimator):
    """It plans on so many seconds, by default all that the task has left."""

    # Points from the posterior, (size, any), as it sees that now.
    points: np.ndarray

    def __init__(self, task: Task, seconds: float | None = None) -> None:
        super().__init__(task.settings, task.budget.account(seconds))
        self.task, self.target = task, task.target

    def record(self, estimate: Estimate) -> None:
        super().record(estimate)
        self.task.progress.keep(estimate.method, self.estimate, self.points)
