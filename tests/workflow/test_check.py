"""`check`, on tables with and without a planted fault."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_mixml as mx

QUIET = {"progressbar": False, "cores": 1}
ROUGH = {"target_se": 0.3, "cross_check": False, "random_seed": 0, **QUIET}


def answers(seed, n=600):
    """Two classes. The last item says nothing of them."""
    rng = np.random.default_rng(seed)
    chances = np.array([[0.1, 0.2, 0.2, 0.25, 0.2, 0.5], [0.9, 0.8, 0.8, 0.75, 0.8, 0.5]])
    return pd.DataFrame(rng.random((n, 6)) < chances[rng.integers(2, size=n)], columns=[*"abcdef"])


def checked(table, family="latentclass", **options):
    result = mx.select(table, [2], family=family, **options, **ROUGH)
    return mx.check(result, draws=200, **QUIET)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_a_dependent_pair_is_named_and_drawn(gaps):
    table, rng = answers(0), np.random.default_rng(1)
    table["d"] = table["d"].where(rng.random(600) < 0.5, table["b"])
    with pytest.warns(mx.MixtureWarning, match="worst first: 'b' and 'd'"):
        found = checked(table.astype(float).mask(rng.random(table.shape) < gaps))
    assert found.attrs["pairs"][0] == found.index[6] == ("b", "d")
    assert len(found) == 6 + 15
    crosses = mx.plot_check(found).lines[0].get_xydata().tolist()
    assert [1, 3] in crosses
    assert len(crosses) == found["warning"].sum()


def test_separation_is_the_share_of_the_entropy_that_a_column_removes():
    found = checked(answers(0, 4000))["separation"]
    for name, chance in (("a", 0.9), ("b", 0.8), ("f", 0.5)):
        truth = 1 - special.entr([chance, 1 - chance]).sum() / np.log(2)
        # Four standard errors, through the slope of the entropy.
        error = 4 * np.log2(chance / (1 - chance)) * (chance * (1 - chance) / 2000) ** 0.5
        assert found[name, ""] == pytest.approx(truth, abs=error + 0.003)


def test_a_column_of_the_wrong_shape_is_named():
    rng = np.random.default_rng(0)
    z = 8.0 * rng.integers(2, size=500)
    table = {"plain": rng.normal(z), "skewed": rng.exponential(size=500), "other": rng.normal(z)}
    with pytest.warns(mx.MixtureWarning, match="distribution of 'skewed'"):
        found = checked(table, mx.families.MvNormal(covariance="diagonal"))
    assert found.attrs["columns"] == ["skewed"]


def test_a_correlation_that_the_model_has_is_no_fault():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(400, 2)) @ [[1, 0.8], [0, 0.6]] + rng.integers(2, size=(400, 1)) * [
        6,
        0,
    ]
    assert checked(table, "mvnormal")["p_value"].min() > 1e-3
    with pytest.warns(mx.MixtureWarning, match="more dependent"):
        checked(table, mx.families.MvNormal(covariance="diagonal"))


@pytest.mark.slow
def test_p_values_of_clean_tables_are_neither_too_small_nor_too_large():
    with warnings.catch_warnings(action="ignore"):
        tables = [checked(answers(seed, 400)) for seed in range(30)]
    assert sum(x["warning"].any() for x in tables) <= stats.binom.isf(1e-3, 30, 0.05)
    pairs = np.concatenate([x["p_value"].values[6:] for x in tables])
    assert 0.05 < np.mean(pairs < 0.2) < 0.2 + 4 * (0.16 / len(pairs)) ** 0.5
