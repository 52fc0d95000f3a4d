"""The base of the kinds whose own factor is a series of two-way branches.

    f(y | s) = prod_b s_b^(u_b(y)) (1 - s_b)^(v_b(y)),    s_b ~ Beta(alpha_b, beta_b).

A value that comes to a branch counts one for the side that it takes, and any other counts nothing.
The kernels are the Dirichlet-multinomial ones, and the variable ``branch_<column>`` holds s.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mixml._conjugate.components import Components
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.recognition.binding import BetaBinding, ComponentBinding
from pymc_mixml.families._categories.components import CategoryComponents
from pymc_mixml.families._columns.base import Bound, Column


class _RunBinding(ComponentBinding):
    """Runs of columns hold variables as they are, each (rows, size)."""

    def __init__(self, names: Sequence[str], sizes: Sequence[int]) -> None:
        self.names, self._cuts = tuple(names), np.cumsum(sizes)[:-1]

    def to_variables(self, array: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.split(array, self._cuts, axis=-1), strict=True))

    def from_variables(self, values: Values, lead: tuple[int, ...]) -> np.ndarray:
        return np.concatenate([values[name] for name in self.names], axis=-1)


@dataclass(frozen=True)
class Branching(Column):
    patterns: ClassVar[tuple[str, ...]] = "p_{}", "{}_category", "branch_{}", "{}_branch"

    @property
    @abstractmethod
    def branches(self) -> dict[str, tuple[float, float]]:
        """What each s is the probability of, with its alpha and beta."""

    @abstractmethod
    def sides(self, y: Any) -> list[tuple[Any, Any]]:
        """u and v for each branch, from an array or a graph. Comparisons with NaN are false."""

    @property
    def n_own(self) -> int:
        return len(self.branches)

    @classmethod
    def most_features(cls, categories: int) -> int:
        return 2 * (categories - 1) if categories else 4

    @classmethod
    def blocks(cls, columns: Sequence[Self], values: np.ndarray, k: int) -> list[Components]:
        counts = [
            np.column_stack(pair).astype(float)
            for column, y in zip(columns, values.T, strict=True)
            for pair in column.sides(y)
        ]
        prior = [pair for column in columns for pair in column.branches.values()]
        return [CategoryComponents(counts, np.tile(np.ravel(prior), (k, 1)), has_bases=False)]

    @classmethod
    def binding(cls, columns: Sequence[Self], blocks: Iterator[Any]) -> Bound:
        names = [column.named("branch_{}") for column in columns]
        runs = _RunBinding(names, [column.n_own for column in columns])
        return BetaBinding(runs), next(blocks).width

    @classmethod
    def add_variables(cls, columns: Sequence[Self]) -> list[Any]:
        found = []
        for column in columns:
            dim = column.named("{}_branch")
            pm.modelcontext(None).add_coord(dim, list(column.branches))
            alpha, beta = np.array(list(column.branches.values()), dtype=float).T
            found.append(pm.Beta(column.named("branch_{}"), alpha, beta, dims=("component", dim)))
        return found

    @classmethod
    def log_density(cls, columns: Sequence[Self], values: Any, own: Any) -> Any:
        pairs = [pair for i, x in enumerate(columns) for pair in x.sides(values[..., i])]
        u, v = (
            pt.stack([x.astype("float64") for x in side], axis=-1)
            for side in zip(*pairs, strict=True)
        )
        s = pt.concatenate([own[..., i, : x.n_own] for i, x in enumerate(columns)], axis=-1)
        return (u * pt.log(s) + v * pt.log1p(-s)).sum(axis=-1)

    @classmethod
    def own_draws(cls, columns: Sequence[Self], variables: Values) -> list[np.ndarray]:
        return [variables[column.named("branch_{}")] for column in columns]
