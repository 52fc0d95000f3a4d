"""The general route: evidence from the log density of any PyMC model.

It parses the model, runs `density_auto` or a method of `density_named` under the budget, and
checks that the parsed density is still PyMC's own where the posterior was found.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixml._core.doubts import Code, Doubt, Verdict
from pymc_mixml._core.draws import UNRELIABLE_EVIDENCE, capacity
from pymc_mixml._core.estimate import Estimate, Settings, StoredDraws
from pymc_mixml._core.runtime import OutOfTime, time_limit
from pymc_mixml._core.validation import check_positive_integer
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density import smc
from pymc_mixml._evidence.density.draws import GivenDraws, read_draws
from pymc_mixml._evidence.density.task import Task
from pymc_mixml._evidence.density.tempering import PowerPath
from pymc_mixml._evidence.policies import density_auto, density_named
from pymc_mixml._evidence.policies.pilot_runs import full_size
from pymc_mixml._evidence.verdict import RAN_OUT, checked, concluded
from pymc_mixml._mcmc.proposals.labelled import MAX_LABELS
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.prior.point_masses import restored, without_point_masses
from pymc_mixml._pymc.density.scales import FAR, NEAR
from pymc_mixml._pymc.density.target import Population, Target
from pymc_mixml._pymc.density.ties import tie_doubts
from pymc_mixml._pymc.density.verify import Examined, misreading

METHODS: tuple[str, ...] = ("auto", "exact", *density_named.METHODS)
OPTIONS = ("particles",)
# Work that has to be finished to be of use may take this many budgets, or this many seconds.
_OVERRUN, _ALWAYS_ALLOWED = 1.2, 2.5
# The same for the clock, which steps in only where nominal seconds prove far too few.
_CLOCK_OVERRUN, _CLOCK_ALWAYS_ALLOWED = 1.3, 4.0
# A misread model is parsed and estimated again, unless this fraction of the budget has gone.
_TOO_LATE = 0.7
# More work cannot make an infinite value more precise, so it gets this target and budget fraction.
_INFINITE_SE, _INFINITE_FRACTION = 0.1, 0.1
# A note says so if the given draws miss more of the posterior than this.
_NOTABLE_MISS = 0.1


def needs_kernels(method: str) -> ValueError:
    return ValueError(
        f"method={method!r} needs components and priors that have a fast kernel, and this "
        "model has others, or a Potential or missing values. Use method='auto'."
    )


def estimate(
    model: pm.Model,
    posterior: xr.Dataset | None,
    method: str,
    settings: Settings,
    *,
    cross_check: bool = True,
    particles: int | None = None,
) -> Estimate:
    """``posterior`` holds any constrained draws, (chain, draw, ...)."""
    if particles is not None:
        check_positive_integer(particles, "particles", 20)
    given, model = model, without_point_masses(model)
    posterior = posterior if model is given else None
    seen, reach, spent = None, NEAR, 0.0
    for _ in range(2):
        settings.report("reading the model")
        examined = Examined(model, settings.rng, settings.target_se, seen, reach)
        _check_method(method, examined.target)
        ties = tie_doubts(examined.density, examined.target)
        task = _task(examined.target, settings, particles, spent + examined.seconds, bool(ties))
        is_checked = cross_check and not (ties and method == "auto")
        result = _run(task, examined, posterior, method, is_checked).doubted(*ties)
        result = result.doubted(task.progress.scans and task.progress.scans.doubt)
        seen, spent = np.hstack([*task.progress.points.values()]), task.budget.spent
        result = _with_prior_remarks(result, task.target).noted(work=spent)
        result = replace(concluded(result, task.settings), sample=seen)
        if not (names := examined.misread_at(seen)):
            return _with_draws(result.doubted(examined.doubt), task, examined, given)
        if spent > _TOO_LATE * settings.budget:
            break
        reach = FAR if examined.check.out_of_reach(seen) else reach
    return result.doubted(misreading(names, "the posterior"))


def _with_draws(result: Estimate, task: Task, examined: Examined, given: pm.Model) -> Estimate:
    """Of the given model's variables that were not summed out."""
    points, target = task.progress.points_behind(result), task.target
    if not points.size:
        return result
    points = points[:, evenly(points.shape[1], capacity(target.size))]
    with np.errstate(all="ignore"):
        points = points if target.start.fold is None else target.start.fold(points)
        values = examined.density.space.draws_at(points)
    if examined.density.model is not given:
        values = restored(given, examined.density.model, values)
    verdict = Verdict.of([UNRELIABLE_EVIDENCE] * bool(result.doubts))
    return replace(result, draws=StoredDraws(values, points.shape[1], verdict, target.labels.k))


def _check_method(method: str, target: Target) -> None:
    if method == "exact" and target.size:
        raise needs_kernels(method)
    if method in density_named.SUM_OVER_LABELLINGS and target.labels.k > MAX_LABELS:
        raise ValueError(
            f"method={method!r} sums over labellings and takes at most {MAX_LABELS} components; "
            f'the model has {target.labels.k}. Use method="tempering".'
        )


def _task(
    target: Target, settings: Settings, particles: int | None, spent: float, is_infinite: bool
) -> Task:
    if is_infinite:
        target_se = max(settings.target_se, _INFINITE_SE)
        settings = replace(
            settings, target_se=target_se, budget=_INFINITE_FRACTION * settings.budget
        )
    budget = Budget(settings.budget, spent, max(_OVERRUN * settings.budget, _ALWAYS_ALLOWED))
    return Task(target, settings, budget, full_size(target, settings, particles))


def _run(
    task: Task, examined: Examined, posterior: xr.Dataset | None, method: str, cross_check: bool
) -> Estimate:
    target, budget = task.target, task.budget
    if target.size == 0:
        # Every variable has been summed out.
        task.progress.points["exact"] = np.empty((0, 1))
        return Estimate(float(np.sum(target(np.empty((0, 1))))), 0.0, "exact")
    given = None
    if posterior is not None and (cross_check or method not in density_named.FROM_THE_PRIOR):
        given = read_draws(examined.density, target, posterior)
    chains = given.chains if given else []
    # The error that is left for the estimator, beside that of the prior's normalisation.
    wanted = task.settings.target_se
    target_se = float(np.sqrt(max(wanted**2 - target.start.se**2, wanted**2 / 4)))
    try:
        with time_limit(max(_CLOCK_OVERRUN * budget.seconds - budget.spent, _CLOCK_ALWAYS_ALLOWED)):
            if method == "auto":
                result, sample = density_auto.estimate(task, chains, target_se, cross_check)
                return _with_remarks_on(given, result, target, sample) if given else result
            result = density_named.estimate(task, method, chains, target_se, cross_check)
    except OutOfTime:
        result = _cut_short(task, method, cross_check)
    return result.doubted(given.doubt if given and method in density_named.RELY_ON_DRAWS else None)


def _cut_short(task: Task, method: str, cross_check: bool) -> Estimate:
    """Whatever there is when the budget has gone."""
    if task.progress.best is None:
        path = PowerPath(task.target)
        task.progress.keep("pilot", *smc.unfinished(path, smc.start(path, 3, 1, task.spawn())))
    best = task.progress.best
    assert best is not None
    if method == "auto" and task.progress.checking is not None:
        estimator, check = task.progress.checking
        note = "The run was stopped at the end of its budget, after the check."
        return checked(estimator.estimate, check.estimate, RAN_OUT).noted(note)
    has_said_so = any(doubt.code == Code.OUT_OF_BUDGET for doubt in best.doubts)
    if has_said_so or (best.method == method and not cross_check):
        return best
    sentence = f"The budget ran out before the value by {best.method} was confirmed."
    return best.doubted(Doubt(Code.OUT_OF_BUDGET, sentence, RAN_OUT))


def _with_remarks_on(
    given: GivenDraws, result: Estimate, target: Target, sample: Population
) -> Estimate:
    if given.doubt:
        return result.noted(f"{given.doubt.sentence} The value does not rest on them.")
    missed = given.fraction_missed(target, sample)
    if missed > _NOTABLE_MISS:
        result = result.noted(
            f"The given draws missed modes that hold at least {missed:.0%} of the posterior. The "
            "value includes them; to sample them, use mx.TemperedMetropolis."
        )
    return result.noted(missed_mass=missed)


def _with_prior_remarks(result: Estimate, target: Target) -> Estimate:
    start = target.start
    correction = 0.0 - start.log_mass
    result = result.shifted(0.0, start.se).noted(prior_correction=correction)
    causes = [f"the constraints of {start.constraint_names}"] * bool(start.constraint_names)
    causes += ["the constant of this PyMC version's LKJ density"] * bool(start.lkj_correction)
    causes += [f"the density of {start.custom_names}"] * start.custom_is_rescaled
    if abs(correction) > 1e-6:
        result = result.noted(
            f"The prior did not integrate to one, because of {' and '.join(causes)}. It was "
            f"renormalised, which added {correction:.3f} to the log evidence."
        )
    if target.likelihood_potentials:
        result = result.noted(
            f"The Potentials {target.likelihood_potentials} were counted as likelihood. If one is "
            "part of the prior, the evidence lacks its normalising constant."
        )
    if start.custom_mass is not None and not start.custom_mass.se < 0.1:
        sentence = (
            f"The density of {start.custom_names} could not be integrated: it may be improper."
        )
        cure = "Write that prior with one of PyMC's distributions."
        result = result.doubted(Doubt(Code.UNNORMALISED_PRIOR, sentence, cure))
    if start.se > 0.2:
        sentence = f"Too few prior draws meet the constraints of {start.constraint_names}."
        cure = "Choose priors that put more mass where they hold."
        result = result.doubted(Doubt(Code.UNNORMALISED_PRIOR, sentence, cure))
    return result
