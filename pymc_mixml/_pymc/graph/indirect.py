"""Find mixtures that are no plain pm.Mixture: censored, hurdle, hand-written or marginalised."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV

from pymc_mixml._pymc.graph.evaluate import name_of
from pymc_mixml._pymc.graph.internals import without_initial_values
from pymc_mixml._pymc.graph.replay.tracing import Tracer
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    choose,
    dense,
    in_order,
    log_sum_exp,
    record,
    spread,
)
from pymc_mixml._pymc.graph.structure import Structure, log_density_of, without_gaps


def with_allocations(model: pm.Model) -> pm.Model:
    """The model as it was before pymc-extras' ``marginalize``, or else the model itself."""
    ops = [rv.owner.op for rv in model.basic_RVs]
    kinds = {type(op).__name__ for op in ops if type(op).__module__.startswith("pymc_extras.model")}
    if not kinds or kinds - {"MarginalFiniteDiscreteRV", "MarginalDiscreteMarkovChainRV"}:
        return model
    # Its module differs between versions of pymc-extras.
    package = importlib.import_module("pymc_extras.model.marginal")
    home = package if hasattr(package, "unmarginalize") else package.marginal_model
    return home.unmarginalize(without_initial_values(model))


def censored_mixture(observed: Any) -> Structure | None:
    """Censoring a mixture censors each of its components."""
    if name_of(observed.owner) != "CensoredRV":
        return None
    inner, *bounds = observed.owner.inputs
    if not isinstance(inner.owner.op, MixtureRV):
        return None
    _, weights, *components = inner.owner.inputs
    if len(components) == 1:
        bounds = [pt.expand_dims(bound, -1) for bound in bounds]
    return Structure(observed, weights, tuple(pm.Censored.dist(c, *bounds) for c in components))


def is_hurdle(rv: Any) -> bool:
    return name_of(rv.owner) == "_HurdleRV"


def summands_of(total: Value) -> Value | None:
    """The terms, (..., K), whose exponentials add up to that of a log density, if it is such a sum.

    A term that is the same for all K, such as a normalising constant, may lie outside the sum.
    """
    pending = [total]
    while pending:
        value = pending.pop()
        if value.summands is not None and np.prod(value.shape) == np.prod(total.shape):
            return _rescaled(value, total)
        if value.step in (np.where, choose):
            otherwise = value.arguments[2]
            is_guard = not otherwise.varies and np.all(otherwise.sample == -np.inf)
            if is_guard:
                pending.append(value.arguments[1])
            elif np.prod(value.shape) == np.prod(total.shape) and (terms := _switched(value)):
                return _rescaled(log_sum_exp(terms, (len(value.shape),)), total)
        elif value.step is np.add or (value.step is not None and not value.passes):
            pending += value.arguments
        elif value.step is np.subtract:
            pending.append(value.arguments[0])
    return None


def _switched(switch: Value) -> Value | None:
    """The terms, (..., K), of a switch between log densities of which one or both are sums.

    In an occupancy or a cure model, some rows can come from one component alone.
    """
    condition, *branches = (spread(each, switch.shape) for each in switch.arguments)
    first, second = map(summands_of, branches)
    if first is None and second is not None:
        first = _as_one_of(branches[0], second, branches[1])
    elif second is None and first is not None:
        second = _as_one_of(branches[1], first, branches[0])
    if first is None or second is None:
        return None
    count = max(first.shape[-1], second.shape[-1])

    def step(is_first: np.ndarray, *tables: np.ndarray) -> np.ndarray:
        widths = ([(0, 0)] * (x.ndim - 2) + [(0, count - x.shape[-2]), (0, 0)] for x in tables)
        padded = (
            np.pad(x, w, constant_values=-np.inf) for x, w in zip(tables, widths, strict=True)
        )
        return np.where(is_first[..., None, :], *padded)

    return record(step, condition, first, second)


def _as_one_of(single: Value, terms: Value, summed: Value) -> Value:
    """A log density as the term that it has most steps in common with, or else as a further one."""
    count = own = terms.shape[-1]
    sums = (x.summands[0] for x in in_order([], [summed]) if x.summands is not None)
    parts = next((x.arguments for x in sums if len(x.arguments) == count), ())
    ours, *theirs = ({x for x in in_order([], [part]) if x.varies} for part in (single, *parts))
    shared = [(len(ours & steps), -len(steps - ours)) for steps in theirs]
    if shared and shared.count(max(shared)) == 1:
        own = shared.index(max(shared))
    is_own = (np.arange(max(count, own + 1)) == own)[:, None]
    return record(lambda x: np.where(is_own, x[..., None, :], -np.inf), single)


def _rescaled(summed: Value, total: Value) -> Value:
    assert summed.summands is not None
    summands, axis = summed.summands

    def step(terms: np.ndarray, theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
        terms = np.moveaxis(terms, axis, -2).reshape(*total.shape, -1, terms.shape[-1])
        gap = ours - theirs.reshape(*total.shape, -1)
        return terms + np.where(np.isnan(gap), -np.inf, gap)[..., None, :]

    return record(step, *map(dense, (summands, summed, total)))


def implicit_terms(
    observed: Any, values: np.ndarray, tracer: Tracer, given: Mapping
) -> Value | None:
    """log(weight x density) of each component that the variable's density sums over, (..., K)."""
    rv = without_gaps(observed)
    (total,) = tracer.trace([log_density_of(rv, values.astype(rv.dtype))], given)
    if not is_hurdle(rv):
        return summands_of(total)
    sides = np.stack([values == 0, values != 0], axis=-1)[..., None]
    return record(lambda x: np.where(sides, x[..., None, :], -np.inf), dense(total))


def potential_terms(potential: Any, tracer: Tracer, given: Mapping) -> Value | None:
    """The same for a Potential that holds, or adds up, a log-sum-exp for each row: (n, K)."""
    pending = [potential]
    while pending:
        graph = pending.pop()
        if graph.ndim and (found := summands_of(tracer.trace([graph], given)[0])) is not None:
            return record(lambda x: x.reshape(-1, *x.shape[-2:]), found)
        if graph.owner and name_of(graph.owner) in ("Sum", "Add", "Identity", "ViewOp", "Cast"):
            pending += graph.owner.inputs
    return None
