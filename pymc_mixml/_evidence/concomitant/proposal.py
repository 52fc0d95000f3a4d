"""The importance density of `_conjugate/conditionals.py`, for weights that depend on covariates.

Take M posterior draws, and the expected statistics s of the allocations under each. Then

    q(theta, g) = the mean over s of p(theta, g) p(y, s | theta, g)^power / Z(s),

with g the logit's coefficients. Each term is a conditional posterior. Where the classes overlap
those are much narrower than the posterior, and a power under one widens them. So q is a kernel
density estimate, and cross-validation chooses the power as it would a bandwidth (Duin 1976).

The logit's denominator is the same for every s and labelling, so the sum over labellings stays a
permanent. But Z(s) has no closed form in g, and g cannot be drawn exactly. So Laplace's
approximation stands for Z(s), and a Student t at the mode for the term's density of g. With u the
term over that t, the ratio that a bridge needs is

    r = u p(y, theta, g) / q(theta, g).

That is exact on the space that also holds s and its labelling. A posterior draw gets those in
proportion to their terms of q.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.conditionals import Conditionals
from pymc_mixml._conjugate.logit import Local, climbed
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._numerics.averages import log_mean_exp
from pymc_mixml._numerics.elementary import LOG_2PI
from pymc_mixml._numerics.labellings import balanced, draw_orders
from pymc_mixml._numerics.resampling import draw_rows, evenly

# Newton's steps for a term's mode, and how near to it they must come. The ratio u mends the rest.
_NEWTON_STEPS, _NEAR = 50, 0.2
_DEGREES_OF_FREEDOM = 8
_POWERS = (1.0, 0.8, 0.6, 0.45, 0.33)
# Cross-validation builds q on so many draws, and judges it on so many others.
_TRAINED, _HELD_OUT = 256, 128
# Terms that are held at once.
_HELD = 2**20


class Proposal:
    """Around flat ``centres``."""

    def __init__(self, mixture: Concomitant, centres: Draws, power: float) -> None:
        logit = replace(mixture.logit, counts=power * mixture.logit.counts)
        self._mixture, self._power = mixture, power
        self._tempered = tempered = replace(mixture, logit=logit)
        self._statistics = statistics = power * mixture.expectation(centres)[1]
        starts = logit.points(mixture.coefficients(centres))
        self._modes = modes = climbed(tempered.given(statistics), starts, _NEWTON_STEPS, _NEAR)
        volume = logit.size * LOG_2PI / 2 - modes.log_determinant
        log_joint = mixture.log_marginal(statistics) + modes.value + logit.log_constant + volume
        self._conditionals = Conditionals(mixture, statistics, log_joint)
        # The tails of many coefficients are seldom all heavy at once.
        self._student = stats.multivariate_t(
            shape=np.eye(logit.size), df=_DEGREES_OF_FREEDOM + logit.size
        )

    def _modes_of(self, chosen: np.ndarray) -> Local:
        return Local(*(x[chosen] for x in self._modes))

    def _log_u(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of the logit's points under the chosen terms, whose labels they have."""
        mode, there = self._modes_of(chosen), self._tempered.given(self._statistics[chosen])(points)
        normal = there.value - mode.value - points.shape[1] * LOG_2PI / 2
        return normal - self._student.logpdf(mode.steps_to(points))

    def log_ratio_to_q(self, draws: Draws) -> np.ndarray:
        """log(r / u), for flat draws."""
        return self._conditionals.log_ratio(draws, self._mixture.log_numerator(draws, self._power))

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Draws, np.ndarray]:
        """Flat draws, and their log r."""
        mixture, chosen = self._mixture, rng.integers(len(self._statistics), size=count)
        steps = self._student.rvs(count, random_state=rng).reshape(count, -1)
        points = self._modes_of(chosen).moved(steps)
        theta = mixture.draw_theta(self._statistics[chosen], rng)
        draws = mixture.joined(theta, mixture.logit.coefficients(points))
        return draws, self.log_ratio_to_q(draws) + self._log_u(chosen, points)

    def log_ratio(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """log r, for flat draws from the posterior."""
        (count,), mixture, parts = draws.shape, self._mixture, []
        for rows in np.array_split(np.arange(count), 1 + count * len(self._statistics) // _HELD):
            own = draws.take(rows)
            terms = self._conditionals.log_terms(own)
            log_q = log_mean_exp(terms, axis=1)
            chosen = draw_rows(np.exp(terms.T - log_q), rng)
            entries = self._statistics[chosen] @ mixture.natural(own).mT
            orders = draw_orders(balanced(entries.transpose(1, 2, 0))[0], rng).T
            points = mixture.logit.points(mixture.coefficients(own.permuted(orders)))
            parts.append(
                mixture.log_numerator(own, self._power) - log_q + self._log_u(chosen, points)
            )
        return np.concatenate(parts)


def spread_over(draws: Draws, count: int) -> Draws:
    """At most so many flat draws, evenly from all."""
    flat = draws.flat()
    return flat.take(evenly(flat.shape[0], count))


def best_power(mixture: Concomitant, trained: Draws, held_out: Draws) -> tuple[float, float]:
    """The one under which some chains' q is highest at other chains' draws, and the search's cost.

    It goes by a quartile: a bridge rests on the draws that q covers best, and not on stray chains.
    """
    trained, held_out = spread_over(trained, _TRAINED), spread_over(held_out, _HELD_OUT)
    losses: list[float] = []
    for power in _POWERS:
        ratios = Proposal(mixture, trained, power).log_ratio_to_q(held_out)
        losses.append(float(np.quantile(ratios, 0.25)))
        if losses[-1] > min(losses):
            break
    each = cost_of(mixture, trained.shape[0], held_out.shape[0])
    return _POWERS[np.argmin(losses)], len(losses) * each


def cost_of(mixture: Concomitant, centres: int, evaluations: int) -> float:
    """Nominal seconds to build q and to evaluate it."""
    building = centres * (2 * mixture.pass_cost + 4 * mixture.logit.cost)
    return building + evaluations * (2 * mixture.pass_cost + centres * mixture.pair_cost)
