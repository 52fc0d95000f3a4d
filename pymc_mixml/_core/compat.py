"""The differences between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.doubts import ignoring
from pymc_mixml._core.netcdf import with_legal_names

ARVIZ_1 = int(az.__version__.partition(".")[0]) >= 1

# InferenceData with ArviZ 0.x, DataTree with ArviZ 1.x.
Result = Any


def is_result(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or (not ARVIZ_1 and isinstance(value, az.InferenceData))


def is_model(value: Any) -> bool:
    """Also true of PyMC 6's frozen models, which are no ``pm.Model``."""
    return isinstance(value, getattr(pm.model.core, "BaseModel", pm.Model))


def with_model(result: Any, model: Any) -> tuple[Result, Any]:
    """The draws and the model, also from the pair that `posterior` returns."""
    if isinstance(result, tuple) and len(result) == 2 and is_model(result[0]):
        return result[1], result[0] if model is None else model
    return result, model


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Shallow copies of a result's groups, by name; a nested one's name is its path."""
    result = with_model(result, None)[0]
    is_tree = isinstance(result, xr.DataTree)
    if isinstance(result, xr.Dataset) or (is_tree and result.data_vars and not result.children):
        raise TypeError(
            "Expected what pm.sample returns (InferenceData or DataTree), got a single group. "
            "Pass the whole result: idata, and not idata['posterior']."
        )
    if not is_result(result):
        raise TypeError(
            f"Expected what pm.sample returns (InferenceData or DataTree), got "
            f"{type(result).__name__}. Pass a model as model=..., and data to mx.select."
        )
    if is_tree:
        groups = {
            node.relative_to(result): node.to_dataset(inherit=node.parent is result).copy()
            for node in result.descendants
        }
    else:
        groups = {name: result[name].copy() for name in result.groups()}
    if "family" in groups and "posterior" in groups:
        groups["posterior"] = with_legal_names(groups["posterior"])
    return groups


def make_result(groups: Mapping[str, xr.Dataset], like: Result | None = None) -> Result:
    """What ``pm.sample`` returns here, from its groups, with the root attributes of ``like``."""
    attrs = dict(like.attrs) if like is not None else {}
    if ARVIZ_1:
        tree = xr.DataTree.from_dict(dict(groups))
        tree.attrs = attrs
        return tree
    with ignoring(".*not defined in the InferenceData scheme"):
        has_warmup = any(name.startswith("warmup_") for name in groups)
        return az.InferenceData(attrs=attrs, save_warmup=has_warmup, **groups)


def pareto_k(log_weights: np.ndarray) -> float:
    """Shape of the generalised Pareto fit to the upper tail of importance weights.

    A tail that is flat, as it is when the weights take few values, counts as zero.
    """
    finite = np.asarray(log_weights, dtype=float).ravel()
    finite = finite[np.isfinite(finite)]
    if finite.size < 25:
        return np.inf
    tail = np.sort(finite)[-int(min(finite.size / 5, 3 * np.sqrt(finite.size))) :]
    if tail[-1] - tail[0] < 0.1 or tail[-1] - tail[-5] < 1e-9:
        return 0.0
    with ignoring():
        if ARVIZ_1:
            from arviz_stats.base import array_stats

            shape = float(array_stats.psislw(-finite)[1])
        else:
            shape = float(az.psislw(finite)[1])
    return np.inf if np.isnan(shape) else shape
