"""The description of a finite mixture that the array algorithms work on.

    p(y | w, theta) = prod_i sum_k w_k f(y_i | theta_k),    w ~ Dirichlet(a), or w is fixed.

With w integrated out, allocations z that put n_k of the n observations in component k have

    p(z) = Gamma(A) / Gamma(A + n) * prod_k Gamma(a_k + n_k) / Gamma(a_k),    A = sum_k a_k.

If every a_k is a, a partition into t groups has the prior V_K(t) prod Gamma(a + n_k) / Gamma(a),
with V_K(t) = K! / (K - t)! * Gamma(K a) / Gamma(K a + n) (Miller and Harrison 2018).
In shapes, K counts components, D features, P parameters of a component, and S draws.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr, gammaln, log_softmax, softmax

from pymc_mixml._conjugate import sweep
from pymc_mixml._conjugate.components import LOG_PRIOR, Components
from pymc_mixml._conjugate.gaps import EXPECT, GIVEN, IMPUTE, WEIGH, Gaps, complete, completion_for
from pymc_mixml._conjugate.hyperprior import COMPONENT, Hyperprior, log_priors, set_entries
from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint, thread_map
from pymc_mixml._numerics.labellings import reordered
from pymc_mixml._numerics.random import new_stream

# A grouped column costs about as much to allocate as this many single observations.
_GROUPING_GAIN = 100
# Stands for the log of a weight or probability of zero, so that 0 * log stays finite.
LOG_ZERO = -700.0


class Draws(NamedTuple):
    """Parameter values with any leading shape."""

    theta: np.ndarray  # (..., K, P)
    log_weights: np.ndarray  # (..., K)
    hyper: np.ndarray  # (..., H)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_weights.shape[:-1]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return Draws(*map(function, self))

    def take(self, *index: int | slice | np.ndarray | None) -> "Draws":
        return self.map(lambda array: array[index])

    def flat(self) -> "Draws":
        count, leading = int(np.prod(self.shape)), len(self.shape)
        return self.map(lambda array: array.reshape(count, *array.shape[leading:]))

    def permuted(self, orders: np.ndarray) -> "Draws":
        return Draws(reordered(self.theta, orders), reordered(self.log_weights, orders), self.hyper)

    @staticmethod
    def join(parts: Sequence["Draws"], axis: int = 0) -> "Draws":
        return Draws(*(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Mixture:
    components: Components
    # The Dirichlet's concentration, (K,), or the weights themselves if they are fixed.
    weights: np.ndarray
    fixed_weights: bool = False
    hyperprior: Hyperprior = field(default_factory=Hyperprior.none)

    def __post_init__(self) -> None:
        components = self.components
        if not components.prior.dtype == components.features.dtype == np.float64:
            raise TypeError(f"{type(components).__name__} must hold prior and features as float64.")

    @property
    def k(self) -> int:
        return self.components.k

    @property
    def n(self) -> int:
        return self.components.features.shape[1]

    @property
    def n_statistics(self) -> int:
        return len(self.components.features)

    @property
    def has_hyperprior(self) -> bool:
        return len(self.hyperprior.laws) > 0

    @property
    def free_parameters(self) -> int:
        return self.components.free_parameters + (self.k - 1) * (not self.fixed_weights)

    @cached_property
    def exchangeable(self) -> bool:
        links = self.hyperprior.links
        rows = []
        for j, (weight, prior) in enumerate(zip(self.weights, self.components.prior, strict=True)):
            own_links = np.delete(links[links[:, COMPONENT] == j], COMPONENT, 1)
            rows.append(np.concatenate([[weight], prior, own_links.ravel()]))
        return all(
            row.shape == rows[0].shape and np.allclose(row, rows[0], rtol=1e-10, atol=1e-13)
            for row in rows[1:]
        )

    @property
    def gaps(self) -> Gaps | None:
        return self.components.gaps

    @cached_property
    def whole_rows(self) -> np.ndarray | slice:
        """The observations whose features are their own."""
        return slice(None) if self.gaps is None else np.delete(np.arange(self.n), self.gaps.rows)

    @cached_property
    def columns(self) -> tuple[np.ndarray, int]:
        """Their padded features and their number, with equal ones grouped where that pays."""
        features = self.components.features[:, self.whole_rows]
        # Equal columns share a projection, and unequal ones all but never do.
        direction = np.random.default_rng(0).uniform(1, 2, self.n_statistics)
        most = self.n // _GROUPING_GAIN if self.gaps is None else 0
        if most and len(np.unique(direction @ features[:, : 2 * most])) <= most:
            keys = np.einsum("f,fi->i", direction, features)
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            if len(first) <= most:
                return sweep.pad(np.vstack([counts, features[1:, first]])), len(first)
        return sweep.pad(features), features.shape[1]

    @cached_property
    def least_statistics(self) -> np.ndarray:
        """(D,): zero for features that are never negative. Under that, a draw is undefined."""
        return np.where(self.components.features.min(axis=1) >= 0, 0.0, -np.inf)

    @property
    def is_grouped(self) -> bool:
        return self.gaps is None and self.columns[1] < self.n

    @cached_property
    def log_marginals_alone(self) -> np.ndarray:
        """Each column's marginal as a component's only member, (K, columns), or (1, columns) if
        all components agree, or empty where it depends on the other components."""
        components, (features, count) = self.components, self.columns
        if self.k == 1 or self.has_hyperprior or not (components.separable and components.width):
            return np.empty((0, 0))
        statistics = features[:, :count].T[:, None].copy()
        statistics[..., 0] = 1.0
        rows = components.prior[: 1 if self.exchangeable else self.k]
        return np.stack([components.with_prior(row[None]).log_marginal(statistics) for row in rows])

    @cached_property
    def pass_cost(self) -> float:
        """Nominal seconds to evaluate the likelihood once."""
        incomplete = 0.0 if self.gaps is None else self.k * len(self.gaps.rows) * self.gaps.cost
        return costs.likelihood(self.k, self.columns[0].shape[1], self.n_statistics) + incomplete

    @cached_property
    def sweep_cost(self) -> float:
        """Nominal seconds of one Gibbs sweep."""
        groups = self.columns[1] if self.is_grouped else 0
        slow = groups + len(self.hyperprior.laws)
        return costs.gibbs_sweep(self.k, self.pass_cost, self.components.draw_cost, slow)

    @property
    def pair_cost(self) -> float:
        """Nominal seconds to evaluate one conditional at one draw."""
        return costs.conditional(self.k, self.n_statistics)

    def subset(self, rows: np.ndarray) -> "Mixture":
        """The mixture on some observations. Its likelihood is right only up to a constant."""
        components = copy.copy(self.components)
        components.features = components.features[:, rows]
        components.coordinates = components.coordinates[rows]
        components.gaps = self.gaps and self.gaps.among(rows)
        return replace(self, components=components)

    def resized(self, k: int) -> "Mixture":
        """With k components that each have the first one's prior, and no hyperprior."""
        components = self.components.with_prior(self.components.prior[:1].repeat(k, axis=0))
        weight = 1 / k if self.fixed_weights else self.weights[0]
        other = Mixture(components, np.full(k, weight), self.fixed_weights)
        # The cached properties that need not be worked out again.
        vars(other).update(columns=self.columns, exchangeable=True)
        return other

    def prior_at(self, hyper: np.ndarray) -> np.ndarray:
        """The components' prior with the leading hyperparameters set."""
        prior = self.components.prior.copy()
        for h, value in enumerate(hyper):
            set_entries(self.hyperprior, h, value, prior)
        return prior

    def fixing(self, hyper: np.ndarray) -> "Mixture":
        """The mixture given values of its leading hyperparameters."""
        rest = self.hyperprior
        for _ in hyper:
            rest = rest.without_first()
        components = self.components.with_prior(self.prior_at(hyper))
        return replace(self, components=components, hyperprior=rest)

    def natural(self, draws: Draws) -> np.ndarray:
        """Natural parameters with the log weights folded in, (..., K, D)."""
        natural = self.components.natural(draws.theta)
        natural[..., 0] += draws.log_weights
        return natural

    def _completed(
        self,
        natural: np.ndarray,
        job: int,
        statistics: np.ndarray | None = None,
        rng: np.random.Generator | None = None,
        responsibilities: np.ndarray | None = None,
    ) -> Iterator[tuple[float, np.ndarray]]:
        """A `gaps` job for each of S parameters: its value, and (K, m) responsibilities."""
        completion = completion_for(self.gaps, natural.shape[1])
        stream, unused = new_stream(rng or np.random.default_rng(0)), np.zeros(natural.shape[1:])
        for s, eta in enumerate(np.ascontiguousarray(natural)):
            if responsibilities is not None:
                completion.responsibilities[:] = responsibilities[s].T
            sums = unused if statistics is None else statistics[s]
            yield complete(completion, eta, sums, job, stream), completion.responsibilities.T

    def _sums(
        self, draws: Draws, with_statistics: bool, cores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over the rows: of the log sums of their terms, and of their expected features."""
        natural = self.natural(draws.flat())
        values = np.empty(len(natural))
        statistics = np.zeros(natural.shape if with_statistics else (0, 0, 0))
        features, count = self.columns
        cost = len(natural) * self.pass_cost
        # Pieces for the threads, each short enough for Ctrl-C to be seen.
        pieces = max(cores if cost > 1e-3 else 1, int(cost / 0.1))
        size = max(1, -(-len(natural) // pieces))

        def work(start: int) -> None:
            rows, scratch = slice(start, start + size), sweep.block_scratch(self.k)
            sweep.expect_each(
                features, natural[rows], count, values[rows], statistics[rows], scratch
            )
            if self.gaps is not None:
                job, sums = (EXPECT, statistics[rows]) if with_statistics else (WEIGH, None)
                values[rows] += [value for value, _ in self._completed(natural[rows], job, sums)]
            checkpoint()

        thread_map(work, range(0, len(natural), size), cores)
        return values.reshape(draws.shape), statistics

    def _expect(
        self, draws: Draws, with_statistics: bool, cores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        values, statistics = self._sums(draws, with_statistics, cores)
        return values + self.components.log_base - self.log_normaliser(draws), statistics

    def log_likelihood(self, draws: Draws, cores: int = 1) -> np.ndarray:
        return self._expect(draws, False, cores)[0]

    def expectation(self, draws: Draws, cores: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Log likelihoods, (S,), and expected statistics, (S, K, D), of S draws."""
        return self._expect(draws, True, cores)

    def mean_weights(self, draws: Draws) -> np.ndarray:
        """Over the observations, for flat draws, (S, K)."""
        return np.exp(draws.log_weights)

    def log_normaliser(self, draws: Draws) -> np.ndarray | float:
        """What the likelihood loses if the weights in `natural` do not sum to one."""
        return 0.0

    def log_tilt(self, draws: Draws) -> np.ndarray | float:
        """What the objective of a posterior mode has beside the prior and the likelihood."""
        return self.components.log_tilt(draws.theta[..., : self.components.width])

    def maximise(self, statistics: np.ndarray, current: Draws, penalised: bool) -> Draws:
        """The M step for (S, K, D) statistics."""
        with np.errstate(all="ignore"):
            theta = self.components.maximise(statistics, current.theta, penalised)
        if self.fixed_weights:
            return current._replace(theta=theta)
        counts = np.maximum(statistics[..., 0] + penalised * (self.weights - 1), 0.0)
        return Draws(theta, safe_log(counts / counts.sum(axis=-1, keepdims=True)), current.hyper)

    def log_terms(self, natural: np.ndarray) -> np.ndarray:
        """log(weight x density) less the base, (S, K, D) -> (S, K, n)."""
        flat = natural.reshape(-1, self.n_statistics) @ self.components.features
        terms = flat.reshape(*natural.shape[:2], self.n)
        if self.gaps is not None:
            terms[..., self.gaps.rows] = self.gaps.log_terms(natural)
        return terms

    def responsibilities(self, draw: Draws) -> np.ndarray:
        """Each observation's probabilities over components under one draw, (n, K)."""
        return softmax(self.log_terms(self.natural(draw)[None])[0], axis=0).T

    def expected_statistics(
        self, responsibilities: np.ndarray, natural: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of (S, K, n) responsibilities, and their entropy.

        Missing values follow ``natural``, (S, K, D), and their entropy is counted too.
        """
        rows, entropy = self.whole_rows, entr(responsibilities).sum(axis=(1, 2))
        statistics = responsibilities[..., rows] @ self.components.features[:, rows].T
        if self.gaps is not None:
            jobs = self._completed(
                natural, GIVEN, statistics, responsibilities=responsibilities[..., self.gaps.rows]
            )
            entropy += [value for value, _ in jobs]
        return statistics, entropy

    def labels(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Allocations given parameters, (..., n)."""
        return self.labels_under(self.natural(draws.flat()), rng).reshape(*draws.shape, self.n)

    def labels_under(self, natural: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(S, n) from natural parameters, (S, any, D)."""
        out = np.empty((len(natural), self.n), dtype=np.int64)
        keys = rng.integers(0, 2**64, len(natural), dtype=np.uint64)
        features, count = self.columns
        if count < self.n:
            features = sweep.pad(self.components.features)
        sweep.labels_each(features, natural, keys, out, sweep.block_scratch(natural.shape[1]))
        if self.gaps is not None:
            for each, (_, marks) in zip(
                out, self._completed(natural, IMPUTE, rng=rng), strict=True
            ):
                each[self.gaps.rows] = marks.argmax(axis=0)
        return out

    def statistics(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Statistics of allocations drawn given parameters, (..., K, D)."""
        found = self.statistics_under(self.natural(draws.flat()), rng)
        return found.reshape(*draws.shape, self.k, self.n_statistics)

    def statistics_under(self, natural: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same from natural parameters, (S, K, D)."""
        out, work = np.empty(natural.shape), sweep.block_scratch(self.k)
        features, count = self.columns
        keys = rng.integers(0, 2**64, (len(natural), 1), dtype=np.uint64)
        if self.is_grouped:
            for eta, key, statistics in zip(natural, keys, out, strict=True):
                sweep.allocate_groups(features, eta, count, key, statistics, work)
        else:
            sweep.allocate_each(features, natural, count, keys, out, work)
        if self.gaps is not None:
            list(self._completed(natural, IMPUTE, out, rng))
        return out

    def statistics_of(self, labels: np.ndarray) -> np.ndarray:
        """(S, n) -> (S, K, D)."""
        statistics = np.zeros((len(labels), self.k, self.n_statistics))
        sweep.add_up(labels, self.components.features.T.copy(), statistics)
        return statistics

    def draw_log_weights(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.fixed_weights:
            return np.broadcast_to(safe_log(self.weights), counts.shape).copy()
        # In log space, because a small concentration gives weights that underflow.
        shape = self.weights + counts
        logs = np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape
        return log_softmax(logs, axis=-1) if logs.size else logs

    def draw_given(self, statistics: np.ndarray, rng: np.random.Generator) -> Draws:
        """Independent draws given (..., K, D) statistics, at typical hyperparameters."""
        counts = statistics[..., 0]
        log_weights = self.draw_log_weights(counts, rng)
        hyper = self.hyperprior.typical()
        theta = self.components.with_prior(self.prior_at(hyper)).draw(statistics, new_stream(rng))
        return Draws(theta, log_weights, np.tile(hyper, (*counts.shape[:-1], 1)))

    def log_label_factors(self, counts: np.ndarray) -> np.ndarray:
        """Each component's factor in p(z), (..., K) -> (..., K)."""
        if self.fixed_weights:
            return counts * safe_log(self.weights)
        return gammaln(self.weights + counts) - gammaln(self.weights)

    def log_label_normaliser(self, total: np.ndarray) -> np.ndarray:
        """The factor in p(z) that depends only on the number of observations."""
        mass = self.weights.sum()
        return np.zeros_like(total) if self.fixed_weights else gammaln(mass) - gammaln(mass + total)

    def log_allocation_prior(self, counts: np.ndarray) -> np.ndarray:
        """log p(z) from its counts, (..., K) -> (...)."""
        return self.log_label_factors(counts).sum(-1) + self.log_label_normaliser(counts.sum(-1))

    def log_joint(self, statistics: np.ndarray) -> np.ndarray:
        """log p(y, z) less the base, (..., K, D) -> (...)."""
        return self.components.log_marginal(statistics) + self.log_allocation_prior(
            statistics[..., 0]
        )

    def log_weight_prior(self, log_weights: np.ndarray) -> np.ndarray:
        if self.fixed_weights:
            return np.zeros(log_weights.shape[:-1])
        normaliser = gammaln(self.weights.sum()) - gammaln(self.weights).sum()
        return normaliser + log_weights @ (self.weights - 1)

    def log_prior(self, draws: Draws) -> np.ndarray:
        """Log prior density, in the coordinates of `Draws`."""
        flat, components = draws.flat().map(np.ndarray.copy), self.components
        out, address = np.empty(flat.shape), components.addresses[LOG_PRIOR]
        prior, work = components.prior.copy(), components.scratch()
        log_priors(self.hyperprior, address, prior, flat.theta, flat.hyper, out, work)
        return out.reshape(draws.shape) + self.log_weight_prior(draws.log_weights)

    def rounding_error(self, draws: Draws) -> float:
        """About how many nats of the log likelihood rounding costs, at the worst draw."""
        natural = self.natural(draws.flat())
        statistics = self.expectation(draws.flat())[1]
        return float(np.abs(natural * statistics).sum(axis=(1, 2)).max() * np.finfo(float).eps)


def safe_log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, np.exp(LOG_ZERO)))


def log_labellings(k: np.ndarray, t: np.ndarray) -> np.ndarray:
    """In how many ways t groups can take labels from K."""
    return np.where(t <= k, gammaln(k + 1) - gammaln(np.abs(k - t) + 1), -np.inf)


def log_partition_prior(k: np.ndarray, t: np.ndarray, n: Any, concentration: float) -> np.ndarray:
    """log V_K(t): what depends on K in the prior of a partition of n rows into t groups."""
    return log_labellings(k, t) + gammaln(k * concentration) - gammaln(k * concentration + n)
