"""Hidden Markov models in each spelling, against sums over all the paths of short series."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import special, stats
from support import markov
from support.running import assert_right, run

import pymc_mixml as mx
from pymc_mixml._core.compat import make_result
from pymc_mixml._core.results import labelled
from pymc_mixml._numerics.markov import draw_paths, log_sum_over_paths, smoothed
from pymc_mixml._pymc.density.density import marginal_density
from pymc_mixml._pymc.density.latent import latent_allocations
from pymc_mixml._pymc.density.markov import SummedChain
from pymc_mixml._pymc.graph.batched import ReplayedGraphs
from pymc_mixml._pymc.graph.evaluate import evaluate

rng = np.random.default_rng
QUIET = {"progressbar": False, "cores": 1}
Y = markov.series(7, 3, seed=1, stay=0.6)
MU, MOVE = np.array([0.3, 2.0, 4.5]), rng(0).dirichlet(np.ones(3), 3)
DRAW = {"mu": MU[None], "move": MOVE[None]}


def test_the_kernels_match_a_sum_over_paths():
    table = rng(0).normal(size=(3, 3, 2, 5, 1))
    table[:, :, :, 0], table[0, 1, :, 2:] = table[0, :, :, 0], -np.inf
    paths = markov.all_paths(5, 3)
    logs = table[np.roll(paths, 1, axis=1), paths, 1, np.arange(5), 0].sum(axis=1)
    chances = special.softmax(logs)
    assert log_sum_over_paths(table)[1, 0] == pytest.approx(special.logsumexp(logs))
    expected = np.tensordot(chances, paths[..., None] == np.arange(3), 1)
    assert pytest.approx(expected) == smoothed(table)[:, 1, :, 0].T
    drawn = draw_paths(table.repeat(40_000, axis=-1), rng(1))[1]
    shares = np.bincount(3 ** np.arange(4, -1, -1) @ drawn, minlength=len(paths)) / 40_000
    assert np.all(np.abs(shares - chances) <= 5 * np.sqrt(chances / 40_000) + 1e-4 * (chances > 0))


def likelihood_at(model, draw):
    density = marginal_density(model)
    terms = density.space.program([density.likelihood, *density.potentials.values()])
    return sum(terms(density.space.points_of(draw))).item()


@pytest.mark.parametrize("spelling", markov.SPELLINGS[:-1])
def test_the_likelihood_and_the_states_are_those_of_all_paths(spelling):
    model, (value, states) = markov.model_of(spelling, Y, 3), markov.smoothed_at(Y, MU, MOVE)
    assert likelihood_at(model, DRAW) == pytest.approx(value)
    (chain,) = latent_allocations(model).values()
    assert pytest.approx(states, abs=1e-7) == chain.probabilities(DRAW)[..., 0].T


def test_a_loop_that_predicts_before_its_first_observation_has_no_further_state():
    with pm.Model() as model:
        move, mu = pm.Dirichlet("move", np.ones((3, 3))), pm.Normal("mu", shape=3)
        forward = np.full(3, 1 / 3)
        for value in Y:
            forward = pt.dot(forward, move) * pt.exp(pm.logp(pm.Normal.dist(mu), value))
        pm.Potential("series", pt.log(forward.sum()))
    # Equal chances stay equal under these transitions.
    move = np.array([np.roll([0.6, 0.3, 0.1], i) for i in range(3)])
    found = latent_allocations(model)["series"].probabilities(DRAW | {"move": move[None]})
    assert pytest.approx(markov.smoothed_at(Y, MU, move)[1], abs=1e-7) == found[..., 0].T


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_chain_whose_density_pymc_derives_from_a_scan():
    def step(before, move):
        state = pm.Categorical.dist(move[before])
        return state, collect_default_updates([state])

    def dist(move, first, size):
        return pytensor.scan(step, None, [first], [move], n_steps=len(Y))[0]

    with pm.Model() as model:
        move, mu = pm.Dirichlet("move", np.ones((3, 3))), pm.Normal("mu", shape=3)
        z = pm.CustomDist("z", move, pt.constant(0, dtype="int64"), dist=dist)
        pm.Normal("y", mu[z], 1, observed=Y)
    # From the first state, each has the same chance.
    move = np.vstack([np.full(3, 1 / 3), MOVE[1:]])
    expected = markov.smoothed_at(Y, MU, move)[0]
    assert likelihood_at(model, DRAW | {"move": move[None]}) == pytest.approx(expected)


@pytest.mark.slow
def test_the_summary_and_the_plot_of_a_chain_show_its_states():
    y = markov.series(60, seed=1, gap=6)
    model = markov.model_of("potential", y)
    idata = mx.sample(200, chains=2, model=model, random_seed=0, **QUIET)
    means = mx.summary(idata, model=model, **QUIET).xs("mean", level="statistic")["estimate"]
    assert np.sort(means) == pytest.approx([y[y < 3].mean(), y[y > 3].mean()], abs=0.15)
    assert np.array_equal(mx.plot_membership(idata, model=model, **QUIET).lines[0].get_ydata(), y)
    with pytest.raises(ValueError, match="form a Markov chain"):
        mx.membership(idata, [1.0], model=model, **QUIET)


@pytest.mark.parametrize("axis", [0, 1])
def test_several_series_may_run_along_either_axis(axis):
    both = np.stack([Y[:5], Y[2:]], axis=1 - axis)
    with pm.Model() as model:
        move, mu = pm.Dirichlet("move", np.ones((3, 3))), pm.Normal("mu", shape=3)
        z = pm.Categorical("z", np.full(3, 1 / 3), shape=both.shape)
        along = z.T if axis else z
        pm.Potential("moves", pt.log(3 * move[along[:-1], along[1:]]))
        pm.Normal("y", mu[z], 1, observed=both)
    values, states = zip(*(markov.smoothed_at(y, MU, MOVE) for y in (Y[:5], Y[2:])), strict=True)
    assert likelihood_at(model, DRAW) == pytest.approx(sum(values))
    found = latent_allocations(model)["z"].probabilities(DRAW)[..., 0].T
    assert found == pytest.approx(np.stack(states, axis=1 - axis).reshape(-1, 3))


@pytest.mark.parametrize("lag", [1, 2])
def test_an_observation_may_depend_on_the_state_before_but_no_earlier(lag):
    with pm.Model() as model:
        mu, z = pm.Normal("mu", shape=2), pm.Bernoulli("z", 0.5, shape=len(Y))
        pm.Normal("y", mu[z[lag:]] - 0.5 * mu[z[:-lag]], 1, observed=Y[lag:])
    conditionals = marginal_density(model).conditionals
    if lag == 2:
        assert not conditionals
        return
    assert isinstance(conditionals[z][0], SummedChain)
    means = MU[markov.all_paths(len(Y), 2)]
    logs = stats.norm.logpdf(Y[1:], means[:, 1:] - 0.5 * means[:, :-1]).sum(axis=1)
    expected = special.logsumexp(logs) - len(Y) * np.log(2)
    assert likelihood_at(model, {"mu": MU[None, :2]}) == pytest.approx(expected)


def test_a_scan_with_several_lags_and_outputs_is_unrolled_and_left_unchanged():
    with pm.Model() as model:
        a = pm.Normal("a")
        lagged = {"initial": pt.stack([a, 2 * a]), "taps": [-2, -1]}
        outputs = pytensor.scan(
            lambda y, before, last, total, a: (y + a * before - last, total + last, y * total),
            [pt.as_tensor(Y)],
            [lagged, a, None],
            [a],
            return_updates=False,
        )
    scan = outputs[2].owner.op
    nodes = scan.fgraph.toposort()
    recursion, totals, products = [0.4, 0.8], [0.4], []
    for y in Y:
        products.append(y * totals[-1])
        totals.append(totals[-1] + recursion[-1])
        recursion.append(y + 0.4 * recursion[-2] - recursion[-1])
    expected = np.array([recursion[2:], totals[1:], products])
    assert np.array(evaluate(outputs, {a: 0.4})) == pytest.approx(expected)
    replayed = ReplayedGraphs(model, outputs)({"a": np.array([0.4, 1.0])})
    assert np.array(replayed)[:, 0] == pytest.approx(expected)
    assert scan.fgraph.toposort() == nodes


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["scan", "custom", "loop", "custom_states", "marginalized"])
def test_the_evidence_and_the_draws_are_those_of_all_paths(spelling):
    y = markov.series(10, seed=2, stay=0.6)
    model, (truth, together) = markov.model_of(spelling, y), markov.enumerated(y)
    result = mx.evidence(model=model, random_seed=0, **QUIET)
    assert result["evidence"]["reliable"]
    assert abs(result["evidence"]["log_evidence"] - truth) < 4 * result["evidence"]["se"]
    idata = mx.sample(model=model, allocations=True, random_seed=0, **QUIET)
    (states,) = (x.values for x in idata["posterior"].values() if x.dtype.kind == "i")
    # Four standard errors of a share among 1,000 effective draws.
    assert (states[..., None] == states[..., None, :]).mean((0, 1)) == pytest.approx(
        together, abs=0.06
    )
    found = mx.membership(idata, model=model, coclustering=True, **QUIET)
    assert found["coclustering"].values == pytest.approx(together, abs=0.06)


@pytest.mark.slow
def test_the_step_method_draws_whole_paths():
    y = markov.series(10, seed=2, stay=0.6)
    with markov.model_of("custom_states", y):
        options = {"random_seed": 0, "compute_convergence_checks": False, **QUIET}
        idata = pm.sample(3000, tune=50, chains=1, step=mx.MixtureGibbs(), **options)
    z = idata["posterior"]["z"].values[0]
    assert (z[..., None] == z[:, None]).mean(0) == pytest.approx(markov.enumerated(y)[1], abs=0.06)


@pytest.mark.slow
def test_transitions_that_are_ruled_out_stay_so():
    """A change point: the chain starts in the first state, and never returns to it."""
    y = np.r_[rng(0).normal(size=6), rng(1).normal(2, 1, 5)]
    with pm.Model() as model:
        mu, z = pm.Normal("mu", 0, 3), pm.Bernoulli("z", 0.5, shape=len(y))
        logs = pt.as_tensor([[np.log(0.8), np.log(0.2)], [-np.inf, 0.0]])
        pm.Potential("moves", logs[pt.concatenate([[0], z[:-1]]), z] + np.log(2))
        pm.Normal("y", mu * z, 1, observed=y)
    after = np.arange(len(y)) >= np.arange(len(y) + 1)[:, None]
    chances = 0.8 ** np.arange(len(y) + 1) * np.where(after.any(axis=1), 0.2, 1)
    logs = [stats.multivariate_normal.logpdf(y, cov=np.eye(11) + 9 * np.outer(x, x)) for x in after]
    assert_right(run(model), special.logsumexp(logs, b=chances))


def rows_apart(y, mu, k):
    markov.loop(y, mu, pt.stack([pm.Dirichlet(f"move{i}", np.ones(k)) for i in range(k)]), k)
    return lambda move: {f"move{i}": move[..., i, :] for i in range(k)}


def one_matrix(y, mu, k):
    markov.loop(y, mu, pm.Dirichlet("move", np.ones((k, k))), k)
    return lambda move: {"move": move}


@pytest.mark.parametrize("build", [one_matrix, rows_apart])
def test_relabelling_moves_both_axes_of_the_transitions(build):
    with pm.Model() as model:
        variables = build(Y, pm.Normal("mu", 2, 4, shape=3), 3)
    moves = np.stack([rng(i).dirichlet(200 * row, 30) for i, row in enumerate(MOVE)], axis=1)
    means, order = rng(0).normal(MU, 0.1, (30, 3)), [2, 0, 1]
    values = variables(np.stack([moves, moves[:, order][:, :, order]]))
    values["mu"] = np.stack([means, means[:, order]])
    idata = make_result({"posterior": labelled(values, model, ("chain", "draw"))})
    for draws in mx.relabel(idata, model=model, progressbar=False)["posterior"].values():
        assert draws[0].values == pytest.approx(draws[1].values)
