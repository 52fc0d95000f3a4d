"""Each component as a line across the columns, or as stacked bars for categorical ones."""

import itertools
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from pymc_mixml._core.compat import Result
from pymc_mixml._core.runtime import RandomSeed
from pymc_mixml._core.validation import check_choice, positive_number
from pymc_mixml._plots import items
from pymc_mixml._plots.shared import (
    LITERAL,
    OUTSIDE,
    colour,
    column_positions,
    component_legend,
    percent,
    wrapped,
)
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.sources import Source
from pymc_mixml._workflow.summary import described, estimates
from pymc_mixml.families._base import Entry

# Characters in a line of a column's label.
_LABEL_WIDTH = 28
_SPREADS = ("sd", "scale", "df", "dispersion")


class _ProfilePoint(NamedTuple):
    """One position on the horizontal axis."""

    label: str
    entry: Entry
    # If the entry is a mean, the data of which it is the mean.
    values: np.ndarray | None


def _profile_points(fit: Fitted, column: Any, own: list[Entry]) -> list[_ProfilePoint]:
    # A model with several observed variables has no one table of data.
    names = fit.columns or [fit.name] if fit.has_separate_rows else []
    values, levels = None, ()
    if column in names:
        position = names.index(column)
        values, levels = fit.data.reshape(len(fit.data), -1)[:, position], fit.categories[position]
        values = values[~np.isnan(values)]
    if not own[0].is_category:
        if levels and not any(isinstance(level, str) for level in levels):
            values = np.array(levels)[values.astype(int)]  # type: ignore[union-attr]
        if own[0].statistic == "mean":
            return [_ProfilePoint(str(column), own[0], values)]
        own = [entry for entry in own if entry.statistic not in _SPREADS]
        return [
            _ProfilePoint(f"{column}: {e.statistic}" if len(own) > 1 else str(column), e, None)
            for e in own
        ]
    points = [
        _ProfilePoint(f"{column}: {e.statistic}", e, np.array(values == c))
        for c, e in enumerate(own)
    ]
    # Of two categories one is enough, since their probabilities sum to one.
    return points[1:] if len(points) == 2 else points


def plot_profiles(
    idata: Result,
    *,
    model: Any = None,
    k: int | None = None,
    columns: Any = None,
    standardise: bool | None = None,
    ci_prob: float = 0.94,
    kind: str | None = None,
    draws: int | None = None,
    cores: int | None = None,
    var_name: str | None = None,
    ax: Any = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Any:
    """Draw each component's profile over the columns.

    Means, and the probabilities of yes/no items, are a line for each component, with intervals.
    Items with more categories are stacked bars for each component.

    Parameters
    ----------
    idata, model, k, ci_prob, draws, cores, var_name, random_seed, progressbar
        As in `summary`.
    columns : column names, optional
        Default: all.
    standardise : bool, optional
        Show distances from the data's mean, in the data's standard deviations. Default: True for
        several means, unless all are probabilities or come from ordinal columns of the same levels.
    kind : {"lines", "bars"}, optional
        ``"lines"`` shows an ordinal column's mean, and each category of other items as a point.
        ``"bars"`` shows the categorical and ordinal columns alone. Default: bars if there are only
        such columns and one has over two categories. For a mixed table, lines; unless ``ax`` is
        given, its unordered items of over two categories then get bars in a second panel.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
        With two panels, that of the lines.

    Examples
    --------
    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> ax = mx.plot_profiles(result)
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['eruptions', 'waiting']
    >>> ax.get_ylabel()
    'standard deviations from the mean\\n(94% interval)'
    """
    positive_number(ci_prob, "ci_prob", most=1 - 1e-9)
    check_choice(kind or "lines", ("lines", "bars"), "kind")
    fit = Source.of(idata, model, k, draws, cores, var_name, random_seed, progressbar).fitted()
    _, weight, *found = described(fit).entries
    by_column = {name: list(own) for name, own in itertools.groupby(found, lambda e: e.column)}
    if not (names := list(by_column)):
        raise ValueError(
            "This model's components have no rows of their own. Use mx.plot_membership."
        )
    by_column = {
        names[i]: by_column[names[i]] for i in column_positions(names, columns, len(names))
    }
    if kind is None and standardise is not None:
        kind = "lines"
    bars = _for_bars(by_column, kind, has_room=ax is None)
    lines = {name: own for name, own in by_column.items() if name not in bars and kind != "bars"}
    points = [point for name, own in lines.items() for point in _profile_points(fit, name, own)]
    shares = map(percent, estimates(weight, ci_prob)[0])
    components = [f"{label} ({share})" for label, share in zip(fit.labels, shares, strict=True)]
    sizes = [_size_for_lines(points, components)] if points else []
    sizes += [items.figure_size(bars, components)] if bars else []
    panels = [ax] if ax is not None else _panels(sizes)
    if points:
        if standardise is None:
            standardise = _needs_standardising(fit, points, list(lines))
        _draw_lines(panels[0], points, components, standardise, ci_prob)
        if fit.is_point:
            panels[0].set_ylabel(panels[0].get_ylabel().partition("(")[0].strip())
    if bars:
        items.draw_items(panels[-1], bars, components)
    return panels[0]


def _for_bars(by_column: dict[Any, list[Entry]], kind: str | None, has_room: bool) -> items.Items:
    """The columns to draw as bars, with their categories' entries."""
    found = {name: [e for e in own if e.is_category] for name, own in by_column.items()}
    found = {name: own for name, own in found.items() if own}
    if kind == "bars" and not found:
        raise ValueError("kind='bars' needs categorical columns of a family. Leave kind= out.")
    if kind is not None:
        return found if kind == "bars" else {}
    if len(found) == len(by_column):
        return found if max(map(len, found.values())) > 2 else {}
    return {n: own for n, own in found.items() if has_room and 2 < len(own) == len(by_column[n])}


def _panels(sizes: list[tuple[float, float]]) -> list[Any]:
    """One above the other. They share the margin that the bars' labels need."""
    widths, heights = zip(*sizes, strict=True)
    size = max(widths) + 1.5 * (len(sizes) - 1), sum(heights)
    figure = plt.figure(figsize=size, layout="constrained")
    return list(figure.subplots(len(sizes), height_ratios=heights, squeeze=False)[:, 0])


def _size_for_lines(points: list[_ProfilePoint], components: list[str]) -> tuple[float, float]:
    """Inches, with room for the longest labels."""
    longest = max(len(point.label) for point in points)
    lines, across = 1 + longest // (_LABEL_WIDTH - 6), min(longest, _LABEL_WIDTH)
    legend = 0.07 * min(max(map(len, components)), 30)
    step = 0.1 + 0.27 * lines if len(points) > 3 else 0.085 * across
    width = np.clip(1.8 + legend + 0.03 * across + step * len(points), 6.4, 60)
    return float(width), max(3.9 + 0.055 * across + 0.14 * lines, 1.5 + 0.22 * len(components))


def _are_probabilities(points: list[_ProfilePoint]) -> bool:
    return all(each.entry.is_category or each.entry.statistic == "probability" for each in points)


def _needs_standardising(fit: Fitted, points: list[_ProfilePoint], names: list[Any]) -> bool:
    if len(points) == 1 or _are_probabilities(points) or any(x.values is None for x in points):
        return False
    pairs = zip(fit.columns, fit.categories, strict=False)
    scales = {levels for name, levels in pairs if name in names}
    return not (len(points) == len(names) and len(scales) == 1 and scales != {()})


def _draw_lines(
    ax: Any, points: list[_ProfilePoint], components: list[str], standardise: bool, ci_prob: float
) -> None:
    k, are_means = len(components), all(point.values is not None for point in points)
    table = np.array([estimates(point.entry, ci_prob) for point in points])
    if standardise:
        if not are_means:
            raise ValueError("Only means of the data can be standardised. Leave standardise= out.")
        for row, point in zip(table, points, strict=True):
            row[:] = (row - np.mean(point.values)) / (np.std(point.values) or 1.0)  # type: ignore[arg-type]
    places = np.arange(len(points))
    for j, (middle, lower, upper) in enumerate(table.T):
        style = {"color": colour(j, k), "label": components[j], "markersize": 4}
        aside = 0.3 * (j - (k - 1) / 2) / k
        ax.errorbar(places + aside, middle, [middle - lower, upper - middle], fmt="o-", **style)
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(points) > 3 else {}
    labels = [wrapped(point.label, _LABEL_WIDTH) for point in points]
    ax.set_xticks(places, labels, **slant, **LITERAL)
    what = "probability" if _are_probabilities(points) else "mean" if are_means else "estimate"
    what = "standard deviations from the mean" if standardise else what
    ax.set_xlim(-0.5, len(points) - 0.5)
    ax.set_ylabel(("\n" if standardise else " ").join([what, f"({ci_prob:.0%} interval)"]))
    if _are_probabilities(points) and not standardise:
        ax.set_ylim(-0.02, 1.02)
    component_legend(ax, **OUTSIDE)
