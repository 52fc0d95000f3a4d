"""Rank models by their evidence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_mixml._core.compat import Result, groups_of, is_result
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.results import check_format
from pymc_mixml._evidence.criteria import criteria_for
from pymc_mixml._evidence.posterior_k import stored_errors, stored_in_doubt


def compare(
    results: Mapping[Any, Result] | Result, *, criteria: bool = False, model: Any = None
) -> pd.DataFrame:
    """Rank models by their posterior probability, best first.

    Parameters
    ----------
    results : dict or result of `select`
        A dict from names to results of `evidence`, or of `select` for one K, all for the same data,
        which get equal prior probabilities; a result of `select`; or a dict from names to results
        of `sasa`.
    criteria : bool, default False
        Add what a paper reports beside the evidence. That takes a fit by EM for each row.
    model : callable or dict, optional
        For the criteria of your own models: the function that `select` was given, or a dict from
        the results' names to their models.

    Returns
    -------
    DataFrame
        Indexed by name or by K, with the columns ``log_evidence``, its standard error ``se``,
        ``log_bf`` (the log Bayes factor against the first row), its standard error ``dse``, the
        ``prior`` probability if that is not the same for all rows, the posterior ``probability``,
        and ``warning`` (True where the result is not reliable).
        ``attrs["reasons"]`` explains each warning, and ``attrs["probability_se"]`` has the standard
        errors of the probabilities. For results of `sasa` the columns are ``score``,
        ``score_diff``, ``log_likelihood``, ``size``, ``agreement`` and ``warning``.

        The criteria are the maximum ``log_likelihood``, the number of free ``parameters``, ``aic``
        and ``bic`` (the smaller the better), the relative ``entropy`` (from 0 to 1, which means
        that every row's class is sure), and ``smallest_class`` (as a share of the rows).

    Examples
    --------
    >>> y = mx.datasets.galaxy()
    >>> one = mx.evidence(model=mx.mixture_model(y, 1), random_seed=1)
    >>> three = mx.evidence(model=mx.mixture_model(y, 3), random_seed=1)
    >>> table = mx.compare({"one normal": one, "three normals": three})
    >>> table[["log_evidence", "log_bf", "probability", "warning"]].round()
                   log_evidence  log_bf  probability  warning
    three normals        -228.0     0.0          1.0    False
    one normal           -251.0   -23.0          0.0    False

    A fit table:

    >>> result = mx.select(mx.datasets.faithful()["waiting"], k=[1, 2, 3], random_seed=1)
    >>> table = mx.compare(result, criteria=True).loc[[1, 2]]
    >>> table[["log_likelihood", "parameters", "bic", "entropy", "smallest_class"]].round(1)
       log_likelihood  parameters     bic  entropy  smallest_class
    k
    1         -1095.3           2  2201.8      1.0             1.0
    2         -1034.0           5  2096.0      0.9             0.4
    """
    if is_result(results):
        table = _rows_by_k(groups_of(results))
    elif isinstance(results, Mapping) and results:
        groups = {name: _for_one_k(groups_of(result)) for name, result in results.items()}
        _check_same_data(groups)
        if any("evidence" not in each and "sasa" in each for each in groups.values()):
            if criteria:
                raise ValueError("Results of mx.sasa have no criteria. Leave criteria= out.")
            return _rank_supports(groups)
        table = pd.DataFrame([_row(*item) for item in groups.items()], index=list(groups))
    else:
        raise TypeError("compare takes a result of mx.select, or a dict of results by name.")
    with np.errstate(divide="ignore"):
        log_posterior = table["log_evidence"].fillna(-np.inf) + np.log(table["prior"])
    table["probability"] = softmax(log_posterior.to_numpy())
    table = table.iloc[np.argsort(-log_posterior.to_numpy(), kind="stable")].copy()
    table["log_bf"] = table["log_evidence"] - table["log_evidence"].iloc[0]
    if "dse" not in table:
        table["dse"] = np.r_[0.0, np.hypot(table["se"].iloc[1:], table["se"].iloc[0])]
    table["warning"] = ~table["reliable"].astype(bool)
    reasons = table.loc[table["warning"], "reason"].to_dict()
    if named := stored_in_doubt(groups_of(results)["evidence"]) if is_result(results) else reasons:
        listed = " ".join(f"{name}: {reasons[name]}" for name in named)
        warn(f"Some results are not reliable. {listed}")
    errors = pd.Series(stored_errors(table), table.index).to_dict()
    prior = [] if np.allclose(table["prior"], table["prior"].iloc[0], 1e-9, 0) else ["prior"]
    table = table[["log_evidence", "se", "log_bf", "dse", *prior, "probability", "warning"]]
    if criteria and is_result(results):
        rows = [criteria_for(groups_of(results), k, model, f"K={k}") for k in table.index]
        table = table.join(pd.DataFrame(rows, table.index))
    elif criteria:
        models = model if isinstance(model, Mapping) else dict.fromkeys(groups, model)
        rows = [criteria_for(groups[x], _k_of(groups[x]), models.get(x), x) for x in table.index]
        table = table.join(pd.DataFrame(rows, table.index))
    table.attrs.update(reasons=reasons, probability_se=errors)
    return table


def _for_one_k(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """A result of `select` that has only one K needs none to be chosen."""
    return {name: x.isel(k=0) if x.sizes.get("k") == 1 else x for name, x in groups.items()}


def _k_of(groups: Mapping[str, xr.Dataset]) -> int | None:
    return int(groups["evidence"]["k"]) if "k" in groups["evidence"].coords else None


def _rows_by_k(groups: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    if "evidence" not in groups or "k" not in groups["evidence"].dims:
        raise ValueError(
            "A single result has nothing to be compared with. Pass a dict of results by name, or "
            "a result of mx.select."
        )
    check_format(groups["evidence"])
    table = groups["evidence"].to_dataframe()
    # What was stored of the errors holds for the whole set of K, and not for a part of it.
    is_whole = np.isclose(table["probability"].sum(), 1, 0, 1e-9)
    return table if is_whole else table.drop(columns=["dse", "probability_se"], errors="ignore")


def _row(name: Any, groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    if "evidence" not in groups:
        raise ValueError(f"{name!r} has no evidence yet. Pass it through mx.evidence first.")
    group = groups["evidence"]
    check_format(group)
    if "k" in group.dims:
        raise ValueError(
            f"{name!r} is a result of mx.select. Compare it on its own, or take one K from it "
            "with .sel(k=...)."
        )
    reason = group["reason"].item() if "reason" in group else group.attrs.get("reason", "")
    row = {column: group[column].item() for column in ("log_evidence", "se", "reliable")}
    return row | {"reason": reason, "prior": 1.0}


def _check_same_data(groups: Mapping[Any, Mapping[str, xr.Dataset]]) -> None:
    observed = {}
    for name, each in groups.items():
        if len(each.get("observed_data", ())):
            arrays = [array.values.ravel() for array in each["observed_data"].values()]
            values = np.concatenate(arrays).astype(float)
            observed[name] = np.sort(values[~np.isnan(values)])
    for name, values in observed.items():
        first, reference = next(iter(observed.items()))
        if values.shape != reference.shape or not np.allclose(values, reference, 1e-6, 0):
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data, and evidences of different "
                "data cannot be compared. Use the same observations, in the same units."
            )


def _rank_supports(groups: Mapping[Any, Mapping[str, xr.Dataset]]) -> pd.DataFrame:
    if others := [name for name, each in groups.items() if "sasa" not in each]:
        raise ValueError(
            f"SASA results cannot be ranked beside {others}: a SASA score is conditional on the "
            "best support found, while an evidence averages over all parameters. Compare SASA "
            "results among themselves, or use mx.select."
        )
    columns = ("score", "log_likelihood", "size", "agreement")
    rows = [{column: each["sasa"][column].item() for column in columns} for each in groups.values()]
    table = pd.DataFrame(rows, index=list(groups)).sort_values("score", ascending=False)
    table.insert(1, "score_diff", table["score"] - table["score"].iloc[0])
    table["warning"] = table["agreement"] <= 0.5
    return table
