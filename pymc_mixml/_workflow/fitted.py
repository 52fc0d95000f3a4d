"""What memberships, summaries, densities and plots need: data, and draws with stable labels.

There are two kinds. `family` works on arrays, for a family with closed-form kernels, and
`model/fitted.py` on the graph of any PyMC model. `sources` makes them from a result.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_mixml._conjugate.logit import Logit
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.frames import rows_like
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._workflow.responsibilities import Responsibilities
from pymc_mixml.families._base import Entry
from pymc_mixml.families._covariates import SLOPE
from pymc_mixml.families._problem import Problem


class OwnRows(NamedTuple):
    """The rows that the user gave, of which equal ones may share a column of the table."""

    table: Responsibilities
    # For each of the user's rows: its column, how often it counts, and its label.
    places: np.ndarray
    frequency: np.ndarray
    index: Any
    # Whether a column is a subject, all of whose rows have one allocation.
    is_by_subject: bool = False

    @property
    def counts(self) -> np.ndarray:
        """How many allocations each column stands for."""
        counts = np.bincount(self.places, self.frequency, self.table.n).astype(np.int64)
        return counts.clip(max=1) if self.is_by_subject else counts


class Rows(NamedTuple):
    """New rows."""

    values: np.ndarray  # (m,) or (m, columns), with NaN for gaps
    # Their covariates and the like, by name.
    given: Mapping[str, np.ndarray] = {}
    # Whether they are tied to the model's rows or data, so that they cannot be taken in parts.
    is_paired: bool = False
    # The observed variables whose values stand side by side, if the model has several.
    observed: tuple[str, ...] = ()

    def take(self, index: slice | np.ndarray) -> "Rows":
        given = {name: x[index] for name, x in self.given.items()}
        return self._replace(values=self.values[index], given=given)


class NewRows(NamedTuple):
    rows: Rows
    index: pd.Index
    columns: list[Any]


class LogDensity(NamedTuple):
    by_draw: np.ndarray  # (S, m), or (0, m) if not kept
    components: np.ndarray  # (K, m): weight x density, averaged over the draws


class Fitted(ABC):
    # The free variables, each (S, ...).
    values: dict[str, np.ndarray]
    size: int
    verdict: Verdict
    # The data and family from which the model was built, if it was.
    problem: Problem | None
    # The components' names by their numbers, in the order to show them, if they have any.
    names: Mapping[int, str] = {}
    # For a family's hidden Markov model, (S, K, K).
    transitions: np.ndarray | None = None
    # Whether its one draw is an estimate from `em`.
    is_point: bool = False

    # Those below are worked out on demand. From ``name`` on, they need a readable mixture.
    k: int
    own_rows: OwnRows
    # Whether, given the parameters, each row of the data alone decides its allocation.
    has_separate_rows: bool
    name: str
    data: np.ndarray  # (n,) or (n, columns)
    columns: list[Any]
    # For each column, the categories that its codes stand for, if any.
    categories: list[tuple[Any, ...]]
    discrete: bool
    # Whether the weights or the components vary by row.
    rows_differ: bool
    # The columns whose margin is a mixture of normals.
    normal_columns: list[int]

    @property
    def order(self) -> list[int]:
        """The components' numbers, in the order to show them."""
        return list(self.names) or list(range(self.k))

    @property
    def labels(self) -> list[Any]:
        """What to call them, in that order."""
        return list(self.names.values()) or self.order

    @abstractmethod
    def mean_responsibilities(self) -> np.ndarray:
        """Over the draws, for the table of `own_rows`, (K, n)."""

    @abstractmethod
    def series(self) -> pd.DataFrame | None:
        """The observations, if there is a row of them for each of the user's rows."""

    @abstractmethod
    def read(self, new: Any, name: str, given: Any, pooled: bool = False) -> NewRows:
        """New rows as the user holds them. ``pooled`` ones need no covariates."""

    @abstractmethod
    def log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool = True) -> LogDensity:
        """At the draws in these positions."""

    @abstractmethod
    def log_pooled(self, rows: Rows, draws: np.ndarray) -> LogDensity:
        """The same in a row of the data picked at random, for rows with their own covariates."""

    @abstractmethod
    def log_margin(self, rows: Rows, draws: np.ndarray, columns: list[int]) -> LogDensity:
        """The same for some of the `normal_columns` alone."""

    def weights(self, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws of the weights, (S, K). ``sizes`` are draws of the groups' numbers of rows."""
        return self.mean_weights

    @property
    def column_names(self) -> list[str]:
        """Of the data, also where they are a vector."""
        given = self.problem.origin.columns if self.problem else ()
        names = self.columns or [name for name, _ in given if isinstance(name, str)]
        return list(map(str, names or [self.name]))

    @cached_property
    def _coefficients(self) -> np.ndarray | None:
        """If a family's weights depend on covariates: the logit's, (S, K, Q)."""
        if self.problem is None or self.problem.covariates is None or SLOPE not in self.values:
            return None
        return np.concatenate([np.log(self.values["w"])[..., None], self.values[SLOPE].mT], axis=-1)

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """A family's, averaged over the data's covariates, (S, K)."""
        if self.problem is None or self._coefficients is None:
            return self.values.get("w", np.ones((self.size, 1)))
        logit = Logit.of(self.problem.scaled_covariates, self.k, self.problem.concentration)
        return logit.mean_weights(self._coefficients)

    def log_weights_at(self, covariates: np.ndarray | None, draws: np.ndarray) -> np.ndarray:
        """A family's: (S, K, m) for m rows of covariates, and (S, K, 1) for none."""
        means = np.log(self.mean_weights[draws])[..., None]
        design = self.problem.design if self.problem else None
        if covariates is None or design is None or self._coefficients is None:
            return means
        coefficients = self._coefficients[draws]
        odds = coefficients[..., :1] + coefficients[..., 1:] @ design.scaled(covariates).T
        is_unknown = np.isnan(covariates).any(axis=1) & (not design.incomplete)
        return np.where(is_unknown, means, odds - log_sum(odds, 1)[:, None])

    def log_weights(self, draws: np.ndarray) -> np.ndarray:
        """Those behind the table of `own_rows`, (S, K, n) or if rows do not differ (S, K, 1)."""
        if self.problem is None or self.problem.covariates is None:
            return self.log_weights_at(None, draws)
        first = np.unique(self.own_rows.places, return_index=True)[1]
        return self.log_weights_at(self.problem.covariates.values[first], draws)

    @property
    def component_values(self) -> dict[str, np.ndarray]:
        """Those of ``values`` that a family's components may have."""
        others = self.problem.weight_names if self.problem else ()
        return {name: x for name, x in self.values.items() if name not in others}

    def profile(self, rng: np.random.Generator) -> Iterator[Entry]:
        """The components' parameters for each column."""
        assert self.problem is not None
        family = self.problem.family
        return family._profile(family._parameters(self.component_values), self.problem.data.columns)


def are_empty(values: np.ndarray) -> np.ndarray:
    """The rows that have no value at all."""
    return np.isnan(values.reshape(len(values), -1)).all(axis=1)


def check_whole_numbers(values: np.ndarray, observed: str, name: str) -> None:
    if np.any(fractional := values % 1 > 0):
        raise ValueError(
            f"{observed!r} is discrete, but {name!r} has values such as "
            f"{values[fractional][0]:g}. Pass whole numbers."
        )


def check_defined(logs: np.ndarray, name: str) -> None:
    """Of log densities whose last axis runs over the points."""
    if np.isnan(logs).any():
        raise ValueError(
            f"The density of {name!r} is undefined at point {np.argwhere(np.isnan(logs))[0, -1]}. "
            "Keep to the values that it can take."
        )


def needs_covariates(name: str, n: int) -> ValueError:
    return ValueError(
        f"The rows of {name!r} have their own weights or parameters, so new rows need one value "
        f"for each of the {n} rows. Or pass theirs as given=, or average with pooled=True."
    )


def in_data_order(
    problem: Problem, values: np.ndarray, index: pd.Index, name: str
) -> tuple[np.ndarray, pd.Index]:
    """Labelled rows that are to be paired with the covariates of the data, in the data's order."""
    own = problem.origin.index[problem.origin.rows]
    if index.equals(own):
        return values, index
    order = rows_like(pd.Series(range(len(index)), index), own, True, name).to_numpy()
    return values[order.ravel()], own
