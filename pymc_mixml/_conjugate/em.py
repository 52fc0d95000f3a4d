"""The EM algorithm (Dempster, Laird and Rubin 1977) on arrays, for many starts at once.

    E step:  r_ik = w_k f(y_i | theta_k) / sum_j w_j f(y_i | theta_j),  s_k = sum_i r_ik x_i
    M step:  w_k is proportional to sum_i r_ik, and theta_k maximises natural(theta_k) . s_k

where r are the responsibilities and x_i is observation i's features (see `components`). A
``penalised`` fit adds the log prior, and so finds a posterior mode. A simulated E step gives
stochastic EM (Celeux and Diebolt 1985) or Monte Carlo EM (Wei and Tanner 1990).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.mixture import Draws, Mixture

# So many starts should end within so many nats of the best.
_REPLICATES, _SAME_HEIGHT = 8, 0.01
# No more are added beyond this number, or so many nominal seconds.
_MOST_STARTS, _MOST_SECONDS = 200, 6.0


class Fits(NamedTuple):
    draws: Draws  # (starts,)
    objective: np.ndarray  # (starts,)
    # The objective before each iteration and after the last, for each start.
    traces: list[list[float]]
    converged: np.ndarray
    collapsed: np.ndarray


def _has_collapsed(
    mixture: Mixture, statistics: np.ndarray, proposed: Draws, penalised: bool
) -> np.ndarray:
    collapsed = ~np.isfinite(proposed.theta).all(axis=(1, 2))
    if penalised and not mixture.fixed_weights:
        # Below a concentration of one, the density is unbounded where a weight vanishes.
        collapsed |= (statistics[..., 0] + mixture.weights < 1).any(axis=1)
    return collapsed


def fit(
    mixture: Mixture,
    starts: Draws,
    penalised: bool,
    max_iterations: int,
    tolerance: float,
    simulate: Callable[[Draws, int], np.ndarray] | None = None,
    report: Callable[[], None] = lambda: None,
    cores: int = 1,
) -> Fits:
    """Iterate from each start. ``simulate(draws, iteration)`` replaces the exact E step; such a
    run has no fixed point, so it goes the full length and returns its best iterate."""
    count = starts.shape[0]
    current, best = starts.map(np.array), starts.map(np.array)
    objective = np.full(count, -np.inf)
    traces: list[list[float]] = [[] for _ in range(count)]
    converged, collapsed = np.zeros((2, count), dtype=bool)
    sizes, active = np.zeros((count, mixture.k)), np.arange(count)
    for iteration in range(max_iterations + 1):
        values, statistics = mixture.expectation(current, cores)
        if penalised:
            values += mixture.log_prior(current) + mixture.log_tilt(current)
        for start, value in zip(active, values, strict=True):
            traces[start].append(value)
        if simulate is None:
            converged[active] = np.abs(values - objective[active]) < tolerance
        better = values > objective[active] if simulate else np.ones(len(active), dtype=bool)
        objective[active[better]] = values[better]
        sizes[active[better]] = statistics[better, :, 0]
        for stored, array in zip(best, current, strict=True):
            stored[active[better]] = array[better]
        if iteration == max_iterations:
            break
        used = statistics if simulate is None else simulate(current, iteration)
        proposed = mixture.maximise(used, current, penalised)
        failed = _has_collapsed(mixture, used, proposed, penalised)
        if simulate is None:
            collapsed[active] = failed
        else:
            # A simulated allocation that starves a component is drawn again next time.
            for array, previous in zip(proposed, current, strict=True):
                array[failed] = previous[failed]
        going = ~(converged | collapsed)[active]
        current, active = proposed.take(going), active[going]
        report()
        if not len(active):
            break
    if not penalised:
        collapsed |= (sizes < mixture.components.least_size).any(axis=1)
    return Fits(best, objective, traces, converged, collapsed | ~np.isfinite(objective))


def replicated(fits: Fits, more: Callable[[], Fits], iteration_cost: float) -> Fits:
    """With further batches of starts, while few have reached the best and they cost little.

    A maximum that few starts reach has a small basin, and so may a higher one.
    """
    while True:
        objective = np.where(fits.collapsed, -np.inf, fits.objective)
        is_replicated = np.sum(objective >= objective.max() - _SAME_HEIGHT) >= _REPLICATES
        seconds = iteration_cost * sum(map(len, fits.traces))
        if is_replicated or len(objective) >= _MOST_STARTS or seconds > _MOST_SECONDS:
            return fits
        new = more()
        fits = Fits(
            Draws.join([fits.draws, new.draws]),
            np.r_[fits.objective, new.objective],
            fits.traces + new.traces,
            np.r_[fits.converged, new.converged],
            np.r_[fits.collapsed, new.collapsed],
        )


def map_estimate(mixture: Mixture, statistics: np.ndarray, rng: np.random.Generator) -> Draws:
    """The best fit from (any, K, D) statistics; if all collapse, a draw given the first."""
    starts = mixture.draw_given(statistics, rng)
    fits = fit(mixture, starts, True, 100, 1e-4)
    if fits.collapsed.all():
        return starts.take(0)
    return fits.draws.take(int(np.argmax(np.where(fits.collapsed, -np.inf, fits.objective))))
