"""The clusters, and how sure each observation's place in them is."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from pymc_mixml._core.compat import Result
from pymc_mixml._core.frames import has_index, rows_like
from pymc_mixml._core.runtime import RandomSeed
from pymc_mixml._core.validation import as_vector, check_choice
from pymc_mixml._plots.shared import (
    LITERAL,
    OUTSIDE,
    axes,
    colour,
    column_positions,
    component_legend,
    name_axes,
    wrapped,
)
from pymc_mixml._plots.states import draw_states
from pymc_mixml._plots.trajectories import default_times, draw_trajectories
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.membership import for_coclustering, of_data, together
from pymc_mixml._workflow.sources import Source
from pymc_mixml.families._categories.items import Categories

_KINDS = ("data", "pairs", "bars", "states", "trajectories", "coclustering")
# Columns in a pairs view: by default, and at most.
_PAIRED, _MOST_PAIRED = 5, 12
# Characters in a line of a column's name there.
_PAIR_LABEL = 21
# An observation is drawn hollow if its cluster is less probable than this.
_SURE = 0.8


def plot_membership(
    idata: Result,
    *,
    model: Any = None,
    k: int | None = None,
    kind: str | None = None,
    columns: Any = None,
    x: Any = None,
    draws: int | None = None,
    cores: int | None = None,
    var_name: str | None = None,
    ax: Any = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Any:
    """Draw which component each observation belongs to, and how certainly.

    Parameters
    ----------
    idata, model, k, draws, cores, var_name, random_seed, progressbar
        As in `membership`.
    kind : {"data", "pairs", "bars", "states", "trajectories", "coclustering"}, optional
        ``"data"`` draws two columns coloured by cluster, with uncertain points hollow, or each
        component's probability along one column. ``"pairs"`` draws every pair of columns, with
        histograms on the diagonal. ``"bars"`` stacks each observation's probabilities.
        ``"states"`` stacks them in the order of the rows, under the first column of the data.
        ``"coclustering"`` draws the probability that each two observations share a component.
        ``"trajectories"`` draws each subject as a line along ``x``, under each class's mean, which
        for a regression has a 94% band.
        Default: ``"states"`` for a Markov chain, ``"bars"`` for a table of discrete values,
        ``"trajectories"`` for any other data with subjects, and otherwise ``"data"``.
    columns : column names, optional
        Default: the first two; for pairs, the five in which the clusters differ most.
    x : array_like of shape (n,), optional
        A covariate to draw the data against, as for a mixture of regressions. For trajectories it
        may be the name of one of the regression's. Their default is the first that varies within
        subjects, or else the order of a subject's rows.
    ax : matplotlib Axes, optional
        For pairs, a square array of them.

    Returns
    -------
    matplotlib Axes, or for pairs an array of them

    Examples
    --------
    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> ax = mx.plot_membership(result)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('eruptions', 'waiting')
    """
    check_choice(kind or "data", _KINDS, "kind")
    source = Source.of(idata, model, k, draws, cores, var_name, random_seed, progressbar)
    fit = for_coclustering(source) if kind == "coclustering" else source.fitted()
    if kind == "states" or (kind is None and fit.own_rows.table.paths is not None):
        return draw_states(axes(ax), fit, columns)
    has_subjects = fit.own_rows.is_by_subject
    if kind == "trajectories" or (kind is None and has_subjects and not _are_items(fit)):
        return _draw_subjects(ax, fit, columns, x)
    # A row is drawn as often as it counts.
    rows = np.repeat(np.arange(len(fit.own_rows.places)), fit.own_rows.frequency)
    probability, labels = of_data(fit)[rows], fit.labels
    if kind is None:
        has_data = fit.has_separate_rows and not _are_items(fit)
        kind = "data" if has_data or columns is not None or x is not None else "bars"
    if kind == "coclustering":
        return _draw_matrix(
            axes(ax), together(fit, fit.own_rows.places[rows[_sorted(probability)]])
        )
    if kind == "bars":
        return _draw_bars(axes(ax), probability[_sorted(probability)], labels)
    table = fit.data.reshape(len(fit.data), -1)
    _check_rows(fit.name, table, probability)
    whole = list(map(_Column, fit.columns or [fit.name], table.T, fit.categories))
    names = [column.name for column in whole]
    if kind == "pairs":
        chosen = (
            _most_separating(table, probability)
            if columns is None
            else column_positions(names, columns, _MOST_PAIRED)
        )
        return _draw_pairs(ax, [whole[i] for i in chosen], probability, labels)
    shown = [whole[i] for i in column_positions(names, columns)]
    if x is not None:
        shown = [_Column(getattr(x, "name", None) or "x", _covariate(fit, x), ()), shown[0]]
        _check_rows(shown[0].name, shown[0].values, probability)
    ax = axes(ax)
    if len(shown) == 2:
        _draw_scatter(ax, shown[0].jittered(0), shown[1].jittered(1), probability, labels)
        shown[1].mark(ax.yaxis)
    else:
        _draw_along(ax, shown[0].values, probability, labels)
    shown[0].mark(ax.xaxis)
    name_axes(ax, shown[0].name, shown[1].name if len(shown) == 2 else "probability")
    component_legend(ax, loc="best")
    return ax


def _are_items(fit: Fitted) -> bool:
    return fit.discrete and fit.data.ndim == 2


def _draw_subjects(ax: Any, fit: Fitted, columns: Any, x: Any) -> Any:
    if fit.problem is None or fit.problem.subjects is None:
        raise ValueError("kind='trajectories' needs subjects. Pass subject= to mx.select.")
    if x is None or isinstance(x, str):
        name, times = default_times(fit.problem, x)
    else:
        name, times = getattr(x, "name", None) or "x", _covariate(fit, x)
        _check_rows(name, times, fit.data)
    return draw_trajectories(axes(ax), fit, columns, name, times)


class _Column(NamedTuple):
    name: Any
    values: np.ndarray
    categories: Categories

    def jittered(self, seed: int) -> np.ndarray:
        """Codes are jittered, so that rows do not hide one another."""
        jitter = np.random.default_rng(seed).uniform(-0.25, 0.25, len(self.values))
        return self.values + jitter * bool(self.categories)

    def mark(self, axis: Any) -> None:
        if self.categories:
            axis.set_ticks(
                range(len(self.categories)),
                [wrapped(level, 14) for level in self.categories],
                **LITERAL,
            )


def _check_rows(name: Any, values: np.ndarray, probability: np.ndarray) -> None:
    if len(values) != len(probability):
        raise ValueError(
            f"{name!r} has {len(values)} values for {len(probability)} allocations. Give one "
            "each, or use kind='bars'."
        )


def _covariate(fit: Fitted, x: Any) -> np.ndarray:
    if fit.problem is not None:
        origin = fit.problem.origin
        if has_index(x) or len(x) == len(origin.index):
            x = rows_like(x, origin.index, True, "x").iloc[origin.rows]
    return as_vector(x, "x", gaps=True)


def _most_separating(table: np.ndarray, probability: np.ndarray) -> list[int]:
    """The columns with the largest fraction of their variance between the clusters."""
    centred = np.nan_to_num(table - np.nanmean(table, axis=0))
    between = ((probability.T @ centred) ** 2 / (probability.sum(axis=0)[:, None] + 1e-9)).sum(0)
    return sorted(np.argsort(-between / ((centred**2).sum(axis=0) + 1e-300))[:_PAIRED].tolist())


def _draw_pairs(
    grid: Any, shown: list[_Column], probability: np.ndarray, labels: list[Any]
) -> np.ndarray:
    count, cluster, k = len(shown), probability.argmax(axis=1), probability.shape[1]
    if grid is None:
        # Room for the lines of the longest name, and for the categories' names.
        margin = 0.17 * max(wrapped(column.name, _PAIR_LABEL).count("\n") for column in shown)
        margin += 0.8 * any(len(str(level)) > 8 for column in shown for level in column.categories)
        size = (1.2 + margin + 1.7 * count, 0.6 + margin + 1.7 * count)
        grid = plt.subplots(count, count, sharex="col", figsize=size, layout="constrained")[1]
    if np.size(grid) != count**2:
        raise ValueError(f"ax must be {count} by {count} Axes for these columns. Or leave it out.")
    grid = np.reshape(grid, (count, count))
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.set_axis_off()
        elif j < i:
            _draw_scatter(ax, shown[j].jittered(j), shown[i].jittered(i), probability, labels, 0.35)
            shown[i].mark(ax.yaxis)
        else:
            values, codes = shown[i].values, len(shown[i].categories)
            bins = (
                np.arange(codes + 1) - 0.5
                if codes
                else np.histogram_bin_edges(values[~np.isnan(values)], 20)
            )
            for c in np.unique(cluster):
                style = {
                    "color": colour(c, k),
                    "alpha": 0.6,
                    "label": f"{labels[c]} (n = {np.sum(cluster == c)})",
                }
                ax.hist(values[(cluster == c) & ~np.isnan(values)], bins, **style)
            ax.set_yticks([])
        shown[j].mark(ax.xaxis)
        if any(len(str(level)) > 8 for level in shown[j].categories):
            ax.tick_params("x", labelrotation=90)
        ax.tick_params(labelleft=j == 0, labelbottom=i == count - 1)
        name_axes(
            ax,
            shown[j].name if i == count - 1 else None,
            shown[i].name if j == 0 else None,
            _PAIR_LABEL,
        )
    handles, texts = grid[0, 0].get_legend_handles_labels()
    component_legend(grid[0, -1], handles=handles, labels=texts, loc="upper right")
    return grid


def _sorted(probability: np.ndarray) -> np.ndarray:
    """Observations by cluster, and within it by their mean label."""
    return np.lexsort((probability @ np.arange(probability.shape[1]), probability.argmax(axis=1)))


def _draw_scatter(
    ax: Any,
    x: np.ndarray,
    y: np.ndarray,
    probability: np.ndarray,
    labels: list[Any],
    scale: float = 1.0,
) -> None:
    cluster, sure = probability.argmax(axis=1), probability.max(axis=1) >= _SURE
    k, size = probability.shape[1], scale * float(np.clip(8000 / len(x), 4, 28))
    for j in np.unique(cluster):
        solid, hollow = (cluster == j) & sure, (cluster == j) & ~sure
        label = f"{labels[j]} (n = {np.sum(cluster == j)})"
        ax.scatter(x[solid], y[solid], size, color=colour(j, k), linewidths=0, label=label)
        ax.scatter(x[hollow], y[hollow], size, facecolors="none", edgecolors=colour(j, k))
    if not sure.all():
        ax.scatter([], [], size, facecolors="none", edgecolors="0.4", label=f"p < {_SURE}")


def _draw_along(ax: Any, y: np.ndarray, probability: np.ndarray, labels: list[Any]) -> None:
    order, cluster = np.argsort(y, kind="stable"), probability.argmax(axis=1)
    k = probability.shape[1]
    for j, column in enumerate(probability.T):
        ax.plot(
            y[order], column[order], "o", color=colour(j, k), markersize=4, label=str(labels[j])
        )
        members = y[cluster == j]
        ax.plot(members, np.full(len(members), -0.06), "|", color=colour(j, k), markersize=9)
    ax.set_ylim(-0.11, 1.05)


def _draw_bars(ax: Any, probability: np.ndarray, labels: list[Any]) -> Any:
    n, k = probability.shape
    heights = np.vstack([probability, probability[-1]]).T
    colours, labels = [colour(j, k) for j in range(k)], list(map(str, labels))
    ax.stackplot(np.arange(n + 1), heights, step="post", colors=colours, labels=labels, linewidth=0)
    ax.set(xlim=(0, n), ylim=(0, 1), xlabel="observations, by cluster", ylabel="probability")
    component_legend(ax, **OUTSIDE)
    return ax


def _draw_matrix(ax: Any, matrix: np.ndarray) -> Any:
    image = ax.imshow(matrix, vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability of one component")
    ax.set(xlabel="observations, by cluster", ylabel="observations, by cluster")
    ax.grid(False)
    return ax
