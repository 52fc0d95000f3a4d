"""Covariates of the weights, and the prior on their effects. `_conjugate/logit.py` has the model.

The log odds between two components change by Normal(0, 2^2) over one standard deviation of a
numeric covariate, and by Normal(0, 4^2) between any two categories. For two equal classes that is
the information in one row (Kass and Wasserman 1995). Neither the units nor the reference category
matter. Covariates are centred, so that the Dirichlet prior is on the weights at their means.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag, helmert

from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.recognition.binding import ComponentBinding
from pymc_mixml.families._base import check_independent_columns
from pymc_mixml.families._variables import Variables

COVARIATES, SLOPE, LOG_ODDS = "covariates", "slope", "log_odds"
# The term for rows that lack a covariate.
INCOMPLETE = "(incomplete)"
# For one component. The difference between two has twice the variance.
_PER_DEVIATION, _PER_CATEGORY = 2**0.5, 2.0


def _root_for_categories(count: int) -> np.ndarray:
    """Each category has its own effect, and a term is its difference from the first one's."""
    contrasts = helmert(count).T
    return _PER_CATEGORY * (contrasts[1:] - contrasts[0])


@dataclass(frozen=True)
class Design:
    """The terms of a logit: each numeric column, and each category but the first.

    A row that lacks any covariate gets the mean of every term. If the design was made on such rows,
    a last term marks them. They then have weights of their own, and say nothing of the slopes.
    """

    terms: list[str]
    # For each term but that last one: its column, its category's code or NaN, and its mean.
    places: np.ndarray
    codes: np.ndarray
    centre: np.ndarray
    # The share of incomplete rows.
    incomplete: float
    # The terms' coefficients are ``root @ slopes``, where slopes have a standard normal prior.
    root: np.ndarray

    @classmethod
    def of(cls, covariates: Variables) -> "Design":
        is_whole = ~np.isnan(covariates.values).any(axis=1)
        if not is_whole.any():
            counts = np.sum(~np.isnan(covariates.values), axis=0)
            raise ValueError(
                f"No row has all the covariates: {covariates.names[counts.argmin()]!r} has "
                f"{counts.min()} values. Drop it, or fill it in."
            )
        terms, codes, roots = [], [], []
        places: list[int] = []
        for place, (name, levels) in enumerate(covariates.coding):
            x = covariates.values[is_whole, place]
            if len(seen := np.unique(x)) == 1:
                raise ValueError(
                    f"column {name!r} of 'covariates' is the same in every row that has all the "
                    "covariates, so it cannot predict the class. Drop it."
                )
            if levels:
                terms += [f"{name}[{levels[int(code)]}]" for code in seen[1:]]
                codes += list(seen[1:])
                roots.append(_root_for_categories(len(seen)))
            else:
                terms, codes = [*terms, name], [*codes, np.nan]
                is_binary = len(seen) == 2
                roots.append(
                    -_root_for_categories(2) / np.ptp(x) if is_binary else _PER_DEVIATION / x.std()
                )
            places += [place] * (len(terms) - len(places))
        table = _terms(covariates.values[is_whole], np.array(places), np.array(codes))
        labels = [f"The covariate {term!r}" for term in terms]
        check_independent_columns(table - table.mean(axis=0), labels, "Drop it.")
        if incomplete := float(np.mean(~is_whole)):
            terms, roots = [*terms, INCOMPLETE], [*roots, _root_for_categories(2)]
        arrays = np.array(places), np.array(codes), table.mean(axis=0)
        return cls(terms, *arrays, incomplete, block_diag(*roots))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """(n, columns) -> (n, terms)."""
        has_gap = np.isnan(values).any(axis=1, keepdims=True)
        table = np.where(has_gap, 0.0, _terms(values, self.places, self.codes) - self.centre)
        return np.hstack([table, has_gap - self.incomplete]) if self.incomplete else table

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """The same in the units of the slopes."""
        return self.centred(values) @ self.root

    def log_odds(self, slopes: np.ndarray, reference: int) -> np.ndarray:
        """For one unit of each term, against one component, (S, K, terms) -> (S, K, terms)."""
        return (slopes - slopes[:, [reference]]) @ self.root.T


def _terms(values: np.ndarray, places: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(codes), values[:, places], values[:, places] == codes)


def covariate_weights(design: Design, values: np.ndarray, w: Any, dims: tuple[str, str]) -> Any:
    """Add the slopes to the current model. Returns each row's weights, (n, K).

    ``dims`` are those of the rows and of the terms.
    """
    pm.modelcontext(None).add_coord(dims[1], design.terms)
    slopes = pm.ZeroSumNormal(SLOPE, dims=(dims[1], "component"))
    effects = pt.dot(design.root, slopes)
    pm.Deterministic(LOG_ODDS, effects.T - effects[:, 0], dims=("component", dims[1]))
    x = pm.Data(COVARIATES, design.centred(values), dims=dims)
    return pm.math.softmax(pt.log(w) + pt.dot(x, effects), axis=-1)


class SlopeBinding(ComponentBinding):
    names = (SLOPE,)

    def to_variables(self, array: np.ndarray) -> dict[str, np.ndarray]:
        return {SLOPE: array.mT}

    def from_variables(self, values: Values, lead: tuple[int, ...]) -> np.ndarray:
        return np.asarray(values[SLOPE]).mT
