"""EM with a numerical M step, against recursions in closed form and against SciPy's optimiser."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support import markov

import pymc_mixml as mx

QUIET = {"random_seed": 0, "progressbar": False}
rng = np.random.default_rng
# Arslan, Constable and Kent (1993).
FOUR = np.array([-20.0, 1, 2, 3])


def four_maxima():
    with pm.Model() as model:
        pm.StudentT("y", 0.05, mu=pm.Normal("mu", 0, 20), sigma=1, observed=FOUR)
    return model


def test_each_start_climbs_to_its_own_published_maximum():
    starts = [{"mu": x} for x in (-22, 0.8, 1.5, 3.2)]
    fit = mx.em(model=four_maxima(), initvals=starts, **QUIET)
    assert np.sort(fit["estimate"]["mu"]) == pytest.approx([-19.993, 1.086, 1.997, 2.906], abs=1e-3)


def test_the_first_steps_are_those_of_the_closed_form():
    mu, expected = 5.0, []
    for _ in range(5):
        expected.append(stats.t.logpdf(FOUR, 0.05, mu).sum())
        mu = np.average(FOUR, weights=1 / (0.05 + (FOUR - mu) ** 2))
    fit = mx.em(model=four_maxima(), initvals={"mu": 5.0}, **QUIET)
    assert fit["em"]["trace"].values[:5] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e4, 1e-4])
def test_student_components_reach_the_maximum_in_any_units(unit):
    y = np.r_[rng(0).standard_t(3, 120), 6 + 0.5 * rng(1).standard_t(3, 80)]

    def log_likelihood(x):
        shares = special.log_expit([x[0], -x[0]])
        logs = stats.t.logpdf(y[:, None], np.exp(x[1]), x[2:4], np.exp(x[4:]))
        return special.logsumexp(logs + shares, axis=1).sum()

    best = optimize.minimize(lambda x: -log_likelihood(x), [0, 1, 0, 6, 0, 0])
    fit = mx.em(model=mx.mixture_model(unit * y, 2, family="studentt"), **QUIET)
    first, found = fit["em"].sel(mode=0), fit["estimate"].sel(mode=0)
    assert first["log_likelihood"] + 200 * np.log(unit) == pytest.approx(-best.fun, abs=1e-4)
    assert first["bic"] == pytest.approx(6 * np.log(200) - 2 * first["log_likelihood"])
    assert np.sort(found["mu"]) / unit == pytest.approx(best.x[2:4], abs=2e-3)
    assert first["responsibility"].mean("observation").values == pytest.approx(found["w"], abs=1e-3)
    assert np.all(np.diff(first["trace"]) >= 0)


@pytest.mark.slow
def test_a_posterior_mode_has_no_jacobian():
    y = rng(0).gamma(6, np.repeat([0.2, 1.0], 30))
    with pm.Model() as model:
        w, scale = pm.Dirichlet("w", [3, 3]), pm.LogNormal("scale", 0, 1, shape=2)
        pm.Mixture("y", w, pm.Weibull.dist(2.5, scale), observed=y)

    def log_posterior(x):
        logs = stats.weibull_min.logpdf(y[:, None], 2.5, scale=x[1:]) + np.log([x[0], 1 - x[0]])
        prior = stats.beta.logpdf(x[0], 3, 3) + stats.lognorm.logpdf(x[1:], 1).sum()
        return prior + special.logsumexp(logs, axis=1).sum()

    best = optimize.minimize(lambda x: -log_posterior(x), [0.5, 1, 6], method="Nelder-Mead")
    fit = mx.em(model=model, objective="map", starts=5, **QUIET)
    assert fit["em"]["objective"][0] == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
def test_a_component_that_collapses_onto_ties_is_left_out():
    y = np.r_[rng(0).normal(size=40), np.full(6, 4.0)]
    model = mx.mixture_model(y, 2, family=mx.families.StudentT(df=4))
    with pytest.raises(ValueError, match="collapsed"):
        mx.em(model=model, initvals={"mu": [0, 4], "variance": [1, 0.1]}, **QUIET)


@pytest.mark.slow
def test_a_hidden_markov_model_gets_its_likelihood_and_states():
    y = markov.series(10, seed=3, gap=4, stay=0.6)
    fit = mx.em(model=markov.model_of("potential", y), objective="map", starts=4, **QUIET)
    found = fit["estimate"].sel(mode=0)
    value, states = markov.smoothed_at(y, found["mu"].values, found["move"].values)
    assert fit["em"]["log_likelihood"][0] == pytest.approx(value)
    assert fit["em"]["responsibility"].values == pytest.approx(states)
    assert np.array_equal(found["z"], states.argmax(axis=1))
