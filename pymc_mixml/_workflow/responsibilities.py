"""Responsibilities: the probability of each row's allocation, given one draw of the parameters.

With weights w and component densities f, that of component j for row i is

    r[j, i] = w_j f_j(y_i) / sum over l of w_l f_l(y_i),

as in the E step of EM (Dempster, Laird and Rubin, 1977). The "log terms" are log(w_j f_j(y_i)).
Every array here is (draws, K, n) for a small number of draws, so that memory does not grow with
the length of the chains.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

# Elements in one piece: few enough to stay in cache.
_IN_CACHE = 2**16


@dataclass(frozen=True)
class Responsibilities:
    """A (draws, K, n) array that is never held whole."""

    k: int
    n: int
    at: Callable[[np.ndarray], np.ndarray]
    piece: int = _IN_CACHE
    # The variable whose first axis names the n columns.
    name: str = ""
    # If the columns are not independent given a draw: draws their labels jointly, (draws, n).
    paths: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None

    def independent(self, rng: np.random.Generator) -> "Responsibilities":
        """A table whose columns can be taken one by one: itself, or the indicators of its paths."""
        if (paths := self.paths) is None:
            return self
        each = np.arange(self.k)[:, None]
        return replace(
            self, at=lambda draws: 1.0 * (paths(draws, rng)[:, None] == each), paths=None
        )

    def mean(self, count: int) -> np.ndarray:
        """Over the first so many draws, (K, n)."""
        return (
            np.asarray(sum(part.sum(axis=0) for _, part in self.pieces(np.arange(count)))) / count
        )

    def in_pieces_of(self, elements: int) -> "Responsibilities":
        return replace(self, piece=max(self.piece, elements))

    def pieces(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the draws, and the array at them, in turn."""
        step = max(1, self.piece // (self.k * self.n))
        for start in range(0, len(draws), step):
            yield draws[start : start + step], self.at(draws[start : start + step])


def normalised(logs: Responsibilities) -> Responsibilities:
    def at(draws: np.ndarray) -> np.ndarray:
        terms = logs.at(draws)
        top = terms.max(axis=1, keepdims=True)
        if not np.isfinite(top).all():
            row = np.argwhere(~np.isfinite(top))[0, 2]
            raise ValueError(
                f"Under some draws no component can produce row {row} of {logs.name!r}. Pass "
                "the model that the draws came from."
            )
        # The floor spares exp its slow path for underflow.
        scaled = np.exp(np.maximum(terms - top, -700.0))
        return np.multiply(scaled, 1 / scaled.sum(axis=1, keepdims=True), out=scaled)

    return replace(logs, at=at)
