"""A model's normal components as those of the family `MvNormal`, whose pass over rows is compiled.

Given a draw, new rows do not depend on the prior. So any model whose rows share normal components
can borrow the family's kernels, once its means and covariances are put in the family's variables.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_mixml._core.doubts import Verdict
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.graph.batched import at_draws
from pymc_mixml._pymc.graph.structure import parameters_of, without_gaps
from pymc_mixml._workflow.family.fitted import FamilyFit
from pymc_mixml._workflow.fitted import Rows
from pymc_mixml._workflow.model import responsibilities
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml.families._base import Observations
from pymc_mixml.families._linear.mvnormal import MvNormal
from pymc_mixml.families._origin import Origin
from pymc_mixml.families._problem import Problem

# The numbers that a graph may hold at once, over the draws and the data's rows.
_NUMBERS = 10_000_000
# The two must agree to so many nats, at so many draws and rows of the data.
_TOLERANCE, _CHECKED_DRAWS, _CHECKED_ROWS = 1e-6, 16, 64


def _first_row(graph: Any, ndim: int) -> Any:
    graph = pt.atleast_Nd(graph, n=ndim)
    return graph[(0,) * (graph.ndim - ndim)]


def _graphs(fit: Fit, k: int) -> list[Any] | None:
    """The weights, and then means and covariances by turns, as in `moments`."""
    structure, graphs = fit.structure, []
    for rv in map(without_gaps, structure.components):
        if not isinstance(rv.owner.op, pm.MvNormal if fit.data.ndim == 2 else pm.Normal):
            return None
        mu, spread = parameters_of(rv)
        if fit.data.ndim == 1:
            mu, spread = mu[..., None], spread[..., None, None] ** 2
        graphs += [_first_row(mu, 1 + structure.batched), _first_row(spread, 2 + structure.batched)]
    if (z := structure.allocation) is not None:
        labels = (pt.as_tensor(np.full(len(fit.data), j, z.dtype)) for j in range(k))
        graphs = [x for each in labels for x in graph_replace(graphs, {z: each}, strict=False)]
    return [_first_row(structure.weights, 1), *graphs]


def _parameters(fit: Fit, graphs: list[Any], k: int) -> list[np.ndarray]:
    """(S, K), (S, K, d) and (S, K, d, d)."""
    d, named, parts = fit.data[0].size, {str(i): x for i, x in enumerate(graphs)}, []
    count = min(fit.size, 1 + fit.size * fit.data.size * d // _NUMBERS)
    for draws in np.array_split(np.arange(fit.size), count):
        w, *rest = at_draws(fit.model, fit.take(draws), named).values()
        if not fit.structure.batched:
            rest = [np.stack(np.broadcast_arrays(*rest[i::2]), axis=1) for i in range(2)]
        pairs = enumerate((w, *rest))
        parts.append([np.broadcast_to(x, (len(draws), k, *(d,) * i)) for i, x in pairs])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def as_family(fit: Fit, cores: int) -> FamilyFit | None:
    """For a model whose rows share their parameters. None unless it agrees with the graph."""
    rows = fit.data[evenly(len(fit.data), _CHECKED_ROWS)]
    table, draws = responsibilities.log_terms(fit, rows), evenly(fit.size, _CHECKED_DRAWS)
    if fit.structure.is_implicit or (graphs := _graphs(fit, table.k)) is None:
        return None
    data = fit.data.reshape(len(fit.data), -1).astype(float)
    scales = np.nan_to_num(np.nanvar(data, axis=0))
    try:
        family = MvNormal(psi=np.where(scales > 0, scales, 1.0))._resolved(data)
        w, mu, cov = _parameters(fit, graphs, table.k)
        values = {"w": w, "mu": mu, **family._bartlett(np.linalg.cholesky(cov))}
    except ValueError:
        # Too many columns, or a covariance that is singular.
        return None
    observations = Observations(data, tuple(range(data.shape[1])))
    problem = Problem(observations, family, 1.0, Origin.plain(len(data)))
    found = FamilyFit(problem, table.k, values, Verdict(), cores)
    ours = found.log_predictive(Rows(rows.reshape(len(rows), -1)), draws).by_draw
    return found if np.allclose(ours, log_sum(table.at(draws), 1), 0, _TOLERANCE) else None
