"""Components of any kind with nothing left to learn, so that only the weights are unknown.

The features are each component's log density, and a row of the prior names its own feature.
"""

import numpy as np

from pymc_mixml._conjugate.components import Components
from pymc_mixml._numerics.jit import Array
from pymc_mixml._pymc.graph.components import ComponentDensities
from pymc_mixml._pymc.graph.probe import Point
from pymc_mixml._pymc.recognition.binding import ComponentBinding, LinkBinding
from pymc_mixml._pymc.recognition.context import ComponentsAt, Context

# Stands for a density of zero beside the best component's.
_IMPOSSIBLE = -1e4
_OWN_FEATURE = 0


def _natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    for j in range(len(out)):
        for f in range(out.shape[1]):
            out[j, f] = 1.0 if f == prior[j, _OWN_FEATURE] else 0.0


def _draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    """There is nothing to draw."""


def _marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    for i in range(out.size):
        out[i] = 0.0
        for j in range(len(statistics)):
            out[i] += statistics[j, int(prior[j, _OWN_FEATURE]), i]


def _log_prior(prior: Array, theta: Array, work: Array) -> float:
    return 0.0


class KnownComponents(Components):
    kernels = (_natural, _draw, _marginal, _log_prior)
    width = 0
    free_parameters = 0

    def __init__(self, log_densities: np.ndarray) -> None:
        """From (K, n) log densities."""
        log_densities = np.asarray(log_densities, float)
        best = log_densities.max(axis=0)
        with np.errstate(invalid="ignore"):
            relative = np.fmax(log_densities - best, _IMPOSSIBLE)
        self.features = np.vstack([np.ones_like(best), relative])
        self.log_base = float(best.sum())
        self.coordinates = np.exp(relative.T)
        self.prior = np.arange(1.0, len(relative) + 1).reshape(-1, 1)

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        return theta


def read_known(context: Context) -> ComponentsAt:
    """Any components at all, with every parameter frozen."""
    probe = context.probe
    observed = probe.structure.observed
    densities = ComponentDensities(probe.structure, probe.observed.astype(observed.dtype))

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        no_variables = LinkBinding({}, np.empty((probe.k, 0)))
        return KnownComponents(densities.at(point, probe.n)), no_variables

    return at
