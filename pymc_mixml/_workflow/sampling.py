"""Draws for one K of a result, beyond those that it keeps.

Chains start at the kept draws, which hold the modes in proportion. If those are few, in doubt
or missing, as in a result of format 1, a search finds the modes again.
"""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixml._conjugate.allocations import statistics_from
from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.draws.extension import LONG_CHAINS, Extended, extended
from pymc_mixml._conjugate.draws.labels import relabelled
from pymc_mixml._conjugate.draws.mixing import FEWEST_JUDGED
from pymc_mixml._conjugate.gibbs.pilot import weighed_starts
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.modes import find_modes
from pymc_mixml._core.allocations import stored_allocations
from pymc_mixml._core.compat import groups_of, is_model
from pymc_mixml._core.doubts import Code
from pymc_mixml._core.draws import UNRELIABLE_EVIDENCE, stored_draws
from pymc_mixml._core.estimate import Settings, StoredDraws
from pymc_mixml._core.runtime import RandomSeed, resolve_seed
from pymc_mixml._mcmc.idata_options import IdataOptions
from pymc_mixml._mcmc.runs import Request, Sampled, of_run, resumed
from pymc_mixml._mcmc.sample import as_groups, sample_quietly
from pymc_mixml._mcmc.slice_gibbs.sampler import Sampler
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.latent import first_allocations
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.recognition.binding import Binding
from pymc_mixml._pymc.recognition.draws import check_same_data
from pymc_mixml._workflow import assignment
from pymc_mixml._workflow.model import responsibilities
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml._workflow.model.variables import component_parameters
from pymc_mixml._workflow.relabel import as_labelled, find_orders, unchanged, with_orders
from pymc_mixml._workflow.selection import Groups, only_k
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._readers import as_built, read_whole_model

# Nominal seconds for the search for modes, and the budget of the chains that weigh them.
_SEARCH, _SEARCH_BUDGET = 2.0, 20.0


def seed_of(groups: Groups, random_seed: RandomSeed) -> int:
    """By default the result's own, so that every call gives the same draws."""
    seeded = (groups[name] for name in ("evidence", "em", "posterior") if name in groups)
    stored = next(seeded).attrs.get("random_seed")
    return resolve_seed(stored if random_seed is None else random_seed)


def by_kernels(
    groups: Groups,
    stored: StoredDraws | None,
    mixture: Mixture,
    binding: Binding,
    count: int,
    settings: Settings,
) -> tuple[Extended, Draws | None]:
    """So many draws with the labels as they come, and the stored ones as arrays."""
    kept = None if stored is None else binding.from_variables(stored.values, (stored.size,))
    codes = set(stored.verdict.codes.split()) if stored else set()
    starts = kept if codes <= {Code.POOR_MIXING} else None
    # An improbable K keeps few draws, and has had only a brief search.
    if starts is not None and starts.shape[0] >= FEWEST_JUDGED:
        starts = starts.take(evenly(starts.shape[0], LONG_CHAINS)) if codes else starts
        return extended(mixture, starts, count, settings), kept
    settings = replace(settings, budget=_SEARCH_BUDGET)
    if isinstance(mixture, Concomitant):
        return _with_covariates(mixture, kept, starts is None, count, settings), kept
    allocations, is_own = stored_allocations(groups, mixture.n, mixture.k)
    known = np.empty(0) if allocations is None else statistics_from(mixture, allocations)
    modes = find_modes(mixture, _SEARCH, settings.rng, known)
    if starts is None:
        starts = weighed_starts(mixture, settings, modes, LONG_CHAINS, [known] if is_own else [])
    return extended(mixture, starts, count, settings, modes), kept


def _with_covariates(
    mixture: Concomitant, kept: Draws | None, is_doubted: bool, count: int, settings: Settings
) -> Extended:
    """Only the evidence weighs this mixture's modes, so a doubt about that stays."""
    if kept is None:
        raise ValueError(
            f"The result has no draws for K={mixture.k}. Run mx.select with that K among k=."
        )
    found = extended(mixture, kept.take(evenly(kept.shape[0], LONG_CHAINS)), count, settings)
    return found._replace(doubts=[*found.doubts, UNRELIABLE_EVIDENCE if is_doubted else None])


def model_for(groups: Groups, k: int, builder: Any) -> pm.Model:
    only = only_k(groups)
    is_stored = builder is None and "family" in groups
    if only is not None and not is_stored and (builder is None or is_model(builder)):
        if k != only:
            raise ValueError(f"This result is for K={only}, and k is {k}. Leave k= out.")
        model = resolve_model(builder)
        check_same_data(model, groups)
        return model
    if builder is None:
        return Problem.from_groups(groups).model(k)
    if is_model(builder):
        raise TypeError(
            "With a result of mx.select, model= is the function from k to a pm.Model. For one "
            "model, pass its draws in place of the result."
        )
    return resolve_model(builder(k))


def _stored_for(groups: Groups, k: int, model: pm.Model) -> StoredDraws | None:
    """The kept draws, unless they are of a model with other variables."""
    if (stored := stored_draws(groups, k)) is None:
        return None
    central = central_values(model)
    shapes = {rv.name: central[rv].shape for rv in model.free_RVs}
    continuous = {rv.name for rv in model.free_RVs if rv.dtype.startswith("float")}
    fits = all(shapes.get(name) == x.shape[1:] for name, x in stored.values.items())
    return stored if fits and continuous <= set(stored.values) else None


def _by_slices(
    model: pm.Model, stored: StoredDraws | None, request: Request, rng: np.random.Generator
) -> Sampled | None:
    if stored is not None and not stored.verdict.codes:
        with contextlib.suppress(NotRecognised):
            return resumed(Sampler(model, rng, request.threads), stored.values, request, rng)
    return None


def sample_at(
    groups: Groups, k: int, builder: Any, request: Request, seed: int, var_name: str | None = None
) -> Fit:
    """The model for one K, with draws. Those of a family with kernels come relabelled."""
    given, rng = model_for(groups, k, builder), np.random.default_rng([seed, k])
    model, count = with_allocations(given), request.chains * request.draws
    if k == 1 and first_allocations(model) is None:
        options = {"tune": request.tune, "chains": request.chains, "cores": request.threads}
        idata = pm.sample(
            request.draws,
            model=given,
            random_seed=seed,
            progressbar=request.progressbar,
            compute_convergence_checks=False,
            **options,
        )
        return replace(Fit.of(groups_of(idata), given, var_name), plain=True)
    is_family = builder is None and "family" in groups
    parsed = as_built(model, with_covariates=True) or read_whole_model(model)
    stored = _stored_for(groups, k, model)
    if parsed is None:
        sampled = _by_slices(model, stored, request, rng)
    else:
        settings = Settings(rng, cores=request.threads)
        found, kept = by_kernels(groups, stored, parsed.mixture, parsed.binding, count, settings)
        run = found.run
        if is_family:
            run = run._replace(draws=relabelled(parsed.mixture, run.draws, kept))
        sampled = of_run(parsed, run, found.sweeps, found.doubts, rng)
    if sampled is None:
        parsed, drawn = None, sample_quietly(given, request, seed)
    else:
        drawn = as_groups(
            given, model, sampled, request, seed, rng, IdataOptions.checked(None, given)
        )
    if not is_family:
        return Fit.of(drawn, given, var_name)
    fit = Fit.of(drawn | {"family": groups["family"]}, given, var_name)
    if parsed is None or k == 1:
        return fit
    fit = replace(fit, built=parsed)
    assert fit.symmetry is not None
    return as_labelled(fit, fit.symmetry)


def numbered_along_data(fit: Fit) -> Fit:
    """Relabelled, with the components in the order of the data's first column."""
    if "relabel" in fit.groups:
        return fit
    if (symmetry := fit.symmetry) is None:
        return unchanged(fit, responsibilities.log_terms(fit).k) if len(fit.mixtures) == 1 else fit
    parameters = component_parameters(fit, symmetry)
    orders = find_orders(fit, parameters)
    if (
        symmetry.exchangeable
        and len(fit.mixtures) == 1
        and responsibilities.rows_are_separate(fit)
        and responsibilities.follow_labels(fit)
    ):
        table = responsibilities.of_alike(fit, responsibilities.probabilities(fit))
        mean = assignment.mean_responsibilities(table, orders, evenly(fit.size, 200))
        along = fit.data if fit.parsed is None else fit.parsed.mixture.components.coordinates
        position = (
            mean @ np.nan_to_num(along.reshape(table.n, -1)[:, 0]) / (mean.sum(axis=1) + 1e-300)
        )
        orders = orders[:, position.argsort()]
    return with_orders(fit, symmetry, parameters, orders, "pivot")
