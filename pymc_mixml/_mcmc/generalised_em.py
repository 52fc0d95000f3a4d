"""EM for any model's density, with a numerical M step (Dempster, Laird and Rubin, 1977).

The E step at a point x0 bounds two kinds of term from below, with equality at x0:

    log sum_k exp(c_k(x)) >= sum_k r_k (c_k(x) - log r_k),    r = softmax(c(x0)),
    -log(1 + d(x))        >= -log(1 + d(x0)) - (d(x) - d(x0)) / (1 + d(x0)).

The first is the expectation over a row's allocation. The second is that over the Gamma-distributed
precision of a Student-t row, whose squared distance per degree of freedom is d (Peel and McLachlan,
2000). The M step climbs the bound by BFGS. Once the first steps have settled on a mode, BFGS on the
objective itself finishes the climb, which EM would do slowly (Aitkin and Aitkin, 1996).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_mixml._mcmc.initvals import Initvals, overridden
from pymc_mixml._numerics.ascent import ascend
from pymc_mixml._pymc.density.verify import Examined, misreading
from pymc_mixml._pymc.graph.fused.program import fused_if_possible
from pymc_mixml._pymc.graph.replay.values import (
    Value,
    add,
    dense,
    elementwise,
    in_order,
    placeholder,
    rebuilt,
    record,
    stable_log_sum,
)
from pymc_mixml._pymc.graph.structure import free_parents, unnamed_parts

# Steps of EM before BFGS takes over, and iterations in each M step.
_EM_STEPS, _M_ITERATIONS = 12, 6
# A start is the best of up to so many draws from the prior.
_MOST_CANDIDATES = 256
# At a proper mode, a relative change of the first moves the objective by less than the second.
_ROUNDING, _UNMOVED = 1e-9, 1e-4
# A transformed value stays so near the prior's quartiles, since further out a density loses its
# digits. One that only tends to a limit gains less than the second over its last unit.
_REACH, _LEVEL = 15.0, 0.05


class Climb(NamedTuple):
    point: np.ndarray
    # The objective before each step and after the last.
    trace: list[float]
    converged: bool


def has_student_rows(model: pm.Model) -> bool:
    nodes = (node for rv in model.observed_RVs for node in unnamed_parts(model, rv))
    return any(isinstance(node.op, pm.StudentT | pm.MvStudentT) for node in nodes)


def _expected(terms: np.ndarray, before: np.ndarray, axis: int) -> np.ndarray:
    log_shares = before - np.expand_dims(stable_log_sum(before, (axis,)), axis)
    return np.where(log_shares > -700, np.exp(log_shares) * (terms - log_shares), 0.0).sum(axis)


def _tangent(distance: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.log1p(before) + (distance - before) / (1 + before)


def _bound(point: Value, terms: list[Value], rest: Value, is_student: bool) -> tuple[Value, Value]:
    """A point (x, x0), and the bound on the sum of the terms there, with ``rest`` as it is."""
    (size,), both = point.shape, placeholder(np.vstack([point.sample] * 2))
    now, before = ({point: record(lambda x, at=at: x[at : at + size], both)} for at in (0, size))  # type: ignore[misc]
    # What the rest shares with the terms, such as the transform of the weights, is no allocation.
    plain = set(in_order([point], [rest]))
    step: Callable[..., np.ndarray]
    for value in (x for x in in_order([point], terms) if x.varies and x not in plain):
        if value.summands is not None:
            inner, step = value.summands[0], functools.partial(_expected, axis=value.summands[1])
        elif is_student and value.step is np.log1p and value.arguments[0].step is np.divide:
            inner, step = value.arguments[0], _tangent
        else:
            continue
        pair = (dense(*rebuilt([inner], each)) for each in (now, before))
        now[value] = record(step, *pair, passes=12)
    return both, add(rebuilt([*terms, rest], now))


class GeneralisedEM:
    """Points are unconstrained, but the objective has no Jacobian."""

    def __init__(self, model: pm.Model, penalised: bool, rng: np.random.Generator) -> None:
        self._examined = examined = Examined(model, rng, np.inf)
        if examined.doubt is not None:
            raise ValueError(str(examined.doubt))
        density, self._target, self._rng = examined.density, examined.target, rng
        space = self._space = density.space
        if self._target.is_dequantised or not space.size:
            raise ValueError(
                "EM needs continuous parameters, and discrete ones that can be summed out. Use "
                "mx.sample."
            )
        used = free_parents(
            model, [*(x for rv in model.observed_RVs for x in rv.owner.inputs), *model.potentials]
        )
        used += free_parents(model, [x for rv in density.conditionals for x in rv.owner.inputs])
        self.fitted = [rv for rv in space.variables if penalised or rv in used]
        self.free_parameters = len(space.indices([rv for rv in space.variables if rv in used]))
        soft = [
            density.potentials[name]
            for name in self._target.likelihood_potentials
            if name in density.potentials
        ]
        terms, jacobian = [density.likelihood, *soft], add(list(space.jacobians.values()))
        prior = elementwise(np.subtract, add(list(density.priors.values())), jacobian)
        # Under maximum likelihood the prior still says which values are allowed.
        allowed = elementwise(lambda x: np.where(x > -np.inf, 0.0, -np.inf), prior)
        rest = add([prior if penalised else allowed, self._target.start.constraint])
        self._prior = self._target.start.draw(rng, 4 * _MOST_CANDIDATES)
        low, high = np.quantile(self._prior, [0.25, 0.75], axis=1, keepdims=True)
        self._spread, trial = np.minimum(high - low, 1.0) + 1e-100, self._prior[:, :16]
        reach = np.full((space.size, 1), np.inf)
        reach[space.indices(list(space.jacobians))] = _REACH
        self._low, self._high = low - reach, high + reach
        self._parts = fused_if_possible(space.point, [add(terms), rest], trial)
        both, bound = _bound(space.point, terms, rest, has_student_rows(model))
        self._bound = fused_if_possible(both, [bound], np.vstack([trial, trial]))

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        return self._parts(points)[0]

    def objective(self, points: np.ndarray) -> np.ndarray:
        values = np.add(*self._parts(points.clip(self._low, self._high)))
        return np.where(values < np.inf, values, -np.inf)

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Of every continuous variable, (S, ...)."""
        return self._space.draws_at(points)

    def has_collapsed(self, points: np.ndarray) -> np.ndarray:
        """On a spike with no top, the objective rises to the limit or hangs on the last digits."""
        with np.errstate(all="ignore"):
            moved = self.objective(points + _ROUNDING * (np.abs(points) + self._spread))
            inside = self.objective(points.clip(self._low + 1, self._high - 1))
            values = self.objective(points)
            return ~((np.abs(moved - values) < _UNMOVED) & (values - inside < _LEVEL))

    def check(self, points: np.ndarray) -> None:
        """That our density is PyMC's at these points."""
        if names := self._examined.check.misread_at(points, in_tail=True):
            raise ValueError(str(misreading(names, "the fit")))

    def starts(self, count: int, initvals: Initvals | None) -> np.ndarray:
        """(size, count). Some are far out in the prior, and others near the data."""
        values, sizes = self.objective(self._prior), np.geomspace(2, _MOST_CANDIDATES, count)
        some = (self._rng.choice(len(values), int(size), replace=False) for size in sizes[::-1])
        points = self._prior[:, [own[values[own].argmax()] for own in some]]
        if initvals is not None:
            points = self._space.points_of(overridden(self._space.draws_at(points), initvals))
            if not np.isfinite(self.objective(points)).all():
                raise ValueError("initvals lie outside the support of the model. Correct them.")
        return points

    def climb(self, start: np.ndarray, iterations: int, tolerance: float) -> Climb:
        point, factor = start[None], np.diag(self._spread[:, 0] + abs(start) / 3000)[None]
        trace = [self.objective(start[:, None]).item()]
        function: Callable[[np.ndarray], np.ndarray]
        for step in range(iterations):
            if is_em := step < _EM_STEPS:
                function, count = functools.partial(self._bound_at, before=point.T), _M_ITERATIONS
            else:
                function, count = self.objective, 10
            with np.errstate(all="ignore"):
                moved, _, factor, _ = ascend(function, point, factor, count, tolerance / 10)
                value = self.objective(moved.T).item()
            # A sum that is no allocation, as in a denominator, has no such bound.
            if value >= trace[-1]:
                point = moved.clip(self._low.T, self._high.T)
            trace.append(max(trace[-1], value))
            if not is_em and not trace[-1] - trace[-2] >= tolerance:
                return Climb(point[0], trace, True)
        return Climb(point[0], trace, False)

    def _bound_at(self, points: np.ndarray, before: np.ndarray) -> np.ndarray:
        points = points.clip(self._low, self._high)
        (values,) = self._bound(np.vstack([points, np.broadcast_to(before, points.shape)]))
        return np.where(values < np.inf, values, -np.inf)
