"""Which route a model takes: the closed-form kernels if they cover all of it, else its density."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm
import xarray as xr

from pymc_mixml._conjugate.concomitant import Concomitant
from pymc_mixml._conjugate.mixture import Draws
from pymc_mixml._core.allocations import stored_allocations
from pymc_mixml._core.compat import is_model
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.draws import MOST_DRAWS
from pymc_mixml._core.estimate import Estimate, Settings, StoredDraws
from pymc_mixml._core.results import data_groups
from pymc_mixml._core.validation import check_choice, positive_number
from pymc_mixml._evidence.conjugate.draws import draws_behind
from pymc_mixml._evidence.jobs import Request, Solution
from pymc_mixml._evidence.policies import all_k, concomitant, conjugate, density
from pymc_mixml._evidence.warm_start import COLD, WarmStart
from pymc_mixml._pymc.graph.checks import check_model, resolve_model
from pymc_mixml._pymc.graph.evaluate import RandomGraphError
from pymc_mixml._pymc.graph.faults import naming_faults
from pymc_mixml._pymc.graph.indirect import with_allocations
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.recognition.draws import as_arrays, checked_posterior
from pymc_mixml._pymc.recognition.parsed_model import ParsedModel
from pymc_mixml._pymc.recognition.verify import misread_at
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._readers import as_built, parse_whole_model, read_whole_model

KERNEL_METHODS = (*conjugate.METHODS, "partitions")
METHODS = sorted({*KERNEL_METHODS, *density.METHODS})


def check_request(method: str, target_se: float, budget: float, options: Mapping[str, Any]) -> None:
    check_choice(method, METHODS, "method")
    positive_number(target_se, "target_se")
    positive_number(budget, "budget")
    known = conjugate.OPTIONS.get(method, ()) + density.OPTIONS * (method in density.METHODS)
    if unknown := set(options) - set(known):
        takes = f"It takes {', '.join(known)}." if known else "It takes none."
        raise TypeError(f"method={method!r} has no option {min(unknown)!r}. {takes}")


def estimate_model(
    model: pm.Model,
    groups: Mapping[str, xr.Dataset],
    method: str,
    settings: Settings,
    warm_start: WarmStart = COLD,
    cross_check: bool = True,
    **options: Any,
) -> Estimate:
    """``groups`` are those of any earlier result: its draws, and the allocations that it kept."""
    model = with_allocations(model)
    check_model(model)
    has_draws = "posterior" in groups or (bool(groups) and "evidence" not in groups)
    posterior = checked_posterior(model, groups) if has_draws else None
    if (
        method == "auto"
        and not options
        and (found := _with_covariates(model, settings, cross_check))
    ):
        return found
    parsed = read_whole_model(model) if method in KERNEL_METHODS else None
    if parsed is not None:
        mixture = parsed.mixture
        if method == "partitions":
            estimate = all_k.for_one_k(mixture, settings, cross_check)
        else:
            draws = None if posterior is None else as_arrays(parsed, posterior, groups)
            if (stored := stored_allocations(groups, mixture.n, mixture.k)[0]) is not None:
                warm_start = warm_start._replace(allocations=[*warm_start.allocations, stored])
            estimate = conjugate.estimate(
                mixture, draws, method, settings, warm_start, cross_check=cross_check, **options
            )
        # The number is that of the parsed model, which must hold where the number comes from.
        if not misread_at(parsed, estimate.sample):
            behind = draws_behind(estimate, MOST_DRAWS, settings)
            return _with_remark_on_order(_with_draws(estimate, parsed, *behind), parsed)
    if method not in density.METHODS:
        raise density.needs_kernels(method) from _why_not_parsed(model)
    return density.estimate(model, posterior, method, settings, cross_check=cross_check, **options)


def _why_not_parsed(model: pm.Model) -> Exception | None:
    try:
        parse_whole_model(model)
    except (NotRecognised, RandomGraphError) as reason:
        return reason
    return None


def _with_covariates(model: pm.Model, settings: Settings, cross_check: bool) -> Estimate | None:
    """For a model from data whose weights depend on covariates, if the kernels can take it."""
    parsed = as_built(model, with_covariates=True)
    if parsed is None or not isinstance(mixture := parsed.mixture, Concomitant):
        return None
    if mixture.k > concomitant.MOST_COMPONENTS:
        return None
    estimate, draws, verdict = concomitant.estimate(mixture, settings, cross_check, COLD)
    return None if misread_at(parsed, draws) else _with_draws(estimate, parsed, draws, verdict)


def _with_draws(
    estimate: Estimate, parsed: ParsedModel, draws: Draws, verdict: Verdict
) -> Estimate:
    values = parsed.binding.to_variables(parsed.in_order(draws))
    return replace(estimate, draws=StoredDraws(values, draws.shape[0], verdict, parsed.mixture.k))


def _with_remark_on_order(estimate: Estimate, parsed: ParsedModel) -> Estimate:
    if parsed.ordered is None:
        return estimate
    correction = math.lgamma(parsed.mixture.k + 1)
    return estimate.noted(
        f"The ordered transform on {parsed.ordered[0]!r} keeps 1/K! of its prior, which was "
        f"renormalised by adding {correction:.3f}.",
        prior_correction=correction,
    )


@dataclass(frozen=True)
class Models:
    """A source of jobs whose every K is a PyMC model."""

    build: Callable[[int], pm.Model]
    method: str
    options: Mapping[str, Any]

    def solve(self, k: int, settings: Settings, request: Request) -> Solution:
        model = self.build(k)
        if not is_model(model):
            raise TypeError(f"The function must return a pm.Model; got {type(model).__name__}.")
        model = resolve_model(model)
        with naming_faults(model):
            estimate = estimate_model(
                model,
                {},
                self.method,
                settings,
                request.warm_start,
                request.cross_check,
                **self.options,
            )
        if estimate.draws is not None:
            estimate = replace(estimate, draws=estimate.draws._replace(components=k))
        return estimate, data_groups(model)


@dataclass(frozen=True)
class WithCovariates:
    """A source of jobs for a family with kernels, which builds no model while those can serve."""

    problem: Problem

    def solve(self, k: int, settings: Settings, request: Request) -> Solution:
        if k > concomitant.MOST_COMPONENTS:
            return Models(self.problem.model, "auto", {}).solve(k, settings, request)
        if not isinstance(mixture := self.problem.mixture(k), Concomitant):
            return conjugate.estimate(mixture, None, "auto", settings), {}
        estimate, draws, verdict = concomitant.estimate(
            mixture, settings, request.cross_check, request.warm_start
        )
        values = self.problem.binding(mixture).to_variables(draws)
        return replace(estimate, draws=StoredDraws(values, draws.shape[0], verdict, k)), {}
