"""Gibbs chains side by side, which know whether they have forgotten their starts.

Chains that are not yet spread as the posterior is give too low an evidence, which no error shows.
So they run in stretches that double, until over half a stretch nothing drifts and nothing keeps
much autocorrelation. That is judged on the log likelihood and on the sorted weights.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.estimate import Settings
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.verdict import SIGNIFICANT
from pymc_mixml._numerics.resampling import evenly

CHAINS = 64
HALVES = slice(CHAINS // 2), slice(CHAINS // 2, None)
# The halves get a thread each if a sweep of all chains takes so many seconds.
_THREADED = 2e-3
# A stretch is judged on so many draws of each chain.
_JUDGED = 8
# The autocorrelation over half a stretch, under which its start is forgotten.
_MEMORY = 0.4


def _remembered(mixture: Concomitant, stretch: Draws) -> bool:
    draws = stretch.take(slice(None), evenly(stretch.shape[1], _JUDGED)).flat()
    values = np.column_stack([np.sort(mixture.mean_weights(draws)), mixture.log_likelihood(draws)])
    halves = values.reshape(CHAINS, 2, _JUDGED // 2, -1).swapaxes(0, 1)
    early, late = halves.reshape(2, -1, values.shape[1])
    moves, spread = late - early, early.var(axis=0) + late.var(axis=0)
    has_drifted = np.square(moves.mean(axis=0)) * CHAINS > SIGNIFICANT**2 * spread
    return bool(np.any(has_drifted | (moves.var(axis=0) < (1 - _MEMORY) * spread)))


@dataclass
class Chains:
    """They hold no data, so that a later job can go on with them."""

    # Where each stands, and their latest stretch, (chain, draw).
    states: Draws
    stretch: Draws
    # The sweeps in the last stretch of the warm-up.
    span: int = 0
    # The fewest in a stretch that can show that they have settled.
    least_span: int = 0
    # Whether the states can be taken for the posterior's.
    has_settled: bool = False

    @classmethod
    def at(cls, starts: Draws) -> "Chains":
        states = _for_each(starts)
        return cls(states, states.take(slice(None), None))

    def move_to(self, starts: Draws) -> None:
        self.states = _for_each(starts)

    def advance(self, mixture: Concomitant, length: int, sweeps: int, settings: Settings) -> None:
        """By a stretch of so many draws, so many sweeps apart."""
        parts = HALVES if CHAINS * mixture.sweep_cost > _THREADED else (slice(None),)
        runs = thread_map(
            lambda job: mixture.advance(self.states.take(job[0]), length, sweeps, job[1])[0],
            zip(parts, settings.rng.spawn(len(parts)), strict=True),
            settings.cores,
        )
        self.stretch = Draws.join(runs)
        self.states = self.stretch.take(slice(None), -1)
        if not self.has_settled and length * sweeps >= self.least_span:
            self.has_settled = not _remembered(mixture, self.stretch)

    def warm_up(self, mixture: Concomitant, settings: Settings, budget: Budget) -> None:
        """Until they have settled, or the next stretch would pass the budget."""
        while not self.has_settled:
            span = 2 * max(self.span, _JUDGED)
            seconds = CHAINS * span * mixture.sweep_cost
            if self.span and seconds > budget.left:
                break
            budget.record(seconds)
            self.advance(mixture, _JUDGED, span // _JUDGED, settings)
            self.span = span


def _for_each(starts: Draws) -> Draws:
    """Flat draws, thinned or repeated to one for each chain."""
    return starts.take(np.arange(CHAINS) * starts.shape[0] // CHAINS)
