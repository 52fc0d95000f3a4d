"""`relate`: what predicts the class, and how outcomes differ by class.

The two estimators are in `covariates` and `outcomes`. This file matches the user's tables to the
rows, and labels the draws.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mixml._conjugate.logit import Logit
from pymc_mixml._core.compat import Result, make_result
from pymc_mixml._core.doubts import Code, Doubt, Verdict, warn
from pymc_mixml._core.frames import distinct_rows
from pymc_mixml._core.results import provenance
from pymc_mixml._core.runtime import RandomSeed, progress
from pymc_mixml._core.validation import check_choice
from pymc_mixml._workflow.conclusions.covariates import Coefficients
from pymc_mixml._workflow.conclusions.measurement import Measurement, information
from pymc_mixml._workflow.conclusions.outcomes import Means, Outcome
from pymc_mixml._workflow.conclusions.result import OUTCOME_MEAN, STATISTIC
from pymc_mixml._workflow.fitted import Fitted
from pymc_mixml._workflow.sampling import seed_of
from pymc_mixml._workflow.sources import Source
from pymc_mixml.families._covariates import COVARIATES, LOG_ODDS, Design
from pymc_mixml.families._variables import Variables, beside

# By default: as many draws as have so many responsibilities in all, within these limits.
_RESPONSIBILITIES, _FEWEST_DRAWS, _MOST_DRAWS = 2e7, 200, 1000
_CHAINS = 4
# The least informed contrast between classes must be worth so many rows of known class.
_FEWEST_INFORMED = 5.0
# A warning says so if more than this share of the rows lack a covariate.
_MANY_INCOMPLETE = 0.2
_CURE = "Use fewer components, or measure them by more columns."
_BLURRED = Doubt(
    Code.LARGE_ERROR,
    "Some classes are so small or so alike that the error of classification cannot be corrected.",
    _CURE,
)
_UNSETTLED = Doubt(Code.POOR_MIXING, "The chains for the log odds did not settle.", _CURE)


def _for_people(given: Any, measured: Measurement, name: str) -> Variables:
    fit = measured.fit
    subjects = fit.problem.subjects if fit.problem and fit.own_rows.is_by_subject else None
    index = fit.own_rows.index
    index = index if isinstance(index, pd.Index) else pd.Index(index)
    is_numbered = index.equals(pd.RangeIndex(len(index)))
    by_label = fit.problem.origin.has_labels if fit.problem else not is_numbered
    frame = beside(given, index, by_label, subjects, name)
    found = Variables.read(frame, name)
    found = (found if subjects is None else found.shared_by(subjects, name)).take(measured.rows)
    if (is_empty := np.isnan(found.values).all(axis=0)).any():
        raise ValueError(
            f"Every value is missing (NaN) in column {found.names[is_empty.argmax()]!r} of "
            f"{name!r}. Drop it, or fill it in."
        )
    return found


@dataclass(frozen=True)
class _Regression:
    design: Design
    logit: Logit
    # For each of the logit's rows, one of the people.
    people: np.ndarray

    @classmethod
    def of(cls, covariates: Variables, measured: Measurement) -> "_Regression":
        """On those who have every covariate, with equal ones worked once."""
        is_whole = ~np.isnan(covariates.values).any(axis=1)
        whole, counts = np.flatnonzero(is_whole), measured.counts.astype(np.int64)
        design = Design.of(
            covariates.take(whole.repeat(counts[whole])) if len(whole) else covariates
        )
        if (share := counts[~is_whole].sum() / counts.sum()) > _MANY_INCOMPLETE:
            worst = covariates.names[np.argmax(counts @ np.isnan(covariates.values))]
            warn(
                f"{share:.0%} of the rows lack a covariate, most often {worst!r}, and the log odds "
                "rest on the others. Drop such a column, or make its gaps a category."
            )
        x = design.scaled(covariates.values[whole])
        first, places = distinct_rows(measured.places[whole], x)
        rows = np.vstack([np.ones(len(first)), x[first].T])
        logit = Logit(rows, np.bincount(places, counts[whole]), measured.fit.k, 1.0)
        return cls(design, logit, whole[first])

    def described(self, coefficients: np.ndarray, reference: int) -> xr.Dataset:
        log_odds = self.design.log_odds(coefficients[..., 1:], reference)
        at_means = coefficients[..., 0] - coefficients[:, [reference], 0]
        variables = {
            LOG_ODDS: (("draw", "component", "covariate"), log_odds),
            "intercept": (("draw", "component"), at_means - log_odds @ self.design.centre),
        }
        return xr.Dataset(variables, {"covariate": self.design.terms})


def _described(outcomes: list[Outcome], draws: np.ndarray) -> xr.Dataset:
    lines = [
        (label, "probability" if each.n_categories else "mean", each.rows)
        for each in outcomes
        for label in each.labels.values()
    ]
    labels, statistics, rows = map(list, zip(*lines, strict=True))
    variables = {
        OUTCOME_MEAN: (("draw", "component", "outcome"), draws),
        "outcome_rows": ("outcome", rows),
        STATISTIC: ("outcome", statistics),
    }
    return xr.Dataset(variables, {"outcome": labels})


def _check_relatable(fit: Fitted) -> None:
    if fit.is_point:
        raise ValueError(
            "A result of mx.em has no posterior, so its uncertainty cannot be carried. Pass a "
            "result of mx.select, or draws."
        )
    if fit.k == 1:
        raise ValueError("With one component there are no classes to relate. Pass k=2 or more.")
    if fit.own_rows.table.paths is not None:
        raise ValueError(
            "The states of a Markov chain depend on one another, so relate cannot take them row by "
            "row. Add the outcome to the data as a column, or write the covariates into the model."
        )


def _in_chains(draws: xr.Dataset) -> xr.Dataset:
    """Consecutive stretches of the measurement model's draws, which ArviZ can then compare."""
    length = draws.sizes["draw"] // _CHAINS
    stretches = [draws.isel(draw=slice(c * length, (c + 1) * length)) for c in range(_CHAINS)]
    chains = xr.concat(stretches, "chain", coords="minimal", compat="override")
    return chains.assign_coords(chain=np.arange(_CHAINS), draw=np.arange(length))


def relate(
    result: Result,
    k: int | None = None,
    *,
    covariates: Any = None,
    outcomes: Any = None,
    reference: Any = None,
    model: Any = None,
    draws: int | None = None,
    cores: int | None = None,
    var_name: str | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Result:
    """Estimate what predicts the class, and how outcomes differ by class.

    The classes stay as they were measured: neither covariates nor outcomes can move them. The error
    of classification is corrected for, and the uncertainty about the classes themselves is carried
    into the intervals. `summary` tabulates the result, and `plot_relate` draws it.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `select`, or draws, as in `membership`.
    k : int, optional
        The number of components. Default: the most probable.
    covariates : table of shape (n, p), optional
        They enter one multinomial logit. A column of text or of pandas categories gets a term such
        as ``region[west]`` for each category but its first. A row that lacks any is left out of
        the logit.
    outcomes : table of shape (n, q), optional
        Each is taken by itself, on the rows that have it, and is not adjusted for the covariates.
        Numbers give a mean, yes and no the probability of yes, and other categories a probability
        each, as ``party[green]``.

        Both tables are matched to the data by index, or by position if either is an array. With
        subjects, they hold one value for each subject, and may be indexed by subject.
    reference : int or str, optional
        The component against which log odds and differences are taken. Default: the first.
    draws : int, optional
        Default: 1,000, or down to 200 for very many rows.
    model, cores, var_name, random_seed, progressbar
        As in `membership`.

    Returns
    -------
    InferenceData or DataTree
        Its ``posterior`` has ``log_odds`` (chain, draw, component, covariate), the change for one
        unit of the covariate in the log odds of that component against the reference, with their
        ``intercept``; and ``outcome_mean`` (chain, draw, component, outcome). Its attributes
        ``reliable`` and ``reason`` hold the verdict. The group ``relate`` counts the rows behind
        each part, as ``covariate_rows`` and ``outcome_rows``. Its ``statistic`` says whether an
        outcome's mean is a probability.

    References
    ----------
    Bakk and Kuha (2018) for the covariates; Bolck, Croon and Hagenaars (2004) for the outcomes.

    Examples
    --------
    Classes of eruptions are measured by their length alone. The wait is 25 minutes longer in one:

    >>> geyser = mx.datasets.faithful()
    >>> result = mx.select(geyser["eruptions"], k=2, random_seed=1)
    >>> related = mx.relate(result, outcomes=geyser[["waiting"]])
    >>> related["posterior"]["outcome_mean"].dims
    ('chain', 'draw', 'component', 'outcome')
    >>> difference = mx.summary(related).loc[1, "waiting", "difference"]
    >>> bool(23 < difference["lower"] < difference["upper"] < 28)
    True
    """
    if covariates is None and outcomes is None:
        raise ValueError(
            "There is nothing to relate the classes to. Pass covariates= or outcomes=."
        )
    source = Source.of(result, model, k, draws, cores, var_name, random_seed, progressbar)
    fit = source.fitted(least=_MOST_DRAWS // 2)
    _check_relatable(fit)
    labels = list(map(str, fit.labels))
    reference = labels[0] if reference is None else str(reference)
    check_choice(reference, labels, "reference")
    seed = seed_of(source.groups, random_seed)
    usual = _RESPONSIBILITIES / (fit.k * len(fit.own_rows.places))
    count = _CHAINS * -(-int(draws or np.clip(usual, _FEWEST_DRAWS, _MOST_DRAWS)) // _CHAINS)
    measured = Measurement.of(fit, np.arange(count) * fit.size // count)
    regression, columns = None, []
    if covariates is not None:
        regression = _Regression.of(_for_people(covariates, measured, COVARIATES), measured)
    if outcomes is not None:
        found = _for_people(outcomes, measured, "outcomes")
        columns = [
            Outcome.of(*each, x, measured.counts)
            for each, x in zip(found.coding, found.values.T, strict=True)
        ]
    with progress("Relating", count, progressbar) as update:
        coefficients, averages, doubts = _drawn(measured, regression, columns, seed, update)
    posterior, record = xr.Dataset(coords={"component": fit.labels}), xr.Dataset()
    if regression is not None:
        posterior.update(regression.described(coefficients, labels.index(reference)))
        record["covariate_rows"] = int(regression.logit.counts.sum())
    if columns:
        described = _described(columns, averages)
        posterior.update(described[[OUTCOME_MEAN]])
        record.update(described.drop_vars(OUTCOME_MEAN))
    own = Verdict.of(doubts)
    own.announce()
    verdict = Verdict(
        *(" ".join(filter(None, pair)) for pair in zip(fit.verdict, own, strict=True))
    )
    posterior = _in_chains(posterior)
    posterior.attrs = provenance(reference=reference, random_seed=seed, **verdict.attrs)
    return make_result({"posterior": posterior, "relate": record.assign_attrs(provenance())})


def _drawn(
    measured: Measurement,
    regression: _Regression | None,
    outcomes: list[Outcome],
    seed: int,
    update: Any,
) -> tuple[Any, Any, list[Doubt | None]]:
    """The logit's coefficients, (S, K, Q), the outcomes' means, (S, K, any), and their doubts."""
    # Each part has its own stream, so that adding one leaves the others' draws as they were.
    for_logit, for_means = np.random.default_rng(seed).spawn(2)
    mean, informed = measured.mean(), []
    logit = regression and Coefficients(
        regression.logit, *(x[..., regression.people] for x in mean)
    )
    means = Means(outcomes, mean[1]) if outcomes else None
    for likelihoods, responsibilities in measured.pieces():
        least = information(responsibilities, measured.counts)[:, 0]
        informed.append(least * (responsibilities @ measured.counts).min(axis=1))
        if regression and logit:
            logit.add(likelihoods[..., regression.people], for_logit)
        if means:
            means.add(responsibilities, for_means)
        update(len(likelihoods))
    is_blurred = np.median(np.concatenate(informed)) < _FEWEST_INFORMED
    doubts = [
        _BLURRED if is_blurred else None,
        _UNSETTLED if logit and not logit.has_settled else None,
    ]
    return logit and logit.draws(), means and means.draws(for_means), doubts
