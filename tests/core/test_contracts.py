"""PyMC, pandas, Arrow, netCDF, rich and Python's warnings, as they really behave."""

import decimal
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from scipy import special

import pymc_mixml as mx
from pymc_mixml._core.doubts import Code, Doubt, ignoring, reason_for, reasons_by_k
from pymc_mixml._core.runtime import tell
from pymc_mixml.families._columns import base

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
SHORT = {"tune": 20, "chains": 2, **QUIET}
Y = np.random.default_rng(0).normal(np.repeat([-3, 3], 20))


def survey():
    rng = np.random.default_rng(1)
    group = rng.integers(0, 2, 160)
    score = np.clip(rng.poisson(1 + 8 * group), 0, 10) / 10
    return pd.DataFrame({"x": rng.normal(6 * group).round(1), "score": score})


def own_model(weights="w"):
    with pm.Model() as model:
        w, mu = pm.Dirichlet(weights, np.ones(2)), pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", w, mu, 1, observed=Y)
    return model


def described(data):
    """The model's variables and coordinates, and its data."""
    model = mx.mixture_model(data, 1)
    return list(model.named_vars), model.coords, model.rvs_to_values[model["y"]].eval().tolist()


HOLDERS = {
    "decimals": lambda x: x.map(lambda cell: decimal.Decimal(str(cell))),
    "single": lambda x: x.astype("float32"),
    "nullable single": lambda x: x.astype("Float32"),
    "polars decimals": lambda x: pl.DataFrame(x.astype(str).to_dict("list")).cast(pl.Decimal(5, 1)),
    "batch": lambda x: pa.RecordBatch.from_pandas(x),
    "stream": lambda x: pa.Table.from_pandas(x).to_reader(),
}


@pytest.mark.mostly_slow(quick=2)
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_scale_is_the_same_in_any_type(holder):
    assert described(HOLDERS[holder](survey())) == described(survey())


def test_wide_integers_are_integers():
    frame = (10 * survey()).round().astype(int)
    assert described(pl.DataFrame(frame.to_dict("list")).cast(pl.Int128)) == described(frame)


@pytest.mark.filterwarnings("ignore:.*cannot identify")
def test_an_arrow_dictionary_keeps_its_levels():
    levels, rng = ["low", "mid", "high", "unused"], np.random.default_rng(0)
    frame = pd.DataFrame({x: pd.Categorical(rng.choice(levels[:3], 40), levels) for x in "ab"})
    table = pa.Table.from_pandas(frame)
    assert described(table) == described(frame)
    assert described(table.to_pandas(types_mapper=pd.ArrowDtype)) == described(frame)


def test_a_record_batch_is_matched_by_name(geyser):
    new = mx.datasets.faithful()[["waiting", "eruptions"]].head(20)
    batch = pa.RecordBatch.from_pandas(new, preserve_index=False)
    by_frame, by_batch = (mx.membership(geyser, x, k=2)["probability"] for x in (new, batch))
    np.testing.assert_allclose(by_batch, by_frame)


NAMES = ["smoker ", "smoker_", "% agree", "(a) age", "a\nb", "e\u0301"]
NAMES += ["Why? " * 60 + end for end in "ab"]


def items(names):
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.choice(["no", "yes", "maybe"], 40) for name in names})


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_draws_are_saved_whatever_an_item_is_called(engine, tmp_path):
    idata = mx.sample(10, model=mx.mixture_model(items(NAMES), 2), **SHORT)
    idata.to_netcdf(tmp_path / "draws.nc", engine=engine)
    with xr.open_dataset(tmp_path / "draws.nc", group="posterior", engine=engine) as saved:
        assert set(saved) == set(idata["posterior"])
        assert len(saved) == 1 + len(NAMES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mixml.MixtureWarning")
def test_results_that_kept_a_columns_name_as_it_was_still_open(monkeypatch):
    frame = items(["smoker ", "% agree", "a\nb"])

    def results():
        selected = mx.select(frame, [2], family="latent_class", budget=0.3, **QUIET)
        drawn = mx.sample(10, model=mx.mixture_model(frame, 2), **SHORT)
        return selected, mx.posterior(selected, draws=40, **QUIET)[1], drawn

    with monkeypatch.context() as patch:
        patch.setattr(base, "legal_name", str)
        patch.setattr("pymc_mixml._core.draws.legal_name", str)
        earlier = results()
    assert "p_smoker " in earlier[2]["posterior"]
    for old, new, model in zip(
        earlier, results(), [None, None, mx.mixture_model(frame, 2)], strict=True
    ):
        xr.testing.assert_allclose(*(mx.membership(x, model=model, **QUIET) for x in (old, new)))


def test_the_name_of_the_allocations_is_not_taken_from_a_variable():
    with pytest.raises(ValueError, match="'allocation'"):
        mx.sample(10, model=own_model("allocation"), allocations=True, **SHORT)


def test_a_single_group_is_refused():
    idata = mx.sample(10, model=own_model(), **SHORT)
    with pytest.raises(TypeError, match="single group"):
        mx.evidence(idata["posterior"], model=own_model(), **QUIET)


def test_nested_groups_are_kept():
    if not isinstance(idata := mx.sample(10, model=own_model(), **SHORT), xr.DataTree):
        pytest.skip("Only a DataTree has them.")
    idata["notes/run"] = xr.Dataset({"a": 1})
    assert mx.relabel(idata, model=own_model())["notes/run"]["a"] == 1


def test_a_frozen_model_is_a_model():
    from pymc.model.transform import optimization

    if not hasattr(optimization, "freeze_model"):
        pytest.skip("This PyMC has no frozen models.")
    frozen = optimization.freeze_model(own_model())
    draws = [mx.sample(10, model=x, **SHORT)["posterior"]["mu"] for x in (frozen, own_model())]
    np.testing.assert_allclose(*draws)


@pytest.mark.filterwarnings("ignore::pymc_mixml.MixtureWarning")
def test_initvals_may_be_transformed_or_a_strategy():
    model = own_model()

    def after_one_step(initvals):
        found = mx.em(model=model, initvals=initvals, max_iterations=1, **QUIET)
        return found["estimate"]["mu"].values

    plain = {"w": special.softmax([0.3, -0.3]), "mu": [-1.0, 2.0]}
    np.testing.assert_allclose(
        after_one_step({"w_simplex__": [0.3], "mu": [-1.0, 2.0]}), after_one_step(plain)
    )
    for initvals in (model.initial_point(), {"mu": "prior"}):
        means = mx.sample(50, model=model, initvals=initvals, **SHORT)["posterior"]["mu"]
        np.testing.assert_allclose(np.sort(means).mean(axis=(0, 1)), [-3, 3], atol=0.5)
    with pytest.raises(ValueError, match="initvals"):
        mx.sample(10, model=model, initvals={"mu": "guess"}, **SHORT)


def test_single_precision_keeps_the_kernels():
    def evidence():
        return mx.evidence(model=mx.mixture_model(Y, 2), method="chib", **QUIET)["evidence"]

    with pytensor.config.change_flags(floatX="float32"):
        single = evidence()
    assert abs(single["log_evidence"] - evidence()["log_evidence"]) < 6 * single["se"] + 1e-3


@pytest.mark.parametrize("kind", [mx.TemperedMetropolis, mx.MixtureGibbs])
def test_a_step_is_built_from_its_class(kind):
    model = own_model()
    chosen = {kind: model.value_vars}
    if kind is mx.TemperedMetropolis:
        _, chosen = assign_step_methods(model, methods=[kind])
    assert isinstance(instantiate_steppers(model, [], chosen), kind)


def test_text_is_printed_as_it_is(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    tell("[red]x, q1:a:score")
    assert "[red]x, q1:a:score" in capsys.readouterr().err


def test_silence_in_one_thread_leaves_the_others_their_warnings():
    is_inside, may_leave = threading.Event(), threading.Event()

    def silenced():
        with ignoring():
            warnings.warn("hidden", stacklevel=1)
            is_inside.set()
            may_leave.wait()

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        (thread := threading.Thread(target=silenced)).start()
        is_inside.wait()
        warnings.warn("during", stacklevel=1)
        # As a library's own use of the filters would, this copies the other thread's.
        with warnings.catch_warnings():
            may_leave.set()
            thread.join()
            warnings.warn("after", stacklevel=1)
    assert [str(each.message) for each in shown] == ["during", "after"]


def test_a_reason_gives_each_cure_once():
    first = Doubt(Code.DISAGREEMENT, "They differ.", "Raise budget=, or try less.")
    second = Doubt(Code.OUT_OF_BUDGET, "Time ran out.", "Raise budget=.")
    assert reason_for([first, second]) == "They differ. Time ran out. Raise budget=, or try less."
    assert (
        reasons_by_k({2: [second], 3: [], 4: [second]})
        == "K=2: Time ran out. K=4: Time ran out. Raise budget=."
    )
