"""`relate`, against plain regressions where classes are sure, and the truth where they are not."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support.fuzzer import reloaded

import pymc_mixml as mx

QUIET = {"progressbar": False, "cores": 1}
ROUGH = {"target_se": 0.3, "cross_check": False, "random_seed": 0, **QUIET}


def people(n, seed=0):
    """Their classes, covariates and outcomes."""
    rng, index = np.random.default_rng(seed), pd.Index([f"p{i}" for i in range(n)])
    x = pd.DataFrame({"age": rng.normal(40, 10, n), "site": rng.choice(list("abc"), n)}, index)
    z = 1 * (0.1 * (x["age"] - 40) + (x["site"] == "c") - 0.5 > rng.logistic(size=n))
    outcomes = {
        "income": rng.normal(30 + 10 * z, 5),
        "voted": np.where(rng.random(n) < 0.3 + 0.4 * z, "yes", "no"),
        "party": np.where(rng.random(n) < 0.5 * z, "red", rng.choice(["blue", "green"], n)),
    }
    return z, x, pd.DataFrame(outcomes, index)


def measured(z, distance):
    y = np.random.default_rng(1).normal(distance * z)
    return mx.select(pd.Series(y, z.index), [2], family="normal", **ROUGH)


Z, X, OUTCOMES = people(200)


@pytest.fixture(scope="module")
def sure():
    return measured(Z, 20.0)


@pytest.fixture(scope="module")
def related(sure):
    return reloaded(mx.relate(sure, covariates=X, outcomes=OUTCOMES, **QUIET))


@pytest.mark.filterwarnings("ignore:invalid value")
def test_arviz_reads_the_result(related):
    found = az.summary(related, round_to="none").loc["outcome_mean[1, income]", "mean"]
    assert found == pytest.approx(
        draws_of(related, "outcome_mean", component=1, outcome="income").mean()
    )


def draws_of(result, name, **where):
    return result["posterior"][name].sel(**where).values.ravel()


def assert_like(draws, mean, sd):
    """For independent draws."""
    assert abs(draws.mean() - mean) < 4.5 * sd / len(draws) ** 0.5
    assert draws.std() == pytest.approx(sd, rel=4.5 / (2 * len(draws)) ** 0.5)


def test_sure_classes_give_the_mode_and_spread_of_a_logistic_regression(sure):
    found = mx.relate(sure, covariates=X["age"], **QUIET)
    age = (X["age"] - X["age"].mean()).values

    def log_density(at_mean, slope):
        odds = at_mean[..., None] + slope[..., None] * age
        prior = stats.logistic.logpdf(at_mean) + stats.norm.logpdf(slope, 0, 2 / age.std())
        return special.log_expit((2 * Z.values - 1) * odds).sum(axis=-1) + prior

    at_mean, slope = np.meshgrid(np.linspace(-1.5, 1.5, 90), np.linspace(0, 0.25, 90))
    masses = special.softmax(log_density(at_mean, slope))
    mean = np.sum(masses * slope)
    sd = np.sum(masses * (slope - mean) ** 2) ** 0.5
    mode = optimize.minimize(lambda x: -log_density(*x), [0, 0.1], method="Nelder-Mead").x[1]
    assert_like(draws_of(found, "log_odds", component=1, covariate="age"), mode, sd)


def test_sure_classes_give_each_classs_own_means(related):
    own = OUTCOMES[Z == 1]
    law = stats.beta(np.sum(own["voted"] == "yes") + 0.5, np.sum(own["voted"] == "no") + 0.5)
    assert_like(
        draws_of(related, "outcome_mean", component=1, outcome="voted"), law.mean(), law.std()
    )
    income = draws_of(related, "outcome_mean", component=1, outcome="income")
    # The prior is worth one row at the overall mean.
    mean = (own["income"].sum() + OUTCOMES["income"].mean()) / (len(own) + 1)
    assert_like(income, mean, own["income"].sem())


def test_the_result_is_labelled(related):
    posterior = related["posterior"]
    assert posterior["log_odds"].dims == ("chain", "draw", "component", "covariate")
    assert posterior["covariate"].values.tolist() == ["age", "site[b]", "site[c]"]
    parties = [f"party[{name}]" for name in ("blue", "green", "red")]
    assert posterior["outcome"].values.tolist() == ["income", "voted", *parties]
    assert posterior["outcome_mean"].sel(outcome=parties).sum("outcome").values == pytest.approx(1)
    assert posterior.attrs["reliable"]
    table = mx.summary(related)["estimate"]
    assert table[1, "income", "difference"] == pytest.approx(10, abs=2.5)
    assert table[0, "age", "log_odds"] == 0
    axes = mx.plot_relate(related)
    assert [len(ax.get_yticklabels()) for ax in axes] == [3, 4, 1]


def test_blurred_classes_do_not_shrink_the_effects():
    z, x, outcomes = people(6000)
    result = measured(z, 2.2)
    table = mx.summary(mx.relate(result, covariates=x, outcomes=outcomes, **QUIET)).loc[1]
    truth = {
        ("age", "log_odds"): 0.1,
        ("site[c]", "log_odds"): 1.0,
        ("income", "difference"): 10.0,
        ("voted", "difference"): 0.4,
    }
    for line, value in truth.items():
        estimate, lower, upper = table.loc[line]
        # A width is 3.8 standard deviations.
        assert abs(estimate - value) < upper - lower
    assigned = outcomes["income"].groupby(mx.membership(result, **QUIET)["cluster"].values).mean()
    assert assigned[1] - assigned[0] < 8 < table.loc[("income", "difference"), "lower"]


def test_tables_are_matched_by_index_and_units_only_rescale(sure, related):
    x = X.assign(age=12 * X["age"] + 1e5).sample(frac=1, random_state=0)
    before = x.copy()
    other = mx.relate(sure, covariates=x, outcomes=OUTCOMES[::-1], **QUIET)["posterior"]
    pd.testing.assert_frame_equal(x, before)
    own = related["posterior"]
    assert other["log_odds"].values * [12, 1, 1] == pytest.approx(own["log_odds"].values, abs=1e-6)
    assert other["outcome_mean"].values == pytest.approx(own["outcome_mean"].values)


@pytest.mark.parametrize("kind", ["array", "levels"])
def test_an_array_is_matched_by_position_and_a_multiindex_by_label(related, kind):
    y = np.random.default_rng(1).normal(20.0 * Z)
    if kind == "array":
        x = X.set_axis(np.random.default_rng(0).permutation(200))
    else:
        index = pd.MultiIndex.from_product([range(100), ["a", "b"]])
        y, x = pd.Series(y, index), X.set_axis(index)[::-1]
    found = mx.relate(reloaded(mx.select(y, [2], family="normal", **ROUGH)), covariates=x, **QUIET)
    assert draws_of(found, "log_odds") == pytest.approx(draws_of(related, "log_odds"))


def test_another_reference_turns_the_signs(sure, related):
    other = mx.relate(sure, covariates=X, reference=1, **QUIET)
    found, own = (draws_of(x, "log_odds", component=j) for x, j in ((other, 0), (related, 1)))
    assert found == pytest.approx(-own)


@pytest.mark.parametrize("spelling", [bool, int, float, "boolean", "category"])
def test_yes_and_no_however_they_are_written(sure, spelling):
    found, own = (
        mx.relate(sure, outcomes=x, **QUIET)["posterior"]["outcome_mean"]
        for x in ((OUTCOMES["voted"] == "yes").astype(spelling), OUTCOMES["voted"])
    )
    assert found["outcome"].values.tolist() == ["voted"]
    assert found.values == pytest.approx(own.values)


def test_a_gap_costs_only_its_own_row(sure):
    x, outcomes = X.copy(), OUTCOMES.copy()
    x.iloc[:20, 0], x.iloc[20:30, 1], outcomes.iloc[:100, 0] = np.nan, None, np.nan
    found = mx.relate(sure, covariates=x, outcomes=outcomes, **QUIET)
    assert found["relate"]["covariate_rows"] == 170
    assert found["relate"]["outcome_rows"].values[:2].tolist() == [100, 200]
    own = outcomes["income"][Z == 0].dropna()
    mean = (own.sum() + outcomes["income"].mean()) / (len(own) + 1)
    income = draws_of(found, "outcome_mean", component=0, outcome="income")
    assert abs(income.mean() - mean) < 4.5 * income.std() / len(income) ** 0.5
    with pytest.warns(mx.MixtureWarning, match="no row for 30"):
        without = mx.relate(sure, covariates=X[30:], **QUIET)
    assert draws_of(without, "log_odds") == pytest.approx(draws_of(found, "log_odds"))


def test_stray_spellings_and_codes_for_gaps_are_named(sure):
    x = X.copy()
    x.iloc[0] = -99.0, "A "
    with pytest.warns(mx.MixtureWarning) as caught:
        mx.relate(sure, outcomes=x, **QUIET)
    assert "differ only in case" in str(caught[0].message)
    assert "[-99] in column 'age' of 'outcomes'" in str(caught[1].message)


def test_a_subject_counts_once(related):
    rows = Z.index.repeat(3)
    y = np.random.default_rng(0).normal(20.0 * Z[rows].values)
    result = mx.select(y, [2], family="normal", subject=rows, **ROUGH)
    found = mx.relate(result, covariates=X[::-1], **QUIET)
    assert found["relate"]["covariate_rows"] == 200
    own, theirs = (draws_of(x, "log_odds", component=1, covariate="age") for x in (found, related))
    assert stats.ks_2samp(own, theirs).pvalue > 1e-4


@pytest.mark.slow
def test_the_draws_of_ones_own_model(related):
    with pm.Model() as model:
        y = np.random.default_rng(0).normal(20.0 * Z.values)
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", 10, 10, shape=2)
        pm.NormalMixture("y", w, mu, 1.0, observed=y)
        idata = mx.sample(250, random_seed=0, **QUIET)
    found = mx.relate(idata, model=model, covariates=X[["age", "site"]].reset_index(drop=True))
    own, theirs = (draws_of(x, "log_odds", component=1, covariate="age") for x in (found, related))
    assert stats.ks_2samp(np.abs(own), theirs).pvalue > 1e-4


def test_classes_that_cannot_be_told_apart_are_flagged():
    with pytest.warns(mx.MixtureWarning, match="so small or so alike"):
        found = mx.relate(measured(Z, 0.0), outcomes=OUTCOMES, **QUIET)
    assert not found["posterior"].attrs["reliable"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to relate"),
        ({"covariates": X.values[:5, :1]}, "5 rows for 200"),
        ({"covariates": X.reset_index(drop=True)}, "does not match"),
        ({"covariates": X.assign(age=1.0)}, "'age' of 'covariates' is the same"),
        ({"covariates": X.assign(name=X.index)}, "200 categories"),
        ({"outcomes": OUTCOMES.assign(income=np.nan)}, "Every value is missing"),
        ({"outcomes": OUTCOMES, "reference": 2}, "reference"),
    ],
)
def test_bad_tables_are_refused(sure, options, message):
    with pytest.raises(ValueError, match=message):
        mx.relate(sure, **options, **QUIET)
