"""Any model's draws as a `Fitted`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.frames import distinct_rows
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._pymc.graph.components import log_pooled_densities, observed_values, row_data_of
from pymc_mixml._pymc.graph.structure import Structure, normal_columns
from pymc_mixml._workflow.fitted import Fitted, LogDensity, NewRows, OwnRows, Rows, check_defined
from pymc_mixml._workflow.model import moments, responsibilities
from pymc_mixml._workflow.model.fit import Fit
from pymc_mixml._workflow.model.new_rows import read_new_rows, rows_differ
from pymc_mixml._workflow.model.normal import as_family
from pymc_mixml._workflow.responsibilities import Responsibilities, normalised
from pymc_mixml.families._base import Entry
from pymc_mixml.families._markov import STATE, TRANSITION
from pymc_mixml.families._subjects import ALLOCATION

# Pairs of a value and a row in one trace.
_POOLED = 2**13
# From so many pairs of a new row and a draw on, it pays to look for normal components.
_MANY_PAIRS = 500_000


def _as_observed(fit: Fit, values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if fit.discrete and not np.isnan(values).any() else values


class ModelFit(Fitted):
    def __init__(self, fit: Fit, cores: int = 1) -> None:
        self._fit, self._cores, self.values, self.size = fit, cores, fit.values, fit.size
        self.verdict, self.problem = Verdict.recorded_in(fit.posterior), fit.problem
        self.transitions = self.values.get(TRANSITION) if self.problem else None

    def __getattr__(self, name: str) -> Any:
        if name in ("name", "data", "columns", "categories", "discrete"):
            return getattr(self._fit, name)
        raise AttributeError(name)

    @cached_property
    def k(self) -> int:  # type: ignore[override]
        return self.own_rows.table.k

    @cached_property
    def has_separate_rows(self) -> bool:  # type: ignore[override]
        return responsibilities.rows_are_separate(self._fit)

    @cached_property
    def rows_differ(self) -> bool:  # type: ignore[override]
        return rows_differ(self._fit)

    @cached_property
    def normal_columns(self) -> list[int]:  # type: ignore[override]
        return normal_columns(self._fit.structure, max(len(self.columns), 1))

    @cached_property
    def own_rows(self) -> OwnRows:  # type: ignore[override]
        whole = responsibilities.probabilities(self._fit)
        table, index = responsibilities.for_users_rows(self._fit, whole)
        frequency = np.ones(table.n, dtype=int)
        if self.problem is not None and whole.n == len(self.problem.data.values):
            frequency = self.problem.origin.frequency
        return OwnRows(table, np.arange(table.n), frequency, index)

    def log_weights(self, draws: np.ndarray) -> np.ndarray:
        if self._has_family_variables:
            return super().log_weights(draws)
        if not (self._fit.mixtures and self.has_separate_rows):
            raise ValueError(
                "The rows' weights cannot be read from this model. Write it with pm.Mixture, or "
                "with one allocation for each row."
            )
        # With no values, the terms are the log weights.
        blank = responsibilities.log_terms(self._fit, np.full(self.data.shape, np.nan))
        table = responsibilities.for_users_rows(self._fit, normalised(blank))[0]
        return np.log(table.at(draws))

    def mean_responsibilities(self) -> np.ndarray:
        return self.own_rows.table.mean(self.size)

    def series(self) -> pd.DataFrame | None:
        for rv in self._fit.model.observed_RVs:
            structure = Structure.plain(rv)
            values = observed_values(self._fit.model, structure)
            if values.ndim in (1, 2) and len(values) == self.own_rows.table.n:
                if values.ndim == 1:
                    return pd.DataFrame({structure.name: values})
                return pd.DataFrame(
                    values, columns=self._fit.labels_of(structure.name, -1, values.shape[1])
                )
        return None

    def read(self, new: Any, name: str, given: Any, pooled: bool = False) -> NewRows:
        return read_new_rows(self._fit, new, name, given, pooled)

    def _log_terms(self, rows: Rows, columns: list[int] | None) -> Responsibilities:
        """With several observed variables, their densities multiply and the weights count once."""
        fits = [replace(self._fit, var_name=name) for name in rows.observed] or [self._fit]
        tables, start = [], 0
        for fit in fits:
            if rows.given:
                own = row_data_of(fit.model, fit.structure)
                fit = replace(fit, given={n: x for n, x in rows.given.items() if n in own})
            values = rows.values
            if len(fits) > 1:
                values = values[:, start : (start := start + fit.data[0].size)]
                values = values.reshape(-1, *fit.data.shape[1:])
            tables.append(responsibilities.log_terms(fit, _as_observed(fit, values), columns))
        if len(tables) == 1:
            return tables[0]
        # With no values, the terms are the log weights.
        blank = responsibilities.log_terms(fit, np.full(values.shape, np.nan))

        def at(draws: np.ndarray) -> np.ndarray:
            weights = np.nan_to_num(blank.at(draws), neginf=0.0)
            return np.sum([each.at(draws) - weights for each in tables], axis=0) + weights

        return replace(tables[0], at=at)

    def _averaged(
        self, rows: Rows, draws: np.ndarray, keep_draws: bool, columns: list[int] | None = None
    ) -> LogDensity:
        places: Any = slice(None)
        # As many rows as the data's go with those, such as with a multinomial's totals.
        if not (rows.is_paired or rows.observed or len(rows.values) == len(self.data)):
            first, places = distinct_rows(rows.values)
            rows = rows.take(first)
        table = self._log_terms(rows, columns)
        by_draw, components = [np.empty((0, table.n))], np.full((table.k, table.n), -np.inf)
        for _, terms in table.pieces(draws):
            check_defined(terms, table.name)
            components = np.logaddexp(components, log_sum(terms, 0))
            if keep_draws:
                by_draw.append(log_sum(terms, 1))
        components -= math.log(len(draws))
        return LogDensity(np.concatenate(by_draw)[:, places], components[:, places])

    @cached_property
    def _normal(self) -> Fitted | None:
        return as_family(self._fit, self._cores)

    def log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool = True) -> LogDensity:
        is_plain = not (rows.is_paired or rows.observed or self.rows_differ)
        if is_plain and len(rows.values) * len(draws) > _MANY_PAIRS and self._normal is not None:
            table = Rows(rows.values.reshape(len(rows.values), -1))
            return self._normal.log_predictive(table, draws, keep_draws)
        return self._averaged(rows, draws, keep_draws)

    def log_margin(self, rows: Rows, draws: np.ndarray, columns: list[int]) -> LogDensity:
        return self._averaged(rows, draws, True, columns)

    def log_pooled(self, rows: Rows, draws: np.ndarray) -> LogDensity:
        fit, values = self._fit, _as_observed(self._fit, rows.values)
        some, step = fit.take(draws), max(1, _POOLED // len(fit.data))
        pieces = (values[first : first + step] for first in range(0, len(values), step))
        terms = np.hstack([log_pooled_densities(fit.model, fit.structure, some, x) for x in pieces])
        check_defined(terms.mT, fit.name)
        return LogDensity(log_sum(terms, 2), log_sum(terms, 0).T - math.log(len(draws)))

    @property
    def _has_family_variables(self) -> bool:
        """Whether the draws hold all of a family's variables, as they do not after ``pm.do``."""
        problem = self.problem
        return problem is not None and problem.variables_in(self._fit.model) <= {
            *self.values,
            STATE,
            ALLOCATION,
        }

    def weights(self, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._has_family_variables and self.own_rows.table.paths is None:
            return super().weights(sizes, rng)
        return moments.weights(self._fit, self.own_rows.table.name, sizes, rng)

    def profile(self, rng: np.random.Generator) -> Iterator[Entry]:
        if self.problem is None or not self._has_family_variables:
            return moments.profile(self._fit, self.own_rows.table, rng)
        family, own = self.problem.family, self.problem.variables_in(self._fit.model)
        values = {name: x for name, x in self.component_values.items() if name in own}
        return family._profile(family._parameters(values), self.problem.data.columns)
