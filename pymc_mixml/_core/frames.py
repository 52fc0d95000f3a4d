"""One pandas frame from whatever holds the data, with its names and its index as they were."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.limits import MOST_CATEGORIES, check_size


def as_frame(values: Any, name: str = "y") -> pd.DataFrame:
    """Rows of observations, with their column names and dtypes as given."""
    if isinstance(values, xr.Dataset):
        values = values.to_dataframe()[list(values.data_vars)]
    elif isinstance(values, xr.DataArray) and values.ndim in (1, 2):
        values = values.to_pandas()
    if isinstance(values, pd.DataFrame):
        frame = values
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        frame = pd.Series(values).to_frame(name)
    elif sparse.issparse(values):
        check_size(values.shape[-1], values.shape[0], f"{name!r}, made dense,")
        frame = _array_frame(values.toarray(), name)
    elif isinstance(values, Mapping):
        is_row = all(map(pd.api.types.is_scalar, values.values()))
        frame = pd.DataFrame([dict(values)] if is_row else dict(values))
    else:
        frame = _other_frame(values, name)
    if frame.size == 0:
        raise ValueError(f"{name!r} is empty. Pass at least one observation.")
    return _with_plain_columns(frame)


def _other_frame(values: Any, name: str) -> pd.DataFrame:
    if isinstance(values, str | bytes | os.PathLike):
        raise TypeError(f"{name!r} is a path or a string. Read it first, as by pd.read_csv.")
    if isinstance(values, set | frozenset):
        raise TypeError(f"{name!r} is a set, which has lost its repeated values. Pass a list.")
    foreign = nw.from_native(_whole_if_arrow(values), pass_through=True, allow_series=True)
    if isinstance(foreign, nw.Series):
        return pd.DataFrame({name: _foreign_column(foreign)})
    if isinstance(foreign, nw.DataFrame | nw.LazyFrame):
        table = foreign.collect() if isinstance(foreign, nw.LazyFrame) else foreign
        return pd.DataFrame({each.name: _foreign_column(each) for each in table.iter_columns()})
    if not hasattr(values, "__array__") and hasattr(values, "__iter__"):
        values = list(values)
        if values and (isinstance(values[0], Mapping) or hasattr(values[0], "_fields")):
            return pd.DataFrame(values)
        if values and all(isinstance(row, pd.Series) for row in values):
            return pd.DataFrame(values)
    return _array_frame(values, name)


def _whole_if_arrow(values: Any) -> Any:
    """Narwhals takes Arrow's tables and chunked arrays, but not their pieces."""
    if (arrow := sys.modules.get("pyarrow")) is None:
        return values
    if isinstance(values, arrow.RecordBatch | arrow.RecordBatchReader):
        return arrow.table(values)
    return arrow.chunked_array([values]) if isinstance(values, arrow.Array) else values


def _foreign_column(column: Any) -> Any:
    if isinstance(column.dtype, nw.Int128 | nw.UInt128):
        # NumPy has no such type.
        return pd.Series(column.to_list()).infer_objects()
    if isinstance(column.dtype, nw.Categorical) and column.implementation.is_pyarrow():
        return column.to_native().to_pandas().array
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), column.dtype.categories)
    if isinstance(column.dtype, nw.Categorical):
        return pd.Categorical(column.to_list())
    is_plain = column.dtype.is_numeric() or column.dtype.is_temporal()
    return column.to_numpy() if is_plain else column.to_list()


def _with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    for position, dtype in enumerate(frame.dtypes):
        is_double = dtype.kind == "f" and dtype.itemsize >= 8
        if dtype.kind in "biumM" or is_double or isinstance(dtype, pd.CategoricalDtype):
            continue
        if (plain := _plain_column(frame.iloc[:, position])) is not None:
            frame = frame.copy(deep=False)
            frame.isetitem(position, plain)
    return frame


def _plain_column(column: pd.Series) -> Any | None:
    """Arrow's dictionaries as categoricals, and numbers as doubles. None if it needs no change."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        return column.array.__arrow_array__().to_pandas().array
    if dtype.kind == "f":
        return _as_written(column.to_numpy(f"f{dtype.itemsize}", na_value=np.nan))
    if pd.api.types.infer_dtype(column) == "decimal":
        return np.array([float(x) if isinstance(x, Decimal) else np.nan for x in column])
    return None


def _as_written(short: np.ndarray) -> np.ndarray | None:
    """Single precision holds 0.1 as 0.10000000149, which would spoil the even steps of a scale."""
    if len(pd.unique(short[: 10 * MOST_CATEGORIES])) > MOST_CATEGORIES:
        return None
    levels, places = np.unique(short, return_inverse=True)
    return levels.astype(str).astype(float)[places]


def _array_frame(values: Any, name: str) -> pd.DataFrame:
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name!r} has rows of unequal length. Pass a table.") from None
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.dtype.kind == "U":
        # NumPy has made text of any numbers and gaps beside the text.
        array = np.asarray(values, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name!r} is a {type(values).__name__} with {array.ndim} dimensions. Pass a vector of "
            "observations, or a table with one row per observation."
        )
    return pd.DataFrame({name: array}) if array.ndim == 1 else pd.DataFrame(array)


def column_label(frame: pd.DataFrame, position: int, name: str = "y") -> str:
    """How error messages refer to a column."""
    column = frame.columns[position]
    column = column.item() if isinstance(column, np.integer | np.floating) else column
    is_whole = frame.shape[1] == 1 and isinstance(column, str) and column == name
    return repr(name) if is_whole else f"column {column!r} of {name!r}"


def column_names(frame: pd.DataFrame) -> tuple[Any, ...]:
    """As a file can hold them: all integers, or else all text."""
    names = list(frame.columns)
    if not all(type(name) is int for name in names):
        names = list(map(str, names))
    if len(set(names)) < len(names):
        repeated = sorted(set(pd.Index(names)[pd.Index(names).duplicated()]))
        raise ValueError(f"The data have repeated column names, {repeated}. Rename or drop them.")
    return tuple(names)


def with_columns(new: Any, columns: Sequence[Any], name: str) -> pd.DataFrame:
    """New rows with these columns in this order: by name, unless one side has no names."""
    new = list(new) if isinstance(new, Iterator) else new
    frame, wanted = as_frame(new, name), list(map(str, columns))
    is_vector = list(frame.columns) == [name] and name not in wanted
    if is_vector and len(wanted) == 1:
        return frame
    if is_vector and (len(frame) == len(wanted) or set(wanted) <= set(map(str, frame.index))):
        frame = frame.T.reset_index(drop=True)
    given = list(map(str, column_names(frame)))
    if set(wanted) <= set(given) and (len(given) == len(wanted) or not _is_bare(new)):
        return frame.iloc[:, [given.index(each) for each in wanted]]
    positions = list(map(str, range(len(wanted))))
    if len(given) != len(wanted) or (positions not in (given, wanted) and len(wanted) > 1):
        raise ValueError(
            f"{name!r} has the columns {given[:20]} and the data have {wanted[:20]}. Pass one row "
            "per point, with the data's columns."
        )
    if len(wanted) > 1 and not _is_bare(new):
        warn(
            f"The columns {given[:20]} of {name!r} are taken as {wanted[:20]}, by position. Give "
            "both the same names, or pass an array."
        )
    return frame


def named_columns(values: Any) -> list[str]:
    """The names of a table's columns, or none for an array, a list or a single column."""
    if isinstance(values, Mapping | xr.Dataset) and not sparse.issparse(values):
        return list(map(str, values))
    return list(map(str, getattr(values, "column_names", getattr(values, "columns", ()))))


def distinct_rows(*tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of arrays side by side: the first of each set of equal rows, and each row's set."""
    keys = np.zeros(len(tables[0]), np.uint64)
    for seed, table in enumerate(tables):
        cells = pd.util.hash_array(np.ascontiguousarray(table, float).ravel()).reshape(
            len(keys), -1
        )
        factors = np.random.default_rng(seed).integers(2**64, size=cells.shape[1], dtype=np.uint64)
        keys += cells @ (factors | np.uint64(1))
    places, distinct = pd.factorize(keys)
    first = np.empty(len(distinct), dtype=int)
    first[places[::-1]] = np.arange(len(keys))[::-1]
    return first, places


def _is_bare(values: Any) -> bool:
    return isinstance(values, np.ndarray | list | tuple)


def has_index(values: Any) -> bool:
    """Whether the rows have labels of the user's."""
    if isinstance(values, xr.DataArray):
        return values.ndim > 0 and values.dims[0] in values.indexes
    return isinstance(values, pd.Series | pd.DataFrame)


def rows_like(values: Any, index: pd.Index, by_label: bool, name: str) -> pd.DataFrame:
    """Something given for each row, in the order of ``index``, by its own labels if it has any."""
    frame = as_frame(values, name)
    if by_label and has_index(values) and not frame.index.equals(index):
        if not frame.index.is_unique or (rows := frame.index.get_indexer(index)).min() < 0:
            raise ValueError(
                f"The index of {name!r} does not hold each label of the data's index once, so "
                "their rows cannot be paired. Give them one index, or pass an array to pair them "
                "by position."
            )
        return frame.iloc[rows]
    if len(frame) != len(index):
        raise ValueError(
            f"{name!r} has {len(frame)} rows for {len(index)} observations. Give one per row."
        )
    return frame
