"""Binomial, multinomial and latent-class components: counts over the categories of some items.

The features are those counts, item after item, and theta holds their log probabilities. A row of
the prior is the C Dirichlet concentrations, then C flags that mark each item's last category.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import gammaln

from pymc_mixml._data import as_frame, as_vector, check_counts, column_label
from pymc_mixml._mixture.components import Components
from pymc_mixml._mixture.mixture import safe_log
from pymc_mixml._model.binding import ComponentBinding, ProbabilityBinding
from pymc_mixml._model.distributions import independent_items
from pymc_mixml._numerics.elementary import lgamma
from pymc_mixml._numerics.random import log_dirichlet
from pymc_mixml.families._base import (
    Family,
    Observations,
    column_names,
    per_row,
    positive_number,
    read_table,
)


def _natural(prior: np.ndarray, theta: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    for j in range(len(theta)):
        out[j, 0] = 0.0
        for c in range(theta.shape[1]):
            out[j, c + 1] = theta[j, c]


def _draw(
    prior: np.ndarray,
    statistics: np.ndarray,
    theta: np.ndarray,
    fresh: int,
    stream: np.ndarray,
    work: np.ndarray,
) -> None:
    width = theta.shape[1]
    for j in range(len(theta)):
        first = 0
        for c in range(width):
            theta[j, c] = prior[j, c] + statistics[j, c + 1]
            if prior[j, width + c]:
                log_dirichlet(stream, theta[j, first : c + 1])
                first = c + 1


def _marginal(
    prior: np.ndarray,
    statistics: np.ndarray,
    theta: np.ndarray,
    collapse: int,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    width = statistics.shape[1] - 1
    for start in range(0, out.size, work.size):
        part = out[start : start + work.size]
        for i in range(part.size):
            part[i], work[i] = 0.0, 0.0
        for j in range(len(statistics)):
            mass = 0.0
            for c in range(width):
                alpha, counts = prior[j, c], statistics[j, c + 1, start:]
                mass += alpha
                before = lgamma(alpha)
                for i in range(part.size):
                    part[i] += lgamma(alpha + counts[i]) - before
                    work[i] += counts[i]
                if prior[j, width + c]:
                    before = lgamma(mass)
                    for i in range(part.size):
                        part[i] += before - lgamma(mass + work[i])
                        work[i] = 0.0
                    mass = 0.0


def _log_prior(prior: np.ndarray, theta: np.ndarray) -> float:
    width = theta.shape[1]
    value, mass = 0.0, 0.0
    for j in range(len(theta)):
        for c in range(width):
            mass += prior[j, c]
            value += (prior[j, c] - 1.0) * theta[j, c] - math.lgamma(prior[j, c])
            if prior[j, width + c]:
                value += math.lgamma(mass)
                mass = 0.0
    return value


class CategoryComponents(Components):
    kernels = (_natural, _draw, _marginal, _log_prior)

    def __init__(self, items: Sequence[np.ndarray], concentration: np.ndarray) -> None:
        """From each item's (n, categories) counts, and (K, C) concentrations."""
        counts = np.hstack(items)
        self.sizes = np.array([item.shape[1] for item in items])
        self.width = counts.shape[1]
        totals = np.stack([item.sum(axis=1) for item in items], axis=1)
        self.features = np.vstack([np.ones(len(counts)), counts.T]).copy()
        self.log_base = float(gammaln(totals + 1).sum() - gammaln(counts + 1).sum())
        self.coordinates = np.sqrt(counts / np.repeat(np.maximum(totals, 1), self.sizes, axis=1))
        last = np.isin(np.arange(self.width), np.cumsum(self.sizes) - 1)
        self.prior = np.hstack([concentration, np.tile(last, (len(concentration), 1))]).copy()
        self.draw_cost, self.marginal_cost = 50.0 * self.width, 4.0 * self.width

    def scratch(self) -> np.ndarray:
        return np.empty(512)

    @property
    def free_parameters(self) -> int:
        return self.k * (self.width - len(self.sizes))

    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        counts = np.maximum(statistics[..., 1:] + penalised * (self.prior[:, : self.width] - 1), 0)
        counts += 1e-300
        totals = np.add.reduceat(counts, np.cumsum(self.sizes) - self.sizes, axis=-1)
        return safe_log(counts / np.repeat(totals, self.sizes, axis=-1))


def successes_and_failures(y: np.ndarray, trials: np.ndarray, label: str) -> np.ndarray:
    check_counts(y, label)
    check_counts(trials, f"The number of trials of {label}")
    if np.any(y > trials):
        raise ValueError(
            f"{label} has more successes than trials in row {np.argwhere(y > trials)[0, 0]}. "
            "Correct the data or the numbers of trials."
        )
    return np.stack([y, trials - y], axis=-1).astype(float)


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """Binomial components with ``p ~ Beta(alpha, beta)``.

    Parameters
    ----------
    n : int or array_like of shape (n,)
        Number of trials, for all observations or for each.
    alpha, beta : float, default 1

    Examples
    --------
    >>> first = mx.datasets.tumour().query("set == 1")
    >>> result = mx.select(first["y"], family=mx.families.Binomial(first["n"]))
    """

    n: Any
    alpha: float = 1.0
    beta: float = 1.0

    def _resolved(self, y: Any) -> Self:
        values = as_vector(y)
        trials = per_row(self.n, len(values), "n")
        successes_and_failures(values, trials, "'y'")
        return replace(
            self,
            n=trials if np.ndim(self.n) else trials[0],
            alpha=positive_number(self.alpha, "alpha"),
            beta=positive_number(self.beta, "beta"),
        )

    def _widened(self, factor: float) -> Self:
        return replace(self, alpha=self.alpha / factor**2, beta=self.beta / factor**2)

    def _components(self, values: np.ndarray, k: int) -> Components:
        counts = successes_and_failures(values, per_row(self.n, len(values), "n"), "'y'")
        return CategoryComponents([counts], np.tile([self.alpha, self.beta], (k, 1)))

    def _distribution(self, data: Observations) -> Any:
        p = pm.Beta("p", np.float64(self.alpha), np.float64(self.beta), dims="component")
        return pm.Binomial.dist(np.asarray(self.n, dtype=np.int64)[..., None], p)


@dataclass(frozen=True, eq=False)
class _SymmetricDirichlet(Family):
    concentration: float = 1.0

    def _resolved(self, y: Any) -> Self:
        self._read(y)
        return replace(self, concentration=positive_number(self.concentration, "concentration"))

    def _widened(self, factor: float) -> Self:
        return replace(self, concentration=self.concentration / factor**2)

    def _item_components(self, items: list[np.ndarray], k: int) -> Components:
        width = sum(item.shape[1] for item in items)
        return CategoryComponents(items, np.full((k, width), self.concentration))


@dataclass(frozen=True, eq=False)
class Multinomial(_SymmetricDirichlet):
    """Multinomial components for rows of counts, with ``p ~ Dirichlet(concentration)``.

    The data have shape (n, categories); rows may have different totals.

    Parameters
    ----------
    concentration : float, default 1

    Examples
    --------
    >>> result = mx.select(word_counts, family=mx.families.Multinomial())
    """

    def _read(self, y: Any) -> Observations:
        data = read_table(y)
        if len(data.columns) < 2:
            raise ValueError("'y' has one column. Give one column of counts for each category.")
        for name, column in zip(data.columns, data.values.T, strict=True):
            check_counts(column, f"column {name!r} of 'y'")
        return data

    def _components(self, values: np.ndarray, k: int) -> Components:
        return self._item_components([values], k)

    def _distribution(self, data: Observations) -> Any:
        alpha = np.full(len(data.columns), self.concentration)
        p = pm.Dirichlet("p", alpha, dims=("component", "column"))
        return pm.Multinomial.dist(data.values.sum(axis=1, keepdims=True).astype(np.int64), p)


@dataclass(frozen=True, eq=False)
class LatentClass(_SymmetricDirichlet):
    """Latent classes: within a class, the columns are independent categorical items.

    The data have shape (n, items), and may hold booleans, numbers, text or pandas categories.
    Each item has a variable ``p_<column> ~ Dirichlet(concentration)`` of shape (K, categories).

    Parameters
    ----------
    concentration : float, default 1
    categories : sequence of sequences, optional
        Each item's categories. Default: those of its dtype, or else the values seen, sorted; an
        item of zeros and ones always has both.

    Examples
    --------
    >>> result = mx.select(survey_answers, family=mx.families.LatentClass())
    """

    categories: Any = None

    def _resolved(self, y: Any) -> Self:
        frame = as_frame(y)
        given = self.categories
        if given is None:
            given = [_categories_of(frame, position) for position in range(frame.shape[1])]
        categories = tuple(tuple(pd.Index(list(item)).tolist()) for item in given)
        return _SymmetricDirichlet._resolved(replace(self, categories=categories), y)  # type: ignore[return-value]

    def _read(self, y: Any) -> Observations:
        frame = as_frame(y)
        if frame.shape[1] != len(self.categories):
            raise ValueError(
                f"'y' has {frame.shape[1]} columns for {len(self.categories)} items. Give one each."
            )
        codes = np.empty(frame.shape)
        for position, categories in enumerate(self.categories):
            column = frame.iloc[:, position].astype(object)
            lookup = {value: code for code, value in enumerate(categories)}
            codes[:, position] = [lookup.get(value, np.nan) for value in column]
            unknown = np.flatnonzero(np.isnan(codes[:, position]))
            if len(unknown):
                raise ValueError(
                    f"{column_label(frame, position)} has {column.iloc[unknown[0]]!r} in row "
                    f"{unknown[0]}, which is missing or not among {list(categories)}. Drop such "
                    "rows, or give them a category of their own."
                )
        return Observations(codes, column_names(frame))

    def _components(self, values: np.ndarray, k: int) -> Components:
        items = [
            np.eye(len(categories))[codes.astype(int)]
            for categories, codes in zip(self.categories, values.T, strict=True)
        ]
        return self._item_components(items, k)

    def _distribution(self, data: Observations) -> Any:
        items = []
        for column, categories in zip(data.columns, self.categories, strict=True):
            dimension = f"{_safe(column)}_category"
            pm.modelcontext(None).add_coord(dimension, [str(value) for value in categories])
            alpha = np.full(len(categories), self.concentration)
            items.append(pm.Dirichlet(f"p_{_safe(column)}", alpha, dims=("component", dimension)))
        return independent_items(items, [len(categories) for categories in self.categories])

    def _binding(self, data: Observations, components: Any) -> ComponentBinding:
        return ProbabilityBinding(
            [f"p_{_safe(column)}" for column in data.columns], components.sizes
        )


def _safe(column: Any) -> str:
    # netCDF takes a slash for a path, and PyMC a double colon for a nested model.
    return str(column).replace("/", "_").replace("::", "_")


def _categories_of(frame: pd.DataFrame, position: int) -> list[Any]:
    column = frame.iloc[:, position]
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = list(column.cat.categories)
    else:
        seen = sorted(column.dropna().unique(), key=lambda value: (isinstance(value, str), value))
    if set(seen) <= {0, 1}:
        return [0, 1]
    if len(seen) == 1:
        raise ValueError(
            f"{column_label(frame, position)} is constant, so it cannot tell classes apart. Drop "
            "it, or list its possible values in LatentClass(categories=...)."
        )
    return seen
