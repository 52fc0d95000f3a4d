"""The draws of a family's hidden Markov model, as arrays.

The data's own rows get their smoothed states. Anything else, such as a density or a new row, is for
a time picked at random in the long run: a mixture whose weights are the stationary distribution.
"""

from functools import cached_property

import numpy as np

from pymc_mixml._conjugate.markov import stationary
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._numerics.markov import draw_paths, smoothed
from pymc_mixml._workflow.family.fitted import FamilyFit
from pymc_mixml._workflow.fitted import OwnRows
from pymc_mixml._workflow.responsibilities import Responsibilities
from pymc_mixml.families._markov import TRANSITION
from pymc_mixml.families._problem import Problem

# Entries of the tables that are held at once.
_HELD = 2**21


class SeriesFit(FamilyFit):
    transitions: np.ndarray
    has_separate_rows = False

    def __init__(
        self, problem: Problem, k: int, values: dict[str, np.ndarray], verdict: Verdict, cores: int
    ) -> None:
        values = dict(values)
        self.transitions = values.pop(TRANSITION)
        super().__init__(problem, k, {"w": stationary(self.transitions), **values}, verdict, cores)

    @cached_property
    def own_rows(self) -> OwnRows:  # type: ignore[override]
        (mixture, natural, counts, places), series = self._own, self.problem.series
        assert series is not None
        times, places, is_first = series.times, places[series.order], series.is_first[:, None]

        def table(draws: np.ndarray) -> np.ndarray:
            emitted = mixture.log_terms(natural[draws]) - self._log_weights(draws)[..., None]
            emitted[..., ~counts] = 0.0
            moves = np.log(self.transitions[draws].clip(1e-300)).transpose(1, 2, 0)[:, :, None]
            return np.where(is_first, 0.0, moves) + emitted[..., places].transpose(1, 2, 0)

        states = Responsibilities(
            self.k,
            len(times),
            lambda draws: smoothed(table(draws))[:, times].transpose(2, 0, 1),
            _HELD // self.k,
            self.name,
            lambda draws, rng: draw_paths(table(draws), rng)[times].T,
        )
        origin = self.problem.origin
        return OwnRows(states, np.arange(len(times)), origin.frequency, origin.index)

    def mean_responsibilities(self) -> np.ndarray:
        return self.own_rows.table.mean(self.size)
