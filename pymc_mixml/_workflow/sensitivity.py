"""`sensitivity`: how the posterior over the number of components depends on the prior.

`select` is run again under each prior. A prior's own evidence is the sum over K of P(K) p(y | K).
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_mixml._core.compat import Result, groups_of, is_model
from pymc_mixml._core.doubts import MixtureWarning, ignoring, warn
from pymc_mixml._core.runtime import RandomSeed, progress, resolve_seed
from pymc_mixml._core.validation import positive_number
from pymc_mixml._evidence.posterior_k import stored_errors, stored_in_doubt
from pymc_mixml._evidence.select import select
from pymc_mixml._workflow.selection import probability_of_k
from pymc_mixml.families._problem import Problem


def _numbers(values: Any, name: str) -> list[float]:
    each = list(values) if isinstance(values, Iterable) else [values]
    if not each:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return list(dict.fromkeys(positive_number(value, f"Each {name}") for value in each))


def _row(evidence: xr.Dataset) -> dict[Any, Any]:
    probability = evidence["probability"].to_series()
    logs = evidence["log_evidence"].fillna(-np.inf).to_numpy()
    return probability.to_dict() | {
        "best": int(probability.idxmax()),
        "se": float(stored_errors(evidence).max()),
        "log_evidence": logsumexp(logs, b=evidence["prior"].to_numpy()),
        "warning": bool(stored_in_doubt(evidence)),
    }


def sensitivity(
    result: Result,
    *,
    scale: Any = (0.5, 1.0, 2.0),
    concentration: Any = None,
    model: Any = None,
    target_se: float | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Recompute the posterior over K under wider and narrower priors, one row for each prior.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `select`. Its values of K, and its prior on them, are kept.
    scale : float or sequence of float, default (0.5, 1, 2)
        Factors by which to multiply the scale of the components' prior.
    concentration : float or sequence of float, optional
        Concentrations of the Dirichlet prior on the weights. Default: 0.25, 1 and 4 times the one
        that `select` used, which is taken as 1 if `select` was given a function.
    model : callable, optional
        If `select` was given a function: one that is called as
        ``model(k, scale=..., concentration=...)`` and returns a ``pm.Model``.
    target_se : float, optional
        As in `select`.
    random_seed : int or Generator, optional
        Default: the seed of ``result``.
    progressbar : bool, default True
    **options
        For `select`, such as ``budget``, ``cores`` and ``executor``.

    Returns
    -------
    DataFrame
        Indexed by ``scale`` and ``concentration``. It has a column of probabilities for each K,
        then ``best`` (the most probable K), ``se`` (the largest Monte Carlo error of a
        probability), ``log_evidence`` (of that prior, averaged over K) and ``warning``.
        ``attrs["reasons"]`` says why a row is not reliable.

    Examples
    --------
    Two components stay the most probable when the prior's scale is doubled:

    >>> result = mx.select(mx.datasets.faithful()["waiting"], k=[1, 2, 3], random_seed=1)
    >>> table = mx.sensitivity(result, scale=[1, 2], concentration=1)
    >>> table.columns.tolist()
    [1, 2, 3, 'best', 'se', 'log_evidence', 'warning']
    >>> table["best"].to_dict()
    {(1.0, 1.0): 2, (2.0, 1.0): 2}
    """
    groups = groups_of(result)
    ks, evidence = probability_of_k(groups, single=False).index.tolist(), groups["evidence"]
    if model is None and "family" not in groups:
        raise ValueError(
            "mx.select was given a function, so its result does not hold the prior. Pass "
            "model=, a function of k, scale and concentration that returns a pm.Model."
        )
    if is_model(model):
        raise TypeError("model must be a function of k, scale and concentration, not one pm.Model.")
    problem = Problem.from_groups(groups) if model is None else None
    own = 1.0 if problem is None else problem.concentration
    concentration = (own / 4, own, own * 4) if concentration is None else concentration
    priors = list(
        itertools.product(_numbers(scale, "scale"), _numbers(concentration, "concentration"))
    )
    seed = resolve_seed(evidence.attrs.get("random_seed") if random_seed is None else random_seed)
    options |= {"target_se": target_se, "random_seed": seed, "prior": evidence["prior"].values}

    def evidence_under(factor: float, alpha: float) -> xr.Dataset:
        source: Any
        if problem is None:
            source = functools.partial(model, scale=factor, concentration=alpha)
        elif (factor, alpha) == (1.0, own):
            return evidence
        else:
            source = replace(problem, family=problem.family._widened(factor), concentration=alpha)
        # One warning for the whole table follows below.
        with ignoring(category=MixtureWarning):
            return groups_of(select(source, ks, progressbar=False, **options))["evidence"]

    found = {}
    with progress("Priors", len(priors), progressbar) as update:
        for prior in priors:
            found[prior] = evidence_under(*prior)
            update(1)
    index = pd.MultiIndex.from_tuples(priors, names=["scale", "concentration"])
    table = pd.DataFrame([_row(each) for each in found.values()], index)
    reasons = {prior: e.attrs["reason"] for prior, e in found.items() if stored_in_doubt(e)}
    if reasons:
        listed = " ".join(f"{prior}: {reason}" for prior, reason in reasons.items())
        warn(f"Some rows are not reliable. {listed}")
    table.attrs["reasons"] = reasons
    return table
