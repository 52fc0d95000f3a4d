"""Univariate normal components. Within a component of precision tau,

    y_i ~ Normal(mu, 1 / tau),    mu ~ Normal(m, v + r / tau),    tau ~ any prior of `positive`,

with v or r zero (both, for a known mean). If v = 0 and tau ~ Gamma(a, b), the prior is conjugate
(Bernardo and Smith 1994), and n rows of mean ybar have the marginal

    (2 pi)^(-n / 2) (1 + n r)^(-1 / 2) Gamma(a + n / 2) / Gamma(a) * b^a / B^(a + n / 2),
    B = b + sum (y_i - ybar)^2 / 2 + n (ybar - m)^2 / (2 (1 + n r)).

Otherwise mu is integrated out exactly, and an unknown tau by quadrature. Theta is (mu, log tau) of
the standardised data. A row of the prior is m, v, r, whether tau is shared, and its prior's record.
The features are (1, y, y^2). Where an observation sums several rows, a fourth counts those.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm

from pymc_mixml._conjugate.components import HOLDING, Components
from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Doubt, infinite_by_ties
from pymc_mixml._core.validation import finite_array, positive_number
from pymc_mixml._numerics import positive
from pymc_mixml._numerics.elementary import LOG_2PI, exp, lgamma, log
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.positive import (
    are_conjugate,
    are_known,
    gamma_law,
    is_conjugate,
    known_value,
    log_density,
    log_marginal,
)
from pymc_mixml._numerics.positive import draw as draw_precision
from pymc_mixml._numerics.random import normal
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.probe import Link, NotRecognised, Point, same
from pymc_mixml._pymc.recognition.binding import ComponentBinding
from pymc_mixml._pymc.recognition.context import (
    ComponentsAt,
    Context,
    are_distinct,
    link_binding,
    links_to,
    moved_links,
    positive_records,
    tilts,
)
from pymc_mixml.families._base import Family, Observations, scale_variable, spread_of, standardised
from pymc_mixml.families._readers import reads

_CENTRE, _VARIANCE, _RATIO, _SHARED, _RECORD = range(5)
# Sums of squares below this share of the raw one are rounding noise; the floor keeps ties finite.
# So many of the data set the scale on which other rows are held.
_SCALING_ROWS = 1000
_NOISE = 1e-14


@inner_kernel(forceinline=True)
def _counter(n_statistics: int) -> int:
    """The feature that counts rows."""
    return 3 if n_statistics > 3 else 0


@inner_kernel(forceinline=True)
def _scatter(n: float, total: float, squares: float, m: float) -> tuple[float, float]:
    """Half the sum of squares about the group's mean, and half that of its mean about m."""
    inverse = 1.0 / (n + 1e-300)
    within = squares - total * total * inverse
    floor = _NOISE * (squares + 1e-3 * n) if n > 1.0 else 0.0
    offset = total - n * m
    return 0.5 * (within if within > floor else floor), 0.5 * offset * offset * inverse


@inner_kernel
def _precision_likelihood(
    prior: Array, statistics: Array, first: int, last: int, terms: Array
) -> tuple[float, float, int, float]:
    """Shape, rate, number of entries in ``terms`` and constant, with the means integrated out."""
    shape, rate, used, constant = 0.0, 0.0, 0, 0.0
    for j in range(first, last):
        n = statistics[j, _counter(statistics.shape[1])]
        if n > 0.0:
            within, between = _scatter(n, statistics[j, 1], statistics[j, 2], prior[j, _CENTRE])
            shape += 0.5 * n
            rate += within
            if prior[j, _VARIANCE] > 0.0:
                terms[used], terms[used + 1] = n * prior[j, _VARIANCE], between
                used += 2
            else:
                rate += between / (1.0 + n * prior[j, _RATIO])
                constant -= 0.5 * math.log(1.0 + n * prior[j, _RATIO])
    return shape, rate, used, constant


@inner_kernel
def _draw_mean(prior: Array, statistics: Array, u: float, stream: Array) -> float:
    precision, n = math.exp(u), statistics[_counter(len(statistics))]
    variance = prior[_VARIANCE] + prior[_RATIO] / precision
    shrinkage = variance / (1.0 + n * precision * variance)
    pull = precision * (statistics[1] - n * prior[_CENTRE])
    return prior[_CENTRE] + shrinkage * pull + math.sqrt(shrinkage) * normal(stream)


@inner_kernel(forceinline=True)
def _given_precision(
    n: float, total: float, squares: float, m: float, v: float, r: float, u: float
) -> float:
    within, between = _scatter(n, total, squares, m)
    precision = exp(u)
    spread = 1.0 + n * (r + v * precision)
    return 0.5 * (n * u - log(spread)) - precision * (within + between / spread)


def _natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    for j in range(len(theta)):
        mean, precision = theta[j, 0], math.exp(theta[j, 1])
        out[j, 0] = 0.0
        out[j, _counter(out.shape[1])] = 0.5 * (theta[j, 1] - precision * mean * mean)
        out[j, 1] = precision * mean
        out[j, 2] = -0.5 * precision


def _draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    group, counter = len(theta) if prior[0, _SHARED] else 1, _counter(statistics.shape[1])
    for first in range(0, len(theta), group):
        law, last = prior[first, _RECORD:], first + group
        shape, rate, used, _ = _precision_likelihood(prior, statistics, first, last, work)
        u = np.nan if fresh else theta[first, 1]
        if used and not fresh and is_conjugate(law):
            # Independent normal and gamma priors: each conditional is exact.
            rate, used = 0.0, 0
            for j in range(first, last):
                mean = _draw_mean(prior[j], statistics[j], u, stream)
                n, total, squares = statistics[j, counter], statistics[j, 1], statistics[j, 2]
                within, between = _scatter(
                    n, total, squares, mean if prior[j, _VARIANCE] else prior[j, _CENTRE]
                )
                rate += within + between / (1.0 + n * prior[j, _RATIO])
        if fresh == HOLDING and prior[0, _SHARED]:
            u = theta[first, 1]
        else:
            u = draw_precision(law, shape, rate, work[:used], u, stream)
        for j in range(first, last):
            theta[j, 0], theta[j, 1] = _draw_mean(prior[j], statistics[j], u, stream), u


def _marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    k, count = len(statistics), out.size
    for i in range(count):
        out[i] = 0.0
    group, counter = k if prior[0, _SHARED] else 1, _counter(statistics.shape[1])
    for j in range(0, k, group if collapse else 1):
        m, v, r, law = prior[j, _CENTRE], prior[j, _VARIANCE], prior[j, _RATIO], prior[j, _RECORD:]
        n, total, squares = statistics[j, counter], statistics[j, 1], statistics[j, 2]
        if v == 0.0 and not prior[0, _SHARED] and is_conjugate(law):
            a, b = gamma_law(law)
            before = a * math.log(b) - math.lgamma(a)
            for i in range(count):
                within, between = _scatter(n[i], total[i], squares[i], m)
                spread, shape = 1.0 + n[i] * r, a + 0.5 * n[i]
                after = lgamma(shape) - shape * log(b + within + between / spread)
                out[i] += before + after - 0.5 * log(spread)
        elif collapse:
            for i in range(count):
                shape, rate, used, constant = _precision_likelihood(
                    prior, statistics[:, :, i], j, j + group, work
                )
                out[i] += constant + log_marginal(law, shape, rate, work[:used])
        elif law[positive.KIND] == positive.KNOWN:
            known = known_value(law)
            for i in range(count):
                out[i] += _given_precision(n[i], total[i], squares[i], m, v, r, known)
        else:
            u = theta[j, 1]
            for i in range(count):
                out[i] += _given_precision(n[i], total[i], squares[i], m, v, r, u[i])


def _log_prior(prior: Array, theta: Array, work: Array) -> float:
    value = 0.0
    for j in range(len(theta)):
        if j == 0 or not prior[0, _SHARED]:
            value += log_density(prior[j, _RECORD:], theta[j, 1])
        variance = prior[j, _VARIANCE] + prior[j, _RATIO] * math.exp(-theta[j, 1])
        if variance > 0.0:
            offset = theta[j, 0] - prior[j, _CENTRE]
            value -= 0.5 * (LOG_2PI + math.log(variance) + offset * offset / variance)
    return value


def standardisation(y: np.ndarray) -> tuple[float, float]:
    """A centre and a unit that keep the bulk of the data precise beside far outliers."""
    centre = float(np.median(y))
    deviations = np.abs(y - centre)
    return centre, float(np.median(deviations) or deviations.max() or abs(centre) or 1.0)


class NormalComponents(Components):
    """``tilt`` is the slope in log precision of log |d theta / d the model's variable|."""

    kernels = (_natural, _draw, _marginal, _log_prior)
    width = 2

    def __init__(
        self, y: np.ndarray, prior: np.ndarray, tilt: np.ndarray, scaling: tuple[float, float]
    ) -> None:
        """``scaling`` is the `standardisation` that the prior is in."""
        centre, unit = self.scaling = scaling
        x = (y - centre) / unit
        self.features = np.stack([np.ones_like(x), x, x * x])
        self.log_base = -len(y) * (math.log(unit) + LOG_2PI / 2)
        self.row_bases = np.broadcast_to(self.log_base / len(y), len(y))
        self.coordinates = standardised(x)
        self.prior, self.tilt = prior, tilt
        self.separable = not prior[0, _SHARED]
        gamma, known = are_conjugate(prior[:, _RECORD:]), are_known(prior[:, _RECORD:])
        closed_form = np.all(known | (gamma & (prior[:, _VARIANCE] == 0)))
        self.conjugate = bool(closed_form and self.separable)
        self.least_size = 2.5 * (self.separable and not known.any())
        self.draw_cost += 0.0 if np.all(known | gamma) else costs.SLICE_STEP
        if not self.conjugate:
            self.marginal_cost = 40 * costs.ARITHMETIC if closed_form else costs.QUADRATURE

    @staticmethod
    def prior_rows(m: Any, v: Any, r: Any, shared: bool, records: np.ndarray) -> np.ndarray:
        head = np.stack(np.broadcast_arrays(m, v, r, np.full(len(records), shared)), axis=1)
        return np.ascontiguousarray(np.hstack([head, records]), dtype=float)

    def count_rows(self, counts: np.ndarray) -> None:
        self.features = np.vstack([self.features, counts])

    @property
    def _free_means(self) -> np.ndarray:
        return self.prior[:, _VARIANCE] + self.prior[:, _RATIO] > 0

    @property
    def free_parameters(self) -> int:
        scales = int(np.sum(self.prior[:, _RECORD] != positive.KNOWN))
        return int(self._free_means.sum()) + (scales if self.separable else 1)

    def log_tilt(self, theta: np.ndarray) -> np.ndarray:
        tilts = theta[..., 1] * self.tilt
        return tilts.sum(-1) if self.separable else tilts[..., 0]

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        _, total, squares, *_ = sums = np.moveaxis(statistics, -1, 0)
        n = sums[_counter(len(sums))]
        m, v, r = self.prior[:, :_SHARED].T
        if penalised:
            weight = np.exp(theta[..., 1]) * v + r
            mean = m + weight * (total - n * m) / (1 + n * weight)
        else:
            mean = np.where(self._free_means, total / n, m)
        shape, rate = n / 2, np.maximum(squares - 2 * mean * total + n * mean**2, 0) / 2
        if penalised:
            shape = shape + (r > 0) / 2
            rate = rate + (mean - m) ** 2 / np.where(r > 0, 2 * r, np.inf)
        if not self.separable:
            shape, rate = (np.broadcast_to(x.sum(1, keepdims=True), n.shape) for x in (shape, rate))
        u = positive.maximise(
            self.prior[:, _RECORD:], shape + penalised * self.tilt, rate, penalised
        )
        floor = 1e4 * _NOISE * (1 + mean**2)
        collapsed = (np.exp(-u) < floor) & (self.prior[:, _RECORD] != positive.KNOWN)
        return np.stack([mean, np.where(collapsed, np.nan, u)], axis=-1)

    def infinite_evidence(self) -> Doubt | None:
        values, counts = np.unique(self.features[1], return_counts=True)
        if not self.separable and len(values) > self.k:
            return None
        for row in self.prior:
            # A mean whose prior shrinks with the scale can sit only on that prior's centre.
            tied = counts.max() - 1 if row[_VARIANCE] else counts[values == row[_CENTRE]].sum()
            tied = counts.sum() - len(values) if row[_VARIANCE] and not self.separable else tied
            # Each tie adds half a power of the precision, which the prior's tail must outweigh.
            if tied and positive.tail_exponent(row[_RECORD:]) <= tied / 2 + 1e-6:
                return infinite_by_ties(f"Tied values (up to {counts.max()} equal)")
        return None


@dataclass(frozen=True, eq=False)
class Normal(Family):
    """Normal components with a conjugate prior.

    ``variance ~ InverseGamma(nu / 2, psi / 2)`` and ``mu ~ Normal(mean, variance / kappa)``.

    Parameters
    ----------
    mean : float, optional
        Prior mean of the components' means. Default: the data's mean.
    kappa : float, optional
        Weight of ``mean``, in observations. Default: 0.001; with a known ``sigma``, the value that
        makes the prior variance of the means equal the data's variance, but at most 1.
    nu : float, default 2
        Degrees of freedom of the variance's prior.
    psi : float, optional
        That prior's sum of squares. Default: a tenth of the data's variance.
    sigma : float, optional
        A known standard deviation for every component.
    shared : bool, default False
        One unknown variance for all components.

    Examples
    --------
    >>> family = mx.families.Normal(mean=70, shared=True)
    >>> waiting = mx.datasets.faithful()["waiting"]
    >>> result = mx.select(waiting, k=[1, 2, 3], family=family, random_seed=1)
    >>> int(result["evidence"]["probability"].idxmax())
    2

    The result records the prior, with the defaults filled in:

    >>> import json
    >>> prior = json.loads(result["family"].attrs["arguments"])
    >>> prior["mean"], prior["kappa"], prior["nu"], round(prior["psi"], 1)
    (70.0, 0.001, 2.0, 18.4)
    """

    mean: Any = None
    kappa: Any = None
    nu: float = 2.0
    psi: Any = None
    sigma: Any = None
    shared: bool = False

    def _resolved(self, y: Any) -> Self:
        values = self._read(y).values
        mean = float(finite_array(values.mean() if self.mean is None else self.mean, (), "mean"))
        if self.sigma is not None:
            sigma = positive_number(self.sigma, "sigma")
            kappa = sigma**2 / max(np.var(values), sigma**2) if self.kappa is None else self.kappa
            return replace(self, mean=mean, sigma=sigma, kappa=positive_number(kappa, "kappa"))
        psi = self.psi
        if psi is None:
            psi = spread_of(values, "'y'", "Set one with mx.families.Normal(psi=...).") / 10
        return replace(
            self,
            mean=mean,
            kappa=positive_number(0.001 if self.kappa is None else self.kappa, "kappa"),
            nu=positive_number(self.nu, "nu"),
            psi=positive_number(psi, "psi"),
        )

    def _widened(self, factor: float) -> Self:
        if self.sigma is not None:
            return replace(self, kappa=self.kappa / factor**2)
        return replace(self, psi=self.psi * factor**2)

    def _components(self, values: np.ndarray, k: int) -> Components:
        return self._scaled(values, standardisation(values), k)

    def _for_rows(self, values: np.ndarray, given: Values, data: np.ndarray, k: int) -> Components:
        return self._scaled(values, standardisation(data[evenly(len(data), _SCALING_ROWS)]), k)

    def _scaled(self, values: np.ndarray, scaling: tuple[float, float], k: int) -> Components:
        centre, unit = scaling
        if self.sigma is None:
            law = positive.record(positive.GAMMA, self.nu / 2, self.psi / (2 * unit**2))
        else:
            law = positive.record(positive.KNOWN, 2 * math.log(unit / self.sigma))
        shared = self.shared and self.sigma is None
        m, r = (self.mean - centre) / unit, 1 / self.kappa
        prior = NormalComponents.prior_rows(m, 0.0, r, shared, np.tile(law, (k, 1)))
        return NormalComponents(values, prior, np.ones(k), scaling)

    def _binding(self, components: Any, columns: Sequence[Any]) -> ComponentBinding:
        k, (centre, unit) = components.k, components.scaling
        links = [links_to("mu", k, a=-centre / unit, b=1 / unit)]
        if self.sigma is None:
            links.append(links_to("variance", k, self.shared, True, 2 * math.log(unit), -1.0))
        known = [0.0, 2 * math.log(unit / (self.sigma or 1.0))]
        return link_binding(links, np.tile(known, (k, 1)))

    def _parameters(self, variables: Values) -> dict[str, np.ndarray]:
        if self.sigma is not None:
            return {"mu": variables["mu"]}
        sigma = np.sqrt(variables["variance"])
        return {"mu": variables["mu"], "sigma": sigma.reshape(len(sigma), -1)}

    def _random(
        self, parameters: Values, given: Values, data: Observations, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.normal(parameters["mu"], parameters.get("sigma", self.sigma))

    def _distribution(self, data: Observations) -> Any:
        sigma = np.float64(self.sigma)
        if self.sigma is None:
            sigma = scale_variable(self.nu, self.psi, None if self.shared else "component")
        mu = pm.Normal("mu", np.float64(self.mean), sigma / np.sqrt(self.kappa), dims="component")
        return pm.Normal.dist(mu, sigma)


@reads("normal")
def _read_normal(context: Context) -> ComponentsAt:
    probe = context.probe
    if probe.y.ndim != 1:
        raise NotRecognised("its observations are vectors")
    centre, unit = standardisation(probe.y)
    means = probe.common_parameter(0, probe.points[0])
    log_sigmas = np.log([probe.common_parameter(1, point) for point in probe.points])
    frozen: list[Link | None] = [None] * probe.k
    priors = context.priors(probe.points[0])

    def mean_priors(links: Sequence[Link | None], point: Point, values: np.ndarray) -> np.ndarray:
        reader = context.priors(point)
        pairs = zip(links, values, strict=True)
        return np.array([(m, 0.0) if link is None else reader.normal(link) for link, m in pairs]).T

    try:
        mean_variables = context.own(0)
        found = probe.global_links(lambda p: probe.common_parameter(0, p), mean_variables, 1e6)
        mean_links = moved_links(found, -centre / unit, 1 / unit)
        if not are_distinct(mean_links):
            raise NotRecognised("components share a mean")
        mean_priors(mean_links, probe.points[0], means)
    except NotRecognised:
        mean_variables, mean_links = [], frozen
    try:
        variables = context.own(1, mean_variables)
        found = probe.global_links(lambda p: np.log(probe.common_parameter(1, p)), variables, 30)
        scale_links = moved_links(found, 2 * math.log(unit), -2.0)
        shared = not are_distinct(scale_links)
        if shared and len(set(scale_links)) > 1:
            raise NotRecognised("only some components share a scale")
        positive_records(priors, scale_links, log_sigmas[0])
        laws = np.array([mean_priors(mean_links, p, means) for p in probe.varying(variables)])
        conjugate = np.array([not same(variance) for variance in laws[:, 1].T])
        if not same(laws[:, 0]) or not same((laws[:, 1] / np.exp(2 * log_sigmas))[:, conjugate]):
            raise NotRecognised("the means' prior depends on the scales in an unusual way")
    except NotRecognised:
        scale_links, shared, conjugate = frozen, False, np.zeros(probe.k, dtype=bool)

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        mean = (probe.common_parameter(0, point) - centre) / unit
        u = -2 * np.log(probe.common_parameter(1, point) / unit)
        m, variance = mean_priors(mean_links, point, mean)
        records = positive_records(context.priors(point), scale_links, u)
        v, r = variance * ~conjugate, variance * np.exp(u) * conjugate
        prior = NormalComponents.prior_rows(m, v, r, shared, records)
        components = NormalComponents(probe.y, prior, tilts(scale_links), (centre, unit))
        return components, link_binding([mean_links, scale_links], np.stack([mean, u], axis=1))

    return at
