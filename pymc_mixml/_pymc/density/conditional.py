"""The density that a step method sees: some variables given the rest, on the model's own scales."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.mixture import MixtureRV

from pymc_mixml._pymc.density.density import Density
from pymc_mixml._pymc.density.discrete import NotSummableError
from pymc_mixml._pymc.density.space import Space
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.replay.values import add
from pymc_mixml._pymc.graph.structure import is_custom, is_discrete


class Conditional:
    """The log density as base + rest, where exp(base) is proper and tempering scales the rest.

    The base is the prior. A prior that is improper, or may have several modes, goes into the rest
    instead, and a wide Cauchy density takes its place.

    Points hold every variable that is not summed out; ``rows`` are those of the step's own. With
    ``variables=None`` these are all the continuous ones, and each discrete one that can be summed.
    """

    def __init__(self, model: pm.Model, variables: Sequence[Any] | None) -> None:
        own = list(model.free_RVs if variables is None else variables)
        central = central_values(model)
        while True:
            summed = [rv for rv in own if is_discrete(rv)]
            kept = [rv for rv in model.free_RVs if rv not in summed]
            space = Space({rv: model.rvs_to_transforms[rv] for rv in kept}, central)
            try:
                density = Density(model, space, summed)
                break
            except NotSummableError as error:
                if variables is not None:
                    raise
                own = [rv for rv in own if rv.name != error.name]
        self.own = [rv.name for rv in own]
        self._layout = [
            (model.rvs_to_values[rv].name, space.rows[rv], space.shapes[rv], rv in own)
            for rv in kept
        ]
        self._summed = [
            (model.rvs_to_values[rv].name, how) for rv, (how, _) in density.conditionals.items()
        ]
        self._logits = space.program([logits for _, logits in density.conditionals.values()])
        flattened = [
            rv for rv in kept if rv not in own or rv in density.latent or _is_unfit_as_base(rv)
        ]
        base = [density.priors[rv] for rv in kept if rv not in flattened]
        rest = [
            density.likelihood,
            *density.potentials.values(),
            *(density.priors[rv] for rv in flattened),
        ]
        self._program = space.program([add(base), add(rest)])
        self.size = space.size
        self.rows = space.indices([rv for rv in kept if rv in own])
        self._anchored = space.indices([rv for rv in flattened if rv in own])
        self._centre = space.centre[self._anchored, None]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The base and the rest at points (size, B), as (2, B)."""
        terms = np.array(self._program(points))
        if len(self._anchored):
            scores = (points[self._anchored] - self._centre) / (10 + np.abs(self._centre))
            anchor = np.log1p(np.square(scores)).sum(axis=0)
            terms += [-anchor, anchor]
        return np.where(terms < np.inf, terms, -np.inf)

    def read(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name, *_ in self._layout], dtype=float)

    def write(
        self, point: Mapping[str, np.ndarray], vector: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """A PyMC point with the step's variables set, the summed ones by an exact draw."""
        values = {
            name: vector[rows].reshape(shape) for name, rows, shape, own in self._layout if own
        }
        for (name, how), logits in zip(self._summed, self._logits(vector[:, None]), strict=True):
            values[name] = how.levels[how.draw(logits, rng)].reshape(np.shape(point[name]))
        return {**point, **{n: v.astype(np.asarray(point[n]).dtype) for n, v in values.items()}}


def _is_unfit_as_base(rv: Any) -> bool:
    """Whether a prior may be improper, or have several modes."""
    return is_custom(rv) or isinstance(rv.owner.op, MixtureRV | pm.Flat | pm.HalfFlat)
