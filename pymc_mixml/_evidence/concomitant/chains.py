"""Gibbs chains side by side, which know whether they have forgotten their starts.

Chains that are not yet spread as the posterior is give too low an evidence, which no error shows.
So they run in stretches that double, until over half a stretch nothing drifts and nothing keeps
much autocorrelation. That is judged on the sorted weights, the likelihood and a few rows' terms.
For each such x, with variances over all chains, the variogram gives it (Gelman et al. 2013, 11.5):

    V(t) = var(x_(i + t) - x_i),    autocorrelation at lag t = 1 - V(t) / (2 var x).

Chains in separate modes never forget which. But their variogram levels off, as that of merely slow
chains does not. Importance sampling can then give each mode its share of them.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.draws.mixing import row_densities
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.estimate import Settings
from pymc_mixml._core.runtime import thread_map
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.verdict import SIGNIFICANT

CHAINS = 64
HALVES = slice(CHAINS // 2), slice(CHAINS // 2, None)
# The halves get a thread each if a sweep of all chains takes so many seconds.
_THREADED = 2e-3
# A stretch of the warm-up keeps so many draws of each chain.
_JUDGED = 8
# The autocorrelation over half a stretch, under which its start is forgotten.
_MEMORY = 0.4
# A variogram is level if it grows by less than this factor, from an eighth to half of a stretch.
_LEVEL = 1.4
# The fewest sweeps in a stretch that can show it to be.
_LEVEL_SPAN = 128


def _judged(mixture: Concomitant, stretch: Draws) -> tuple[bool, bool]:
    """Whether the chains forget where they were, and whether their variogram is level."""
    draws = stretch.flat()
    weights, densities = np.sort(mixture.mean_weights(draws)), row_densities(mixture, draws)
    values = np.column_stack([weights, densities, mixture.log_likelihood(draws)])
    values = values.reshape(CHAINS, _JUDGED, -1)
    early, late = np.split(values, 2, axis=1)
    moves, axes = late - early, (0, 1)
    spread = early.var(axes) + late.var(axes)
    if np.any(np.square(moves.mean(axes)) * CHAINS > SIGNIFICANT**2 * spread):
        return False, False
    far, near = moves.var(axes), np.diff(values, axis=1).var(axes)
    return bool(np.all(far >= (1 - _MEMORY) * spread)), bool(np.all(far <= _LEVEL * near))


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
    # Whether they have mixed by themselves, or else at least within their modes.
    has_mixed: bool = False
    is_level: bool = False
    # Whether importance sampling has given the modes their shares.
    is_weighed: bool = False

    @property
    def has_settled(self) -> bool:
        """Whether the states can be taken for the posterior's."""
        return self.has_mixed or (self.is_level and self.is_weighed)

    @classmethod
    def at(cls, starts: Draws) -> "Chains":
        states = _for_each(starts)
        return cls(states, states.take(slice(None), None))

    def move_to(self, starts: Draws, is_weighed: bool) -> None:
        """Unless the starts are weighed, they must settle anew."""
        self.states, self.is_weighed = _for_each(starts), is_weighed
        self.has_mixed &= is_weighed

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

    def warm_up(self, mixture: Concomitant, settings: Settings, budget: Budget) -> None:
        """Until they have settled, or are ready to be weighed, or the budget allows no more."""
        while not self.has_settled:
            span = 2 * max(self.span, _JUDGED)
            seconds = CHAINS * span * mixture.sweep_cost
            if self.span and seconds > budget.left:
                break
            budget.record(seconds)
            self.advance(mixture, _JUDGED, span // _JUDGED, settings)
            self.span = span
            if span >= self.least_span:
                self.has_mixed, is_level = _judged(mixture, self.stretch)
                self.is_level = is_level and span >= _LEVEL_SPAN
            if self.is_level:
                break


def _for_each(starts: Draws) -> Draws:
    """Flat draws, thinned or repeated to one for each chain."""
    return starts.take(np.arange(CHAINS) * starts.shape[0] // CHAINS)
