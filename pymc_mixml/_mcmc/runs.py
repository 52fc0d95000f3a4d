"""Run a model's chains, by closed-form kernels or by slice steps, and judge their draws.

Gibbs chains keep to their modes. So where the search finds rival modes, the kernels' chains also
jump between them (`_conjugate/draws/weighing.py`), as the slice sampler's do by independence steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_mixml._conjugate.draws import mixing
from pymc_mixml._conjugate.draws.weighing import RIVAL_MASS, with_jumps
from pymc_mixml._conjugate.gibbs.chain import Run, default_sweeps
from pymc_mixml._conjugate.gibbs.chains import (
    advance_all,
    dispersed_starts,
    rounding_doubt,
    start_chains,
)
from pymc_mixml._conjugate.gibbs.pilot import pick, searched_starts
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.modes import Modes, find_modes
from pymc_mixml._core.doubts import Doubt
from pymc_mixml._core.estimate import Settings
from pymc_mixml._core.runtime import progress, tell, thread_map
from pymc_mixml._mcmc.choice import mixture_variables
from pymc_mixml._mcmc.engines import kernel_statistics
from pymc_mixml._mcmc.hamiltonian.sampling import HamiltonianDraws, if_quicker
from pymc_mixml._mcmc.initvals import overridden, read_initvals, with_initvals
from pymc_mixml._mcmc.slice_gibbs.sampler import Sampler
from pymc_mixml._numerics.averages import STUCK_R_HAT, r_hat
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.prior.point_masses import restored, without_point_masses
from pymc_mixml._pymc.graph.checks import check_model
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._pymc.recognition.verify import misread_at

# Many sweeps per draw pay only where draws are stored.
_TUNING_SWEEPS = 4
# The most nominal seconds for the search for modes.
_SEARCH = 1.0
# Jumps go between so many modes, and so many partitions from tuning.
_MODES, _PARTITIONS = 48, 24
# Shorter chains are not judged.
_FEWEST_JUDGED = 100
# From earlier draws: the most chains, and the draws that each discards.
_MOST_RESUMED, _DISCARDED = 250, 8
_TUNE_MORE = "Raise tune= and sweeps=."


class Request(NamedTuple):
    draws: int
    tune: int
    chains: int
    sweeps: int | None
    permute: bool | None
    initvals: Any
    threads: int
    progressbar: bool


class Sampled(NamedTuple):
    """Flat draws. Allocations are drawn only if they are wanted."""

    variables: Callable[[bool], dict[str, np.ndarray]]
    statistics: dict[str, np.ndarray]
    sweeps: int
    doubts: list[Doubt | None]
    # Allocations for a model that has no variable for them, (S, n), if there is a quick way.
    labels: Callable[[], np.ndarray] | None = None
    sampler: str = "gibbs"


def _starts(
    parsed: ParsedModel, chains: int, initvals: Any, rng: np.random.Generator
) -> tuple[Draws, Modes | None]:
    """From the search for modes, unless the user's values would replace all that it finds."""
    mixture, initvals = parsed.mixture, read_initvals(parsed.model, initvals, chains, rng)
    if all(set(given) >= set(parsed.binding.names) for given in initvals or [{}]):
        return with_initvals(parsed, dispersed_starts(mixture, chains, rng), initvals), None
    modes = find_modes(mixture, _SEARCH, rng)
    found = searched_starts(mixture, modes, chains, _SEARCH, rng)
    return with_initvals(parsed, found, initvals), modes


def _mixing_doubts(mixture: Mixture, run: Run, is_unweighed: bool) -> list[Doubt | None]:
    length = run.log_likelihood.shape[1]
    if length < _FEWEST_JUDGED:
        return [mixing.UNWEIGHED_MODES if is_unweighed else None]
    worst = mixing.worst_r_hat(mixture, run.draws.take(slice(None), evenly(length, 250)))
    if worst <= STUCK_R_HAT:
        return []
    return [mixing.poor_mixing(worst, _TUNE_MORE), mixing.UNWEIGHED_MODES if is_unweighed else None]


def of_run(
    parsed: ParsedModel, run: Run, sweeps: int, doubts: list[Doubt | None], rng: np.random.Generator
) -> Sampled | None:
    """The kernels' draws. None if the parsed model's density differs from PyMC's at them."""
    mixture, explicit, flat = parsed.mixture, parsed.structure.allocation, run.draws.flat()
    if misread_at(parsed, flat.take(evenly(flat.shape[0], 128))):
        return None
    flat = parsed.in_order(flat)

    def variables(summed: bool) -> dict[str, np.ndarray]:
        values = parsed.binding.to_variables(flat)
        if explicit is not None and summed:
            values[explicit.name] = mixture.labels(flat, rng)
        return values

    statistics = kernel_statistics(mixture, parsed.binding, run)
    return Sampled(variables, statistics, sweeps, doubts, lambda: mixture.labels(flat, rng))


def _by_kernels(parsed: ParsedModel, request: Request, rng: np.random.Generator) -> Sampled | None:
    draws, tune, chains, sweeps, permute, initvals, threads, progressbar = request
    mixture = parsed.mixture
    sweeps = sweeps or default_sweeps(mixture)
    starts, modes = _starts(parsed, chains, initvals, rng)
    running = start_chains(mixture, starts, rng, permute)
    has_rivals = modes is not None and modes.rivals(modes.floor) > RIVAL_MASS
    # Under a prior that tells the labels apart, a jump may change them.
    may_jump = has_rivals and (mixture.exchangeable or permute is not False)
    with progress("Sampling", tune + draws, progressbar) as update:
        tuning = advance_all(running, tune, min(sweeps, _TUNING_SWEEPS), threads, update)
        if modes is not None and may_jump:
            late = pick(tuning.statistics[:, tune // 2 :], _PARTITIONS)
            partitions = np.concatenate([modes.major(modes.floor)[:_MODES], late])
            state = Run.join([chain.advance(1, sweeps=0) for chain in running])
            settings = Settings(rng, cores=threads)
            run, has_jumped = with_jumps(
                mixture, state, draws, sweeps, partitions, settings, permute
            )
        else:
            run, has_jumped = advance_all(running, draws, sweeps, threads, update), False
    last = run.draws.take(slice(None), -1)
    doubts = [mixture.components.infinite_evidence(), rounding_doubt(mixture, last)]
    doubts += _mixing_doubts(mixture, run, may_jump and not has_jumped)
    return of_run(parsed, run, sweeps, doubts, rng)


def _of_walks(
    sampler: Sampler,
    walks: tuple[np.ndarray, np.ndarray],
    chains: int,
    sweeps: int,
    rng: np.random.Generator,
) -> Sampled | None:
    """The slice sampler's draws. None if its density differs from PyMC's at them."""
    points, occupied = walks
    if sampler.misread_at(points[:, evenly(points.shape[1], 256)]):
        return None
    statistics, doubts = sampler.statistics(points, occupied), list[Doubt | None](sampler.doubts)
    quantities = np.vstack([statistics["mixture_log_likelihood"], sampler.free_of_labels(points)])
    by_chain = quantities.T.reshape(chains, -1, len(quantities))
    if by_chain.shape[1] >= _FEWEST_JUDGED and (worst := r_hat(by_chain)) > STUCK_R_HAT:
        doubts.append(mixing.poor_mixing(worst, _TUNE_MORE))
    return Sampled(
        lambda summed: sampler.variables(points, rng, summed), statistics, sweeps, doubts
    )


def _walks(
    sampler: Sampler, starts: np.ndarray, request: Request, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From (size, chains) starts: points, (size, chains * draws), and their occupied components."""
    draws, tune, chains, sweeps, permute, _, threads, progressbar = request

    def chain(job: tuple[np.ndarray, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        point, own = job
        for count, each in ((tune, 1), (draws, sweeps or sampler.default_sweeps)):
            # In pieces of about a tenth of a second, for the progress bar.
            parts, step = [], max(10, int(0.1 / (each * sampler.seconds)))
            for done in range(0, count, step):
                *part, point = sampler.advance(point, min(step, count - done), each, permute, own)
                parts.append(part)
                update(len(part[1]))
        points, occupied = map(np.hstack, zip(*parts, strict=True))
        return points, occupied

    with progress("Sampling", chains * (tune + draws), progressbar) as update:
        runs = thread_map(chain, zip(starts.T, rng.spawn(chains), strict=True), threads)
    points, occupied = map(np.hstack, zip(*runs, strict=True))
    return points, occupied


def _of_hamiltonian(
    sampler: Sampler, found: HamiltonianDraws, request: Request, rng: np.random.Generator
) -> Sampled | None:
    if request.progressbar:
        tell(
            f"Hamiltonian chains sampled the {len(found.points)} continuous values, being quicker."
        )
    uncounted = np.zeros(found.points.shape[1], dtype=np.int64)
    if (sampled := _of_walks(sampler, (found.points, uncounted), request.chains, 1, rng)) is None:
        return None
    if found.r_hat > STUCK_R_HAT:
        sampled = sampled._replace(doubts=[mixing.poor_mixing(found.r_hat, "Raise draws=.")])
    return sampled._replace(sampler="hamiltonian")


def _by_density(sampler: Sampler, request: Request, rng: np.random.Generator) -> Sampled | None:
    chains, count = request.chains, request.chains * request.draws
    # These options are the Gibbs sampler's.
    if request.initvals is None and request.sweeps is None and request.permute is None:
        found = if_quicker(sampler, count, rng, request.threads, request.progressbar)
        if found is not None:
            return _of_hamiltonian(sampler, found, request, rng)
    initvals = read_initvals(sampler.model, request.initvals, chains, rng)
    starts, sweeps = sampler.starts(chains, rng), request.sweeps or sampler.default_sweeps
    if initvals is not None:
        values = overridden(sampler.variables(starts, rng, False), initvals)
        if np.isnan(starts := sampler.points_of(values, rng)).any():
            raise ValueError("initvals lie outside the support of the model. Correct them.")
    return _of_walks(sampler, _walks(sampler, starts, request, rng), chains, sweeps, rng)


def resumed(
    sampler: Sampler, earlier: Values, request: Request, rng: np.random.Generator
) -> Sampled | None:
    """By many short chains from earlier draws, whose modes so keep their proportions.

    Each of the request's chains is some of those, end to end. None if the draws do not serve.
    """
    starts, count = sampler.points_of(earlier, rng), request.chains * request.draws
    starts = starts[:, np.isfinite(starts).all(axis=0)]
    if not starts.size:
        return None
    starts = starts[:, evenly(starts.shape[1], min(count, _MOST_RESUMED))]
    chains = starts.shape[1]
    short = request._replace(draws=-(-count // chains), tune=_DISCARDED, chains=chains)
    points, occupied = _walks(sampler, starts, short, rng)
    kept = evenly(len(occupied), count)
    walks = points[:, kept], occupied[kept]
    return _of_walks(sampler, walks, request.chains, sampler.default_sweeps, rng)


def by_own_chains(
    model: pm.Model, found: ParsedModel | Sampler, request: Request, rng: np.random.Generator
) -> Sampled | None:
    """By the kernels, or else by slice steps. None if neither has the model's density right."""
    if isinstance(found, Sampler):
        return _by_density(found, request, rng)
    if sampled := _by_kernels(found, request, rng):
        return sampled
    try:
        sampler = Sampler(model, rng, request.threads)
    except NotRecognised:
        return None
    return _by_density(sampler, request, rng)


def with_point_masses(
    model: pm.Model, request: Request, rng: np.random.Generator
) -> Sampled | None:
    """If priors have point masses, onto which no sampler of a density would step.

    The slice sampler then takes a model in which continuous variables generate those.
    """
    if (rewritten := without_point_masses(model)) is model:
        return None
    check_model(model)
    mixture_variables(model)
    try:
        sampler = Sampler(rewritten, rng, request.threads)
    except NotRecognised:
        return None
    if (starts := read_initvals(model, request.initvals, request.chains, rng)) is not None:
        free = {rv.name for rv in rewritten.free_RVs}
        kept = [{name: x for name, x in each.items() if name in free} for each in starts]
        request = request._replace(initvals=kept)
    if (sampled := _by_density(sampler, request, rng)) is None:
        return None
    variables = sampled.variables
    return sampled._replace(variables=lambda summed: restored(model, rewritten, variables(summed)))
