"""The user's starting values, in any form that ``pm.sample`` takes, in place of ours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._pymc.graph.evaluate import flags
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

# For each start, constrained values by name.
Initvals = list[dict[str, Any]]


def read_initvals(
    model: pm.Model, initvals: Any, count: int, rng: np.random.Generator
) -> Initvals | None:
    """Keys may be variables, names or transformed names; values, numbers, graphs or strategies."""
    if initvals is None:
        return None
    each = [initvals] * count if isinstance(initvals, Mapping) else list(initvals)
    if len(each) != count:
        raise ValueError(
            f"initvals has {len(each)} entries for {count} starts. Give one, or one each."
        )
    return [_constrained(model, given or {}, rng) for given in each]


def _constrained(model: pm.Model, given: Mapping[Any, Any], rng: np.random.Generator) -> dict:
    given = {getattr(key, "name", key): value for key, value in given.items()}
    free = [rv.name for rv in model.free_RVs]
    owners = {model.rvs_to_values[model[name]].name: name for name in free}
    if unknown := [name for name in given if name not in free and name not in owners]:
        raise ValueError(f"initvals names {unknown[0]!r}. The free variables are {free}.")
    if all(name in free and not _is_symbolic(value) for name, value in given.items()):
        return given
    given = {name: x if _is_symbolic(x) else np.asarray(x) for name, x in given.items()}
    try:
        with flags(cxx="", mode="FAST_COMPILE"):
            function = make_initial_point_fn(model=model, overrides=given, return_transformed=False)
            point = function(int(rng.integers(2**31)))
    except (TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(f"PyMC cannot use the initvals for {list(given)}: {reason}.") from None
    names = (name if name in free else owners[name] for name in given)
    return {name: point[name] for name in names}


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "owner")


def overridden(values: dict[str, np.ndarray], initvals: Initvals) -> dict[str, np.ndarray]:
    """Starting values, (count, ...), with the user's wherever they are given."""
    for i, given in enumerate(initvals):
        for name in given.keys() & values.keys():
            shape = values[name].shape[1:]
            if np.shape(given[name]) not in ((), shape):
                raise ValueError(f"initvals for {name!r} must have shape {shape}.")
            values[name][i] = given[name]
    return values


def with_initvals(parsed: ParsedModel, starts: Draws, initvals: Initvals | None) -> Draws:
    """The kernels' starts, (count,), overridden."""
    if initvals is None:
        return starts
    values = overridden(parsed.binding.to_variables(starts), initvals)
    with np.errstate(all="ignore"):
        starts = parsed.binding.from_variables(values, starts.shape)
        back = parsed.binding.to_variables(starts)
    for name, value in values.items():
        if not (np.isfinite(value).all() and np.allclose(back[name], value, rtol=1e-6, atol=1e-9)):
            raise ValueError(f"initvals for {name!r} lie outside its support. Correct them.")
    return starts
