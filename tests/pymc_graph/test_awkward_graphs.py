"""Any model that PyMC can evaluate gets an answer, and any other is refused by its variable."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support.running import assert_right, read_target, run

import pymc_mixml as mx
from pymc_mixml._pymc.graph.evaluate import shape_of
from pymc_mixml._pymc.graph.faults import naming_faults

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
Y = np.array([-2.1, -1.7, -2.4, 1.9, 2.2, 2.6])
GRID = (np.arange(400) + 0.5) / 400


def log_likelihood_at(model, points):
    """(size, B) -> (B,), where the prior can be drawn."""
    return read_target(model, np.random.default_rng(0), 1.0)[1](np.array(points, float))[1]


@pytest.mark.slow
def test_a_missing_value_is_imputed():
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", 0, 3, shape=2)
        pm.NormalMixture("y", w, mu, 1.0, observed=np.r_[Y, np.nan])
        means = np.sort(mx.sample(300, **QUIET)["posterior"]["mu"].values, axis=-1)
    np.testing.assert_allclose(np.median(means, axis=(0, 1)), [-2, 2.15], atol=0.25)


@pytest.mark.slow
def test_a_mixture_with_free_weights_as_a_prior():
    low, high = (stats.norm.pdf(Y, mean, np.sqrt(2)) for mean in (-2, 2))
    rows = GRID[:, None] * low + (1 - GRID[:, None]) * high
    with pm.Model() as model:
        b = pm.NormalMixture("b", pm.Dirichlet("w", np.ones(2)), mu=[-2.0, 2.0], sigma=1.0, shape=6)
        pm.Normal("y", b, 1, observed=Y)
    assert_right(run(model), np.log(rows.prod(axis=1).mean()))


@pytest.mark.slow
def test_a_point_mass_gets_its_share_of_the_draws():
    odds = stats.norm.pdf(1.5) / stats.norm.pdf(1.5, 0, np.sqrt(5))
    with pm.Model() as model:
        b = pm.Mixture("b", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, 2)])
        pm.Normal("y", b, 1, observed=1.5)
    for draws in (mx.sample(model=model, **QUIET)["posterior"], run(model).draws.values):
        assert np.mean(np.asarray(draws["b"]) == 0) == pytest.approx(odds / (1 + odds), abs=0.07)


# Each link, and the log of its distribution function.
LINKS = {
    "sigmoid": (pm.math.sigmoid, special.log_expit),
    "reciprocal": (lambda x: 1 / (1 + pt.exp(-x)), special.log_expit),
    "odds": (lambda x: pt.exp(x) / (pt.exp(x) + 1), special.log_expit),
    "probit": (pm.math.invprobit, special.log_ndtr),
}
ROUTES = {
    "plain": lambda p: p,
    "indexed": lambda p: p[::-1][[2, 1, 0]],
    "switched": lambda p: pt.switch(np.array([1, 1, 0]), p, 0.5),
    "joined": lambda p: pt.concatenate([p[:2], [0.5]]),
}


@pytest.mark.mostly_slow(quick=4)
@pytest.mark.parametrize(("link", "route"), list(itertools.product(LINKS, ROUTES)))
def test_a_saturated_link_keeps_its_digits(link, route):
    (function, log_cdf), slopes = LINKS[link], np.array([0.5, 20.0, 300.0])
    with pm.Model() as model:
        p = function(pm.Normal("b", 0, 10) * np.array([1.0, -1.0, 0.0]))
        pm.Bernoulli("y", ROUTES[route](p), observed=[0, 1, 1])
    expected = 2 * log_cdf(-slopes) + np.log(0.5)
    np.testing.assert_allclose(log_likelihood_at(model, [slopes]), expected, 1e-6)


@pytest.mark.slow
def test_lapses_beside_a_saturated_link_are_summed_out():
    rng, x = np.random.default_rng(0), np.tile(np.linspace(-200, 200, 10), 8)
    y = rng.random(80) < np.where(rng.random(80) < 0.1, 0.5, special.expit(x / 35))
    with pm.Model() as model:
        p = pm.math.sigmoid(x / pm.HalfNormal("b", 100))
        lapsed = pm.Bernoulli("z", pm.Uniform("q", 0, 1), shape=80)
        pm.Bernoulli("y", pt.switch(lapsed, 0.5, p), observed=y.astype(int))
    right = special.expit((2 * y - 1) * x / stats.halfnorm.ppf(GRID, 0, 100)[:, None])
    logs = [np.log(q / 2 + (1 - q) * right).sum(axis=1) for q in GRID]
    assert_right(run(model), special.logsumexp(logs) - 2 * np.log(len(GRID)))


def test_a_negative_branch_is_not_added_in_logs():
    with pm.Model() as model:
        a = pm.Normal("a", shape=2)
        total = pt.switch(a[0] > 0, pt.exp(a[0]), a[0]) + pt.exp(a[1])
        pm.Potential("p", pt.log(total))
    assert log_likelihood_at(model, [[-1.0], [2.0]]) == pytest.approx(np.log(np.exp(2) - 1))


def sliced(m, a):
    cut = (m.floor(abs(a[0]) * 3) % 7).astype("int64")
    return m.square(m.asarray(Y)[:cut] - a[1]).sum()


RAGGED = {
    "mask": lambda m, a: a[a > 0.5].sum(),
    "nonzero": lambda m, a: m.asarray(Y)[(a[0] > m.asarray(Y)).nonzero()].sum(),
    "range": lambda m, a: m.arange(m.floor(abs(a[0]) * 3)).sum() * a[1],
    "slice": sliced,
}


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize("name", RAGGED)
def test_shapes_may_change_with_the_parameters(name, monkeypatch):
    monkeypatch.setattr(pt, "asarray", pt.as_tensor, raising=False)
    with pm.Model() as model:
        pm.Normal("y", RAGGED[name](pt, pm.Normal("a", shape=2)), 3, observed=Y)
    points = 2 * np.random.default_rng(0).normal(size=(2, 30))
    expected = [stats.norm.logpdf(Y, RAGGED[name](np, a), 3).sum() for a in points.T]
    np.testing.assert_allclose(log_likelihood_at(model, points), expected, 1e-6)


def test_a_change_point_written_with_slices_is_summed_out():
    with pm.Model() as model:
        t, y = pm.DiscreteUniform("t", 0, 6), pt.as_tensor(Y)
        pm.Potential("before", pm.logp(pm.Normal.dist(-2), y[:t]))
        pm.Potential("after", pm.logp(pm.Normal.dist(2), y[t:]))
    logs = [stats.norm.logpdf(Y, np.where(np.arange(6) < t, -2, 2)).sum() for t in range(7)]
    assert run(model).log_evidence == pytest.approx(special.logsumexp(logs, b=1 / 7))


@pytest.mark.slow
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_mixture_under_a_switch_has_memberships(is_reversed):
    """A site with a sighting is occupied. One without is so with a probability from quadrature."""
    hits, psi, p = np.array([0, 2, 0, 1, 0, 3]), GRID[:, None], GRID
    with pm.Model():
        share = pm.Uniform("psi")
        here = pt.log(share) + pm.logp(pm.Binomial.dist(4, pm.Uniform("p")), hits)
        either = pm.math.logaddexp(pt.log1p(-share), here)
        branches = (hits == 0, either, here) if is_reversed else (hits > 0, here, either)
        pm.Potential("sites", pt.switch(*branches).sum())
        found = mx.membership(mx.sample(**QUIET), progressbar=False)["probability"].values
    unseen = psi * (1 - p) ** 4
    weights = psi**3 * p**6 * (1 - p) ** 6 * (unseen + 1 - psi) ** 3
    occupied = np.average(unseen / (unseen + 1 - psi), weights=weights)
    np.testing.assert_allclose(found[:, 1], np.where(hits > 0, 1, occupied), atol=0.03)


def column_of_data():
    means = pm.Normal("level", shape=(1, 2)) + pm.Normal("slope") * np.arange(6.0)[:, None]
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, 1, observed=Y[:, None])


def short_covariate():
    means = pm.Normal("slope", shape=2) * pm.Data("x", np.ones(5))[:, None]
    pm.NormalMixture("y", [0.5, 0.5], means, 1, observed=Y)


def too_few_means():
    z = pm.Categorical("z", np.ones(3) / 3, shape=6)
    pm.Normal("y", pm.Normal("mu", shape=2)[z], 1, observed=Y)


def unfinished_sticks():
    v = pm.Beta("v", 1, 1, shape=3)
    weights = v * pt.concatenate([[1], pt.cumprod(1 - v)[:-1]])
    pm.NormalMixture("y", weights, pm.Normal("mu", shape=3), 1, observed=Y)


def outside_the_support():
    pm.Mixture("y", [0.5, 0.5], pm.Gamma.dist(2, pm.HalfNormal("rate", shape=2)), observed=Y)


FAULTS = {
    column_of_data: r"cannot evaluate 'y'.*shape \(6, 1\)",
    short_covariate: r"cannot evaluate 'y'.*shape \(6,\)",
    too_few_means: "cannot evaluate 'y'.*out of bounds",
    unfinished_sticks: r"because of 'y'.*sum\(weights\) == 1",
    outside_the_support: "because of 'y'.*support",
}
CALLS = {
    "evidence": lambda: mx.evidence(budget=3, **QUIET),
    "sample": lambda: mx.sample(10, **QUIET),
    "step": mx.MixtureGibbs,
}


@pytest.mark.mostly_slow(quick=2)
@pytest.mark.parametrize(
    ("build", "call"),
    # A step for the means alone can be built, and it is then PyMC that finds the weights wrong.
    [pair for pair in itertools.product(FAULTS, CALLS) if pair != (unfinished_sticks, "step")],
)
def test_a_faulty_model_is_refused_by_variable_and_cause(build, call):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=FAULTS[build]):
            CALLS[call]()


def test_a_vector_that_pymc_cannot_broadcast_is_named():
    with pm.Model() as model:
        spread = pm.NormalMixture("spread", [0.5, 0.5], [-1, 1], 1, shape=1)
        pm.Normal("y", pm.Normal("mu", 0, pt.exp(spread), shape=3), observed=[0.0, 1, 2])
    if spread.type.shape != (None,):
        pytest.skip("This version of PyMC knows the length.")
    with pytest.raises(ValueError, match="cannot broadcast 'spread'"), naming_faults(model):
        model.initial_point()


def test_a_density_that_cannot_be_drawn_from_still_has_a_shape():
    with pm.Model(coords={"k": [0, 1]}) as model:
        mu = pm.CustomDist("mu", logp=lambda value: -abs(value) - np.log(2), dims="k")
        pm.NormalMixture("y", [0.5, 0.5], mu, 1, observed=[0.0, 1, 2])
    assert shape_of(model["mu"], {}) == (2,)
