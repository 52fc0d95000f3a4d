"""What predicts the class, with the classes held as they were measured.

For each posterior draw theta of the measurement model, one draw of the logit's coefficients g from

    p(g | theta) in proportion to p(g) prod_i sum_k P(k | x_i, g) f(y_i | theta_k).

This is the two-step estimator of Bakk and Kuha (2018), as a cut posterior (Plummer 2015): the
covariates never move theta, and its uncertainty is carried along. Each theta has a chain of its
own, which starts at its mode and runs until it has forgotten that. `_conjugate/logit.py` has the
model and the moves. The draws are then shifted, so that they average to the mode under the mean
responsibilities. `measurement` says why.
"""

import numpy as np

from pymc_mixml._conjugate.logit import Density, Logit, climbed, metropolis
from pymc_mixml._workflow.conclusions.measurement import information

# Newton's steps, and how near a chain's start and the centre come to their modes, in deviations.
_NEWTON_STEPS, _NEAR, _EXACT = 200, 0.5, 0.01
# A chain forgets its start as exp(-length), in the sum of its accepted steps' lengths.
_LENGTH, _MOST_STEPS = 3.0, 200
_LEAST_INFORMATION = 0.02


class Coefficients:
    """It takes in tables of (S, K, the logit's rows), first the mean's and then the draws'."""

    def __init__(self, logit: Logit, likelihoods: np.ndarray, responsibilities: np.ndarray) -> None:
        self._logit = logit
        self._fractions = information(responsibilities, logit.counts)[0].clip(_LEAST_INFORMATION)
        start = np.zeros((1, logit.k, len(logit.rows)))
        start[..., 0] = np.log(responsibilities @ logit.counts + 1)
        density = self._density(likelihoods)
        self._centre = climbed(density, logit.points(start), _NEWTON_STEPS, _EXACT).point
        self._points: list[np.ndarray] = []
        # Whether every chain ran long enough.
        self.has_settled = True

    def _density(self, likelihoods: np.ndarray) -> Density:
        tables = np.ascontiguousarray(likelihoods)
        return lambda points: self._logit.at(points, tables, self._fractions.mean())

    def add(self, likelihoods: np.ndarray, rng: np.random.Generator) -> None:
        density, starts = self._density(likelihoods), self._centre.repeat(len(likelihoods), axis=0)
        here = climbed(density, starts, _NEWTON_STEPS, _NEAR)
        # The least informed direction takes the shortest steps for its width.
        left = _LENGTH * self._fractions.mean() / self._fractions[0]
        for _ in range(_MOST_STEPS):
            here, lengths = metropolis(density, here, rng)
            if (left := left - lengths.mean()) <= 0:
                break
        self._points.append(here.point)
        self.has_settled &= bool(left <= 0)

    def draws(self) -> np.ndarray:
        """(S, K, Q)."""
        points = np.concatenate(self._points)
        return self._logit.coefficients(points - points.mean(axis=0) + self._centre)
