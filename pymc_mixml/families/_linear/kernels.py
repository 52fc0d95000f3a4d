"""Normal linear components under the conjugate matrix-normal inverse-Wishart prior.

A multivariate normal is a regression of q responses on one constant, and an ordinary regression
has one response and p covariates, so one set of kernels serves both. The data are whitened until

    y_i ~ Normal(B'x_i, C),    each row of B ~ Normal(0, C),    C ~ InverseWishart(nu, I).

For a group of n rows let v = (x, y), S = I + sum v v', and E = S_yy - S_yx S_xx^-1 S_xy. Then

    p(y) = pi^(-n q / 2) |S_xx|^(-q / 2) |E|^(-(nu + n) / 2) G((nu + n) / 2) / G(nu / 2),

where G is the q-variate gamma function (Bernardo and Smith 1994). A shared C pools n and E - I over
the groups. A diagonal C is several independent blocks with q = 1.

For each block, the features are the packed lower triangle of v v', and theta is B, (p, q), then the
upper triangular R, (q, q), whose R R' is the precision. A row of the prior is
(p, q, blocks, shared, nu, unit). With a ``unit`` of zero, the first feature of all counts the rows.
Where cells are missing or rows are summed, a block's first feature times ``unit`` counts them. A
regression has no such feature, and a negative ``unit`` is then minus the position of one that does.
"""

import math

from pymc_mixml._conjugate.components import HOLDING
from pymc_mixml._numerics.elementary import LOG_2PI, lgamma, log
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.random import log_gamma_variate, normal

# Matrices are factorised this many at a time, entry by entry, so that the loops vectorise.
LANES = 64
_P, _Q, _BLOCKS, SHARED, NU, UNIT = range(6)


@inner_kernel(forceinline=True)
def sizes_of(prior: Array) -> tuple[int, int, int]:
    return int(prior[0, _P]), int(prior[0, _Q]), int(prior[0, _BLOCKS])


@inner_kernel(forceinline=True)
def _counter(prior: Array, first: int) -> tuple[int, float]:
    """The feature that counts a block's rows, given its first, and the factor on that."""
    unit = prior[0, UNIT]
    return (first, unit) if unit > 0.0 else (int(-unit), 1.0)


@inner_kernel(forceinline=True)
def _at(row: int, column: int) -> int:
    return (row * (row + 1) // 2 + column) * LANES


@inner_kernel
def _eliminate(matrix: Array, size: int, pivots: int, count: int, logdet: Array) -> None:
    """Gaussian elimination of leading pivots in place; ``logdet`` gets their log product."""
    inverse = logdet[LANES:]
    for i in range(count):
        logdet[i] = 0.0
    for c in range(pivots):
        pivot = matrix[_at(c, c) :]
        for i in range(count):
            # The prior's identity keeps every pivot at one or more, but for rounding.
            pivot[i] = pivot[i] if pivot[i] > 1.0 else 1.0
            logdet[i] += log(pivot[i])
            inverse[i] = 1.0 / pivot[i]
        for a in range(c + 1, size):
            for b in range(c + 1, a + 1):
                entry, left, right = matrix[_at(a, b) :], matrix[_at(a, c) :], matrix[_at(b, c) :]
                for i in range(count):
                    entry[i] -= left[i] * right[i] * inverse[i]


@inner_kernel
def _set_identity(matrix: Array, size: int, count: int) -> None:
    for a in range(size):
        for b in range(a + 1):
            entry = matrix[_at(a, b) :]
            for i in range(count):
                entry[i] = 1.0 if a == b else 0.0


@inner_kernel(forceinline=True)
def _split(work: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """Scratch for a joint matrix, a pooled one, a total count, and `_eliminate`."""
    length = _at(size, 0)
    return work, work[length:], work[2 * length :], work[2 * length + LANES :]


@inner_kernel
def _absorb(
    statistics: Array, first: int, start: int, count: int, p: int, q: int, work: Array
) -> None:
    """Regress out the covariates of (D, M) statistics, and add the residuals to the pool."""
    joint, pooled, _, logdet = _split(work, p + q)
    _set_identity(joint, p + q, count)
    for t in range(_at(p + q, 0) // LANES):
        entry, values = joint[t * LANES :], statistics[first + t, start:]
        for i in range(count):
            entry[i] += values[i]
    _eliminate(joint, p + q, p, count, logdet)
    for a in range(q):
        for b in range(a + 1):
            entry, values = pooled[_at(a, b) :], joint[_at(p + a, p + b) :]
            for i in range(count):
                entry[i] += values[i] - (a == b)


def natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    p, q, blocks = sizes_of(prior)
    size = p + q
    for j in range(len(theta)):
        out[j, 0] = out[j, max(int(-prior[0, UNIT]), 0)] = 0.0
        f = 1
        for block in range(blocks):
            # The standardised residual is G'v, where G stacks -B R on R.
            values = theta[j, block * size * q :]
            (counter, unit), log_root = _counter(prior, f), 0.0
            for c in range(q):
                log_root += math.log(values[(p + c) * q + c])
                for a in range(size):
                    work[a * q + c] = values[a * q + c] if a >= p else 0.0
                for a in range(p):
                    for b in range(c + 1):
                        work[a * q + c] -= values[a * q + b] * values[(p + b) * q + c]
            for a in range(size):
                for b in range(a + 1):
                    product = 0.0
                    for c in range(max(a - p, 0), q):
                        product += work[a * q + c] * work[b * q + c]
                    out[j, f] = -0.5 * product if a == b else -product
                    f += 1
            out[j, counter] += unit * log_root


@inner_kernel
def _back_substitute(factor: Array, size: int, q: int, values: Array) -> None:
    """Solve L' X = values, (size, q), in place, where L is the Cholesky factor of ``factor``."""
    for a in range(size - 1, -1, -1):
        inverse, row = 1 / math.sqrt(factor[_at(a, a)]), values[a * q :]
        for b in range(a + 1, size):
            slope, later = factor[_at(b, a)] * inverse, values[b * q :]
            for c in range(q):
                row[c] -= slope * later[c]
        for c in range(q):
            row[c] *= inverse


def draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    p, q, blocks = sizes_of(prior)
    size, group = p + q, len(theta) if prior[0, SHARED] else 1
    joint, pooled, _, logdet = _split(work, size)
    columns = statistics.reshape(statistics.shape[0], statistics.shape[1], 1)
    # Literals, for which the loops over lanes are compiled away.
    one, zero = 1, 0
    for block in range(blocks):
        feature, offset = 1 + block * size * (size + 1) // 2, block * size * q
        counter, unit = _counter(prior, feature)
        for first in range(0, len(theta), group):
            _set_identity(pooled, q, one)
            freedom = prior[0, NU]
            for j in range(first, first + group):
                _absorb(columns[j], feature, zero, one, p, q, work)
                freedom += unit * statistics[j, counter]
            root = theta[first, offset + p * q :]
            if not (fresh == HOLDING and prior[0, SHARED]):
                _eliminate(pooled, q, q, one, logdet)
                for a in range(q):
                    for c in range(q):
                        root[a * q + c] = normal(stream) if c > a else 0.0
                    log_square = log_gamma_variate(stream, (freedom - q + a + 1) / 2) + math.log(2)
                    root[a * q + a] = math.exp(max(log_square, -200.0) / 2)
                _back_substitute(pooled, q, q, root)
            for j in range(first, first + group):
                if group > 1:
                    _absorb(columns[j], feature, zero, one, p, q, work)
                values = theta[j, offset:]
                for t in range(q * q):
                    values[p * q + t] = root[t]
                for a in range(p):
                    for c in range(q):
                        value = normal(stream)
                        for b in range(c):
                            value -= values[a * q + b] * root[b * q + c]
                        values[a * q + c] = value / root[c * q + c]
                    for c in range(q):
                        values[a * q + c] += joint[_at(p + c, a)] / math.sqrt(joint[_at(a, a)])
                _back_substitute(joint, p, q, values)


@inner_kernel
def _add_fit_given_precision(
    roots: Array, start: int, q: int, pooled: Array, n: Array, out: Array
) -> None:
    for a in range(q):
        diagonal = roots[a * q + a, start:]
        for i in range(out.size):
            out[i] += n[i] * log(diagonal[i])
        for b in range(a + 1):
            entry, weight = pooled[_at(a, b) :], 0.5 if a == b else 1.0
            for c in range(a, q):
                left, right = roots[a * q + c, start:], roots[b * q + c, start:]
                for i in range(out.size):
                    out[i] -= weight * (entry[i] - (a == b)) * left[i] * right[i]


def marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    (p, q, blocks), nu = sizes_of(prior), prior[0, NU]
    size, group = p + q, len(statistics) if prior[0, SHARED] and collapse else 1
    _, pooled, n, logdet = _split(work, size)
    for start in range(0, out.size, LANES):
        part = out[start : start + LANES]
        count = part.size
        for i in range(count):
            part[i] = 0.0
        for block in range(blocks):
            for first in range(0, len(statistics), group):
                _set_identity(pooled, q, count)
                for i in range(count):
                    n[i] = 0.0
                for j in range(first, first + group):
                    feature = 1 + block * size * (size + 1) // 2
                    _absorb(statistics[j], feature, start, count, p, q, work)
                    counter, unit = _counter(prior, feature)
                    counts = statistics[j, counter, start:]
                    for i in range(count):
                        part[i] -= 0.5 * q * logdet[i]
                        n[i] += unit * counts[i]
                if prior[0, SHARED] and not collapse:
                    roots = theta[first, block * size * q + p * q :]
                    _add_fit_given_precision(roots, start, q, pooled, n, part)
                    continue
                _eliminate(pooled, q, q, count, logdet)
                for i in range(count):
                    part[i] += 0.5 * (n[i] * q * math.log(2) - (nu + n[i]) * logdet[i])
                for a in range(q):
                    before = lgamma((nu - a) / 2)
                    for i in range(count):
                        part[i] += lgamma((nu - a + n[i]) / 2) - before


def log_prior(prior: Array, theta: Array, work: Array) -> float:
    """The density of the coefficients and the covariance."""
    (p, q, blocks), nu = sizes_of(prior), prior[0, NU]
    value = 0.0
    for j in range(len(theta)):
        for block in range(blocks):
            values = theta[j, block * (p + q) * q :]
            for c in range(q):
                log_root = math.log(values[(p + c) * q + c])
                value += p * (log_root - LOG_2PI / 2)
                for a in range(p):
                    residual = 0.0
                    for b in range(c + 1):
                        residual += values[a * q + b] * values[(p + b) * q + c]
                    value -= 0.5 * residual * residual
                if j == 0 or not prior[0, SHARED]:
                    value += (nu + q + 1) * log_root - 0.5 * nu * math.log(2)
                    value -= math.lgamma((nu - c) / 2) + 0.5 * c * math.log(math.pi)
                    for b in range(c + 1):
                        value -= 0.5 * values[(p + b) * q + c] * values[(p + b) * q + c]
    return value
