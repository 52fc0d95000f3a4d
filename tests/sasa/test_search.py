import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_mixml as mx
from pymc_mixml._numerics.random import new_stream
from pymc_mixml._sasa.anneal import propose

GALAXY = mx.datasets.galaxy()
EXAMPLE_2 = {"grid": np.linspace(5, 40, 71), "scale": np.linspace(0.5, 1.5, 11)}


def fit(y, random_seed=0, **options):
    return mx.sasa(y, random_seed=random_seed, cores=1, **options)["sasa"]


def shuffles(n, rng, count=3):
    return np.array([rng.permutation(n) for _ in range(count)])


def normal_mixture(n, means, scales, weights):
    rng = np.random.default_rng(n)
    labels = rng.choice(len(means), n, p=weights)
    return rng.normal(np.take(means, labels), np.take(scales, labels))


@pytest.mark.parametrize(("seed", "expected"), [(0, 3), (1, None)])
def test_annealing_alone_matches_exhaustive_search(plain, seed, expected):
    rng = np.random.default_rng(seed)
    y, grid = rng.poisson(rng.choice([1, 6, 14], 30)), np.linspace(0.5, 17, 12)
    orders, densities = shuffles(30, rng), stats.poisson.pmf(y[:, None], grid)
    scores = {
        sites: plain.recursion(densities[:, sites], orders)[0]
        + (plain.log_prior(size, 12, expected) if expected else 0)
        for size in range(1, 13)
        for sites in itertools.combinations(range(12), size)
    }
    best = max(scores, key=scores.get)
    result = fit(
        y, kernel="poisson", grid=grid, permutations=orders, expected_components=expected,
        polish=False,
    )  # fmt: skip
    np.testing.assert_array_equal(result["support"], grid[list(best)])
    np.testing.assert_allclose(result["score"], scores[best], rtol=1e-12)
    value, weights = plain.recursion(densities[:, best], orders)
    np.testing.assert_allclose(result["log_likelihood"], value, rtol=1e-12)
    np.testing.assert_allclose(result["weight"], weights, rtol=1e-10)
    for size in (len(best), len(best) + 1):
        highest = max(score for sites, score in scores.items() if len(sites) == size)
        np.testing.assert_allclose(result["score_by_size"].sel(support_size=size), highest)
    np.testing.assert_allclose(result["trace_score"].max(), scores[best], rtol=1e-12)


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("common", [False, True])
def test_scales_match_exhaustive_search(plain, common, polish):
    y = normal_mixture(30, [0, 4], [0.5, 1.5], [0.5, 0.5])
    grid, scales = np.linspace(0, 6, 5), np.array([0.5, 1.0, 2.0])
    orders, scores = shuffles(30, np.random.default_rng(0)), {}
    for levels in itertools.product(range(4), repeat=5):
        sites = np.flatnonzero(levels)
        own = scales[np.take(levels, sites) - 1]
        if len(sites) and not (common and np.ptp(own)):
            value = plain.recursion(stats.norm.pdf(y[:, None], grid[sites], own), orders)[0]
            scores[tuple(grid[sites]), tuple(own)] = value + plain.log_prior(len(sites), 5, 2)
    result = fit(
        y, grid=grid, scale=scales, common_scale=common, permutations=orders,
        expected_components=2, polish=polish,
    )  # fmt: skip
    best = max(scores, key=scores.get)
    assert (tuple(result["support"].values), tuple(result["scale"].values)) == best
    np.testing.assert_allclose(result["score"], scores[best], rtol=1e-12)


def test_proposal_has_the_stated_probabilities():
    levels, draws = np.array([-1, 0, -1, 1, -1]), 20_000
    inside = 1 + (5 / 2) ** 2
    total, empty = 2 * inside + 3, 3 / 5
    expected = {(site, level): 1 / total / 3 for site in (0, 2, 4) for level in range(3)}
    expected |= {(1, -1): inside / total * empty, (1, 1): inside / total * (1 - empty)}
    expected |= {(3, -1): inside / total * empty}
    expected |= {(3, level): inside / total * (1 - empty) / 2 for level in (0, 2)}
    stream, seen = new_stream(np.random.default_rng(0)), Counter()
    for _ in range(draws):
        proposal = levels.copy()
        propose(proposal, 3, False, 2.0, stream)
        (site,) = np.flatnonzero(proposal != levels)
        seen[site, proposal[site]] += 1
    test = stats.chisquare(
        [seen[move] for move in expected], [draws * p for p in expected.values()]
    )
    assert test.pvalue > 1e-4


def test_downhill_moves_follow_the_cooling_schedule(plain):
    y, orders = np.array([-0.3, 0.1, 0.4]), np.array([[0, 1, 2]])
    options = {"grid": [0, 0.6], "scale": 1, "expected_components": 0.4, "permutations": orders}
    result = fit(y, temperature=8, runs=20, polish=False, **options)
    both = plain.recursion(stats.norm.pdf(y[:, None], [0, 0.6]), orders)[0]
    drop = result["score"].item() - both - plain.log_prior(2, 2, 0.4)
    at_best = np.isclose(result["trace_score"].values[:, :-1], result["score"].item())
    # From one point of two, the other is proposed with probability 1 / (1 + 3).
    chance = at_best * np.exp(-drop * np.log(np.arange(3, 2002)) / 8) / 4
    grew = at_best & (result["trace_size"].values[:, 1:] == 2)
    assert abs(grew.sum() - chance.sum()) < 4 * np.sqrt(chance.sum())


def test_galaxy_has_about_five_components():
    sizes = np.array([fit(GALAXY, seed, **EXAMPLE_2)["size"] for seed in range(20)])
    assert np.mean(np.abs(sizes - 5) <= 1) >= 0.75


def test_agreement_shows_runs_that_are_too_short():
    result = fit(GALAXY, iterations=15, runs=12, polish=False, **EXAMPLE_2)
    assert result["agreement"] == (result["run_size"] == result["size"]).mean() < 0.75
    assert result["score"] == result["run_score"].max() == result["score_by_size"].max()


@pytest.mark.parametrize(
    ("means", "scales", "weights"),
    [
        ([0, 2], [1, 1], [0.6, 0.4]),
        ([0, 0.5], [1, 4], [0.7, 0.3]),
        ([0, 8], [1, 0.3], [0.998, 0.002]),
        ([0, 1000, 1005], [1, 1, 1], [0.3, 0.3, 0.4]),
    ],
    ids=["overlapping", "nested", "rare", "far apart"],
)
def test_large_samples_are_recovered_from_a_small_subsample(means, scales, weights):
    n = 20_000
    result = fit(normal_mixture(n, means, scales, weights), anneal_size=300, runs=2)
    assert result["size"] == len(means)
    # Standard errors with known labels; overlap makes the true ones up to four times larger.
    errors = np.divide(scales, np.sqrt(n * np.array(weights)))
    assert (np.abs(result["support"] - means) < 12 * errors).all()
    assert (np.abs(result["scale"] - scales) < 12 * errors).all()


def test_the_score_of_a_large_sample_is_that_of_all_the_data(plain):
    y = normal_mixture(10_000, [0, 5], [1, 1], [0.5, 0.5])
    orders = shuffles(len(y), np.random.default_rng(0), 6)
    result = fit(y, common_scale=True, permutations=orders, anneal_size=200, runs=1)
    densities = stats.norm.pdf(y[:, None], result["support"].values, result["scale"].values)
    np.testing.assert_allclose(result["log_likelihood"], plain.recursion(densities, orders)[0])
    np.testing.assert_allclose(result["scale"], [1, 1], atol=0.04)


def test_binomial_with_varying_trials():
    rng = np.random.default_rng(0)
    trials = rng.integers(20, 60, 400)
    result = fit(
        rng.binomial(trials, rng.choice([0.1, 0.6], 400)), kernel="binomial", trials=trials
    )
    np.testing.assert_allclose(result["support"], [0.1, 0.6], atol=0.03)


def test_rho_from_modes():
    y = normal_mixture(600, [0, 8, 16], [1, 1, 1], [0.3, 0.3, 0.4])
    result = fit(y, grid=np.arange(-3, 20), scale=1, expected_components="modes", runs=1)
    assert result.attrs["rho"] == 3 / 23


def test_kernel_with_bounded_support_covers_rare_observations():
    y = np.append(np.random.default_rng(0).uniform(-0.5, 0.5, 500), [10.2, 20.1])
    result = fit(
        y, kernel=lambda y, u: np.where(abs(y - u) <= 0.5, 0.0, -np.inf), grid=np.arange(25),
        anneal_size=50,
    )  # fmt: skip
    np.testing.assert_array_equal(result["support"], [0, 10, 20])


def test_far_outliers_leave_the_rest_of_the_fit_alone():
    y = normal_mixture(200, [0, 6], [1, 1], [0.5, 0.5])
    result = fit(np.append(y, [1e3, 1e9]))
    np.testing.assert_allclose(result["support"], [0, 6, 1e3, 1e9], atol=0.5)
    with pytest.warns(UserWarning, match="out of reach"):
        result = fit(np.append(y, 1e9), grid=np.arange(-3, 13), scale=1)
    np.testing.assert_array_equal(result["support"], [0, 6, 12])
    assert all(np.isfinite(value).all() for value in result.data_vars.values())


def test_an_outlier_does_not_coarsen_the_default_grids():
    y = normal_mixture(200, [0, 6], [1, 1], [0.5, 0.5])
    np.testing.assert_allclose(fit(np.append(y, 1e200))["support"], [0, 6, 1e200], atol=0.5)
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(3.1, 2000)
        size = fit(counts, kernel="poisson")["size"]
        assert fit(np.append(counts, 10**9), kernel="poisson")["size"] == size + 1


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(-30, 30), st.integers(0, 100))
def test_units_and_row_order_do_not_matter(power, seed):
    factor, options = 2.0**power, {"runs": 1, "iterations": 300}
    base = fit(GALAXY, **options)
    moved = fit(np.random.default_rng(seed).permutation(GALAXY) * factor, **options)
    np.testing.assert_allclose(moved["support"] / factor, base["support"])
    np.testing.assert_allclose(moved["score"] + 82 * np.log(factor), base["score"])
