import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import pymc_mixml as mx
from pymc_mixml._sasa import mixing

RNG = np.random.default_rng(0)
N = 60
ORDERS = np.array([RNG.permutation(N) for _ in range(5)])
REAL = RNG.normal(RNG.choice([2.0, 6.0], N))
TRIALS = RNG.integers(0, 15, N)
COUNTS = RNG.binomial(TRIALS, RNG.choice([0.2, 0.7], N))
GRID = np.linspace(0.5, 8, 19)


def fit(y, **options):
    return mx.predictive_recursion(y, **options)["predictive_recursion"]


def laplace(y, u):
    return -np.abs(y - u) - np.log(2)


KERNELS = {
    "normal": (REAL, {"scale": 0.8}, stats.norm(GRID, 0.8).pdf),
    "student_t": (REAL, {"kernel": "student_t", "scale": 2, "nu": 3}, stats.t(3, GRID, 2).pdf),
    "poisson": (COUNTS, {"kernel": "poisson"}, stats.poisson(GRID).pmf),
    "binomial": (
        COUNTS,
        {"kernel": "binomial", "trials": TRIALS, "grid": GRID / 8},
        stats.binom(TRIALS[:, None], GRID / 8).pmf,
    ),
    "log density": (REAL, {"kernel": laplace}, stats.laplace(GRID).pdf),
    "scipy method": (REAL, {"kernel": stats.laplace.logpdf}, stats.laplace(GRID).pdf),
    "scipy distribution": (COUNTS, {"kernel": lambda u: stats.poisson(u)}, stats.poisson(GRID).pmf),
    "scipy family": (REAL, {"kernel": stats.laplace, "scale": 2}, stats.laplace(GRID, 2).pdf),
    "pymc class": (REAL, {"kernel": pm.Laplace, "scale": 2}, stats.laplace(GRID, 2).pdf),
    "pymc function": (
        COUNTS,
        {"kernel": lambda u, alpha=3: pm.NegativeBinomial.dist(mu=u, alpha=alpha)},
        stats.nbinom(3, 3 / (3 + GRID)).pmf,
    ),
    "pymc logp": (
        REAL,
        {"kernel": lambda y, u: pm.logp(pm.Normal.dist(u, 1), y)},
        stats.norm(GRID).pdf,
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_matches_plain_numpy(name, plain):
    y, options, density = KERNELS[name]
    result = fit(y, **{"grid": GRID} | options, permutations=ORDERS, gamma=0.7)
    value, weights = plain.recursion(density(y[:, None]), ORDERS, 0.7)
    np.testing.assert_allclose(result["log_likelihood"], value, rtol=1e-9)
    np.testing.assert_allclose(result["weight"], weights, rtol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 40), st.integers(1, 26), st.integers(1, 9))
def test_any_shape_matches_plain_numpy(plain, n, points, n_orders):
    grid, rng = np.linspace(0, 8, points), np.random.default_rng(n)
    orders = np.array([rng.permutation(n) for _ in range(n_orders)])
    value, weights = plain.recursion(stats.norm.pdf(REAL[:n, None], grid, 3), orders)
    result = fit(REAL[:n], grid=grid, scale=3, permutations=orders)
    np.testing.assert_allclose(result["log_likelihood"], value, rtol=1e-11)
    np.testing.assert_allclose(result["weight"], weights, rtol=1e-11)


def test_streaming_changes_nothing(monkeypatch):
    whole = fit(REAL, grid=GRID, scale=1, random_seed=1)
    monkeypatch.setattr(mixing, "_LARGEST_TABLE", 0)
    monkeypatch.setattr(mixing, "_STREAMED_TABLE", 4000)
    streamed = fit(REAL, grid=GRID, scale=1, random_seed=1)
    for name in ("weight", "log_likelihood"):
        np.testing.assert_allclose(streamed[name], whole[name], rtol=1e-12)


def test_continuous_on_an_uneven_grid_is_conjugate_for_one_observation():
    grid = np.sinh(np.linspace(-3, 3, 1001))
    prior = stats.norm.pdf(grid)
    result = fit([1.0], grid=grid[::-1], scale=1, continuous=True, initial=prior[::-1], gamma=1)
    expected = (prior + stats.norm.pdf(grid, 0.5, 0.5**0.5)) / 2
    np.testing.assert_allclose(result["mixing_density"], expected, atol=1e-5)
    marginal = stats.norm.logpdf(1, 0, 2**0.5)
    np.testing.assert_allclose(result["log_likelihood"], marginal, atol=1e-5)


def test_initial_follows_an_unsorted_grid_and_keeps_its_zeros(plain):
    result = fit(REAL, grid=[6, 2, 4], scale=1, initial=[3, 1, 0], permutations=ORDERS)
    densities = stats.norm.pdf(REAL[:, None], [2, 4, 6])
    weights = plain.recursion(densities, ORDERS, start=np.array([0.25, 0, 0.75]))[1]
    np.testing.assert_allclose(result["weight"], weights, rtol=1e-11)


def test_density_is_the_mixture():
    result = fit(REAL, scale=0.8, x=[3.0, -1.0], random_seed=1)
    kernels = stats.norm.pdf([[3.0], [-1.0]], result["support"].values, 0.8)
    np.testing.assert_allclose(result["density"], kernels @ result["weight"].values)
    binomial = fit(COUNTS, kernel="binomial", trials=TRIALS, random_seed=1)
    np.testing.assert_allclose(binomial["density"].sum(), 1)


def test_scale_is_profiled():
    scales = [0.3, 0.6, 1.0, 2.0]
    each = [fit(REAL, scale=s, random_seed=1)["log_likelihood"].item() for s in scales]
    result = fit(REAL, scale=scales, random_seed=1)
    assert result["scale"] == scales[np.argmax(each)]
    assert result["log_likelihood"] == max(each)


def test_outlier_that_underflows_every_kernel_is_scored_exactly():
    y = np.append(REAL, 500.0)
    orders = np.column_stack([ORDERS[:1], [N]])
    before = fit(REAL, grid=GRID, scale=1, permutations=ORDERS[:1])
    with pytest.warns(UserWarning, match="1 of 61 observations, such as 500, are out of reach"):
        after = fit(y, grid=GRID, scale=1, permutations=orders)
    last = logsumexp(stats.norm.logpdf(500, GRID), b=before["weight"].values)
    np.testing.assert_allclose(after["log_likelihood"], before["log_likelihood"] + last, rtol=1e-13)
    assert "out of reach" in after.attrs["warning"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [1.0], "continuous": True}, "at least two"),
        ({"initial": [1, 2]}, "initial needs a grid"),
        ({"grid": [1, 2], "initial": [1, -1]}, "non-negative"),
        ({"grid": [0, 2], "initial": [1, 0]}, "wherever initial is positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(COUNTS, kernel="poisson", **options)
