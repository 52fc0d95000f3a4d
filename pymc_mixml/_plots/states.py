"""The probabilities of a chain's states over time, behind the series."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._plots.shared import colour, column_positions, component_legend, name_axes
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.membership import of_data


def _times(index: pd.Index) -> pd.Index:
    """The rows' labels if they can be an axis, and else their positions."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    is_time = pd.api.types.is_numeric_dtype(index) or isinstance(index, pd.DatetimeIndex)
    is_usable = is_time and index.is_monotonic_increasing and index.is_unique
    return index if is_usable else pd.RangeIndex(len(index))


def draw_states(ax: Any, fit: Fitted, columns: Any) -> Any:
    probability, times = of_data(fit).T, _times(pd.Index(fit.own_rows.index))
    series = fit.series()
    # The bands fill the height of the axes, whatever the scale of the data.
    style = {"step": "mid", "linewidth": 0, "transform": ax.get_xaxis_transform()}
    style["alpha"] = 1.0 if series is None else 0.4
    for j, (top, label) in enumerate(zip(probability.cumsum(axis=0), fit.labels, strict=True)):
        shade = colour(j, len(probability))
        ax.fill_between(times, top - probability[j], top, color=shade, label=str(label), **style)
    if series is None:
        name = "probability"
        ax.set_ylim(0, 1)
    else:
        position = column_positions(list(series.columns), columns)[0]
        name = series.columns[position]
        ax.plot(times, np.asarray(series.iloc[:, position]), color="0.1", linewidth=0.9)
    ax.set_xlim(times[0], times[-1])
    name_axes(ax, times.name or "time", name)
    component_legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
