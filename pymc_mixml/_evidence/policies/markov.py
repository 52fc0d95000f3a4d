"""What `select` does for one K of a hidden Markov mixture with closed-form kernels.

SMC along the rows gives the estimate. The check is the same in another order of the rows, so that
it meets other modes on its way.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mixml._conjugate.draws.labels import stable_orders
from pymc_mixml._conjugate.markov import stationary
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.draws import UNRELIABLE_EVIDENCE, capacity
from pymc_mixml._core.estimate import Estimate, Settings, StoredDraws
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.estimator import refine
from pymc_mixml._evidence.jobs import Request, Solution
from pymc_mixml._evidence.markov_smc import MarkovSMC
from pymc_mixml._evidence.policies.model import Models
from pymc_mixml._evidence.verdict import CHECK_SE, WORK_HARDER, checked, concluded
from pymc_mixml._numerics.labellings import reordered
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml.families._markov import TRANSITION
from pymc_mixml.families._problem import Problem

# The check's fraction of the budget.
_CHECK = 0.3


@dataclass(frozen=True)
class MarkovMixtures:
    """A source of jobs."""

    problem: Problem

    def solve(self, k: int, settings: Settings, request: Request) -> Solution:
        if k == 1:
            return Models(self.problem.model, "auto", {}).solve(k, settings, request)
        model, budget = self.problem.hidden_markov(k), Budget(settings.budget)
        share = 1 - _CHECK * request.cross_check
        own = MarkovSMC(model, settings, budget.account(share * budget.seconds)).start()
        result = refine(own, settings.target_se)
        if request.cross_check:
            other = MarkovSMC(model, settings, budget.account()).start()
            check = refine(other, max(CHECK_SE, 2 * settings.target_se))
            result = checked(
                result, replace(check, method="another order of the rows"), WORK_HARDER
            )
        result = concluded(result.doubted(model.components.infinite_evidence()), settings)
        return replace(result, draws=self._stored(k, *own.draws, result)), {}

    def _stored(
        self, k: int, theta: np.ndarray, transitions: np.ndarray, result: Estimate
    ) -> StoredDraws:
        """Relabelled, as a mixture whose weights are the states' shares of the time."""
        kept = evenly(len(theta), capacity(theta[0].size + k * k))
        mixture, transitions = self.problem.mixture(k), transitions[kept]
        draws = Draws(theta[kept], np.log(stationary(transitions)), np.zeros((len(kept), 0)))
        orders = stable_orders(mixture, draws)
        values = self.problem.binding(mixture).to_variables(draws.permuted(orders))
        del values["w"]
        values[TRANSITION] = reordered(reordered(transitions, orders), orders, 2)
        return StoredDraws(
            values, len(kept), Verdict.of([UNRELIABLE_EVIDENCE] * bool(result.doubts)), k
        )
