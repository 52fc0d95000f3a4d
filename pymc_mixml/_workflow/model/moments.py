"""A model's own weights, and its components' own means and standard deviations, at each draw.

Where the weights w or a component's mean m and variance v vary by row i, they are pooled:

    weight = mean_i w_i,    mean = sum_i w_i m_i / sum_i w_i,
    variance = sum_i w_i (v_i + (m_i - mean)^2) / sum_i w_i.

A censored component is described as it was before censoring. What the graph does not show, such as
the moments of a density written by hand, comes from the rows allocated to each component, under
independent Exponential(1) weights: the Bayesian bootstrap (Rubin, 1981).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_mixml._core.doubts import warn
from pymc_mixml._numerics.resampling import draw_rows, evenly
from pymc_mixml._pymc.graph.batched import at_draws
from pymc_mixml._pymc.graph.components import central_values, observed_values
from pymc_mixml._pymc.graph.evaluate import name_of
from pymc_mixml._pymc.graph.structure import (
    Structure,
    allocation_weights,
    count_levels,
    free_parents,
    mixture_priors,
    parameters_of,
    without_gaps,
)
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml._workflow.responsibilities import Responsibilities
from pymc_mixml.families._base import Entry

# Where a graph has a value for each row, it is evaluated at fewer draws: about so many numbers.
_NUMBERS, _FEWEST_DRAWS, _BOOTSTRAP_DRAWS = 10_000_000, 100, 1000


def _student(nu: Any, mu: Any, variance: Any) -> tuple[Any, Any]:
    return mu, variance * pt.switch(nu > 2, nu / (nu - 2), np.inf)


def _lognormal(mu: Any, sigma: Any) -> tuple[Any, Any]:
    return pt.exp(mu + sigma**2 / 2), pt.expm1(sigma**2) * pt.exp(2 * mu + sigma**2)


def _weibull(shape: Any, scale: Any) -> tuple[Any, Any]:
    first, second = pt.gamma(1 + 1 / shape), pt.gamma(1 + 2 / shape)
    return scale * first, scale**2 * (second - first**2)


def _diagonal(matrix: Any) -> Any:
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


# The mean and the variance, from the parameters as PyTensor holds them.
MOMENTS: dict[Any, Callable[..., tuple[Any, Any]]] = {
    pm.Normal: lambda mu, sigma: (mu, sigma**2),
    pm.StudentT: lambda nu, mu, sigma: _student(nu, mu, sigma**2),
    pm.Laplace: lambda mu, b: (mu, 2 * b**2),
    pm.Logistic: lambda mu, s: (mu, (np.pi * s) ** 2 / 3),
    pm.LogNormal: _lognormal,
    pm.Exponential: lambda scale: (scale, scale**2),
    pm.Gamma: lambda shape, scale: (shape * scale, shape * scale**2),
    pm.Weibull: _weibull,
    pm.Beta: lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    pm.Uniform: lambda a, b: ((a + b) / 2, (b - a) ** 2 / 12),
    pm.Poisson: lambda mu: (mu, mu),
    pm.NegativeBinomial: lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
    pm.Bernoulli: lambda p: (p, p * (1 - p)),
    pm.Binomial: lambda n, p: (n * p, n * p * (1 - p)),
    pm.DiracDelta: lambda c: (c, 0 * c),
    pm.MvNormal: lambda mu, cov: (mu, _diagonal(cov)),
    pm.MvStudentT: lambda nu, mu, scale: _student(nu[..., None], mu, _diagonal(scale)),
    pm.Multinomial: lambda n, p: (n[..., None] * p, n[..., None] * p * (1 - p)),
}


def _is_censored(rv: Any) -> bool:
    return name_of(without_gaps(rv).owner) == "CensoredRV"


def moments_of(rv: Any) -> tuple[Any, Any] | None:
    """Graphs of a distribution's mean and variance, if it is one of `MOMENTS`."""
    rv = without_gaps(rv).owner.inputs[0] if _is_censored(rv) else without_gaps(rv)
    formula = next((x for law, x in MOMENTS.items() if isinstance(rv.owner.op, law)), None)
    if formula is None:
        return None
    return formula(*(x.astype("float64") for x in parameters_of(rv)))


def _at_draws(fit: Fit, graphs: list[Any]) -> list[np.ndarray] | None:
    """Each (S, ...). None if the draws lack a variable that they need."""
    if any(rv.name not in fit.values for rv in free_parents(fit.model, graphs)):
        return None

    def at(draws: np.ndarray) -> list[np.ndarray]:
        named = {str(i): graph for i, graph in enumerate(graphs)}
        found = at_draws(fit.model, fit.take(draws), named).values()
        return [np.broadcast_to(x, (len(draws), *x.shape[1:])) for x in found]

    size = sum(x.size for x in at(np.arange(1)))
    return at(evenly(fit.size, max(_NUMBERS // size, _FEWEST_DRAWS)))


def _emissions(fit: Fit, states: Any) -> Iterator[Structure]:
    """The observed variables that have a row for each state of a chain, as if those were apart."""
    central = central_values(fit.model)
    alike = pt.as_tensor(np.ones(count_levels(states, central)))
    for rv in fit.model.observed_RVs:
        structure = Structure(rv, alike, (rv,), states)
        if states in free_parents(fit.model, rv.owner.inputs) and (
            observed_values(fit.model, structure).shape[:1] == central[states].shape
        ):
            yield structure


def _behind(fit: Fit, name: str) -> list[Structure]:
    """The mixtures whose components a table of responsibilities with this name is about."""
    if fit.latent is not None and fit.latent.is_chain and name in fit.discrete_names:
        return list(_emissions(fit, fit.model[name]))
    return [
        each for each in fit.mixtures if name in (each.name, getattr(each.allocation, "name", ""))
    ]


def weights(fit: Fit, name: str, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(S, K), for the table of responsibilities with this name."""
    if fit.latent is not None and fit.latent.is_chain:
        # A chain has no weights but the shares of its time.
        return sizes / sizes.sum(axis=1, keepdims=True)
    k = sizes.shape[1]
    graphs = [each.weights for each in _behind(fit, name) if not each.is_implicit]
    if fit.latent is not None and fit.model[name] in mixture_priors(fit.model.free_RVs):
        graphs = [fit.model[name].owner.inputs[1]]
    if name in fit.discrete_names:
        graphs.append(allocation_weights(fit.model[name]))
    if graphs and graphs[0] is not None and (found := _at_draws(fit, graphs[:1])) is not None:
        return found[0].reshape(len(found[0]), -1, k).mean(axis=1)
    # In a sum written by hand, the weights are the one simplex that moves with the labels.
    simplexes = [
        fit.values[each]
        for each in (fit.symmetry.names if fit.symmetry else ())
        if isinstance(fit.model[each].owner.op, pm.Dirichlet) and fit.values[each].shape[1:] == (k,)
    ]
    if len(simplexes) == 1:
        return simplexes[0]
    masses = rng.gamma(sizes)
    return masses / masses.sum(axis=1, keepdims=True)


def _component_graphs(structure: Structure, k: int, n: int) -> list[Any] | None:
    """Means and variances by turns: one pair with an axis of components, or a pair for each."""
    pairs = list(map(moments_of, structure.components))
    if structure.is_implicit or any(pair is None for pair in pairs):
        return None
    graphs = [graph for pair in pairs for graph in pair or ()]
    if (allocation := structure.allocation) is None:
        return graphs
    labels = (pt.as_tensor(np.full(n, j, allocation.dtype)) for j in range(k))
    return [x for z in labels for x in graph_replace(graphs, {allocation: z}, strict=False)]


def _aligned(array: np.ndarray, ndim: int) -> np.ndarray:
    """Draws of a graph, with axes of length one added so that it has so many after the first."""
    return array.reshape(len(array), *(1,) * (ndim + 1 - array.ndim), *array.shape[1:])


def _from_graph(fit: Fit, structure: Structure, k: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Means and standard deviations, each (S, columns or 1, K)."""
    shape, rv = observed_values(fit.model, structure).shape, without_gaps(structure.components[0])
    graphs = _component_graphs(structure, k, shape[0]) if len(shape) in (1, 2) else None
    if graphs is None or (found := _at_draws(fit, [structure.weights, *graphs])) is None:
        return None
    (shares, *moments), ndim, is_vector = found, len(shape), rv.owner.op.ndim_supp > 0
    if structure.batched:
        means, variances = (_aligned(x, ndim + 1) for x in moments)
        means, variances = (x.mT if is_vector else x for x in (means, variances))
    else:
        parts = np.broadcast_arrays(*(_aligned(x, ndim) for x in moments))
        means, variances = np.stack(parts[::2], -1), np.stack(parts[1::2], -1)
    if is_vector or structure.allocation is not None or ndim == 1:
        shares = _aligned(shares, 2)[:, :, None]
    if ndim == 1:
        means, variances = means[:, :, None], variances[:, :, None]
    # All are now (S, rows, columns, K).
    shares, means, variances = np.broadcast_arrays(_aligned(shares, 3) + 1e-300, means, variances)
    mean = np.average(means, axis=1, weights=shares)
    variance = np.average(variances + (means - mean[:, None]) ** 2, axis=1, weights=shares)
    return mean, np.sqrt(variance)


def _from_rows(
    fit: Fit, data: np.ndarray, table: Responsibilities, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same by the Bayesian bootstrap. The table has a column for each row, or for each cell."""
    is_cellwise = data.ndim == 2 and table.n == data.size and len(data) > data.shape[1]
    data = data if is_cellwise else data.reshape(table.n, -1)
    centre = np.nanmean(data, axis=0)
    centred, sums = np.nan_to_num(data - centre), []
    powers = np.stack([~np.isnan(data), centred, centred**2])
    count = np.clip(10 * _NUMBERS // (table.k * table.n), _FEWEST_DRAWS, _BOOTSTRAP_DRAWS)
    for _, part in table.pieces(evenly(fit.size, count)):
        labels = draw_rows(np.moveaxis(part, 1, 0).reshape(table.k, -1), rng)
        is_member = labels.reshape(len(part), 1, -1) == np.arange(table.k)[:, None]
        # An empty component gets the rows that it would fit best.
        masses = (is_member + 1e-9 * part + 1e-200) * rng.exponential(size=part[:, :1].shape)
        masses = np.broadcast_to(
            masses.reshape(*part.shape[:2], len(data), -1), (*part.shape[:2], *data.shape)
        )
        sums.append(np.einsum("skic,pic->psck", masses, powers))
    totals, firsts, seconds = np.concatenate(sums, axis=1)
    means = firsts / totals
    return means + centre[:, None], np.sqrt(np.maximum(seconds / totals - means**2, 0))


def profile(fit: Fit, table: Responsibilities, rng: np.random.Generator) -> Iterator[Entry]:
    """For each observed variable whose rows the table allocates, column by column."""
    for structure in _behind(fit, table.name):
        if table.paths is None and structure.name not in fit.allocated_by_row:
            continue
        data, found = observed_values(fit.model, structure), _from_graph(fit, structure, table.k)
        if found is None and any(map(_is_censored, structure.components)):
            warn(
                f"{structure.name!r} is censored, so its rows do not show its components' means, "
                "and their distribution has no known formula. Read their parameters in az.summary."
            )
            continue
        means, spreads = found or _from_rows(fit, data, table, rng)
        is_table = data.ndim == 2 and (means.shape[1] > 1 or table.n == len(data))
        columns = fit.labels_of(structure.name, -1, data.shape[1]) if is_table else [structure.name]
        if is_table and len(_behind(fit, table.name)) > 1:
            columns = [f"{structure.name}[{column}]" for column in columns]
        for i, column in enumerate(columns):
            own = min(i, means.shape[1] - 1)
            yield from (Entry(column, "mean", means[:, own]), Entry(column, "sd", spreads[:, own]))
