"""`summary`: each component's size, and its profile over the columns.

Sizes count allocations drawn from the responsibilities. The profile is a family's parameters, or
for any other model its components' means and standard deviations (`model/moments.py`).
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_mixml._core.compat import Result
from pymc_mixml._core.doubts import Verdict, warn
from pymc_mixml._core.runtime import RandomSeed, checkpoint
from pymc_mixml._core.validation import positive_number
from pymc_mixml._evidence.posterior_k import NEARLY_TIED
from pymc_mixml._numerics.resampling import draw_rows, evenly
from pymc_mixml._workflow.conclusions.result import is_related, related_entries
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.selection import probability_of_k
from pymc_mixml._workflow.sources import Source
from pymc_mixml.families._base import Entry
from pymc_mixml.families._covariates import LOG_ODDS, SLOPE

# Draws behind whatever takes a pass over the rows.
_DRAWS, _FEWEST_DRAWS, _MOST_RESPONSIBILITIES = 2000, 200, 2e7
# Groupings are compared on so many draws and rows.
_COMPARED_DRAWS, _COMPARED_ROWS = 200, 1000
# A draw moves a row if their responsibilities differ by this much in total variation. It is a rival
# grouping if it moves this fraction of the rows, and rivals count if they are this many of all.
_MOVED, _RIVAL_ROWS, _RIVAL_DRAWS = 0.8, 0.05, 0.15


class Described(NamedTuple):
    # The components' sizes, their weights, and then their profile, in the order to show them.
    entries: list[Entry]
    # The fraction of the draws that are rival groupings.
    rivals: float


def _sizes(part: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(S, K), from (S, K, n) responsibilities of columns that each stand for so many rows."""
    single, several = part[..., counts == 1], part[..., counts > 1].mT
    labels = draw_rows(np.moveaxis(single, 1, 0).reshape(part.shape[1], -1), rng)
    sizes = (labels.reshape(len(part), 1, -1) == np.arange(part.shape[1])[:, None]).sum(axis=2)
    shares = several / several.sum(axis=2, keepdims=True)
    return sizes + rng.multinomial(counts[counts > 1], shares).sum(axis=1)


def _rivals(table: np.ndarray, counts: np.ndarray) -> float:
    """The fraction of (S, K, n) draws that surely regroup many rows of the most typical one."""
    typical = table[np.argmin(np.square(table - table.mean(axis=0)).sum(axis=1) @ counts)]
    moved = np.abs(table - typical).sum(axis=1) / 2 > _MOVED
    return float(np.mean(moved @ counts > _RIVAL_ROWS * counts.sum()))


def described(fit: Fitted) -> Described:
    table, counts, rng = fit.own_rows.table, fit.own_rows.counts, np.random.default_rng(0)
    count = int(np.clip(_MOST_RESPONSIBILITIES / (table.k * table.n), _FEWEST_DRAWS, _DRAWS))
    compared, sizes, kept = evenly(table.n, _COMPARED_ROWS), [], []
    for _, part in table.independent(rng).pieces(evenly(fit.size, count)):
        sizes.append(_sizes(part, counts, rng))
        kept.append(part[..., compared])
        checkpoint()
    size, some = np.concatenate(sizes), np.concatenate(kept)
    if fit.is_point:
        size = (fit.mean_responsibilities() @ counts)[None]
    rivals = _rivals(some[evenly(len(some), _COMPARED_DRAWS)], counts[compared])
    entries = [Entry("", "size", size), Entry("", "weight", fit.weights(size, rng))]
    entries = [
        each._replace(draws=np.broadcast_to(each.draws, (len(each.draws), fit.k))[:, fit.order])
        for each in (*entries, *fit.profile(rng))
    ]
    # Sampled allocations differ by chance alone.
    return Described(entries, rivals * fit.has_separate_rows)


def _remarks(source: Source, fit: Fitted, rivals: float) -> list[str]:
    remarks = []
    if rivals >= _RIVAL_DRAWS:
        remarks.append(
            f"The posterior has rival groupings: {rivals:.0%} of the draws put many rows in other "
            "components than a typical draw does, and the table mixes them. "
            "mx.plot_membership(kind='coclustering') shows which rows stay together."
        )
    if source.is_over_k and not fit.names:
        probability = probability_of_k(source.groups).sort_values(ascending=False)
        tied = probability[probability >= NEARLY_TIED * probability.iloc[0]]
        if len(tied) > 1:
            shares = ", ".join(f"K={k} has {p:.0%}" for k, p in tied.items())
            remarks.append(
                f"The number of components is nearly tied: {shares}. The table is for K={fit.k}; "
                "choose one with k=."
            )
    return remarks


def estimates(entry: Entry, ci_prob: float) -> np.ndarray:
    """The median and the interval's ends, (3, K)."""
    ordered = np.sort(entry.draws, axis=0)
    places = np.array([0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2]) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    # An infinite standard deviation cannot be interpolated.
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(above), above, below + (above - below) * (places % 1)[:, None])


def effects_on_weights(fit: Fitted) -> list[Entry]:
    """Of any covariates: the log odds against the first component that is shown."""
    design = fit.problem and fit.problem.design
    if not design or SLOPE not in fit.values:
        return []
    log_odds = design.log_odds(fit.values[SLOPE].mT[:, fit.order], 0)
    return [Entry(term, LOG_ODDS, log_odds[..., i]) for i, term in enumerate(design.terms)]


def _tabulated(entries: list[Entry], components: list[Any], ci_prob: float) -> pd.DataFrame:
    values = np.array([estimates(entry, ci_prob) for entry in entries]).transpose(2, 0, 1)
    labels = [(j, str(entry.column), str(entry.statistic)) for j in components for entry in entries]
    # Levels in the table's own order, so that unstacking keeps it.
    codes, levels = zip(
        *(pd.factorize(pd.Index(x)) for x in zip(*labels, strict=True)), strict=True
    )
    index = pd.MultiIndex(levels, codes, names=["component", "column", "statistic"])
    return pd.DataFrame(values.reshape(-1, 3), index, ["estimate", "lower", "upper"])


def summary(
    idata: Result,
    *,
    model: Any = None,
    k: int | None = None,
    ci_prob: float = 0.94,
    draws: int | None = None,
    cores: int | None = None,
    var_name: str | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Tabulate each component's size, weight and parameters, with credible intervals.

    For a model built from a family, the table holds the components' parameters for each column of
    the data. For your own model it holds each component's own mean and standard deviation.

    A `MixtureWarning` says if rival groupings each hold real mass, or if ``k`` is left out and
    another K has at least half of the best one's probability.

    Parameters
    ----------
    idata, model, k, draws, cores, var_name, random_seed, progressbar
        As in `membership`. The two functions number the components alike. ``idata`` may also be a
        result of `relate`.
    ci_prob : float, default 0.94
        Posterior probability inside each equal-tailed interval.

    Returns
    -------
    DataFrame
        With the posterior median ``estimate``, and ``lower`` and ``upper``. Its index is
        ``component``, ``column`` and ``statistic``. Each component starts with its ``size`` in
        rows and its ``weight``, under the column ``""``. A measurement has a ``mean`` and an
        ``sd``, and a categorical column has one row for the probability of each category. With
        ``markov=True``, the column ``"transition"`` has the chance of each next state. With
        subjects, ``size`` counts those. Each covariate of the weights has its ``log_odds`` against
        the first component. A result of `em` gives an ``estimate`` and no interval. The table's
        ``attrs`` hold any such warnings as ``remarks``, and the verdict on the draws.

    Examples
    --------
    >>> result = mx.select(mx.datasets.faithful(), k=2, target_se=0.1, random_seed=1)
    >>> table = mx.summary(result)
    >>> table.loc[1].index.tolist()
    [('', 'size'), ('', 'weight'), ('eruptions', 'mean'), ('eruptions', 'sd'),
     ('waiting', 'mean'), ('waiting', 'sd')]
    >>> table.loc[1, "waiting", "mean"].round().to_dict()
    {'estimate': 80.0, 'lower': 79.0, 'upper': 81.0}
    """
    positive_number(ci_prob, "ci_prob", most=1 - 1e-9)
    source = Source.of(idata, model, k, draws, cores, var_name, random_seed, progressbar)
    if is_related(source.groups):
        verdict = Verdict.recorded_in(source.groups["posterior"])
        verdict.announce()
        entries, components, _ = related_entries(source.groups)
        table = _tabulated(entries, components, ci_prob)
        table.attrs = {"remarks": [], **verdict.attrs}
        return table
    fit = source.fitted()
    found, rivals = described(fit)
    if fit.transitions is not None:
        ends = zip(fit.labels, fit.order, strict=True)
        found += [Entry("transition", x, fit.transitions[:, fit.order, j]) for x, j in ends]
    table = _tabulated(found + effects_on_weights(fit), fit.labels, ci_prob)
    table = table[["estimate"]] if fit.is_point else table
    table.attrs = {"remarks": _remarks(source, fit, rivals), **fit.verdict.attrs}
    for remark in table.attrs["remarks"]:
        warn(remark)
    return table
