"""``select(markov=True)``, against sums over all the paths of short series."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import markov
from support.fuzzer import reloaded

import pymc_mixml as mx
from pymc_mixml.families._markov import prior_counts

pytestmark = pytest.mark.filterwarnings("ignore:The best K")
QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
FAMILY = mx.families.Poisson(2.0, 0.4)
COUNTS = np.array([1, 0, np.nan, 2, 9, 12, 8, np.nan, 1, 11])
# The second series is interleaved with the first.
LABELS = np.array(list("aaaabbabbb"))


def enumerated(y, k, starts=(0,)):
    """The log evidence, and the probability that two times share a state."""
    paths, is_seen = markov.all_paths(len(y), k), ~np.isnan(y)
    marks = (paths[..., None] == np.arange(k))[:, is_seen]
    shape, rate = 2.0 + np.einsum("ptk,t->pk", marks, y[is_seen]), 0.4 + marks.sum(axis=1)
    logs = (special.gammaln(shape) - shape * np.log(rate) + 2.0 * np.log(0.4)).sum(axis=1)
    logs += markov.log_path_prior(paths, prior_counts(k, 1.0), starts)
    together = np.tensordot(special.softmax(logs), paths[:, :, None] == paths[:, None], 1)
    return special.logsumexp(logs) - special.gammaln(y[is_seen] + 1).sum(), together


@pytest.fixture(scope="module")
def result():
    frame = pd.DataFrame({"y": COUNTS, "who": LABELS}, pd.date_range("2020", periods=10))
    options = {"markov": True, "series": "who", "target_se": 0.03}
    return reloaded(mx.select(frame, [1, 2, 3], family=FAMILY, **options, **QUIET))


ORDER = LABELS.argsort(kind="stable")


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_evidence_of_series_with_gaps(result, k):
    found = result["evidence"].sel(k=k)
    assert found["reliable"]
    truth = enumerated(COUNTS[ORDER], k, (0, 5))[0]
    assert abs(found["log_evidence"] - truth) < 4 * found["se"] + 1e-9


@pytest.mark.slow
def test_the_states_stand_in_the_order_of_the_rows(result):
    together = enumerated(COUNTS[ORDER], 2, (0, 5))[1][np.ix_(*[ORDER.argsort()] * 2)]
    for source in (result, mx.posterior(result, 2, **QUIET)):
        k = {"k": 2} if source is result else {}
        found = mx.membership(source, coclustering=True, **k, **QUIET)
        # Four standard errors of a share among 1,000 effective draws.
        assert found["coclustering"].values == pytest.approx(together, abs=0.06)
        assert found.indexes["observation"].equals(pd.date_range("2020", periods=10))
        assert found["cluster"].values[[0, 1, 2, 4, 5]].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.slow
def test_the_summary_has_transitions_and_the_plot_has_time(result):
    moves = mx.summary(result, k=2, **QUIET).xs("transition", level="column")["estimate"]
    assert moves.unstack().sum(axis=1).values == pytest.approx(1)
    assert moves[0, "0"] > 0.5
    ax = mx.plot_membership(result, k=2, **QUIET)
    assert np.array_equal(ax.lines[0].get_ydata(), COUNTS, equal_nan=True)
    assert len(ax.collections) == 2


@pytest.mark.slow
def test_the_stored_model_has_the_same_evidence(result):
    model, _ = mx.posterior(result, 3, draws=20, **QUIET)
    found = mx.evidence(model=model, **QUIET)["evidence"]
    assert abs(found["log_evidence"] - enumerated(COUNTS[ORDER], 3, (0, 5))[0]) < 4 * found["se"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [mx.families.Normal(shared=True), mx.families.MvNormal(), None],
    ids=["shared", "correlated", "table"],
)
def test_the_kernels_agree_with_the_general_route(family):
    y = markov.series(25, seed=4, gap=8, stay=0.8)
    if not isinstance(family, mx.families.Normal):
        y = pd.DataFrame({"a": y, "b": markov.series(25, seed=5)})
    if family is None:
        y["b"] = pd.Series(np.where(y["b"] > 1, "high", "low")).mask(y.index % 7 == 3)
    ours = mx.select(y, 2, family=family, markov=True, target_se=0.05, **QUIET)["evidence"].sel(k=2)
    model = mx.mixture_model(y, 2, family=family, markov=True)
    theirs = mx.evidence(model=model, target_se=0.05, **QUIET)["evidence"]
    assert ours["method"] == "smc"
    assert abs(ours["log_evidence"] - theirs["log_evidence"]) < 4 * np.hypot(
        ours["se"], theirs["se"]
    )


@pytest.mark.slow
def test_a_family_without_kernels_gets_states_too():
    y = markov.series(30, seed=4, gap=8)
    y[3] = np.nan
    family = mx.families.StudentT(df=5)
    result = mx.select(y, 2, family=family, markov=True, target_se=0.1, **QUIET)
    cluster = mx.membership(result, **QUIET)["cluster"].values
    assert np.array_equal(np.delete(cluster == cluster[0], 3), np.delete(y < 4, 3))
    assert "transition" in mx.summary(result, **QUIET).index.get_level_values("column")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": LABELS}, "Add markov=True"),
        ({"markov": True, "weights": np.ones(10)}, "Leave weights= out"),
        ({"markov": True, "series": [None, *LABELS[1:]]}, "none missing"),
        ({"markov": True, "series": LABELS[1:]}, "series"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        mx.select(COUNTS, family=FAMILY, **options)
