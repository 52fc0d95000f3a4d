"""``select(covariates=)``, against all allocations of seven rows, and quadrature on the logit."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import enumeration as cases
from support.enumeration import COUNTS, FAMILIES, assert_mean
from support.fuzzer import reloaded

import pymc_mixml as mx
from pymc_mixml._conjugate.gibbs.chains import dispersed_starts
from pymc_mixml._core.doubts import Code
from pymc_mixml._core.estimate import Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.concomitant.bridge import Bridge
from pymc_mixml._evidence.concomitant.chains import Chains
from pymc_mixml._evidence.concomitant.proposal import Proposal
from pymc_mixml._evidence.policies import concomitant
from pymc_mixml._evidence.verdict import disagree
from pymc_mixml._evidence.warm_start import COLD, WarmStart
from pymc_mixml._numerics.averages import bridge_average, independent_average
from pymc_mixml.families._problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:The best K", "ignore:The posterior has rival")
QUIET = {"progressbar": False, "cores": 1, "random_seed": 0}
X = np.array([3.0, 10.0, 41.0, 22.0, 50.0, 18.0, 12.0])


def standardised(x):
    """Times independent standard normals, one for each class, this is the stated prior."""
    return 2**0.5 * (x - x.mean())[:, None] / x.std()


def enumerated(name, k, x, subjects=None, concentration=1.0):
    """The log evidence, and the posterior mean of the squared difference of the first slopes.

    The integral over the weights and the slopes is by 2**15 points of Sobol's.
    """
    n, subjects = len(x), np.arange(7) if subjects is None else subjects
    points = stats.qmc.Sobol(k * (1 + x.shape[1]), seed=0).random_base2(15).reshape(2**15, k, -1)
    slopes = stats.norm.ppf(points[..., 1:])
    odds = np.log(stats.gamma.ppf(points[..., :1], concentration)) + slopes @ x.T
    log_weights = special.log_softmax(odds, axis=1)
    total = np.full(len(points), -np.inf)
    for z in map(np.array, itertools.product(range(k), repeat=n)):
        marginal = cases.log_marginal(name, z[subjects], k)
        total = np.logaddexp(total, marginal + log_weights[:, z, np.arange(n)].sum(axis=1))
    squares = np.square(slopes[:, 1, 0] - slopes[:, 0, 0])
    return special.logsumexp(total) - np.log(len(total)), special.softmax(total) @ squares


def selected(name, k, covariates, **options):
    y, family = FAMILIES[name]
    options = {"target_se": 0.02, **QUIET, **options}
    return mx.select(y, k, family=family, covariates=covariates, **options)


def assert_evidence(result, truth):
    found = result["evidence"].isel(k=0)
    assert found["reliable"]
    # The slack is for the quadrature.
    assert abs(found["log_evidence"] - truth) < 4.5 * found["se"] + 0.003


@pytest.fixture(scope="module")
def result():
    return reloaded(selected("poisson", [2], pd.DataFrame({"age": X})))


def test_the_evidence_and_the_slopes(result):
    truth, squares = enumerated("poisson", 2, standardised(X))
    assert_evidence(result, truth)
    log_odds = mx.posterior(result, **QUIET)[1]["posterior"]["log_odds"]
    assert log_odds.dims[2:] == ("component", "covariate")
    assert_mean(np.square(log_odds.values[..., 1, 0] * X.std()) / 2, squares)


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("name", ["poisson", "latent_class"])
def test_three_components(name, concentration):
    truth = enumerated(name, 3, standardised(X), None, concentration)[0]
    assert_evidence(selected(name, [3], X, concentration=concentration), truth)


def arrays(y, k, **options):
    return Problem.behind(mx.mixture_model(y, k, **options)).mixture(k)


def settled(mixture, settings):
    chains = Chains.at(dispersed_starts(mixture, 64, settings.rng))
    chains.warm_up(mixture, settings, Budget(60.0))
    return chains


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize(("name", "k"), [("poisson", 3), *((name, 2) for name in FAMILIES)])
def test_a_widened_proposal_is_exact_on_both_sides(name, k):
    y, family = FAMILIES[name]
    mixture, settings = (
        arrays(y, k, family=family, covariates=X),
        Settings(np.random.default_rng(0)),
    )
    chains = settled(mixture, settings)
    proposal = Proposal(mixture, chains.stretch.flat(), 0.4)
    chains.advance(mixture, 200, 4, settings)
    # The first draws are too near the proposal's centres.
    draws = chains.stretch.take(slice(None), slice(10, None))
    at_posterior = proposal.log_ratio(draws.flat(), settings.rng).reshape(draws.shape)
    at_proposal = proposal.propose(20_000, settings.rng)[1]
    truth = enumerated(name, k, standardised(X))[0]
    for found in (independent_average(at_proposal), bridge_average(at_posterior, at_proposal)):
        assert abs(found.log_value - truth) < 4.5 * found.se + 0.003


def bridge_on_two_modes(last, in_first, known=(0, 1), seconds=5.0):
    """Two components must join two of three groups. The first mode leaves the last group alone."""
    rng = np.random.default_rng(0)
    y = np.repeat([0.0, 20.0, last], 100) + np.tile(rng.normal(size=100), 3)
    mixture = arrays(y, 2, family="normal", covariates=rng.normal(size=300))
    modes = mixture.draw_given(mixture.statistics_of(1 * np.array([y > 30, y > 10])), rng)
    chains = Chains.at(modes.take(1 * (rng.permutation(64) >= in_first)))
    reserve = modes.take(np.array(known).repeat(8))
    return Bridge(mixture, Settings(rng), Budget(seconds), chains, reserve).start()


@pytest.mark.mostly_slow(quick=1)
@pytest.mark.parametrize("in_first", [48, 0])
def test_chains_in_a_worthless_mode_are_doubted_or_moved(in_first):
    hurried = bridge_on_two_modes(60.0, in_first, seconds=0.01).estimate
    assert Code.POOR_MIXING in [doubt.code for doubt in hurried.doubts]
    mended, sound = (bridge_on_two_modes(60.0, x).estimate for x in (in_first, 64))
    assert not (mended.doubts or disagree(mended, sound))


@pytest.mark.slow
def test_a_bridge_that_lacks_a_mode_learns_it_from_the_other():
    bridges = bridge_on_two_modes(60.0, 64, [0]), bridge_on_two_modes(60.0, 0, [1])
    assert disagree(*(x.estimate for x in bridges))
    concomitant._reconcile(bridges, Budget(5.0))
    assert not (disagree(*(x.estimate for x in bridges)) or bridges[1].estimate.doubts)


@pytest.mark.slow
@pytest.mark.parametrize("in_first", [60, 4])
def test_rival_modes_add_up_whatever_their_shares_of_the_starts(in_first):
    alone = [bridge_on_two_modes(40.0, *x).estimate for x in ((64, [0]), (0, [1]))]
    assert abs(alone[0].log_evidence - alone[1].log_evidence) < 2
    total = np.logaddexp(*(x.log_evidence for x in alone))
    both = bridge_on_two_modes(40.0, in_first).estimate
    assert not both.doubts
    assert abs(both.log_evidence - total) < 4.5 * np.hypot(both.se, max(x.se for x in alone))


@pytest.mark.slow
def test_slow_chains_are_doubted_until_a_later_run_lets_them_settle(survey):
    mixture, rng = arrays(survey[0], 4, covariates=survey[1]), np.random.default_rng(0)
    brief = concomitant.estimate(mixture, Settings(rng, 0.15, 0.3), False, COLD)[0]
    assert "forgotten their starts" in brief.reason
    warm_start = WarmStart(progress=brief.progress)
    later = concomitant.estimate(mixture, Settings(rng, 0.15), True, warm_start)[0]
    assert not later.doubts
    assert later.progress.chains.span > brief.progress.chains.span


@pytest.mark.slow
def test_categories_have_one_effect_each_whichever_comes_first():
    levels = np.array(list("pqrrqpr"))
    marks = 1.0 * (levels[:, None] == np.unique(levels))
    truth = enumerated("poisson", 2, 2 * (marks - marks.mean(axis=0)))[0]
    for order in ("pqr", "rpq"):
        column = pd.DataFrame({"g": pd.Categorical(levels, list(order))})
        assert_evidence(selected("poisson", [2], column), truth)


@pytest.mark.slow
def test_subjects_with_covariates():
    who, ages = np.array(list("aabccbd")), pd.Series([1.0, 5, 2, 9], list("abcd"), name="age")
    truth = enumerated("poisson", 3, standardised(ages.values), pd.factorize(who)[0])[0]
    assert_evidence(selected("poisson", [3], ages[::-1], subject=who), truth)


@pytest.mark.slow
def test_the_general_route_agrees():
    found = selected("poisson", [2], X, method="bridge")
    assert_evidence(found, enumerated("poisson", 2, standardised(X))[0])


@pytest.mark.slow
def test_workers_give_the_same_number():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        found = [selected("poisson", [2], X, executor=x) for x in (executor, None)]
    assert found[0]["evidence"]["log_evidence"] == found[1]["evidence"]["log_evidence"]


def test_one_component_has_the_plain_evidence():
    with_them, plain = (selected("poisson", [1], x)["evidence"]["log_evidence"] for x in (X, None))
    assert with_them.item() == pytest.approx(plain.item())


def test_units_and_the_order_of_the_rows_do_not_matter(result):
    months = pd.DataFrame({"age": 12 * X + 1e6}).sample(frac=1, random_state=0)
    other = mx.select(
        pd.Series(COUNTS), [2], family=FAMILIES["poisson"][1], covariates=months, **QUIET
    )
    assert_evidence(other, enumerated("poisson", 2, standardised(X))[0])


def test_rows_that_lack_a_covariate_stay_in_the_data():
    x = np.where(np.arange(7) == 1, np.nan, X)
    with pytest.warns(mx.MixtureWarning, match="1 of 7 rows lack a covariate"):
        found = selected("poisson", [2], x)
    seen, is_gap = np.delete(X, 1), np.isnan(x)
    terms = np.c_[np.nan_to_num(2**0.5 * (x - seen.mean()) / seen.std()), 8**0.5 * (is_gap - 1 / 7)]
    assert_evidence(found, enumerated("poisson", 2, terms)[0])


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(40, 10, 300), "sex": rng.choice(["f", "m"], 300)})
    z = 0.1 * (x["age"] - 40) + (x["sex"] == "m") > rng.logistic(size=300)
    y = rng.random((300, 4)) < np.where(z, 0.8, 0.2)[:, None]
    return pd.DataFrame(y, columns=list("abcd")), x


def test_em_finds_the_maximum_that_an_optimiser_does(survey):
    y, x = survey[0].values, np.c_[np.ones(300), survey[1]["age"] - 40, survey[1]["sex"] == "m"]

    def loss(point):
        logs = stats.bernoulli.logpmf(y[:, None], special.expit(point[3:].reshape(2, 4))).sum(2)
        weights = special.log_expit(np.outer(x @ point[:3], [-1, 1]))
        return -special.logsumexp(logs + weights, axis=1).sum()

    peer = optimize.minimize(loss, np.r_[0, 0, 0, [-1] * 4, [1] * 4])
    fit = mx.em(model=mx.mixture_model(survey[0], 2, covariates=survey[1]), **QUIET)
    assert fit["em"]["log_likelihood"][0] == pytest.approx(-peer.fun, abs=1e-4)
    assert fit["em"]["parameters"][0] == 11
    found = mx.summary(reloaded(fit)).xs("log_odds", level="statistic").loc[1, "estimate"]
    assert found.index.tolist() == ["age", "sex[m]"]
    assert np.abs(found.values) == pytest.approx(np.abs(peer.x[1:3]), abs=1e-3)


@pytest.mark.slow
def test_new_rows_and_simulated_ones_follow_their_covariates(survey):
    both = survey[0].join(survey[1])
    result = mx.select(both, [2], covariates=["age", "sex"], target_se=0.1, **QUIET)
    own, again = (mx.membership(result, y, **QUIET)["probability"].values for y in (None, both))
    # A row that comes again weighs the draws again, by a little.
    assert np.abs(again - own).mean() < 0.01
    without = mx.membership(result, survey[0], **QUIET)["probability"].values
    assert np.abs(without - own).mean() > 0.04
    rows = mx.simulate(result, 5000, **QUIET)
    found, seen = (x["age"].corr(x[list("abcd")].sum(axis=1)) for x in (rows, both))
    # Three standard errors of a correlation among 300 rows.
    assert found == pytest.approx(seen, abs=0.15)
    assert [x.get_text() for x in mx.plot_relate(result).get_yticklabels()] == ["age", "sex[m]"]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (X[:5], "5 rows for 7"),
        (np.ones(7), "the same in every row"),
        (np.c_[X, 2 * X], "Drop it"),
        (np.full(7, np.nan), "No row has all"),
        (np.r_[X[:6], np.inf], "inf"),
        (pd.Series(X, list("abcdefg")), "does not match"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        mx.select(pd.Series(COUNTS), [2], covariates=covariates, **QUIET)
