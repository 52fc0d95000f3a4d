"""Columns of categories: their levels and their codes."""

import collections
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.frames import column_label
from pymc_mixml._core.limits import MOST_CATEGORIES, check_count
from pymc_mixml._core.text import are_dates, is_blank, is_gap, numbers_in

# With more levels than this, a column whose values are mostly distinct is taken for an ID.
_LEAST_FOR_ID = 20
_FEW_ROWS = 100
Categories = tuple[Any, ...]


def plain_categories(values: Iterable[Any]) -> Categories:
    """As a file holds them: numbers and text."""
    each = (value.item() if isinstance(value, np.number | np.bool_) else value for value in values)
    return tuple(value if isinstance(value, int | float) else str(value) for value in each)


def categories_of(frame: pd.DataFrame, position: int, may_be_lone: bool = False) -> Categories:
    """Those of a column's dtype, or else the values seen, sorted.

    A column that looks like an ID or a measurement is refused, or with ``may_be_lone`` warned of.
    """
    column, label = frame.iloc[:, position], column_label(frame, position)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    seen = list(column.cat.categories if is_declared else column.dropna().unique())
    cure = "If it is an ID or free text, drop it or make it the index; else join its rare values."
    if are_dates(seen[:100]):
        cure = (
            "It holds dates as text. Drop it, or convert it with pd.to_datetime and then to days."
        )
    check_count(len(seen), MOST_CATEGORIES, f"{label} has {{}} categories", cure)
    seen = list(plain_categories(seen))
    if column.hasnans and all(isinstance(x, float) and x.is_integer() for x in seen):
        # It is only the gaps that have made floats of them.
        seen = list(map(int, seen))
    if not is_declared:
        seen.sort(key=lambda value: (isinstance(value, str), value))
    if set(seen) <= {0, 1}:
        return 0, 1
    if len(seen) == 1:
        raise ValueError(
            f"{label} is constant, so it cannot tell classes apart. Drop it, or list its possible "
            "values in categories=."
        )
    is_fine = column.dtype.kind == "f" and any(value % 1 for value in seen)
    if column.nunique() > max(_LEAST_FOR_ID, 0 if is_fine else column.count() / 2):
        sentence = f"{label} has {len(seen)} categories in {len(column)} rows."
        if not may_be_lone:
            raise ValueError(f"{sentence} {cure}")
        warn(f"{sentence} If it is an ID, drop it; if it is measured, use mx.families.Table().")
    warn_of_spellings(seen, label)
    return tuple(seen)


def warn_of_spellings(values: Sequence[Any], label: str) -> None:
    alike = collections.defaultdict(list)
    for value in values:
        plain = "".join(unicodedata.normalize("NFKC", str(value)).casefold().split())
        alike[plain.rstrip(".\0") or plain].append(value)
    if clashes := [each for each in alike.values() if len(each) > 1]:
        warn(
            f"{label} has categories that differ only in case or spaces, or by a last full stop: "
            f"{clashes[:5]}. They count as different. If they are one, clean it "
            "with .str.strip().str.lower()."
        )


def find_codes(column: pd.Series | np.ndarray, categories: Categories) -> np.ndarray:
    """Each cell's position among the categories: NaN if it is missing, and -1 if it has none."""
    lookup = {str(value): code for code, value in enumerate(categories)}
    # Earlier releases kept the levels of a column in single precision as they were rounded.
    rounded = (
        (x, code) for code, x in enumerate(categories) if isinstance(x, float) and abs(x) < 1e38
    )
    lookup |= {str(np.float32(x)): code for x, code in rounded if float(np.float32(x)) == x}
    lookup |= {value: code for code, value in enumerate(categories)}
    places, distinct = pd.factorize(column)
    codes: list[float] = [lookup.get(x, lookup.get(str(x), -1)) for x in plain_categories(distinct)]
    if unknown := [i for i, code in enumerate(codes) if code < 0]:
        # New rows come as the data did, before those were tidied.
        is_numeric = not any(isinstance(x, str) for x in categories)
        cells = np.asarray(distinct, dtype=object)[unknown]
        numbers = numbers_in(cells, "A column") if is_numeric else cells
        for i, cell, number in zip(unknown, cells, numbers, strict=True):
            is_missing = is_gap(cell) if is_numeric else is_blank(cell)
            codes[i] = np.nan if is_missing else lookup.get(number, -1)
    return np.array([*codes, np.nan])[places]


def codes_of(frame: pd.DataFrame, categories: Sequence[Categories]) -> np.ndarray:
    """(n, items), for the columns that have categories."""
    # On few rows, pandas takes longer to hand out a column than to code it.
    cells = frame.to_numpy(dtype=object) if len(frame) <= _FEW_ROWS else None
    positions = [position for position, levels in enumerate(categories) if len(levels)]
    columns = (frame.iloc[:, i] if cells is None else cells[:, i] for i in positions)
    codes = np.column_stack(
        [find_codes(x, categories[i]) for x, i in zip(columns, positions, strict=True)]
    )
    if len(unknown := np.argwhere(codes.T < 0)):
        position, row = positions[unknown[0, 0]], unknown[0, 1]
        (cell,) = plain_categories([frame.iloc[row, position]])
        raise ValueError(
            f"{column_label(frame, position)} has {cell!r} in row {row}, which is not among "
            f"{list(categories[position])}. Correct it, make it NaN, or give it a category of its "
            "own."
        )
    return codes


def indicators(codes: np.ndarray, categories: Sequence[Categories]) -> list[np.ndarray]:
    """For (n, items) codes, each item's (n, categories). A gap is a row of zeros."""
    pairs = zip(codes.T, map(len, categories), strict=True)
    return [(column[:, None] == np.arange(size)).astype(float) for column, size in pairs]
