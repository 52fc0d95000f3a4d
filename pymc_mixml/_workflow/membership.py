"""`membership`: which component each observation belongs to.

With r[j, i] a relabelled draw's responsibility of component j for row i, and E the mean over draws:

    a row of the data   P(z_i = j)   = E r[j, i]
    two rows            P(z_i = z_h) = E sum over j of r[j, i] r[j, h]
    a new row x         P(z = j) is proportional to E w_j f_j(x)

Here z is an allocation, w_j a weight and f_j a component's density (Richardson and Green, 1997).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_mixml._core.compat import Result
from pymc_mixml._core.results import provenance
from pymc_mixml._core.runtime import RandomSeed, checkpoint
from pymc_mixml._workflow.fitted import Fitted, Rows, are_empty
from pymc_mixml._workflow.indexed import flat, with_index
from pymc_mixml._workflow.sources import Source
from pymc_mixml.families._subjects import SUBJECT

# Rows of responsibilities gathered for one update of the co-clustering matrix.
_ROWS_PER_PRODUCT = 512
# The matrix and one update of it then take 6.4 GB.
_MOST_COCLUSTERED = 20_000
# The matrix has so many entries that its worst one needs more draws: up to so many, as long as the
# draws times its entries stay under the second.
_COCLUSTERING_DRAWS, _COCLUSTERING_WORK = 10_000, 1e9


def of_data(fit: Fitted) -> np.ndarray:
    """The probabilities of the user's rows, (n, K), in the order to show the components."""
    return fit.mean_responsibilities()[fit.order].T[fit.own_rows.places]


def of_new(fit: Fitted, rows: Rows) -> np.ndarray:
    logs = fit.log_predictive(rows, np.arange(fit.size), keep_draws=False).components
    if len(impossible := np.flatnonzero(~np.isfinite(logs.max(axis=0)))):
        raise ValueError(
            f"No component can produce row {impossible[0]} of 'y', {rows.values[impossible[0]]}. "
            "Drop or correct it."
        )
    return softmax(logs[list(fit.names) or slice(None)], axis=0).T


def for_coclustering(source: Source) -> Fitted:
    """With more draws than a result keeps, where the rows are few."""
    observed = source.groups.get("observed_data", {})
    n = max((len(np.atleast_1d(x)) for x in observed.values()), default=_MOST_COCLUSTERED)
    wanted = int(min(_COCLUSTERING_DRAWS, _COCLUSTERING_WORK / n**2))
    return source.fitted(least=wanted) if wanted > 1000 else source.fitted()


def together(fit: Fitted, places: np.ndarray) -> np.ndarray:
    """The co-clustering matrix of rows in these places of the table."""
    if len(places) > _MOST_COCLUSTERED:
        raise ValueError(
            f"The co-clustering matrix is limited to {_MOST_COCLUSTERED:,} observations, and there "
            f"are {len(places):,}. Use the variables probability and cluster, which have no limit."
        )
    table = fit.own_rows.table.independent(np.random.default_rng(0))
    total = np.zeros((table.n, table.n))
    for _, part in table.in_pieces_of(_ROWS_PER_PRODUCT * table.n).pieces(np.arange(fit.size)):
        rows = part.reshape(-1, table.n)
        total += rows.T @ rows
        checkpoint()
    total /= fit.size
    if fit.own_rows.is_by_subject:
        np.fill_diagonal(total, 1.0)
    total = total[np.ix_(places, places)]
    np.fill_diagonal(total, 1.0)
    return total


def _in_empty_subjects(is_empty: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    return np.bincount(subjects, ~is_empty)[subjects] == 0


def _empty_in_data(fit: Fitted) -> np.ndarray:
    is_empty = np.zeros(len(fit.own_rows.places), dtype=bool)
    # A chain tells of the times at which nothing was seen.
    if (
        fit.problem
        and fit.problem.series is None
        and "y" in (origin := fit.problem.origin).left_out
    ):
        is_empty[origin.frequency == 0] = are_empty(origin.left_out["y"])
    return (
        _in_empty_subjects(is_empty, fit.own_rows.places)
        if fit.own_rows.is_by_subject
        else is_empty
    )


def _described(fit: Fitted, probability: np.ndarray, is_empty: np.ndarray) -> xr.Dataset:
    labels = np.array(list(fit.names.values())) if fit.names else np.arange(probability.shape[1])
    cluster = np.where(is_empty, "" if fit.names else -1, labels[probability.argmax(axis=1)])
    variables = {
        "probability": (("observation", "component"), probability),
        "cluster": ("observation", cluster),
    }
    return xr.Dataset(variables, {"component": labels}, provenance(**fit.verdict.attrs))


def membership(
    idata: Result,
    y: Any = None,
    *,
    given: Mapping[str, Any] | None = None,
    model: Any = None,
    k: int | None = None,
    coclustering: bool = False,
    draws: int | None = None,
    cores: int | None = None,
    var_name: str | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """The posterior probability that each observation belongs to each component.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `select` or `evidence`; the pair that `posterior` returns; draws from any
        sampler, which are relabelled first unless they have been; or a result of `em`, whose best
        mode is then the only draw.
    y : array_like of shape (m,) or (m, d), optional
        New observations to classify, which may have missing cells. Columns are matched by name.
        A table can also hold the covariates beside the response, or several observed variables
        that share one allocation, each under its name in the model. Default: the model's data.
    given : dict, optional
        The new observations' values of the model's ``pm.Data``, by name: ``"x"`` for
        ``Regression``, ``"n"`` for ``Binomial`` and ``"exposure"`` for ``Poisson``; and
        ``"subject"`` or ``"covariates"`` if `select` was given those. Without them, each new row
        is a new subject, and has the data's mean weights.
    model : pymc.Model, optional
        Default: the model on the context stack. For a result of `select`, as in `posterior`.
    k : int, optional
        For a result of `select`. Default: the most probable.
    coclustering : bool, default False
        Add the probability that two observations share a component, which no labelling affects.
    draws : int, optional
        How many posterior draws to use. Default: all that there are, or for a result those that it
        keeps. If a result keeps too few, more are sampled.
    cores : int, optional
        Threads; the answer does not depend on their number. Default: all, up to eight.
    var_name : str, optional
        The observed variable, if the model has several mixtures; or the allocations, if it has
        several sets of them.
    random_seed : int or Generator, optional
        For a result of `select`. Default: its own seed.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        ``probability`` (observation, component); ``cluster`` (observation,), the most probable
        component, or -1 for a row with no value at all ("" among names); and on request
        ``coclustering`` (observation, observation_bis). The
        observations are labelled by the data's index. With subjects, each row has its subject's
        probabilities, and a coordinate ``subject``. The attributes ``reliable`` and ``reason``
        hold the verdict on the draws.

    Examples
    --------
    The first five eruptions of Old Faithful are long (1) and short (0) by turns:

    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> mx.membership(result)["cluster"].values[:5].tolist()
    [1, 0, 1, 0, 1]

    Classify two new eruptions:

    >>> new = {"eruptions": [1.9, 4.5], "waiting": [52, 85]}
    >>> mx.membership(result, new)["probability"].round(2).values.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    if y is not None and coclustering:
        raise ValueError("coclustering=True describes the model's own data. Leave y out.")
    if y is None and given is not None:
        raise ValueError("given= holds the covariates of new observations. Pass those as y.")
    source = Source.of(idata, model, k, draws, cores, var_name, random_seed, progressbar)
    if y is not None:
        fit = source.fitted(same_data=False)
        rows, index, _ = fit.read(y, "y", given)
        is_empty = are_empty(rows.values)
        if fit.problem and SUBJECT in rows.given:
            is_empty = _in_empty_subjects(is_empty, rows.given[SUBJECT])
        return with_index(_described(fit, of_new(fit, rows), is_empty), "observation", index)
    fit = for_coclustering(source) if coclustering else source.fitted()
    result, index = _described(fit, of_data(fit), _empty_in_data(fit)), fit.own_rows.index
    if fit.problem and fit.problem.subjects and fit.own_rows.is_by_subject:
        name = "subject_label" if SUBJECT in getattr(index, "names", ()) else SUBJECT
        result = result.assign_coords({name: ("observation", fit.problem.subjects.labels)})
    if coclustering:
        matrix = ("observation", "observation_bis"), together(fit, fit.own_rows.places)
        result = result.assign(coclustering=matrix).assign_coords(observation_bis=flat(index))
    return with_index(result, "observation", index)
