"""Intervals for what predicts the class, and for the outcomes in each class."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_mixml._core.compat import Result
from pymc_mixml._core.validation import positive_number
from pymc_mixml._plots.shared import (
    LITERAL,
    OUTSIDE,
    colour,
    component_legend,
    ink,
    name_axes,
    wrapped,
)
from pymc_mixml._workflow.conclusions.result import DIFFERENCE, is_related, related_entries
from pymc_mixml._workflow.sources import Source
from pymc_mixml._workflow.summary import effects_on_weights, estimates
from pymc_mixml.families._base import Entry
from pymc_mixml.families._covariates import LOG_ODDS

# Inches for one interval, and for a panel's axis.
_LINE, _AXIS = 0.17, 0.75


def _panels(entries: list[Entry]) -> list[list[Entry]]:
    """Log odds share a scale, and so do probabilities. Each mean has its own."""
    shared = [[x for x in entries if x.statistic == name] for name in (LOG_ODDS, "probability")]
    others = [[x] for x in entries if x.statistic not in (LOG_ODDS, "probability", DIFFERENCE)]
    return [panel for panel in (*shared, *others) if panel]


def _draw(ax: Any, entries: list[Entry], labels: list[Any], reference: int, ci_prob: float) -> None:
    statistic, k = entries[0].statistic, len(labels)
    shown = [j for j in range(k) if statistic != LOG_ODDS or j != reference]
    middle, lower, upper = np.stack([estimates(entry, ci_prob) for entry in entries], axis=1)
    for place, j in enumerate(shown):
        heights = np.arange(len(entries)) + 0.6 * (place - (len(shown) - 1) / 2) / len(shown)
        errors = [middle[:, j] - lower[:, j], upper[:, j] - middle[:, j]]
        ax.errorbar(middle[:, j], heights, xerr=errors, fmt="o", color=colour(j, k), markersize=4)
    ax.set_yticks(range(len(entries)), [wrapped(x.column, 30) for x in entries], **LITERAL)
    ax.set_ylim(len(entries) - 0.5, -0.5)
    if statistic == LOG_ODDS:
        ax.axvline(0, color=ink(), linewidth=0.8)
        statistic = f"log odds against component {labels[reference]}"
    name_axes(ax, f"{statistic} ({ci_prob:.0%} interval)", width=70)


def plot_relate(
    result: Result, *, k: int | None = None, ci_prob: float = 0.94, ax: Any = None
) -> Any:
    """Draw each covariate's log odds, and each outcome's mean by class, with their intervals.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `relate`; or from `select` or `posterior` with ``covariates``, for log odds alone.
    k : int, optional
        For a result of `select`. Default: the most probable.
    ci_prob : float, default 0.94
        Posterior probability inside each equal-tailed interval.
    ax : matplotlib Axes or a sequence of them, optional
        One for the log odds, one for the probabilities, and one for each numeric outcome.

    Returns
    -------
    matplotlib Axes, or for several panels an array of them

    Examples
    --------
    >>> geyser = mx.datasets.faithful()
    >>> result = mx.select(geyser["eruptions"], k=2, random_seed=1)
    >>> ax = mx.plot_relate(mx.relate(result, outcomes=geyser[["waiting"]]))
    >>> ax.get_xlabel()
    'mean (94% interval)'
    """
    positive_number(ci_prob, "ci_prob", most=1 - 1e-9)
    source, reference = Source.of(result, k=k), 0
    if is_related(source.groups):
        entries, labels, reference = related_entries(source.groups)
    else:
        fit = source.fitted()
        entries, labels = effects_on_weights(fit), fit.labels
    if not (panels := _panels(entries)):
        raise ValueError("This result has no covariates or outcomes. Pass one of mx.relate.")
    if ax is None:
        heights = [_LINE * (len(labels) + 1) * len(panel) for panel in panels]
        size = 6.4, 0.6 + sum(heights) + _AXIS * len(panels)
        ax = plt.subplots(len(panels), figsize=size, height_ratios=heights, layout="constrained")[1]
    if np.size(ax) != len(panels):
        raise ValueError(f"ax must be {len(panels)} Axes for this result. Or leave it out.")
    for own, panel in zip(np.ravel(ax), panels, strict=True):
        _draw(own, panel, labels, reference, ci_prob)
    first = np.ravel(ax)[0]
    for j, label in enumerate(labels):
        first.plot([], [], "o-", color=colour(j, len(labels)), markersize=4, label=str(label))
    component_legend(first, **OUTSIDE)
    return ax
