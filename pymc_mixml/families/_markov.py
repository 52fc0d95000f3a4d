"""The rows of a table as one or more series, whose allocations form a Markov chain.

Each series starts in any state with equal chances. A row of the transitions has a Dirichlet prior
with 1 for each move and 4 (K - 1) for staying, both times the concentration. So the chance of
staying is 0.8 for every K. With less for each move, a state that is never visited would cost next
to nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_mixml._core.frames import as_frame, rows_like
from pymc_mixml._numerics.resampling import draw_rows

TRANSITION, STATE = "transition", "state"
_STAYING = 4.0


@dataclass(frozen=True)
class Series:
    # For each of the user's rows, the number of its series.
    numbers: np.ndarray

    @classmethod
    def read(cls, labels: Any, index: pd.Index, by_label: bool) -> "Series":
        if labels is None:
            return cls(np.zeros(len(index), dtype=np.int64))
        frame = as_frame(rows_like(labels, index, by_label, "series"), "series")
        if frame.shape[1] != 1 or frame.isna().any(axis=None):
            raise ValueError("series must give each row one label, with none missing.")
        return cls(pd.factorize(frame.iloc[:, 0])[0].astype(np.int64))

    @property
    def order(self) -> np.ndarray:
        """The user's rows, series after series."""
        return self.numbers.argsort(kind="stable")

    @property
    def times(self) -> np.ndarray:
        """The place of each of the user's rows in that order."""
        return self.order.argsort()

    @property
    def is_first(self) -> np.ndarray:
        """In that order, the rows that begin a series."""
        return np.diff(self.numbers[self.order], prepend=-1) != 0


def prior_counts(k: int, concentration: float) -> np.ndarray:
    return concentration * np.where(np.eye(k), _STAYING * max(k - 1, 1), 1.0)


def _log_density(states: Any, transitions: Any, is_first: Any) -> Any:
    k = transitions.shape[-1]
    # PyMC's samplers may try any whole number.
    inside = pt.clip(states, 0, k - 1)
    moves = pt.log(transitions[pt.concatenate([inside[:1], inside[:-1]]), inside])
    logs = pt.switch(is_first, -pt.log(k), moves)
    return pt.switch(pt.eq(inside, states), logs, -np.inf).sum()


def _random(transitions: np.ndarray, is_first: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    states = np.zeros((len(is_first), int(np.prod(size or 1))), dtype=np.int64)
    transitions = transitions.reshape(transitions.shape[-2:])
    for t, begins in enumerate(is_first):
        odds = transitions[states[t - 1]].T
        states[t] = draw_rows(np.ones_like(odds) if begins else odds, rng)
    return states.T.reshape(*(size or ()), -1)


def markov_weights(series: Series, rows: np.ndarray, k: int, concentration: float) -> Any:
    """Add the chain to the current model. Returns weights of 0 or 1 for these rows, (n, K)."""
    pm.modelcontext(None).add_coords({"next": np.arange(k), "step": series.order})
    transitions = pm.Dirichlet(
        TRANSITION, prior_counts(k, concentration), dims=("component", "next")
    )
    states = pm.CustomDist(
        STATE,
        transitions,
        series.is_first,
        logp=_log_density,
        random=_random,
        signature="(k,k),(t)->(t)",
        dtype="int64",
        dims="step",
    )
    return pt.eq(states[series.times[rows], None], np.arange(k)).astype("float64")
