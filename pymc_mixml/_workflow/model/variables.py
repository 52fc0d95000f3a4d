"""Read each component's parameters out of the draws, and move every variable to new labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.results import flattened
from pymc_mixml._numerics.labellings import reordered
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.symmetry.search import Block
from pymc_mixml._pymc.density.symmetry.variables import Symmetry
from pymc_mixml._pymc.graph.batched import at_draws, same_values
from pymc_mixml._pymc.graph.structure import free_parents, unconstrained
from pymc_mixml._workflow.model.fit import ALLOCATION, Fit

_SAMPLE_DIMS = ("chain", "draw")
# Groups whose draws are functions of the posterior's, and those of them that hold simulated values.
_SIMULATED = ("posterior_predictive", "predictions")
_DERIVED = (*_SIMULATED, "log_prior", "log_likelihood", "unconstrained_posterior")


def component_parameters(fit: Fit, symmetry: Symmetry) -> np.ndarray:
    """Everything that tells the components apart, on scales with light tails, (S, K, F)."""
    blocks = [block for block in symmetry.blocks if block.kind != "allocation"]
    parts = [_by_component(fit, symmetry, block) for block in blocks]
    if not parts or len({block.names for block in blocks}) < len(blocks):
        # Only their members tell these components apart.
        labels = fit.values[next(b.names[0] for b in symmetry.blocks if b.kind == "allocation")]
        some = labels.reshape(fit.size, 1, -1)[..., evenly(labels[0].size, 200)]
        return (some == np.arange(symmetry.k)[:, None]).astype(float)
    return np.concatenate([part.reshape(fit.size, symmetry.k, -1) for part in parts], axis=2)


def _by_component(fit: Fit, symmetry: Symmetry, block: Block) -> np.ndarray:
    name, values = block.names[0], symmetry.by_component(block, fit.values)
    if block.kind == "sticks":
        return np.sqrt(softmax(values, axis=1))
    if block.kind not in ("plain", "square"):
        return values
    transform = getattr(fit.model.rvs_to_transforms.get(fit.model[name]), "name", None)
    if transform == "log":
        return np.log(np.maximum(values.astype(float), 1e-300))
    if transform in ("simplex", "logodds"):
        return np.arcsin(np.sqrt(np.clip(values.astype(float), 0, 1)))
    if transform == "circular":
        return np.stack([np.cos(values), np.sin(values)], axis=-1)
    return values.astype(float)


def component_dims(fit: Fit) -> list[str]:
    """The posterior's dimensions that run over the components."""
    blocks = fit.symmetry.blocks if fit.symmetry else ()
    return [
        fit.posterior[block.names[0]].transpose(*_SAMPLE_DIMS, ...).dims[2:][axis]
        for block in blocks
        if block.axis is not None and block.members is None
        for axis in {"plain": [block.axis], "square": [block.axis, -1]}.get(block.kind, [])
    ]


def _with_values(draws: xr.DataArray, flat: np.ndarray) -> xr.Variable:
    """A variable like ``draws`` that holds (chain * draw, ...) values."""
    ordered = draws.variable.transpose(*_SAMPLE_DIMS, ...)
    values = flat.reshape(ordered.shape).astype(ordered.dtype, copy=False)
    return ordered.copy(data=values).transpose(*draws.dims)


def _along_dims(draws: xr.DataArray, dims: list[str], orders: np.ndarray) -> np.ndarray:
    values = flattened(draws)
    for axis, dim in enumerate(draws.transpose(*_SAMPLE_DIMS, ...).dims[1:]):
        if dim in dims:
            values = reordered(values, orders, axis)
    return values


def _functions_of_labels(fit: Fit, symmetry: Symmetry, stored: Mapping[Any, Any]) -> dict[str, Any]:
    """The graphs of those Deterministics and transformed values that a change of labels reaches."""
    model = fit.model
    graphs = {each.name: each for each in model.deterministics if each.name in stored}
    for rv in model.free_RVs:
        if (name := model.rvs_to_values[rv].name) != rv.name and name in stored:
            graphs[name] = unconstrained(model, rv)
    reached = {}
    for name, graph in graphs.items():
        parents = {rv.name for rv in free_parents(model, [graph])}
        if parents.isdisjoint(symmetry.names):
            continue
        if missing := sorted(parents - set(fit.values)):
            warn(
                f"{name!r} depends on {missing}, which the draws lack, so it moves only along a "
                "dimension that it shares with the components. Keep every free variable."
            )
        else:
            reached[name] = graph
    # What the model does not reproduce under the old labels must not be overwritten.
    spots = evenly(fit.size, 3)
    for name, values in at_draws(model, fit.take(spots), reached).items():
        if not same_values(values, flattened(stored[name])[spots]):
            del reached[name]
            warn(
                f"The stored draws of {name!r} are not what the model gives, so they move only "
                "along a dimension that they share with the components. If it is not random, pass "
                "the model and data that the draws came from."
            )
    return reached


def permuted(fit: Fit, symmetry: Symmetry, orders: np.ndarray) -> Fit:
    """The fit under new labels, in the posterior and in every group that follows its draws."""
    derived = [name for name in _DERIVED if same_draws(fit.groups.get(name), fit.posterior)]
    groups = dict(fit.groups)
    moved = replace(fit, groups=groups, values=symmetry.permute(fit.values, orders))
    stored = {
        **(groups["unconstrained_posterior"] if "unconstrained_posterior" in derived else {}),
        **fit.posterior,
    }
    graphs = _functions_of_labels(fit, symmetry, stored)
    known = moved.values | at_draws(fit.model, moved.values, graphs)
    labels = {block.names[0] for block in symmetry.blocks if block.kind == "allocation"}
    labels |= {ALLOCATION} - set(fit.model.named_vars)
    dims = component_dims(fit)
    for group in ("posterior", *derived):
        changes = {}
        for name, draws in groups[group].items():
            if not set(_SAMPLE_DIMS) <= set(draws.dims):
                continue
            if group in ("posterior", "unconstrained_posterior") and name in known:
                changes[name] = _with_values(draws, known[name])
            elif group in ("posterior", *_SIMULATED) and name in labels:
                changes[name] = _with_values(draws, symmetry.renamed(flattened(draws), orders))
            elif not set(dims).isdisjoint(draws.dims):
                changes[name] = _with_values(draws, _along_dims(draws, dims, orders))
        groups[group] = groups[group].assign(changes)
    return moved


def same_draws(group: xr.Dataset | None, posterior: xr.Dataset) -> bool:
    return group is not None and all(
        dim in group.dims and np.array_equal(group[dim], posterior[dim]) for dim in _SAMPLE_DIMS
    )
