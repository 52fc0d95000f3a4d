"""From data as the user holds them, and a family, to an ordinary PyMC model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_mixml import families
from pymc_mixml._core.doubts import warn
from pymc_mixml._core.frames import as_frame, has_index, rows_like
from pymc_mixml._core.limits import MOST_COLUMNS, check_count, check_size
from pymc_mixml._core.validation import (
    as_vector,
    check_choice,
    check_positive_integer,
    positive_number,
)
from pymc_mixml.families._base import Family
from pymc_mixml.families._categories.items import find_codes
from pymc_mixml.families._covariates import COVARIATES, INCOMPLETE
from pymc_mixml.families._markov import Series
from pymc_mixml.families._origin import Origin, column_types
from pymc_mixml.families._problem import Problem
from pymc_mixml.families._subjects import SUBJECT, Subjects
from pymc_mixml.families._table.arrival import check_columns, check_layout, tidied
from pymc_mixml.families._table.default import default_family, default_for_series
from pymc_mixml.families._table.table import by_column
from pymc_mixml.families._variables import Variables, beside


def _named_family(family: Any) -> Family:
    if isinstance(family, str):
        by_name = {name.lower(): getattr(families, name) for name in families.__all__}
        key = family.lower().replace("_", "")
        check_choice(key, by_name, "family")
        family = by_name[key]
    if isinstance(family, type) and issubclass(family, Family):
        try:
            family = family()  # type: ignore[abstract]
        except TypeError as error:
            raise ValueError(
                f"This family needs an argument ({error}). Pass mx.families.{family.__name__}(...)."
            ) from None
    if not isinstance(family, Family):
        raise TypeError(f"family must come from mx.families; got {family!r}.")
    return family


def _frequencies(weights: Any, frame: pd.DataFrame, by_label: bool) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame), dtype=np.int64)
    values = as_vector(rows_like(weights, frame.index, by_label, "weights"), "weights")
    bad = (values < 0) | (values % 1 > 0)
    if bad.any() or not values.any():
        raise ValueError(
            "weights must count how often each row occurred, and not all be zero; got "
            f"{values[bad.argmax()]:g} in row {bad.argmax()}. Sampling weights have no likelihood: "
            "round them to whole numbers that add up to the sample's size."
        )
    cure = "The weights stand for that many rows: thin them, as by rng.binomial(weights, 0.1)."
    # Each column takes at least two numbers. A family that needs more checks those itself.
    check_size(2 * frame.shape[1], values.sum(), "The table", cure)
    return values.astype(np.int64)


def _given_by_row(family: Family | None, frame: pd.DataFrame, by_label: bool) -> dict[str, Any]:
    """The family's covariates, exposures or trials, in the order of the data."""
    given = {name: getattr(family, name) for name in (family._per_row if family else ())}
    return {
        name: rows_like(value, frame.index, by_label, name)
        for name, value in given.items()
        if not (value is None or pd.api.types.is_number(value) or getattr(value, "ndim", 1) == 0)
        and len(as_frame(value, name)) > 1
    }


def _left_out(family: Family, frame: pd.DataFrame, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """The rows of weight zero, as numbers. A value that only they could have becomes missing."""
    frame = frame.copy()
    for position, levels in enumerate(family._categories()):
        if len(levels):
            column = frame.iloc[:, position]
            frame.isetitem(position, column.astype(object).mask(find_codes(column, levels) < 0))
    for position, kind in enumerate(family._columns(list(frame.columns))):
        if not kind.is_coded:
            cells = as_vector(frame.iloc[:, [position]], gaps=True)
            frame.isetitem(position, np.where(kind.is_outside(cells), np.nan, cells))
    tables = {name: family._read_given(name, rows, gaps=True) for name, rows in given.items()}
    return tables | {"y": family._read(frame).values}


def _check_orientation(y: Any, frame: pd.DataFrame, needs_rows: bool) -> None:
    if needs_rows and len(frame) == 1 < frame.shape[1]:
        raise ValueError(
            f"'y' is one row of {frame.shape[1]} columns, and a mixture needs several rows. If "
            "these are observations, pass them as a column: np.ravel(y)."
        )
    if isinstance(y, list | tuple) and np.ndim(y[0]) == 1 and 5 * len(y) <= frame.shape[1]:
        warn(
            f"'y' is read as {len(y)} rows of {frame.shape[1]} columns. If it lists columns, pass "
            "a DataFrame or np.column_stack(y); np.array(y) silences this."
        )


class Arrangement(NamedTuple):
    """The user's arguments that say how the rows count, and how they get their components."""

    weights: Any = None
    markov: bool = False
    series: Any = None
    subject: Any = None
    covariates: Any = None

    @property
    def is_plain(self) -> bool:
        return all(x is None or x is False for x in self)

    def check(self) -> None:
        if not isinstance(self.markov, bool | np.bool_):
            raise TypeError(
                "markov must be True or False. Pass the labels of several series as series=."
            )
        if self.series is not None and not self.markov:
            raise ValueError(
                "series= parts the rows of a Markov chain. Add markov=True; or for one class for "
                "all the rows of a series, pass it as subject=."
            )
        if self.markov and self.weights is not None:
            raise ValueError("With markov=True each row is one step in time. Leave weights= out.")
        if self.markov and not (self.subject is None and self.covariates is None):
            raise ValueError(
                "With markov=True a row's component depends on the row before it alone. Leave "
                "subject= and covariates= out; series= parts the rows into several chains."
            )

    def taken_from(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, "Arrangement"]:
        """The data without the columns that the arguments name, and the arguments with them."""
        found: dict[str, Any] = {}
        for argument in ("weights", "series", SUBJECT, COVARIATES):
            value = getattr(self, argument)
            names = value if argument == COVARIATES and isinstance(value, list | tuple) else [value]
            is_named = all(isinstance(name, str) for name in names) and len(names) != len(frame)
            if not (isinstance(value, str) or (is_named and names)):
                continue
            if argument == SUBJECT and value not in frame.columns and value in frame.index.names:
                found[argument] = frame.index.get_level_values(value)
                continue
            for name in names:
                check_choice(name, list(frame.columns), f"column of {argument}")
            found[argument] = frame[list(names)] if argument == COVARIATES else frame[value]
            frame = frame.drop(columns=list(names))
        return frame, self._replace(**found)


def _read_covariates(
    given: Any, index: pd.Index, by_label: bool, subjects: Subjects | None
) -> Variables:
    found = Variables.read(beside(given, index, by_label, subjects, COVARIATES), COVARIATES)
    return found if subjects is None else found.shared_by(subjects, COVARIATES)


def _check_structure(problem: Problem) -> None:
    count = len(problem.units)
    if problem.subjects is not None and count == 1:
        raise ValueError("subject= names only one subject, and a mixture needs several.")
    if (design := problem.design) is not None and design.incomplete:
        warn(
            f"{round(design.incomplete * count)} of {count} "
            f"{'rows' if problem.subjects is None else 'subjects'} lack a covariate. They stay in "
            f"the data, with weights of their own (the term {INCOMPLETE!r}). To leave them out, "
            "as poLCA does, drop them first."
        )


def problem_from(
    y: Any,
    family: Any,
    concentration: float,
    kinds: Any = None,
    arrangement: Arrangement = Arrangement(),  # noqa: B008
) -> Problem:
    """Rows are repeated by their weights, and those with no value at all are left out."""
    concentration = positive_number(concentration, "concentration")
    family = None if family is None else _named_family(family)
    if family is not None and kinds is not None:
        raise ValueError(
            "kinds= amends the default family. Leave family= out, or pass mx.families.Table(kinds)."
        )
    frame, by_label = as_frame(y), has_index(y)
    check_layout(frame, isinstance(y, pd.DataFrame))
    arrangement.check()
    frame, (weights, markov, series, subject, covariates) = arrangement.taken_from(frame)
    chain = Series.read(series, frame.index, by_label) if markov else None
    subjects = None
    if subject is not None:
        subjects = Subjects.read(subject, frame.index, by_label, frame.isna().all(axis=1))
    if covariates is not None:
        covariates = _read_covariates(covariates, frame.index, by_label, subjects)
    check_count(frame.shape[1], MOST_COLUMNS, "'y' has {} columns", "Select or combine columns.")
    _check_orientation(y, frame, family is None and weights is None)
    if family is None:
        frame = tidied(frame, by_column(kinds, frame, "kinds"))
    frequency = _frequencies(weights, frame, by_label) * frame.notna().any(axis=1).to_numpy()
    columns = column_types(frame)
    if isinstance(y, pd.Series) and isinstance(y.name, str):
        columns = [(y.name, columns[0][1])]
    origin = Origin(frame.index, frequency, {}, columns, by_label)
    check_columns(frame[frequency > 0], is_counted=isinstance(family, families.Multinomial))
    given, rows = _given_by_row(family, frame, by_label), origin.rows
    kept = frame.iloc[rows]
    family = family or (default_for_series if markov else default_family)(kept, kinds)
    if given:
        family = replace(family, **{name: x.iloc[rows] for name, x in given.items()})
    family = family._resolved(kept)
    out = frequency == 0
    if out.any():
        left_out = _left_out(family, frame[out], {name: x[out] for name, x in given.items()})
        origin = origin._replace(left_out=left_out)
    data = family._read(kept)
    problem = Problem(data, family, concentration, origin, chain, subjects, covariates)
    _check_structure(problem)
    return problem


def mixture_model(
    y: Any,
    k: int,
    *,
    family: Any = None,
    concentration: float = 1.0,
    weights: Any = None,
    kinds: Any = None,
    markov: bool = False,
    series: Any = None,
    subject: Any = None,
    covariates: Any = None,
) -> pm.Model:
    """A mixture of ``k`` components for the data, as an ordinary PyMC model.

    Parameters
    ----------
    y : array_like of shape (n,) or (n, d)
        An array, or a pandas, polars or Arrow table. Its column names become the coordinate
        ``column``, and its index ``observation``. Missing cells are integrated out.
    k : int
        Number of components.
    family : family from ``mx.families``, or its name, optional
        Default: ``Normal`` for one column of numbers, ``LatentClass`` for columns that are all
        binary, text or categorical, and otherwise ``Table``. A ``Normal`` or ``Table`` chosen
        this way gets the prior with the most evidence among several candidates (empirical Bayes).
    concentration : float, default 1
        Concentration of the symmetric Dirichlet prior on the weights.
    weights : array_like of shape (n,), or a column's name, optional
        How often each row occurred. It is the same as repeating the rows.
    kinds : dict, optional
        With no ``family``: from column names to kinds of column, as listed in ``Table``, such as
        ``{"income": "amount"}``. The other columns' kinds are inferred from their values.
    markov : bool, default False
        The rows are consecutive steps in time, and their components form a Markov chain: a hidden
        Markov model. A row with no value is a step at which nothing was seen. Each row of the
        transitions has a Dirichlet prior with ``concentration`` for each move, and four times
        their sum for staying.
    series : array_like of shape (n,), or a column's name, optional
        With ``markov=True``, the series that each row belongs to. All share their parameters.
    subject : array_like of shape (n,), or a column's name, optional
        Whose each row is. All the rows of a subject come from one component, and are independent
        given that. With ``Regression`` on time, the components are classes of trajectories.
    covariates : table of shape (n, p), or a list of columns' names, optional
        What the weights depend on, through a multinomial logit. Columns may hold numbers or
        categories, and rows are matched by index. With ``subject``, each subject has one value of
        each, and the table may be indexed by subject. Rows that lack a covariate are kept, with
        weights of their own.

    Returns
    -------
    pymc.Model
        With weights ``w`` (if ``k > 1``), the family's variables along the dimension
        ``component``, and the observed ``y``. A hidden Markov model has ``transition``, along
        ``component`` and ``next``, and ``state`` in place of ``w``. Subjects add an
        ``allocation`` for each. With covariates, ``w`` holds the weights at their means, and
        ``log_odds``, (K, terms), each term's effect on the log odds against component 0. Its free
        variable is ``slope``.

    Examples
    --------
    >>> model = mx.mixture_model(mx.datasets.galaxy(), 3)
    >>> [variable.name for variable in model.free_RVs]
    ['w', 'variance', 'mu']
    >>> model.named_vars_to_dims["mu"], len(model.coords["component"])
    (('component',), 3)
    """
    k = check_positive_integer(k, "k")
    arrangement = Arrangement(weights, markov, series, subject, covariates)
    return problem_from(y, family, concentration, kinds, arrangement).model(k)
