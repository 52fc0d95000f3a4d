"""`em`: maximum-likelihood and MAP fits from many starts, with their distinct modes and criteria.

The iteration itself is in _conjugate/em.py (Dempster, Laird and Rubin, 1977). With L the likelihood
at a mode t, d free parameters, n observations and responsibilities r_ik, the criteria are

    BIC = d log n - 2 log L                    (Schwarz, 1978),
    ICL = BIC - 2 sum_ik r_ik log r_ik         (Biernacki, Celeux and Govaert, 2000),
    CS = log p(S) + log L - log p(S | t)       (Cheeseman and Stutz, 1996),

where S is the data completed by their expected allocations, and p(S) integrates t out.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy

from pymc_mixml._conjugate.em import Fits, fit
from pymc_mixml._conjugate.gibbs.chains import dispersed_starts
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._core.compat import Result, make_result
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.results import data_groups, labelled
from pymc_mixml._core.runtime import RandomSeed, progress, resolve_cores, resolve_seed
from pymc_mixml._core.validation import check_choice, check_positive_integer
from pymc_mixml._mcmc.initvals import read_initvals, with_initvals
from pymc_mixml._mcmc.sample import with_deterministics
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.graph.checks import resolve_model
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._pymc.recognition.verify import require_right_parse
from pymc_mixml.families._readers import require_mixture

_VARIANTS = ("exact", "monte_carlo", "stochastic")
# Two starts reached one mode if their objectives differ by less than this, in nats;
_SAME_OBJECTIVE = 1e-4
# or if those are close, and a row's responsibilities differ by less than this in all, on average.
_SAME_RESPONSIBILITIES = 0.1


def _simulator(
    mixture: Mixture, variant: str, rng: np.random.Generator
) -> Callable[[Draws, int], np.ndarray] | None:
    def simulate(draws: Draws, iteration: int) -> np.ndarray:
        # Monte Carlo EM needs ever more allocations to settle; stochastic EM keeps to one.
        count = 1 if variant == "stochastic" else 5 + iteration // 2
        return np.mean([mixture.statistics(draws, rng) for _ in range(count)], axis=0)

    return None if variant == "exact" else simulate


def _distinct_modes(mixture: Mixture, fits: Fits, slack: float) -> dict[int, int]:
    """The best start in each mode, best first, and how many starts ended there."""
    some_rows = mixture.subset(evenly(mixture.n, 500))
    modes: dict[int, int] = {}
    responsibilities = {}
    for start in np.argsort(-fits.objective).tolist():
        if fits.collapsed[start]:
            continue
        responsibilities[start] = own = some_rows.responsibilities(fits.draws.take(start))
        for mode in modes:
            gap = fits.objective[mode] - fits.objective[start]
            # Along a ridge the fit differs and the objective does not: that is one mode too.
            if gap < _SAME_OBJECTIVE or (gap < slack and _same_fit(responsibilities[mode], own)):
                modes[mode] += 1
                break
        else:
            modes[start] = 1
    return modes


def _same_fit(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables of responsibilities, (n, K), agree once their labels are matched."""
    distance = np.abs(first[:, :, None] - second[:, None]).mean(axis=0)
    return bool(distance[linear_sum_assignment(distance)].sum() < _SAME_RESPONSIBILITIES)


def _criteria(mixture: Mixture, draws: Draws) -> dict[str, np.ndarray]:
    log_likelihood, statistics = mixture.expectation(draws)
    parameters = mixture.components.free_parameters + (mixture.k - 1) * (not mixture.fixed_weights)
    bic = parameters * np.log(mixture.n) - 2 * log_likelihood
    responsibilities = (mixture.responsibilities(draws.take(i)) for i in range(len(bic)))
    entropy = np.array([-xlogy(r, r).sum() for r in responsibilities])
    criteria = {"log_likelihood": log_likelihood, "bic": bic, "icl": bic + 2 * entropy}
    if not mixture.has_hyperprior:
        complete = np.sum(mixture.natural(draws) * statistics, axis=(1, 2))
        criteria["cheeseman_stutz"] = mixture.log_joint(statistics) + log_likelihood - complete
    return criteria


def _checked_parse(model: pm.Model, objective: str, variant: str) -> ParsedModel:
    check_choice(objective, ("ml", "map"), "objective")
    check_choice(variant, _VARIANTS, "variant")
    parsed = require_mixture(model)
    if not parsed.complete:
        rest = [rv.name for rv in model.free_RVs if rv not in parsed.owned]
        raise ValueError(
            f"EM has no M step for {rest or 'the other terms of this model'}. Use a family and "
            "priors that have a fast kernel, or pm.find_MAP."
        )
    if objective == "map" and parsed.mixture.has_hyperprior:
        raise ValueError(
            f"MAP EM does not fit the hyperparameters {list(parsed.binding.hyper.names)}. Fix "
            "them with pm.do, or use objective='ml'."
        )
    return parsed


def em(
    *,
    model: pm.Model | None = None,
    objective: str = "ml",
    variant: str = "exact",
    starts: int | None = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Fit a mixture by EM from many starts, and list the distinct local modes.

    A start in which a component collapses onto a few observations is counted and left out.

    Parameters
    ----------
    model : pymc.Model, optional
        Default: the model on the context stack. Parameters given as numbers stay fixed, so a model
        with known components has only its weights fitted.
    objective : {"ml", "map"}, default "ml"
        Maximum likelihood, or the posterior mode.
    variant : {"exact", "monte_carlo", "stochastic"}, default "exact"
        The E step uses the exact responsibilities, the average of several simulated allocations, or
        one simulated allocation. The last two return their best iterate.
    starts : int, optional
        Number of starting points. Default: 20, or one for each of ``initvals``.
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
        and the criteria ``bic`` and ``icl`` (lower is better) and ``cheeseman_stutz`` (higher is
        better), which are not evidences. For the best mode it has ``responsibility``, (n, K), and
        ``trace``, the objective by iteration. ``collapsed`` counts the starts left out.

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
    with naming_faults(model):
        parsed = _checked_parse(model, objective, variant)
    mixture, rng = parsed.mixture, np.random.default_rng(seed)
    if starts is None:
        starts = 20 if initvals is None else 1 if isinstance(initvals, Mapping) else len(initvals)
    if max_iterations is None:
        max_iterations = 2000 if variant == "exact" else 100
    count = check_positive_integer(starts, "starts")
    iterations = check_positive_integer(max_iterations, "max_iterations")
    given = read_initvals(model, initvals, count, rng)
    initial = with_initvals(parsed, dispersed_starts(mixture, count, rng), given)
    with progress("EM", iterations, progressbar) as update:
        simulate = _simulator(mixture, variant, rng)
        fits = fit(
            mixture,
            initial,
            objective == "map",
            iterations,
            tolerance,
            simulate,
            lambda: update(1),
            resolve_cores(cores),
        )
    modes = _distinct_modes(mixture, fits, 0.1 if variant == "exact" else 2.0)
    if not modes:
        raise ValueError(
            f"In all {count} starts a component of {parsed.structure.observed.name!r} collapsed "
            "onto a few or tied observations, where the objective is unbounded. Use fewer "
            "components, or objective='map' with a prior that keeps scales and weights from zero."
        )
    order = list(modes)
    if variant == "exact" and not fits.converged[order[0]]:
        message = f"EM has not converged in {iterations} iterations. Raise max_iterations."
        warn(message)
    best = parsed.in_order(fits.draws.take(np.array(order)))
    require_right_parse(parsed, best)
    values = parsed.binding.to_variables(best)
    if parsed.structure.allocation is not None:
        labels = [mixture.responsibilities(best.take(i)).argmax(axis=1) for i in range(len(order))]
        values[parsed.structure.allocation.name] = np.array(labels)
    values = {name: x for name, x in values.items() if name not in parsed.binding.hyper.names}
    values = with_deterministics(model, values, seed)
    by_mode = {
        "objective": fits.objective[order],
        "starts": np.array(list(modes.values())),
        "converged": fits.converged[order],
        **_criteria(mixture, best),
    }
    group = labelled(by_mode, lead=["mode"]).assign(
        responsibility=xr.Variable(
            ("observation", "component"), mixture.responsibilities(best.take(0))
        ),
        trace=xr.Variable("iteration", fits.traces[order[0]]),
        collapsed=int(fits.collapsed.sum()),
    )
    group.attrs.update(
        objective=objective,
        variant=variant,
        random_seed=seed,
        note="bic, icl and cheeseman_stutz are criteria, not evidences; see mx.evidence.",
    )
    groups = {"em": group, "estimate": labelled(values, model, ["mode"])}
    return make_result(groups | data_groups(model))
