"""One hidden Markov model as people write it, and its answers by listing all paths."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

# The means are N(CENTRE, SCALE), the errors standard, and the rows of transitions Dirichlet.
CENTRE, SCALE = 1.0, 3.0


def concentration(k):
    return 1 + 2 * np.eye(k)


def series(n, k=2, seed=0, gap=2.5, stay=0.85):
    rng, states = np.random.default_rng(seed), [0]
    for _ in range(n - 1):
        states.append(states[-1] if rng.random() < stay else (states[-1] + rng.integers(1, k)) % k)
    return gap * np.array(states) + rng.normal(size=n)


def _emissions(y, mu):
    return pm.logp(pm.Normal.dist(mu, 1), y[..., None])


def _scanned(step, sequences, first, fixed):
    return pytensor.scan(step, sequences, first, fixed, return_updates=False)


def _forward(y, mu, move, k):
    def step(now, past, logs):
        return now + pt.logsumexp(past[:, None] + logs, axis=0)

    emitted = _emissions(y, mu)
    return pt.logsumexp(_scanned(step, [emitted[1:]], [emitted[0] - np.log(k)], [pt.log(move)])[-1])


def scan(y, mu, move, k):
    pm.Potential("series", _forward(y, mu, move, k))


def custom(y, mu, move, k):
    def logp(value, mu, move, _):
        return _forward(value, mu, move, k)

    pm.CustomDist(
        "series", mu, move, np.zeros(len(y)), logp=logp, signature="(k),(k,k),(t)->(t)", observed=y
    )


def loop(y, mu, move, k):
    """It predicts after each observation, the last included, and sums over the second axis."""
    past = np.full(k, -np.log(k))
    for value in y:
        past = pt.logsumexp(pt.log(move).T + (past + _emissions(np.array(value), mu)), axis=1)
    pm.Potential("series", pt.logsumexp(past))


def scaled(y, mu, move, k):
    """Hamilton's filter, whose first prediction is replaced by equal chances."""

    def step(value, predicted, mu, move):
        joint = predicted * pt.exp(_emissions(value, mu))
        return pt.dot(joint / joint.sum(), move), pt.log(joint.sum())

    _, logs = _scanned(step, [pt.as_tensor(y)], [pt.as_tensor(np.full(k, 1 / k)), None], [mu, move])
    pm.Potential("series", logs.sum())


def potential(y, mu, move, k):
    z = pm.Categorical("z", np.full(k, 1 / k), shape=len(y))
    pm.Potential("moves", pt.log(k * move[z[:-1], z[1:]]).sum())
    pm.Normal("y", mu[z], 1, observed=y)


def custom_states(y, mu, move, k):
    def logp(z, move, _):
        return pt.log(move[z[:-1], z[1:]]).sum() - np.log(k)

    z = pm.CustomDist("z", move, 0 * y, logp=logp, signature="(k,k),(t)->(t)", dtype="int64")
    pm.Normal("y", mu[z], 1, observed=y)


def extras(y, mu, move, k):
    chain = pytest.importorskip("pymc_extras").distributions.DiscreteMarkovChain
    z = chain("z", P=move, init_dist=pm.Categorical.dist(np.full(k, 1 / k)), shape=len(y))
    pm.Normal("y", mu[z], 1, observed=y)


WAYS = (scan, custom, loop, scaled, potential, custom_states, extras)
SPELLINGS = [*(way.__name__ for way in WAYS), "marginalized"]


def model_of(spelling, y, k=2):
    if spelling == "marginalized":
        return pytest.importorskip("pymc_extras").marginalize(model_of("extras", y, k), ["z"])
    with pm.Model() as model:
        move, mu = pm.Dirichlet("move", concentration(k)), pm.Normal("mu", CENTRE, SCALE, shape=k)
        next(way for way in WAYS if way.__name__ == spelling)(y, mu, move, k)
    return model


def all_paths(n, k):
    return np.array(list(itertools.product(range(k), repeat=n)))


def log_path_prior(paths, alpha, starts=(0,)):
    """With the transitions integrated out. Each series starts in any state with equal chances."""
    k, is_step = len(alpha), ~np.isin(np.arange(1, paths.shape[1]), starts)
    marks = paths[..., None] == np.arange(k)
    counts = np.einsum("pti,ptj->pij", marks[:, :-1][:, is_step] * 1.0, marks[:, 1:][:, is_step])

    def log_beta(x):
        return special.gammaln(x).sum(axis=(-2, -1)) - special.gammaln(x.sum(-1)).sum(-1)

    return log_beta(alpha + counts) - log_beta(alpha) - len(starts) * np.log(k)


def enumerated(y, k=2):
    """The log evidence, and the probability that two times share a state."""
    paths = all_paths(len(y), k)
    same = paths[:, :, None] == paths[:, None]
    covariances = np.eye(len(y)) + SCALE**2 * same
    squares = np.linalg.solve(covariances, (y - CENTRE)[:, None])[..., 0] @ (y - CENTRE)
    logs = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    logs += log_path_prior(paths, concentration(k))
    return special.logsumexp(logs), np.tensordot(special.softmax(logs), same, 1)


def smoothed_at(y, mu, move):
    """The log likelihood at these parameters, and each time's probabilities, (n, K)."""
    paths = all_paths(len(y), len(mu))
    logs = np.log(move[paths[:, :-1], paths[:, 1:]]).sum(axis=1) - np.log(len(mu))
    logs += stats.norm.logpdf(y, mu[paths]).sum(axis=1)
    marks = paths[..., None] == np.arange(len(mu))
    return special.logsumexp(logs), np.tensordot(special.softmax(logs), marks, 1)
