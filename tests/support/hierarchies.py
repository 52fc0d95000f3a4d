"""Models with a level for each group, and their evidences by closed forms and quadrature."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats


def normal_hierarchy(size, seed=0, centred=True, spread=0.8):
    """Groups of four rows. Given the levels' spread and the errors', the data are normal."""
    rng, groups = np.random.default_rng(seed), size - 3
    y = 1 + rng.normal(0, spread, (groups, 1)) + rng.normal(size=(groups, 4))
    with pm.Model() as model:
        mean, tau, sigma = pm.Normal("mean", 0, 5), pm.LogNormal("tau"), pm.LogNormal("sigma")
        if centred:
            level = pm.Normal("level", mean, tau, shape=groups)
        else:
            level = mean + tau * pm.Normal("level", shape=groups)
        pm.Normal("y", level[:, None], sigma, observed=y)

    def truth():
        grid, step = np.linspace(-4, 1.5, 1500, retstep=True)
        tau, sigma = np.exp(grid)[:, None], np.exp(grid)
        means, variance = y.mean(axis=1), tau**2 + sigma**2 / 4
        logs = -3 * groups * np.log(np.sqrt(2 * np.pi) * sigma) - 2 * y.var(axis=1).sum() / sigma**2
        logs = logs - groups * np.log(2) - (groups - 1) / 2 * np.log(2 * np.pi * variance)
        logs += -np.log(groups) / 2 - groups * means.var() / (2 * variance)
        logs += stats.norm.logpdf(means.mean(), 0, np.sqrt(25 + variance / groups))
        logs += stats.norm.logpdf(grid)[:, None] + stats.norm.logpdf(grid)
        return special.logsumexp(logs) + 2 * np.log(step)

    return model, truth


def _integral(log_density, start, nodes=7):
    """By Gauss and Hermite's rule in every coordinate, around the mode."""
    mode = optimize.minimize(lambda x: -log_density(x), start).x
    steps = 1e-3 * np.eye(len(mode))
    corners = [
        (a * b, a * x + b * y) for x in steps for y in steps for a in (1, -1) for b in (1, -1)
    ]
    values = np.array([sign * log_density(mode + step) for sign, step in corners])
    root = np.linalg.cholesky(np.linalg.inv(-values.reshape(*steps.shape, 4).sum(axis=2) / 4e-6))
    places, weights = special.roots_hermitenorm(nodes)
    logs = [
        log_density(mode + root @ places[i]) + np.sum(np.log(weights[i]) + places[i] ** 2 / 2)
        for i in map(list, itertools.product(range(nodes), repeat=len(mode)))
    ]
    return special.logsumexp(logs) + np.log(np.diag(root)).sum()


_LEVELS, _STEP = np.linspace(-6, 6, 121, retstep=True)
_LOG_WEIGHTS = stats.norm.logpdf(_LEVELS) + np.log(_STEP)


def _log_uniform(logit):
    return special.log_expit(logit) + special.log_expit(-logit)


def _log_normal(x):
    return -np.square(x) / 2 - np.log(2 * np.pi) / 2


def two_responses(groups=60, seed=0):
    """Each row has one of two means, beside its group's level. The labels can switch."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.7, (groups, 1)) + rng.normal(4.0 * (rng.random((groups, 6)) < 0.35))
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", 2, 4, shape=2)
        level = pm.LogNormal("tau") * pm.Normal("level", shape=groups)
        pm.NormalMixture("y", w, level[:, None, None] + mu, 1, observed=y)

    def log_density(x):
        errors = y[..., None] - np.exp(x[3]) * _LEVELS
        rows = np.logaddexp(
            special.log_expit(x[0]) + _log_normal(errors - x[1]),
            special.log_expit(-x[0]) + _log_normal(errors - x[2]),
        )
        prior = _log_uniform(x[0]) + stats.norm.logpdf(x[1:3], 2, 4).sum() + _log_normal(x[3])
        return prior + special.logsumexp(rows.sum(axis=1) + _LOG_WEIGHTS, axis=1).sum()

    return model, lambda: np.log(2) + _integral(log_density, [0.6, 0, 4, -0.4])


def two_kinds_of_level(groups=80, seed=0):
    """The levels come from a mixture, whose two means have different priors."""
    rng = np.random.default_rng(seed)
    y = rng.normal(3.0 * (rng.random(groups) < 0.4), 0.6) + rng.normal(0, 0.7, groups)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", [1, 2], 2)
        pm.Normal("y", pm.NormalMixture("level", w, mu, 0.6, shape=groups), 0.7, observed=y)

    def log_density(x):
        shares = special.log_expit([x[0], -x[0]])
        rows = stats.norm.logpdf(y[:, None], x[1:], np.hypot(0.6, 0.7)) + shares
        prior = _log_uniform(x[0]) + stats.norm.logpdf(x[1:], [1, 2], 2).sum()
        return prior + special.logsumexp(rows, axis=1).sum()

    starts = [0.4, 0, 3], [-0.4, 3, 0]
    return model, lambda: np.logaddexp(*(_integral(log_density, x) for x in starts))


def extra_zeros(groups=100, seed=0):
    """Counts with a level for each group, of which some are zero for another reason."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(rng.normal(1, 0.7, (groups, 1))), (groups, 4))
    y *= rng.random(y.shape) < 0.75
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mean"), pm.LogNormal("tau"), shape=groups)
        pm.ZeroInflatedPoisson("y", pm.Uniform("psi"), pt.exp(level)[:, None], observed=y)

    def log_density(x):
        counts = stats.poisson.logpmf(y[..., None], np.exp(x[1] + np.exp(x[2]) * _LEVELS))
        zeros = np.where(y == 0, special.log_expit(-x[0]), -np.inf)[..., None]
        rows = np.logaddexp(special.log_expit(x[0]) + counts, zeros)
        prior = _log_uniform(x[0]) + _log_normal(x[1:]).sum()
        return prior + special.logsumexp(rows.sum(axis=1) + _LOG_WEIGHTS, axis=1).sum()

    return model, lambda: _integral(log_density, [1, 1, -0.4])


MIXTURES = (two_responses, two_kinds_of_level, extra_zeros)
