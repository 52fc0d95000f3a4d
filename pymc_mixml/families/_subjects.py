"""Rows that belong to one subject, and so share one component (Nagin 1999; Leisch 2004).

p(y) = product over subjects s of sum_k w_k prod_{i in s} f(y_i | theta_k)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_mixml._core.frames import as_frame, rows_like
from pymc_mixml.families._categories.items import warn_of_spellings
from pymc_mixml.families._origin import storable

SUBJECT, ALLOCATION = "subject", "allocation"


@dataclass(frozen=True)
class Subjects:
    # For each row, as a file can hold them.
    labels: np.ndarray
    # Of the user's column, by which a table of new rows may hold theirs.
    name: str = SUBJECT

    @classmethod
    def read(
        cls, labels: Any, index: pd.Index, by_label: bool, is_empty: Any = False
    ) -> "Subjects":
        """Rows that are empty need no label."""
        name = getattr(labels, "name", None)
        if isinstance(labels, pd.Index):
            labels, by_label = pd.Series(labels.to_flat_index()), False
        frame = as_frame(rows_like(labels, index, by_label, SUBJECT), SUBJECT)
        if frame.shape[1] != 1:
            raise ValueError(f"subject has {frame.shape[1]} columns. Give each row one label.")
        column = frame.iloc[:, 0]
        if (is_missing := column.isna().to_numpy() & ~np.asarray(is_empty)).any():
            raise ValueError(
                f"subject is missing in row {index[is_missing].tolist()[0]!r}. Give it a label, or "
                "drop the row."
            )
        labels = storable(pd.Index(column.to_numpy()), exactly=True)
        if labels.dtype.kind == "U":
            warn_of_spellings(pd.unique(labels).tolist(), SUBJECT)
        return cls(labels, name if isinstance(name, str) and name else SUBJECT)

    def take(self, rows: np.ndarray) -> "Subjects":
        return Subjects(self.labels[rows], self.name)

    @property
    def numbers(self) -> np.ndarray:
        """For each row: its subject's, in the order in which they first appear."""
        return pd.factorize(self.labels, use_na_sentinel=False)[0]

    @property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.numbers, return_index=True)[1]

    def shared(self, values: np.ndarray, names: list[str], label: str) -> np.ndarray:
        """(n, columns) values, of which a subject has one each, with its gaps filled by that."""
        groups = pd.DataFrame(values).groupby(self.numbers)
        filled = groups.transform("first").to_numpy(dtype=float)
        if len(varying := np.argwhere((values != filled) & ~np.isnan(values))):
            row, column = varying[0]
            raise ValueError(
                f"column {names[column]!r} of {label!r} varies within the subject "
                f"{self.labels.tolist()[row]!r}, who has one class for all its rows. Give one "
                "value for each subject, such as its first or its mean."
            )
        return filled


def subject_weights(subjects: Subjects, weights: Any, k: int) -> Any:
    """Add the allocations to the current model. Returns weights of 0 or 1 for the rows, (n, K)."""
    allocation = pm.Categorical(ALLOCATION, weights, dims=SUBJECT)
    return pt.eq(allocation[subjects.numbers, None], np.arange(k)).astype("float64")
