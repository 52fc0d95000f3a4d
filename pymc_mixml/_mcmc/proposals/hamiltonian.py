"""Hamiltonian Monte Carlo for many chains at once, which follows a curved ridge to its ends.

With u the scores of a point under a proposal of one term, and a standard normal momentum m, a
leapfrog step of size e is

    m += e g(u) / 2,    u += e m,    m += e g(u) / 2,

where g is the gradient of the log posterior in u. The end of many steps is accepted with the
probability min(1, p(u') exp(-|m'|^2 / 2) / (p(u) exp(-|m|^2 / 2))) (Neal, 2011). That is exact for
any g, so the gradient is taken in the term's own labelling, even if the prior tells labels apart.
"""

import numpy as np

from pymc_mixml._mcmc.proposals.labelled import Proposal, Routed
from pymc_mixml._mcmc.proposals.metropolis import metropolis
from pymc_mixml._pymc.density.target import Population, Target

_LEAPFROGS = 50
FIRST_STEP_SIZE, _ACCEPTANCE = 0.1, 0.65
# Each chain's steps are shorter or longer by up to so many nats, since a funnel needs both.
_SHORTEST, _LONGEST = -1.2, 0.4


def trajectory_seconds(target: Target, whole: Proposal, count: int) -> float:
    assert target.gradient is not None
    return (_LEAPFROGS + 1) * (target.gradient.seconds(count) + whole.seconds(count) / 20)


def trajectory(
    target: Target, whole: Proposal, state: Population, step_size: float, rng: np.random.Generator
) -> tuple[Population, float]:
    """The chains after one trajectory each, and the fraction that moved."""
    gradient, mixture = target.gradient, whole.mixture
    assert gradient is not None
    steps = step_size * np.exp(rng.uniform(_SHORTEST, _LONGEST, len(state.rest)))

    def half_kick(scores: np.ndarray) -> np.ndarray:
        slopes = mixture.factors[0].T @ gradient(mixture.points_at(before.term, scores))
        return steps / 2 * np.where(np.isfinite(slopes), slopes, 0.0)

    def log_odds(routed: Routed, momenta: np.ndarray) -> np.ndarray:
        """Of the labelling's route and the momenta, up to a constant of the labelling."""
        log_route = mixture.log_density(routed.term, routed.scores) - routed.log_density
        return log_route - np.square(momenta).sum(axis=0) / 2

    with np.errstate(all="ignore"):
        before = whole.route(state.points, rng)
        first = rng.standard_normal(before.scores.shape)
        scores, momenta, kick = before.scores, first, half_kick(before.scores)
        for _ in range(_LEAPFROGS):
            momenta = momenta + kick
            scores = scores + steps * momenta
            kick = half_kick(scores)
            momenta = momenta + kick
        points, after = whole.place(before.term, before.order, scores)
        state, accept = metropolis(
            target, state, points, 1.0, rng, log_odds(after, momenta) - log_odds(before, first)
        )
    return state, float(accept.mean())


def tuned(step_size: float, acceptance: float) -> float:
    return step_size * float(np.exp(1.5 * (acceptance - _ACCEPTANCE)))
