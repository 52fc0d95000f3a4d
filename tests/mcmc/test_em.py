import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture
from support.enumeration import CASES, TABLE, Y, flat, means

import pymc_mixml as mx
from pymc_mixml._pymc.graph.evaluate import evaluate

GALAXY = mx.datasets.galaxy()
PLAIN = [name for name, case in CASES.items() if not case.hyper]


def best(result, name):
    return result["estimate"][name].values[0]


@pytest.mark.parametrize("steps", [3, 300])
def test_agrees_with_scikit_learn_from_the_same_start(steps, recwarn):
    w, mu, variance = np.array([0.2, 0.5, 0.3]), np.array([12.0, 20.0, 26.0]), np.full(3, 9.0)
    start = {
        "weights_init": w,
        "means_init": mu[:, None],
        "precisions_init": 1 / variance[:, None, None],
    }
    peer = GaussianMixture(3, reg_covar=0, tol=0, max_iter=steps, **start).fit(GALAXY[:, None])
    initvals = {"w": w, "mu": mu, "variance": variance}
    ours = mx.em(
        model=mx.mixture_model(GALAXY, 3), initvals=initvals, max_iterations=steps, tolerance=0
    )
    np.testing.assert_allclose(best(ours, "mu"), peer.means_.ravel())
    np.testing.assert_allclose(best(ours, "variance"), peer.covariances_.ravel())
    np.testing.assert_allclose(
        ours["em"]["responsibility"], peer.predict_proba(GALAXY[:, None]), atol=1e-9
    )
    assert ours["em"]["bic"][0] == pytest.approx(peer.bic(GALAXY[:, None]))


@pytest.mark.parametrize(
    ("ours", "theirs"), [("full", "full"), ("diagonal", "diag"), ("shared", "tied")]
)
def test_multivariate_fits_agree_with_scikit_learn(ours, theirs):
    y = mx.datasets.faithful().to_numpy()
    peer = GaussianMixture(2, covariance_type=theirs, reg_covar=0, tol=1e-12, random_state=0).fit(y)
    fit = mx.em(
        model=mx.mixture_model(y, 2, family=mx.families.MvNormal(covariance=ours)), random_seed=1
    )
    assert fit["em"]["bic"][0] == pytest.approx(peer.bic(y))
    np.testing.assert_allclose(np.sort(best(fit, "mu"), 0), np.sort(peer.means_, 0), rtol=1e-5)


@pytest.mark.mostly_slow(quick=11)
@pytest.mark.parametrize("name", PLAIN)
def test_the_objective_never_falls(name, recwarn):
    model, fitted = CASES[name].model(), 0
    for objective in ("ml", "map"):
        try:
            trace = mx.em(model=model, objective=objective, random_seed=1, max_iterations=200)[
                "em"
            ]["trace"]
        except ValueError as error:
            # Seven points do not always support two or three components.
            assert "collapsed" in str(error)
            continue
        assert np.diff(trace).min() > -1e-8
        fitted += 1
    assert fitted


@pytest.mark.parametrize(
    "name", ["conjugate", "independent", "tabulated", "lognormal_rate", "regression"]
)
def test_map_is_a_mode_of_the_models_own_density(name):
    model = CASES[name].model()
    fit = mx.em(model=model, objective="map", tolerance=1e-12, random_seed=1)
    values = {rv: rv.type() for rv in model.free_RVs}
    graphs = [pm.logp(rv, values.get(rv, model.rvs_to_values[rv])) for rv in model.basic_RVs]

    def log_density(point):
        given = point | {values[rv]: x for rv, x in point.items()}
        return sum(term.sum() for term in evaluate(graphs, given))

    mode = {rv: best(fit, rv.name) for rv in model.free_RVs}
    rng = np.random.default_rng(0)
    for rv in (rv for rv in model.free_RVs if rv.name != "w"):
        for step in rng.normal(0, 1e-3, (6, *mode[rv].shape)):
            assert log_density(mode | {rv: mode[rv] + step}) <= log_density(mode) + 1e-8


def test_weights_only():
    densities = np.array([stats.t(3, -1).pdf(Y), stats.laplace(2).pdf(Y)])
    expected = optimize.minimize_scalar(
        lambda w: -np.log([w, 1 - w] @ densities).sum(), bounds=(0, 1)
    )
    fit = mx.em(model=CASES["known_components"].model(), random_seed=1)
    assert best(fit, "w")[0] == pytest.approx(expected.x, abs=1e-3)
    assert fit["em"]["starts"].values.tolist() == [20]


@pytest.mark.parametrize("variant", ["monte_carlo", "stochastic"])
def test_simulated_variants_reach_the_maximum(variant):
    model = mx.mixture_model(mx.datasets.faithful()["waiting"], 2, family="normal")
    exact, simulated = (
        mx.em(model=model, variant=v, starts=2, random_seed=1) for v in ("exact", variant)
    )
    assert 0 <= exact["em"]["objective"][0] - simulated["em"]["objective"][0] < 0.2


def test_distinct_modes_are_listed():
    rng = np.random.default_rng(4)
    with pm.Model():
        y = rng.normal(rng.choice([0.0, 2.5], 500, p=[0.7, 0.3]))
        pm.NormalMixture("y", [0.7, 0.3], means(), 1.0, observed=y)
        fit = mx.em(initvals=[{"mu": mu} for mu in ([2, -1], [0, 2], [1.5, -0.5], [-1, 3])])
    assert fit["em"]["starts"].values.tolist() == [2, 2]
    np.testing.assert_allclose(best(fit, "mu"), [0, 2.5], atol=0.3)


def test_a_collapse_is_reported_and_never_best():
    y = np.r_[np.random.default_rng(1).normal([[-3], [3]], 1, (2, 40)).ravel(), 7.0]
    starts = [{"mu": [0, 7], "variance": [9, 0.01]}, {"mu": [-3, 3], "variance": [1, 1]}]
    with mx.mixture_model(y, 2):
        fit = mx.em(initvals=starts, random_seed=1)
        with pytest.raises(ValueError, match="collapsed"):
            mx.em(initvals=starts[0], random_seed=1)
    assert fit["em"]["collapsed"] == 1
    assert best(fit, "variance").min() > 0.3


def test_cheeseman_stutz_is_the_evidence_of_one_labelling_when_groups_are_certain():
    y = np.r_[TABLE, TABLE[::-1] * 0.9 + 40]
    with mx.mixture_model(y, 2, family=mx.families.MvNormal(psi=np.eye(2))):
        criteria, exact = mx.em(random_seed=1)["em"], mx.evidence(method="exact")["evidence"]
    assert criteria["cheeseman_stutz"].values[0] + np.log(2) == pytest.approx(
        exact["log_evidence"].item(), abs=0.01
    )
    assert criteria["icl"].values == pytest.approx(criteria["bic"].values)


def test_simulated_steps_need_a_closed_form():
    with pm.Model():
        pm.Mixture("y", flat(), pm.StudentT.dist(4, means()), observed=Y)
        with pytest.raises(ValueError, match="needs a closed-form M step"):
            mx.em(variant="stochastic")


def test_starts_are_added_until_the_best_mode_is_replicated():
    model = mx.mixture_model(mx.datasets.galaxy(), 5)
    fixed, default = (mx.em(model=model, starts=x, random_seed=0)["em"] for x in (20, None))
    assert fixed["starts"].sum() + fixed["collapsed"] == 20
    assert fixed["starts"][0] < 8
    total = default["starts"].sum() + default["collapsed"]
    assert default["starts"][0] >= 8 or total == 200
    assert default["objective"][0] >= fixed["objective"][0]
