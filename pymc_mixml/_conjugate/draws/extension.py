"""More posterior draws, from Gibbs chains that start at the draws there are.

Each start runs a short chain, with the jumps of `weighing`. Starts that are from the posterior stay
so, and so the modes keep their proportions. If the draws then fail the check in `mixing`,
fewer chains run for longer. Thresholds here affect the cost, and never the target. Where
the weights depend on covariates there are no jumps.
"""

from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.draws.mixing import (
    FEWEST_JUDGED,
    UNWEIGHED_MODES,
    doubt_about,
)
from pymc_mixml._conjugate.draws.weighing import RIVAL_MASS, with_jumps
from pymc_mixml._conjugate.gibbs.chain import Run
from pymc_mixml._conjugate.gibbs.chains import allocated, rounding_doubt
from pymc_mixml._conjugate.gibbs.pilot import pick
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.modes import Modes
from pymc_mixml._core.doubts import Doubt
from pymc_mixml._core.estimate import Settings
from pymc_mixml._numerics.resampling import evenly

# Each attempt's nominal seconds of sweeps, and its most chains.
_ATTEMPTS = ((0.1, 1000), (0.6, 32), (4.0, 16))
# The chains to start where the starts are not yet the posterior, so that each must run for long.
LONG_CHAINS = 32
# A chain keeps at least so many draws. It first discards one for every so many, and at least one.
_SHORTEST_CHAIN, _DISCARDED = 4, 8
_MOST_SWEEPS = 1000
# Jumps go between so many partitions of the draws, and as many modes.
_PARTITIONS = 64
_CURE = "Raise draws=, or try fewer components."


class Extended(NamedTuple):
    # Flat, chain after chain.
    run: Run
    sweeps: int
    doubts: list[Doubt | None]


def _attempt(
    mixture: Mixture,
    state: Run,
    count: int,
    seconds: float,
    partitions: np.ndarray,
    settings: Settings,
) -> tuple[Run, int, bool]:
    """``count`` flat draws, the sweeps behind each, and whether jumps moved the chains."""
    chains = len(state.log_likelihood)
    length = -(-count // chains)
    sweeps = int(np.clip(seconds / (count * mixture.sweep_cost), 1, _MOST_SWEEPS))
    discarded = -(-length // _DISCARDED)
    if isinstance(mixture, Concomitant):
        draws, statistics = mixture.advance(state.draws, discarded + length, sweeps, settings.rng)
        run, has_jumped = Run(draws, statistics, mixture.log_likelihood(draws)), False
    else:
        run, has_jumped = with_jumps(
            mixture, state, discarded + length, sweeps, partitions, settings
        )
    run = run.map(lambda x: x[:, discarded:].reshape(chains * length, *x.shape[2:]))
    return run.take(evenly(chains * length, count)), sweeps, has_jumped


def extended(
    mixture: Mixture, starts: Draws, count: int, settings: Settings, modes: Modes | None = None
) -> Extended:
    """``count`` draws from flat starts. Jumps also reach any ``modes`` that a search has found.

    No attempt but the first takes more than the budget.
    """
    wanted = max(count, FEWEST_JUDGED)
    chains = evenly(starts.shape[0], wanted // _SHORTEST_CHAIN)
    run = allocated(mixture, starts.take(chains), settings.rng, settings.cores)
    major = run.statistics[:0] if modes is None else modes.major(modes.floor)[:_PARTITIONS]
    for attempt, (seconds, most) in enumerate(_ATTEMPTS):
        if attempt and not 2 * wanted * mixture.sweep_cost < seconds <= settings.budget:
            continue
        partitions = np.concatenate([major, pick(run.statistics, _PARTITIONS)])
        state = run.take(evenly(len(run.log_likelihood), most))
        run, sweeps, has_jumped = _attempt(mixture, state, wanted, seconds, partitions, settings)
        if (doubt := doubt_about(mixture, run.draws, _CURE)) is None:
            break
    doubts = [doubt]
    if modes is not None:
        is_stuck = doubt is not None and not has_jumped and modes.rivals(modes.floor) > RIVAL_MASS
        doubts.append(UNWEIGHED_MODES if is_stuck or not modes.settled else None)
    doubts.append(mixture.components.infinite_evidence())
    doubts.append(rounding_doubt(mixture, run.draws.take(evenly(wanted, 4))))
    return Extended(run.take(evenly(wanted, count)), sweeps, doubts)
