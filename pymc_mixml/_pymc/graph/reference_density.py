"""PyMC's own log density, the reference that every density of ours must agree with.

It is evaluated in two ways that share nothing with the kernels or the replay: by interpreting each
term, which is quick to start, and by PyMC's compiled joint density. Either can lose precision
where the other does not, so a value that one of them gives is accepted.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_mixml._core.doubts import ignoring
from pymc_mixml._pymc.graph.evaluate import (
    Interpreter,
    compiled,
    evaluate,
    flags,
    name_of,
    value_inputs,
)
from pymc_mixml._pymc.graph.probe import Point
from pymc_mixml._pymc.graph.structure import (
    free_parents,
    is_discrete,
    log_density_of,
    observations,
    unconstrained,
)

# Operations that have no kink, cap or jump away from zero.
_SMOOTH = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Reciprocal", "Sqr", "Sqrt", "Pow", "Exp", "Log"}
_SMOOTH |= {"Abs", "Sign", "Cast", "Identity", "Second", "DimShuffle", "MakeVector", "Join"}
_SMOOTH |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "SpecifyShape"}
_SMOOTH |= {"Dot", "SolveTriangular", "ViewOp", "Alloc", "Eye", "MakeSlice"}


class Claim(NamedTuple):
    """Our value for the sum of some terms, and how far off rounding may have put it."""

    terms: tuple[Any, ...]
    value: float
    slack: float = 0.0
    # Whether PyMC's sum need only be no higher.
    is_bound: bool = False


class ReferenceDensity:
    """``terms`` are variables and Potentials; ``rows`` picks the elements of a term that count."""

    def __init__(
        self, model: pm.Model, terms: Sequence[Any], rows: Callable[[Any, Any], Any] | None = None
    ) -> None:
        self._model, self._terms, self._data = model, list(terms), observations(model)
        self._rows = rows or (lambda term, graph: graph)
        self._images = {rv: unconstrained(model, rv) for rv in model.free_RVs}
        single = any(rv.dtype == "float32" for rv in model.basic_RVs)
        self._precision = 1e-5 if single else 1e-9

    @cached_property
    def _each(self) -> tuple[dict[Any, Any], Interpreter]:
        stand_ins = {rv: rv.type() for rv in self._terms if rv not in self._model.potentials}
        # Recording a stack trace for each node would take a third of the time to parse a model.
        with flags(traceback__limit=0):
            graphs = {rv: log_density_of(rv, value) for rv, value in stand_ins.items()}
            kept = [self._rows(term, graphs.get(term, term)) for term in self._terms]
        return stand_ins, Interpreter(kept)

    @cached_property
    def _joint(self) -> Callable[..., Any]:
        model = self._model
        with ignoring(), flags(traceback__limit=0):
            graphs = model.logp(self._terms, jacobian=False, sum=False)
            kept = list(map(self._rows, self._terms, graphs))
            return compiled([model.rvs_to_values[rv] for rv in self._images], kept)

    def evaluations(self, point: Point) -> Iterator[dict[Any, float]]:
        """The terms at a point of constrained values: as interpreted, and then as compiled."""
        point = self._data | point
        images = dict(zip(self._images, evaluate([*self._images.values()], point), strict=True))

        def interpreted() -> list[np.ndarray]:
            stand_ins, interpreter = self._each
            return interpreter(point | {value: point[rv] for rv, value in stand_ins.items()})

        def joint() -> list[np.ndarray]:
            return self._joint(*images.values())

        for way in (interpreted, joint):
            try:
                values = way()
            except (
                ValueError,
                NotImplementedError,
                RuntimeError,
                IndexError,
                np.linalg.LinAlgError,
            ):
                continue
            totals = np.fmax([np.sum(x, dtype=float) for x in values], -np.inf)
            # PyMC never visits a value that the variable's transform does not reach.
            outside = [np.isnan(images.get(term, 0.0)).any() for term in self._terms]
            yield dict(zip(self._terms, np.where(outside, -np.inf, totals), strict=True))

    def refutes(self, point: Point, claims: Sequence[Claim], in_tail: bool) -> list[str]:
        """The names of the terms in the claims that PyMC does not bear out.

        Far in a tail its own value may have underflowed or lost digits, so there only a gross
        difference from a finite value counts.
        """
        for theirs in self.evaluations(point):
            totals = (sum(map(theirs.__getitem__, claim.terms)) for claim in claims)
            pairs = zip(claims, totals, strict=True)
            claims = [claim for claim, total in pairs if not self._agree(claim, total, in_tail)]
            if not claims:
                break
        return [term.name for claim in claims for term in claim.terms]

    def _agree(self, claim: Claim, theirs: float, in_tail: bool) -> bool:
        ours = claim.value if claim.value < np.inf else -np.inf
        if not np.isfinite(theirs):
            return in_tail or claim.is_bound or ours == -np.inf
        if in_tail and max(ours, theirs) < -1e12:
            return True
        tolerance = 0.02 + 1e-4 * abs(theirs) if in_tail else 2e-3 + self._precision * abs(theirs)
        gap = theirs - ours if claim.is_bound else abs(theirs - ours)
        return bool(gap <= tolerance + claim.slack)


def has_kinks(model: pm.Model, graphs: Sequence[Any]) -> bool:
    """Whether graphs may treat some range of the free variables unlike the rest."""
    named, seen, pending = set(model.basic_RVs), set(), list(graphs)
    while pending:
        if (variable := pending.pop()) in seen or variable in named or variable.owner is None:
            continue
        seen.add(variable)
        inputs = value_inputs(node := variable.owner)
        if not (name_of(node) in _SMOOTH or inputs != node.inputs or hasattr(node.op, "ndim_supp")):
            if any(not is_discrete(rv) for rv in free_parents(model, inputs)):
                return True
        else:
            pending += inputs
    return False


def extremes(table: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of a table: the lowest and highest overall, those of each column, and then any."""
    ranks = table.argsort(axis=0).argsort(axis=0)
    by_column = rng.permutation(np.r_[ranks.argmin(axis=0), ranks.argmax(axis=0)])
    rows = [*ranks.sum(axis=1).argsort()[[0, -1]], *by_column, *rng.permutation(len(table))[:most]]
    return np.array(list(dict.fromkeys(rows))[:most])
