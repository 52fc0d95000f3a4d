"""How the rows of a model came from the user's: their labels, repeats and omissions."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mixml._core.frames import column_names

_ROW, _LEFT_OUT = "source_row", "left_out_"


class Origin(NamedTuple):
    index: pd.Index
    # How often each of the user's rows stands in the model, in their order.
    frequency: np.ndarray
    # Of those that never do: ``y``, and whatever else was given for each row.
    left_out: dict[str, np.ndarray]
    # The name and the type of each of the user's columns, as by `column_types`, if they are known.
    columns: Sequence[tuple[Any, str]] = ()
    # Whether the index is the user's, and not an array's positions.
    has_labels: bool = True

    @classmethod
    def plain(cls, n: int) -> "Origin":
        return cls(pd.RangeIndex(n), np.broadcast_to(1, n), {})

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.index)), self.frequency)

    @property
    def labels(self) -> np.ndarray:
        """Of the model's rows, as a file can hold them."""
        return storable(self.index.to_flat_index(), exactly=True)[self.rows]

    def to_variables(self) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        if np.any(self.frequency != 1):
            variables["frequency"] = _ROW, self.frequency
        if self.index.name is not None or not self.index.equals(pd.RangeIndex(len(self.index))):
            for i, name in enumerate(self.index.names):
                level = self.index.get_level_values(i)
                if isinstance(level, pd.CategoricalIndex):
                    level = pd.Index(level.to_numpy())
                kind = "date" if level.inferred_type == "date" else str(level.dtype)
                attrs = {"kind": kind, "label": json.dumps(name, default=str)}
                variables[f"index_{i}"] = _ROW, storable(level), attrs
        for name, values in self.left_out.items():
            dims = ["left_out_row", f"{_LEFT_OUT}{name}_dim_1"]
            variables[_LEFT_OUT + name] = dims[: values.ndim], values
        return variables

    @classmethod
    def from_variables(cls, stored: xr.Dataset, n: int) -> "Origin":
        """``n`` is the number of the model's rows."""
        origin = cls.plain(stored.sizes.get(_ROW, n))
        count = sum(str(name).startswith("index_") for name in stored.data_vars)
        levels = [_restored(stored[f"index_{i}"]) for i in range(count)] or [origin.index]
        return cls(
            pd.MultiIndex.from_arrays(levels) if count > 1 else levels[0],
            stored["frequency"].values if "frequency" in stored else origin.frequency,
            {
                str(name).removeprefix(_LEFT_OUT): array.values
                for name, array in stored.items()
                if str(name).startswith(_LEFT_OUT)
            },
            json.loads(stored.attrs.get("source_columns", "[]")),
            bool(stored.attrs.get("has_labels", True)),
        )


def column_types(frame: pd.DataFrame) -> list[tuple[Any, str]]:
    """Each column's name, and "ordered", "category", "boolean" or else nothing."""

    def type_of(column: pd.Series) -> str:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "ordered" if column.dtype.ordered else "category"
        return "boolean" if pd.api.types.infer_dtype(column) == "boolean" else ""

    return list(zip(column_names(frame), (type_of(x) for _, x in frame.items()), strict=True))


def storable(level: pd.Index, exactly: bool = False) -> np.ndarray:
    """Numbers, times or text. Times lose their zone, or ``exactly`` become text."""
    if isinstance(level.dtype, pd.DatetimeTZDtype) and not exactly:
        level = level.tz_convert(None)
    values = level.to_numpy()
    if level.inferred_type in ("integer", "floating") and values.dtype.kind == "O":
        values = level.to_numpy(dtype=float if level.hasnans else None, na_value=np.nan)
        values = np.array(values.tolist())
    return values if values.dtype.kind in "biufmM" else np.array(list(map(str, level)))


def _restored(stored: xr.DataArray) -> pd.Index:
    kind, name = stored.attrs["kind"], json.loads(stored.attrs["label"])
    level = pd.Index(stored.values, name=str(name) if isinstance(name, list) else name)
    if kind == "date":
        return pd.Index(pd.to_datetime(level).date, name=level.name)
    if kind.startswith("datetime64") and "," in kind:
        return level.tz_localize("UTC").astype(kind)
    return level.astype(kind) if kind.startswith("period") else level
