"""A mixture of multivariate Student distributions, from which the samplers propose points.

With M terms in D dimensions, weights w_m, means a_m, Cholesky factors L_m and v degrees of freedom,

    q(x) = sum_m w_m c / det(L_m) * (1 + |u_m|^2 / v)^(-(v + D) / 2),    u_m = inv(L_m) (x - a_m),
    c = Gamma((v + D) / 2) / (Gamma(v / 2) (v pi)^(D / 2)).

We call u_m the scores of x under term m, and keep "component" for the mixture that is being fitted.
Such mixtures serve as adaptive proposals in Cappé, Douc, Guillin, Marin and Robert (2008).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

# Gathering so many numbers takes as long as one more turn of a loop over terms.
_GATHERED = 6000


class StudentMixture(NamedTuple):
    """A tuple of arrays, so that compiled code can take it. Points are (D, B)."""

    weights: np.ndarray  # (M,)
    means: np.ndarray  # (M, D)
    # Lower triangular, (M, D, D).
    factors: np.ndarray
    inverses: np.ndarray
    # log(w_m c / det(L_m)): each term's weighted log density at its own mean.
    log_heights: np.ndarray
    degrees: float

    @classmethod
    def of(
        cls, log_weights: np.ndarray, means: np.ndarray, factors: np.ndarray, degrees: float
    ) -> "StudentMixture":
        """The weights need not sum to one, and there may be no terms at all."""
        size = means.shape[1]
        weights = softmax(log_weights) if len(means) else np.zeros(0)
        log_constant = (
            gammaln((degrees + size) / 2)
            - gammaln(degrees / 2)
            - size / 2 * np.log(degrees * np.pi)
        )
        log_determinants = np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
        return cls(
            weights,
            np.ascontiguousarray(means),
            np.ascontiguousarray(factors),
            np.tril(np.linalg.inv(factors)),
            np.log(weights) + log_constant - log_determinants,
            float(degrees),
        )

    @property
    def size(self) -> int:
        return self.means.shape[1]

    def widened(self, factor: float) -> "StudentMixture":
        """With every term's scale multiplied."""
        return self._replace(
            factors=self.factors * factor,
            inverses=self.inverses / factor,
            log_heights=self.log_heights - self.size * np.log(factor),
        )

    def scores_of(self, term: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The scores of each point under its own term, (B,)."""
        return _by_term(self.inverses, term, points - self.means.T[:, term])

    def points_at(self, term: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.means.T[:, term] + _by_term(self.factors, term, scores)

    def log_density(self, term: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The joint log density of terms and of the points with these scores, (..., D, B)."""
        squares = np.square(scores).sum(axis=-2)
        decay = (self.degrees + self.size) / 2 * np.log1p(squares / self.degrees)
        return self.log_heights[term] - decay

    def most_probable_term(self, points: np.ndarray) -> np.ndarray:
        every_term = np.arange(len(self.weights))[:, None]
        scores = self.inverses @ (points - self.means[..., None])
        return self.log_density(every_term, scores).argmax(axis=0)


def _by_term(matrices: np.ndarray, term: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each column of ``vectors`` times the matrix of its term."""
    if len(matrices) == 1:
        return matrices[0] @ vectors
    if vectors.size * len(vectors) < _GATHERED * len(matrices):
        return np.einsum("bij,jb->ib", matrices[term], vectors)
    result = np.empty_like(vectors)
    for index, matrix in enumerate(matrices):
        members = np.flatnonzero(term == index)
        result[:, members] = matrix @ vectors[:, members]
    return result
