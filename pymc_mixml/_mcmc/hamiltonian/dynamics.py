"""Split Hamiltonian Monte Carlo between a normal q and a posterior p (Shahbaba and others, 2014).

In the scores u of q, let r(u) = log p - log q. The target q^(1 - b) p^b has the log density
-|u|^2 / 2 + b r(u). With a standard normal momentum m, one step of size e is

    m += e b grad r / 2;    turn (u, m) by the angle e;    m += e b grad r / 2.

The turn solves the normal part exactly, so a posterior that is nearly normal takes few steps in any
number of dimensions. A quarter turn then gives an independent point.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._mcmc.hamiltonian.non_centred import NonCentred
from pymc_mixml._mcmc.hamiltonian.normal import Normal
from pymc_mixml._mcmc.hamiltonian.sector import Sector

# Each trajectory's steps are shorter or longer by up to so many nats, since a funnel needs both.
_SHORTEST, _LONGEST = -0.6, 0.3
_ACCEPTANCE, _FIRST_STEPS, _MOST_STEPS = 0.75, 10, 48


class State(NamedTuple):
    """The last axis runs over chains."""

    scores: np.ndarray
    # r, and the gradient of log p in the coordinates of the points.
    log_ratio: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class Dynamics:
    sector: Sector
    normal: Normal | NonCentred
    # One for all chains, or one for each.
    step_size: np.ndarray
    # What a trajectory should cover, once the normal fits well enough to tell.
    angle: float | None = None

    @property
    def steps(self) -> int:
        if self.angle is None:
            return _FIRST_STEPS
        return int(np.clip(np.ceil(self.angle / np.median(self.step_size)), 1, _MOST_STEPS))

    @property
    def brief(self) -> "Dynamics":
        """For annealing, where more stages do better than longer trajectories."""
        return replace(self, angle=np.pi / 2)

    def seconds(self, count: int) -> float:
        """Nominal cost of one trajectory for each of so many chains."""
        turning = costs.hamiltonian_step(*self.normal.shape, count)
        return self.sector.seconds(count, self.steps) + (self.steps + 2) * turning

    def _log_ratio(self, scores: np.ndarray) -> np.ndarray:
        ratio = self.sector(self.normal.points(scores)) - self.normal.log_density(scores)
        return np.where(ratio < np.inf, ratio, -np.inf)

    def at(self, scores: np.ndarray) -> State:
        with np.errstate(all="ignore"):
            gradient = self.sector.gradient(self.normal.points(scores))
            return State(scores, self._log_ratio(scores), gradient)

    def draw(self, rng: np.random.Generator, count: int) -> State:
        """From the normal."""
        return self.at(rng.standard_normal((self.normal.shape[0], count)))

    def move(
        self, state: State, power: float, rng: np.random.Generator
    ) -> tuple[State, np.ndarray]:
        """One trajectory for each chain, and the probabilities with which they were accepted."""
        normal, (scores, _, gradient), count = self.normal, state, len(state.log_ratio)
        size = self.step_size * np.exp(rng.uniform(_SHORTEST, _LONGEST, count))
        cosine, sine, momenta = np.cos(size), np.sin(size), rng.standard_normal(scores.shape)
        with np.errstate(all="ignore"):
            before = power * state.log_ratio - (scores**2 + momenta**2).sum(axis=0) / 2
            kick = power * size / 2 * (normal.in_scores(gradient, scores) + scores)
            for _ in range(self.steps):
                momenta += kick
                scores, momenta = cosine * scores + sine * momenta, cosine * momenta - sine * scores
                gradient = self.sector.gradient(normal.points(scores))
                kick = power * size / 2 * (normal.in_scores(gradient, scores) + scores)
                momenta += kick
            end = State(scores, self._log_ratio(scores), gradient)
            log_odds = power * end.log_ratio - (scores**2 + momenta**2).sum(axis=0) / 2 - before
            chance = np.nan_to_num(np.exp(np.minimum(log_odds, 0.0)))
        checkpoint()
        accept = rng.random(count) < chance
        return State(*(np.where(accept, *pair) for pair in zip(end, state, strict=True))), chance

    def tuned(self, chance: np.ndarray, rate: float) -> "Dynamics":
        """With longer steps if many trajectories were accepted, and else with shorter ones."""
        excess = (chance if self.step_size.size > 1 else chance.mean()) - _ACCEPTANCE
        return replace(
            self, step_size=np.minimum(self.step_size * np.exp(rate * excess), np.pi / 2)
        )
