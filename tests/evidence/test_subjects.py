"""``select(subject=)``, against sums over all the allocations of four subjects."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import enumeration as cases
from support.enumeration import (
    ANSWERS,
    COUNTS,
    FAMILIES,
    Y,
)
from support.fuzzer import reloaded

import pymc_mixml as mx
from pymc_mixml import families

pytestmark = pytest.mark.filterwarnings("ignore:The best K", "ignore:The posterior has rival")
QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
WHO = np.array(list("aabccbd"))
NUMBERS = pd.factorize(WHO)[0]
REGRESSION = FAMILIES["regression"][1]


def enumerated(name, k):
    """The log evidence, and the probability that two rows share a component."""
    logs = []
    paths = np.array(list(itertools.product(range(k), repeat=4)))
    for z in paths:
        prior = special.gammaln(1 + np.bincount(z, minlength=k)).sum() + special.gammaln(k)
        logs.append(cases.log_marginal(name, z[NUMBERS], k) + prior - special.gammaln(k + 4))
    rows = paths[:, NUMBERS]
    together = np.tensordot(special.softmax(logs), rows[:, :, None] == rows[:, None], 1)
    return special.logsumexp(logs), together


def selected(name, k, **options):
    y, family = FAMILIES[name]
    return mx.select(y, k, family=family, subject=WHO, **options, **QUIET)


def assert_evidences(result, truth):
    for k in result["evidence"]["k"].values:
        found = result["evidence"].sel(k=k)
        assert found["reliable"]
        assert abs(found["log_evidence"] - truth(k)) < 4.5 * found["se"] + 1e-6


@pytest.mark.mostly_slow(quick=3)
@pytest.mark.parametrize("name", FAMILIES)
def test_the_evidence(name):
    assert_evidences(selected(name, [1, 2, 3]), lambda k: enumerated(name, k)[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bridge", "smc"])
@pytest.mark.parametrize("name", ["regression", "latent_class", "mvnormal", "poisson"])
def test_the_samplers_count_rows_and_subjects_apart(name, method):
    result = selected(name, [2, 3], method=method, target_se=0.02)
    assert_evidences(result, lambda k: enumerated(name, k)[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bridge", "smc"])
@pytest.mark.parametrize("kind", ["normal", "table"])
def test_the_kernels_agree_with_the_models_own_graph(kind, method):
    """A Potential of zero hides the subjects from the kernels."""
    frame = pd.DataFrame({"y": Y, "n": COUNTS, "a": ANSWERS["a"]})
    table = families.Table(["measurement", "count", "category"])
    y, family = (frame, table) if kind == "table" else (Y, "normal")
    options = {"family": family, "subject": WHO}
    found = mx.select(y, [2], method=method, target_se=0.02, **options, **QUIET)["evidence"]
    with mx.mixture_model(y, 2, **options):
        pm.Potential("nothing", pm.math.zeros(()))
        general = mx.evidence(target_se=0.03, **QUIET)["evidence"]
    gap = abs(found["log_evidence"].item() - general["log_evidence"].item())
    assert gap < 4.5 * np.hypot(found["se"].item(), general["se"].item())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "poisson", "regression", "items", "mvnormal", "table"])
def test_chains_on_partitions_agree_with_the_exact_sum(name):
    rng = np.random.default_rng(0)
    who = np.arange(10).repeat(rng.integers(1, 5, 10))
    frame = pd.DataFrame(rng.normal(who[:, None] % 2, 1, (len(who), 2)), columns=["u", "v"])
    frame = frame.assign(n=rng.poisson(2 + who % 3), a=rng.choice(list("xyz"), len(who)))
    y, family = {
        "normal": (frame["u"], "normal"),
        "poisson": (frame["n"], "poisson"),
        "regression": (frame["u"], families.Regression(frame[["v"]])),
        "items": (frame[["n", "a"]], "latentclass"),
        "mvnormal": (frame[["u", "v"]], "mvnormal"),
        "table": (frame, families.Table(["measurement", "measurement", "count", "category"])),
    }[name]
    exact, found = (
        mx.select(y, [2, 3, 4], family=family, subject=who, method=method, **QUIET)
        for method in ("exact", "partitions")
    )
    assert_evidences(found, lambda k: exact["evidence"]["log_evidence"].sel(k=k))


def test_a_stored_result_gives_each_row_its_subjects_class():
    result = reloaded(selected("regression", [2]))
    found = mx.membership(result, coclustering=True, draws=4000, **QUIET)
    assert found["subject"].values.tolist() == list(WHO)
    assert np.array_equal(found["probability"][2], found["probability"][5])
    # Four standard errors of a share among 1,000 effective draws.
    assert found["coclustering"].values == pytest.approx(enumerated("regression", 2)[1], abs=0.06)
    assert mx.summary(result, **QUIET).xs("size", level="statistic")["upper"].max() <= 4


@pytest.mark.parametrize("who", [WHO, NUMBERS])
def test_a_blank_row_needs_no_subject(who):
    frame = pd.DataFrame({"n": COUNTS, "who": who})
    plain, found = (
        reloaded(mx.select(x, [2], family=families.Poisson(2, 0.5), subject="who", **QUIET))
        for x in (frame, frame.reindex([0, 1, 9, 2, 3, 4, 5, 6, 8]))
    )
    assert found["evidence"]["log_evidence"] == plain["evidence"]["log_evidence"]
    cluster = mx.membership(found, **QUIET)["cluster"].to_series()
    assert cluster.index[cluster < 0].tolist() == [9, 8]


def test_a_subject_spelt_in_two_ways_is_named():
    with pytest.warns(mx.MixtureWarning, match="subject has categories that differ only"):
        mx.mixture_model(Y, 2, subject=["a ", *WHO[1:]])


def test_subjects_of_one_row_change_nothing():
    own, plain = (
        mx.select(Y, [2], family=REGRESSION, subject=x, **QUIET)["evidence"]["log_evidence"].item()
        for x in (np.arange(7), None)
    )
    assert own == pytest.approx(plain)


def test_the_order_and_the_labels_of_the_rows_do_not_matter():
    frame = pd.DataFrame({"n": COUNTS, "who": WHO})
    shuffled = frame.sample(frac=1, random_state=0)
    ways = [
        (frame, "who"),
        (shuffled["n"], frame["who"]),
        (shuffled.set_index("who"), "who"),
        (COUNTS, pd.to_datetime("2020") + pd.to_timedelta(NUMBERS, "D")),
    ]
    found = [
        mx.select(y, [2], family=families.Poisson(2, 0.5), subject=subject, **QUIET)
        for y, subject in ways
    ]
    assert np.ptp([x["evidence"]["log_evidence"].item() for x in found]) < 1e-9


@pytest.fixture(scope="module")
def visits():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"who": np.arange(40).repeat(4), "time": np.tile(np.arange(4.0), 40)})
    frame["y"] = (frame["who"] % 2) * frame["time"] + rng.normal(0, 0.6, len(frame))
    return frame.sample(frac=0.9, random_state=0)


def test_em_maximises_the_likelihood_of_whole_subjects(visits):
    family = families.Regression(visits[["time"]])
    model = mx.mixture_model(visits["y"], 2, family=family, subject=visits["who"])
    fit = mx.em(model=model, **QUIET)
    best, record = fit["estimate"].sel(mode=0), fit["em"].sel(mode=0)
    means = np.c_[np.ones(len(visits)), visits["time"]] @ best["beta"].values.T
    logs = stats.norm.logpdf(visits[["y"]].values, means, best["sigma"].values)
    logs = pd.DataFrame(logs).groupby(visits["who"].values).sum() + np.log(best["w"].values)
    assert record["log_likelihood"] == pytest.approx(special.logsumexp(logs, axis=1).sum())
    assert record["bic"] == pytest.approx(7 * np.log(40) - 2 * record["log_likelihood"])
    assert np.sort(best["beta"].values[:, 1]) == pytest.approx([0, 1], abs=0.25)


def test_the_rows_of_a_new_subject_are_classified_together(visits):
    result = mx.select(visits["y"], [2], family="normal", subject=visits["who"], **QUIET)
    new = np.array([0.1, 3.0, 0.1])
    alone = mx.membership(result, new, **QUIET)["probability"].values
    joined = mx.membership(result, new, given={"subject": [1, 1, 2]}, **QUIET)["probability"].values
    assert joined[0] == pytest.approx(joined[1])
    assert joined[2] == pytest.approx(alone[2])
    assert joined[0].argmax() == alone[1].argmax() != alone[0].argmax()


def test_trajectories_are_drawn(visits):
    family = families.Regression(visits[["time"]])
    result = mx.select(visits["y"], [2], family=family, subject=visits["who"], **QUIET)
    ax = mx.plot_membership(result, **QUIET)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "y")
    assert len(ax.collections[0].get_segments()) == 40
    ends = sorted(line.get_ydata()[-1] for line in ax.lines)
    assert ends == pytest.approx([0, 3], abs=0.5)


@pytest.mark.slow
def test_a_family_with_no_kernels_keeps_its_subjects(visits):
    options = {"family": "studentt", "subject": visits["who"], "target_se": 0.2}
    result = reloaded(mx.select(visits["y"], [2], **options, **QUIET))
    cluster = mx.membership(result, **QUIET)["cluster"].values
    assert abs(np.corrcoef(cluster, visits["who"] % 2)[0, 1]) > 0.8
    assert pd.Series(cluster).groupby(visits["who"].values).nunique().max() == 1
    grid = np.linspace(-30, 30, 1201)
    density = mx.predictive_density(result, grid, **QUIET)["density"].values
    assert density.sum() * 0.05 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject": WHO[:5]}, "5"),
        ({"subject": [*"aabccb", None]}, "missing in row 6"),
        ({"subject": np.zeros(7)}, "only one subject"),
        ({"subject": WHO, "markov": True}, "series="),
        ({"subject": WHO, "covariates": np.arange(7.0)}, "varies within the subject 'a'"),
    ],
)
def test_bad_subjects_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mx.select(Y, [2], **options, **QUIET)
