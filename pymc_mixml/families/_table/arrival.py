"""Tables as they arrive from files: tidy what is plain, and name what looks wrong."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.frames import column_label
from pymc_mixml._core.text import are_dates, is_blank, is_gap, numbers_in
from pymc_mixml.families._table.kinds import EVEN_LEVELS, LEVELS

_ID_NAME = re.compile(r"(.*[\W_])?(id|index|row(name|id)?s?)|unnamed: \d+|", re.IGNORECASE)
_NO_ANSWER = re.compile(
    r"(do ?n.?t|do not|not) (know|applicable|asked|answered|sure)"
    r"|refus|no (answer|response)|missing",
    re.IGNORECASE,
)
# What surveys and instruments write for a missing value.
_NINES = [10**digits - less for digits in range(2, 8) for less in (1, 2, 3)]
_CODES = np.array([9, -1, -7, -8, -9, 77, 88, -77, -88, 777, 888, *_NINES, *np.negative(_NINES)])
# Numbers with at most this share of words among their distinct cells are still numbers.
_STRAY_WORDS = 0.2


def check_layout(frame: pd.DataFrame, is_table: bool) -> None:
    """For the marks of a file that was read wrongly. ``is_table`` if it came with its own names."""
    names = list(map(str, frame.columns))
    cells = frame.iloc[:20, 0].dropna().tolist()
    for mark in ";\t|," if len(names) == 1 else ";\t|":
        is_parted = cells and all(isinstance(cell, str) and mark in cell for cell in cells)
        if is_parted and mark in names[0]:
            raise ValueError(
                f"The first column of 'y' is named {names[0][:60]!r}, so the file seems to have "
                f"been read with the wrong separator. Read it with pd.read_csv(..., sep={mark!r})."
            )
    if not is_table:
        return
    index = frame.index
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    if not any(index.names) and any(map(_is_data, levels)):
        warn(
            "The index of 'y' has no name and seems to hold columns of data, which are left out. "
            "pandas does that when the header has fewer fields than the rows, as after a stray "
            "first line or with the wrong separator. Check skiprows=, sep= and decimal= of "
            "pd.read_csv; naming the index silences this."
        )
    elif len(names) > 1 and all(name.startswith("Unnamed: ") for name in names[1:]):
        warn(
            "The columns of 'y' have no names, so the file may have a title above its header. "
            "Read it with pd.read_csv(..., skiprows=1)."
        )
    elif all(isinstance(x, str) and re.fullmatch(r"-?\d+\.\d+(\.\d+)?", x) for x in frame.columns):
        warn(
            f"The columns of 'y' are named {names[:4]}, so a row of data may have been taken for "
            "the header. If so, read the file with pd.read_csv(..., header=None)."
        )


def _is_data(level: pd.Index) -> bool:
    """Whether it holds fractions in no order, or a whole line of a file. Labels seldom do."""
    if level.dtype.kind in "biumM":
        return False
    some = pd.Series(level[:200], dtype=object)
    if some.map(lambda cell: isinstance(cell, str) and bool(re.search("[;\t]", cell))).all():
        return True
    numbers = pd.to_numeric(some, errors="coerce").dropna()
    is_sorted = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return len(numbers) > len(some) / 2 and bool((numbers % 1).any()) and not is_sorted


def _tidied_text(column: pd.Series, label: str) -> pd.Series:
    places, cells = pd.factorize(column.astype(object))
    if not any(isinstance(cell, str) for cell in cells):
        return column
    numbers, is_missing = numbers_in(cells, label), np.array([is_gap(x) for x in cells])
    words = cells[np.isnan(numbers) & ~is_missing].tolist()
    if not words:
        return pd.Series(np.append(numbers, np.nan)[places], column.index)
    if len(words) <= 2 < (count := np.sum(~np.isnan(numbers))) <= EVEN_LEVELS:
        warn(
            f"{label} has {count} numbers and the text {words}, so it is taken as unordered "
            "categories. If that text means no answer, replace it with NaN."
        )
    elif len(words) <= _STRAY_WORDS * len(cells):
        raise ValueError(
            f"{label} holds text, such as {words[0]!r}, among its numbers. Make that a number "
            "or NaN."
        )
    elif len(cells) > LEVELS and are_dates(words):
        warn(
            f"{label} holds dates as text, and each is taken as a category. Drop it, or make it a "
            "number of days: (pd.to_datetime(column) - pd.Timestamp(0)).dt.days."
        )
    return column.mask(np.array([*map(is_blank, cells), False])[places])


def _tidied_categorical(column: pd.Series, label: str) -> pd.Series:
    """Stata's and SPSS's labels make a categorical of a column, even if no row has one."""
    blanks = [level for level in column.cat.categories if is_blank(level)]
    column = column.cat.remove_categories(blanks) if blanks else column
    used = column.cat.remove_unused_categories().cat.categories
    count = sum(pd.api.types.is_number(level) for level in used)
    if count > EVEN_LEVELS and (column.cat.ordered or count < len(used)):
        return _tidied_text(column.astype(object), label).infer_objects()
    if count > 2 * EVEN_LEVELS:
        warn(
            f"{label} is a categorical of {count} numbers, and is taken as unordered categories. "
            "If it is measured, convert it with .astype(float); kinds= silences this."
        )
    unordered = [x for x in used if isinstance(x, str) and _NO_ANSWER.match(x.strip())]
    if column.cat.ordered and unordered:
        warn(
            f"{label} is ordered, and so {unordered} is taken as a level of its scale. If it means "
            "no answer, take it out with .cat.remove_categories()."
        )
    return column


def tidied(frame: pd.DataFrame, kinds: list[Any], name: str = "y") -> pd.DataFrame:
    """With blanks as gaps, and numbers as numbers. A column named as a category is left alone."""
    frame = frame.copy(deep=False)
    for position, (dtype, kind) in enumerate(zip(frame.dtypes, kinds, strict=True)):
        if dtype.kind not in "biufmMc" and kind != "category":
            tidy = _tidied_categorical if isinstance(dtype, pd.CategoricalDtype) else _tidied_text
            label = column_label(frame, position, name)
            frame.isetitem(position, tidy(frame.iloc[:, position], label))
    return frame


def check_columns(frame: pd.DataFrame, is_counted: bool) -> None:
    """Refuse empty columns. Warn of codes for gaps, and of columns that only number the rows."""
    if len(empty := np.flatnonzero(frame.count().to_numpy() == 0)):
        labels = ", ".join(column_label(frame, position) for position in empty[:5])
        raise ValueError(f"Every value is missing (NaN) in {labels}. Drop it, or fill it in.")
    if len(frame) < 10 or is_counted:
        return
    numeric = {}
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iuf":
            continue
        column, label = frame.iloc[:, position], column_label(frame, position)
        numeric[label] = values = column.to_numpy(dtype=float, na_value=np.nan)
        if frame.shape[1] > 1 and _numbers_rows(values, column.name):
            warn(
                f"{label} looks like an ID or a row number, and is taken as data. Drop it or make "
                "it the index, as pd.read_csv(..., index_col=0) does."
            )
    warn_of_codes(numeric)


def warn_of_codes(columns: dict[str, np.ndarray]) -> None:
    """For numbers that seem to stand for gaps. The keys name the columns."""
    if coded := {label: codes for label, x in columns.items() if (codes := _codes_for_gaps(x))}:
        listed = "; ".join(f"{codes} in {label}" for label, codes in list(coded.items())[:5])
        every = sorted({code for codes in coded.values() for code in codes})
        warn(
            f"These values lie far from all others and look like codes for missing ones, but are "
            f"taken as data: {listed}. If they are codes, use .replace({every}, np.nan)."
        )


def _numbers_rows(values: np.ndarray, name: Any) -> bool:
    if not np.isfinite(values).all() or np.any(values % 1) or len(np.unique(values)) < len(values):
        return False
    is_dense = np.ptp(values) < 1.5 * len(values)
    return bool(is_dense or np.all(np.diff(values) > 0) or _ID_NAME.fullmatch(str(name)))


def _codes_for_gaps(values: np.ndarray) -> list[int]:
    """The usual codes that lie outside the other values, by over half their range or their sign."""
    if len(values) < 10 or not (is_code := np.isin(values, _CODES)).any():
        return []
    rest = values[~is_code & np.isfinite(values)]
    if len(rest) < len(values) / 4 or np.ptp(rest) == 0:
        return []
    (low, high), found = (rest.min(), rest.max()), []
    for code, count in zip(*np.unique(values[is_code], return_counts=True), strict=True):
        is_far = max(low - code, code - high) > max((high - low) / 2, 2)
        # A thin tail of counts can have a lone 9.
        if (is_far or (code < 0 <= low and low - code > 1)) and (count > 1 or abs(code) > 90):
            found.append(int(code))
    return found
