"""A family's data and draws as arrays: no PyMC model is built, and equal rows are worked once."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml import families
from pymc_mixml._conjugate.draws import averages
from pymc_mixml._conjugate.mixture import Mixture
from pymc_mixml._core.doubts import Verdict
from pymc_mixml._core.frames import (
    as_frame,
    distinct_rows,
    has_index,
    named_columns,
    rows_like,
    with_columns,
)
from pymc_mixml._core.validation import one_or_more
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.elementary import LOG_2PI
from pymc_mixml._workflow.fitted import (
    Fitted,
    LogDensity,
    NewRows,
    OwnRows,
    Rows,
    are_empty,
    check_defined,
    check_whole_numbers,
    in_data_order,
    needs_covariates,
)
from pymc_mixml._workflow.responsibilities import Responsibilities, normalised
from pymc_mixml.families._problem import Problem

# Cells of new rows whose features are held at once, and densities by draw.
_CELLS, _DENSITIES = 2**21, 2**22


class FamilyFit(Fitted):
    problem: Problem
    name, has_separate_rows = "y", True

    def __init__(
        self, problem: Problem, k: int, values: dict[str, np.ndarray], verdict: Verdict, cores: int
    ) -> None:
        self.problem, self.k, self.values, self.verdict = problem, k, values, verdict
        self.size, self._family, self._cores = (
            len(next(iter(values.values()))),
            problem.family,
            cores,
        )
        self.data, self.columns = problem.data.values, list(problem.data.columns)
        self.categories, self._places = problem.categories, self._family._normal_columns()
        self.normal_columns = list(self._places)
        continuous = families.Normal | families.Exponential | families.Regression
        has_normal = self._places or any(x.is_normal for x in self._family._columns(self.columns))
        self.discrete = not (has_normal or isinstance(self._family, continuous))

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_own", "own_rows")}

    @cached_property
    def rows_differ(self) -> bool:  # type: ignore[override]
        return any(np.any(x != x[0]) for x in self._family._given().values())

    def _mixture_on(self, rows: Rows, draws: np.ndarray) -> tuple[Mixture, np.ndarray, np.ndarray]:
        """The mixture on these rows, its (S, K, D) natural parameters, and the rows that count.

        The others hold stand-ins: they have no value at all, or one that no component can produce.
        """
        values, given = rows.values, rows.given
        counts = ~are_empty(values)
        counts &= self._family._can_produce(values, given)
        if not counts.all():
            values = values.copy()
            values[~counts] = 0.0 if self.discrete else self.data[0]
        components = self._family._for_rows(values.astype(float), given, self.data, self.k)
        mixture = Mixture(components, np.ones(self.k))
        some = self.values | {"w": self.mean_weights}
        some = some if len(draws) == self.size else {n: x[draws] for n, x in some.items()}
        drawn = self.problem.binding(mixture).from_variables(some, draws.shape)
        return mixture, mixture.natural(drawn), counts

    def _log_weights(self, draws: np.ndarray) -> np.ndarray:
        return np.log(self.mean_weights[draws])

    def _users_rows(self) -> Rows:
        """One for each that the user gave, whatever its weight."""
        _, frequency, left_out, *_ = self.problem.origin
        arrays = {"y": self.data, **self._family._given()}
        if np.any(frequency != 1):
            copies = np.maximum(np.cumsum(frequency) - 1, 0)
            arrays = {name: x[copies] for name, x in arrays.items()}
        for name in left_out.keys() & arrays.keys():
            arrays[name][frequency == 0] = left_out[name].reshape(-1, *arrays[name].shape[1:])
        values = arrays.pop("y")
        for name, x in arrays.items() if left_out else ():
            # A row that was left out may lack its covariates, and then tells nothing.
            lacks = np.isnan(x.reshape(len(x), -1)).any(axis=1)
            values[lacks], x[lacks] = np.nan, self._family._given()[name][0]
        return Rows(values, arrays)

    @cached_property
    def _own(self) -> tuple[Mixture, np.ndarray, np.ndarray, np.ndarray]:
        """As `_mixture_on`, for the data's distinct rows; and the place of each of the user's."""
        rows = self._users_rows()
        first, places = distinct_rows(rows.values, *rows.given.values())
        return *self._mixture_on(rows.take(first), np.arange(self.size)), places

    @cached_property
    def own_rows(self) -> OwnRows:  # type: ignore[override]
        mixture, natural, counts, places = self._own

        def log_terms(draws: np.ndarray) -> np.ndarray:
            terms = mixture.log_terms(natural[draws])
            terms[..., ~counts] = self._log_weights(draws)[..., None]
            return terms

        # A piece holds several draws, so that each feature that is loaded serves them all.
        table = Responsibilities(self.k, mixture.n, log_terms, name=self.name).in_pieces_of(2**21)
        return OwnRows(
            normalised(table), places, self.problem.origin.frequency, self.problem.origin.index
        )

    def mean_responsibilities(self) -> np.ndarray:
        mixture, natural, counts, _ = self._own
        means = averages.mean_responsibilities(mixture, natural, self._cores)
        means[:, ~counts] = np.exp(self._log_weights(np.arange(self.size))).mean(axis=0)[:, None]
        return means

    def series(self) -> pd.DataFrame:
        return pd.DataFrame(self._users_rows().values, columns=self.columns or self.column_names)

    def _response_and_given(self, new: Any, given: Any) -> tuple[Any, Any]:
        """From one table that holds the response beside its covariates, if that is what it is."""
        names, known = named_columns(new), self.problem.origin.columns
        responses = [name for name in (*(str(name) for name, _ in known), "y") if name in names]
        if len(names) < 2 or not responses:
            return new, given
        frame = as_frame(new).rename(columns=str)
        if given is None and (own := self._family._given()):
            given = {
                name: frame[name] if own[name].ndim == 1 else frame
                for name in own
                if own[name].ndim > 1 or name in names
            }
        return frame[responses[0]], given or None

    def _read_given(self, given: Any, index: pd.Index, by_label: bool) -> dict[str, np.ndarray]:
        known, found = self._family._per_row, {}
        if not isinstance(given, Mapping) or not set(given) <= set(known):
            raise ValueError(
                "given must be a dict with new values for the model's pm.Data, which are "
                f"{list(known)}."
            )
        if missing := sorted(self._family._given().keys() - given.keys()):
            raise ValueError(f"The new rows need their own {missing[0]!r} too. Add it to given=.")
        for name, rows in given.items():
            if pd.api.types.is_number(rows):
                rows = np.full(len(index), rows)
            elif by_label and has_index(rows):
                rows = rows_like(rows, index, True, name)
            table = self._family._read_given(name, rows)
            rows_like(table, index, False, name)
            found[name] = table
        return found

    def read(self, new: Any, name: str, given: Any, pooled: bool = False) -> NewRows:
        new = list(new) if isinstance(new, Iterator) else new
        if self.data.ndim == 2:
            frame = with_columns(new, self.columns, name)
            values, index = self._family._read(frame).values, frame.index
        else:
            new, given = self._response_and_given(new, given)
            values = one_or_more(new, name, gaps=True)
            index = as_frame(new if has_index(new) else values).index
        if self.discrete:
            check_whole_numbers(values, self.name, name)
        own = self._family._given()
        if given is not None:
            own = self._read_given(given, index, has_index(new))
        elif not self.rows_differ:
            own = {key: x[:1].repeat(len(values), axis=0) for key, x in own.items()}
        elif pooled:
            own = {}
        elif len(values) != len(self.data):
            raise needs_covariates(self.name, len(self.data))
        elif has_index(new):
            values, index = in_data_order(self.problem, values, index, name)
        return NewRows(Rows(values, own), index, self.columns)

    def _log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool) -> LogDensity:
        mixture, natural, counts = self._mixture_on(rows, draws)
        by_draw, components = averages.log_densities(mixture, natural, keep_draws, self._cores)
        if not counts.all():
            density = np.where(are_empty(rows.values), 0.0, -np.inf)[~counts]
            weights = log_sum(self._log_weights(draws), 0) - np.log(len(draws))
            by_draw[:, ~counts], components[:, ~counts] = density, weights[:, None] + density
        return LogDensity(by_draw, components)

    def log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool = True) -> LogDensity:
        first, places = distinct_rows(rows.values, *rows.given.values())
        pieces = np.array_split(first, -(-len(first) * rows.values[0].size // _CELLS))
        parts = [self._log_predictive(rows.take(some), draws, keep_draws) for some in pieces]
        found = (
            parts[0] if len(parts) == 1 else LogDensity(*map(np.hstack, zip(*parts, strict=True)))
        )
        if len(first) < len(places):
            found = LogDensity(*(x[:, places] for x in found))
        check_defined(found.components, self.name)
        return found

    def log_pooled(self, rows: Rows, draws: np.ndarray) -> LogDensity:
        own = self._family._given()
        first, places = distinct_rows(*own.values())
        log_shares, parts = np.log(np.bincount(places) / len(places)), []
        step = max(1, _DENSITIES // (len(first) * len(draws)))
        for start in range(0, len(rows.values), step):
            values = rows.values[start : start + step]
            given = {name: x[np.tile(first, len(values))] for name, x in own.items()}
            pairs = self.log_predictive(Rows(values.repeat(len(first)), given), draws)
            parts.append(
                [log_sum(x.reshape(len(x), len(values), -1) + log_shares, 2) for x in pairs]
            )
        return LogDensity(*map(np.hstack, zip(*parts, strict=True)))

    def log_margin(self, rows: Rows, draws: np.ndarray, columns: list[int]) -> LogDensity:
        values = {name: x[draws] for name, x in self.component_values.items()}
        parameters = self._family._parameters(values)
        own = [self._places[position] for position in columns]
        mu, root = parameters["mu"][..., own], parameters["root"][:, :, own]
        root = root[..., None] * np.eye(len(own)) if root.ndim == 3 else root
        lower = np.linalg.cholesky(root @ root.mT)
        scores = np.linalg.inv(lower) @ (rows.values.T - mu[..., None])
        constants = np.log(np.diagonal(lower, 0, -2, -1)).sum(axis=-1) + len(own) * LOG_2PI / 2
        terms = (self._log_weights(draws) - constants)[..., None] - (scores**2).sum(axis=2) / 2
        return LogDensity(log_sum(terms, 1), log_sum(terms, 0) - np.log(len(draws)))
