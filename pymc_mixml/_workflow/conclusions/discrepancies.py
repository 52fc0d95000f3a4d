"""The statistics that `check` compares between the data and their replicates.

For one column: the counts of its categories, or of bins at the data's quantiles. For two columns:
their correlations within the classes, pooled and class by class, each times the root of its number
of rows. Those are the score statistics for a local dependence (Oberski, van Kollenburg and Vermunt
2013). An ordered column enters them by its ranks, and any other by its categories' indicators.

With T the data's statistics under a draw, R the replicate's, and means over the draws,

    discrepancy = |mean T - mean R|^2,    to be compared with c |R - mean R|^2.

The data have been fitted, and so lie nearer to the model than a replicate does. That would make
the p-value conservative (Robins, van der Vaart and Ventura 2000). By the law of total variance,
c = 1 - var T / var R corrects it. The tail is that of a scaled chi-square with the replicates' mean
and variance (Satterthwaite 1946), so that small p-values need no more draws. A fit removes whole
directions, and so leaves the fraction c of the degrees of freedom too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

# Bins of a numeric column, and the rows that a bin or a category should have.
_MOST_BINS, _ROWS_PER_BIN, _FEWEST_ROWS = 12, 15, 10
_TAIL = 0.01
# Keeps a correlation small where a class has next to no rows that differ.
_LEAST_VARIANCE = 0.25
# The fit is never taken to have removed more of a statistic's variance than leaves this fraction.
_LEAST_LEFT = 0.25


@dataclass(frozen=True)
class Coded:
    """How one column's values become bins and scores, the same for data and replicates."""

    # For ordered values, the bins' edges. For categories, each one's bin.
    edges: np.ndarray | None
    merged: np.ndarray | None
    # The values seen, and their ranks as fractions.
    seen: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, unordered: int) -> "Coded":
        """``unordered`` is the number of categories, or zero if the values have an order."""
        seen, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        below, n = counts.cumsum(), int(counts.sum())
        ranks = (below - counts / 2) / max(n, 1)
        if unordered:
            sizes = np.bincount(seen.astype(int), counts, unordered)
            # The rare ones share a bin.
            own = np.where(sizes < _FEWEST_ROWS, -1, np.arange(unordered))
            return cls(None, np.unique(own, return_inverse=True)[1], seen, ranks)
        bins = int(np.clip(n // _ROWS_PER_BIN, 2, _MOST_BINS))
        tail = max(_TAIL, _FEWEST_ROWS / 2 / max(n, _FEWEST_ROWS))
        levels = np.r_[tail, np.arange(1, bins) / bins, 1 - tail]
        # Edges lie between the values seen, so that rounding moves no replicate across one.
        last = np.unique(np.searchsorted(below, levels * n).clip(0, len(seen) - 2))
        return cls((seen[last] + seen[last + 1]) / 2 if len(seen) > 1 else seen, None, seen, ranks)

    @property
    def n_bins(self) -> int:
        return len(self.edges) + 1 if self.edges is not None else int(np.max(self.merged)) + 1  # type: ignore[arg-type]

    @property
    def n_scores(self) -> int:
        return self.n_bins if self.edges is None and self.n_bins > 2 else 1

    def bins(self, values: np.ndarray) -> np.ndarray:
        """Of values with no gap."""
        if self.merged is not None:
            return self.merged[values.astype(int)]
        return np.searchsorted(self.edges, values)  # type: ignore[arg-type]

    def scores(self, values: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """(scores, n)."""
        if self.merged is None:
            return np.interp(values, self.seen, self.ranks)[None]
        return bins == np.arange(self.n_scores)[:, None]


class Moments:
    """Running means and variances of an array of statistics (Welford 1962)."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, np.zeros(()), np.zeros(())

    def add(self, statistics: np.ndarray) -> np.ndarray:
        """Returns a square for each entry whose expectation is its variance."""
        self.count += 1
        deviation = statistics - self.mean
        squares = np.square(deviation) * (1 - 1 / self.count)
        self.mean, self.squares = self.mean + deviation / self.count, self.squares + squares
        return squares

    @property
    def variance(self) -> np.ndarray:
        return self.squares / (self.count - 1)


class Comparison:
    """It takes in one draw after another. Its tables are (columns, columns), with each column's own
    check on the diagonal."""

    def __init__(self, data: np.ndarray, unordered: Sequence[int], k: int) -> None:
        self._k, self._is_seen = k, ~np.isnan(data.T)
        self._columns = [Coded.of(*pair) for pair in zip(data.T, unordered, strict=True)]
        self._of_bins, self._of_scores = (
            np.repeat(np.arange(len(unordered)), [getattr(x, size) for x in self._columns])
            for size in ("n_bins", "n_scores")
        )
        self._data, self._replicated, self._discrepancies = Moments(), Moments(), Moments()
        self._counts, (indicators, self._scores) = Moments(), self._coded(data)
        self._observed = indicators.sum(axis=1, dtype=float)
        # The square of one step in each score. Ranks have steps that are all but none.
        steps = np.array(
            [1 / max(len(x.seen), 1) if x.merged is None else 1 for x in self._columns]
        )
        self._units = np.square(np.outer(steps[self._of_scores], steps[self._of_scores]))
        # For each class: the replicates' counts of each bin, and of each pair of bins.
        self._tables = np.zeros((k, len(self._of_bins), len(self._of_bins)))

    def _coded(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indicators, (bins, n), and scores, (scores, n), which are zero in the data's gaps."""
        indicators, scores = [], []
        for column, values, is_seen in zip(self._columns, table.T, self._is_seen, strict=True):
            values = np.where(is_seen, values, 0.0)
            bins = column.bins(values)
            indicators.append((bins == np.arange(column.n_bins)[:, None]) & is_seen)
            scores.append(column.scores(values, bins) * is_seen)
        return np.vstack(indicators, dtype=np.float32), np.vstack(scores, dtype=float)

    def _correlations(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """For each class and then pooled, (K + 1, scores, scores). Each half has equal weight."""
        products, variances = np.zeros((2, self._k, len(scores), len(scores)))
        for j in range(self._k):
            own, is_seen = scores[:, labels == j], 1.0 * self._is_seen[:, labels == j]
            together = (is_seen @ is_seen.T)[np.ix_(self._of_scores, self._of_scores)]
            count = np.diag(together)[:, None].clip(1)
            own = (own - own.sum(axis=1, keepdims=True) / count) * is_seen[self._of_scores]
            products[j] = own @ own.T
            spread = np.diag(products[j])[:, None] / count
            variances[j] = together * spread * spread.T
        floor = _LEAST_VARIANCE * self._units
        pooled = products.sum(axis=0) / np.sqrt(variances.sum(axis=0) + floor)
        return np.concatenate([products / np.sqrt((variances + floor) * self._k), pooled[None]])

    def _by_column(self, of_pairs: np.ndarray, of_bins: np.ndarray) -> np.ndarray:
        """Sums of squares, from those of the correlations and of the counts."""
        table = _block_sums(of_pairs.sum(axis=0), self._of_scores)
        np.fill_diagonal(table, np.bincount(self._of_bins, of_bins / (self._observed + 1)))
        return table

    def add(self, labels: np.ndarray, replicate: np.ndarray) -> None:
        """One draw's allocations, and rows drawn given those."""
        indicators, scores = self._coded(replicate)
        self._data.add(self._correlations(self._scores, labels))
        of_pairs = self._replicated.add(self._correlations(scores, labels))
        squares = self._by_column(of_pairs, self._counts.add(indicators.sum(axis=1, dtype=float)))
        if self._counts.count > 1:
            self._discrepancies.add(squares)
        for j in range(self._k):
            self._tables[j] += (own := indicators[:, labels == j]) @ own.T

    def results(self) -> dict[str, Any]:
        """Each table by name. The ``discrepancy`` is in units of its expectation."""
        residuals = self._data.mean - self._replicated.mean, self._observed - self._counts.mean
        found, expected = self._by_column(*map(np.square, residuals)), self._discrepancies.mean
        expected = expected + 1e-12
        fitted = self._by_column(self._data.variance, np.zeros(len(self._observed)))
        left = (1 - fitted / expected).clip(_LEAST_LEFT)
        ratio, df = (
            found / (expected * left),
            2 * expected**2 / (self._discrepancies.variance + 1e-12),
        )
        df = np.maximum(left * df, df.clip(max=1))
        return {
            "separation": self._separation(),
            "discrepancy": ratio,
            "p_value": stats.chi2.sf(ratio * df, df),
        }

    def _separation(self) -> np.ndarray:
        """The share of the classes' entropy that a column or a pair removes (Theil 1970)."""

        def entropies(counts: np.ndarray) -> np.ndarray:
            return special.entr(counts).sum(axis=0) - special.entr(counts.sum(axis=0))

        given = _block_sums(entropies(self._tables), self._of_bins)
        whole = entropies(np.array([_block_sums(x, self._of_bins) for x in self._tables]))
        return np.where(whole > 1e-6, 1 - given / (whole + 1e-300), 0.0).clip(0, 1)


def _block_sums(matrix: np.ndarray, owners: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    return np.add.reduceat(np.add.reduceat(matrix, starts, axis=0), starts, axis=1)
