"""Components of any kind with nothing left to learn, so that only the weights are unknown.

The features are each component's log density, and a row of the prior names its own feature.
"""

import numpy as np

from pymc_mixml._mixture.components import Components

# Stands for a density of zero beside the best component's.
_IMPOSSIBLE = -1e4


def _natural(prior: np.ndarray, theta: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    for j in range(len(out)):
        for f in range(out.shape[1]):
            out[j, f] = 1.0 if f == prior[j, 0] else 0.0


def _draw(
    prior: np.ndarray,
    statistics: np.ndarray,
    theta: np.ndarray,
    fresh: int,
    stream: np.ndarray,
    work: np.ndarray,
) -> None:
    """There is nothing to draw."""


def _marginal(
    prior: np.ndarray,
    statistics: np.ndarray,
    theta: np.ndarray,
    collapse: int,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    for i in range(out.size):
        out[i] = 0.0
        for j in range(len(statistics)):
            out[i] += statistics[j, int(prior[j, 0]), i]


def _log_prior(prior: np.ndarray, theta: np.ndarray) -> float:
    return 0.0


class KnownComponents(Components):
    kernels = (_natural, _draw, _marginal, _log_prior)
    width = 0
    free_parameters = 0

    def __init__(self, log_densities: np.ndarray) -> None:
        """From (K, n) log densities."""
        best = log_densities.max(axis=0)
        with np.errstate(invalid="ignore"):
            relative = np.fmax(log_densities - best, _IMPOSSIBLE)
        self.features = np.vstack([np.ones_like(best), relative])
        self.log_base = float(best.sum())
        self.coordinates = np.exp(relative.T)
        self.prior = np.arange(1.0, len(relative) + 1).reshape(-1, 1)

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        return theta
