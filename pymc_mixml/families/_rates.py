"""Poisson and exponential components: e_i events over an exposure t_i, at the component's rate.

The likelihood is proportional to rate^e_i exp(-rate t_i). A Poisson count is e_i, and an
exponential waiting time is t_i with e_i = 1. Under rate ~ Gamma(a, b), a group with totals E and T
has rate | y ~ Gamma(a + E, b + T) (Bernardo and Smith 1994), and a marginal proportional to

    Gamma(a + E) / Gamma(a) * b^a / (b + T)^(a + E).

Other priors are integrated by quadrature. The features are (1, events, exposure), theta is the log
rate per typical exposure, and a row of the prior is its record in `positive`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
from scipy.special import gammaln, xlogy

from pymc_mixml._conjugate.components import ADDING, FRESH, Components, Predictor
from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._core.validation import as_vector, check_counts, per_row, positive_number
from pymc_mixml._numerics import positive
from pymc_mixml._numerics.elementary import exp, lgamma, log
from pymc_mixml._numerics.jit import Array
from pymc_mixml._numerics.positive import (
    are_conjugate,
    are_known,
    gamma_law,
    is_conjugate,
    log_density,
    log_marginal,
)
from pymc_mixml._numerics.positive import draw as draw_rate
from pymc_mixml._numerics.vectors import load, store
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.probe import NotRecognised, Point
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
from pymc_mixml.families._base import Family, Observations, row_data, standardised
from pymc_mixml.families._readers import reads

# How far above the data's typical rate the default priors are centred. Centred on it, they make
# a spare component almost free, and so overfit K. Waiting times span more orders of magnitude.
_POISSON_MEAN_FACTOR, _EXPONENTIAL_MEAN_FACTOR = 12, 200


def _natural(prior: Array, theta: Array, out: Array, work: Array) -> None:
    for j in range(len(theta)):
        out[j, 0], out[j, 1], out[j, 2] = 0.0, theta[j, 0], -math.exp(theta[j, 0])


def _draw(
    prior: Array, statistics: Array, theta: Array, fresh: int, stream: Array, work: Array
) -> None:
    for j in range(len(theta)):
        current = np.nan if fresh else theta[j, 0]
        events, exposure = statistics[j, 1], statistics[j, 2]
        theta[j, 0] = draw_rate(prior[j], events, exposure, work[:0], current, stream)


def _marginal(
    prior: Array, statistics: Array, theta: Array, collapse: int, out: Array, work: Array
) -> None:
    for i in range(out.size * (collapse != ADDING)):
        out[i] = 0.0
    for j in range(len(statistics)):
        law, events, exposure = prior[j], statistics[j, 1], statistics[j, 2]
        if is_conjugate(law):
            a, b = gamma_law(law)
            before = a * math.log(b) - math.lgamma(a)
            for i in range(out.size):
                out[i] += before + lgamma(a + events[i]) - (a + events[i]) * log(b + exposure[i])
        elif collapse:
            for i in range(out.size):
                out[i] += log_marginal(law, events[i], exposure[i], work[:0])
        else:
            u = theta[j, 0]
            for i in range(out.size):
                out[i] += events[i] * u[i] - exposure[i] * exp(u[i])


def _predictive(
    prior: Array, statistics: Array, theta: Array, tile: Array, cache: Array, work: Array
) -> None:
    a, b = gamma_law(prior[0])
    events, exposure, sign = a + statistics[1], b + statistics[2], load(work, 0)
    if cache[0] != FRESH:
        cache[1] = lgamma(events) - events * log(exposure)
    events, exposure = events + sign * load(tile, 1), exposure + sign * load(tile, 2)
    store(work, 0, sign * (lgamma(events) - events * log(exposure) - cache[1]))


def _log_prior(prior: Array, theta: Array, work: Array) -> float:
    value = 0.0
    for j in range(len(theta)):
        value += log_density(prior[j], theta[j, 0])
    return value


def typical_exposure(exposure: np.ndarray) -> float:
    return float(exposure.mean() or 1.0)


class RateComponents(Components):
    """``events`` is None for waiting times. ``tilt`` is as for normal components."""

    kernels = (_natural, _draw, _marginal, _log_prior)
    width = 1

    def __init__(
        self, events: np.ndarray | None, exposure: np.ndarray, prior: np.ndarray, tilt: np.ndarray
    ) -> None:
        self.unit = unit = typical_exposure(exposure)
        exposure = exposure / unit
        if events is None:
            events = np.ones_like(exposure)
            self.log_base = -len(events) * math.log(unit)
            self.row_bases = np.broadcast_to(-math.log(unit), len(events))
            self.coordinates = standardised(-np.log(exposure + 1e-9))
        else:
            self.row_bases = xlogy(events, exposure) - gammaln(events + 1)
            self.log_base = float(self.row_bases.sum())
            self.coordinates = standardised(np.sqrt(events / np.maximum(exposure, 1e-9)))
        self.features = np.stack([np.ones_like(events), events, exposure])
        self.prior, self.tilt = prior, tilt
        self.conjugate = bool(are_conjugate(prior).all())
        self.draw_cost = costs.VARIATE + (0.0 if self.conjugate else costs.SLICE_STEP)
        self.marginal_cost = 4 * costs.ARITHMETIC if self.conjugate else costs.QUADRATURE
        if self.conjugate:
            self.predictor = Predictor(_predictive, 2, 0, *costs.rate_predictive())

    @property
    def free_parameters(self) -> int:
        return int(np.sum(~are_known(self.prior)))

    def log_tilt(self, theta: np.ndarray) -> np.ndarray:
        return np.sum(theta[..., 0] * self.tilt, axis=-1)

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        events = statistics[..., 1] + penalised * self.tilt
        u = positive.maximise(self.prior, events, statistics[..., 2], penalised)
        return np.where(u < 30, u, np.nan)[..., None]

    def infinite_evidence(self) -> Doubt | None:
        instant = self.features[1, self.features[2] == 0].sum()
        if instant and min(map(positive.tail_exponent, self.prior)) <= instant + 1e-6:
            sentence = (
                "Waiting times of zero make the evidence infinite: a rate can grow unbounded."
            )
            return Doubt(Code.INFINITE, sentence, "Use a Gamma prior on the rates.")
        return None


@dataclass(frozen=True, eq=False)
class _GammaRate(Family):
    alpha: float = 1.0
    beta: Any = None

    def _with_mean_rate(self, rate: float) -> Self:
        alpha = positive_number(self.alpha, "alpha")
        beta = alpha / rate if self.beta is None else self.beta
        return replace(self, alpha=alpha, beta=positive_number(beta, "beta"))

    def _widened(self, factor: float) -> Self:
        return replace(self, alpha=self.alpha / factor**2, beta=self.beta / factor**2)

    def _rate_components(self, events: Any, exposure: np.ndarray, k: int) -> Components:
        law = positive.record(positive.GAMMA, self.alpha, self.beta / typical_exposure(exposure))
        return RateComponents(events, exposure, np.tile(law, (k, 1)), -np.ones(k))

    def _binding(self, components: Any, columns: Sequence[Any]) -> ComponentBinding:
        links = links_to("rate", components.k, log=True, a=math.log(components.unit))
        return link_binding([links], np.zeros((components.k, 1)))

    def _can_produce(self, values: np.ndarray, given: Values) -> np.ndarray:
        return values >= 0

    def _rate(self) -> Any:
        return pm.Gamma("rate", np.float64(self.alpha), np.float64(self.beta), dims="component")


@dataclass(frozen=True, eq=False)
class Poisson(_GammaRate):
    """Poisson components: ``y ~ Poisson(rate * exposure)`` with ``rate ~ Gamma(alpha, beta)``.

    Parameters
    ----------
    alpha : float, default 1
        Shape of the Gamma prior.
    beta : float, optional
        Its rate. Default: the value that makes the prior mean of ``rate`` 12 times the data's total
        count divided by their total exposure.
    exposure : float or array_like of shape (n,), optional
        The time, area or population over which each count was taken. Default: 1.

    Examples
    --------
    >>> counts = mx.datasets.discoveries()
    >>> result = mx.select(counts, k=range(1, 5), family=mx.families.Poisson(), random_seed=1)
    >>> int(result["evidence"]["probability"].idxmax())
    2
    """

    exposure: Any = None
    _per_row = ("exposure",)

    def _read(self, y: Any) -> Observations:
        values = as_vector(y, gaps=True)
        check_counts(values, "'y'")
        return Observations(values)

    def _exposure(self, rows: int) -> np.ndarray:
        exposure = per_row(1.0 if self.exposure is None else self.exposure, rows, "exposure")
        if np.any(exposure <= 0):
            raise ValueError("'exposure' must be positive. Drop the rows that have none.")
        return exposure

    def _resolved(self, y: Any) -> Self:
        values = self._read(y).values
        exposure = self._exposure(len(values))
        family = self._with_mean_rate(
            _POISSON_MEAN_FACTOR * max(values.sum(), 0.5) / exposure.sum()
        )
        return family if np.ndim(self.exposure) == 0 else replace(family, exposure=exposure)

    def _components(self, values: np.ndarray, k: int) -> Components:
        return self._rate_components(values, self._exposure(len(values)), k)

    def _means(self, parameters: Values, given: Values) -> np.ndarray:
        return parameters["rate"] * (given["exposure"] if given else self._exposure(1))

    def _random(
        self, parameters: Values, given: Values, data: Observations, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(self._means(parameters, given))

    def _counted(self, column: np.ndarray, k: int) -> Components:
        """For one column of a table, whose gaps have no exposure."""
        return self._rate_components(np.nan_to_num(column), 1.0 - np.isnan(column), k)

    def _distribution(self, data: Observations) -> Any:
        if self.exposure is None:
            return pm.Poisson.dist(self._rate())
        return pm.Poisson.dist(self._rate() * row_data("exposure", self.exposure, float))


@dataclass(frozen=True, eq=False)
class Exponential(_GammaRate):
    """Exponential components with ``rate ~ Gamma(alpha, beta)``.

    Parameters
    ----------
    alpha : float, default 1
        Shape of the Gamma prior.
    beta : float, optional
        Its rate. Default: the value that makes the prior mean of ``rate`` equal 200 divided by the
        data's median.

    Examples
    --------
    Four short waiting times fall in one component, and three long ones in the other:

    >>> times = [0.1, 0.4, 0.2, 0.3, 31.0, 75.0, 44.0]
    >>> result = mx.select(times, k=2, family=mx.families.Exponential(), random_seed=1)
    >>> cluster = mx.membership(result)["cluster"].values
    >>> (cluster == cluster[0]).tolist()
    [True, True, True, True, False, False, False]
    """

    def _read(self, y: Any) -> Observations:
        values = as_vector(y, gaps=True)
        check_waiting_times(values, "'y'")
        return Observations(values)

    def _resolved(self, y: Any) -> Self:
        values = self._read(y).values
        return self._with_mean_rate(
            _EXPONENTIAL_MEAN_FACTOR / (np.median(values) or typical_exposure(values))
        )

    def _components(self, values: np.ndarray, k: int) -> Components:
        return self._rate_components(None, values, k)

    def _random(
        self, parameters: Values, given: Values, data: Observations, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.exponential(1 / parameters["rate"])

    def _distribution(self, data: Observations) -> Any:
        return pm.Exponential.dist(self._rate())


def check_waiting_times(values: np.ndarray, label: str) -> None:
    if np.any(values < 0):
        raise ValueError(
            f"{label} has negative values, which an exponential component cannot produce. "
            "Correct them, or use normal components."
        )


def _read_rates(
    context: Context, events: Any, exposure: np.ndarray, log_rates: Any
) -> ComponentsAt:
    probe = context.probe
    log_unit = math.log(typical_exposure(exposure))
    links = moved_links(probe.global_links(log_rates, context.own(0), 30), log_unit, 1.0)
    if probe.y.ndim != 1 or not are_distinct(links):
        raise NotRecognised("components share a rate")

    def at(point: Point) -> tuple[Components, ComponentBinding]:
        u = log_rates(point) + log_unit
        records = positive_records(context.priors(point), links, u)
        components = RateComponents(events, exposure, records, tilts(links))
        return components, link_binding([links], u[:, None])

    return at


@reads("poisson")
def _read_poisson(context: Context) -> ComponentsAt:
    probe = context.probe
    check_counts(probe.y, context.label)
    first = probe.parameter(0, probe.points[0])[0]
    row = int(np.argmax(first))
    exposure = first / first[row]

    def log_rates(point: Point) -> np.ndarray:
        means = probe.parameter(0, point)
        if not np.allclose(means, means[:, row, None] * exposure, rtol=1e-9, atol=0):
            raise NotRecognised("its means are not a rate times an exposure")
        return np.log(means[:, row])

    return _read_rates(context, probe.y, np.broadcast_to(exposure, probe.n), log_rates)


@reads("exponential")
def _read_exponential(context: Context) -> ComponentsAt:
    probe = context.probe
    check_waiting_times(probe.y, context.label)
    return _read_rates(context, None, probe.y, lambda p: -np.log(probe.common_parameter(0, p)))
