"""The result of `check`: a matrix of p-values, and each column's separation of the classes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from pymc_mixml._core.compat import Result
from pymc_mixml._plots.shared import LITERAL, wrapped
from pymc_mixml._workflow.conclusions.check import check

_SMALLEST = 1e-6


def plot_check(checked: pd.DataFrame | Result, *, ax: Any = None) -> Any:
    """Draw the p-value of each column and each pair, and how each column separates the classes.

    The diagonal has the columns' own checks. A cross marks each warning.

    Parameters
    ----------
    checked : DataFrame, or InferenceData or DataTree
        What `check` returned, or a result to run it on.
    ax : matplotlib Axes, optional
        For the matrix. The bars take a part of it.

    Returns
    -------
    matplotlib Axes
        That of the matrix.

    Examples
    --------
    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> ax = mx.plot_check(mx.check(result, level=1e-9))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['eruptions', 'waiting']
    """
    table = checked if isinstance(checked, pd.DataFrame) else check(checked)
    if list(table.index.names) != ["column", "other"]:
        raise ValueError("plot_check takes the table that mx.check returns.")
    names = list(dict.fromkeys(name for pair in table.index for name in pair if name))
    places = np.sort([[names.index(a), names.index(b or a)] for a, b in table.index], axis=1)
    matrix, count = np.full((len(names), len(names)), np.nan), len(names)
    matrix[places[:, 1], places[:, 0]] = table["p_value"].clip(_SMALLEST)
    labels = [wrapped(name, 28) for name in names]
    if ax is None:
        side = np.clip(0.3 * count, 2.2, 30) + 0.07 * min(max(map(len, names)), 28)
        ax = plt.subplots(figsize=(1.3 * side + 2.2, side + 0.9), layout="constrained")[1]
    image = ax.imshow(matrix, cmap="YlOrRd_r", norm=LogNorm(_SMALLEST, 1.0))
    ax.plot(*places[table["warning"].to_numpy()].T, "x", color="white", markeredgewidth=2)
    ax.set_xticks(range(count), labels, rotation=90, **LITERAL)
    ax.set_yticks(range(count), labels, **LITERAL)
    ax.grid(False)
    bars = ax.inset_axes((1.05, 0, 0.3, 1), sharey=ax)
    is_own = places[:, 0] == places[:, 1]
    bars.barh(places[is_own, 0], table["separation"].to_numpy()[is_own], color="0.6")
    bars.set(xlim=(0, 1), xlabel="separation")
    bars.tick_params(labelleft=False)
    ax.figure.colorbar(image, ax.inset_axes((1.42, 0, 0.04, 1)), label="p-value")
    return ax
