"""When work on a model fails, ask PyMC which variable is at fault, and why.

This takes a compiled function for each variable, so it is done only after a failure.
"""

import dis
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors

from pymc_mixml._core.doubts import ignoring
from pymc_mixml._pymc.graph.evaluate import compiled, evaluate, flags
from pymc_mixml._pymc.graph.probe import Point
from pymc_mixml._pymc.graph.structure import log_density_of, observations

# What NumPy and PyTensor raise for shapes, indices and types that do not fit.
_ERRORS = (ValueError, IndexError, TypeError, AssertionError, NotImplementedError)
_DRAWS = 20


class ImpossibleData(ValueError):
    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The likelihood is zero at every draw from the prior. Check that the data lie in the "
            "support of the model, and that the priors cover plausible values."
        )


@contextmanager
def naming_faults(model: pm.Model) -> Iterator[None]:
    """An error within it that is the model's fault becomes one that names the variable."""
    try:
        yield
    except _ERRORS as error:
        is_impossible = isinstance(error, ImpossibleData)
        if (is_impossible or not _is_refusal(error)) and (fault := _fault(model, is_impossible)):
            raise ValueError(fault) from error
        raise


def _is_refusal(error: BaseException) -> bool:
    """Whether the package raised it on purpose, in which case it has said what is wrong."""
    where = error.__traceback__
    while where is not None and where.tb_next is not None:
        where = where.tb_next
    assert where is not None
    frame = where.tb_frame
    is_raised = dis.opname[frame.f_code.co_code[where.tb_lasti]] == "RAISE_VARARGS"
    return is_raised and frame.f_globals["__name__"].startswith("pymc_mixml.")


def _fault(model: pm.Model, is_impossible: bool) -> str | None:
    with ignoring(), flags(cxx="", mode="FAST_COMPILE"):
        try:
            points = _points(model)
        except _ERRORS:
            return _undrawable(model)
        for term in (*model.basic_RVs, *model.potentials):
            try:
                graph, logs = _log_densities(model, term, points)
            except _ERRORS as error:
                return _unevaluable(model, term, error)
            if is_impossible and not any(np.all(each > -np.inf) for each in logs):
                return _impossible(term, graph, points[0])
    return None


def _points(model: pm.Model) -> list[Point]:
    """PyMC's initial point and, if it can draw them, some from the prior."""
    named = make_initial_point_fn(model=model, return_transformed=False)(0)
    rows = [[named[rv.name] for rv in model.free_RVs]]
    with suppress(*_ERRORS):
        draw = compiled([], model.free_RVs)
        rows += [draw() for _ in range(_DRAWS)]
    return [observations(model) | dict(zip(model.free_RVs, row, strict=True)) for row in rows]


def _log_densities(model: pm.Model, term: Any, points: list[Point]) -> tuple[Any, list[np.ndarray]]:
    """A term's graph and its values. A variable's own value is added to each point."""
    graph = term
    if term in model.basic_RVs:
        graph = log_density_of(term, value := term.type())
        for point in points:
            point[value] = point[term]
    function = compiled(list(points[0]), [graph])
    return graph, [function(*point.values())[0] for point in points]


def _undrawable(model: pm.Model) -> str | None:
    for rv in model.free_RVs:
        try:
            (draw,) = compiled([], [rv])()
        except _ERRORS as error:
            return _unevaluable(model, rv, error)
        if (None, 1) in zip(rv.type.shape, draw.shape, strict=True):
            return (
                f"PyMC cannot broadcast {rv.name!r}, since it does not know that an axis of it has "
                "the length one. Make it a scalar, or pass it through pt.specify_shape."
            )
    return None


def _unevaluable(model: pm.Model, term: Any, error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0].rstrip(". ")
    cure = "Check the shapes of its parameters, and any indices in them."
    if term in model.observed_RVs:
        cure += f" Its data have the shape {observations(model)[term].shape}."
    return f"PyMC cannot evaluate {term.name!r}: {cause}. {cure}"


def _impossible(term: Any, graph: Any, point: Point) -> str:
    start = f"The likelihood is zero at every draw from the prior, because of {term.name!r}"
    for node in (x.owner for x in ancestors([graph]) if x.owner):
        if isinstance(node.op, CheckParameterValue) and not all(evaluate(node.inputs[1:], point)):
            return f"{start}: its parameters break the rule {node.op.msg}. Correct them."
    return (
        f"{start}. Check that the data lie in the support of the model, and that the priors cover "
        "plausible values."
    )
