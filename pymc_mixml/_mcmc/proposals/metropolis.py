"""Metropolis-Hastings moves for many independent chains at once, at one temperature.

The target is log p_b(x) = start(x) + b rest(x), for a power b. A candidate x' is accepted with
probability min(1, p_b(x') q(x) / (p_b(x) q(x'))) if it comes from a move that is reversible for the
proposal q, and min(1, p_b(x') / p_b(x)) if from a symmetric move (Hastings, 1970).

A sweep makes an independence step, three Crank-Nicolson steps (see labelled.py) and two random-walk
steps of one coordinate. If the prior is not exchangeable, it also proposes a change of labels.
If the search has found narrow peaks, it also jumps single coordinates between those.
"""

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._mcmc.proposals.labelled import Proposal, Routed
from pymc_mixml._pymc.density.target import Peaks, Population, Target

# Steps in a sweep: four that use the proposal and two that do not depend on how well it fits.
SWEEP = 6
# Jumps in a sweep grow as the pairs of coordinates, since two may have to trade places.
_MOST_JUMPS = 24


def _jumps(target: Target) -> int:
    return 0 if target.peaks is None else min(len(target.peaks.rows) ** 2, _MOST_JUMPS)


def sweep_seconds(target: Target, proposal: Proposal, count: int, whole: bool = False) -> float:
    steps = SWEEP + whole + (not target.exchangeable) + _jumps(target)
    return costs.metropolis_sweep(steps, target.seconds(count), proposal.seconds(count))


def metropolis(
    target: Target,
    state: Population,
    points: np.ndarray,
    power: float,
    rng: np.random.Generator,
    log_odds: np.ndarray | float = 0.0,
) -> tuple[Population, np.ndarray]:
    """The chains after these points were proposed, and which accepted."""
    new = Population.at(target, points)
    with np.errstate(invalid="ignore"):
        change = new.log_density(power) - state.log_density(power) + log_odds
    accept = change + rng.standard_exponential(len(change)) > 0
    return Population(*(np.where(accept, *pair) for pair in zip(new, state, strict=True))), accept


def one_coordinate_moved(
    points: np.ndarray, reach: np.ndarray, log_scales: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """A normal step in one coordinate of each point: its reach times a log-uniform factor."""
    size, count = points.shape
    row, points = rng.integers(size, size=count), points.copy()
    scale = reach[row] * np.exp(rng.uniform(*log_scales, count))
    points[row, np.arange(count)] += scale * rng.standard_normal(count)
    return points


def one_coordinate_jumped(
    points: np.ndarray, peaks: Peaks, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One coordinate of each point drawn afresh, and the log odds of the move.

    It lands at c + w sinh(u) for a peak's centre c and width w, with u uniform. So it is as likely
    to land on a spike as at any larger scale around that.
    """
    count, points = points.shape[1], points.copy()
    which, members = rng.integers(len(peaks.rows), size=count), np.arange(count)
    centres, widths, rows = peaks.centres[which].T, peaks.widths[which].T, peaks.rows[which]
    reaches = np.arcsinh(peaks.ranges[which] / widths)

    def log_density(x: np.ndarray) -> np.ndarray:
        is_within = np.abs(x - centres) <= peaks.ranges[which]
        return np.log(np.sum(is_within / (reaches * np.hypot(widths, x - centres)), axis=0))

    chosen = rng.integers(len(centres), size=count), members
    new = centres[chosen] + widths[chosen] * np.sinh(reaches[chosen] * rng.uniform(-1, 1, count))
    log_odds = log_density(points[rows, members]) - log_density(new)
    points[rows, members] = new
    return points, log_odds


def sweep(
    target: Target,
    proposal: Proposal,
    state: Population,
    power: float,
    rng: np.random.Generator,
    whole: Proposal | None = None,
) -> tuple[list[Population], np.ndarray]:
    """The state after each step, and log(target / proposal) at one of them.

    ``whole`` is a proposal of one term, for one more step. Many terms cut a ridge into short
    pieces, and chains that move by them alone never reach its ends or fill its gaps.
    """
    count, visited = len(state.rest), []

    def attempt(points: np.ndarray, log_odds: np.ndarray | float = 0.0) -> np.ndarray:
        nonlocal state
        state, accept = metropolis(target, state, points, power, rng, log_odds)
        return accept

    with np.errstate(all="ignore"):
        if whole is not None:
            routed, is_fresh = whole.route(state.points, rng), rng.random() < 0.5
            if is_fresh:
                points, new = whole.draw(rng, count)
            else:
                points, new = whole.crank_nicolson(routed, rng, one_component=False)
            attempt(points, routed.log_density - new.log_density)
        routed = proposal.route(state.points, rng)
        for step in range(4):
            if step == 0:
                points, new = proposal.draw(rng, count)
            else:
                points, new = proposal.crank_nicolson(routed, rng, one_component=step != 2)
            accept = attempt(points, routed.log_density - new.log_density)
            routed = Routed(*(np.where(accept, *pair) for pair in zip(new, routed, strict=True)))
            visited.append(state)
        log_ratios = state.log_density(power) - routed.log_density
        reach = _reach(proposal)
        for _ in range(SWEEP - 4):
            # One coordinate, at any scale from that of a narrow mode to the gaps between modes.
            attempt(one_coordinate_moved(state.points, reach, (-3.5, 1.5), rng))
            visited.append(state)
        for _ in range(_jumps(target)):
            assert target.peaks is not None
            attempt(*one_coordinate_jumped(state.points, target.peaks, rng))
            visited[-1] = state
        if not target.exchangeable:
            attempt(target.labels.permute(state.points, target.labels.random_changes(rng, count)))
            visited[-1] = state
    return visited, log_ratios


def _reach(proposal: Proposal) -> np.ndarray:
    """Standard deviation of each coordinate, pooled over terms and labels."""
    mixture = proposal.mixture
    mean = mixture.weights @ mixture.means
    within, between = np.square(mixture.factors).sum(axis=2), (mixture.means - mean) ** 2
    variance = mixture.weights @ (within + between)
    for part in proposal.router.labels.parts:
        variance[part.index] = variance[part.index].mean(axis=0) + mean[part.index].var(axis=0)
    return np.sqrt(variance)
