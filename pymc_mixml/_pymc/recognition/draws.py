"""Check that draws belong to a model and its present data."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.netcdf import with_legal_names
from pymc_mixml._core.results import current_data
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.graph.evaluate import compiled, evaluate, shape_of
from pymc_mixml._pymc.graph.structure import observations, unconstrained
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

_CURE = "Sample this model again, or leave the draws out."
_SPOT_CHECKS = 7
_NUTS_STATISTICS = {
    *pm.NUTS.stats_dtypes_shapes,
    *("lp", "tree_depth", "n_steps", "acceptance_rate", "step_size"),
}


def checked_posterior(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The draws of the model's free variables, each with dimensions (chain, draw, ...)."""
    if "posterior" not in groups:
        raise ValueError("The InferenceData has no posterior group. Pass what pm.sample returned.")
    posterior = with_legal_names(groups["posterior"], model.named_vars)
    if not {"chain", "draw"} <= set(posterior.dims) or 0 in (
        posterior.sizes["chain"],
        posterior.sizes["draw"],
    ):
        raise ValueError(f"The posterior has no draws along 'chain' and 'draw'. {_CURE}")
    check_same_data(model, groups)
    kept = {}
    point = observations(model)
    for rv in model.free_RVs:
        if rv.name not in posterior:
            if rv.dtype.startswith("float") and not rv.name.endswith("_unobserved"):
                raise ValueError(
                    f"The posterior has no variable {rv.name!r}, so the draws are from another "
                    f"model. {_CURE}"
                )
            continue
        kept[rv.name] = draws = posterior[rv.name].transpose("chain", "draw", ...)
        shape = shape_of(rv, point)
        if draws.shape[2:] != shape:
            raise ValueError(
                f"{rv.name!r} has shape {shape} in the model and {draws.shape[2:]} in the "
                f"posterior, so the draws are from another model. {_CURE}"
            )
        if not np.isfinite(draws.values).all():
            raise ValueError(f"The draws of {rv.name!r} hold NaN or infinite values. {_CURE}")
        point[rv] = draws.values[0, 0]
    checked = xr.Dataset(kept, coords={name: posterior[name] for name in ("chain", "draw")})
    statistics = _aligned_statistics(groups, checked)
    if "lp" in statistics and set(statistics) <= _NUTS_STATISTICS and not model.discrete_value_vars:
        _check_nuts_density(model, checked, statistics["lp"])
    return checked


def check_same_data(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> None:
    for group, current in current_data(model).items():
        for name in current.keys() & groups.get(group, {}).keys():
            old, new = np.ravel(groups[group][name].values), np.ravel(current[name])
            if old.shape != new.shape or not np.allclose(old, new, 1e-7, 0, equal_nan=True):
                raise ValueError(
                    f"The draws were made with other data for {name!r} than the model now holds; "
                    f"pm.set_data may have changed it. {_CURE}"
                )


def _aligned_statistics(groups: Mapping[str, xr.Dataset], posterior: xr.Dataset) -> xr.Dataset:
    """Sampler statistics, if they still describe these very draws."""
    statistics = groups.get("sample_stats", xr.Dataset())
    library = statistics.attrs.get("inference_library")
    aligned = all(
        name in statistics.dims and np.array_equal(statistics[name], posterior[name])
        for name in ("chain", "draw")
    )
    usable = aligned and library in ("pymc", "pymc_mixml") and "relabel" not in groups
    return statistics.transpose("chain", "draw", ...) if usable else xr.Dataset()


def _spots(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.unravel_index(evenly(int(np.prod(shape)), _SPOT_CHECKS), shape)


def _same_densities(now: np.ndarray, recorded: np.ndarray) -> bool:
    """Up to a constant, which changes no posterior."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(now - recorded - np.median(now - recorded))
    return bool(np.median(gaps) < 1e-3 + 1e-7 * np.abs(recorded).max())


def _from_another_model(posterior: xr.Dataset) -> ValueError:
    return ValueError(
        f"The log density recorded with the draws of {list(posterior)} is not this model's, so "
        f"they are from a model with other priors or data. {_CURE}"
    )


def _check_nuts_density(model: pm.Model, posterior: xr.Dataset, recorded: xr.DataArray) -> None:
    if recorded.dims != ("chain", "draw") or len(posterior) < len(model.free_RVs):
        return
    spots, graph, values = _spots(recorded.shape), model.logp(), model.value_vars
    forward = [unconstrained(model, model.values_to_rvs[value]) for value in values]
    points = []
    for spot in zip(*spots, strict=True):
        point = {rv: posterior[rv.name].values[spot] for rv in model.free_RVs}
        points.append(evaluate(forward, observations(model) | point))
    now = [evaluate([graph], dict(zip(values, point, strict=True)))[0] for point in points]
    if _same_densities(np.array(now), recorded.values[spots]):
        return
    # Only a compiled graph is as stable as the one that the sampler ran.
    function = compiled(values, [graph])
    if not _same_densities(np.array([function(*p)[0] for p in points]), recorded.values[spots]):
        raise _from_another_model(posterior)


def as_arrays(
    parsed: ParsedModel, posterior: xr.Dataset, groups: Mapping[str, xr.Dataset]
) -> Draws:
    """A checked posterior as the kernels' draws, (chain, draw)."""
    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {name: posterior[name].values for name in parsed.binding.names}
    draws = parsed.binding.from_variables(values, lead).map(np.ascontiguousarray)
    statistics = _aligned_statistics(groups, posterior)
    # Beside another step, whose statistics would be here too, ours describe a half-made draw.
    alone = all(name.startswith(("mixture_", "occupied")) for name in map(str, statistics))
    if alone and "mixture_logp" in statistics and statistics["mixture_logp"].ndim == 2:
        spots = _spots(lead)
        some, mixture = draws.take(*spots), parsed.mixture
        now = parsed.binding.log_prior(mixture, some) + mixture.log_likelihood(some)
        if not _same_densities(now, statistics["mixture_logp"].values[spots]):
            raise _from_another_model(posterior)
    return draws
