"""Find the mixture in a model's graph, whatever its components are."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV
from pymc.distributions.mixture import MixtureRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_mixml._pymc.graph.evaluate import evaluate, name_of
from pymc_mixml._pymc.graph.internals import has_direct_density

_MARKOV_CHAIN = "DiscreteMarkovChainRV"


@dataclass(frozen=True)
class Structure:
    """An observed variable that is a mixture, either marginalised or with explicit allocations."""

    observed: Any
    # Graph of the weights, (..., K).
    weights: Any
    # One variable batched over components, or one per component. With explicit allocations, or
    # for a plain distribution, the observed variable itself.
    components: tuple[Any, ...]
    allocation: Any | None = None
    # The columns of the data that the components describe, if not all.
    columns: tuple[int, ...] | None = None
    # The components and their weights are known only as terms of the variable's own density.
    is_implicit: bool = False

    @classmethod
    def plain(cls, observed: Any) -> "Structure":
        """A distribution that is no mixture, as one of a single component."""
        return cls(observed, pt.as_tensor(np.ones(1)), (observed,))

    @property
    def has_atoms(self) -> bool:
        return any(isinstance(each.owner.op, DiracDeltaRV) for each in self.components)

    @property
    def batched(self) -> bool:
        return len(self.components) == 1 and self.components[0] is not self.observed

    @property
    def has_gaps(self) -> bool:
        return isinstance(self.observed.owner.op, PartialObservedRV)

    @property
    def name(self) -> str:
        """The name that the user gave, which PyMC extends if values are missing."""
        return self.observed.name.removesuffix("_observed" * self.has_gaps)


def free_parents(model: pm.Model, graphs: Iterable[Any]) -> list[Any]:
    """The free variables that some graphs use directly, in the model's order."""
    found = set(ancestors(list(graphs), blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def with_ancestors(model: pm.Model, variables: Sequence[Any]) -> list[Any]:
    """The free variables among these graphs and their ancestors, in the model's order."""
    found = set(ancestors(list(variables)))
    return [rv for rv in model.free_RVs if rv in found]


def is_discrete(rv: Any) -> bool:
    return not rv.dtype.startswith("float")


def is_allocation(rv: Any) -> bool:
    """Whether a free variable's values may be labels."""
    is_plain = isinstance(rv.owner.op, pm.Categorical | pm.Bernoulli | pm.DiscreteUniform)
    return rv.ndim > 0 and (is_plain or count_states(rv) is not None)


def count_states(rv: Any) -> int | None:
    """For a Markov chain of pymc-extras or of the user's own: the order of its transition matrix.

    That is a square parameter whose rows, or their exponentials, add up to one.
    """
    op = rv.owner.op
    is_own = isinstance(op, CustomDistRV | CustomSymbolicDistRV)
    if not (is_discrete(rv) and rv.ndim and (is_own or name_of(rv.owner) == _MARKOV_CHAIN)):
        return None
    matrices = [x for x in rv.owner.inputs if getattr(x, "ndim", 0) > 1 and not is_discrete(x)]
    try:
        matrices = evaluate(matrices, drawing=True)
    except NotImplementedError:
        return None
    for matrix in matrices:
        with np.errstate(over="ignore"):
            sums = matrix.sum(axis=-1), np.exp(matrix).sum(axis=-1)
        if matrix.shape[-1] == matrix.shape[-2] and any(np.allclose(x, 1) for x in sums):
            return matrix.shape[-1]
    return None


def count_levels(allocation: Any, point: Mapping[Any, np.ndarray]) -> int:
    """One more than the largest label."""
    if (states := count_states(allocation)) is not None:
        return states
    op, values = allocation.owner.op, evaluate(parameters_of(allocation), point)
    if isinstance(op, pm.DiscreteUniform):
        return int(values[1].max()) + 1
    return 2 if isinstance(op, pm.Bernoulli) else values[0].shape[-1]


def data_of(model: pm.Model) -> list[np.ndarray]:
    """The current values of everything that ``pm.set_data`` can change."""
    graphs = [
        *model.basic_RVs,
        *model.potentials,
        *map(model.rvs_to_values.get, model.observed_RVs),
    ]
    shared = [v for v in ancestors(graphs) if isinstance(v, SharedVariable) and hasattr(v, "dtype")]
    return [variable.get_value() for variable in shared]


def observations(model: pm.Model) -> dict[Any, np.ndarray]:
    """Each observed variable's data."""
    data = evaluate([model.rvs_to_values[rv] for rv in model.observed_RVs])
    return dict(zip(model.observed_RVs, data, strict=True))


def unnamed_parts(model: pm.Model, rv: Any) -> list[Any]:
    """The nodes of a variable's own graph, inner graphs included, up to the named variables."""
    others = [other for other in model.basic_RVs if other is not rv]
    nodes = [x.owner for x in ancestors([rv], blockers=others) if x.owner and x not in others]
    for node in nodes:
        inner = getattr(node.op, "inner_outputs", ())
        nodes += [x.owner for x in ancestors(inner) if x.owner]
    return nodes


def unconstrained(model: pm.Model, rv: Any) -> Any:
    """A free variable's graph on the scale that PyMC samples on."""
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def log_density_of(rv: Any, value: Any) -> Any:
    """``pm.logp``, in terms of the very variables that ``rv`` depends on and not copies of them."""
    if has_direct_density(rv.owner.op):
        return pm.logp(rv, value, warn_rvs=False)
    named = [x for x in ancestors(rv.owner.inputs) if x.owner and x.name and hasattr(x, "dtype")]
    nearest = set(ancestors(rv.owner.inputs, blockers=named))
    stand_ins = {x: x.type() for x in named if x in nearest}
    graph = pm.logp(clone_replace(rv, stand_ins), value, warn_rvs=False)
    return graph_replace(graph, {new: old for old, new in stand_ins.items()}, strict=False)


def is_custom(rv: Any) -> bool:
    """Whether the variable's density is a function that the user wrote."""
    return isinstance(rv.owner.op, CustomDistRV)


def law_name(rv: Any) -> str:
    return getattr(rv.owner.op, "name", None) or ""


def parameters_of(rv: Any) -> list[Any]:
    return list(rv.owner.op.dist_params(rv.owner))


def mixture_priors(variables: Iterable[Any]) -> list[Any]:
    return [rv for rv in variables if isinstance(rv.owner.op, MixtureRV)]


def find_mixtures(model: pm.Model, with_atoms: bool = False) -> list[Structure]:
    """Every observed mixture. Zero-inflated distributions count only ``with_atoms``."""
    found = (read_observed(model, rv) for rv in model.observed_RVs)
    return [each for each in found if each is not None and (with_atoms or not each.has_atoms)]


def read_observed(model: pm.Model, observed: Any) -> Structure | None:
    whole, summed = without_gaps(observed), None
    if isinstance(whole.owner.op, MixtureRV):
        _, weights, *components = whole.owner.inputs
        if not (summed := Structure(observed, weights, tuple(components))).has_atoms:
            return summed
    parents, rows = free_parents(model, observed.owner.inputs), whole.type.shape[:1]
    # One with an element for each row comes before any switches on columns.
    for parent in sorted(parents, key=lambda parent: parent.type.shape != rows):
        if parent.ndim == 1 and (weights := allocation_weights(parent)) is not None:
            return Structure(observed, weights, (observed,), parent)
    return summed


def allocation_weights(rv: Any) -> Any | None:
    """The graph of a categorical or Bernoulli variable's probabilities, (..., K)."""
    if isinstance(rv.owner.op, pm.Categorical):
        return parameters_of(rv)[0]
    if isinstance(rv.owner.op, pm.Bernoulli):
        p = parameters_of(rv)[0]
        return pt.stack([1 - p, p], axis=-1)
    return None


def without_gaps(observed: Any) -> Any:
    is_partial = isinstance(observed.owner.op, PartialObservedRV)
    return observed.owner.inputs[0] if is_partial else observed


@functools.singledispatch
def normal_part(op: Any, rv: Any) -> tuple[Any, Any, list[int] | None] | None:
    """The mean and covariance of a row's normal cells, and their positions unless they are all."""
    return (*parameters_of(rv), None) if isinstance(op, pm.MvNormal) else None  # type: ignore[return-value]


def normal_columns(structure: Structure, count: int) -> list[int]:
    """Those of ``count`` columns that have a mixture of normals for their margin."""
    parts = [normal_part(each.owner.op, each) for each in structure.components]
    if None in parts or structure.observed in structure.components or structure.weights.ndim > 1:
        return []
    return parts[0][2] or list(range(count))  # type: ignore[index]


def normal_margin(structure: Structure, columns: list[int]) -> Structure:
    """The mixture of some of those."""
    parts = []
    for each in structure.components:
        mean, cov, positions = normal_part(each.owner.op, each)  # type: ignore[misc]
        own = columns if positions is None else list(map(positions.index, columns))
        parts.append(pm.MvNormal.dist(mean[..., own], cov[..., own, :][..., own]))
    return replace(structure, components=tuple(parts), columns=tuple(columns))
