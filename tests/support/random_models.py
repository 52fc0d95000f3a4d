"""Small random models, each with a twin in NumPy and SciPy from which brute force gives answers.

A model is made of priors, transforms, links, constants, indexing, allocations and likelihoods. It
may have a missing value, data containers, dimensions and awkward names.
"""

import contextlib
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.ifelse import ifelse
from scipy import special, stats

DRAWS = 40_000


class Twin(NamedTuple):
    """A quantity in the model, and its draws from the prior along a last axis."""

    graph: object
    draws: np.ndarray


class Prior(NamedTuple):
    make: Callable
    law: object


def spike(rng, size):
    return rng.normal(0, 2, size) * (rng.random(size) > 0.4)


def humps(rng, size, share):
    return np.where(rng.random(size) < share, rng.normal(-2, 0.5, size), rng.normal(1, 1, size))


def laplace_without_constant(value):
    return -abs(value)


REAL = {
    "normal": Prior(lambda n, **k: pm.Normal(n, 0.5, 2, **k), stats.norm(0.5, 2)),
    "student": Prior(lambda n, **k: pm.StudentT(n, nu=4, sigma=1.5, **k), stats.t(4, 0, 1.5)),
    "laplace": Prior(lambda n, **k: pm.Laplace(n, 0, 1.5, **k), stats.laplace(0, 1.5)),
    "logistic": Prior(lambda n, **k: pm.Logistic(n, 0, 1, **k), stats.logistic()),
    "uniform": Prior(lambda n, **k: pm.Uniform(n, -3, 4, **k), stats.uniform(-3, 7)),
    "gumbel": Prior(lambda n, **k: pm.Gumbel(n, 0, 2, **k), stats.gumbel_r(0, 2)),
    "truncated": Prior(
        lambda n, **k: pm.TruncatedNormal(n, 0, 2, lower=-2, **k), stats.truncnorm(-1, np.inf, 0, 2)
    ),
    "custom": Prior(
        lambda n, **k: pm.CustomDist(n, logp=laplace_without_constant, **k), stats.laplace()
    ),
    "spike": Prior(
        lambda n, **k: pm.Mixture(
            n, [0.4, 0.6], [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, 2)], **k
        ),
        spike,
    ),
    "two_humps": Prior(
        lambda n, **k: pm.NormalMixture(n, [0.3, 0.7], [-2, 1], [0.5, 1], **k),
        lambda rng, size: humps(rng, size, 0.3),
    ),
    "censored": Prior(
        lambda n, **k: pm.Censored(n, pm.Normal.dist(0, 2), -1, 2, **k),
        lambda rng, size: rng.normal(0, 2, size).clip(-1, 2),
    ),
}
POSITIVE = {
    "gamma": Prior(lambda n, **k: pm.Gamma(n, 3, 2, **k), stats.gamma(3, 0, 0.5)),
    "inverse_gamma": Prior(lambda n, **k: pm.InverseGamma(n, 3, 3, **k), stats.invgamma(3, 0, 3)),
    "log_normal": Prior(
        lambda n, **k: pm.LogNormal(n, 0.25, 0.5, **k), stats.lognorm(0.5, 0, np.exp(0.25))
    ),
    "half_normal": Prior(lambda n, **k: pm.HalfNormal(n, 2, **k), stats.halfnorm(0, 2)),
    "half_cauchy": Prior(lambda n, **k: pm.HalfCauchy(n, 1, **k), stats.halfcauchy()),
    "exponential": Prior(lambda n, **k: pm.Exponential(n, 0.5, **k), stats.expon(0, 2)),
    "weibull": Prior(lambda n, **k: pm.Weibull(n, 2, 1.5, **k), stats.weibull_min(2, 0, 1.5)),
    "bounded": Prior(lambda n, **k: pm.Uniform(n, 0.5, 3, **k), stats.uniform(0.5, 2.5)),
    "wald": Prior(lambda n, **k: pm.Wald(n, 1, 2, **k), stats.invgauss(0.5, 0, 2)),
}
UNIT = {
    "beta": Prior(lambda n, **k: pm.Beta(n, 2, 3, **k), stats.beta(2, 3)),
    "flat": Prior(lambda n, **k: pm.Uniform(n, 0, 1, **k), stats.uniform()),
    "upper_half": Prior(lambda n, **k: pm.Uniform(n, 0.5, 1, **k), stats.uniform(0.5, 0.5)),
    "triangular": Prior(lambda n, **k: pm.Triangular(n, 0, 1, 0.25, **k), stats.triang(0.25)),
}
PRIORS = {"real": REAL, "positive": POSITIVE, "unit": UNIT}
# For each kind of parameter: the kind of variable behind it, and the link in PyTensor or NumPy.
LINKS = {
    "real": {
        "affine": ("real", lambda m, x: 2 * x - 1),
        "negated": ("real", lambda m, x: -x),
        "absolute": ("real", lambda m, x: abs(x - 1)),
        "capped": ("real", lambda m, x: m.minimum(x, 2)),
        "clipped": ("real", lambda m, x: m.clip(x, -2, 1.5)),
        "window": ("real", lambda m, x: x + 2 * ((x > 1) & (x < 2))),
        "switched": ("real", lambda m, x: m.where(x < -1, 0, x)),
        "bump": ("real", lambda m, x: x + 2 * m.exp(-4 * (x + 2) ** 4)),
        "tanh": ("real", lambda m, x: 3 * m.tanh(x)),
        "floored": ("real", lambda m, x: m.floor(x)),
        "logarithm": ("positive", lambda m, x: m.log(x)),
    },
    "positive": {
        "root": ("positive", lambda m, x: m.sqrt(x)),
        "precision": ("positive", lambda m, x: x**-0.5),
        "reciprocal": ("positive", lambda m, x: 1 / x),
        "offset": ("positive", lambda m, x: x + 1),
        "floor": ("positive", lambda m, x: m.maximum(x, 1)),
        "cap": ("positive", lambda m, x: m.minimum(x, 1.5)),
        "times_true": ("positive", lambda m, x: x * np.array(True)),
        "exponential": ("real", lambda m, x: m.exp(x / 4)),
        "softplus": ("real", lambda m, x: m.log1p(m.exp(x)) + 0.25),
    },
    "unit": {
        "complement": ("unit", lambda m, x: 1 - x),
        "squared": ("unit", lambda m, x: x**2),
        "kept_inside": ("unit", lambda m, x: m.clip(x, 0.05, 0.95)),
        "logistic": ("real", lambda m, x: 1 / (1 + m.exp(-x))),
        "odds": ("positive", lambda m, x: x / (1 + x)),
    },
}
CONSTANTS = {
    "real": [0, 1, -2, np.array(True), 0.5],
    "positive": [1, 2, np.array(True), 0.75],
    "unit": [0.5, 0.25],
}
# The kinds of the parameters, the PyMC class with its arguments, and the SciPy law.
LIKELIHOODS = {
    "normal": (("real", "positive"), pm.Normal, lambda a, b: {"mu": a, "sigma": b}, stats.norm),
    "student": (
        ("real", "positive"),
        pm.StudentT,
        lambda a, b: {"nu": 3, "mu": a, "sigma": b},
        lambda a, b: stats.t(3, a, b),
    ),
    "laplace": (("real", "positive"), pm.Laplace, lambda a, b: {"mu": a, "b": b}, stats.laplace),
    "gamma": (
        ("positive",),
        pm.Gamma,
        lambda a: {"alpha": 2, "beta": a},
        lambda a: stats.gamma(2, 0, 1 / a),
    ),
    "exponential": (
        ("positive",),
        pm.Exponential,
        lambda a: {"lam": a},
        lambda a: stats.expon(0, 1 / a),
    ),
    "poisson": (("positive",), pm.Poisson, lambda a: {"mu": a}, stats.poisson),
    "negative_binomial": (
        ("unit",),
        pm.NegativeBinomial,
        lambda p: {"n": 2, "p": p},
        lambda p: stats.nbinom(2, p),
    ),
    "binomial": (("unit",), pm.Binomial, lambda p: {"n": 6, "p": p}, lambda p: stats.binom(6, p)),
    "bernoulli": (("unit",), pm.Bernoulli, lambda p: {"p": p}, stats.bernoulli),
}
FORMS = ["batch", "list", "categorical", "bernoulli", "grouped", "gated", "one_hot", "potential"]
# Names that the package or ArviZ uses for something else, and some that are no identifiers.
ODD_NAMES = ["allocation", "value", "sample", "probability", "cluster", "lp", "mode", "se", "size"]
ODD_NAMES += ["permutation", "number", "a b", "x[0]", "v.1", "w-1", "2nd", "\u03bc"]
ROW_DIMS, COMPONENT_DIMS = ["observation", "row id", "column"], ["component", "k", "groups"]


class Composer:
    """Builds one model. Half are mostly plain, so that the kernels get their share."""

    def __init__(self, seed):
        self.rng, self.recipe = np.random.default_rng([seed, 11]), []
        self.oddness = self.pick([0.12, 0.6])
        self.k, self.n = self.pick([2, 2, 3]), self.pick([4, 6])
        odd_names = self.rng.permutation(ODD_NAMES).tolist() if self.has("odd_names") else []
        self._names = itertools.chain(odd_names, (f"v{i}" for i in itertools.count()))
        self._has_data, self._has_dims = self.has("data"), self.has("dims")
        self._dims = {kind: self.pick(x) for kind, x in (("n", ROW_DIMS), ("k", COMPONENT_DIMS))}
        # The prior's draws of the plain variables, by name.
        self.draws = {}
        # Draws that the constraints allow, and the log likelihood of any further observations.
        self.allowed, self.further = np.ones(DRAWS, dtype=bool), 0.0
        with pm.Model() as self.model:
            self.log_likelihood = self.observe()

    def pick(self, options):
        chosen = list(options)[self.rng.integers(len(options))]
        self.recipe += [chosen] if isinstance(chosen, str) else []
        return chosen

    def odd(self, share=1.0):
        return self.rng.random() < share * self.oddness

    def has(self, feature, chance=0.3):
        found = self.rng.random() < chance
        self.recipe += [feature] * found
        return found

    def data(self, values):
        return pm.Data(next(self._names), values) if self._has_data else pt.as_tensor(values)

    def along(self, size, kind="k"):
        """The arguments that give a vector this size."""
        if not self._has_dims or size != getattr(self, kind):
            return {"shape": size}
        self.model.add_coord(self._dims[kind], [f"{kind}{i}" for i in range(size)])
        return {"dims": self._dims[kind]}

    def variable(self, kind, size):
        name = next(self._names)
        twin = self._variable(kind, size, name)
        self.draws[name] = twin.draws
        if size == 1 and twin.graph.type.shape == (None,):
            # PyMC does not know a mixture's length, and would refuse to broadcast it.
            twin = Twin(pt.specify_shape(twin.graph, (1,)), twin.draws)
        return twin

    def _variable(self, kind, size, name):
        table = PRIORS[kind]
        chosen = self.pick(table) if self.odd() or kind == "positive" else next(iter(table))
        (make, law), shape, options = table[chosen], (size, DRAWS), self.along(size)
        if chosen in ("normal", "gamma") and self.odd(2):
            return self.hierarchical(chosen, name, size)
        if kind == "real" and self.has("free_humps", 0.08):
            share = pm.Dirichlet(f"{name}_shares", np.ones(2))
            rv = pm.NormalMixture(name, share, [-2, 1], [0.5, 1], **options)
            return Twin(rv, humps(self.rng, shape, self.rng.random(DRAWS)))
        if callable(law):
            return Twin(make(name, **options), law(self.rng, shape))
        draws = law.rvs(shape, random_state=self.rng)
        cut = self.pick(["ordered", "log", "interval", "none", "wall"]) if self.odd(0.7) else ""
        if chosen == "custom" or (
            cut == "ordered" and (size == 1 or kind != "real" or chosen in ("uniform", "truncated"))
        ):
            cut = ""
        if cut == "ordered":
            options |= {"transform": transforms.ordered, "initval": np.linspace(-1, 1, size)}
            self.allowed &= (np.diff(draws, axis=0) > 0).all(axis=0)
        elif cut == "log" and chosen in (
            "gamma",
            "half_normal",
            "exponential",
            "normal",
            "laplace",
        ):
            # Chained onto a default log transform, it keeps the values above one.
            options |= {"transform": transforms.log, "initval": np.full(size, 2.0)}
            self.allowed &= (draws > (kind == "positive")).all(axis=0)
        elif cut == "interval" and kind != "unit" and chosen not in ("bounded", "uniform"):
            options |= {"default_transform": transforms.Interval(0.25, 3), "initval": np.ones(size)}
            self.allowed &= ((draws > 0.25) & (draws < 3)).all(axis=0)
        elif cut == "none":
            options["default_transform"] = None
        rv = make(name, **options)
        if cut == "wall":
            limit = np.quantile(draws, 0.8)
            pm.Potential(f"{name}_wall", pt.switch(rv[0] > limit, -np.inf, 0))
            self.allowed &= draws[0] <= limit
        return Twin(rv, draws)

    def hierarchical(self, family, name, size):
        self.recipe.append("hyperprior")
        scale = self.linked("positive", 1, 3)
        if self.odd(0.5):
            # An observed variable as a parameter.
            self.recipe.append("observed_parameter")
            seen = pm.LogNormal(f"{name}_seen", pt.log(scale.graph), 1, observed=[1.5])
            self.further += stats.lognorm.logpdf(1.5, 1, 0, scale.draws[0])
            scale = Twin(seen, 1.5)
        if family == "normal":
            draws = self.rng.normal(0, scale.draws, (size, DRAWS))
            return Twin(pm.Normal(name, 0, scale.graph, shape=size), draws)
        draws = self.rng.gamma(3, 1 / scale.draws, (size, DRAWS))
        return Twin(pm.Gamma(name, 3, scale.graph, shape=size), draws)

    def linked(self, kind, size, boost=1.0):
        if not self.odd(1.3 * boost):
            return self.variable(kind, size)
        source, link = LINKS[kind][self.pick(LINKS[kind])]
        graph, draws = self.variable(source, size)
        return Twin(link(pt, graph), link(np, draws))

    def parameter(self, kind, may_be_common):
        """One value for each component."""
        k, constant = self.k, self.pick(CONSTANTS[kind])
        if may_be_common and self.rng.random() < 0.6:
            if self.rng.random() < 0.4:
                return Twin(pt.as_tensor([constant] * k), np.full((k, 1), float(constant)))
            graph, draws = self.linked(kind, 1)
            return Twin(pt.repeat(graph, k), draws.repeat(k, axis=0))
        graph, draws = self.linked(kind, k)
        edit = (
            self.pick(
                ["set", "join", "stack", "reverse", "repeat", "sort", "ifelse", "mask", "sum"]
            )
            if self.odd()
            else ""
        )
        if edit in ("set", "join", "stack", "mask"):
            graph = {
                "set": lambda: pt.set_subtensor(graph[0], constant),
                "join": lambda: pt.concatenate([[constant], graph[1:]]),
                "stack": lambda: pt.stack([constant, *(graph[j] for j in range(1, k))]),
                "mask": lambda: pt.set_subtensor(graph[np.arange(k) == 0], constant),
            }[edit]()
            draws = np.vstack([np.full(DRAWS, float(constant)), draws[1:]])
        elif edit in ("reverse", "repeat"):
            index = slice(None, None, -1) if edit == "reverse" else [0, 0, 2][:k]
            graph, draws = graph[index], draws[index]
        elif edit == "sort":
            graph, draws = pt.sort(graph), np.sort(draws, axis=0)
        elif edit == "ifelse":
            graph = ifelse(graph[0] > 0.75, graph, graph / 2)
            draws = np.where(draws[0] > 0.75, draws, draws / 2)
        elif edit == "sum" and kind != "unit":
            graph, draws = pt.cumsum(graph), draws.cumsum(axis=0)
        return Twin(pm.Deterministic(next(self._names), graph) if self.odd() else graph, draws)

    def weights(self):
        k, name = self.k, next(self._names)
        how = self.pick(["dirichlet", "dirichlet", "fixed", "sticks", *["softmax"] * self.odd()])
        if how == "dirichlet":
            alpha = self.pick([np.ones(k), np.full(k, 0.5), np.arange(1, k + 1)])
            return Twin(
                pm.Dirichlet(name, alpha, **self.along(k)), self.rng.dirichlet(alpha, DRAWS).T
            )
        if how == "fixed":
            fixed = np.array([0.25, 0.75] if k == 2 else [0.25, 0.5, 0.25])
            return Twin(self.data(fixed), fixed[:, None])
        if how == "softmax":
            graph, draws = self.variable("real", k)
            return Twin(pt.special.softmax(graph, axis=0), special.softmax(draws, axis=0))
        sticks = self.linked("unit", k - 1)
        pieces = [
            [v[0], 1 - v[0]] if k == 2 else [v[0], (1 - v[0]) * v[1], (1 - v[0]) * (1 - v[1])]
            for v in sticks
        ]
        return Twin(pt.stack(pieces[0]), np.array(pieces[1]))

    def observe(self):
        kernels = ["normal", "normal", "poisson", "exponential", "binomial"]
        kinds, family, named, law = LIKELIHOODS[self.pick(LIKELIHOODS if self.odd() else kernels)]
        form = self.pick(FORMS if self.odd(1.5) else FORMS[:3])
        self.k = 2 if form == "bernoulli" else self.k
        k, n, w = self.k, self.n, self.weights()
        graphs, draws = zip(
            *(self.parameter(kind, i > 0) for i, kind in enumerate(kinds)), strict=True
        )
        # Data near what the model makes, so that the prior's draws cover the posterior.
        typical = (
            np.quantile(
                x[:, self.allowed if x.shape[1] > 1 else [0]], self.rng.uniform(0.15, 0.85, n)
            )
            for x in draws
        )
        y = law(*typical).rvs(random_state=self.rng)

        def log_density(*parameters):
            frozen = law(*parameters)
            return (frozen.logpmf if y.dtype.kind == "i" else frozen.logpdf)(y[:, None, None])

        terms, observed = log_density(*draws), {"observed": y}
        if form != "potential" and self.has("missing", 0.2):
            is_missing = np.arange(n) == self.rng.integers(n)
            observed = {"observed": np.where(is_missing, np.nan, y)}
            terms = np.where(is_missing[:, None, None], 0.0, terms)
        elif form != "potential" and self._has_data:
            observed = {"observed": self.data(y)}
        if self._has_dims and form != "potential":
            observed |= self.along(n, "n")
        if form == "batch":
            pm.Mixture("y", w.graph, family.dist(**named(*graphs)), **observed)
        elif form == "list":
            parts = [family.dist(**named(*(g[j] for g in graphs))) for j in range(k)]
            pm.Mixture("y", w.graph, parts, **observed)
        elif form == "potential":
            logs = pt.log(w.graph) + pm.logp(family.dist(**named(*graphs)), self.data(y)[:, None])
            pm.Potential("y", pm.math.logsumexp(logs, axis=1).sum())
        elif form == "bernoulli":
            z = pm.Bernoulli("z", w.graph[1], **self.along(n, "n"))
            family("y", **named(*(pt.switch(z, g[1], g[0]) for g in graphs)), **observed)
        elif form == "grouped":
            who = self.rng.permutation(n) // 2
            z = pm.Categorical("z", w.graph, shape=n // 2)[self.data(who)]
            family("y", **named(*(g[z] for g in graphs)), **observed)
            terms = np.array([terms[who == group].sum(axis=0) for group in range(n // 2)])
        else:
            z = pm.Categorical("z", w.graph, **self.along(n, "n"))
            chosen = [g[z] for g in graphs]
            if form == "one_hot":
                chosen = [(pt.eq(z[:, None], np.arange(k)) * g).sum(axis=1) for g in graphs]
            elif form == "gated":
                # Rows before a change point ignore their allocations.
                x, change = self.rng.permutation(np.linspace(-3, 4, n)), self.variable("real", 1)
                chosen = [
                    pt.switch(x > change.graph[0], c, g[0])
                    for c, g in zip(chosen, graphs, strict=True)
                ]
                terms = np.where(x[:, None, None] > change.draws, terms, terms[:, :1])
            family("y", **named(*chosen), **observed)
        self.log_terms = np.broadcast_to(terms + np.log(w.draws), (len(terms), k, DRAWS))
        return special.logsumexp(self.log_terms, axis=1).sum(axis=0) + self.further

    @cached_property
    def posterior_weights(self):
        return special.softmax(
            np.where(self.allowed, np.fmax(self.log_likelihood, -np.inf), -np.inf)
        )

    def coclustering(self):
        """The probability that two allocations are equal."""
        is_heavy = self.posterior_weights > 1e-9
        shares = special.softmax(self.log_terms[..., is_heavy], axis=1)
        matrix = np.einsum("iks,jks,s->ij", shares, shares, self.posterior_weights[is_heavy])
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def brute_force(self):
        """The log evidence, its standard error, and the effective number of draws behind it."""
        logs = np.fmax(np.broadcast_to(self.log_likelihood, DRAWS)[self.allowed], -np.inf)
        ratios = np.exp(logs - logs.max())
        se = ratios.std() / ratios.mean() / np.sqrt(len(logs))
        return logs.max() + np.log(ratios.mean()), se, ratios.sum() ** 2 / (ratios @ ratios)


def compose(seed):
    """The first model from this seed on whose evidence brute force can settle."""
    for attempt in itertools.count():
        # PyTensor refuses some operations on booleans.
        with np.errstate(all="ignore"), contextlib.suppress(TypeError):
            composer = Composer(1000 * seed + attempt)
            if composer.allowed.sum() > 1000 and composer.brute_force()[2] > 300:
                return composer
