"""`check`: posterior predictive checks of each column, and of each pair of columns.

Each posterior draw allocates the rows, and then replicates every row from its own component, with
the data's gaps (Gelman, Meng and Stern 1996). `discrepancies` has the statistics. The warnings keep
the chance of any false alarm to the level asked for (Holm 1979).
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.compat import Result
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.runtime import RandomSeed, checkpoint, progress
from pymc_mixml._core.validation import check_positive_integer, positive_number
from pymc_mixml._numerics.resampling import draw_rows, evenly
from pymc_mixml._workflow.conclusions.discrepancies import Comparison
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.sampling import seed_of
from pymc_mixml._workflow.simulate import rows_given
from pymc_mixml._workflow.sources import Source
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._table.kinds import CATEGORY

# By default: as many replicates as have so many cells in all, within these limits.
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2e7, 200, 1000
# More rows than these would show departures too slight to matter, and are thinned.
_MOST_ROWS = 20_000
_NAMED = 6


def _compared(fit: Fitted, problem: Problem, count: int, seed: int, update: Any) -> Comparison:
    own, rng = fit.own_rows, np.random.default_rng(seed)
    rows = evenly(len(fit.data), _MOST_ROWS)
    places, data = own.places[problem.origin.rows[rows]], fit.data.reshape(len(fit.data), -1)[rows]
    if not own.is_by_subject and own.table.paths is None:
        allocations = np.arange(len(places))
    else:
        places, allocations = np.unique(places, return_inverse=True)
    kinds = [column.kind for column in problem.family._columns(fit.columns)]
    unordered = [
        len(x) * (kind == CATEGORY) for x, kind in zip(fit.categories, kinds, strict=False)
    ]
    comparison = Comparison(data, unordered or [0] * data.shape[1], fit.k)
    given = {name: x[rows] for name, x in problem.family._given().items()}
    parameters = problem.family._parameters(fit.component_values)
    for draws, part in own.table.independent(rng).pieces(np.arange(count) * fit.size // count):
        for draw, responsibilities in zip(draws, part, strict=True):
            labels = draw_rows(responsibilities[:, places], rng)[allocations]
            replicate = rows_given(
                problem, parameters, np.full(len(rows), draw), labels, given, rng
            )
            comparison.add(labels, replicate.reshape(data.shape))
            checkpoint()
        update(len(draws))
    return comparison


def _holm(p_values: np.ndarray, level: float) -> np.ndarray:
    order = p_values.argsort(kind="stable")
    is_small = p_values[order] * np.arange(len(order), 0, -1) <= level
    return np.logical_and.accumulate(is_small)[order.argsort()]


def _listed(names: list[str]) -> str:
    return "; ".join(names[:_NAMED]) + f"; and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _remarks(pairs: list[tuple[str, str]], columns: list[str], k: int) -> list[str]:
    remarks = []
    if pairs:
        remarks.append(
            f"With K={k}, these pairs are more dependent within a class than the model allows, the "
            f"worst first: {_listed([f'{a!r} and {b!r}' for a, b in pairs])}. Join the first pair "
            "into one column or drop one of the two, and check again; or try a larger K."
        )
    if columns:
        remarks.append(
            f"With K={k}, the model does not reproduce the distribution of "
            f"{_listed(list(map(repr, columns)))}. Give it another kind or family, or a larger K."
        )
    return remarks


def check(
    result: Result,
    k: int | None = None,
    *,
    level: float = 0.05,
    model: Any = None,
    draws: int | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Check that the model reproduces each column, and each pair of columns within the classes.

    A `MixtureWarning` names the pairs that break independence within a class, and the columns whose
    distribution the model misses. `plot_check` draws the result.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `select` on data; or draws from `posterior`, or of a `mixture_model`.
    k : int, optional
        The number of components. Default: the most probable. A larger K can absorb a dependent
        pair, so also check the K that you mean to report.
    level : float, default 0.05
        The chance of any false alarm in the whole table, if the model is right.
    draws : int, optional
        The number of replicates. Default: 1,000, or down to 200 for a large table.
    model, cores, random_seed, progressbar
        As in `membership`.

    Returns
    -------
    DataFrame
        Indexed by ``column`` and ``other``. First comes each column by itself, with ``""`` for
        ``other``, and then each pair, the worst first. ``separation`` is the share of the
        uncertainty about the class that the column or the pair removes, from 0 to 1.
        ``discrepancy`` is near or under one where the model fits, ``p_value`` is its posterior
        predictive p-value, and ``warning`` says whether that is too small for so many checks.
        ``attrs["pairs"]`` and ``attrs["columns"]`` list those with a warning.

    References
    ----------
    Gelman, Meng and Stern (1996); Oberski, van Kollenburg and Vermunt (2013).

    Examples
    --------
    Five questions measure two classes, and a sixth mostly repeats the answer to the first:

    >>> rng = np.random.default_rng(1)
    >>> chance = rng.choice([0.15, 0.85], 600)
    >>> answers = {name: rng.random(600) < chance for name in "abcdef"}
    >>> answers["f"] = np.where(rng.random(600) < 0.5, answers["a"], answers["f"])
    >>> result = mx.select(answers, k=2, random_seed=1)
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     table = mx.check(result)
    >>> table.attrs["pairs"][0]
    ('a', 'f')
    >>> table.columns.tolist()
    ['separation', 'discrepancy', 'p_value', 'warning']
    """
    level = positive_number(level, "level", most=0.5)
    source = Source.of(result, model, k, None, cores, None, random_seed, progressbar)
    if draws is not None:
        check_positive_integer(draws, "draws", _FEWEST_DRAWS // 2)
    fit = source.fitted(least=_MOST_DRAWS // 2)
    if (problem := fit.problem) is None:
        raise ValueError(
            "check needs a result for data, which knows their columns. For your own model, use "
            "pm.sample_posterior_predictive on the draws from mx.posterior."
        )
    usual = _CELLS / (min(len(fit.data), _MOST_ROWS) * fit.data[0].size)
    count = draws or int(np.clip(usual, _FEWEST_DRAWS, _MOST_DRAWS))
    with progress("Checking", count, progressbar) as update:
        found = _compared(
            fit, problem, count, seed_of(source.groups, random_seed), update
        ).results()
    names = np.array(fit.column_names, dtype=object)
    first, second = np.triu_indices(len(names), 1)
    worst = np.lexsort((-found["discrepancy"][first, second], found["p_value"][first, second]))
    first, second = (np.r_[np.arange(len(names)), x[worst]] for x in (first, second))
    labels = [names[first], np.where(first == second, "", names[second])]
    index = pd.MultiIndex.from_arrays(labels, names=["column", "other"])
    table = pd.DataFrame({name: x[first, second] for name, x in found.items()}, index)
    table["warning"] = _holm(table["p_value"].to_numpy(), level)
    named = table.index[table["warning"]].tolist()
    pairs, columns = [x for x in named if x[1]], [name for name, other in named if not other]
    remarks = _remarks(pairs, columns, fit.k)
    table.attrs = {"pairs": pairs, "columns": columns, "remarks": remarks, **fit.verdict.attrs}
    for remark in remarks:
        warn(remark)
    return table
