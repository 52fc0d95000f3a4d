"""Covariates of text or categories as dummy columns, against a reference category.

A coding is a pair for each column: its name, and its categories or none. Without an intercept, the
first column of categories keeps a dummy for its reference too, as in R's formulas.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.frames import column_label, column_names
from pymc_mixml.families._categories.items import Categories, find_codes, plain_categories
from pymc_mixml.families._table.kinds import is_text

Coding = Sequence[tuple[str, Categories]]


def coding_of(frame: pd.DataFrame, given: Any, label: str = "x") -> Coding:
    """Empty if every column holds numbers. ``given`` are the user's categories, by column."""
    names = list(map(str, column_names(frame)))
    given = {str(name): levels for name, levels in dict(given or {}).items()}
    if stray := sorted(set(given) - set(names)):
        raise ValueError(f"categories names {stray}, and the columns of 'x' are {names}.")
    coding = []
    for name, (_, column) in zip(names, frame.items(), strict=True):
        levels = given.get(name, ())
        if not len(levels) and (isinstance(column.dtype, pd.CategoricalDtype) or is_text(column)):
            levels = column.astype("category").cat.remove_unused_categories().cat.categories
            if not 1 < len(levels) <= len(column) / 2:
                raise ValueError(
                    f"column {name!r} of {label!r} is text or categorical, with {len(levels)} "
                    f"categories in {len(column)} rows. Drop it, or make it numbers."
                )
        coding.append((name, plain_categories(levels)))
    return tuple(coding) if any(levels for _, levels in coding) else ()


def _first_codes(coding: Coding, has_intercept: bool) -> Iterator[int]:
    """For each column, the first category that gets a dummy."""
    for _, levels in coding:
        yield int(has_intercept)
        has_intercept |= bool(levels)


def coded(frame: pd.DataFrame, coding: Coding, has_intercept: bool, gaps: bool = False) -> Any:
    """With ``gaps``, a cell of no known category is missing, and else an error."""
    columns: dict[str, Any] = {}
    for position, first in enumerate(_first_codes(coding, has_intercept)):
        (name, levels), column = coding[position], frame.iloc[:, position]
        if not levels:
            columns[name] = column.array
            continue
        codes = find_codes(column, tuple(levels))
        if (unknown := ~(codes >= 0)).any() and not gaps:
            raise ValueError(
                f"{column_label(frame, position, 'x')} has {column.iloc[unknown.argmax()]!r} in "
                f"row {unknown.argmax()}, which is not among {list(levels)}. Correct or drop it."
            )
        for code in range(first, len(levels)):
            columns[f"{name}[{levels[code]}]"] = np.where(unknown, np.nan, codes == code)
    return pd.DataFrame(columns) if coding else frame


def decoded(table: np.ndarray, coding: Coding, has_intercept: bool) -> dict[Any, Any]:
    columns, position = {}, 0
    for (name, levels), first in zip(coding, _first_codes(coding, has_intercept), strict=True):
        own = table[:, position : position + (len(levels) - first if levels else 1)]
        position += own.shape[1]
        codes = (own @ np.arange(first, len(levels))).astype(int) if levels else None
        columns[name] = own[:, 0] if codes is None else pd.Categorical.from_codes(codes, levels)
    return columns
