"""The evidence for each number of components, and their posterior."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._conjugate.draws.labels import relabelled
from pymc_mixml._core.allocations import modes_by_k
from pymc_mixml._core.compat import Result, groups_of, is_model, is_result, make_result
from pymc_mixml._core.doubts import reasons_by_k, warn
from pymc_mixml._core.draws import MOST_DRAWS, draws_by_k
from pymc_mixml._core.estimate import Estimate, Settings, StoredDraws
from pymc_mixml._core.limits import MOST_COMPONENTS, check_count
from pymc_mixml._core.results import evidence_by_k, provenance
from pymc_mixml._core.runtime import (
    RandomSeed,
    progress,
    resolve_cores,
    resolve_executor,
    resolve_seed,
    tell,
)
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._evidence.ahead import compiling_ahead
from pymc_mixml._evidence.conjugate.draws import draws_behind
from pymc_mixml._evidence.jobs import Jobs, Mixtures, Source
from pymc_mixml._evidence.policies.markov import MarkovMixtures
from pymc_mixml._evidence.policies.model import (
    KERNEL_METHODS,
    Models,
    WithCovariates,
    check_request,
)
from pymc_mixml._evidence.policies.rounds import DEFAULT_SE, Rounds
from pymc_mixml._evidence.posterior_k import (
    NEARLY_TIED,
    Answer,
    in_doubt,
    posterior_over,
    probability_errors,
)
from pymc_mixml.families._build import Arrangement, problem_from
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._table.artefacts import check_artefacts

# k="auto" starts with so many, and goes on while the largest has more probability than this.
_FIRST_REACH, _BEYOND = 10, 1e-3
# The draws kept for a K that is far from the most probable. More are made from them on demand.
_FEW_DRAWS = 100
_STOPPED = "The run was stopped by Ctrl-C."

Builder = Callable[[int], pm.Model]


def _poisson_prior(k: int) -> float:
    """Nobile's (2004). It cancels the ways in which a larger K can leave components empty."""
    return math.exp(-math.lgamma(k + 1))


def _log_prior(prior: Any, ks: list[int]) -> np.ndarray:
    if prior is None:
        prior = np.ones(len(ks))
    elif callable(prior):
        prior = [prior(k) for k in ks]
    elif isinstance(prior, Mapping):
        prior = [prior.get(k, np.nan) for k in ks]
    weights = np.asarray(prior, dtype=float)
    if weights.shape != (len(ks),) or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(f"prior must give each K in {ks} a non-negative weight, not all zero.")
    with np.errstate(divide="ignore"):
        return np.log(weights / weights.sum())


def _problem(
    y_or_builder: Any,
    family: Any,
    concentration: float | None,
    kinds: Any,
    arrangement: Arrangement,
) -> Problem | Builder:
    if is_model(y_or_builder):
        raise TypeError("select needs a model for each K. Pass a function from k to a pm.Model.")
    if isinstance(y_or_builder, Problem):
        return y_or_builder
    if is_result(y_or_builder):
        observed = groups_of(y_or_builder).get("observed_data", {})
        if len(observed) != 1:
            raise ValueError("The InferenceData must hold one observed variable. Pass the data.")
        (y_or_builder,) = observed.values()
    if callable(y_or_builder):
        if not arrangement.is_plain or any(x is not None for x in (family, concentration, kinds)):
            raise ValueError(
                "family=, concentration=, markov=, series=, subject=, covariates=, kinds= and "
                "weights= apply to data. Set them in your function."
            )
        return y_or_builder
    concentration = 1.0 if concentration is None else concentration
    return problem_from(y_or_builder, family, concentration, kinds, arrangement)


def select(
    y_or_builder: Any,
    k: Iterable[int] | int | str = range(1, 7),
    *,
    family: Any = None,
    concentration: float | None = None,
    weights: Any = None,
    kinds: Any = None,
    markov: bool = False,
    series: Any = None,
    subject: Any = None,
    covariates: Any = None,
    prior: Any = None,
    method: str = "auto",
    target_se: float | None = None,
    budget: float = 20.0,
    cross_check: bool = True,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Result:
    """Estimate the log evidence and the posterior probability of each number of components K.

    A K whose estimate fails, or that Ctrl-C leaves unfinished, stays in the result with its reason
    and no probability. A `MixtureWarning` says if the run was stopped, or if the most probable K is
    the largest tried.

    Parameters
    ----------
    y_or_builder : array_like of shape (n,) or (n, d), or callable
        Data, or a function from ``k`` to a ``pm.Model``.
    k : iterable of int, or "auto", default 1 to 6
        The numbers of components to compare. ``"auto"`` starts with 1 to 10, and extends the range
        until the largest K has a probability under 0.001.
    family, concentration, weights, kinds, markov, series, subject, covariates
        For data, as in `mixture_model`. With ``markov=True``, K is the number of hidden states.
        With ``covariates``, the evidence can be compared with that of the same data without them.
    prior : array_like, dict or callable, optional
        Prior weight of each K. Default: in proportion to 1 / K! for data with no ``family``, and
        otherwise equal.
    target_se : float, optional
        The standard error to reach for each K's log evidence. By default the work stops when each
        probability has an error of about 0.01, or of 0.025 once a tenth of the budget is spent. So
        the log evidence of an improbable K is less precise.
        For a single K, or a named ``method`` other than ``"partitions"``, the default is
        0.02.
    budget : float, default 20
        Seconds of one core, counted as in `evidence`, for each K and for the work that they share.
    method, cross_check, random_seed, cores, progressbar, **options
        As in `evidence`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the jobs for single K and the longer runs of the chains that all K share, with the same
        numbers as a serial run.

    Returns
    -------
    InferenceData or DataTree
        Its group ``evidence`` has ``log_evidence``, ``se``, ``reliable``, ``probability``,
        ``probability_se``, ``prior``, ``method``, ``reason``, ``doubts``, ``note``,
        ``confirmed_within`` and the lower bound ``floor``, each along ``k``; if the errors are
        correlated, also ``dse``, that of the log Bayes factor against the best K. The group
        ``draws`` keeps posterior draws for each K, which `membership`, `summary` and the plots use.
        With closed-form Gibbs updates, the group ``modes`` keeps allocations from which a later
        search can start, and the group ``occupied``, where it could be estimated, has the
        ``probability`` of each number of non-empty components, along ``groups``. If data were
        given, the group ``family`` records the family and its prior, from which any K's model can
        be rebuilt.

    References
    ----------
    Miller and Harrison (2018), whose sum over partitions lets one chain serve every K. Nobile
    (2004), for the bound that each K puts on the next.

    Examples
    --------
    Two components are the most probable for Old Faithful's waiting times, and one is the least:

    >>> result = mx.select(mx.datasets.faithful()["waiting"], k=range(1, 5), random_seed=1)
    >>> int(result["evidence"]["probability"].idxmax())
    2
    >>> mx.compare(result).index.tolist()
    [2, 3, 4, 1]
    """
    check_request(method, DEFAULT_SE if target_se is None else target_se, budget, options)
    is_open = isinstance(k, str) and k == "auto"
    if is_open and not (prior is None or callable(prior)):
        raise ValueError(
            "With k='auto' the prior must be a function of k, such as lambda k: 1 / k."
        )
    ks = _checked_ks(range(1, _FIRST_REACH + 1) if is_open else k)
    is_inferred = family is None and not (
        callable(y_or_builder) or isinstance(y_or_builder, Problem)
    )
    prior = _poisson_prior if prior is None and is_inferred else prior
    log_prior = _log_prior(prior, ks)
    seed, threads = resolve_seed(random_seed), resolve_cores(cores)
    executor = resolve_executor(executor)
    is_default = target_se is None and method == "auto" and len(ks) > 1
    may_need_chains = (is_default or method == "partitions") and not (
        callable(y_or_builder) or markov or covariates is not None
    )
    # An executor's workers have one core each, unless the user says otherwise.
    job_threads = 1 if executor is not None and cores is None else threads
    with (
        progress("Components", None, progressbar) as update,
        compiling_ahead(may_need_chains and threads > 1) as when_compiled,
    ):
        update(0, "reading the data")
        arrangement = Arrangement(weights, markov, series, subject, covariates)
        problem = _problem(y_or_builder, family, concentration, kinds, arrangement)
        settings = Settings(np.random.default_rng([seed, 0]), budget=budget, cores=threads)
        settings = replace(settings, executor=executor, report=lambda note: update(0, note))
        source = _source(problem, method, options)
        jobs = Jobs(source, settings, seed, cross_check, executor, job_threads)
        rounds = Rounds(jobs, method, target_se, when_compiled)
        answer = rounds.answer(ks, log_prior)
        group = _evidence_group(answer, log_prior, method=method, random_seed=seed)
        while is_open and not rounds.is_stopped and (reach := _reach(group)) > group.sizes["k"]:
            ks = list(range(1, reach + 1))
            try:
                wider = _log_prior(prior, ks)
                answer, log_prior = rounds.answer(ks, wider), wider
            except KeyboardInterrupt:
                rounds.is_stopped = True
            group = _evidence_group(answer, log_prior, method=method, random_seed=seed)
    groups = problem.to_groups() if isinstance(problem, Problem) else jobs.data
    has_kinds = "kind" in groups.get("family", ())
    if progressbar and has_kinds and len(set(groups["family"]["kind"].values)) > 1:
        tell(groups["family"].attrs["description"])
    is_plain = isinstance(problem, Problem) and problem.series is None
    has_kernels = isinstance(problem, Problem) and is_plain and problem.has_kernels
    stored = {k: None if has_kernels else x.draws for k, x in answer.estimates.items()}
    try:
        if isinstance(problem, Problem) and has_kernels:
            stored = _family_draws(problem, answer, group, jobs)
        if is_inferred and is_plain and subject is None:
            best = int(group["probability"].idxmax())
            check_artefacts(problem, best, stored[best], threads)
    except KeyboardInterrupt:
        # Draws that are missing are made when they are wanted.
        rounds.is_stopped = True
    if rounds.is_stopped:
        group["note"] = "k", [f"{note} {_STOPPED}".strip() for note in group["note"].values]
        warn(f"{_STOPPED} What was finished is kept.")
    _warn_about(group, answer, log_prior)
    groups |= {"evidence": group, "draws": draws_by_k(stored)}
    return make_result(groups | _further_groups(answer, group))


def _checked_ks(k: Any) -> list[int]:
    values = k if isinstance(k, Iterable) and not isinstance(k, str) else [k]
    ks = [check_positive_integer(value, "k") for value in itertools.islice(values, 10_000)]
    if not ks or len(set(ks)) < len(ks):
        raise ValueError(f"k must list each number of components once; got {ks}.")
    check_count(max(ks), MOST_COMPONENTS, "k reaches {}", "Try fewer components, or k='auto'.")
    return ks


def _source(problem: Problem | Builder, method: str, options: dict[str, Any]) -> Source:
    if not isinstance(problem, Problem):
        return Models(problem, method, options)
    if problem.series is not None:
        is_whole = problem.has_kernels and problem.mixture(1).gaps is None
        if is_whole and method in ("auto", "smc") and not options:
            return MarkovMixtures(problem)
    elif problem.has_kernels and problem.covariates is None and method in KERNEL_METHODS:
        return Mixtures(problem.mixture, method, options)
    elif problem.has_kernels and method == "auto" and not options:
        return WithCovariates(problem)
    return Models(problem.model, method, options)


def _evidence_group(answer: Answer, log_prior: np.ndarray, **attrs: Any) -> xr.Dataset:
    group = evidence_by_k(answer.estimates, **attrs)
    probability = posterior_over(group["log_evidence"].values, log_prior)
    errors = group["se"].values if answer.covariance is None else answer.covariance
    group["probability"] = "k", probability
    group["probability_se"] = "k", probability_errors(probability, errors)
    group["prior"] = "k", np.exp(log_prior)
    if answer.covariance is not None:
        best, variances = probability.argmax(), np.diag(errors)
        group["dse"] = "k", np.sqrt((variances + variances[best] - 2 * errors[best]).clip(0))
    return group


def _reach(group: xr.Dataset) -> int:
    """The largest K that the posterior seems to reach."""
    last, largest = group["probability"].values[-2:], group.sizes["k"]
    if last[1] <= _BEYOND:
        return largest
    fall = np.log(last[0] / last[1] + 1e-300)
    further = np.log(last[1] / _BEYOND) / fall + 2 if fall > 0 else largest
    return min(largest + int(min(further, largest)), MOST_COMPONENTS)


def _warn_about(group: xr.Dataset, answer: Answer, log_prior: np.ndarray) -> None:
    if doubted := in_doubt(answer.estimates, log_prior):
        warn("Not reliable: " + reasons_by_k({k: answer.estimates[k].doubts for k in doubted}))
    ks = list(answer.estimates)
    if len(ks) > 1 and ks[group["probability"].values.argmax()] == max(ks):
        warn(
            f"The best K, {max(ks)}, is the largest tried. Extend k= to see whether more "
            "components do better."
        )


def _labelled_draws(
    problem: Problem, k: int, estimate: Estimate, most: int, settings: Settings
) -> StoredDraws | None:
    """A family's draws are kept relabelled, so that new rows need no pass over the data."""
    mixture = problem.mixture(k)
    binding = problem.binding(mixture)
    if (found := estimate.draws) is not None:
        draws, verdict = binding.from_variables(found.values, (found.size,)), found.verdict
    elif estimate.findings is not None:
        draws, verdict = draws_behind(estimate, most, settings)
    else:
        return None
    values = binding.to_variables(relabelled(mixture, draws))
    return StoredDraws(values, draws.shape[0], verdict, k)


def _family_draws(
    problem: Problem, answer: Answer, evidence: xr.Dataset, jobs: Jobs
) -> dict[int, StoredDraws | None]:
    probability, stored = evidence["probability"].values, {}
    for (k, estimate), own in zip(answer.estimates.items(), probability, strict=True):
        most = MOST_DRAWS if own >= NEARLY_TIED * probability.max() else _FEW_DRAWS
        rng = np.random.default_rng([jobs.seed, 0, k])
        own_settings = replace(jobs.settings, rng=rng, executor=None)
        stored[k] = _labelled_draws(problem, k, estimate, most, own_settings)
    return stored


def _further_groups(answer: Answer, evidence: xr.Dataset) -> dict[str, xr.Dataset]:
    pairs, groups = answer.estimates.items(), {}
    if (modes := modes_by_k({k: x.findings and x.findings.group() for k, x in pairs})) is not None:
        groups["modes"] = modes
    if answer.t_given_k is not None:
        occupied = evidence["probability"].values @ answer.t_given_k
        counts = {"groups": np.arange(1, len(occupied) + 1)}
        groups["occupied"] = xr.Dataset({"probability": ("groups", occupied)}, counts, provenance())
    return groups
