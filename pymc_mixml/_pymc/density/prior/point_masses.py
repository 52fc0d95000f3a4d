"""Priors with point masses, as functions of variables that have densities.

A spike and a slab become a uniform variable that chooses between them, and a censored variable
becomes a clipped one. The evidence stays as it is.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model

from pymc_mixml._pymc.graph.batched import at_draws
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.evaluate import Values, name_of, shape_of
from pymc_mixml._pymc.graph.internals import without_initial_values
from pymc_mixml._pymc.graph.probe import Point
from pymc_mixml._pymc.graph.structure import free_parents, with_ancestors
from pymc_mixml._pymc.graph.supports import has_point_mass


def without_point_masses(model: pm.Model) -> pm.Model:
    """A copy in which PyMC's own distributions with point masses are rewritten, if it has any."""
    needed = with_ancestors(model, [*model.observed_RVs, *model.potentials])
    for name in [rv.name for rv in needed if _is_rewritable(rv) and has_point_mass(model, rv)]:
        with clone_model(without_initial_values(model)) as model:
            rv = model[name]
            generated = _generated(model, rv, name, central_values(model))
            model = pm.do(model, {rv: pt.specify_shape(generated.astype(rv.dtype), rv.type.shape)})
    return model


def restored(model: pm.Model, rewritten: pm.Model, draws: Values) -> dict[str, np.ndarray]:
    """Flat draws of a rewritten model, as those of the model's own variables that they decide."""
    graphs = {
        rv.name: rewritten[rv.name]
        for rv in model.free_RVs
        if rv.name not in draws
        and all(x.name in draws for x in free_parents(rewritten, [rewritten[rv.name]]))
    }
    values = {**draws, **at_draws(rewritten, draws, graphs)}
    return {rv.name: values[rv.name] for rv in model.free_RVs if rv.name in values}


def _is_rewritable(rv: Any) -> bool:
    kinds = ("DiracDeltaRV", "CensoredRV", "MixtureRV", "_HurdleRV")
    return name_of(rv.owner) in kinds and rv.owner.op.ndim_supp == 0


def _generated(model: pm.Model, rv: Any, name: str, central: Point) -> Any:
    kind, shape = name_of(rv.owner), shape_of(rv, central)
    if not (_is_rewritable(rv) and has_point_mass(model, rv)):
        return model.register_rv(rv, f"{name}_continuous")
    if kind == "DiracDeltaRV":
        return pt.broadcast_to(rv.owner.inputs[-1], shape)
    if kind == "CensoredRV":
        inner, lower, upper = rv.owner.inputs
        return pt.clip(_generated(model, inner, name, central), lower, upper)
    _, weights, *components = rv.owner.inputs
    parts = [_generated(model, c, f"{name}_{j}", central) for j, c in enumerate(components)]
    if len(parts) == 1:
        parts = [parts[0][..., j] for j in range(shape_of(components[0], central)[-1])]
    choice, edges = pm.Uniform(f"{name}_choice", shape=shape), pt.cumsum(weights, axis=-1)
    value = parts[0]
    for j, part in enumerate(parts[1:]):
        value = pt.switch(choice > edges[..., j], part, value)
    return value
