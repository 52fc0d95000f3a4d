"""From a start to a mode and its mass.

A BFGS ascent ends at a point a, with a factor F such that F F^T is about the inverse of minus the
Hessian of the log density. The mass of the unnormalised density p around a is estimated by
importance sampling (Gelman and Rubin, 1992):

    mass = mean_i p(x_i) / q(x_i),    x_i = a + F t_i,

where t_i has independent Student coordinates and q is the density of x_i.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from pymc_mixml._core import costs
from pymc_mixml._numerics.ascent import ascend
from pymc_mixml._numerics.averages import log_mean_exp
from pymc_mixml._pymc.density.target import Population, Target

# Draws around the end of each ascent, and their degrees of freedom.
DRAWS, _DEGREES = 100, 5.0
_LOG_DENSITY_AT_ZERO = float(student.logpdf(0, _DEGREES))


class Mode(NamedTuple):
    point: np.ndarray
    log_density: float
    # A square root of the inverse of its curvature.
    factor: np.ndarray
    # Draws around it with their log importance weights, whose mean is about its mass.
    draws: Population
    log_weights: np.ndarray
    log_mass: float


class CountedDensity:
    """The log posterior at points (size, B). ``spent`` counts its nominal seconds."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.spent = target, rng, 0.0
        # The most for one ascent.
        self.iterations = 30 + 4 * target.size

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.spent += self.target.seconds(points.shape[1]) + costs.BATCH * 3
        return np.add(*self.target(points))

    def modes_from(self, starts: np.ndarray, factors: np.ndarray) -> list[Mode | None]:
        """From (S, size) points and first guesses at their factors. None for one that is lost."""
        with np.errstate(all="ignore"):
            points, values, factors, _ = ascend(self, starts, factors, self.iterations)
        ends = zip(points, values, factors, strict=True)
        modes = (self.weighed(*end) if end[1] > -np.inf else None for end in ends)
        return [mode if mode and np.isfinite(mode.log_mass) else None for mode in modes]

    def weighed(self, point: np.ndarray, value: float, factor: np.ndarray) -> Mode:
        """A point, with the importance sample that estimates the mass around it."""
        scores = self.rng.standard_t(_DEGREES, (len(point), DRAWS))
        self.spent += self.target.seconds(DRAWS)
        log_student = _LOG_DENSITY_AT_ZERO - (_DEGREES + 1) / 2 * np.log1p(scores**2 / _DEGREES)
        with np.errstate(all="ignore"):
            draws = Population.at(self.target, point[:, None] + factor @ scores)
            logs = draws.log_density() - log_student.sum(axis=0) + np.linalg.slogdet(factor)[1]
            return Mode(point, value, factor, draws, logs, float(log_mean_exp(logs)))
