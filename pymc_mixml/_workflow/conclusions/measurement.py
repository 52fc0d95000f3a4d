"""What the data say of each row's class, apart from what the weights say.

Under one draw, with responsibilities r and weights w, row i's likelihood of class k is in
proportion to r_ik / w_k. Everything that `relate` does goes through those likelihoods.

They tell less than the classes themselves would. With R the responsibilities and N the classes'
sizes, the eigenvalues of R'R / N are the fractions of that information which are observed (Orchard
and Woodbury 1972). The largest is one, and belongs to the number of rows.

One draw's responsibilities are a noisy measure of the true ones, and noise in a regressor shrinks
its effect. Their posterior mean does not (regression calibration; Carroll et al. 2006). So the
draws give an estimate's spread, and the mean gives its centre.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._workflow.fitted import Fitted

# Entries of the tables that are held at once.
_HELD = 2**19


@dataclass(frozen=True)
class Measurement:
    """For the people who were measured: the user's rows that count, or their subjects."""

    fit: Fitted
    draws: np.ndarray
    # For each: one of the user's rows, and how many people it stands for.
    rows: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, fit: Fitted, draws: np.ndarray) -> "Measurement":
        own = fit.own_rows
        rows = np.flatnonzero(own.frequency)
        if own.is_by_subject:
            rows = rows[np.unique(own.places[rows], return_index=True)[1]]
        return cls(
            fit, draws, rows, np.ones(len(rows)) if own.is_by_subject else own.frequency[rows]
        )

    @property
    def places(self) -> np.ndarray:
        """Equal for people whose data are."""
        return self.fit.own_rows.places[self.rows]

    def pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For some draws at a time: likelihoods and responsibilities, each (S, K, people).

        The responsibilities are under the mean weights, so that they depend on no covariate.
        """
        fit, table = self.fit, self.fit.own_rows.table
        step = max(1, _HELD // (fit.k * max(table.n, len(self.rows))))
        for start in range(0, len(self.draws), step):
            draws = self.draws[start : start + step]
            log_weights = np.broadcast_to(fit.log_weights(draws), (len(draws), fit.k, table.n))
            log_weights = log_weights[:, fit.order][..., self.places].clip(-300.0)
            logs = np.log(table.at(draws)[:, fit.order][..., self.places].clip(1e-300))
            likelihoods = softmax(logs - log_weights, axis=1)
            joint = likelihoods * (np.exp(log_weights) @ self.counts)[..., None]
            yield likelihoods, joint / joint.sum(axis=1, keepdims=True)
            checkpoint()

    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """The same from the mean of the responsibilities, each (1, K, people)."""
        mean = sum(r.sum(axis=0) for _, r in self.pieces())[None] / len(self.draws)  # type: ignore[index]
        return mean / (mean @ self.counts + 1e-300)[..., None] * self.counts.sum(), mean


def information(responsibilities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The observed fractions, rising, (S, K, people) -> (S, K - 1)."""
    weighted = responsibilities * counts
    scale = (weighted.sum(axis=2, keepdims=True) + 1e-300) ** -0.5
    return np.linalg.eigvalsh(scale * (weighted @ responsibilities.mT) * scale.mT)[:, :-1]
