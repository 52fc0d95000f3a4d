"""`em`: maximum-likelihood and MAP fits from many starts, with their distinct modes and criteria.

The iteration itself is in _conjugate/em.py, or for any other model in generalised_em.py. With L the
likelihood at a mode t, d free parameters, n observations (or subjects) and responsibilities r_ik,
the criteria are

    AIC = 2 d - 2 log L                        (Akaike, 1974),
    BIC = d log n - 2 log L                    (Schwarz, 1978),
    ICL = BIC - 2 sum_ik r_ik log r_ik         (Biernacki, Celeux and Govaert, 2000),
    CS = log p(S) + log L - log p(S | t)       (Cheeseman and Stutz, 1996),

where S is the data completed by their expected allocations, and p(S) integrates t out. The relative
entropy is 1 + sum_ik r_ik log r_ik / (n log K) (Ramaswamy et al., 1993).
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.em import Fits, fit, replicated
from pymc_mixml._conjugate.gibbs.chains import dispersed_starts
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._core.compat import Result, make_result
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.results import data_groups, labelled
from pymc_mixml._core.runtime import RandomSeed, progress, resolve_cores, resolve_seed, thread_map
from pymc_mixml._core.validation import check_choice, check_positive_integer
from pymc_mixml._mcmc.choice import mixture_variables, parse_for_kernels
from pymc_mixml._mcmc.generalised_em import Climb, GeneralisedEM, has_student_rows
from pymc_mixml._mcmc.initvals import Initvals, read_initvals, with_initvals
from pymc_mixml._mcmc.sample import with_deterministics
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.latent import first_allocations
from pymc_mixml._pymc.graph.checks import check_model, check_no_missing_values, resolve_model
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.structure import is_allocation, observations
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._pymc.recognition.verify import require_right_parse
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._readers import as_built, read_whole_model

_VARIANTS = ("exact", "monte_carlo", "stochastic")
# Two starts reached one mode if their objectives differ by less than this, in nats;
_SAME_OBJECTIVE = 1e-4
# or if those are close, and a row's responsibilities differ by less than this in all, on average.
_SAME_RESPONSIBILITIES = 0.1
# How close the objectives must be for that, after exact and after simulated E steps.
_SLACK, _SIMULATED_SLACK, _COMPARED_ROWS = 0.1, 2.0, 500


# Those of a fit table.
CRITERIA = ("log_likelihood", "parameters", "aic", "bic", "entropy", "smallest_class")
_STARTS, _ITERATIONS, _TOLERANCE = 20, 2000, 1e-8
# Nominal seconds that Python spends on one iteration of one start.
_OVERHEAD = 5e-6
# EM creeps towards a probability of zero. A gain under this in its last quarter shows in no table.
_UNSEEN = 0.005


class Collapsed(ValueError):
    """No start has reached a maximum."""


class _Request(NamedTuple):
    penalised: bool
    variant: str
    starts: int
    initvals: Initvals | None
    iterations: int
    tolerance: float
    cores: int
    progressbar: bool
    # Whether starts may be added.
    is_open: bool


class _Found(NamedTuple):
    modes: dict[int, int]
    # For each start.
    traces: Sequence[list[float]]
    objective: np.ndarray
    converged: np.ndarray
    # For each mode, and then for the best.
    values: dict[str, np.ndarray]
    criteria: dict[str, np.ndarray]
    responsibilities: np.ndarray


def _simulator(
    mixture: Mixture, variant: str, rng: np.random.Generator
) -> Callable[[Draws, int], np.ndarray] | None:
    def simulate(draws: Draws, iteration: int) -> np.ndarray:
        # Monte Carlo EM needs ever more allocations to settle; stochastic EM keeps to one.
        count = 1 if variant == "stochastic" else 5 + iteration // 2
        return np.mean([mixture.statistics(draws, rng) for _ in range(count)], axis=0)

    return None if variant == "exact" else simulate


def _distinct_modes(
    objective: np.ndarray, collapsed: np.ndarray, table: Callable[[int], np.ndarray], slack: float
) -> dict[int, int]:
    """The best start in each mode, best first, and how many starts ended there.

    ``table`` gives a start's responsibilities for some of the rows.
    """
    modes: dict[int, int] = {}
    responsibilities = {}
    for start in np.argsort(-objective).tolist():
        if collapsed[start]:
            continue
        responsibilities[start] = own = table(start)
        for mode in modes:
            gap = objective[mode] - objective[start]
            # Along a ridge the fit differs and the objective does not: that is one mode too.
            if gap < _SAME_OBJECTIVE or (gap < slack and _same_fit(responsibilities[mode], own)):
                modes[mode] += 1
                break
        else:
            modes[start] = 1
    if not modes:
        raise Collapsed(
            f"In all {len(objective)} starts a component collapsed onto a few or tied "
            "observations, where the objective is unbounded. Use fewer components, or "
            "objective='map' with a prior that keeps scales and weights from zero."
        )
    return modes


def _same_fit(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables of responsibilities, (n, K), agree once their labels are matched."""
    distance = np.abs(first[:, :, None] - second[:, None]).mean(axis=0)
    return bool(distance[linear_sum_assignment(distance)].sum() < _SAME_RESPONSIBILITIES)


def _criteria(
    log_likelihood: np.ndarray, parameters: int, tables: Iterable[np.ndarray]
) -> dict[str, np.ndarray]:
    """For each mode, from its responsibilities, (n, K)."""
    n, k, entropy, smallest = np.array(
        [(*r.shape, -xlogy(r, r).sum(), r.mean(axis=0).min()) for r in tables]
    ).T
    bic = parameters * np.log(n) - 2 * log_likelihood
    return {
        "log_likelihood": log_likelihood,
        "parameters": np.full(len(n), parameters),
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": bic,
        "icl": bic + 2 * entropy,
        # One component leaves no doubt about any row.
        "entropy": (1 - entropy / (n * np.log(k.clip(2)))).clip(0, 1),
        "smallest_class": smallest,
    }


def _whole_parse(model: pm.Model, objective: str) -> ParsedModel | None:
    """The model as arrays, if every M step has a closed form."""
    check_model(model)
    check_no_missing_values(model)
    if not has_student_rows(model):
        mixture_variables(model)
    parsed = as_built(model, with_covariates=True) or parse_for_kernels(model)
    if parsed is None or not parsed.complete:
        return None
    return None if objective == "map" and parsed.mixture.has_hyperprior else parsed


def _by_kernels(parsed: ParsedModel, request: _Request, rng: np.random.Generator) -> _Found:
    mixture, variant = parsed.mixture, request.variant
    options = request.penalised, request.iterations, request.tolerance
    with progress("EM", request.iterations, request.progressbar) as update:

        def batch(initvals: Initvals | None = None) -> Fits:
            starts = with_initvals(parsed, dispersed_starts(mixture, request.starts, rng), initvals)
            simulate = _simulator(mixture, variant, rng)
            return fit(mixture, starts, *options, simulate, lambda: update(1), request.cores)

        fits = batch(request.initvals)
        if request.is_open:
            fits = replicated(fits, batch, mixture.sweep_cost + _OVERHEAD)
    some_rows = mixture.subset(evenly(mixture.n, _COMPARED_ROWS))
    modes = _distinct_modes(
        fits.objective,
        fits.collapsed,
        lambda start: some_rows.responsibilities(fits.draws.take(start)),
        _SLACK if variant == "exact" else _SIMULATED_SLACK,
    )
    best = parsed.in_order(fits.draws.take(np.array(list(modes))))
    require_right_parse(parsed, best)

    def tables() -> Iterator[np.ndarray]:
        return (mixture.responsibilities(best.take(i)) for i in range(len(modes)))

    values = parsed.binding.to_variables(best)
    if parsed.structure.allocation is not None:
        values[parsed.structure.allocation.name] = np.array([r.argmax(axis=1) for r in tables()])
    values = {name: x for name, x in values.items() if name not in parsed.binding.hyper.names}
    log_likelihood, statistics = mixture.expectation(best)
    criteria = _criteria(log_likelihood, mixture.free_parameters, tables())
    if not (mixture.has_hyperprior or isinstance(mixture, Concomitant)):
        complete = np.sum(mixture.natural(best) * statistics, axis=(1, 2))
        criteria["cheeseman_stutz"] = mixture.log_joint(statistics) + log_likelihood - complete
    return _Found(
        modes, fits.traces, fits.objective, fits.converged, values, criteria, next(tables())
    )


def _by_density(model: pm.Model, request: _Request, rng: np.random.Generator) -> _Found:
    if request.variant != "exact":
        raise ValueError(
            f"variant={request.variant!r} needs a closed-form M step, which this model lacks. "
            "Leave variant= out."
        )
    algorithm = GeneralisedEM(model, request.penalised, rng)
    with progress("EM", request.starts, request.progressbar) as update:

        def climb(start: np.ndarray) -> Climb:
            found = algorithm.climb(start, request.iterations, request.tolerance)
            update(1)
            return found

        starts = algorithm.starts(request.starts, request.initvals).T
        points, traces, converged = zip(*thread_map(climb, starts, request.cores), strict=True)
    ends, objective = np.array(points).T, np.array([trace[-1] for trace in traces])
    allocations = first_allocations(model)

    def table(start: int) -> np.ndarray:
        if allocations is None:
            return np.ones((len(np.atleast_1d(next(iter(observations(model).values())))), 1))
        return allocations.probabilities(algorithm.values_at(ends[:, [start]]))[..., 0].T

    # With one component, responsibilities cannot tell two modes apart.
    slack = 0.0 if allocations is None else _SLACK
    modes = _distinct_modes(objective, algorithm.has_collapsed(ends), table, slack)
    best, tables = ends[:, list(modes)], list(map(table, modes))
    algorithm.check(best)
    values = algorithm.values_at(best)
    values = {rv.name: values[rv.name] for rv in algorithm.fitted}
    if allocations is not None and model[allocations.name] in filter(is_allocation, model.free_RVs):
        shape = central_values(model)[model[allocations.name]].shape
        values[allocations.name] = np.array([r.argmax(axis=1).reshape(shape) for r in tables])
    criteria = _criteria(algorithm.log_likelihood(best), algorithm.free_parameters, tables)
    return _Found(modes, traces, objective, np.array(converged), values, criteria, tables[0])


def criteria_of(
    model: pm.Model, draws: Mapping[str, np.ndarray] | None, rng: np.random.Generator
) -> tuple[dict[str, float], bool]:
    """At the best maximum of the likelihood, and whether EM has settled there.

    ``draws`` of the free variables, (S, ...) each, are further starts. A plain distribution counts
    as one component.
    """
    model, known = with_allocations(model), dict(draws or {})
    count = len(next(iter(known.values()), ()))
    initvals = [{name: x[i] for name, x in known.items()} for i in range(count)] + [{}] * _STARTS
    options = _ITERATIONS, _TOLERANCE, resolve_cores(None), False
    request = _Request(False, "exact", len(initvals), initvals, *options, True)
    with naming_faults(model):
        parsed = as_built(model, with_covariates=True) or read_whole_model(model)
        found = _by_kernels(parsed, request, rng) if parsed else _by_density(model, request, rng)
    best = next(iter(found.modes))
    trace = found.traces[best]
    has_settled = found.converged[best] or trace[-1] - trace[-len(trace) // 4] < _UNSEEN
    return {name: found.criteria[name][0] for name in CRITERIA}, bool(has_settled)


def em(
    *,
    model: pm.Model | None = None,
    objective: str = "ml",
    variant: str = "exact",
    starts: int | None = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None,
    max_iterations: int | None = None,
    tolerance: float = _TOLERANCE,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Fit a mixture by EM from many starts, and list the distinct local modes.

    A start in which a component collapses onto a few observations is counted and left out.
    Components with no closed-form M step, such as Student-t ones, get a numerical one.

    Parameters
    ----------
    model : pymc.Model, optional
        Default: the model on the context stack. Parameters given as numbers stay fixed, so a model
        with known components has only its weights fitted.
    objective : {"ml", "map"}, default "ml"
        Maximum likelihood, or the posterior mode.
    variant : {"exact", "monte_carlo", "stochastic"}, default "exact"
        The E step uses the exact responsibilities, the average of several simulated allocations, or
        one simulated allocation. The last two return their best iterate, and need a closed-form
        M step.
    starts : int, optional
        Number of starting points. Default: one for each of ``initvals``, or else 20. Exact EM with
        a closed-form M step then adds more for a few seconds, until 8 have reached the best mode.
    initvals : dict or list of dict, optional
        Starting values, as for ``pm.sample``.
    max_iterations : int, optional
        Default: 2000 for exact EM, and 100 for the others.
    tolerance : float, default 1e-8
        Exact EM stops when the objective gains less than this.
    random_seed : int or Generator, optional
    cores : int, optional
        Threads, over which the starts are shared. Default: all, up to eight.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        The group ``estimate`` has the model's variables along ``mode``, best first. The group
        ``em`` has, along ``mode``: ``objective``, ``log_likelihood``, ``starts``, ``converged``,
        ``parameters``, the relative ``entropy``, the share of the ``smallest_class``, and the
        criteria ``aic``, ``bic`` and ``icl`` (lower is better) and ``cheeseman_stutz`` (higher is
        better; for closed-form M steps), which are not evidences.
        For the best mode it has ``responsibility``, (n, K), and
        ``trace``, the objective by iteration. ``collapsed`` counts the starts left out.
        `summary` and `membership` take the result, and describe its best mode.

    References
    ----------
    Dempster, Laird and Rubin (1977); Wei and Tanner (1990); Celeux and Diebolt (1985).

    Examples
    --------
    >>> with mx.mixture_model(mx.datasets.faithful()["waiting"], 2):
    ...     fit = mx.em(random_seed=1)
    >>> best = fit["estimate"].sel(mode=0)
    >>> np.sort(best["mu"]).round().tolist(), np.sort(best["w"]).round(2).tolist()
    ([55.0, 80.0], [0.36, 0.64])
    >>> round(float(fit["em"]["log_likelihood"].sel(mode=0)))
    -1034
    """
    model, seed = with_allocations(resolve_model(model)), resolve_seed(random_seed)
    check_choice(objective, ("ml", "map"), "objective")
    check_choice(variant, _VARIANTS, "variant")
    rng = np.random.default_rng(seed)
    is_open = starts is None and initvals is None and variant == "exact"
    if starts is None:
        starts = (
            _STARTS if initvals is None else 1 if isinstance(initvals, Mapping) else len(initvals)
        )
    if max_iterations is None:
        max_iterations = _ITERATIONS if variant == "exact" else 100
    count = check_positive_integer(starts, "starts")
    iterations = check_positive_integer(max_iterations, "max_iterations")
    with naming_faults(model):
        parsed, given = _whole_parse(model, objective), read_initvals(model, initvals, count, rng)
        options = iterations, tolerance, resolve_cores(cores), progressbar
        request = _Request(objective == "map", variant, count, given, *options, is_open)
        found = _by_kernels(parsed, request, rng) if parsed else _by_density(model, request, rng)
    order = list(found.modes)
    if variant == "exact" and not found.converged[order[0]]:
        warn(f"EM has not converged in {iterations} iterations. Raise max_iterations.")
    values = with_deterministics(model, found.values, seed)
    by_mode = {
        "objective": found.objective[order],
        "starts": np.array(list(found.modes.values())),
        "converged": found.converged[order],
        **found.criteria,
    }
    group = labelled(by_mode, lead=["mode"]).assign(
        responsibility=xr.Variable(("observation", "component"), found.responsibilities),
        trace=xr.Variable("iteration", found.traces[order[0]]),
        collapsed=len(found.objective) - sum(found.modes.values()),
    )
    group.attrs.update(
        objective=objective,
        variant=variant,
        random_seed=seed,
        note="aic, bic, icl and cheeseman_stutz are criteria, not evidences; see mx.evidence.",
    )
    groups = {"em": group, "estimate": labelled(values, model, ["mode"])}
    problem = Problem.behind(model)
    if problem is not None and problem.is_all_of(model):
        groups["family"] = problem.to_groups()["family"]
    return make_result(groups | data_groups(model))
