"""Small mixtures whose evidence and posterior means come from summing over every allocation.

Nothing here uses the package's kernels: blocks are integrated by textbook formulae or on a grid.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, softmax

import pymc_mixml as mx

Y = np.array([-1.9, -1.1, 0.2, 1.4, 2.1, 2.9, 0.7])
COUNTS = np.array([0, 1, 7, 2, 9, 4, 1])
EXPOSURE = np.array([0.5, 1.0, 2.0, 1.5, 1.0, 0.7, 3.0])
TRIALS = np.array([5, 8, 9, 12, 10, 6, 4])
WAITS = np.array([0.1, 0.4, 3.0, 0.2, 7.5, 1.1, 0.6])
TABLE = np.column_stack([Y, [0.3, -0.8, 1.9, 2.2, 0.4, 3.1, -0.5]])
TALLIES = np.array([[5, 0, 1], [4, 1, 0], [0, 3, 4], [1, 2, 6], [3, 3, 0], [0, 0, 2], [6, 1, 1]])
ANSWERS = pd.DataFrame(
    {"a": list("xxyzzxy"), "b": [0, 0, 1, 1, 1, 0, 1], "c": [1, 1, 0, 0, 1, 1, 0]}
)
N = len(Y)
PSI, KAPPA, NU, CENTRE = np.array([[2.0, 0.4], [0.4, 1.0]]), 0.3, 4.5, np.array([0.5, 1.0])


def grid(law, low=-9.0, high=7.0, size=2000):
    """Midpoints on the log scale, with their log prior masses."""
    edges = np.linspace(low, high, size + 1)
    x = np.exp((edges[1:] + edges[:-1]) / 2)
    return x, law.logpdf(x) + np.log(x * (edges[1] - edges[0]))


def average(log_masses, log_marginal, mean):
    log_terms = log_masses + log_marginal
    return logsumexp(log_terms, axis=-1), np.sum(softmax(log_terms, axis=-1) * mean, axis=-1)


def normal_given(rows, variance, centre, spread):
    """Log marginal and posterior mean of mu ~ N(centre, spread), one observation at a time."""
    total = np.zeros(np.broadcast(variance, centre, spread).shape)
    for y in Y[rows]:
        total = total + stats.norm.logpdf(y, centre, np.sqrt(variance + spread))
        gain = spread / (spread + variance)
        centre, spread = centre + gain * (y - centre), gain * variance
    return total, centre + 0 * total


def own_scale(law, power, centres=(0.0,) * 3, spread=lambda variance: 4.0, **limits):
    """Blocks whose variance is x**power for an x with this law."""
    x, log_masses = grid(law, **limits)
    return lambda rows, j: average(
        log_masses, *normal_given(rows, x**power, centres[j], spread(x**power))
    )


def gamma_rate(events, exposure, log_base, a, b):
    def block(rows, j):
        shape, rate = a + events[rows].sum(), b + exposure[rows].sum()
        ratio = gammaln(shape) - shape * np.log(rate) - gammaln(a) + a * np.log(b)
        return log_base[rows].sum() + ratio, shape / rate

    return block


def lognormal_rate(rows, j):
    rate, log_masses = grid(stats.lognorm(0.8, scale=np.e))
    return average(log_masses, stats.poisson.logpmf(COUNTS[rows, None], rate).sum(axis=0), rate)


def beta_binomial(rows, j):
    a, b = 2 + COUNTS[rows].sum(), 3 + (TRIALS - COUNTS)[rows].sum()
    ways = stats.binom.logpmf(COUNTS, TRIALS, 0.5) + TRIALS * np.log(2)
    return ways[rows].sum() + betaln(a, b) - betaln(2, 3), a / (a + b)


def dirichlet_items(items, alpha):
    def block(rows, j):
        total, means = 0.0, []
        for counts in items:
            a = np.full(counts.shape[1], alpha)
            for row in counts[rows]:
                total += stats.dirichlet_multinomial.logpmf(row, a, row.sum())
                a = a + row
            means.append(a[0] / a.sum())
        return total, means[0]

    return block


def wishart_groups(groups, table=TABLE, centre=CENTRE, psi=PSI, nu=NU):
    """Groups that share one covariance, by Student-t predictions; the means are of column 0."""
    total, means, d = 0.0, [], table.shape[1]
    for rows in groups:
        mean, kappa = centre, KAPPA
        for y in table[rows]:
            shape = psi * (kappa + 1) / (kappa * (nu - d + 1))
            total += stats.multivariate_t.logpdf(y, mean, shape, nu - d + 1)
            psi = psi + kappa / (kappa + 1) * np.outer(y - mean, y - mean)
            mean, kappa, nu = mean + (y - mean) / (kappa + 1), kappa + 1, nu + 1
        means.append(mean[0])
    return total, means


def wishart_full(rows, j):
    total, means = wishart_groups([rows])
    return total, means[0]


def wishart_diagonal(rows, j):
    parts = [
        wishart_groups([rows], TABLE[:, [c]], CENTRE[[c]], PSI[[c]][:, [c]], NU - 1) for c in (0, 1)
    ]
    return parts[0][0] + parts[1][0], parts[0][1][0]


def regression(rows, j):
    if not rows:
        return 0.0, CENTRE[0]
    design = np.column_stack([np.ones(N), TABLE[:, 1]])
    prior, x = np.linalg.inv(design.T @ design / N) / KAPPA, design[rows]
    spread = np.eye(len(rows)) + x @ prior @ x.T
    mean = CENTRE + prior @ x.T @ np.linalg.solve(spread, Y[rows] - x @ CENTRE)
    return stats.multivariate_t.logpdf(Y[rows], x @ CENTRE, spread * 2 / NU, NU), mean[0]


@dataclass(frozen=True, eq=False)
class Case:
    build: Callable
    # (rows, label) -> log marginal and posterior mean, each along the grid of a shared quantity.
    block: Callable | None
    # From a posterior, the draws of the per-component quantity that `block` gives the mean of.
    quantity: Callable = lambda posterior: posterior["mu"].values
    alpha: tuple = (1.0, 1.0)
    fixed: bool = False
    log_masses: object = (0.0,)
    joint: Callable | None = None
    hyper: bool = False

    def model(self):
        with pm.Model() as model:
            built = self.build()
        return built if isinstance(built, pm.Model) else model

    def weights(self, posterior):
        if self.fixed:
            return np.array(self.alpha)
        w = posterior["w"].values
        return w if w.ndim == 3 else np.stack([w, 1 - w], axis=-1)

    @functools.cached_property
    def truth(self):
        """The log evidence, and the posterior mean of each weight times its quantity."""
        alpha, k = np.array(self.alpha), len(self.alpha)
        block = functools.cache(lambda rows, j: self.block(list(rows), j))
        log_joints, moments = [], []
        for z in map(np.array, itertools.product(range(k), repeat=N)):
            groups = [np.flatnonzero(z == j).tolist() for j in range(k)]
            sizes = np.bincount(z, minlength=k)
            if self.joint:
                log_marginal, means = self.joint(groups)
            else:
                logs, means = zip(*(block(tuple(g), j) for j, g in enumerate(groups)), strict=True)
                log_marginal, means = average(
                    np.array(self.log_masses), sum(logs), np.reshape(means, (k, -1))
                )
            if self.fixed:
                log_prior, weights = sizes @ np.log(alpha), alpha
            else:
                log_prior = np.sum(gammaln(alpha + sizes) - gammaln(alpha))
                log_prior += gammaln(alpha.sum()) - gammaln(alpha.sum() + N)
                weights = (alpha + sizes) / (alpha.sum() + N)
            log_joints.append(log_prior + log_marginal)
            moments.append(weights * means)
        return logsumexp(log_joints), softmax(log_joints) @ np.array(moments)


def flat(k=2):
    return pm.Dirichlet("w", np.ones(k))


def means(k=2, **kwargs):
    return pm.Normal("mu", 0, 2, shape=k, **kwargs)


def normal_mixture(sigma, k=2):
    pm.NormalMixture("y", flat(k), means(k), sigma, observed=Y)


def conjugate():
    tau = pm.Gamma("tau", 2, 1.5, shape=3)
    pm.NormalMixture("y", flat(3), pm.Normal("mu", 0, tau=tau / 5, shape=3), tau=tau, observed=Y)


def explicit_shared():
    z = pm.Categorical("z", flat(), shape=N)
    pm.Normal("y", means()[z], pm.HalfCauchy("sigma", 1.0), observed=Y)


def asymmetric_list():
    w = pm.Beta("w", 3, 1.5)
    mu = [pm.Normal(f"mu{j}", centre, 2) for j, centre in enumerate((-1, 2))]
    parts = [pm.Normal.dist(mu[j], pm.HalfNormal(f"sigma{j}", 1.5)) for j in range(2)]
    pm.Mixture("y", pm.math.stack([w, 1 - w]), parts, observed=Y)


def asymmetric_shared():
    mu = pm.Normal("mu", np.array([-1.0, 0.5, 2.0]), 2)
    w = pm.Dirichlet("w", np.array([0.5, 1.0, 2.0]))
    pm.NormalMixture("y", w, mu, pm.HalfCauchy("sigma", 1.0), observed=Y)


def hyper_rate():
    tau = pm.Gamma("tau", 2, pm.Gamma("rate", 3, 2), shape=2)
    pm.NormalMixture("y", flat(), means(), tau=tau, observed=Y)


def hyper_means():
    mu = pm.Normal("mu", pm.Normal("centre", 1, 2), pm.HalfNormal("spread", 2), shape=2)
    pm.NormalMixture("y", flat(), mu, 0.8, observed=Y)


def bernoulli_allocations():
    z = pm.Bernoulli("z", 1 - pm.Uniform("w", 0, 1), shape=N)
    rate = pm.Gamma("rate", 2, 0.5, shape=2)
    pm.Poisson("y", pm.math.switch(z, rate[1], rate[0]) * pm.Data("e", EXPOSURE), observed=COUNTS)


def known_components():
    pm.Mixture("y", flat(), [pm.StudentT.dist(3, -1), pm.Laplace.dist(2, 1)], observed=Y)


def known_block(rows, j):
    return (stats.t(3, -1), stats.laplace(2))[j].logpdf(Y[rows]).sum(), 1.0


def family_model(y, family, concentration=1.0):
    return lambda: mx.mixture_model(y, 2, family=family, concentration=concentration)


def wishart_model(covariance):
    return family_model(TABLE, mx.families.MvNormal(CENTRE, KAPPA, NU, PSI, covariance))


def first_of(name):
    return lambda posterior: posterior[name].values[..., 0]


def named(name):
    return lambda posterior: posterior[name].values


SIGMA, SIGMA_MASSES = grid(stats.halfcauchy(), -7, 12, 400)
RATE, RATE_MASSES = grid(stats.gamma(3, scale=0.5), -6, 3.5, 60)
TAU = grid(stats.expon(), -9, 9, 300)[0]
TAU_MASSES = stats.gamma(2, scale=1 / RATE[:, None]).logpdf(TAU) + np.log(TAU * 18 / 300)
SPREAD, SPREAD_MASSES = grid(stats.halfnorm(scale=2), -11, 3, 90)
CENTRES = np.linspace(-11, 13, 121)[:, None]
HYPER_MASSES = (SPREAD_MASSES + stats.norm(1, 2).logpdf(CENTRES) + np.log(0.2)).ravel()
POISSON_BASE = COUNTS * np.log(EXPOSURE) - gammaln(COUNTS + 1)

CASES = {
    "conjugate": Case(
        conjugate,
        own_scale(stats.gamma(2, scale=1 / 1.5), -1, spread=lambda variance: 5 * variance),
        alpha=(1.0,) * 3,
    ),
    "independent": Case(
        lambda: normal_mixture(pm.InverseGamma("variance", 2, 1, shape=2) ** 0.5),
        own_scale(stats.invgamma(2), 1, high=10),
    ),
    "half_normal": Case(
        lambda: normal_mixture(pm.HalfNormal("sigma", 1.5, shape=2)),
        own_scale(stats.halfnorm(scale=1.5), 2, low=-15),
    ),
    "uniform": Case(
        lambda: normal_mixture(pm.Uniform("sigma", 0.3, 2.0, shape=2)),
        own_scale(stats.uniform(0.3, 1.7), 2, low=np.log(0.3), high=np.log(2)),
    ),
    "log_scale": Case(
        lambda: normal_mixture(pm.math.exp(pm.Normal("log_sigma", -0.2, 0.7, shape=2))),
        own_scale(stats.lognorm(0.7, scale=np.exp(-0.2)), 2),
    ),
    "tabulated": Case(
        lambda: normal_mixture(pm.TruncatedNormal("sigma", 1.0, 0.6, lower=0.4, shape=2)),
        own_scale(stats.truncnorm(-1, np.inf, 1, 0.6), 2, low=np.log(0.4), high=2),
    ),
    "fixed_weights": Case(
        lambda: pm.NormalMixture("y", [0.7, 0.3], means(), np.array([1.0, 0.6]), observed=Y),
        lambda rows, j: normal_given(rows, (1.0, 0.36)[j], 0.0, 4.0),
        alpha=(0.7, 0.3),
        fixed=True,
    ),
    "explicit_shared": Case(
        explicit_shared,
        lambda rows, j: normal_given(rows, SIGMA**2, 0.0, 4.0),
        log_masses=SIGMA_MASSES,
    ),
    "asymmetric_list": Case(
        asymmetric_list,
        own_scale(stats.halfnorm(scale=1.5), 2, (-1.0, 2.0), low=-15),
        lambda posterior: np.stack([posterior["mu0"], posterior["mu1"]], axis=-1),
        alpha=(3.0, 1.5),
    ),
    "asymmetric_shared": Case(
        asymmetric_shared,
        lambda rows, j: normal_given(rows, SIGMA**2, (-1.0, 0.5, 2.0)[j], 4.0),
        alpha=(0.5, 1.0, 2.0),
        log_masses=SIGMA_MASSES,
    ),
    "hyper_rate": Case(
        hyper_rate,
        lambda rows, j: average(TAU_MASSES, *normal_given(rows, 1 / TAU, 0.0, 4.0)),
        log_masses=RATE_MASSES,
        hyper=True,
    ),
    "hyper_means": Case(
        hyper_means,
        lambda rows, j: [x.ravel() for x in normal_given(rows, 0.64, CENTRES, SPREAD**2)],
        log_masses=HYPER_MASSES,
        hyper=True,
    ),
    "poisson": Case(
        family_model(COUNTS, mx.families.Poisson(2, 0.5, EXPOSURE), 0.4),
        gamma_rate(COUNTS, EXPOSURE, POISSON_BASE, 2, 0.5),
        named("rate"),
        alpha=(0.4, 0.4),
    ),
    "bernoulli_allocations": Case(
        bernoulli_allocations, gamma_rate(COUNTS, EXPOSURE, POISSON_BASE, 2, 0.5), named("rate")
    ),
    "lognormal_rate": Case(
        lambda: pm.Mixture(
            "y", flat(), pm.Poisson.dist(pm.LogNormal("rate", 1, 0.8, shape=2)), observed=COUNTS
        ),
        lognormal_rate,
        named("rate"),
    ),
    "exponential": Case(
        family_model(WAITS, mx.families.Exponential(2, 1.5)),
        gamma_rate(np.ones(N), WAITS, np.zeros(N), 2, 1.5),
        named("rate"),
    ),
    "binomial": Case(
        family_model(COUNTS, mx.families.Binomial(TRIALS, 2, 3)), beta_binomial, named("p")
    ),
    "multinomial": Case(
        family_model(TALLIES, mx.families.Multinomial(0.7)),
        dirichlet_items([TALLIES], 0.7),
        first_of("p"),
    ),
    "latent_class": Case(
        family_model(ANSWERS, mx.families.LatentClass(0.7)),
        dirichlet_items([pd.get_dummies(ANSWERS[c]).to_numpy(int) for c in ANSWERS], 0.7),
        first_of("p_a"),
    ),
    "mvnormal": Case(wishart_model("full"), wishart_full, first_of("mu")),
    "mvnormal_diagonal": Case(wishart_model("diagonal"), wishart_diagonal, first_of("mu")),
    "mvnormal_shared": Case(wishart_model("shared"), None, first_of("mu"), joint=wishart_groups),
    "regression": Case(
        family_model(Y, mx.families.Regression(TABLE[:, 1], True, CENTRE, KAPPA, NU, 2.0)),
        regression,
        first_of("beta"),
    ),
    "known_components": Case(known_components, known_block, lambda posterior: 1.0),
}


# The data and the family of each case that a family can build.
FAMILIES = {
    "poisson": (COUNTS, mx.families.Poisson(2, 0.5, EXPOSURE)),
    "regression": (Y, mx.families.Regression(TABLE[:, 1], True, CENTRE, KAPPA, NU, 2.0)),
    "latent_class": (ANSWERS, mx.families.LatentClass(0.7)),
    "mvnormal": (TABLE, mx.families.MvNormal(CENTRE, KAPPA, NU, PSI)),
    "mvnormal_shared": (TABLE, mx.families.MvNormal(CENTRE, KAPPA, NU, PSI, "shared")),
    "mvnormal_diagonal": (TABLE, mx.families.MvNormal(CENTRE, KAPPA, NU, PSI, "diagonal")),
    "binomial": (COUNTS, mx.families.Binomial(TRIALS, 2, 3)),
    "multinomial": (TALLIES, mx.families.Multinomial(0.7)),
    "exponential": (WAITS, mx.families.Exponential(2, 1.5)),
}


@functools.cache
def _block(name, rows):
    return CASES[name].block(list(rows), 0)[0]


def log_marginal(name, labels, k):
    """log p(y | z) under one of those families."""
    groups = [np.flatnonzero(labels == j).tolist() for j in range(k)]
    joint = CASES[name].joint
    return joint(groups)[0] if joint else sum(_block(name, tuple(rows)) for rows in groups)


def summary(result):
    group = result["evidence"]
    return float(group["log_evidence"]), float(group["se"]), bool(group["reliable"])


def assert_evidence(result, truth, slack=0.003):
    value, se, reliable = summary(result)
    assert reliable, result["evidence"].attrs["reason"]
    assert abs(value - truth) <= 4.5 * se + slack


def assert_mean(draws, expected):
    """Chains, (chain, draw), average to the expected value within their Monte Carlo error."""
    se = draws.std() / np.sqrt(az.ess(draws, method="mean"))
    assert abs(draws.mean() - expected) <= 4.5 * se + 1e-3
