"""The draws of a family with no kernels, whose rows belong to subjects.

The model's own allocations are the subjects'. A new row is of a new subject, so it comes from the
same family's model without subjects, under the mean weights.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._workflow.fitted import LogDensity, NewRows, OwnRows, Rows
from pymc_mixml._workflow.model import responsibilities
from pymc_mixml._workflow.model.fitted import ModelFit
from pymc_mixml.families._problem import Problem


class SubjectModelFit(ModelFit):
    problem: Problem
    has_separate_rows = True

    @cached_property
    def own_rows(self) -> OwnRows:  # type: ignore[override]
        """The model lacks a subject none of whose rows count. That one gets the weights."""
        problem, table = self.problem, responsibilities.probabilities(self._fit)
        users = problem.subjects
        assert users is not None
        own = pd.Index(users.labels[problem.units]).get_indexer(users.labels[users.first_rows])
        covariates = problem.covariates.values[users.first_rows] if problem.covariates else None

        def at(draws: np.ndarray) -> np.ndarray:
            weights = np.exp(self.log_weights_at(covariates, draws))
            return np.where(own < 0, weights, table.at(draws)[..., own])

        index, frequency, *_ = problem.origin
        return OwnRows(replace(table, n=len(own), at=at), users.numbers, frequency, index, True)

    @cached_property
    def _by_row(self) -> ModelFit:
        problem = replace(self.problem, subjects=None, covariates=None)
        model = problem.model(self.k - problem.family._added_components)
        values = self.component_values | {"w": self.mean_weights}
        return ModelFit(replace(self._fit, model=model, values=values), self._cores)

    @cached_property
    def rows_differ(self) -> bool:  # type: ignore[override]
        return self._by_row.rows_differ

    def read(self, new: Any, name: str, given: Any, pooled: bool = False) -> NewRows:
        return self._by_row.read(new, name, given, pooled)

    def log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool = True) -> LogDensity:
        return self._by_row.log_predictive(rows, draws, keep_draws)

    def log_margin(self, rows: Rows, draws: np.ndarray, columns: list[int]) -> LogDensity:
        return self._by_row.log_margin(rows, draws, columns)

    def log_pooled(self, rows: Rows, draws: np.ndarray) -> LogDensity:
        return self._by_row.log_pooled(rows, draws)
