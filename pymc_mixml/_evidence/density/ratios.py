"""What the bridge and Gelfand and Dey's estimator average: log(p(y, x) / q(x)).

It is taken along Metropolis chains on the posterior, and at fresh draws from the proposal q. Both
come from `chains`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from pymc_mixml._core.compat import pareto_k
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._evidence.density.chains import JOBS, Chains
from pymc_mixml._evidence.density.task import DensityEstimator, Task
from pymc_mixml._evidence.verdict import WORK_HARDER, uneven_weights
from pymc_mixml._mcmc.proposals.labelled import Proposal
from pymc_mixml._numerics.averages import Average
from pymc_mixml._pymc.density.target import Population

_MOST_SWEEPS = 2000
_LEAST_EFFECTIVE = 100
# Standard errors between the chains' two halves that ask for more work, and that raise a doubt.
_SOME_DRIFT, _MUCH_DRIFT = 3, 5


class RatioEstimator(DensityEstimator):
    """Chains started from some samples of the posterior, and a proposal fitted to other chains.

    The chains of each sample form a group: groups that stay apart show a mistake in the weights of
    modes that no single chain would.
    """

    method: str
    proposal: Proposal
    population: Population

    def __init__(self, task: Task, samples: Sequence[Population]) -> None:
        super().__init__(task)
        self._samples, count = samples, JOBS * task.size.chains
        self.groups = np.arange(count) * len(samples) // count
        self.at_posterior = self.at_proposal = np.empty((0, count))

    def start(self) -> Self:
        self._chains = chains = Chains(self.task, self.budget, self._samples, self.groups)
        self.proposal, self.warm_up = chains.moves.proposal, chains.last_ratios
        self.most_effort = _MOST_SWEEPS * JOBS * chains.sweep_seconds(measure=True)
        self._extend(max(24, 4 * self.task.size.sweeps))
        return self

    @abstractmethod
    def average(self, at_posterior: np.ndarray) -> tuple[Average, np.ndarray]:
        """From ratios (chain, sweep): the estimate, and the chains' terms with a mean of one."""

    def shortfall(self, target_se: float) -> float:
        return max(super().shortfall(target_se), 2.0 * (self._drift > _SOME_DRIFT))

    def step(self, growth: float) -> None:
        self._extend(int(len(self.at_posterior) * (growth - 1)))

    def _extend(self, sweeps: int) -> None:
        _, at_posterior, at_proposal = self._chains.run(sweeps, measure=True)
        self.at_posterior = np.vstack([self.at_posterior, at_posterior])
        self.at_proposal = np.vstack([self.at_proposal, at_proposal])
        self.effort = len(self.at_posterior) * JOBS * self._chains.sweep_seconds(measure=True)
        # The longer the chains, the more of their start is forgotten.
        result, terms = self.average(self.at_posterior[len(self.at_posterior) // 5 :].T)
        # Chains that were still spreading when the fitting had to end may have as far to go.
        se, self._drift = self._widened(float(np.hypot(result.se, self._chains.rise)), terms)
        # The terms are bounded, so this tail is a measure of fit and no reason for doubt.
        diagnostics = {"ess": result.ess, "pareto_k": pareto_k(self.at_proposal)}
        estimate = Estimate(result.log_value, se, self.method, diagnostics=diagnostics)
        if result.ess < _LEAST_EFFECTIVE:
            cure = "Raise budget=, or try method='tempering'."
            estimate = estimate.doubted(uneven_weights(self.method, result.ess, cure))
        elif self._drift > _MUCH_DRIFT:
            sentence = "The estimate was still drifting, so the chains had not settled."
            estimate = estimate.doubted(Doubt(Code.POOR_MIXING, sentence, WORK_HARDER))
        self.population = self._chains.population
        self.points = self.population.points
        self.record(estimate)

    def _widened(self, se: float, terms: np.ndarray) -> tuple[float, float]:
        """The error with any disagreement between groups or halves added, and the halves' z."""
        if not np.isfinite(terms).all():
            return np.inf, 0.0
        by_chain = terms.mean(axis=1)
        within = by_chain.var(ddof=1) / len(by_chain)
        counts = np.bincount(self.groups)
        by_group = np.bincount(self.groups, by_chain)[counts > 0] / counts[counts > 0]
        between = by_group.var(ddof=1) / len(by_group) if len(by_group) > 1 else 0.0
        half = terms.shape[1] // 2
        change = terms[:, half:].mean(axis=1) - terms[:, :half].mean(axis=1)
        noise = change.var(ddof=1) / len(change)
        excess = max(between - within, 0.0) + max(change.mean() ** 2 - 2 * noise, 0.0)
        return float(np.sqrt(se**2 + excess)), float(abs(change.mean()) / np.sqrt(noise + 1e-6))
