"""Each class's mean of an outcome, corrected for the error of classification.

If the outcome o is independent of the data given the class, then E[o | y] = sum_k r_k(y) mu_k,
with r the responsibilities. So with R their table, V = R (R'R)^-1 undoes the error, and

    mu_k = sum_i V_ik o_i / sum_i V_ik,    over the rows that have the outcome.

These are the weights of Bolck, Croon and Hagenaars (2004), under proportional assignment (Vermunt
2010). They assume no distribution for o, and o cannot move a row to another class. Each posterior
draw of R gets one Bayesian bootstrap of the rows (Rubin 1981), so both kinds of error are carried.
The sums are then shifted to average those under the mean of R. `measurement` says why.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

# Rows' worth of prior, in each class: for each category, or for each side of a numeric outcome.
_PRIOR_ROWS = 0.5
# Keeps R'R invertible where a class is empty.
_RIDGE = 1e-3
_ANSWERS = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"))


def corrected_weights(responsibilities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each person's weight in each class, (S, K, people). They add up to the class's size."""
    weighted = responsibilities * counts
    gram = weighted @ responsibilities.mT + _RIDGE * np.eye(weighted.shape[1])
    return weighted.sum(axis=2, keepdims=True) * (np.linalg.inv(gram) @ weighted)


@dataclass(frozen=True)
class Outcome:
    # For each person: a number or a code, or NaN, and how many people that stands for.
    values: np.ndarray
    counts: np.ndarray
    # Zero for numbers.
    n_categories: int
    # The label of each mean that is reported, by its place among those that are drawn.
    labels: dict[int, str]

    @classmethod
    def of(
        cls, name: str, levels: tuple[Any, ...], values: np.ndarray, counts: np.ndarray
    ) -> "Outcome":
        """Yes and no, however they are written, give the probability of yes alone."""
        if not levels and np.isin(values[~np.isnan(values)], (0, 1)).all():
            levels = (0, 1)
        words = [str(level).strip().casefold() for level in levels]
        if tuple(sorted(words)) in _ANSWERS:
            return cls(values, counts, 2, {words.index(max(words)): name})
        labels = {code: f"{name}[{level}]" for code, level in enumerate(levels)}
        return cls(values, counts, len(levels), labels or {0: name})

    @property
    def rows(self) -> int:
        return int(self.counts @ ~np.isnan(self.values))

    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation over everyone."""
        centre = self.counts @ np.nan_to_num(self.values) / self.rows
        return centre, np.sqrt(self.counts @ np.nan_to_num(self.values - centre) ** 2 / self.rows)

    @property
    def features(self) -> np.ndarray:
        """What is summed over each class, (people, any)."""
        if self.n_categories:
            return 1.0 * (self.values[:, None] == np.arange(self.n_categories))
        deviations = np.nan_to_num(self.values - self._moments()[0])
        return np.column_stack([~np.isnan(self.values), deviations])

    def draw(self, sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(S, K, labels), from those sums. The correction can take a count below zero."""
        if self.n_categories:
            # With sure classes, this is a Dirichlet posterior.
            masses = sums.clip(0) + rng.gamma(_PRIOR_ROWS, size=sums.shape) + 1e-300
            return (masses / masses.sum(axis=2, keepdims=True))[..., list(self.labels)]
        # The prior's rows lie a standard deviation to either side of the overall mean.
        centre, spread = self._moments()
        below, above = rng.gamma(_PRIOR_ROWS, size=(2, *sums.shape[:2]))
        total = sums[..., 0].clip(0) + below + above
        means = centre + (sums[..., 1] + spread * (above - below)) / total
        return means.clip(np.nanmin(self.values), np.nanmax(self.values))[..., None]


class Means:
    """It takes in responsibilities, (S, K, people), first their mean and then the draws'."""

    def __init__(self, outcomes: list[Outcome], responsibilities: np.ndarray) -> None:
        self._outcomes, self._counts = outcomes, outcomes[0].counts
        features = [each.features for each in outcomes]
        self._features, self._ends = np.hstack(features), np.cumsum([x.shape[1] for x in features])
        self._centre = corrected_weights(responsibilities, self._counts) @ self._features
        self._sums: list[np.ndarray] = []

    def add(self, responsibilities: np.ndarray, rng: np.random.Generator) -> None:
        counts = rng.gamma(self._counts, size=(len(responsibilities), 1, len(self._counts)))
        self._sums.append(corrected_weights(responsibilities, counts) @ self._features)

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """(S, K, every outcome's labels)."""
        sums = np.concatenate(self._sums)
        parts = np.split(sums - sums.mean(axis=0) + self._centre, self._ends[:-1], axis=2)
        each = zip(self._outcomes, parts, rng.spawn(len(parts)), strict=True)
        return np.concatenate([outcome.draw(x, stream) for outcome, x, stream in each], axis=2)
