"""An importance density: the posterior given a partition, averaged over M sampled partitions.

Given a partition c of the observations, with the labels summed out,

    p(theta | c, y) = p(theta) perm A(theta, c) / Z(c),
    q(theta) = (1 / M) sum_m p(theta | c_m, y).

Here theta includes the weights, A[j, k] = prod_{i in group j} w_k f(y_i | theta_k), perm is the
permanent, and Z(c) adds p(y, z) over the labellings z of c. This holds whether or not the prior is
exchangeable, and the prior density cancels from every ratio of the posterior to q.

The density is that of Frühwirth-Schnatter (2004), with the sum over labellings done exactly.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.elementary import exp
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.labellings import balanced, draw_orders, permanents, reordered
from pymc_mixml._numerics.permanent import log_permanents
from pymc_mixml._numerics.resampling import resample

MAX_K = 16
# An asymmetric prior with a shared scale does not factorise, so its labellings are listed.
MAX_K_LISTED = 7


def refusal(mixture: Mixture) -> str | None:
    """Why the sum over labellings is out of reach, if it is."""
    listed = not mixture.exchangeable and not mixture.components.separable
    limit = MAX_K_LISTED if listed else MAX_K
    if mixture.k <= limit:
        return None
    return (
        f"The sum over labellings is limited to K={limit} for this prior, and K is {mixture.k}. "
        "Use method='smc', which needs no such sum."
    )


@inner_kernel
def _log_permanent_terms(
    natural: Array,
    weights: Array,
    statistics: Array,
    totals: Array,
    entries: Array,
    table: Array,
    out: Array,
) -> None:
    """log perm A for (S, K, D) parameters and (K, D, M) statistics, into (S, M)."""
    k, n_statistics, count = statistics.shape
    first = 2 + (n_statistics & 1)
    for s in range(len(natural)):
        for j in range(k):
            for c in range(k):
                # Taking n w from each column moves a row's maximum to the component that fits it,
                # and not merely the heaviest, so that the permanent cannot underflow needlessly.
                entry, weight, eta = entries[j, c], weights[s, c], natural[s, c]
                x, y, z = statistics[j, 0], statistics[j, 1], statistics[j, first - 1]
                u, v, w = eta[0], eta[1], eta[2] if first == 3 else 0.0
                for m in range(count):
                    entry[m] = u * x[m] + v * y[m] + w * z[m] - weight * totals[m]
                for f in range(first, n_statistics, 2):
                    x, y, u, v = statistics[j, f], statistics[j, f + 1], eta[f], eta[f + 1]
                    for m in range(count):
                        entry[m] += u * x[m] + v * y[m]
        log_permanents(entries, table, out[s])
        mass = 0.0
        for c in range(k):
            mass += weights[s, c]
        for m in range(count):
            out[s, m] += mass * totals[m]


@inner_kernel(reassociate=True)
def _accumulate(terms: Array, offsets: Array, top: Array, total: Array) -> None:
    """Add exp(terms - offsets) along rows to sums kept as total * exp(top)."""
    for s in range(len(terms)):
        row, best = terms[s], top[s]
        for m in range(offsets.size):
            row[m] -= offsets[m]
            best = row[m] if row[m] > best else best
        part = total[s] * exp(top[s] - best)
        for m in range(offsets.size):
            part += exp(row[m] - best)
        top[s], total[s] = best, part


def label_entries(mixture: Mixture, statistics: np.ndarray) -> np.ndarray:
    """Each group's factor in p(y, z) under each label, as if nothing were shared, (M, K, K)."""
    singles = [mixture.components.with_prior(row[None]) for row in mixture.components.prior]
    entries = np.stack([one.log_marginal(statistics[:, :, None]) for one in singles], -1)
    return entries + mixture.log_label_factors(statistics[:, :, :1])


class Conditionals:
    """An equal mixture of the conditionals given M partitions, from their (M, K, D) statistics.

    ``log_joint`` stands for an exchangeable mixture's own, where that has no closed form.
    """

    def __init__(
        self, mixture: Mixture, statistics: np.ndarray, log_joint: np.ndarray | None = None
    ) -> None:
        self.mixture, self.statistics = mixture, statistics
        k, components = mixture.k, mixture.components
        if mixture.exchangeable:
            # One labelling stands for all.
            log_joint = mixture.log_joint(statistics) if log_joint is None else log_joint
            self.log_normalisers = log_joint + math.lgamma(k + 1)
        elif components.separable:
            # Z(c) is itself a permanent.
            self._entries, scale = balanced(label_entries(mixture, statistics).transpose(1, 2, 0))
            scale += mixture.log_label_normaliser(statistics[..., 0].sum(1))
            self.log_normalisers = permanents(self._entries) + scale
        else:
            self._orders = np.array(list(itertools.permutations(range(k))))
            self._listed = np.stack([mixture.log_joint(statistics[:, o]) for o in self._orders], 1)
            self.log_normalisers = log_sum(self._listed, 1)

    def sample(self, count: int, rng: np.random.Generator) -> Draws:
        mixture, chosen = self.mixture, rng.integers(len(self.statistics), size=count)
        if mixture.exchangeable:
            return mixture.draw_given(self.statistics[chosen], rng)
        if mixture.components.separable:
            orders = draw_orders(self._entries[:, :, chosen], rng).T.argsort(axis=1)
        else:
            orders = self._orders[[resample(self._listed[m], 1, rng)[0] for m in chosen]]
        return mixture.draw_given(reordered(self.statistics[chosen], orders), rng)

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Draws, np.ndarray]:
        """Draws with their log importance weights."""
        draws = self.sample(count, rng)
        return draws, self.log_ratio(draws)

    def aligned(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Flat posterior draws under the labels that `log_ratio` needs, which here are any."""
        return draws

    def _blocks(self, draws: Draws) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yields slices of the flat draws and of the partitions, with their log permanents."""
        k = self.mixture.k
        natural, weights = self.mixture.natural(draws), self.mixture.mean_weights(draws)
        width = 64 if k < 12 else 32
        batch = int(np.clip(0.1 / (width * self.mixture.pair_cost), 1, 1024))
        for first in range(0, len(self.statistics), width):
            columns = slice(first, first + width)
            block = self.statistics[columns].transpose(1, 2, 0).copy()
            count, totals = block.shape[2], block[:, 0].sum(axis=0)
            scratch = np.empty((k, k, count)), np.empty((2**k, count))
            for start in range(0, len(natural), batch):
                rows = slice(start, start + batch)
                out = np.empty((len(natural[rows]), count))
                _log_permanent_terms(natural[rows], weights[rows], block, totals, *scratch, out)
                yield rows, columns, out
                checkpoint()

    def log_terms(self, draws: Draws) -> np.ndarray:
        """log of conditional density over prior density, for S draws and each partition, (S, M)."""
        terms = np.empty((*draws.shape, len(self.statistics)))
        for rows, columns, values in self._blocks(draws):
            terms[rows, columns] = values
        return terms - self.log_normalisers

    def log_ratio(self, draws: Draws, log_likelihood: np.ndarray | None = None) -> np.ndarray:
        """log of prior times likelihood over this mixture's density, in the draws' shape."""
        if log_likelihood is None:
            log_likelihood = self.mixture.log_likelihood(draws)
        top, total = np.full(log_likelihood.size, -1e300), np.zeros(log_likelihood.size)
        for rows, columns, values in self._blocks(draws.flat()):
            _accumulate(values, self.log_normalisers[columns], top[rows], total[rows])
        with np.errstate(divide="ignore"):
            log_density = top + np.log(total / len(self.statistics))
        return log_likelihood - log_density.reshape(draws.shape)
