"""From scattered starts to chains on a posterior's heaviest mode, and dynamics that suit it.

1. Chains run apart, each with its own scales and step size, as Stan's do. So they are a search for
   modes. A chain's level, its mean log density plus the log of its volume, measures its mode.
2. Those far below the best are dropped, and the rest are gathered into one `Sector`.
3. All chains then share a `NonCentred` approximation, which is refitted a few times.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._mcmc.hamiltonian.dynamics import Dynamics, State
from pymc_mixml._mcmc.hamiltonian.non_centred import fit_non_centred
from pymc_mixml._mcmc.hamiltonian.normal import Normal, scales
from pymc_mixml._mcmc.hamiltonian.sector import Sector
from pymc_mixml._mcmc.modes.mode import CountedDensity
from pymc_mixml._mcmc.modes.restarts import hiding_modes
from pymc_mixml._numerics.averages import r_hat
from pymc_mixml._pymc.density.target import Target
from pymc_mixml._pymc.graph.faults import ImpossibleData

# Beyond this many coordinates, gradients do better than tempering from the prior.
LARGE = 45
CHAINS = 32
# Step 1: the trajectories after which the scales are set anew.
_WINDOWS = (8, 8, 12, 16, 20, 30)
# The best mode should be found by so many chains.
_FINDS = 3
# Step 3: the rounds; and in each, the fewest draws, those for a coordinate, and those dropped.
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 7
_FEWEST_DRAWS, _DRAWS_FOR_EACH, _DISCARDED = 32, 4, 4
# Chains that remember this much of where they were get another round, and longer trajectories.
_SLOW, _WIDEST_ANGLE = 0.6, 2 * np.pi

# Counts nominal seconds that are about to be spent.
Charge = Callable[[float], None]


class Run(NamedTuple):
    dynamics: Dynamics
    state: State
    # (size, draw, chain), and (draw, chain).
    points: np.ndarray
    gradients: np.ndarray
    log_densities: np.ndarray


def run(
    dynamics: Dynamics,
    points: np.ndarray,
    draws: int,
    rng: np.random.Generator,
    charge: Charge,
    rate: float = 0.0,
) -> Run:
    """Chains on the posterior from these points. The step size adapts at this rate."""
    state, kept = dynamics.at(dynamics.normal.scores(points)), []
    for draw in range(draws):
        charge(dynamics.seconds(points.shape[1]))
        state, chance = dynamics.move(state, 1.0, rng)
        dynamics, normal = dynamics.tuned(chance, rate / np.sqrt(1 + draw / 4)), dynamics.normal
        log_density = state.log_ratio + normal.log_density(state.scores)
        kept.append((normal.points(state.scores), state.gradient, log_density))
    return Run(dynamics, state, *(np.stack(each, axis=-2) for each in zip(*kept, strict=True)))


def _starts(target: Target, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half from the prior and half near its middle, and a first guess at their scales."""
    prior = target.start.draw(rng, 8 * CHAINS)
    low, middle, high = np.quantile(prior, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    spread = np.where(high > low, high - low, 1.0)
    near = middle + np.minimum(spread, 2.0) * rng.uniform(-0.5, 0.5, prior.shape)
    starts = []
    for points in (prior, Sector(target).gathered(near)):
        logs = Sector(target)(points).reshape(CHAINS // 2, -1)
        best = np.arange(len(logs)) * logs.shape[1] + logs.argmax(axis=1)
        starts.append(points[:, best[logs.max(axis=1) > -np.inf]])
    if not (points := np.hstack(starts)).size:
        raise ImpossibleData
    return points[:, np.resize(np.arange(points.shape[1]), CHAINS)], spread


def _apart(
    target: Target, points: np.ndarray, spread: np.ndarray, rng: np.random.Generator, charge: Charge
) -> tuple[Run, np.ndarray]:
    """The last window, and each chain's log volume."""
    sector = Sector(target)
    scale = np.minimum(spread, 1 / np.sqrt(np.abs(sector.gradient(points)) / spread + 1e-100))
    step_size = np.full(points.shape[1], 0.2)
    for draws in _WINDOWS:
        normal = Normal.diagonal(points, scale)
        dynamics = Dynamics(sector, normal, step_size)
        found = run(dynamics, points, draws, rng, charge, 1.5)
        later = found.points[:, draws // 3 :], found.gradients[:, draws // 3 :]
        points, scale = found.points[:, -1], np.minimum(scales(*later, 1, scale), 10 * spread)
        step_size = found.dynamics.step_size
    return found, np.log(scale).sum(axis=0)


def _best_chains(found: Run, log_volumes: np.ndarray) -> np.ndarray:
    """Those whose level is within its noise of the highest, which grows with the coordinates."""
    later = found.log_densities[len(found.log_densities) // 3 :]
    levels = later.mean(axis=0) + log_volumes
    # A chain that has stuck has no volume.
    levels[np.ptp(later, axis=0) == 0] = -np.inf
    return np.flatnonzero(levels >= levels.max() - 4 - 1.5 * np.sqrt(len(found.points)))


def _unfinished(
    target: Target, ends: np.ndarray, rng: np.random.Generator, charge: Charge
) -> Doubt | None:
    """Why the mode at which these chains have ended may not be the heaviest."""
    density = CountedDensity(target, rng)
    names = hiding_modes(density, target.start.draw(rng, 400), ends[:, 0])
    charge(density.spent)
    if names:
        why = f"there are narrow modes along {names}, which gradients do not lead to"
    elif ends.shape[1] < _FINDS:
        why = f"only {ends.shape[1]} of {CHAINS} chains reached the best mode"
    else:
        return None
    cure = "Narrow the priors, or simplify the model."
    return Doubt(Code.UNFINISHED_SEARCH, f"The search is unfinished: {why}.", cure)


def summaries(target: Target, points: np.ndarray) -> np.ndarray:
    """Of (size, ...) points: the shared coordinates, and each feature in rising order."""
    flat = points.reshape(len(points), -1)
    features = np.sort(target.labels.features(flat), axis=0).reshape(-1, flat.shape[1])
    return np.vstack([flat[target.labels.shared], features]).reshape(-1, *points.shape[1:])


def worst_r_hat(values: np.ndarray) -> float:
    """Of (any, draw, chain) values. Only those whose chains' means differ most are ranked."""
    between = values.mean(axis=1).var(axis=1) / (values.var(axis=(1, 2)) + 1e-200)
    return r_hat(values[np.argsort(between)[-8:]].T)


def memory(values: np.ndarray) -> float:
    """The largest correlation of (any, draw, chain) values with those one draw before."""
    steps = np.square(np.diff(values, axis=1)).mean(axis=(1, 2))
    return float(np.max(1 - steps / (2 * values.var(axis=(1, 2)) + 1e-200)))


def warm_up(
    target: Target,
    given: np.ndarray | None,
    rng: np.random.Generator,
    charge: Charge,
    seconds: float,
    searches: bool = True,
) -> tuple[Run, Doubt | None]:
    """``given`` are any points of the posterior, (size, B), which alone serve without a search.

    Slow chains get further rounds for as long as those take under so many nominal seconds each.
    """
    doubt = None
    if given is not None:
        given = Sector(target).gathered(given[:, rng.permutation(given.shape[1])[:4000]])
    if searches or given is None:
        starts, spread = _starts(target, rng)
        if given is not None:
            starts[:, :: CHAINS // 4] = given[:, np.resize(np.arange(given.shape[1]), 4)]
        found, log_volumes = _apart(target, starts, spread, rng, charge)
        best = _best_chains(found, log_volumes)
        doubt = _unfinished(target, found.points[:, -1, best], rng, charge)
        later = found.points[:, len(found.log_densities) // 3 :, best]
        # The latest first, since the chains go on from those.
        given = later[:, ::-1].reshape(target.size, -1)
    sector = Sector.around(target, given, rng)
    sample = sector.gathered(given)
    scale = scales(sample, sector.gradient(sample), 1, np.ones(target.size))[:, None]
    normal = Normal.diagonal(sample.mean(axis=1, keepdims=True), scale)
    points = sample[:, np.resize(np.arange(sample.shape[1]), CHAINS)]
    dynamics = Dynamics(sector, normal, np.array(0.2))
    return _together(dynamics, points, rng, charge, seconds), doubt


def _together(
    dynamics: Dynamics, points: np.ndarray, rng: np.random.Generator, charge: Charge, seconds: float
) -> Run:
    target, angle = dynamics.sector.target, np.pi / 2
    draws = max(_FEWEST_DRAWS, _DRAWS_FOR_EACH * target.size // CHAINS)
    for turn in range(1, _MOST_ROUNDS + 1):
        found = run(dynamics, points, draws, rng, charge, 1.5)
        later = found.points[:, _DISCARDED:], found.gradients[:, _DISCARDED:]
        charge(costs.fitting_normal(target.size, draws * CHAINS))
        is_slow = turn > 1 and memory(later[0]) > _SLOW
        angle = min(2 * angle, _WIDEST_ANGLE) if is_slow and turn > 2 else angle
        dynamics = replace(
            found.dynamics, normal=fit_non_centred(*later, target.names), angle=angle
        )
        points, draws = found.points[:, -1], int(draws * (1.3 if is_slow else 1))
        is_affordable = draws * dynamics.seconds(CHAINS) < seconds
        if turn >= _FEWEST_ROUNDS and not (is_slow and is_affordable):
            break
    return run(dynamics, points, _FEWEST_DRAWS, rng, charge, 1.5)
