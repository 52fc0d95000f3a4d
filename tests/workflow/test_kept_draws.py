"""The draws that a result keeps, and what is worked out from them with no PyMC model."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support.made_draws import through_netcdf
from support.tables import QUIET, SECOND, answers, clouds, select, survey

import pymc_mixml as mx
from pymc_mixml._core.compat import groups_of
from pymc_mixml._core.draws import stored_draws
from pymc_mixml._workflow.family.fitted import FamilyFit
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml._workflow.model.fitted import ModelFit
from pymc_mixml._workflow.sources import Source

pytestmark = pytest.mark.filterwarnings("ignore:The best K")
F, RNG = mx.families, np.random.default_rng(0)
TRIALS = RNG.integers(5, 12, 60)
COVARIATES = pd.DataFrame({"dose": clouds()["b"], "site": RNG.choice(["a", "b", "c"], 60)})
GAPS = clouds().mask(np.eye(60, 2, dtype=bool))
FAMILIES = {
    "table": (survey(), None),
    "items": (answers(), None),
    "normal": (clouds()["a"] + 1e6, None),
    "known sigma": (clouds()["a"], F.Normal(sigma=1)),
    "shared normal": (clouds()["a"], F.Normal(shared=True)),
    "full": (GAPS, F.MvNormal()),
    "shared": (clouds(), F.MvNormal(covariance="shared")),
    "diagonal": (GAPS, F.MvNormal(covariance="diagonal")),
    "regression": (clouds()["a"], F.Regression(COVARIATES)),
    "poisson": (RNG.poisson(TRIALS * (1 + 3 * SECOND)), F.Poisson(exposure=TRIALS)),
    "exponential": (RNG.exponential(1 + 90 * SECOND), F.Exponential()),
    "binomial": (RNG.binomial(TRIALS, 0.1 + 0.7 * SECOND), F.Binomial(TRIALS)),
    "multinomial": (RNG.poisson(np.where(SECOND[:, None], [9, 1, 3], [1, 9, 3])), F.Multinomial()),
}
WITHOUT_KERNELS = {
    "student": (clouds()["a"], F.StudentT(df=8)),
    "student table": (clouds(), F.StudentT(covariance="diagonal")),
    "negative binomial": (RNG.poisson(2 + 20 * SECOND), F.NegativeBinomial(shared=True)),
    "custom": (
        clouds()["a"],
        F.Custom(pm.Laplace, mu=(pm.Normal, {"mu": 3, "sigma": 5}), b=0.8),
    ),
}


def two(y, family=None, **options):
    return select(y, 2, family=family, target_se=0.2, **options)


@pytest.fixture(scope="module")
def mixed():
    return two(survey())


@pytest.mark.mostly_slow(quick=2)
@pytest.mark.parametrize("name", FAMILIES)
def test_arrays_give_what_pymcs_graph_gives(name):
    y, family = FAMILIES[name]
    model, idata = mx.posterior(two(y, family), draws=20, chains=2, **QUIET)
    ours, theirs = Source.of(idata).fitted(), ModelFit(Fit.of(groups_of(idata), model))
    assert isinstance(ours, FamilyFit)
    found, expected = (
        fit.log_predictive(fit.read(y, "y", None).rows, np.arange(40)) for fit in (ours, theirs)
    )
    np.testing.assert_allclose(found.by_draw, expected.by_draw, atol=1e-6)
    np.testing.assert_allclose(*(np.exp(x.components) for x in (found, expected)), rtol=1e-5)
    ours_own, theirs_own = (
        fit.mean_responsibilities()[:, fit.own_rows.places] for fit in (ours, theirs)
    )
    np.testing.assert_allclose(ours_own, theirs_own, atol=1e-6)


def test_data_need_no_model_and_no_sampling(mixed, monkeypatch, tmp_path):
    loaded = through_netcdf(mixed, tmp_path)
    monkeypatch.setattr("pymc_mixml.families._problem.Problem.model", None)
    monkeypatch.setattr("pymc_mixml._workflow.sources.by_kernels", None)
    xr.testing.assert_equal(mx.membership(loaded), mx.membership(mixed, cores=2))
    pd.testing.assert_frame_equal(mx.summary(loaded), mx.summary(mixed))
    assert np.isfinite(mx.predictive_density(loaded, survey())["log_density"]).all()
    assert mx.plot_density(loaded).get_xlabel() == "height"


def test_more_draws_keep_the_numbering_and_ignore_the_threads(mixed):
    one, other = (mx.membership(mixed, draws=3000, cores=cores, **QUIET) for cores in (1, 2))
    xr.testing.assert_equal(one, other)
    for draws in (None, 50):
        found = mx.membership(mixed, draws=draws)["probability"]
        np.testing.assert_allclose(found, one["probability"], atol=0.15)
    with pytest.raises(ValueError, match="draws must be a whole number"):
        mx.summary(mixed, draws=0)


def test_kept_draws_have_the_exact_posterior():
    """With 15 of 50 rows far from the others, their weight is Beta(16, 36)."""
    y = np.random.default_rng(0).normal(40.0 * (np.arange(50) < 15), 1)
    stored = stored_draws(groups_of(two(y, F.Normal(psi=2))), 2)
    assert stats.kstest(stored.values["w"][:, 1], stats.beta(16, 36).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tempering", "importance", "smc", "chib", "imis"])
def test_every_method_leaves_labelled_draws(method):
    result = two(clouds()["a"], F.Normal(), method=method)
    found = mx.membership(result, **QUIET)["probability"].sel(component=1)
    np.testing.assert_allclose(found, SECOND, atol=0.05)


@pytest.mark.slow
def test_kept_draws_are_bounded_in_size():
    wide = select(answers(400), [1, 2, 3])["draws"]
    assert wide["value"].size <= 3 * 500_000
    assert 200 < wide["count"].sel(k=2) < 1000


@pytest.mark.slow
def test_the_pair_serves_wherever_its_draws_do():
    y = clouds()["a"].to_numpy()

    def build(k):
        with pm.Model() as model:
            w, mu = pm.Dirichlet("w", np.ones(k)), pm.Normal("mu", 3, 5, shape=k)
            pm.NormalMixture("y", w, mu, 1, observed=y)
        return model

    model, idata = pair = mx.posterior(two(build), model=build, draws=100, **QUIET)
    xr.testing.assert_equal(mx.membership(pair), mx.membership(idata, model=model))
    pd.testing.assert_frame_equal(mx.summary(pair), mx.summary(idata, model=model))
    assert mx.predictive_density(pair, [0.0])["density"] > 0.1
    assert "relabel" in groups_of(mx.relabel(pair))
    assert mx.evidence(pair, target_se=0.2, **QUIET)["evidence"]["reliable"]
    named = mx.name_components(pair, ["low", "high"])
    assert mx.membership(named)["cluster"].values.tolist() == ["low"] * 30 + ["high"] * 30
    for plot in (mx.plot_density, mx.plot_membership, mx.plot_profiles):
        assert any("high" in text.get_text() for text in plot(named).get_legend().get_texts())


@pytest.mark.parametrize("version", [1, 2])
def test_saved_results_give_memberships(version):
    result = az.from_netcdf(Path(__file__).parents[1] / f"data/format{version}_select.nc")
    sizes = mx.summary(result, k=2, **QUIET).xs("size", level="statistic")
    counted = mx.membership(result, k=2, **QUIET)["probability"].sum("observation").values
    assert np.all((sizes["lower"] - 0.5 <= counted) & (counted <= sizes["upper"] + 0.5))
    assert len(mx.simulate(result, 5, k=2, **QUIET)) == 5


def test_weighted_and_repeated_rows_are_worked_once():
    patterns = answers(3).value_counts().reset_index(name="n")
    result = two(patterns.assign(n=100 * patterns["n"]), weights="n", budget=0.2)
    assert Source.of(result, progressbar=False).fitted().own_rows.table.n == len(patterns)
    sizes = mx.summary(result, **QUIET).xs("size", level="statistic")["estimate"]
    assert sizes.sum() == pytest.approx(6000, abs=60)
    new = patterns.drop(columns="n")
    once, often = (mx.membership(result, x, **QUIET) for x in (new, pd.concat([new] * 50)))
    np.testing.assert_array_equal(often["probability"], np.tile(once["probability"], (50, 1)))


def test_weights_are_refused_by_the_numbers_that_they_take(monkeypatch):
    """Six yes/no items have twelve features."""
    monkeypatch.setattr("pymc_mixml._core.limits.MOST_NUMBERS", 12 * 600)
    assert len(mx.mixture_model(answers(), 1, weights=np.full(60, 10)).coords["observation"]) == 600
    with pytest.raises(ValueError, match="12 numbers for each of 660 rows"):
        mx.mixture_model(answers(), 1, weights=np.full(60, 11))


@pytest.fixture(scope="module")
def plain():
    return two(clouds())


PEOPLE = np.arange(60)
INDEXES = {
    "levels": pd.MultiIndex.from_arrays([PEOPLE // 4, PEOPLE % 4], names=["person", "wave"]),
    "unnamed levels": pd.MultiIndex.from_arrays([pd.Categorical(PEOPLE // 4), PEOPLE.astype(str)]),
    "zone": pd.date_range("2020", periods=60, tz="Europe/Oslo"),
    "periods": pd.period_range("2020-01", periods=60, freq="M"),
    "dates": pd.Index(pd.date_range("2020", periods=60).date),
    "text": pd.Index([f"p{i}" for i in PEOPLE]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_rows_carry_their_index_and_can_be_saved(plain, name, tmp_path):
    frame = clouds().set_axis(INDEXES[name])
    for found, variable in (
        (mx.membership(plain, frame), "cluster"),
        (mx.predictive_density(plain, frame), "log_density"),
    ):
        assert list(found[variable].to_series().index) == list(frame.index)
        found.to_netcdf(path := tmp_path / f"{variable}.nc")
        np.testing.assert_array_equal(xr.load_dataset(path)[variable], found[variable])


@pytest.mark.parametrize("level", ["cluster", "component"])
def test_a_level_of_the_index_replaces_no_variable(level, tmp_path):
    result = two(clouds().set_axis(INDEXES["levels"].set_names([level, "wave"])))
    with pytest.warns(mx.MixtureWarning, match=f"'{level}_level'"):
        found = mx.membership(result, coclustering=True, draws=100)
    assert (found["cluster"].values == SECOND).all()
    found.to_netcdf(tmp_path / "found.nc")


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize("name", ["Smoker:", ":smoker", "a:::b"])
def test_an_item_with_colons_in_its_name(name):
    result = two(clouds().assign(**{name: np.where(SECOND, "yes", "no")}))
    pair = mx.posterior(result, draws=20, **QUIET)
    assert (mx.membership(pair)["cluster"].values == SECOND).all()


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize("intercept", [True, False])
def test_categorical_covariates_are_their_dummies(intercept, tmp_path):
    y, x = clouds()["a"], COVARIATES.assign(visit=pd.Categorical(PEOPLE % 3 + 1))
    dummies = pd.get_dummies(x, dtype=float).drop(columns=["visit_1"] + ["site_a"] * intercept)
    ours, theirs = (two(y, F.Regression(each, intercept)) for each in (x, dummies))
    assert ours["evidence"]["log_evidence"] == theirs["evidence"]["log_evidence"]
    loaded = through_netcdf(ours, tmp_path)
    assert "visit[3]" in mx.summary(loaded, **QUIET).index.unique("column")
    expected = mx.predictive_density(theirs, y[:3], given={"x": dummies[:3]}, **QUIET)["density"]
    for new, given in ((y[:3], {"x": x[:3]}), (x[:3].assign(a=y[:3]), None)):
        found = mx.predictive_density(loaded, new, given=given, **QUIET)["density"]
        np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="'site' of 'x' has 'z' in row 0"):
        mx.membership(loaded, y[:1], given={"x": x[:1].assign(site="z")})


def test_simulated_rows_have_the_datas_columns_and_categories(tmp_path):
    levels = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    frame = survey(0).assign(sure=SECOND, level=pd.Categorical.from_codes(PEOPLE % 3, dtype=levels))
    result = through_netcdf(two(frame), tmp_path)
    rows = mx.simulate(result, 200, random_seed=1)
    assert rows.dtypes.to_dict() == frame.dtypes.to_dict()
    assert set(rows["agrees"]) <= set(frame["agrees"])
    pd.testing.assert_frame_equal(rows, mx.simulate(result, 200, random_seed=1))
    assert mx.membership(result, rows).sizes["observation"] == 200


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAMILIES, *WITHOUT_KERNELS])
def test_simulated_rows_are_pymcs_posterior_predictive(name):
    y, family = (FAMILIES | WITHOUT_KERNELS)[name]
    model, idata = pair = mx.posterior(two(y, family), draws=50, chains=2, **QUIET)
    variables = {rv: idata["posterior"][rv.name].values for rv in model.free_RVs}
    draw = pm.compile(list(variables), model["y"], random_seed=1, mode="FAST_COMPILE")
    theirs = [draw(*(x[spot] for x in variables.values())) for spot in np.ndindex(2, 50)]
    theirs = np.reshape(theirs, (6000, -1))
    rows = mx.simulate(pair, 6000, random_seed=1)
    ours = Source.of(pair).fitted().read(rows, "y", None).rows.values.reshape(6000, -1)
    for own, other in zip(ours.T, theirs.T, strict=True):
        assert stats.ks_2samp(own, other, method="asymp").pvalue > 1e-4


def test_components_are_named_and_ordered_once(plain, tmp_path):
    named = through_netcdf(mx.name_components(plain, {1: "high", 0: "$low$"}), tmp_path)
    before, after = mx.membership(plain), mx.membership(named)
    assert after["component"].values.tolist() == ["high", "$low$"]
    np.testing.assert_array_equal(after["probability"], before["probability"][:, ::-1])
    assert mx.membership(named, clouds()[:1])["cluster"].item() == "$low$"
    pd.testing.assert_frame_equal(mx.summary(named).loc["high"], mx.summary(plain).loc[1])
    again = mx.name_components(named, {"$low$": "a", "high": "b"})
    assert mx.membership(again)["cluster"].values[[0, -1]].tolist() == ["a", "b"]
    assert "names" not in groups_of(plain)
    for names, message in ((["a", "a"], "repeat"), (["a"], "1 names"), ({0: "a", 2: "b"}, "keys")):
        with pytest.raises(ValueError, match=message):
            mx.name_components(plain, names)
