"""A verdict on what the package makes of a random model.

Its density is compared with PyMC's compiled one. Its evidence, its draws and its memberships are
compared with brute force, which weighs draws from the prior by their likelihood.
"""

import linecache
import tempfile
import warnings

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import special
from support.random_models import compose

import pymc_mixml as mx
from pymc_mixml._core.estimate import Settings
from pymc_mixml._evidence.policies.density import estimate
from pymc_mixml._pymc.density.density import marginal_density
from pymc_mixml._pymc.density.prior.forward import ForwardSampler
from pymc_mixml._pymc.graph.components import central_values
from pymc_mixml._pymc.graph.evaluate import flags
from pymc_mixml._pymc.graph.internals import without_initial_values
from pymc_mixml._pymc.graph.replay.values import add
from pymc_mixml.families._readers import read_whole_model

QUIET = {"cores": 1, "progressbar": False}


class Wrong(Exception):
    pass


def compiled_density(model, levels):
    """PyMC's log density at constrained values by name, with any allocations summed out."""
    plain = pm.model.transform.conditioning.remove_value_transforms(without_initial_values(model))
    with flags(cxx="", mode="FAST_COMPILE"):
        logp = plain.compile_logp(mode="FAST_COMPILE")

    def density(values):
        if "z" not in model.named_vars:
            return logp(values)
        # Given the rest, the allocations are independent, so each is summed on its own.
        size = len(central_values(model)[model["z"]])
        table = np.array(
            [
                [logp(values | {"z": np.eye(size, dtype=int)[i] * j}) for j in range(levels)]
                for i in range(size)
            ]
        )
        return special.logsumexp(table, axis=1).sum() - (size - 1) * table[0, 0]

    return density


def densities_differ(composer, parsed):
    """Whether a route's density is not PyMC's, at draws from the prior."""
    model, rng = composer.model, composer.rng
    theirs = compiled_density(model, composer.k)
    density = marginal_density(model)
    space = density.space
    points = space.centre[:, None] + rng.standard_normal((space.size, 2))
    ForwardSampler(density).redraw(points, rng)
    terms = [*density.priors.values(), density.likelihood, *density.potentials.values()]
    logs = space.program([add(terms), add(list(space.jacobians.values()))])(points)
    arrays = space.program([space.values[rv] for rv in space.variables])(points)
    draws = {rv.name: np.moveaxis(x, -1, 0) for rv, x in zip(space.variables, arrays, strict=True)}
    ours = [logs[0] - logs[1]]
    if parsed is not None:
        drawn = parsed.binding.from_variables(draws, (2,))
        ours.append(
            parsed.binding.log_prior(parsed.mixture, drawn) + parsed.mixture.log_likelihood(drawn)
        )
    expected = np.array([theirs({name: x[i] for name, x in draws.items()}) for i in range(2)])
    return bool(np.any(np.isfinite(expected) & ~np.isclose(ours, expected, 1e-5, 3e-3)))


def check_evidence(composer, seed):
    """The result, its route, and any reasons for doubt."""
    model, (truth, truth_se, _) = composer.model, composer.brute_force()
    parsed, options = read_whole_model(model), {"target_se": 0.05, "budget": 5}
    few = {} if parsed else {"particles": 50}
    result = mx.evidence(model=model, random_seed=seed, **options, **QUIET, **few)
    group = result["evidence"]
    found = [(group["log_evidence"].item(), group["se"].item(), group.attrs["reason"])]
    if (route := "general" if "work" in group else "kernels") == "kernels":
        # The general route is asked as well.
        settings = Settings(np.random.default_rng(seed), **options)
        other = estimate(model, None, "auto", settings, particles=50)
        found.append((other.log_evidence, other.se, other.reason))
    for value, se, reason in found:
        if not reason and not abs(value - truth) < 4.5 * np.hypot(se, truth_se) + 0.01:
            raise Wrong(f"{truth:.3f} +- {truth_se:.3f} against {value:.3f} +- {se:.3f}")
    # A point mass has no density to compare, and a missing value is integrated out.
    is_comparable = not {"spike", "censored", "missing"} & set(composer.recipe)
    if is_comparable and densities_differ(composer, parsed):
        raise Wrong("the density differs")
    return result, route, [reason for *_, reason in found if reason]


def effective_draws(composer, indicators):
    """Of a comparison of brute force with the mean of (chain, draw) values."""
    own = az.ess(indicators.astype(float)) if np.ptp(indicators.astype(float)) else indicators.size
    return 1 / (1 / composer.brute_force()[2] + 1 / min(float(own), indicators.size))


def check_draws(composer, posterior):
    """By how often the mean of a variable's elements, which no labelling changes, is low."""
    for name, prior in composer.draws.items():
        means, weights = prior.mean(axis=0), composer.posterior_weights
        cut = np.quantile(means, 0.5, weights=weights, method="inverted_cdf") + 1e-9
        is_low, truth = posterior[name].values.mean(axis=-1) < cut, weights @ (means < cut)
        if abs(is_low.mean() - truth) > 4.5 * 0.5 / np.sqrt(effective_draws(composer, is_low)):
            raise Wrong(f"{is_low.mean():.2f} of the draws of {name} are low, against {truth:.2f}")


def reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.to_netcdf(f"{folder}/result.nc")
        back = az.from_netcdf(f"{folder}/result.nc")
        if isinstance(back, xr.DataTree):
            with back:
                return back.load()
        return back.map(lambda group: group.load())


def check_workflow(composer, evidence, seed):
    """Any reasons for doubt."""
    model = composer.model
    idata = mx.sample(300, tune=100, chains=2, model=model, random_seed=seed, **QUIET)
    relabelled = mx.relabel(idata, model=model, progressbar=False)
    saved = reloaded(relabelled)
    xr.testing.assert_equal(saved["posterior"], relabelled["posterior"])
    xr.testing.assert_equal(reloaded(evidence)["evidence"], evidence["evidence"])
    found = mx.membership(saved, model=model, coclustering=True, **QUIET)
    table = mx.summary(saved, model=model, **QUIET)
    if reason := idata["posterior"].attrs.get("reason"):
        return [reason]
    check_draws(composer, idata["posterior"])
    # Each entry is a mean of numbers from 0 to 1, over about a hundred effective draws or more.
    if (gap := np.abs(found["coclustering"].values - composer.coclustering()).max()) > 0.2:
        raise Wrong(f"the co-clustering is off by {gap:.2f}")
    sizes, expected = table.xs("size", level="statistic"), found["probability"].values.sum(axis=0)
    # A sum of indicators has its median within about one of its mean, given the parameters.
    is_within = (sizes["lower"] - 1 <= expected) & (expected <= sizes["upper"] + 1)
    if table.isna().any(axis=None) or not is_within.all():
        raise Wrong("the summary has NaN, or other sizes than the memberships")
    return []


def judge(seed):
    """One of right, refused, flagged, wrong and crashed; the route; and what was seen."""
    with warnings.catch_warnings(action="ignore"):
        composer, route = compose(seed), ""
        seen = " ".join(composer.recipe)
        try:
            result, route, reasons = check_evidence(composer, seed)
            reasons += check_workflow(composer, result, seed)
        except Wrong as error:
            return "wrong", route, f"{seen}: {error}"
        except Exception as error:
            where = error.__traceback__
            while where.tb_next:
                where = where.tb_next
            # A refusal is raised by the package itself, and not by NumPy inside it.
            code = where.tb_frame.f_code
            is_raised = linecache.getline(code.co_filename, where.tb_lineno).strip()[:5] == "raise"
            is_refusal = is_raised and "pymc_mixml" in code.co_filename
            outcome = "refused" if is_refusal else "crashed"
            return outcome, route, f"{seen}: {error!r} in {code.co_name}"
    return "flagged" if reasons else "right", route, f"{seen}: {' '.join(reasons)}"
