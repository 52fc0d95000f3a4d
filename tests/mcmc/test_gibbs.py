import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.enumeration import CASES, Y, assert_mean

import pymc_mixml as mx
from pymc_mixml._conjugate.gibbs.chain import Chain
from pymc_mixml.families._readers import parse_whole_model

PM_SAMPLE = {"progressbar": False, "compute_convergence_checks": False, "tune": 100, "chains": 2}


def assert_posterior(case, idata, labelled=True):
    terms = case.weights(idata["posterior"]) * case.quantity(idata["posterior"])
    assert_mean(terms.sum(axis=-1), case.truth[1].sum())
    if labelled:
        assert_mean(terms[..., 0], case.truth[1][0])


@pytest.mark.mostly_slow(quick=6)
@pytest.mark.parametrize("name", CASES)
def test_posterior_means_match_enumeration(name):
    case = CASES[name]
    idata = mx.sample(3000, model=case.model(), tune=100, sweeps=3, permute=True, random_seed=3)
    assert_posterior(case, idata)


def hierarchical(y):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", pm.Gamma("scale", 6, 4), shape=2)
        mu = pm.Normal("mu", [-1, 1], 1.5)
        pm.NormalMixture("y", pm.Dirichlet("w", [2, 1]), mu, sigma, observed=y)
    return model


def test_joint_distribution():
    """Geweke: redrawing the data after every sweep leaves the parameters with their prior."""
    rng = np.random.default_rng(4)
    # Standardised by (0, 1), so that new data can go straight into the features.
    parsed = parse_whole_model(hierarchical([-2.0, -1.0, 0.0, 1.0, 0.5]))
    mixture = parsed.mixture
    chain = Chain(mixture, mixture.draw_given(np.zeros((2, 3)), rng), rng)
    kept = []
    for _ in range(12_000):
        theta, weights = chain.state.theta, np.exp(chain.state.log_weights)
        z = rng.choice(2, 5, p=weights)
        y = rng.normal(theta[z, 0], np.exp(-theta[z, 1] / 2))
        mixture.columns[0][1:, :5] = y, y**2
        chain.state.statistics[:] = np.transpose(
            [np.bincount(z, y**power, 2) for power in range(3)]
        )
        kept.append(chain.advance(1, sweeps=2).draws)
    values = parsed.binding.to_variables(kept[0].join(kept))
    uniforms = [
        stats.gamma(6, scale=1 / 4).cdf(values["scale"]),
        stats.halfnorm.cdf(values["sigma"][:, 0] / values["scale"]),
        stats.norm(1, 1.5).cdf(values["mu"][:, 1]),
        stats.beta(2, 1).cdf(values["w"][:, 0]),
    ]
    for u in uniforms:
        assert_mean(u[None], 1 / 2)
        assert_mean((u[None] - 0.5) ** 2, 1 / 12)


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize("name", ["conjugate", "bernoulli_allocations"])
def test_step_method(name):
    with CASES[name].model() as model:
        step = mx.MixtureGibbs()
        idata = pm.sample(2000, step=step, cores=1, random_seed=5, **PM_SAMPLE)
    assert set(step.vars) == set(model.value_vars)
    assert_posterior(CASES[name], idata, labelled=False)
    occupied = idata["sample_stats"]["occupied"].values
    assert occupied.min() >= 1
    assert occupied.max() == len(CASES[name].alpha)


@pytest.mark.slow
def test_step_beside_nuts():
    case = CASES["independent"]
    with case.model() as model:
        step = mx.MixtureGibbs([model["w"], model["mu"]])
        idata = pm.sample(1000, step=step, cores=1, random_seed=6, **PM_SAMPLE)
    assert [value.name for value in step.vars] == ["w_simplex__", "mu"]
    assert "tree_depth" in idata["sample_stats"]
    assert_posterior(case, idata, labelled=False)


def test_step_leaves_what_is_no_part_of_the_mixture():
    with pm.Model() as model:
        mu = pm.StudentT("mu", 4, sigma=2, shape=2)
        sigma = pm.HalfNormal("sigma", 1, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, sigma, observed=Y)
        pm.Normal("other", pm.Normal("level"), observed=[0.3])
        assert {model.values_to_rvs[v].name for v in mx.MixtureGibbs().vars} == {"w", "mu", "sigma"}


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_chains_differ_and_the_seed_fixes_them(context):
    with CASES["conjugate"].model():
        step = mx.MixtureGibbs()
        serial, parallel = (
            pm.sample(30, step=step, random_seed=7, **PM_SAMPLE, **where)["posterior"]["mu"].values
            for where in ({"cores": 1}, {"cores": 2, "mp_ctx": context})
        )
    assert not np.allclose(serial[0], serial[1])
    np.testing.assert_allclose(serial, parallel)


@pytest.mark.parametrize(("n", "chains"), [(200, 4), (120_000, 1)])
def test_draws_do_not_depend_on_threads(n, chains):
    rng = np.random.default_rng(8)
    model = mx.mixture_model(rng.normal(rng.choice([-4, 0, 4], n)), 3)
    one, three = (
        mx.sample(20, model=model, tune=20, chains=chains, cores=cores, random_seed=9)["posterior"]
        for cores in (1, 3)
    )
    np.testing.assert_array_equal(one["mu"], three["mu"])
    np.testing.assert_allclose(np.sort(one["mu"][0, -1]), [-4, 0, 4], atol=5 * np.sqrt(6 / n))


@pytest.mark.slow
def test_grouped_counts_give_the_same_posterior():
    rng = np.random.default_rng(10)
    y = rng.poisson(rng.choice([1.0, 6.0], 4000))
    # Exposures that differ in the tenth digit keep the rows from being grouped.
    families = "poisson", mx.families.Poisson(exposure=1 + 1e-10 * rng.uniform(size=len(y)))
    models = [mx.mixture_model(y, 2, family=family) for family in families]
    assert [parse_whole_model(model).mixture.columns[1] < 30 for model in models] == [True, False]
    rates = [mx.sample(model=m, random_seed=11)["posterior"]["rate"].values.max(-1) for m in models]
    assert_mean(rates[0] - rates[1], 0.0)
    assert rates[0].std() == pytest.approx(rates[1].std(), rel=0.15)


@pytest.mark.slow
def test_ordered_means_stay_ordered():
    with pm.Model():
        order = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
        mu = pm.Normal("mu", 0, 2, shape=2, **order)
        sigma = pm.HalfNormal("sigma", 1.5, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, sigma, observed=Y)
        stepped = pm.sample(1500, step=mx.MixtureGibbs(), cores=1, random_seed=1, **PM_SAMPLE)
        for idata in (mx.sample(random_seed=1), stepped):
            assert np.all(np.diff(idata["posterior"]["mu"]) > 0)
            assert_posterior(CASES["half_normal"], idata, labelled=False)


def test_output_is_labelled_as_pymc_labels_it():
    with pm.Model(coords={"group": ["low", "high"], "row": np.arange(7) + 10}):
        mu = pm.Normal("mu", pm.Data("centre", 0.5), 2, dims="group")
        pm.Deterministic("gap", abs(mu[1] - mu[0]))
        w = pm.Dirichlet("w", np.ones(2), dims="group")
        pm.NormalMixture("y", w, mu, 1.0, observed=pm.Data("values", Y, dims="row"), dims="row")
        ours = mx.sample(10, chains=2, allocations=True, random_seed=1)
        theirs = pm.sample(10, step=mx.MixtureGibbs(), cores=1, random_seed=1, **PM_SAMPLE)
    assert type(ours) is type(theirs)
    for group in ("posterior", "observed_data", "constant_data"):
        for name, array in theirs[group].data_vars.items():
            assert ours[group][name].dims == array.dims
            assert ours[group][name].coords.equals(array.coords)
    posterior = ours["posterior"]
    np.testing.assert_allclose(posterior["gap"], np.ptp(posterior["mu"].values, axis=-1))
    assert posterior["allocation"].dims == ("chain", "draw", "row")


def test_a_step_follows_set_data():
    with pm.Model():
        mu, y = pm.Normal("mu", 0, 100, shape=2), pm.Data("values", Y)
        pm.NormalMixture("y", [0.5, 0.5], mu, 1.0, observed=y)
        step = mx.MixtureGibbs()
        pm.set_data({"values": Y + 50})
        draws = pm.sample(50, step=step, cores=1, random_seed=1, **PM_SAMPLE)["posterior"]["mu"]
    assert np.abs(draws.values - 50).min(axis=-1).max() < 5


def test_initvals():
    rng = np.random.default_rng(12)
    model = mx.mixture_model(rng.normal(rng.choice([-9, 9], 100)), 2)
    start = {"mu": [9, -9], "variance": 1.0}
    mu = mx.sample(5, model=model, tune=0, initvals=start, random_seed=1)["posterior"]["mu"]
    assert np.all(mu[..., 0] > mu[..., 1])
    with pytest.raises(ValueError, match="'variance' lie outside"):
        mx.sample(model=model, initvals={"variance": [-1, 1]})


def test_a_transform_follows_bounds_that_another_step_samples():
    with pm.Model() as model:
        sigma = pm.Uniform("sigma", 0, pm.Exponential("top", 0.1), shape=2)
        pm.NormalMixture("y", [0.5, 0.5], [-1, 1], sigma, observed=Y)
        step = mx.MixtureGibbs([sigma], rng=0)
    point = model.initial_point()
    for top in (9.0, 2.0, 30.0):
        point, (statistics,) = step.step(point | {"top_log__": np.array(np.log(top))})
        scales = top * stats.logistic.cdf(point["sigma_interval__"])
        densities = stats.norm.pdf(np.asarray(Y)[:, None], [-1, 1], scales).mean(axis=1)
        assert statistics["mixture_log_likelihood"] == pytest.approx(np.log(densities).sum())
