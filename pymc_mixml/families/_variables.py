"""Covariates and outcomes: columns that stand beside the data, and are matched to its rows."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.frames import as_frame, column_label, column_names, has_index
from pymc_mixml._core.validation import as_numbers
from pymc_mixml.families._categories.items import find_codes, warn_of_spellings
from pymc_mixml.families._linear.dummies import Coding, coding_of
from pymc_mixml.families._origin import storable
from pymc_mixml.families._subjects import Subjects
from pymc_mixml.families._table.arrival import tidied, warn_of_codes


def beside(
    given: Any, index: pd.Index, by_label: bool, subjects: Subjects | None, name: str
) -> pd.DataFrame:
    """A row of ``given`` for each of the data's: by its label or its subject's, or by position.

    A label that ``given`` lacks gets a row of gaps.
    """
    column = getattr(given, "name", None)
    frame = as_frame(given, name)
    if frame.shape[1] == 1 and isinstance(column, str) and column:
        frame = frame.set_axis([column], axis=1)
    if not (has_index(given) and (by_label or subjects is not None)):
        return _by_position(frame, len(index), subjects, name)
    is_for_rows = len(frame) == len(index)
    if is_for_rows and (frame.index.equals(index) or not by_label):
        return frame
    if not frame.index.is_unique:
        raise ValueError(
            f"The index of {name!r} repeats labels and is not the data's, so their rows cannot be "
            "paired. Give them one index, or pass arrays to pair them by position."
        )
    rows = np.full(len(index), -1)
    if frame.index.nlevels == index.nlevels:
        rows = frame.index.get_indexer(index)
    if subjects is not None and rows.min() < 0:
        labels = storable(frame.index.to_flat_index(), exactly=True)
        rows = pd.Index(labels).get_indexer(subjects.labels)
    is_absent = rows < 0
    # Positions that were never labels can match some of another index by chance.
    is_numbered = index.equals(pd.RangeIndex(len(index))) or isinstance(frame.index, pd.RangeIndex)
    has_others = len(np.unique(rows[~is_absent])) < len(frame)
    if is_absent.all() or (is_absent.any() and has_others and is_numbered):
        raise ValueError(
            f"The index of {name!r} does not match the data's: it lacks "
            f"{index[is_absent][:3].tolist()}. Give them one "
            "index, or pass arrays to pair the rows by position."
        )
    if is_absent.any():
        warn(f"{name!r} has no row for {is_absent.sum()} of the data's. Those count as missing.")
    return frame.reset_index(drop=True).reindex(rows)


def _by_position(frame: pd.DataFrame, n: int, subjects: Subjects | None, name: str) -> pd.DataFrame:
    if len(frame) == n:
        return frame
    if subjects is not None and len(frame) == len(subjects.first_rows):
        return frame.iloc[subjects.numbers]
    raise ValueError(
        f"{name!r} has {len(frame)} rows for {n} observations. Give the columns themselves, with a "
        "value for each row."
    )


@dataclass(frozen=True)
class Variables:
    """Columns of numbers or categories that stand beside the data."""

    # Numbers or codes, with NaN for gaps, (n, columns).
    values: np.ndarray
    coding: Coding

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str, coding: Coding = ()) -> "Variables":
        """With a ``coding``, the frame's columns are those of the coding."""
        frame = tidied(frame, [None] * frame.shape[1], name)
        names = map(str, column_names(frame))
        coding = coding or coding_of(frame, None, name) or [(each, ()) for each in names]
        values, numeric = np.empty(frame.shape), {}
        for position, (_, levels) in enumerate(coding):
            column, label = frame.iloc[:, position], column_label(frame, position, name)
            if not levels:
                values[:, position] = numeric[label] = as_numbers(column, label, gaps=True)
                continue
            warn_of_spellings(levels, label)
            values[:, position] = codes = find_codes(column, tuple(levels))
            if (unknown := codes < 0).any():
                raise ValueError(
                    f"{label} has {column.iloc[unknown.argmax()]!r}, which is not among "
                    f"{list(levels)}. Correct it, or make it NaN."
                )
        warn_of_codes(numeric)
        return cls(values, tuple(coding))

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.coding]

    def take(self, rows: np.ndarray) -> "Variables":
        return Variables(self.values[rows], self.coding)

    def shared_by(self, subjects: Subjects, name: str) -> "Variables":
        return Variables(subjects.shared(self.values, self.names, name), self.coding)

    def columns(self) -> dict[str, Any]:
        """As the user would hold them."""
        return {
            name: pd.Categorical.from_codes(np.nan_to_num(x, nan=-1).astype(int), levels)
            if levels
            else x
            for (name, levels), x in zip(self.coding, self.values.T, strict=True)
        }

    def stored(self, rows: str) -> xr.Variable:
        attrs = {"coding": json.dumps(self.coding)}
        return xr.Variable((rows, "covariate_column"), self.values, attrs)

    @classmethod
    def restored(cls, stored: xr.DataArray) -> "Variables":
        coding = json.loads(stored.attrs["coding"])
        return cls(stored.values, tuple((name, tuple(levels)) for name, levels in coding))
