"""The family that data get when none is named."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixml._core.doubts import warn
from pymc_mixml._core.validation import as_vector, check_choice
from pymc_mixml.families._base import Family, spread_of
from pymc_mixml.families._categories.items import categories_of
from pymc_mixml.families._categories.latent_class import LatentClass
from pymc_mixml.families._columns.base import Column
from pymc_mixml.families._columns.count import Count
from pymc_mixml.families._columns.overdispersed import Overdispersed
from pymc_mixml.families._linear.mvnormal import MvNormal
from pymc_mixml.families._normal import Normal
from pymc_mixml.families._table.kinds import (
    CATEGORY,
    EVEN_LEVELS,
    KINDS,
    LEVELS,
    MEASUREMENT,
    ORDINAL,
    SCALE,
    basic_kind,
    is_scale,
    is_text,
    levels_of,
)
from pymc_mixml.families._table.shapes import even_levels, is_amount, suited_kinds
from pymc_mixml.families._table.table import Table, by_column

_LEAST_CONCENTRATION = 0.25
# So many columns of few levels that each need a hurdle are more likely answers than counts.
_BATTERY = 3
# An end with under this share of the rows is not a bound.
_THIN_END = 0.02
# A regime's mean lies about three of its standard deviations from the data's. In more columns than
# these, the structure of the covariances is learnt too.
_SERIES_KAPPA, _FEW_COLUMNS = 0.1, 5


def default_family(frame: pd.DataFrame, kinds: Any) -> Family:
    """``kinds`` are those that the user has named."""
    if kinds is None and frame.shape[1] == 1 and not is_text(frame.iloc[:, 0]):
        return _for_one_column(frame)
    named = by_column(kinds, frame, "kinds")
    for kind in filter(None, named):
        check_choice(kind, KINDS, "kind of column")
    kinds = suited_kinds(frame, named)
    if set(kinds) == {CATEGORY}:
        categories = [categories_of(frame, position) for position in range(len(kinds))]
        return LatentClass(_concentration(categories), categories)
    table = _table(frame, kinds)
    with_hurdles = [
        i
        for i, column in enumerate(table._columns())
        if isinstance(column, Overdispersed)
        and column.hurdle
        and not named[i]
        and is_scale(*levels_of(frame, i))
    ]
    if len(with_hurdles) >= _BATTERY:
        table = _table(frame, [SCALE if i in with_hurdles else x for i, x in enumerate(kinds)])
    pairs = zip(table._columns(), named, strict=True)
    return table._with_settings([x if kind else _simplest(x) for x, kind in pairs])


def default_for_series(frame: pd.DataFrame, kinds: Any) -> Family:
    """Measurements get a fixed prior. One learnt from the rows apart would blur close regimes."""
    family = default_family(frame, kinds)
    if isinstance(family, Normal):
        return Normal(kappa=_SERIES_KAPPA)
    is_normal = isinstance(family, Table) and set(family.kinds) == {MEASUREMENT}
    return MvNormal(kappa=_SERIES_KAPPA) if is_normal and frame.shape[1] <= _FEW_COLUMNS else family


def _concentration(categories: Sequence[Sequence[Any]]) -> float:
    """About one observation's worth for each item, as Perks (1947) has it.

    Under a flatter prior, several classes average out to even answers better than one class can be
    expected to give them, and independent items would seem to have classes.
    """
    return max(1 / float(np.mean(list(map(len, categories)))), _LEAST_CONCENTRATION)


def _levels(frame: pd.DataFrame, position: int) -> list[int] | None:
    """For a score, as opposed to an item coded from 0 or 1: with room past any thin end."""
    if frame.dtypes.iloc[position].kind not in "iuf":
        return None
    seen, counts = levels_of(frame, position)
    levels = even_levels(seen)
    if len(levels) <= LEVELS or (len(levels) <= EVEN_LEVELS and levels[0] <= 1):
        return None
    below, above = (counts[[0, -1]] < _THIN_END * counts.sum()) * (len(levels) // 2)
    below = min(below, levels[0]) if levels[0] >= 0 else below
    return list(range(int(levels[0] - below), int(levels[-1] + above) + 1))


def _table(frame: pd.DataFrame, kinds: list[str]) -> Table:
    levels = [_levels(frame, i) if kind == SCALE else None for i, kind in enumerate(kinds)]
    table = Table(kinds, categories=levels)._with_kinds(frame)
    pairs = zip(kinds, table.categories, strict=True)
    if items := [levels for kind, levels in pairs if kind in (CATEGORY, ORDINAL)]:
        table = replace(table, concentration=_concentration(items))
    return table._resolved(frame)


def _simplest(column: Column) -> Column:
    if isinstance(column, Overdispersed) and column == replace(column.poisson, origin=0.0):
        return Count(column.name, column.prior_mean)
    return column


def _for_one_column(frame: pd.DataFrame) -> Family:
    # Whole numbers get no family of their own: the answer would then change with the units.
    values = as_vector(frame)
    spread_of(values, "'y'", "Set one with mx.families.Normal(psi=...).")
    if np.all(values == np.abs(values).round()) and basic_kind(frame, 0) != MEASUREMENT:
        warn(
            "'y' looks like counts or codes with many ties, which normal components fit poorly. "
            "Pass family='poisson' or mx.families.Binomial(n); family='normal' silences this."
        )
    elif is_amount(np.sort(values)):
        warn(
            "'y' is strongly skewed, and normal components will take several to fit its shape. If "
            "it is an amount, pass kinds='amount'; family='normal' silences this."
        )
    chosen: Any = Table(MEASUREMENT, "full")._resolved(values)
    return Normal(chosen.mean.item(), chosen.kappa, chosen.nu, chosen.psi.item())
