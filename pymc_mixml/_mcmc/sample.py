"""`sample`: run whole Gibbs chains in compiled code, and label their draws as ``pm.sample`` does.

It uses closed-form kernels if they cover the model (_conjugate/gibbs), or else slice-within-Gibbs
(slice_gibbs), or else ``pm.sample``. The first two are data augmentation: they draw the allocations
given the parameters, and the parameters given the allocations (Diebolt and Robert, 1994).
"""

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.compat import Result, groups_of, make_result
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.runtime import RandomSeed, resolve_cores, resolve_seed
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._mcmc.choice import NoSampler, choose_sampler
from pymc_mixml._mcmc.gibbs_step import MixtureGibbs
from pymc_mixml._mcmc.idata_options import IdataOptions
from pymc_mixml._mcmc.runs import Request, Sampled, by_own_chains, with_point_masses
from pymc_mixml._mcmc.slice_gibbs.sampler import Sampler
from pymc_mixml._pymc.density.latent import first_allocations
from pymc_mixml._pymc.graph.batched import at_draws
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.structure import free_parents, is_allocation, unconstrained
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel

_LEAD = ("chain", "draw")


def with_deterministics(
    model: pm.Model, values: dict[str, np.ndarray], seed: int
) -> dict[str, np.ndarray]:
    """Flat draws of the free variables in the model's order, then the Deterministics of those."""
    ordered = {rv.name: values[rv.name] for rv in model.free_RVs if rv.name in values}
    graphs = {
        each.name: each
        for each in model.deterministics
        if ordered and all(rv.name in values for rv in free_parents(model, [each]))
    }
    return ordered | at_draws(model, values, graphs, seed)


def _transformed(model: pm.Model, values: Values) -> dict[str, np.ndarray]:
    """Flat draws of the variables that have transforms, on PyMC's unconstrained scales."""
    graphs = {
        model.rvs_to_values[rv].name: unconstrained(model, rv)
        for rv in model.free_RVs
        if model.rvs_to_transforms[rv] is not None
    }
    return at_draws(model, values, graphs)


def _by_chain(values: Values, chains: int) -> dict[str, np.ndarray]:
    """Flat draws as (chain, draw, ...)."""
    return {name: x.reshape(chains, len(x) // chains, *x.shape[1:]) for name, x in values.items()}


def _allocations(
    model: pm.Model, values: Values, count: int, rng: np.random.Generator
) -> tuple[str, Any]:
    """For the first mixture: its name, and a function that draws them, (S, n)."""
    if (found := first_allocations(model)) is None:
        raise ValueError("allocations=True needs components that can be read. Leave it out.")

    def draw(some: np.ndarray) -> np.ndarray:
        return found.draw({name: x[some] for name, x in values.items()}, rng).T

    pieces = np.array_split(np.arange(count), -(-count // 256))
    return found.name, lambda: np.vstack(list(map(draw, pieces)))


def as_groups(
    given: pm.Model,
    model: pm.Model,
    sampled: Sampled,
    request: Request,
    seed: int,
    rng: np.random.Generator,
    options: IdataOptions,
    allocations: bool | None = None,
) -> dict[str, xr.Dataset]:
    """The groups of a result. ``model`` is the one ``given``, with any allocations put back."""
    chains = request.chains
    # Deterministics and log densities may need the allocations, even if those are not stored.
    keeps_allocations = model is given if allocations is None else allocations
    needs_allocations = bool(model.deterministics) or options.wants_log_densities
    variables = sampled.variables(keeps_allocations or needs_allocations)
    values = with_deterministics(model, variables, seed)
    if options.include_transformed:
        values |= _transformed(model, values)
    explicit, dims = [rv.name for rv in model.free_RVs if is_allocation(rv)], {}
    if allocations and not explicit:
        name, draw = _allocations(model, values, chains * request.draws, rng)
        values["allocation"] = (sampled.labels or draw)()
        known_dims = {**model.named_vars_to_dims, **options.dims}
        dims["allocation"] = known_dims.get(name, [f"{name}_dim_0"])[:1]

    stored = {name: x for name, x in values.items() if keeps_allocations or name not in explicit}
    statistics = {name: x.ravel() for name, x in sampled.statistics.items()}
    groups = {
        "posterior": options.labelled(_by_chain(stored, chains), model, _LEAD, dims),
        "sample_stats": options.labelled(_by_chain(statistics, chains), lead=_LEAD),
    }
    for group in groups.values():
        group.attrs.update(tuning_steps=request.tune, sweeps=sampled.sweeps, random_seed=seed)
        group.attrs.update(sampler=sampled.sampler)
    groups["posterior"].attrs.update(Verdict.of(sampled.doubts).attrs)
    if options.wants_log_densities:
        complete = options.labelled(_by_chain(variables, chains), model, _LEAD)
        groups |= options.log_densities(complete, given)
    return groups | options.data_groups(model)


def sample_quietly(
    given: pm.Model,
    request: Request,
    seed: int,
    options: IdataOptions | None = None,
    allocations: bool | None = None,
) -> dict[str, xr.Dataset]:
    """The groups of `sample`'s result, with the verdict recorded and no warning of it."""
    started, options = time.perf_counter(), options or IdataOptions.checked(None, given)
    draws, tune, chains, sweeps, permute, initvals, threads, progressbar = request
    model, rng = with_allocations(given), np.random.default_rng(seed)
    is_taken = "allocation" in (*model.named_vars, *model.coords)
    if allocations and is_taken and not any(map(is_allocation, model.free_RVs)):
        raise ValueError(
            "allocations=True stores them as 'allocation', a name that the model already uses. "
            "Rename that, or use mx.membership on the draws."
        )
    found: ParsedModel | Sampler | None = None
    if (sampled := with_point_masses(model, request, rng)) is None:
        with contextlib.suppress(NoSampler):
            found = choose_sampler(model, None, rng, threads, takes_all=True)
    is_partial = found is not None and len(found.owned) < len(model.free_RVs)
    if isinstance(found, Sampler) or (found is not None and not is_partial):
        sampled = by_own_chains(model, found, request, rng)
    if sampled is None:
        if allocations is not None:
            raise ValueError(
                "allocations= needs a Gibbs kernel for every variable. Leave it out, and use "
                "mx.membership on the draws."
            )
        with given:
            result = pm.sample(
                draws,
                step=MixtureGibbs(sweeps=sweeps, permute=permute) if is_partial else None,
                tune=tune,
                chains=chains,
                cores=threads,
                initvals=initvals,
                random_seed=seed,
                progressbar=progressbar,
                idata_kwargs=options.for_pm_sample(),
            )
        return groups_of(options.with_log_densities(result, given))
    groups = as_groups(given, model, sampled, request, seed, rng, options, allocations)
    for name in ("posterior", "sample_stats"):
        groups[name].attrs["sampling_time"] = time.perf_counter() - started
    return groups


def sample(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    tune: int = 500,
    chains: int = 4,
    sweeps: int | None = None,
    permute: bool | None = None,
    allocations: bool | None = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
) -> Result:
    """Sample a mixture by data-augmentation Gibbs, with whole chains in compiled code.

    Components and priors without closed-form Gibbs updates get slice sampling, and moves with the
    allocations summed out. The states of a Markov chain are summed out too, and drawn by forward
    filtering and backward sampling. A model of over 45 continuous values gets Hamiltonian chains
    if those prove quicker; the posterior's attribute ``sampler`` is then ``"hamiltonian"``.

    The function falls back on ``pm.sample`` in two cases: the density cannot be compiled, or the
    mixture has closed-form updates and the model has other variables.

    Parameters
    ----------
    draws, tune, chains : int, default 1000, 500 and 4
        The draws kept per chain, the draws discarded before them, and the number of chains. A
        discarded draw takes at most four sweeps.
    model : pymc.Model, optional
        Default: the model on the context stack.
    sweeps, permute
        As for `MixtureGibbs`.
    allocations : bool, optional
        Store each observation's component, (chain, draw, n). Default: only if the model has a
        variable for them. A marginalised model gets one named ``allocation``.
    initvals : dict or list of dict, optional
        Starting values, as for ``pm.sample``. Default: draws from the best modes that a search
        finds. If several hold real mass, the chains also jump between them.
    random_seed : int or Generator, optional
    cores : int, optional
        Threads; the draws do not depend on their number. Default: all, up to eight.
    progressbar : bool, default True
    idata_kwargs : dict, optional
        As for ``pm.sample``. Any key but these is an error:

        - ``log_likelihood``, ``log_prior``: True or a list of names. Adds that group of pointwise
          log densities; ``az.loo`` needs the first. If the model has a variable for the
          allocations, the likelihood is conditional on them, as in PyMC. A marginalised model's
          has them summed out, which suits ``az.loo`` better.
        - ``coords``, ``dims``: add to the model's own, or override them, in the draws and the data.
        - ``include_transformed``: also store the unconstrained values, such as ``sigma_log__``.
        - ``save_warmup``: has no effect, since tuning draws are discarded; True gives a warning.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``: the groups ``posterior``, ``sample_stats``, ``observed_data`` and,
        if there is any, ``constant_data``; and those that ``idata_kwargs`` asks for. If the
        chains disagree, or modes could not be weighed, there is a `MixtureWarning`, and the
        posterior's attributes ``reliable``, ``reason`` and ``doubts`` record it.

    References
    ----------
    Tanner and Wong (1987); Diebolt and Robert (1994); for slice steps, Neal (2003).

    Examples
    --------
    >>> with mx.mixture_model(mx.datasets.faithful()["eruptions"], 2):
    ...     idata = mx.sample(random_seed=1)
    >>> mu = idata["posterior"]["mu"]
    >>> dict(mu.sizes)
    {'chain': 4, 'draw': 1000, 'component': 2}

    Chains can number the components differently, so use `relabel`, or sort within each draw:

    >>> np.sort(mu).mean(axis=(0, 1)).round(1).tolist()
    [2.0, 4.3]
    """
    draws, chains = check_positive_integer(draws, "draws"), check_positive_integer(chains, "chains")
    tune = check_positive_integer(tune, "tune", 0)
    sweeps = None if sweeps is None else check_positive_integer(sweeps, "sweeps")
    given, seed, threads = resolve_model(model), resolve_seed(random_seed), resolve_cores(cores)
    options = IdataOptions.checked(idata_kwargs, given)
    request = Request(draws, tune, chains, sweeps, permute, initvals, threads, progressbar)

    with naming_faults(given):
        groups = sample_quietly(given, request, seed, options, allocations)
    Verdict.recorded_in(groups["posterior"]).announce()
    return make_result(groups)
