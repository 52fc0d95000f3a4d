"""The fit table of `compare`, and a result of `em` in `summary` and `membership`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special
from sklearn.mixture import GaussianMixture
from support.fuzzer import reloaded

import pymc_mixml as mx

pytestmark = pytest.mark.filterwarnings("ignore:The best K")
QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
GEYSER = mx.datasets.faithful().astype(float)
CRITERIA = ["log_likelihood", "parameters", "aic", "bic", "entropy", "smallest_class"]


def peer(data, k):
    options = {"tol": 1e-10, "reg_covar": 0, "max_iter": 5000, "random_state": 0}
    return GaussianMixture(k, **options).fit(data)


def test_the_table_is_scikit_learns():
    data = GEYSER[["waiting"]]
    result = reloaded(mx.select(data, [1, 2], family="normal", target_se=0.2, **QUIET))
    table = mx.compare(result, criteria=True)
    pd.testing.assert_frame_equal(table.drop(columns=CRITERIA), mx.compare(result))
    for k in (1, 2):
        fit = peer(data, k)
        entropy = special.entr(fit.predict_proba(data)).sum() / (len(data) * np.log(2))
        expected = [fit.score(data) * len(data), 3 * k - 1, fit.aic(data), fit.bic(data)]
        expected += [1 - entropy, fit.weights_.min()]
        assert table.loc[k, CRITERIA].tolist() == pytest.approx(expected, abs=1e-3)


def test_frequency_weights_and_gaps_count_as_rows_do():
    patterns = pd.DataFrame({"a": [0, 0, 1, 1, np.nan], "b": [0, 1, 0, 1, 1], "c": [0, 0, 1, 1, 1]})
    counts = np.array([30, 8, 6, 25, 4])
    weighted, repeated = (
        mx.compare(mx.select(y, [1, 2], family="latentclass", weights=w, **QUIET), criteria=True)
        for y, w in ((patterns, counts), (patterns.loc[patterns.index.repeat(counts)], None))
    )
    assert weighted[CRITERIA].values == pytest.approx(repeated[CRITERIA].values, abs=1e-3)
    tallies = [pd.Series(counts).groupby(patterns[name]).sum() for name in patterns]
    alone = sum(special.xlogy(x, x / x.sum()).sum() for x in tallies)
    assert weighted.loc[1, "bic"] == pytest.approx(3 * np.log(73) - 2 * alone)


def test_ones_own_models_must_be_given():
    def build(k):
        with pm.Model() as model:
            mu = pm.Normal("mu", 70, 20, shape=k)
            sigma = pm.InverseGamma("variance", 2, 30, shape=k) ** 0.5
            pm.NormalMixture(
                "y", pm.Dirichlet("w", np.ones(k)), mu, sigma, observed=GEYSER["waiting"]
            )
        return model

    result = mx.select(build, [2], target_se=0.2, **QUIET)
    with pytest.raises(ValueError, match="Pass model="):
        mx.compare(result, criteria=True)
    found = mx.compare({"mine": result}, criteria=True, model=build).loc["mine", "bic"]
    data = GEYSER[["waiting"]]
    assert found == pytest.approx(peer(data, 2).bic(data), abs=1e-3)


def test_summary_and_membership_take_a_result_of_em():
    fit = reloaded(mx.em(model=mx.mixture_model(GEYSER, 2, family="mvnormal"), **QUIET))
    theirs = peer(GEYSER, 2)
    order = theirs.means_[:, 0].argsort()
    table = mx.summary(fit)
    assert table.columns.tolist() == ["estimate"]
    means = table["estimate"].xs("mean", level="statistic").unstack()
    assert means.values == pytest.approx(theirs.means_[order], abs=1e-3)
    new = GEYSER[:20] + 0.3
    for given, rows in ((None, GEYSER), (new, new)):
        found = mx.membership(fit, given)["probability"].values
        assert found == pytest.approx(theirs.predict_proba(rows)[:, order], abs=1e-4)
    with pytest.raises(ValueError, match="no posterior"):
        mx.relate(fit, outcomes=GEYSER)
