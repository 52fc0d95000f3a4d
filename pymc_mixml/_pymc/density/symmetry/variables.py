"""The label symmetry of a model: which variables permute together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import expit, logit

from pymc_mixml._numerics.labellings import Coding, SquareCoding, contrast, extended, renamed
from pymc_mixml._pymc.density.density import Density, marginal_density
from pymc_mixml._pymc.density.discrete import Summed
from pymc_mixml._pymc.density.prior.forward import ForwardSampler
from pymc_mixml._pymc.density.symmetry.labels import Labels
from pymc_mixml._pymc.density.symmetry.search import (
    Block,
    component_program,
    is_invariant,
    search,
    trial_points,
)
from pymc_mixml._pymc.graph.replay.values import Value, add
from pymc_mixml._pymc.graph.structure import find_mixtures


@dataclass(frozen=True)
class Symmetry:
    """A way to permute ``k`` labels that leaves the likelihood as it is.

    ``exchangeable`` says that the prior, with any ordering and Potential, is unchanged too, so that
    every labelling of a draw is as probable as any other.
    """

    k: int
    blocks: tuple[Block, ...]
    exchangeable: bool

    @property
    def members(self) -> tuple[int, ...] | None:
        """The components that change places, if there are others that stay."""
        return next((block.members for block in self.blocks if block.members), None)

    @property
    def names(self) -> list[str]:
        """The free variables that a change of labels changes."""
        return [name for block in self.blocks for name in block.names]

    def by_component(self, block: Block, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """What a block says of each component in S draws, (S, K, ...); log weights for sticks."""
        values = _components_first(block, draws)
        return self._coding(block, len(values)).by_component(values).swapaxes(0, 1)

    def _coding(self, block: Block, length: int) -> Coding:
        if block.kind == "square":
            return SquareCoding()
        expand = None if length >= self.k else contrast(block.kind, self.k)
        return Coding(expand, block.kind == "sticks", block.members)

    def renamed(self, labels: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Allocations under their new names."""
        if (members := self.members) is not None:
            orders = extended(orders, members, max(int(labels.max()), *members) + 1)
        return renamed(labels, orders)

    def permute(self, draws: Mapping[str, np.ndarray], orders: np.ndarray) -> dict[str, np.ndarray]:
        """S constrained draws under (S, K) orders. Variables that are absent are skipped."""
        result = dict(draws)
        for block in (b for b in self.blocks if all(name in draws for name in b.names)):
            name = block.names[0]
            if block.kind == "allocation":
                result[name] = self.renamed(draws[name], orders)
                continue
            values = _components_first(block, result)
            coding = self._coding(block, len(values))
            values = coding.permuted(values, orders)
            values = expit(values) if coding.sticks else values
            if block.axis is None:
                result |= zip(block.names, values, strict=True)
            else:
                result[name] = np.moveaxis(values, 0, 1 + block.axis)
        return result


def find_symmetry(model: pm.Model) -> Symmetry | None:
    """The model's label symmetry, checked numerically, or None if it has none. Compiles nothing.

    There is none with one component, with sorting inside the model, with no two components of one
    family or with fixed, unequal weights. Variables that permute together need one support.
    """
    density = marginal_density(model)
    points = trial_points(density, ForwardSampler(density))
    found = search(density, points)
    if found is None:
        return None
    blocks, labels = found
    members = next((block.members for block in blocks if block.members), None)
    programs = [component_program(density, structure) for structure in find_mixtures(model)]
    if programs and not any(_moves_along(each, -2, labels, members, points) for each in programs):
        # Means that are sorted inside the model can be permuted, but no component moves.
        return None
    terms = [*density.priors.values(), density.likelihood, *density.potentials.values()]
    rules = [*density.restrictions().values(), *density.potentials.values()]
    # Few random points obey an ordering, so the rules are also tried on sorted ones.
    ranks = labels.features(points).argsort(axis=0)
    sorted_points = [
        labels.permute(points, ranks[::step, f]) for f in range(ranks.shape[1]) for step in (1, -1)
    ]
    exchangeable = is_invariant(density.space.program([add(terms)]), labels, points) and (
        is_invariant(density.space.program([add(rules)]), labels, np.hstack(sorted_points))
    )
    return Symmetry(
        labels.k, (*blocks, *_allocations(density, labels, members, points)), exchangeable
    )


def _moves_along(
    program: Callable[[np.ndarray], list[np.ndarray]],
    axis: int,
    labels: Labels,
    members: Any,
    points: np.ndarray,
) -> bool:
    """Whether a change of labels permutes this axis of the program's output."""
    cycle, points = np.roll(np.arange(labels.k), 1), points[:, :4]
    (before,), (after,) = (
        program(points),
        program(labels.permute(points, np.tile(cycle[:, None], 4))),
    )
    if members is not None and before.shape[axis] > max(members):
        cycle = extended(cycle, members, before.shape[axis])
    if before.shape[axis] != len(cycle):
        return False
    return bool(np.allclose(after, before.take(cycle, axis), 1e-7, 1e-7, equal_nan=True))


def _allocations(density: Density, labels: Labels, members: Any, points: np.ndarray) -> list[Block]:
    """The discrete variables whose values are labels."""

    def follows_labels(how: Summed, table: Value) -> bool:
        program = density.space.program([table])
        return _moves_along(lambda x: [how.logits(*program(x))], 0, labels, members, points)

    return [
        Block((rv.name,), None, "allocation")
        for rv, conditional in density.conditionals.items()
        if follows_labels(*conditional)
    ]


def _components_first(block: Block, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    if block.axis is None:
        values = np.stack([draws[name] for name in block.names])
    else:
        values = np.moveaxis(draws[block.names[0]], 1 + block.axis, 0)
    return logit(np.clip(values, 1e-300, 1 - 2**-53)) if block.kind == "sticks" else values
