"""Read a mixture's components off its graph, one reader per distribution.

A parameter whose prior has no fast kernel is frozen: it is read anew from the current point, and
its variables are left to another sampler.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixml._data import check_counts
from pymc_mixml._mixture.components import Components
from pymc_mixml._model.binding import (
    BetaBinding,
    ComponentBinding,
    Link,
    LinkBinding,
    ProbabilityBinding,
)
from pymc_mixml._model.build import FAMILY_ATTRIBUTE
from pymc_mixml._model.evaluate import evaluate
from pymc_mixml._model.priors import PriorReader, stack_records
from pymc_mixml._model.probe import NotRecognised, Point, Probe, same
from pymc_mixml._model.structure import law_name, parameters_of
from pymc_mixml._numerics import positive
from pymc_mixml.families._base import Observations
from pymc_mixml.families._categories import CategoryComponents, successes_and_failures
from pymc_mixml.families._known import KnownComponents
from pymc_mixml.families._normal import NormalComponents, standardisation
from pymc_mixml.families._rates import RateComponents, check_waiting_times, typical_exposure

# The components and their binding, given the values of the variables that they do not own.
ComponentsAt = Callable[[Point], tuple[Components, ComponentBinding]]


@dataclass
class Context:
    probe: Probe
    # Variables that the kernels must leave alone.
    blocked: set[Any]

    def __post_init__(self) -> None:
        self._tables: dict[Any, Any] = {}
        self.label = repr(self.probe.structure.observed.name)

    def priors(self, point: Point) -> PriorReader:
        return PriorReader(self.probe.model, point, self._tables)

    def own(self, position: int, clients: Sequence[Any] = ()) -> list[Any]:
        """A parameter's variables, if they enter nothing but it and the priors of ``clients``."""
        probe = self.probe
        variables = probe.parents(probe.parameter_graphs(position))
        count = len(parameters_of(probe.structure.components[0]))
        others = [g for i in range(count) if i != position for g in probe.parameter_graphs(i)]
        elsewhere = self.blocked.union(probe.parents([*others, probe.structure.weights]))
        for rv in variables:
            if rv in elsewhere or not probe.clients[rv] <= {probe.structure.observed, *clients}:
                raise NotRecognised(f"{rv.name!r} also enters other parts of the model")
        return variables


def _distinct(links: Sequence[Link | None]) -> bool:
    used = [(link.name, link.element) for link in links if link is not None]
    return len(set(used)) == len(used)


def _positive_records(priors: PriorReader, links: Sequence[Link | None], u: np.ndarray) -> Any:
    return stack_records(
        [
            positive.record(positive.KNOWN, value) if link is None else priors.record(link)
            for link, value in zip(links, u, strict=True)
        ]
    )


def _tilts(links: Sequence[Link | None]) -> np.ndarray:
    return np.array([0.0 if link is None else -link.logarithmic / link.b for link in links])


def _binding(columns: Sequence[Sequence[Link | None]], constant: np.ndarray) -> LinkBinding:
    links = {
        (row, column): link
        for column, links in enumerate(columns)
        for row, link in enumerate(links)
        if link is not None
    }
    return LinkBinding(links, constant)


def _moved(links: Sequence[Link | None], shift: float, scale: float) -> list[Link | None]:
    return [None if link is None else link.then(shift, scale) for link in links]


def _read_normal(context: Context) -> ComponentsAt:
    probe = context.probe
    if probe.y.ndim != 1:
        raise NotRecognised("its observations are vectors")
    centre, unit = standardisation(probe.y)
    means = probe.common_parameter(0, probe.points[0])
    log_sigmas = np.log([probe.common_parameter(1, point) for point in probe.points])
    frozen: list[Link | None] = [None] * probe.k
    priors = context.priors(probe.points[0])

    def mean_priors(links: Sequence[Link | None], point: Point, values: np.ndarray) -> np.ndarray:
        reader = context.priors(point)
        pairs = zip(links, values, strict=True)
        return np.array([(m, 0.0) if link is None else reader.normal(link) for link, m in pairs]).T

    try:
        mean_variables = context.own(0)
        found = probe.global_links(lambda p: probe.common_parameter(0, p), mean_variables, 1e6)
        mean_links = _moved(found, -centre / unit, 1 / unit)
        if not _distinct(mean_links):
            raise NotRecognised("components share a mean")
        mean_priors(mean_links, probe.points[0], means)
    except NotRecognised:
        mean_variables, mean_links = [], frozen
    try:
        variables = context.own(1, mean_variables)
        found = probe.global_links(lambda p: np.log(probe.common_parameter(1, p)), variables, 30)
        scale_links = _moved(found, 2 * math.log(unit), -2.0)
        shared = not _distinct(scale_links)
        if shared and len(set(scale_links)) > 1:
            raise NotRecognised("only some components share a scale")
        _positive_records(priors, scale_links, log_sigmas[0])
        laws = np.array([mean_priors(mean_links, p, means) for p in probe.varying(variables)])
        conjugate = np.array([not same(variance) for variance in laws[:, 1].T])
        if not same(laws[:, 0]) or not same((laws[:, 1] / np.exp(2 * log_sigmas))[:, conjugate]):
            raise NotRecognised("the means' prior depends on the scales in an unusual way")
    except NotRecognised:
        scale_links, shared, conjugate = frozen, False, np.zeros(probe.k, dtype=bool)

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        mean = (probe.common_parameter(0, point) - centre) / unit
        u = -2 * np.log(probe.common_parameter(1, point) / unit)
        m, variance = mean_priors(mean_links, point, mean)
        records = _positive_records(context.priors(point), scale_links, u)
        v, r = variance * ~conjugate, variance * np.exp(u) * conjugate
        prior = NormalComponents.prior_rows(m, v, r, shared, records)
        components = NormalComponents(probe.y, prior, _tilts(scale_links))
        return components, _binding([mean_links, scale_links], np.stack([mean, u], axis=1))

    return at


def _read_rates(
    context: Context, events: Any, exposure: np.ndarray, log_rates: Any
) -> ComponentsAt:
    probe = context.probe
    log_unit = math.log(typical_exposure(exposure))
    links = _moved(probe.global_links(log_rates, context.own(0), 30), log_unit, 1.0)
    if probe.y.ndim != 1 or not _distinct(links):
        raise NotRecognised("components share a rate")

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        u = log_rates(point) + log_unit
        records = _positive_records(context.priors(point), links, u)
        components = RateComponents(events, exposure, records, _tilts(links))
        return components, _binding([links], u[:, None])

    return at


def _read_poisson(context: Context) -> ComponentsAt:
    probe = context.probe
    check_counts(probe.y, context.label)
    first = probe.parameter(0, probe.points[0])[0]
    row = int(np.argmax(first))
    exposure = first / first[row]

    def log_rates(point: Point) -> np.ndarray:
        means = probe.parameter(0, point)
        if not np.allclose(means, means[:, row, None] * exposure, rtol=1e-9, atol=0):
            raise NotRecognised("its means are not a rate times an exposure")
        return np.log(means[:, row])

    return _read_rates(context, probe.y, np.broadcast_to(exposure, probe.n), log_rates)


def _read_exponential(context: Context) -> ComponentsAt:
    probe = context.probe
    check_waiting_times(probe.y, context.label)
    return _read_rates(context, None, probe.y, lambda p: -np.log(probe.common_parameter(0, p)))


def _fixed_trials(probe: Probe, core: int) -> np.ndarray:
    trials = probe.parameter(0, probe.points[0], core)
    if probe.parents(probe.parameter_graphs(0)) or not same(trials):
        raise NotRecognised("its numbers of trials are not fixed")
    return trials[0]


def _read_binomial(context: Context) -> ComponentsAt:
    """Bernoulli too; with explicit allocations a row may hold several items."""
    probe = context.probe
    position, core = len(parameters_of(probe.structure.components[0])) - 1, probe.y.ndim - 1
    trials = np.broadcast_to(_fixed_trials(probe, core) if position else 1.0, probe.y.shape)
    counts = successes_and_failures(probe.y, trials, context.label).reshape(probe.n, -1, 2)
    links = probe.global_links(
        lambda point: probe.common_parameter(position, point, core).ravel(),
        context.own(position),
        10,
    )
    items = counts.shape[1]
    if not _distinct(links) or len(links) != probe.k * items:
        raise NotRecognised("components share a probability")
    columns = [links[item::items] for item in range(items)]

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        priors = context.priors(point)
        concentration = np.reshape([priors.beta(link) for link in links], (probe.k, -1))
        components = CategoryComponents(list(counts.swapaxes(0, 1)), concentration)
        return components, BetaBinding(_binding(columns, np.zeros((probe.k, items))))

    return at


def _read_multinomial(context: Context) -> ComponentsAt:
    probe = context.probe
    check_counts(probe.y, context.label)
    variables = context.own(1)
    if len(variables) != 1 or law_name(variables[0]) != "dirichlet" or probe.y.ndim != 2:
        raise NotRecognised("its probabilities are not one Dirichlet variable")
    (rv,) = variables
    if not all(np.array_equal(probe.common_parameter(1, p, 1), p[rv]) for p in probe.points):
        raise NotRecognised(f"its probabilities are not {rv.name!r} itself")

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        concentration = np.broadcast_to(evaluate(parameters_of(rv), point)[0], point[rv].shape)
        binding = ProbabilityBinding([rv.name], [probe.y.shape[1]])
        return CategoryComponents([probe.y], concentration.astype(float)), binding

    return at


READERS: dict[str, Callable[[Context], ComponentsAt]] = {
    "normal": _read_normal,
    "poisson": _read_poisson,
    "exponential": _read_exponential,
    "binomial": _read_binomial,
    "bernoulli": _read_binomial,
    "multinomial": _read_multinomial,
}


def read_declared(context: Context) -> ComponentsAt:
    """Components of a model from `mixture_model` whose family names its own variables."""
    probe = context.probe
    if not hasattr(probe.model, FAMILY_ATTRIBUTE):
        raise NotRecognised("its components have no fast kernel")
    family, columns = getattr(probe.model, FAMILY_ATTRIBUTE)
    components = family._components(probe.y, probe.k)
    binding = family._binding(Observations(probe.y, columns), components)
    if binding is None:
        raise NotRecognised("its components have no fast kernel")
    variables = {probe.model[name] for name in binding.names}
    inside = {probe.structure.observed, *variables}
    if any(rv in context.blocked or not probe.clients[rv] <= inside for rv in variables):
        raise NotRecognised("its variables also enter other parts of the model")
    return lambda point: (components, binding)


def read_distribution(context: Context) -> ComponentsAt:
    names = {law_name(component) for component in context.probe.structure.components}
    if len(names) > 1 or (name := names.pop()) not in READERS:
        raise NotRecognised("its components have no fast kernel")
    return READERS[name](context)


def read_known(context: Context) -> ComponentsAt:
    """Any components at all, with every parameter frozen."""
    probe = context.probe
    structure, value = probe.structure, probe.observed
    if structure.allocation is not None:
        graph = pm.logp(structure.observed, value.astype(structure.observed.dtype))
        graphs = [graph.sum(axis=tuple(range(1, graph.ndim)))]
    else:
        first = structure.components[0]
        if first.ndim > value.ndim:
            value = np.expand_dims(value, -1 - first.owner.op.ndim_supp)
        graphs = [pm.logp(part, value.astype(part.dtype)) for part in structure.components]

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        log_densities = np.broadcast_to(probe.per_component(graphs, 0, point), (probe.k, probe.n))
        return KnownComponents(log_densities), LinkBinding({}, np.empty((probe.k, 0)))

    return at
