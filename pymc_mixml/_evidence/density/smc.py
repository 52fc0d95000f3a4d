"""Sequential Monte Carlo along any path of densities, from one that can be drawn to the posterior.

For unnormalised densities g_0, ..., g_T, where g_0 integrates to one and g_T to p(y),

    p(y) = product over t of E_{t-1}[g_t(x) / g_{t-1}(x)].

A step weighs the particles by that ratio, resamples a few, and moves each by a Markov chain for
g_t (Del Moral, Doucet and Jasra 2006). Every state that a chain visits is a particle for the next
step, as in the waste-free sampler of Dau and Chopin (2022). If the stages are fixed beforehand, a
run is unbiased for p(y), and the spread of independent runs gives the error.

The three paths are in `tempering`, `annealing` and `data_tempering`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.estimate import Estimate
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._evidence.verdict import RAN_OUT, WORK_HARDER
from pymc_mixml._numerics.averages import effective_size, independent_average, log_mean_exp
from pymc_mixml._numerics.resampling import resample
from pymc_mixml._pymc.graph.faults import ImpossibleData

# The points, (size, N), and then whatever else a path keeps of them. The last axis of each array
# runs over draws, then runs, then chains.
Particles = tuple[np.ndarray, ...]
# The usual fraction of the particles that stays effective from one stage to the next.
OVERLAP = 0.7
# Runs whose log estimates have a larger standard deviation have met different modes.
_MOST_SPREAD = 1.0


class Stage(NamedTuple):
    """A place on a path, with whatever its moves are tuned by there."""

    position: float
    tuning: Any = None


class Path(ABC):
    """Densities at positions from zero to ``end``, which is the posterior."""

    # Its name in results.
    method: str
    end: float = 1.0
    # Whether its runs are so dear that an estimate may rest on a handful.
    has_few_runs = True

    @abstractmethod
    def draw(self, chains: int, sweeps: int, rng: np.random.Generator) -> Particles:
        """Independent particles at position zero, as many as `move` would return."""

    @abstractmethod
    def log_weights(self, particles: Particles, start: float, stop: float) -> np.ndarray:
        """log(g_stop / g_start), (N,)."""

    @abstractmethod
    def move(
        self, particles: Particles, stage: Stage, sweeps: int, rng: np.random.Generator
    ) -> Particles:
        """Every state visited by a chain from each particle, which leaves this stage invariant."""


@dataclass(frozen=True)
class State:
    """One or more independent runs, side by side, each with so many chains of so many sweeps."""

    particles: Particles
    chains: int
    sweeps: int
    rng: np.random.Generator
    # For each run. The variance is what it would be if the chains at each stage were independent.
    log_evidence: np.ndarray
    variance: np.ndarray
    position: float = 0.0

    def thinned(self, draws: int = 1) -> "State":
        """With only each chain's last draws, chain after chain. It cannot be run further."""
        index = np.arange(self.particles[0].shape[1]).reshape(
            -1, self.log_evidence.size * self.chains
        )
        return replace(self, particles=_take(self.particles, index[-draws:].T.ravel()))


def _take(particles: Particles, index: np.ndarray) -> Particles:
    return tuple(part[..., index] for part in particles)


def joined(visited: Sequence[Particles]) -> Particles:
    return tuple(np.concatenate(parts, axis=-1) for parts in zip(*visited, strict=True))


def start(path: Path, chains: int, sweeps: int, rng: np.random.Generator, runs: int = 1) -> State:
    particles = path.draw(runs * chains, sweeps, rng)
    return State(particles, chains, sweeps, rng, np.zeros(runs), np.zeros(runs))


def step(path: Path, state: State, stage: Stage) -> State:
    """Weigh, resample and move."""
    log_weights = path.log_weights(state.particles, state.position, stage.position)
    # Each run's particles, (draw, chain).
    members = np.arange(log_weights.size).reshape(-1, state.log_evidence.size, state.chains)
    members = members.swapaxes(0, 1)
    ratios = [independent_average(log_mean_exp(log_weights[own], axis=0)) for own in members]
    state = replace(
        state,
        position=stage.position,
        log_evidence=state.log_evidence + [ratio.log_value for ratio in ratios],
        variance=state.variance + [ratio.se**2 for ratio in ratios],
    )
    if not np.isfinite(state.log_evidence).any():
        return state
    chosen = [
        own.flat[resample(log_weights[own.ravel()], state.chains, state.rng)] for own in members
    ]
    survivors = _take(state.particles, np.concatenate(chosen))
    return replace(state, particles=path.move(survivors, stage, state.sweeps, state.rng))


def run(path: Path, state: State, schedule: Callable[[State], Stage | None]) -> State:
    """Step to each stage that the schedule gives, until the path ends or it gives none."""
    while state.position < path.end and (stage := schedule(state)) is not None:
        state = step(path, state, stage)
        checkpoint()
    return state


def fixed(stages: Iterable[Stage]) -> Callable[[State], Stage | None]:
    """The schedule that gives these stages, whatever the particles are."""
    remaining = iter(stages)
    return lambda state: next(remaining, None)


def next_power(log_ratios: np.ndarray, power: float, overlap: float = OVERLAP) -> float:
    """On a path g_0 exp(power x log ratio): the power at which this fraction stays effective."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if not finite.size:
        raise ImpossibleData
    finite = (finite - finite.max()).clip(-1e300)

    def excess(log_step: float) -> float:
        return effective_size(np.exp(log_step) * finite) / finite.size - overlap

    longest = np.log(1 - power)
    if excess(longest) >= 0:
        return 1.0
    # Under a very vague prior the first steps may drop much of the sample whatever their length.
    shortest = np.log(max(1e-3 * power, 1e-12))
    if shortest >= longest or excess(shortest) <= 0:
        return min(1.0, power + float(np.exp(shortest)))
    return power + float(np.exp(brentq(excess, shortest, longest, xtol=0.01)))


def spread_of(log_evidences: np.ndarray) -> float:
    return float(np.std(log_evidences.clip(-1e100), ddof=1))


def pooled(path: Path, states: Sequence[State], pilot: float = -np.inf) -> Estimate:
    """The mean of finished runs. ``pilot`` is the log estimate of a run that chose the stages."""
    logs = np.concatenate([state.log_evidence for state in states])
    average, spread, count = independent_average(logs), spread_of(logs), len(logs)
    # The factor is about the variance of Student's t, for the few runs behind the error.
    se = average.se * np.sqrt(1 + 2 / count)
    if path.has_few_runs:
        # A few runs can agree by luck, so their own variances set a least error. Those leave out
        # the chains' common ancestry, which the factor allows for.
        own = sum(state.variance.sum() for state in states)
        se = max(se, np.sqrt((1 + 12 / count) * own) / count)
    estimate = Estimate(average.log_value, float(se), path.method, diagnostics={"runs": count})
    # A pilot is biased, but not by whole nats: far above the rest, it found what they missed.
    if spread <= _MOST_SPREAD and pilot <= estimate.log_evidence + _MOST_SPREAD + 3 * spread:
        return estimate
    sentence = (
        f"Independent {path.method} runs disagree, from {logs.min():.1f} to "
        f"{max(pilot, logs.max()):.1f}, so the posterior has modes that are hard to reach."
    )
    return estimate.doubted(Doubt(Code.UNSTABLE_RUNS, sentence, WORK_HARDER))


def unfinished(path: Path, state: State) -> tuple[Estimate, np.ndarray]:
    """One run taken to the end in a single step, and its heaviest points. Its error is unknown."""
    log_weights = path.log_weights(state.particles, state.position, path.end)
    value = float(state.log_evidence[0] + log_mean_exp(log_weights))
    sentence = "The budget allowed one rough run from the prior, whose value may be far too low."
    estimate = Estimate(value, np.inf, path.method, (Doubt(Code.OUT_OF_BUDGET, sentence, RAN_OUT),))
    return estimate, state.particles[0][:, np.argsort(-log_weights)[:8]]
