"""Detect tied values that make the evidence infinite.

If a component sits on m equal values and its scale s shrinks, the likelihood grows as s^-m. Its
location must stay within about s of them, which costs one factor s. So if the prior density of
log s falls as s^c, the evidence holds the integral of s^(c - m + 1) over log s, which diverges
when c <= m - 1. The rate c is measured far out along each coordinate.

This is the Bayesian form of the unbounded likelihood of a normal mixture (Day, 1969).
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixml._core.doubts import Doubt, infinite_by_ties
from pymc_mixml._pymc.density.density import Density, marginal_density
from pymc_mixml._pymc.density.target import Target
from pymc_mixml._pymc.graph.components import observed_values
from pymc_mixml._pymc.graph.replay.values import Value, add, constant
from pymc_mixml._pymc.graph.structure import Structure, find_mixtures, parameters_of

# Families whose first two parameters are a location and a scale.
_FIRST_TWO = {"Normal", "LogNormal", "SkewNormal", "TruncatedNormal"}
_FIRST_TWO |= {"Laplace", "Logistic", "Cauchy", "Gumbel", "Moyal"}
# The distances along an unconstrained coordinate at which the rates are measured.
_DEPTHS = np.array([20.0, 24.0, 28.0])
_MAX_SIZE = 300


def _location_and_scale(component: Any) -> tuple[Any, Any] | None:
    family = type(component.owner.op).__name__.removesuffix("RV")
    if family not in (*_FIRST_TWO, "StudentT", "Gamma", "MvNormal"):
        return None
    first, second, *others = parameters_of(component)
    if family == "StudentT":
        return second, others[0]
    if family == "Gamma":
        return first * second, pt.sqrt(first) * second
    if family == "MvNormal":
        return first[..., 0], pt.sqrt(second[..., 0, 0])
    return first, second


def _by_component(density: Density, structure: Structure) -> list[Value]:
    """Location and scale of each component in turn, or of a batch of them along a last axis."""
    pairs = [_location_and_scale(component) for component in structure.components]
    graphs = [graph for pair in pairs for graph in pair or (pt.constant(0.0), pt.constant(1.0))]
    if structure.allocation is None:
        return density.trace(graphs)
    levels = density.conditionals[structure.allocation][0].levels
    shape = density.space.values[structure.allocation].shape
    changes = [{structure.allocation: constant(np.full(shape, level))} for level in levels]
    return [value for change in changes for value in density.trace(graphs, change)]


def tie_doubts(density: Density, target: Target) -> list[Doubt]:
    """One for each observed variable whose ties make the evidence infinite."""
    model = density.model
    if density.space.exact:
        # The rates are those of logarithms, all the way out.
        density = marginal_density(model, reach=np.inf, whole=density.is_whole)
    mixtures = find_mixtures(model)
    plain = [rv for rv in model.observed_RVs if all(s.observed is not rv for s in mixtures)]
    found = []
    for structure in [*mixtures, *map(Structure.plain, plain)]:
        if not 0 < target.size <= _MAX_SIZE or not any(
            map(_location_and_scale, structure.components)
        ):
            continue
        data = observed_values(model, structure)
        data = data[..., 0] if structure.components[0].owner.op.ndim_supp else data
        known = data[~np.isnan(data)]
        if len(np.unique(known)) < known.size and _diverges(density, target, structure, data):
            values, counts = np.unique(known, return_counts=True)
            often = f"{values[counts.argmax()]:g} occurs {counts.max()} times"
            found.append(infinite_by_ties(f"Tied values in {structure.name!r} ({often})"))
    return found


def _directions(target: Target) -> Iterator[np.ndarray]:
    """Each coordinate alone, and together with a shared one, which may be its hyperparameter."""
    axes = np.eye(target.size)
    for axis, sign in itertools.product(axes, (1, -1)):
        yield sign * axis
        for shared, other in itertools.product(target.labels.shared[:4], (1, -1)):
            if not axis[shared]:
                yield sign * axis + other * axes[shared]


def _diverges(density: Density, target: Target, structure: Structure, data: np.ndarray) -> bool:
    values, batched = _by_component(density, structure), structure.batched
    shapes = density.space.program(values)
    prior = density.space.program([add([*density.priors.values(), *density.potentials.values()])])
    origin = target.start.draw(np.random.default_rng(0), 1)
    known = ~np.isnan(data)
    for direction in _directions(target):
        path = origin + direction[:, None] * _DEPTHS
        with np.errstate(all="ignore"):
            cost = -np.diff(prior(path)[0]) / np.diff(_DEPTHS)
            # Only a prior whose tail is a power of the scale can lose.
            if not abs(cost[1] - cost[0]) < 1e-3:
                continue
            arrays = shapes(path)
            tables = (_table(arrays[i::2], batched, data.shape)[known] for i in (0, 1))
            location, scale = np.broadcast_arrays(*tables)
            rates = np.log(scale[0, :, 1] / scale[0, :, 2]) / np.diff(_DEPTHS)[1]
        shrinking = rates > 0.01
        if not shrinking.any() or not np.allclose(location[..., 0], location[..., 2], 1e-9, 0.0):
            continue
        is_free = values[0 if batched else 2 * int(shrinking.argmax())].varies
        gain = _gain(data[known], location[:, shrinking.argmax(), 0], is_free, shrinking)
        if gain > 0 and gain * rates.max() > cost[1] - 1e-3:
            return True
    return False


def _table(arrays: list[np.ndarray], batched: bool, shape: tuple[int, ...]) -> np.ndarray:
    """One parameter as (*shape, component, depth)."""
    if batched:
        count = arrays[0].shape[-2] if arrays[0].ndim > 1 else 1
        return np.broadcast_to(arrays[0], (*shape, count, len(_DEPTHS)))
    return np.stack([np.broadcast_to(array, (*shape, len(_DEPTHS))) for array in arrays], axis=-2)


def _gain(data: np.ndarray, location: np.ndarray, is_free: bool, shrinking: np.ndarray) -> int:
    """The power of 1 / scale in the likelihood, once the locations are integrated out."""
    if not is_free:
        count = int((data == location).sum())
        return count if count == len(data) or not shrinking.all() else 0
    # With covariates, only rows that share their location can be fitted at once.
    counts = np.sort(np.unique(np.stack([data, location]), axis=1, return_counts=True)[1])[::-1]
    if shrinking.all() and len(counts) > len(shrinking):
        return 0
    return int((counts[: shrinking.sum()] - 1).sum())
