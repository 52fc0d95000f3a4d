"""An ordered scale, as a finite Polya tree (Lavine 1992).

The levels are cut in two where the data's answers are most nearly halved, and each part is cut
again. An answer's probability is the product of the branches that lead to it, so neighbouring
levels share all but their last. At depth d, counted from one,

    s ~ Beta(mass d, mass d).

So a component is expected to keep to a stretch of the scale, and to spread more evenly within it.
With enough rows it can take any shape, which is why a floor or a ceiling makes no groups. A prior
centred on the data's own shares, or a tighter one, would make a spare component almost free.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm

from pymc_mixml.families._base import Entry
from pymc_mixml.families._columns.base import functions_for
from pymc_mixml.families._columns.branches import Branching
from pymc_mixml.families._columns.category import Coded


class _Cut(NamedTuple):
    """Of the codes from ``start`` to ``stop`` - 1, those from ``middle`` on are the upper part."""

    start: int
    middle: int
    stop: int
    depth: int


def _cuts(shares: np.ndarray, start: int, stop: int, depth: int) -> Iterator[_Cut]:
    if stop - start > 1:
        lower = shares[start : stop - 1].cumsum() / shares[start:stop].sum()
        middle = start + 1 + int(np.abs(lower - 0.5).argmin())
        yield _Cut(start, middle, stop, depth)
        yield from _cuts(shares, start, middle, depth + 1)
        yield from _cuts(shares, middle, stop, depth + 1)


@dataclass(frozen=True)
class Scale(Branching, Coded):
    # How often the data have each level, plus one.
    frequencies: tuple[float, ...] = ()
    mass: float = 0.25

    kind = "scale"

    @classmethod
    def default_settings(cls, y: np.ndarray, given: dict[str, Any], width: int) -> dict[str, Any]:
        counts = np.bincount(y[~np.isnan(y)].astype(int), minlength=len(given["categories"]))
        return {"frequencies": tuple((counts + 1).tolist())}

    @cached_property
    def _tree(self) -> list[_Cut]:
        return list(_cuts(np.array(self.frequencies), 0, len(self.categories), 1))

    @cached_property
    def branches(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        at = self.categories
        return {
            f"under {at[middle]}, from {at[start]} to {at[stop - 1]}": (self.mass * depth,) * 2
            for start, middle, stop, depth in self._tree
        }

    def widened(self, factor: float) -> Self:
        return replace(self, mass=self.mass / factor**2)

    def sides(self, y: Any) -> list[tuple[Any, Any]]:
        return [
            ((y >= start) & (y < middle), (y >= middle) & (y < stop))
            for start, middle, stop, _ in self._tree
        ]

    def probabilities(self, own: Any) -> Any:
        sides = np.array(self.sides(np.arange(len(self.categories))), dtype=float)
        xp = functions_for(own)
        return xp.exp(xp.log(own) @ sides[:, 0] + xp.log1p(-own) @ sides[:, 1])

    @classmethod
    def add_variables(cls, columns: Sequence[Self]) -> list[Any]:
        found = super().add_variables(columns)
        for x, own in zip(columns, found, strict=True):
            pm.Deterministic(x.named("p_{}"), x.probabilities(own), dims=x.add_dimension())
        return found

    def summary(self, own: np.ndarray, normal: Any) -> Iterator[Entry]:
        yield Entry(self.name, "mean", self.moments(own)[0])
        yield from super().summary(own, normal)
