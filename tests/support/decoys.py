"""Posteriors in which a broad mode is easy to find and a narrow one holds much or all of the mass.

Each shape makes a problem from a seed, with an evidence that does not come from the package:
amplitudes are integrated in closed form, and one or two other parameters on a fine grid.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_mixml as mx


class Decoy(NamedTuple):
    model: pm.Model
    # Works out the log evidence.
    truth: Callable[[], float]


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def gain(products, squares, scale):
    """log p(y | shape) / p(y | nothing), for y ~ N(h shape, 1) and h ~ N(0, scale^2)."""
    precision = squares + scale**-2
    return products**2 / precision / 2 - np.log(scale**2 * precision) / 2


def averaged(y, gains):
    return stats.norm.logpdf(y).sum() + special.logsumexp(gains) - np.log(np.size(gains))


def over_grid(y, shapes_at, grid, scale):
    """``shapes_at`` gives (any, n) shapes for one value of the grid."""
    each = map(shapes_at, grid)
    return averaged(y, [gain(x @ y, np.square(x).sum(axis=-1), scale) for x in each])


def cycle(rng):
    """A quick cycle beside a slow drift, at uneven times."""
    n, span = rng.integers(70, 130), rng.uniform(300, 1000)
    t, low, high = np.sort(rng.uniform(0, span, n)), np.log(0.1 / span), np.log(1.5)
    y = rng.uniform(1.1, 1.4) * np.sin(2 * np.pi * rng.uniform(0.2, 1.4) * t + rng.uniform(0, 6))
    y += 0.9 * np.sin(2 * np.pi * t / (0.9 * span)) + 0.8 * rng.normal(size=n)
    with pm.Model() as model:
        angle = 2 * np.pi * pt.exp(pm.Uniform("log_frequency", low, high)) * t
        a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
        pm.Normal("y", a * pt.cos(angle) + b * pt.sin(angle), 1, observed=y)

    def gains(logs):
        angles = 2 * np.pi * np.exp(logs)[:, None] * t
        x = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        precision, products = x @ x.mT + np.eye(2) / 4, x @ y
        squares = (products * np.linalg.solve(precision, products[..., None])[..., 0]).sum(axis=1)
        return squares / 2 - np.linalg.slogdet(4 * precision)[1] / 2

    pieces = midpoints(low, high, 400_000).reshape(100, -1)
    return Decoy(model, lambda: averaged(y, list(map(gains, pieces))))


def episode(rng, has_needle=True):
    """A short, strong episode beside a long, weak one."""
    n = rng.integers(600, 1500)
    y, t, first = rng.normal(size=n), np.arange(n), rng.integers(n // 3)
    y[first : first + n // 3] += rng.choice([-1, 1]) * np.sqrt(130 / n)
    short, length = rng.integers(2 * n // 3, n - 10), rng.integers(2, 7)
    y[short : short + length] += has_needle * rng.choice([-1, 1]) * np.sqrt(85 / length)
    with pm.Model() as model:
        a, b, h = pm.Uniform("a", 0, n), pm.Uniform("b", 0, n), pm.Normal("h", 0, 3)
        pm.Normal("y", h * ((t >= a) & (t < b)), 1, observed=y)

    def truth():
        sums, (i, j) = np.r_[0, y.cumsum()], np.meshgrid(t + 1, t + 1, indexing="ij")
        return averaged(y, gain((sums[j] - sums[i]) * (j > i), (j - i).clip(0), 3))

    return Decoy(model, truth)


def _sparse_regression(rng):
    n, p, spike = 50, rng.integers(3, 7), 10 ** rng.uniform(-5, -2.5)
    x = rng.normal(size=(n, p))
    x[:, 1] = x[:, 0] + 0.2 * rng.normal(size=n)
    y = x[:, 0] + 0.4 * x[:, 2] + rng.normal(size=n)

    def truth():
        scales = np.array(list(itertools.product((spike, 2.0), repeat=p)))
        logs = [stats.multivariate_normal.logpdf(y, cov=np.eye(n) + x * s**2 @ x.T) for s in scales]
        return special.logsumexp(logs) - p * np.log(2)

    return x, y, spike, truth


def spike(rng):
    """A regression whose coefficients each have a spike beside a slab."""
    x, y, width, truth = _sparse_regression(rng)
    with pm.Model() as model:
        scales = np.array([width, 2.0])
        b = pm.NormalMixture("b", np.full(2, 0.5), np.zeros(2), sigma=scales, shape=x.shape[1])
        pm.Normal("y", pt.dot(x, b), 1, observed=y)
    return Decoy(model, truth)


def switched_spike(rng):
    """The same, with a switch on each coefficient's scale."""
    x, y, width, truth = _sparse_regression(rng)
    with pm.Model() as model:
        is_in = pm.Bernoulli("is_in", 0.5, shape=x.shape[1])
        b = pm.Normal("b", 0, pt.switch(is_in, 2.0, width))
        pm.Normal("y", pt.dot(x, b), 1, observed=y)
    return Decoy(model, truth)


def tight_group(rng):
    """A few close rows among many. The sum is over the planted split and single rows' moves."""
    n, m, d = rng.integers(6_000, 15_000), rng.integers(22, 30), rng.integers(8, 11)
    y = np.r_[rng.normal(size=(n, d)), rng.normal(0, 0.6, d) + 0.05 * rng.normal(size=(m, d))]
    order = rng.permutation(n + m)
    y, z = y[order], order >= n
    centred, kappa, nu, psi = y - y.mean(axis=0), 0.003, d + 2.0, np.diag(y.var(axis=0)) / 4

    def marginal(count, total, squares):
        scatter = psi + squares - total[..., None] * total[..., None, :] / (kappa + count)
        return (
            special.multigammaln((nu + count) / 2, d)
            - special.multigammaln(nu / 2, d)
            + nu / 2 * np.linalg.slogdet(psi)[1]
            - (nu + count) / 2 * np.linalg.slogdet(scatter)[1]
            + d / 2 * np.log(kappa / (kappa + count))
            - count * d / 2 * np.log(np.pi)
        )

    def joint(rows, sign):
        """With each of these rows added to the small group, or taken from it."""
        total = special.betaln(m + sign + 1, n - sign + 1)
        for x, way in ((centred[z], sign), (centred[~z], -sign)):
            squares = x.T @ x + way * rows[:, None] * rows[..., None]
            total += marginal(len(x) + way, x.sum(axis=0) + way * rows, squares)
        return total

    def truth():
        (planted,) = joint(centred[:1], 0)
        moves = np.r_[joint(centred[~z], 1), joint(centred[z], -1)] - planted
        return np.log(2) + planted + np.logaddexp(0, moves).sum()

    return Decoy(mx.mixture_model(y, 2, family="mvnormal"), truth)


def line(rng):
    """A narrow spectral line beside a broad bump. Its place and its width are unknown."""
    n = rng.integers(300, 700)
    t, (broad, narrow) = np.arange(n) / n, rng.permutation([0.3, 0.75]) + rng.uniform(-0.1, 0.1, 2)
    y = rng.normal(size=n) + np.sqrt(330 / n) * np.exp(-np.square((t - broad) / 0.08) / 2)
    y += 7.5 * np.exp(-np.square((t - narrow) * n / 0.9) / 2)
    low, high = np.log(0.7 / n), np.log(0.3)
    with pm.Model() as model:
        place, width = pm.Uniform("place", 0, 1), pt.exp(pm.Uniform("log_width", low, high))
        shape = pt.exp(-pt.square((t - place) / width) / 2)
        pm.Normal("y", pm.Normal("height", 0, 4) * shape, 1, observed=y)

    def shapes_at(log_width):
        return np.exp(-np.square((t - midpoints(0, 1, 10 * n)[:, None]) / np.exp(log_width)) / 2)

    return Decoy(model, lambda: over_grid(y, shapes_at, midpoints(low, high, 80), 4))


def source(rng):
    """A point source in an image, beside a patch of haze."""
    side = rng.integers(24, 36)
    u, v = (x.ravel() for x in np.meshgrid(*[np.arange(side)] * 2, indexing="ij"))

    def blur(m, row, column, width):
        return m.exp(-((u - row) ** 2 + (v - column) ** 2) / (2 * width**2))

    haze, star = side * (rng.permutation([0.3, 0.75])[:, None] + rng.uniform(-0.1, 0.1, (2, 2)))
    y = rng.normal(size=side**2) + 2.2 * blur(np, *haze, 5) + 8 * blur(np, *star, 0.6)
    with pm.Model() as model:
        row, column = pm.Uniform("row", 0, side), pm.Uniform("column", 0, side)
        pm.Normal("y", pm.Normal("flux", 0, 5) * blur(pt, row, column, 0.6), 1, observed=y)

    def truth():
        along = np.exp(-((np.arange(side) - midpoints(0, side, 30 * side)[:, None]) ** 2) / 0.72)
        squares = np.square(along).sum(axis=1)
        return averaged(y, gain(along @ y.reshape(side, -1) @ along.T, np.outer(*[squares] * 2), 5))

    return Decoy(model, truth)


def echo(rng):
    """The delay of a signal with a slow and a quick part. A second slow part draws the search."""
    n, rates, phases = 150, rng.uniform(100, 600, 6), rng.uniform(0, 6, 6)
    t, (delay, other) = (
        np.sort(rng.uniform(0, 10, n)),
        rng.permutation([3, 7]) + rng.normal(0, 0.5, 2),
    )

    def slow(m, delay):
        return m.exp(-((t - delay) ** 2) / 2)

    def signal(m, delay):
        waves = zip(rates, phases, strict=True)
        return slow(m, delay) + 0.25 * sum(m.sin(rate * (t - delay) + at) for rate, at in waves)

    y = rng.normal(size=n) + 1.3 * (signal(np, delay) - slow(np, delay)) + 1.3 * slow(np, other)
    y += 0.6 * slow(np, delay)
    with pm.Model() as model:
        shape = signal(pt, pm.Uniform("delay", 0, 10))
        pm.Normal("y", pm.Normal("gain", 0, 2) * shape, 1, observed=y)
    pieces = midpoints(0, 10, 100_000).reshape(100, -1, 1)
    return Decoy(model, lambda: over_grid(y, lambda x: signal(np, x), pieces, 2))


def transit(rng):
    """Short dips that recur, beside a slow wave. Their period and their phase are unknown."""
    n, period = 200, rng.uniform(2, 6)
    t = np.sort(rng.uniform(0, 40, n))

    def dips(m, rate, phase):
        return m.exp(12 * (m.cos(2 * np.pi * (rate * (t - 20) - phase)) - 1))

    y = rng.normal(size=n) - 2.6 * dips(np, 1 / period, rng.random())
    y -= 2.0 * dips(np, 1 / 45, rng.uniform(-0.2, 0.2))
    low, high = np.log(1 / 200), np.log(1 / 1.5)
    with pm.Model() as model:
        shape = dips(pt, pt.exp(pm.Uniform("log_rate", low, high)), pm.Uniform("phase", 0, 1))
        pm.Normal("y", pm.Normal("depth", 0, 3) * shape, 1, observed=y)
    phases, rates = midpoints(0, 1, 200)[:, None], np.exp(midpoints(low, high, 6000))
    return Decoy(model, lambda: over_grid(y, lambda rate: dips(np, rate, phases), rates, 3))


def clump(rng):
    """A share of the values comes from a source of unknown place and width, and the rest is flat.

    A few of them nearly coincide, and many more make a wide heap.
    """
    heap, spot = rng.permutation([0.3, 0.75]) + rng.uniform(-0.1, 0.1, 2)
    y = np.r_[rng.random(100), rng.normal(heap, 0.06, 40), rng.normal(spot, 2e-4, 14)].clip(0, 1)
    low, high = np.log(1e-4), np.log(0.2)
    with pm.Model() as model:
        place, width = pm.Uniform("place", 0, 1), pt.exp(pm.Uniform("log_width", low, high))
        parts = [pm.Uniform.dist(0, 1), pm.Normal.dist(place, width)]
        pm.Mixture("y", [0.85, 0.15], parts, observed=y)

    def mean_over_places(width):
        places = midpoints(0, 1, int(max(200, 8 / width)))[:, None]
        densities = np.exp(-np.square((y - places) / width) / 2) / (width * np.sqrt(2 * np.pi))
        return special.logsumexp(np.log(0.85 + 0.15 * densities).sum(axis=1)) - np.log(len(places))

    widths = np.exp(midpoints(low, high, 100))
    return Decoy(
        model, lambda: special.logsumexp(list(map(mean_over_places, widths))) - np.log(100)
    )


def chirp(rng):
    """A tone whose pitch rises at an unknown rate, beside a slow swell."""
    n, (low, high) = 160, np.log([0.3, 3000])
    t = np.sort(rng.uniform(0, 1, n))

    def tone(m, log_rate):
        return m.cos(m.exp(log_rate) * t**2)

    y = rng.normal(size=n) + 1.05 * tone(np, rng.uniform(6, high)) + 0.7 * tone(np, rng.random())
    with pm.Model() as model:
        shape = tone(pt, pm.Uniform("log_rate", low, high))
        pm.Normal("y", pm.Normal("height", 0, 2) * shape, 1, observed=y)
    pieces = midpoints(low, high, 300_000).reshape(100, -1, 1)
    return Decoy(model, lambda: over_grid(y, lambda x: tone(np, x), pieces, 2))


def lighthouse(rng):
    """Cauchy errors of a small scale, around a place on which a few of the values agree."""
    heap, spot = rng.permutation([-20, 25]) + rng.uniform(-10, 10, 2)
    y = np.r_[rng.normal(heap, 2, 14), rng.normal(spot, 0.002, rng.integers(8, 12))]
    with pm.Model() as model:
        pm.Cauchy("y", pm.Uniform("place", -50, 50), 0.003, observed=y)

    def truth():
        pieces = midpoints(-50, 50, 1_000_000).reshape(100, -1, 1)
        logs = [stats.cauchy.logpdf(y, x, 0.003).sum(axis=1) for x in pieces]
        return special.logsumexp(logs) - np.log(np.size(logs))

    return Decoy(model, truth)


def shell(size):
    """No decoy, but a thin, curved posterior. The squared radius has a chi-square prior."""
    squares = midpoints(8, 10, 2000)
    logs = stats.chi2.logpdf(squares, size) + stats.norm.logpdf(9, squares, 0.15)
    with pm.Model() as model:
        # With equal scales, the coordinates would be taken for components.
        scales = np.linspace(1, 2, size)
        pm.Normal("y", pt.square(pm.Normal("x", 0, scales) / scales).sum(), 0.15, observed=9.0)
    return Decoy(model, lambda: special.logsumexp(logs, b=0.001))


# The search was tuned on the first of these, with seeds under 500, and never on the second.
TUNED = (cycle, episode, spike, switched_spike, tight_group, line, source, echo, transit)
HELD_OUT = (clump, chirp, lighthouse)
SHAPES = {shape.__name__: shape for shape in (*TUNED, *HELD_OUT)}


def judge(shape, seed, **options):
    """One of right, flagged and wrong; and the estimate, its error, the truth and any doubts."""
    model, truth = SHAPES[shape](np.random.default_rng(seed))
    group = mx.evidence(model=model, random_seed=seed, progressbar=False, **options)["evidence"]
    value, se, exact = group["log_evidence"].item(), group["se"].item(), float(truth())
    outcome = "right" if abs(value - exact) < 4 * se + 0.02 else "wrong"
    return outcome if group["reliable"] else "flagged", value, se, exact, group.attrs["doubts"]
