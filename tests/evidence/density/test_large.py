"""Models with a level for each group. ``benchmarks/latent.py`` runs many seeds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import hierarchies
from support.running import assert_right, codes, dataset, read_target, run

import pymc_mixml as mx
from pymc_mixml._core.doubts import Code
from pymc_mixml._core.estimate import Settings
from pymc_mixml._evidence.budget import Budget
from pymc_mixml._evidence.density.task import Task
from pymc_mixml._evidence.policies.density_auto import annealed_bridge
from pymc_mixml._evidence.policies.pilot_runs import full_size
from pymc_mixml._mcmc.hamiltonian.non_centred import fit_non_centred
from pymc_mixml._mcmc.hamiltonian.normal import fit_normal
from pymc_mixml._mcmc.hamiltonian.warm_up import warm_up

rng = np.random.default_rng


def test_a_normal_is_fitted_exactly_from_few_draws():
    root = np.eye(30) + 3 * np.outer(*rng(0).normal(size=(2, 30))) / 30
    scores = rng(1).normal(size=(30, 80))
    points, gradients = (
        x.reshape(30, 10, 8) for x in (root @ scores, -np.linalg.solve(root.T, scores))
    )
    whitened = fit_normal(points, gradients).in_scores(np.linalg.inv(root).T)
    # An axis within 5% of its coordinate's scale is dropped.
    assert np.linalg.svd(whitened, compute_uv=False) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("is_walk", [False, True])
def test_a_funnel_is_non_centred_with_its_jacobian(is_walk):
    """The first coordinate is the log scale of twenty others, or of the steps between them."""
    root = np.tri(20) if is_walk else np.eye(20)
    # A walk starts wherever it likes, whatever the scale.
    root[:, 0], is_scaled = 10 * root[:, 0], (np.arange(20) >= is_walk)[:, None]
    log_scale, scores = 0.5 * rng(0).normal(size=2000), rng(1).normal(size=(20, 2000))
    scales = np.exp(is_scaled * log_scale)
    points = np.vstack([log_scale, root @ (scales * scores)])
    in_scale = (is_scaled * (scores**2 - 1)).sum(axis=0) - 4 * log_scale
    gradients = np.vstack([in_scale, -np.linalg.solve(root.T, scores / scales)])
    parts = (x.reshape(21, -1, 4) for x in (points, gradients))
    fitted = fit_non_centred(*parts, ["scale", *["level"] * 20]).widened(1.01)

    def log_ratio(scores):
        x = fitted.points(scores)
        steps = stats.norm.logpdf(np.linalg.solve(root, x[1:]), 0, np.exp(is_scaled * x[0]))
        logs = stats.norm.logpdf(x[0], 0, 0.5) + steps.sum(axis=0) - np.log(10)
        return logs - fitted.log_density(scores)

    scores, step = fitted.scores(points), 1e-6 * rng(2).normal(size=(21, 1))
    assert fitted.points(scores) == pytest.approx(points)
    slopes = fitted.in_scores(gradients, scores) + scores
    change = (log_ratio(scores + step) - log_ratio(scores - step)) / 2
    assert change == pytest.approx(step[:, 0] @ slopes, abs=1e-9)
    weights = np.exp(log_ratio(rng(3).normal(size=(21, 4000))))
    assert weights.std() < 1
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(4000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"size": 50}, {"size": 200, "centred": False}, {"size": 60, "spread": 0.2}],
    ids=["centred", "non-centred", "funnel"],
)
def test_a_normal_hierarchy(options):
    model, truth = hierarchies.normal_hierarchy(**options)
    assert_right(run(model), truth())


@pytest.mark.slow
@pytest.mark.parametrize("case", hierarchies.MIXTURES)
def test_a_mixture_with_a_level_for_each_group(case):
    model, truth = case()
    assert_right(run(model), truth())


@pytest.mark.slow
def test_a_bridge_from_draws_in_both_labellings():
    model, truth = hierarchies.two_responses()
    idata = mx.sample(200, model=model, permute=True, random_seed=0, progressbar=False)
    posterior = dataset(**{name: x.values for name, x in idata["posterior"].items()})
    assert_right(run(model, "bridge", posterior, cross_check=False), truth())


@pytest.mark.slow
def test_a_frequency_among_many_levels_is_not_passed_over():
    times = np.sort(rng(0).uniform(0, 100, 60))
    with pm.Model() as model:
        wave = pt.sin(pm.Uniform("rate", 0, 10) * times) + pm.Normal("level", 0, 0.3, shape=60)
        pm.Normal("y", wave, 1, observed=np.sin(7 * times) + rng(1).normal(size=60))
    _, doubt = warm_up(read_target(model, rng(0), 1.0)[1], None, rng(1), lambda seconds: None, 0.0)
    assert doubt.code == Code.UNFINISHED_SEARCH
    assert "['rate']" in doubt.sentence


@pytest.mark.slow
def test_chains_in_rival_modes_are_not_trusted():
    """The sign of the slope is not identified, and its prior favours one."""
    y = rng(0).normal(4, 1.1, 60)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0.3) ** 2 + pm.Normal("level", 0, 0.5, shape=60), observed=y)
    target, settings = read_target(model, rng(0), 1.0)[1], Settings(rng(1))
    task = Task(target, settings, Budget(5.0), full_size(target, settings, None))
    assert Code.POOR_MIXING in codes(annealed_bridge(task, [], searches=True).start().estimate)


@pytest.mark.slow
def test_sample_takes_hamiltonian_chains_where_slices_are_slow():
    """The levels and their mean can only move together."""
    y = rng(0).normal(3, 1, 160)
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean", 0, 10), 0.03, shape=160)
        pm.NormalMixture("y", [0.5, 0.5], level[:, None], sigma=[1.0, 1.0], observed=y)
    posterior = mx.sample(model=model, random_seed=0, progressbar=False)["posterior"]
    assert posterior.attrs["sampler"] == "hamiltonian"
    spread = 1 / np.sqrt(160 / (1 + 0.03**2) + 0.01)
    assert posterior["mean"].mean() == pytest.approx(y.mean(), abs=4 * spread / np.sqrt(1000))
    assert posterior["mean"].std() == pytest.approx(spread, rel=4 / np.sqrt(2000))
