"""The evidence for one K of a mixture with closed-form kernels, whose weights have covariates.

1. The kernel route gives the plain model's evidence and draws, with its modes weighed.
2. SMC lets the slopes grow from there, which gives a rough estimate and draws.
3. Chains start at those, and a bridge gives another. Its proposal also covers the modes that EM
   finds, in case the covariates make one that the plain model lacks.
4. The more precise of the two is refined, and the other checks it.
"""

from dataclasses import replace

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.draws.mixing import doubt_about
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.draws import MOST_DRAWS, UNRELIABLE_EVIDENCE, capacity
from pymc_mixml._core.estimate import Estimate, Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.concomitant.bridge import Bridge
from pymc_mixml._evidence.concomitant.slopes import SlopePath
from pymc_mixml._evidence.conjugate.draws import draws_behind
from pymc_mixml._evidence.estimator import Estimator, ranked, refine
from pymc_mixml._evidence.gibbs_smc import GibbsSMC
from pymc_mixml._evidence.policies import conjugate
from pymc_mixml._evidence.verdict import CHECK_SE, WORK_HARDER, checked, concluded
from pymc_mixml._numerics.resampling import evenly

# Past this the bridge's sum over labellings is too dear, and the model takes the general route.
MOST_COMPONENTS = 12
# Fractions of the budget: for the plain model, for the first runs of SMC, and for the check.
_PLAIN, _FIRST_RUNS, _CHECK = 0.2, 0.02, 0.4
_STARTS = 16


def estimate(
    mixture: Concomitant, settings: Settings, cross_check: bool
) -> tuple[Estimate, Draws, Verdict]:
    """With flat draws, whose labels are as they come, and the verdict on those."""
    budget, target, rng = Budget(settings.budget), settings.target_se, settings.rng
    for_plain = replace(
        settings, target_se=min(target, CHECK_SE) / 2, budget=_PLAIN * budget.seconds
    )
    plain = conjugate.estimate(mixture.plain, None, "auto", for_plain, cross_check=cross_check)
    path = SlopePath.of(mixture, plain, draws_behind(plain, MOST_DRAWS, for_plain)[0])
    smc = GibbsSMC(path, settings, budget.account(_FIRST_RUNS * budget.seconds)).start()
    budget.record(for_plain.budget / 2 + mixture.search_cost(_STARTS))
    modes = mixture.searched(_STARTS, rng)
    bridge = Bridge(mixture, settings, budget.account(), path.draws(smc.particles), modes).start()
    both: list[Estimator] = [bridge, smc]
    best, other = sorted(both, key=lambda each: each.effort * each.shortfall(target))
    refine(best, target, (1 - _CHECK * cross_check) * budget.left)
    if cross_check or best.estimate.doubts:
        refine(other, max(CHECK_SE, 2 * target), budget.left)
    best, other = ranked(both, target)
    result = checked(best.estimate, other.estimate, WORK_HARDER) if cross_check else best.estimate
    result = concluded(result.doubted(mixture.components.infinite_evidence()), settings)
    draws = bridge.draws if best is bridge else path.draws(smc.particles)
    draws = draws.take(evenly(draws.shape[0], capacity(mixture.k * mixture.n_statistics)))
    doubt = doubt_about(mixture, draws, "mx.posterior runs them for longer.")
    return result, draws, Verdict.of([UNRELIABLE_EVIDENCE if result.doubts else doubt])
