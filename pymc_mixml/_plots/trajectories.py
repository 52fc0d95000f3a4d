"""Each subject's rows as a line in the colour of its class, under the classes' mean curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from pymc_mixml import families
from pymc_mixml._core.validation import check_choice
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._plots.shared import OUTSIDE, colour, column_positions, component_legend, name_axes
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.membership import of_data
from pymc_mixml.families._problem import Problem

_MOST_LINES, _MOST_POINTS = 300, 30
_CI_PROB = 0.94


def default_times(problem: Problem, name: str | None) -> tuple[str, np.ndarray]:
    """A regression's covariate of that name, or its first that varies within subjects.

    Without one, each row's place among its subject's.
    """
    assert problem.own_subjects is not None
    numbers, family = problem.own_subjects.numbers, problem.family
    columns = family.x if isinstance(family, families.Regression) else {}
    if name is not None:
        check_choice(name, list(columns), "covariate of the regression")
        return name, columns[name]
    for name, values in columns.items():
        if pd.Series(values).groupby(numbers).nunique().max() > 1:
            return name, values
    return "row of the subject", pd.Series(numbers).groupby(numbers).cumcount().to_numpy()


def _averaging(times: np.ndarray) -> np.ndarray:
    """The matrix that takes means over rows at the same time, or at near ones, (points, n)."""
    seen = times[~np.isnan(times)]
    edges = np.unique(seen)
    if len(edges) > _MOST_POINTS:
        edges = np.unique(np.quantile(seen, np.arange(_MOST_POINTS) / _MOST_POINTS, method="lower"))
    bins = np.where(np.isnan(times), 0, np.searchsorted(edges, times, "right"))
    members = bins == np.arange(1, len(edges) + 1)[:, None]
    return members / members.sum(axis=1, keepdims=True)


def _curves(
    fit: Fitted, averaging: np.ndarray, y: np.ndarray, probability: np.ndarray
) -> np.ndarray:
    """Draws of a regression's means, (S, K, points). Any other family has the data's alone."""
    assert fit.problem is not None
    if isinstance(family := fit.problem.family, families.Regression):
        return fit.values["beta"][:, fit.order] @ (averaging @ family._design().values).T
    weights = probability * ~np.isnan(y)[:, None]
    sums, totals = averaging @ (weights * np.nan_to_num(y)[:, None]), averaging @ weights
    return np.where(totals > 1e-3, sums / (totals + 1e-300), np.nan).T[None]


def draw_trajectories(ax: Any, fit: Fitted, columns: Any, name: Any, times: np.ndarray) -> Any:
    """``times`` has one for each of the model's rows."""
    problem = fit.problem
    assert problem is not None and problem.own_subjects is not None
    position = column_positions(fit.columns or fit.column_names, columns)[0]
    numbers, probability = problem.own_subjects.numbers, of_data(fit)[problem.origin.rows]
    y = fit.data.reshape(len(numbers), -1)[:, position]
    cluster = probability.argmax(axis=1)[problem.own_subjects.first_rows]
    shown = evenly(len(cluster), _MOST_LINES)
    points = pd.DataFrame({"time": times, "y": y}, numbers).loc[shown].dropna().sort_values("time")
    lines = {subject: own.to_numpy() for subject, own in points.groupby(level=0)}
    colours = [colour(cluster[subject], fit.k) for subject in lines]
    ax.add_collection(
        LineCollection(list(lines.values()), colors=colours, linewidths=0.6, alpha=0.25)
    )
    averaging = _averaging(times)
    along, curves = averaging @ np.nan_to_num(times), _curves(fit, averaging, y, probability)
    lower, middle, upper = np.quantile(
        curves, [(1 - _CI_PROB) / 2, 0.5, (1 + _CI_PROB) / 2], axis=0
    )
    for j, label in enumerate(fit.labels):
        shade, count = colour(j, fit.k), np.sum(cluster == j)
        ax.fill_between(along, lower[j], upper[j], color=shade, alpha=0.4, linewidth=0)
        ax.plot(along, middle[j], color=shade, linewidth=2.2, label=f"{label} ({count} subjects)")
    name_axes(ax, name, fit.column_names[position])
    component_legend(ax, **OUTSIDE)
    return ax
