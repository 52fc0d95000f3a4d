"""What predicts the class, with the classes held as they were measured.

For each posterior draw theta of the measurement model, one draw of the logit's coefficients g from

    p(g | theta) in proportion to p(g) prod_i sum_k P(k | x_i, g) f(y_i | theta_k).

This is the two-step estimator of Bakk and Kuha (2018), as a cut posterior (Plummer 2015): the
covariates never move theta, and its uncertainty is carried along. Each theta has a chain of its
own, which starts at its mode and runs until it has forgotten that. `_conjugate/logit.py` has the
model and the moves.
"""

import numpy as np

from pymc_mixml._conjugate.logit import Local, Logit, climbed, metropolis
from pymc_mixml._workflow.conclusions.measurement import information

# Newton's steps, and how near to the mode they must come, in standard deviations.
_NEWTON_STEPS, _NEAR = 30, 0.5
# A chain forgets its start as exp(-length), in the sum of its accepted steps' lengths.
_LENGTH, _MOST_STEPS = 3.0, 200
_LEAST_INFORMATION = 0.02


def draw_coefficients(
    logit: Logit, likelihoods: np.ndarray, responsibilities: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """(S, K, Q) from tables of (S, K, the logit's rows), and whether the chains ran long enough."""
    fractions = np.median(information(responsibilities, logit.counts), axis=0)
    fractions = fractions.clip(_LEAST_INFORMATION)

    def density(points: np.ndarray) -> Local:
        return logit.at(points, likelihoods, fractions.mean())

    start = np.zeros((len(likelihoods), logit.k, len(logit.rows)))
    start[..., 0] = np.log(responsibilities @ logit.counts + 1)
    here = climbed(density, logit.points(start), _NEWTON_STEPS, _NEAR)
    # The least informed direction takes the shortest steps for its width.
    left = _LENGTH * fractions.mean() / fractions[0]
    for _ in range(_MOST_STEPS):
        here, lengths = metropolis(density, here, rng)
        if (left := left - lengths.mean()) <= 0:
            break
    return logit.coefficients(here.point), bool(left <= 0)
