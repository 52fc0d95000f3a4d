"""Draws of a large model by Hamiltonian chains, where those are quicker than slice steps.

A chain whose slowest coordinate has the autocorrelation r from one draw to the next gives about
(1 - r) / (1 + r) effective draws for each. That, for each nominal second, decides.
"""

from typing import NamedTuple

import numpy as np

from pymc_mixml._core.runtime import progress, thread_map
from pymc_mixml._mcmc.hamiltonian.sector import has_sector
from pymc_mixml._mcmc.hamiltonian.warm_up import (
    CHAINS,
    LARGE,
    memory,
    run,
    summaries,
    warm_up,
    worst_r_hat,
)
from pymc_mixml._mcmc.slice_gibbs.sampler import Sampler
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._numerics.vectors import WIDTH

_TRIAL_CHAINS, _TRIAL_DRAWS = 4, 60
# Slice steps that remember less than this are quick enough to spare the warm-up.
_QUICK = 0.8
_FEWEST_DRAWS = 40
# The most nominal seconds for one round of the warm-up.
_ROUND = 1.0


class HamiltonianDraws(NamedTuple):
    # Short chains end to end, (size, count).
    points: np.ndarray
    r_hat: float


def _rate(correlation: float, seconds: float) -> float:
    return (1 - correlation) / (1 + max(correlation, 0.0)) / seconds


def if_quicker(
    sampler: Sampler, count: int, rng: np.random.Generator, threads: int, progressbar: bool
) -> HamiltonianDraws | None:
    target = sampler.target
    if target.size <= LARGE or not has_sector(target) or sampler.doubts:
        return None
    starts = sampler.starts(_TRIAL_CHAINS, rng).T
    walks = np.stack([sampler.advance(x, _TRIAL_DRAWS, 1, False, rng)[0] for x in starts], axis=2)
    if (by_slices := memory(summaries(target, walks))) < _QUICK:
        return None
    with progress("Tuning", None, progressbar):
        tuned, doubt = warm_up(
            target, walks.reshape(target.size, -1), rng, lambda seconds: None, _ROUND
        )
    dynamics, length = tuned.dynamics, max(-(-count // CHAINS), _FEWEST_DRAWS)
    rate = _rate(memory(summaries(target, tuned.points)), dynamics.seconds(CHAINS) / CHAINS)
    if doubt is not None or rate < _rate(by_slices, sampler.seconds):
        return None

    def some_chains(job: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        return run(dynamics, job[0], length, job[1], lambda seconds: update(WIDTH)).points

    groups = np.array_split(tuned.points[:, -1], CHAINS // WIDTH, axis=1)
    with progress("Sampling", length * CHAINS, progressbar) as update:
        jobs = zip(groups, rng.spawn(len(groups)), strict=True)
        points = np.concatenate(thread_map(some_chains, jobs, threads), axis=2)
    flat = points.mT.reshape(target.size, -1)[:, evenly(length * CHAINS, count)]
    return HamiltonianDraws(
        dynamics.sector.spread(flat, rng), worst_r_hat(summaries(target, points))
    )
