"""What every estimator takes and returns."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_mixml._core.doubts import Doubt, Verdict, reason_for
from pymc_mixml._core.runtime import ordered_map


class StoredDraws(NamedTuple):
    # The free variables, each (S, ...).
    values: dict[str, np.ndarray]
    size: int
    verdict: Verdict
    components: int


@dataclass(frozen=True)
class Estimate:
    """A log evidence, with its standard error and every reason to doubt it."""

    log_evidence: float
    se: float
    method: str
    # Any makes the result unreliable.
    doubts: tuple[Doubt, ...] = ()
    # Remarks that do not put the number in doubt.
    notes: tuple[str, ...] = ()
    # Stored beside the estimate: numbers, or (dims, array) pairs. The running estimate goes under
    # "trace" and "trace_se", both along "step".
    diagnostics: dict[str, Any] = field(default_factory=dict)
    # Draws from the posterior behind the number, in the route's own form. An estimator that
    # weighs its draws resamples them by those weights.
    sample: Any = field(default=None, compare=False, repr=False)
    # For a PyMC model: such draws as values of its variables, for the result to keep.
    draws: StoredDraws | None = field(default=None, compare=False, repr=False)
    # The modes that the kernel route found.
    findings: Any = field(default=None, compare=False, repr=False)
    # For a route that can go on where it stopped: what it needs for that.
    progress: Any = field(default=None, compare=False, repr=False)

    @property
    def reason(self) -> str:
        return reason_for(self.doubts)

    def doubted(self, *doubts: Doubt | None) -> "Estimate":
        return replace(self, doubts=tuple(dict.fromkeys((*self.doubts, *filter(None, doubts)))))

    def noted(self, *notes: str, **diagnostics: Any) -> "Estimate":
        return replace(
            self,
            notes=tuple(dict.fromkeys((*self.notes, *notes))),
            diagnostics=self.diagnostics | diagnostics,
        )

    def shifted(self, offset: float, se: float = 0.0) -> "Estimate":
        """This estimate plus an independent term."""
        diagnostics = dict(self.diagnostics)
        for name in {"trace", "unsymmetrized", "cross_check"} & set(diagnostics):
            value = diagnostics[name]
            is_pair = isinstance(value, tuple)
            diagnostics[name] = (value[0], value[1] + offset) if is_pair else value + offset
        return replace(
            self,
            log_evidence=self.log_evidence + offset,
            se=float(np.hypot(self.se, se)),
            diagnostics=diagnostics,
        )


@dataclass(frozen=True)
class Settings:
    """How hard an estimator works, and where."""

    rng: np.random.Generator
    target_se: float = 0.02
    # Nominal seconds of one core, counted from operations and never from the clock, so that a
    # seed gives the same result on a fast machine and a busy one.
    budget: float = 60.0
    cores: int = 1
    executor: Executor | None = None
    report: Callable[[str], None] = lambda note: None

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Run independent, separately seeded jobs, and return them in order."""
        return ordered_map(function, items, self.cores, self.executor)
