"""Passes over the observations: the likelihood, the E step, and draws of the allocations.

All start from log(w_k f(y_i | theta_k)) = base_i + natural_k . features_i. Its log sum over k is
the observation's log likelihood, and its softmax the responsibilities. The work goes in blocks, and
component by component, so that it vectorises.

``features`` is (D, padded n), with each column's multiplicity in row 0, and ``natural`` is
(K, D) with the log weights added to column 0.
"""

import numpy as np

from pymc_mixml._numerics.elementary import exp, log
from pymc_mixml._numerics.jit import Array, inner_kernel, kernel
from pymc_mixml._numerics.random import binomial, uniform_at
from pymc_mixml._numerics.vectors import WIDTH, load, store, vector_rows, where

BLOCK = 256
# Loops run over whole multiples of this, which leaves the vectorised code no scalar remainder.
LANES = 32
# From this many features on, several components are worked at once, on so many features a pass.
_MANY_FEATURES, _STREAMS = 8, 12


def pad(features: np.ndarray) -> np.ndarray:
    length = -(-features.shape[1] // LANES) * LANES
    padded = vector_rows(len(features) * length // WIDTH).reshape(len(features), length)
    padded[:, : features.shape[1]] = features
    return padded


def block_scratch(k: int) -> np.ndarray:
    return vector_rows((k + 3) * BLOCK // WIDTH).reshape(k + 3, BLOCK)


@inner_kernel(reassociate=True)
def dot(left: Array, right: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@inner_kernel(reassociate=True)
def _sum_where(values: Array, labels: Array, label: float, size: int) -> float:
    total = 0.0
    for i in range(size):
        value = values[i]
        total += value if labels[i] == label else 0.0
    return total


@inner_kernel
def _linear_predictor(features: Array, natural: Array, start: int, size: int, out: Array) -> None:
    # Four features a pass cut the traffic through ``out``; those left over go first.
    constant, first = natural[0], 2 + (natural.size & 1)
    x, y = features[1, start:], features[first - 1, start:]
    a, b = natural[1], natural[2] if first == 3 else 0.0
    for i in range(size):
        out[i] = constant + a * x[i] + b * y[i]
    if (natural.size - first) & 2:
        x, y = features[first, start:], features[first + 1, start:]
        a, b, first = natural[first], natural[first + 1], first + 2
        for i in range(size):
            out[i] += a * x[i] + b * y[i]
    for f in range(first, natural.size, 4):
        x, y, a, b = features[f, start:], features[f + 1, start:], natural[f], natural[f + 1]
        u, v, c, d = (
            features[f + 2, start:],
            features[f + 3, start:],
            natural[f + 2],
            natural[f + 3],
        )
        for i in range(size):
            out[i] += a * x[i] + b * y[i] + c * u[i] + d * v[i]


@inner_kernel
def _linear_predictors(features: Array, natural: Array, start: int, size: int, work: Array) -> None:
    """Adds to ``work``. Each feature that is loaded serves three components."""
    k, n_statistics = natural.shape
    for j in range(0, k, 3):
        second, third = min(j + 1, k - 1), min(j + 2, k - 1)
        for first in range(1, n_statistics, _STREAMS):
            last = min(first + _STREAMS, n_statistics)
            for v in range(0, size // WIDTH, 2):
                a, b, c = load(work[j], v), load(work[second], v), load(work[third], v)
                d, e, g = load(work[j], v + 1), load(work[second], v + 1), load(work[third], v + 1)
                for f in range(first, last):
                    x, y = load(features[f, start:], v), load(features[f, start:], v + 1)
                    p, q, r = natural[j, f], natural[second, f], natural[third, f]
                    a, b, c = a + p * x, b + q * x, c + r * x
                    d, e, g = d + p * y, e + q * y, g + r * y
                for row, one, other in ((j, a, d), (second, b, e), (third, c, g)):
                    store(work[row], v, one)
                    store(work[row], v + 1, other)


@inner_kernel(reassociate=True)
def _add_weighted(features: Array, start: int, size: int, work: Array, statistics: Array) -> None:
    """Each feature but the first, weighted by the rows of ``work``. Three by two at a time."""
    k, n_statistics = statistics.shape
    for f in range(1, n_statistics, 2):
        x, y = features[f, start:], features[min(f + 1, n_statistics - 1), start:]
        for j in range(0, k, 3):
            p, q, r = work[j], work[min(j + 1, k - 1)], work[min(j + 2, k - 1)]
            a = b = c = d = e = g = 0.0
            for i in range(size):
                a, b, c = a + p[i] * x[i], b + q[i] * x[i], c + r[i] * x[i]
                d, e, g = d + p[i] * y[i], e + q[i] * y[i], g + r[i] * y[i]
            for row, one, other in ((j, a, d), (j + 1, b, e), (j + 2, c, g)):
                if row < k:
                    statistics[row, f] += one
                    if f + 1 < n_statistics:
                        statistics[row, f + 1] += other


@inner_kernel
def weigh(features: Array, natural: Array, start: int, count: int, work: Array) -> float:
    """The block's log likelihood.

    Rows of ``work`` get the K unnormalised responsibilities, their total, and the log density.
    """
    k = len(natural)
    size = (count + LANES - 1) // LANES * LANES
    total, top = work[k], work[k + 1]
    for i in range(size):
        top[i] = -np.inf
        total[i] = 0.0
    has_many = natural.shape[1] >= _MANY_FEATURES
    if has_many:
        for j in range(k):
            for v in range(size // WIDTH):
                store(work[j], v, natural[j, 0])
        _linear_predictors(features, natural, start, size, work)
    for j in range(k):
        row = work[j]
        if not has_many:
            _linear_predictor(features, natural[j], start, size, row)
        for i in range(size):
            top[i] = row[i] if row[i] > top[i] else top[i]
    for j in range(k):
        row = work[j]
        for i in range(size):
            odds = exp(row[i] - top[i])
            row[i] = odds
            total[i] += odds
    for i in range(size):
        top[i] += log(total[i])
    for i in range(count, size):
        top[i] = 0.0
    return dot(top, features[0, start:], size)


@inner_kernel
def _label(k: int, start: int, count: int, key: np.uint64, work: Array) -> int:
    """Draw labels into the last row of ``work``, -1 in the padding; return the padded count."""
    size = (count + LANES - 1) // LANES * LANES
    remaining, labels = work[k], work[k + 2]
    for i in range(size):
        remaining[i] *= uniform_at(key, start + i)
        labels[i] = 0.0
    for j in range(k - 1):
        row = work[j]
        for i in range(size):
            left = remaining[i] - row[i]
            remaining[i] = left
            labels[i] += 1.0 if left > 0.0 else 0.0
    for i in range(count, size):
        labels[i] = -1.0
    return size


@inner_kernel(forceinline=True)
def _clear(statistics: Array) -> None:
    for j in range(statistics.shape[0]):
        for f in range(statistics.shape[1]):
            statistics[j, f] = 0.0


@inner_kernel
def allocate(
    features: Array,
    natural: Array,
    start: int,
    stop: int,
    key: np.uint64,
    statistics: Array,
    work: Array,
) -> float:
    """Allocate single observations, keep only their statistics, and return the log likelihood."""
    k, n_statistics = statistics.shape
    _clear(statistics)
    log_likelihood = 0.0
    for first in range(start, stop, BLOCK):
        count = min(BLOCK, stop - first)
        log_likelihood += weigh(features, natural, first, count, work)
        size = _label(k, first, count, key, work)
        for f in range(1 if n_statistics >= _MANY_FEATURES else n_statistics):
            for j in range(k):
                statistics[j, f] += _sum_where(features[f, first:], work[k + 2], float(j), size)
        if n_statistics >= _MANY_FEATURES:
            for j in range(k):
                for v in range(size // WIDTH):
                    store(work[j], v, where(load(work[k + 2], v) == j, 1.0, 0.0))
            _add_weighted(features, first, size, work, statistics)
    return log_likelihood


@inner_kernel
def allocate_groups(
    features: Array, natural: Array, groups: int, stream: Array, statistics: Array, work: Array
) -> float:
    """The same for columns that each stand for many equal observations."""
    k, n_statistics = statistics.shape
    _clear(statistics)
    log_likelihood = 0.0
    for first in range(0, groups, BLOCK):
        count = min(BLOCK, groups - first)
        log_likelihood += weigh(features, natural, first, count, work)
        for i in range(count):
            left = int(features[0, first + i])
            for j in range(k):
                rest = 0.0
                for later in range(j + 1, k):
                    rest += work[later, i]
                taken = left
                if rest > 0.0:
                    taken = binomial(stream, left, work[j, i] / (work[j, i] + rest))
                left -= taken
                statistics[j, 0] += taken
                for f in range(1, n_statistics):
                    statistics[j, f] += taken * features[f, first + i]
    return log_likelihood


@kernel
def labels_each(features: Array, natural: Array, keys: Array, out: Array, work: Array) -> None:
    """One allocation of single observations for each of (S, K, D) parameters, into (S, n)."""
    k, n = natural.shape[1], out.shape[1]
    for s in range(len(out)):
        for first in range(0, n, BLOCK):
            count = min(BLOCK, n - first)
            weigh(features, natural[s], first, count, work)
            _label(k, first, count, keys[s], work)
            for i in range(count):
                out[s, first + i] = int(work[k + 2, i])


@inner_kernel
def allocate_each(
    features: Array, natural: Array, count: int, keys: Array, statistics: Array, work: Array
) -> None:
    """`allocate` for each of (S, K, D) parameters."""
    for s in range(len(natural)):
        allocate(features, natural[s], count * 0, count, keys[s, 0], statistics[s], work)


@inner_kernel
def expect_each(
    features: Array,
    natural: Array,
    columns: int,
    log_likelihood: Array,
    statistics: Array,
    work: Array,
) -> None:
    """Log likelihoods of (S, K, D) parameters and, unless that array is empty, the E step."""
    k = natural.shape[1]
    for s in range(len(natural)):
        log_likelihood[s] = 0.0
        for first in range(0, columns, BLOCK):
            count = min(BLOCK, columns - first)
            log_likelihood[s] += weigh(features, natural[s], first, count, work)
            if statistics.size == 0:
                continue
            size = (count + LANES - 1) // LANES * LANES
            scale, multiplicity = work[k], features[0, first:]
            for i in range(size):
                scale[i] = multiplicity[i] / scale[i]
            for j in range(k):
                row = work[j]
                statistics[s, j, 0] += dot(row, scale, size)
                for i in range(size):
                    row[i] *= scale[i]
            _add_weighted(features, first, size, work, statistics[s])


@inner_kernel
def add_up(labels: Array, rows: Array, statistics: Array) -> None:
    for t in range(len(labels)):
        for i in range(len(rows)):
            for f in range(rows.shape[1]):
                statistics[t, labels[t, i], f] += rows[i, f]
