"""`simulate`: new rows from the posterior predictive distribution.

Each row has its own K, posterior draw and component, so the rows are independent draws from the
density that `predictive_density` gives.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_mixml._core.compat import Result
from pymc_mixml._core.runtime import RandomSeed, resolve_seed
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._numerics.resampling import draw_rows
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.sources import Ensemble, Source
from pymc_mixml.families._categories.items import Categories
from pymc_mixml.families._covariates import SLOPE
from pymc_mixml.families._problem import Problem

# The most parameters that are gathered for the rows at once.
_NUMBERS = 2**22


def rows_given(
    problem: Problem,
    parameters: dict[str, np.ndarray],
    draws: np.ndarray,
    labels: np.ndarray,
    given: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """One for each of n draws and components, from a family's parameters, (S, K, ...) each."""
    n, size, parts = len(labels), sum(x[0, 0].size for x in parameters.values()), []
    for rows in np.array_split(np.arange(n), min(n, -(-n * size // _NUMBERS))):
        own = {name: x[draws[rows], labels[rows] % x.shape[1]] for name, x in parameters.items()}
        some = {name: x[rows] for name, x in given.items()}
        parts.append(problem.family._random(own, some, problem.data, rng))
    return np.concatenate(parts)


def _random_rows(
    fit: Fitted, problem: Problem, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Their values and their components, with the covariates of these rows of the data."""
    draws = rng.integers(fit.size, size=len(rows))
    weights = fit.mean_weights[draws]
    if problem.covariates is not None and problem.design is not None and fit.k > 1:
        x = problem.design.scaled(problem.covariates.values[problem.origin.rows[rows]])
        odds = np.einsum("it,itk->ik", x, fit.values[SLOPE][draws])
        weights = softmax(np.log(fit.values["w"][draws]) + odds, axis=1)
    labels, parameters = draw_rows(weights.T, rng), problem.family._parameters(fit.component_values)
    given = {name: x[rows] for name, x in problem.family._given().items()}
    return rows_given(problem, parameters, draws, labels, given, rng), labels


def _column(values: np.ndarray, levels: Categories, kind: str, is_whole: bool) -> Any:
    if not levels:
        return values.astype(np.int64) if is_whole else values
    codes = values.astype(int)
    if kind in ("category", "ordered"):
        return pd.Categorical.from_codes(codes, list(levels), ordered=kind == "ordered")
    return codes.astype(bool) if kind == "boolean" else pd.Index(list(levels))[codes]


def simulated(fits: Ensemble, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and each one's component."""
    first = fits[0][0]
    if (problem := first.problem) is None:
        raise ValueError(
            "simulate needs a result for data, which knows their columns. For your own model, use "
            "pm.sample_posterior_predictive on the draws from mx.posterior."
        )
    rows = rng.integers(len(first.data), size=n)
    given = {name: x[rows] for name, x in problem.family._given().items()}
    values, labels = np.empty((n, *first.data.shape[1:])), np.empty(n, dtype=int)
    chosen = rng.choice(len(fits), n, p=[weight for _, weight in fits])
    for i in np.unique(chosen):
        own = chosen == i
        values[own], labels[own] = _random_rows(fits[i][0], problem, rows[own], rng)
    types = problem.origin.columns or [(name, "") for name in first.columns or ["y"]]
    kinds = problem.family._columns(first.columns)
    are_whole = [not x.is_normal for x in kinds] or [first.discrete] * len(types)
    described = zip(types, values.reshape(n, -1).T, first.categories, are_whole, strict=True)
    columns = {
        name: _column(x, levels, dtype, is_whole)
        for (name, dtype), x, levels, is_whole in described
    }
    covariates = problem.family._given_columns(given)
    if problem.covariates is not None:
        covariates |= problem.covariates.take(problem.origin.rows[rows]).columns()
    return pd.DataFrame(columns | {n: x for n, x in covariates.items() if n not in columns}), labels


def simulate(
    result: Result,
    n: int,
    *,
    model: Any = None,
    k: int | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Draw new rows from the posterior predictive distribution, as a frame like the data.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `select` on data; or draws from `posterior`, or of a `mixture_model`.
    n : int
        The number of rows.
    model, cores, progressbar
        As in `membership`.
    k : int, optional
        For a result of `select`: this number of components alone. Default: each row's K is drawn
        from their posterior.
    random_seed : int or Generator, optional
        Default: other rows at every call.

    Returns
    -------
    DataFrame of shape (n, columns)
        With the data's columns and categories, and no gaps. Measurements are not rounded. Any
        covariates, exposures or numbers of trials come from random rows of the data, and follow as
        further columns. Each row is of a new subject.

    Examples
    --------
    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> rows = mx.simulate(result, 5000, random_seed=1)
    >>> list(rows), round(float(rows["waiting"].mean()), -1)
    (['eruptions', 'waiting'], 70.0)
    """
    n, rng = check_positive_integer(n, "n"), np.random.default_rng(resolve_seed(random_seed))
    fits = Source.of(result, model, k, cores=cores, progressbar=progressbar).ensemble()
    return simulated(fits, n, rng)[0]
