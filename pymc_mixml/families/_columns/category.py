"""An item: y ~ Categorical(p), with p ~ Dirichlet(concentration), as in the latent class model.

An ``Ordinal`` has the same model, in which its order plays no part. Its summary adds a mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mixml._conjugate.components import Components
from pymc_mixml._numerics.resampling import draw_rows
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.recognition.binding import ProbabilityBinding
from pymc_mixml.families._base import Entry
from pymc_mixml.families._categories.components import CategoryComponents
from pymc_mixml.families._categories.items import Categories, indicators
from pymc_mixml.families._columns.base import Bound, Column


@dataclass(frozen=True)
class Coded(Column):
    """A column of codes. Its variable ``p_<column>`` has the probabilities of its categories."""

    categories: Categories = ()
    concentration: float = 1.0

    is_coded = True
    patterns: ClassVar[tuple[str, ...]] = "p_{}", "{}_category"

    def probabilities(self, own: Any) -> Any:
        return own

    def add_dimension(self) -> tuple[str, str]:
        dim = self.named("{}_category")
        pm.modelcontext(None).add_coord(dim, list(map(str, self.categories)))
        return "component", dim

    def moments(self, own: Any, normal: Any = None) -> tuple[Any, Any]:
        """Of its categories if they are numbers, or else of its codes."""
        is_text = any(isinstance(x, str) for x in self.categories)
        levels = np.array(range(len(self.categories)) if is_text else self.categories, dtype=float)
        p = self.probabilities(own)
        mean = (p * levels).sum(axis=-1)
        return mean, (p * (levels - mean[..., None]) ** 2).sum(axis=-1)

    def summary(self, own: np.ndarray, normal: Any) -> Iterator[Entry]:
        p = self.probabilities(own)
        return (Entry(self.name, x, p[..., c], True) for c, x in enumerate(self.categories))

    def random(self, own: np.ndarray, z: Any, rng: np.random.Generator) -> np.ndarray:
        p = self.probabilities(own)
        return draw_rows(p.reshape(-1, p.shape[-1]).T, rng).reshape(p.shape[:-1])


@dataclass(frozen=True)
class Category(Coded):
    kind = "category"

    @property
    def n_own(self) -> int:
        return len(self.categories)

    @classmethod
    def peers(cls) -> type[Column]:
        return Category

    @classmethod
    def blocks(cls, columns: Sequence[Self], values: np.ndarray, k: int) -> list[Components]:
        items = indicators(values, [column.categories for column in columns])
        sizes = [column.n_own for column in columns]
        alpha = np.repeat([column.concentration for column in columns], sizes)
        return [CategoryComponents(items, np.tile(alpha, (k, 1)))]

    @classmethod
    def binding(cls, columns: Sequence[Self], blocks: Iterator[Any]) -> Bound:
        block = next(blocks)
        return ProbabilityBinding([x.named("p_{}") for x in columns], block.sizes), block.width

    @classmethod
    def add_variables(cls, columns: Sequence[Self]) -> list[Any]:
        return [
            pm.Dirichlet(x.named("p_{}"), np.full(x.n_own, x.concentration), dims=x.add_dimension())
            for x in columns
        ]

    @classmethod
    def log_density(cls, columns: Sequence[Self], values: Any, own: Any) -> Any:
        chosen = pt.eq(values[..., None], pt.arange(own.shape[-1]))
        return pt.log((chosen * own).sum(axis=-1) + pt.isnan(values)).sum(axis=-1)

    @classmethod
    def own_draws(cls, columns: Sequence[Self], variables: Values) -> list[np.ndarray]:
        return [variables[column.named("p_{}")] for column in columns]


@dataclass(frozen=True)
class Ordinal(Category):
    kind = "ordinal"

    def summary(self, own: np.ndarray, normal: Any) -> Iterator[Entry]:
        yield Entry(self.name, "mean", self.moments(own)[0])
        yield from super().summary(own, normal)
