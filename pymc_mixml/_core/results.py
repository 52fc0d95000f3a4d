"""Label arrays the way PyMC and ArviZ do, and read and write the group ``evidence``."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

import pymc_mixml
from pymc_mixml._core.doubts import reasons_by_k
from pymc_mixml._core.estimate import Estimate

# Format 2 adds to format 1 and changes nothing in it, so both are read by the same code.
FORMAT_VERSION = 2


def provenance(**attrs: Any) -> dict[str, Any]:
    return {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_mixml",
        "inference_library_version": pymc_mixml.__version__,
        "format_version": FORMAT_VERSION,
        **attrs,
    }


def check_format(group: xr.Dataset) -> None:
    if int(group.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise ValueError("This result was saved by a newer pymc_mixml. Upgrade to read it.")


def labelled(
    values: Mapping[str, np.ndarray],
    model: pm.Model | None = None,
    lead: Sequence[str] = (),
    dims: Mapping[str, Sequence[str]] | None = None,
) -> xr.Dataset:
    """Variables with the model's dimensions and coordinates, after the ``lead`` dimensions."""
    known = {**(model.named_vars_to_dims if model is not None else {}), **(dims or {})}
    variables, coords = {}, {}
    for name, array in values.items():
        given = list(known.get(name, ()))
        given += [None] * (np.ndim(array) - len(lead) - len(given))
        names = [*lead, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(given))]
        variables[name] = names, array
        for dim, length in zip(names, np.shape(array), strict=True):
            if dim not in coords:
                coords[dim] = labels_along(model, dim, length)
    return xr.Dataset(variables, coords, provenance())


def labels_along(model: pm.Model | None, dim: str | None, length: int) -> Any:
    """The model's coordinates along a dimension, or else positions."""
    labels = None if model is None else model.coords.get(dim)
    if labels is None or len(labels) != length:
        return np.arange(length)
    return [str(label) if isinstance(label, tuple) else label for label in labels]


def current_data(model: pm.Model) -> dict[str, dict[str, np.ndarray]]:
    return {"observed_data": find_observations(model), "constant_data": find_constants(model)}


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    return {
        group: labelled({name: np.array(x) for name, x in values.items()}, model)
        for group, values in current_data(model).items()
        if values
    }


def _summary(estimate: Estimate) -> dict[str, Any]:
    return {
        "log_evidence": float(estimate.log_evidence),
        "se": float(estimate.se),
        "reliable": not estimate.doubts,
        "method": estimate.method,
        "reason": estimate.reason,
        "doubts": " ".join(dict.fromkeys(doubt.code for doubt in estimate.doubts)),
        "note": " ".join(estimate.notes),
    }


def _confirmed_within(estimate: Estimate) -> float:
    """The margin to which a second estimate agrees; infinite without one, unless it is exact."""
    is_exact = estimate.method == "exact" and not estimate.doubts
    return float(
        estimate.diagnostics.get("confirmed_within", 2 * estimate.se if is_exact else np.inf)
    )


def evidence_group(estimate: Estimate, **attrs: Any) -> xr.Dataset:
    summary = _summary(estimate)
    attrs |= {name: summary.pop(name) for name in ("method", "reason", "doubts", "note")}
    summary["confirmed_within"] = _confirmed_within(estimate)
    return xr.Dataset(summary | estimate.diagnostics, attrs=provenance(**attrs))


def evidence_by_k(estimates: Mapping[int, Estimate], **attrs: Any) -> xr.Dataset:
    rows = [_summary(estimate) for estimate in estimates.values()]
    columns = {name: ("k", [row[name] for row in rows]) for name in rows[0]}
    columns["floor"] = "k", [each.diagnostics.get("floor", np.nan) for each in estimates.values()]
    columns["confirmed_within"] = "k", [_confirmed_within(each) for each in estimates.values()]
    reason = reasons_by_k({k: each.doubts for k, each in estimates.items()})
    return xr.Dataset(columns, {"k": list(estimates)}, provenance(reason=reason, **attrs))


def flattened(draws: xr.DataArray) -> np.ndarray:
    """(chain * draw, ...)."""
    values = draws.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
