"""The terms of any model's log density, batched, with its discrete variables summed out.

On the unconstrained scale, each continuous variable adds its log prior and the log Jacobian of its
transform. A discrete variable z adds sum_i log sum_l exp(t_i(l)), where t_i(l) is the part of the
log density that element z_i decides, at level l (see discrete.py). The t_i(l) are kept, since they
are also the unnormalised log probabilities of z_i given everything else. A Markov chain is summed
by the forward algorithm (markov.py).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import CircularTransform
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import ancestors

from pymc_mixml._core.doubts import ignoring
from pymc_mixml._pymc.density.discrete import (
    NotSummableError,
    Summed,
    addends,
    levels_of,
    split_by_element,
)
from pymc_mixml._pymc.density.markov import SummedChain, split_by_neighbours
from pymc_mixml._pymc.density.scales import NEAR, Dequantised, Vague, vague_scale
from pymc_mixml._pymc.density.space import Space
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.evaluate import evaluate, flags
from pymc_mixml._pymc.graph.internals import default_transform
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    add,
    constant,
    elementwise,
    record,
    total,
)
from pymc_mixml._pymc.graph.structure import is_custom, is_discrete, with_ancestors
from pymc_mixml._pymc.graph.supports import are_default, transform_names, transform_parts

_MOST_TRIAL_VALUES = 4_000_000


class Density:
    """The log density of a model on a space, term by term.

    ``summed`` are discrete variables to sum out. Any other free variable outside the space is left
    out with its term, which is right when nothing depends on it. ``trial`` holds further points at
    which to learn how the terms depend on the discrete variables.

    Attributes
    ----------
    priors : dict
        Log prior density of each variable on the unconstrained scale, given its parents.
    likelihood : Value
        Log density of the observed variables.
    observed : dict
        Its terms, for those that use no summed variable.
    potentials : dict
        Each Potential's value, by name.
    conditionals : dict
        For each summed variable, how it is summed, and its table given everything else.
    latent : set
        Variables of the space whose prior depends on a summed variable.
    is_guessed : bool
        Some part of a term ignored a discrete variable at every point tried.
    """

    def __init__(
        self,
        model: pm.Model,
        space: Space,
        summed: Sequence[Any] = (),
        trial: np.ndarray | None = None,
    ) -> None:
        self.model, self.space, self._trial = model, space, trial
        self.is_guessed = False
        self.is_whole = len(space.variables) + len(summed) == len(model.free_RVs)
        self._inputs = {rv: rv.type(rv.name) for rv in model.free_RVs}
        values = self._inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        with ignoring("Random variables detected|RandomVariables"), flags(traceback__limit=0):
            logps = conditional_logp(values)
        terms = [*space.variables, *summed, *model.observed_RVs]
        self._graphs = {rv: without_empty_rows(rv, logps[values[rv]]) for rv in terms}
        pieces = {p: addends(model, p, summed) for p in model.potentials}
        self._graphs |= {piece: piece for each in pieces.values() for piece in each}
        self.conditionals: dict[Any, tuple[Summed, Value]] = {}
        self.latent: set[Any] = set()
        self.priors: dict[Any, Value] = dict(space.jacobians)
        self._likelihood: list[Value] = []
        for rv in summed:
            self._sum_out(rv, summed)
        traced = dict(zip(self._graphs, self.trace(list(self._graphs.values())), strict=True))
        for rv in traced.keys() & space.exact.keys():
            (traced[rv],) = self.trace([self._graphs[rv]], {rv: space.exact[rv]})
        for rv in space.variables:
            self._add_prior(rv, total(traced[rv]) if rv in traced else constant(np.zeros(())))
        self.observed = {rv: total(traced[rv]) for rv in model.observed_RVs if rv in traced}
        self.likelihood = add([*self._likelihood, *self.observed.values()])
        left = {
            p.name: [total(traced[x]) for x in each if x in traced] for p, each in pieces.items()
        }
        self.potentials = {name: add(parts) for name, parts in left.items() if parts}

    def trace(self, graphs: list[Any], changes: dict[Any, Value] | None = None) -> list[Value]:
        """Graphs of the model's variables, as functions of a point of the space."""
        given = self.space.values | (changes or {})
        given |= {self._inputs[rv]: value for rv, value in given.items() if rv in self._inputs}
        return self.space.tracer.trace(graphs, given)

    def _add_prior(self, rv: Any, term: Value) -> None:
        self.priors[rv] = add([self.priors[rv], term]) if rv in self.priors else term

    def _uses(self, graph: Any, rv: Any) -> bool:
        found = set(ancestors([graph], blockers=self.model.basic_RVs))
        return rv in found or self._inputs[rv] in found

    def _sum_out(self, rv: Any, summed: Sequence[Any]) -> None:
        levels = levels_of(rv, self.trace)
        touched = {key: graph for key, graph in self._graphs.items() if self._uses(graph, rv)}
        for other in summed:
            if other is not rv and any(self._uses(graph, other) for graph in touched.values()):
                small, large = sorted((rv, other), key=lambda v: self.space.central[v].size)
                raise NotSummableError(small.name, f"it shares a term with '{large.name}'")
        shape, k, terms = self.space.values[rv].shape, len(levels), list(touched.items())

        def terms_at(picks: np.ndarray) -> list[Value]:
            value = constant(levels[picks].reshape(shape).astype(rv.dtype))
            return self.trace([graph for _, graph in terms], {rv: value})

        def samples(values: list[Value]) -> list[np.ndarray]:
            if self._trial is None:
                return [np.broadcast_to(x.full, (*x.shape, 2)) for x in values]
            most = max(16, _MOST_TRIAL_VALUES // (k * max(x.full.size for x in values)))
            return self.space.program(values)(self._trial[:, :most])

        try:
            split, is_guessed = split_by_element(rv.name, int(np.prod(shape)), k, terms_at, samples)
            how, self.is_guessed = Summed(levels), self.is_guessed or is_guessed
        except NotSummableError:
            # The density of a whole series has been summed over time.
            forms = [rv, self._inputs[rv]]
            terms = [(key, x) for key, graph in terms for x in addends(self.model, graph, forms)]
            split, places = split_by_neighbours(rv.name, shape, k, terms_at, samples)
            how = SummedChain(levels, places)
        self.conditionals[rv] = how, add(split)
        marginal = how.log_total(self.conditionals[rv][1])
        if latent := [key for key in touched if key in self.space.rows]:
            parts = (x for (key, _), x in zip(terms, split, strict=True) if key in (rv, *latent))
            prior = how.log_total(add(list(parts)))
            self._add_prior(latent[0], prior)
            self.latent.update(latent)
            marginal = elementwise(np.subtract, marginal, prior)
        self._likelihood.append(marginal)
        for key in touched:
            del self._graphs[key]

    def restrictions(self) -> dict[Any, Value]:
        """0 or minus infinity for each variable whose own transform may not cover its support."""
        found = {}
        for rv, used in self.space.transforms.items():
            own = self.model.rvs_to_transforms[rv]
            if _restricts(own, used):
                (image,) = self.trace([own.forward(rv, *rv.owner.inputs)])
                if np.prod(image.shape) != np.prod(self.space.shapes[rv]):
                    raise ValueError(
                        f"The transform of '{rv.name}' changes its dimension, so its prior has no "
                        "density there. Use a distribution with that support, such as Dirichlet."
                    )
                inside = record(lambda x: np.where(np.isnan(x), -np.inf, 0.0), image)
                found[rv] = total(inside)
        return found


def marginal_density(
    model: pm.Model, trial: np.ndarray | None = None, reach: float = NEAR, whole: bool = False
) -> Density:
    """The density of the variables that matter to the data, on their default scales.

    Imputed observations, and other variables on which nothing depends, integrate to one and are
    left out, unless ``whole``. A discrete variable is summed out or else dequantised. An
    ordering transform is taken off, so that labels can move: see ``restrictions``.
    """
    central = central_values(model)
    transforms = {
        rv: vague_scale(model, rv, reach) or _working_transform(model, rv) for rv in model.free_RVs
    }
    restricted = [
        rv for rv, used in transforms.items() if _restricts(model.rvs_to_transforms[rv], used)
    ]
    partial = [rv for rv in model.free_RVs if whole or is_part_of_a_row(rv)]
    needed = with_ancestors(model, [*model.observed_RVs, *model.potentials, *restricted, *partial])
    summed = [rv for rv in needed if is_discrete(rv)]
    while True:
        space = Space({rv: transforms[rv] for rv in needed if rv not in summed}, central)
        fits = trial is not None and len(trial) == space.size
        try:
            return Density(model, space, summed, trial if fits else None)
        except NotSummableError as error:
            summed.remove(rv := model[error.name])
            transforms[rv] = Dequantised(rv.dtype)


def _restricts(own: Any, used: Any) -> bool:
    """Whether a variable's own transform may reach less than the one that is used."""
    is_full = isinstance(own, CircularTransform) or isinstance(used, Vague)
    return own is not None and own is not used and not is_full


def _working_transform(model: pm.Model, rv: Any) -> Any:
    own = model.rvs_to_transforms[rv]
    default = None if is_discrete(rv) else default_transform(rv)
    if isinstance(own, CircularTransform) or isinstance(default, CircularTransform):
        # It wraps the whole line round the circle, and would count each angle again and again.
        return None
    # A custom density has no default, and its transform is how its author states the support.
    if is_custom(rv) and "ordered" not in transform_names(own):
        return own
    return own if is_discrete(rv) or are_default(transform_parts(own), rv) else default


def mask_by_row(rv: Any) -> np.ndarray | None:
    """Which entries of a partly observed multivariate variable are missing, (row, entry)."""
    op = rv.owner.op
    if not isinstance(op, PartialObservedRV) or op.ndim_supp == 0:
        return None
    (mask,) = evaluate([rv.owner.inputs[1]])
    return mask.reshape(-1, int(np.prod(mask.shape[mask.ndim - op.ndim_supp :])))


def is_part_of_a_row(rv: Any) -> bool:
    mask = mask_by_row(rv)
    return mask is not None and bool((mask.any(axis=1) & ~mask.all(axis=1)).any())


def without_empty_rows(rv: Any, logp: Any) -> Any:
    """PyMC books wholly missing rows under the observed part; they integrate to one."""
    mask = mask_by_row(rv) if rv.owner else None
    if mask is None or rv.owner.outputs.index(rv) != 0 or is_part_of_a_row(rv):
        return logp
    return logp[np.flatnonzero(~mask.any(axis=1))]
