"""The slice-within-Gibbs sampler of a whole model, in terms of the model's variables.

It checks the density against PyMC's, tunes a `Transition` (tuning.py) and runs it. If the prior is
not exchangeable, it also moves between labellings every few draws: among the current point and
some random relabellings of it, one is picked with probability proportional to its density.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixml._mcmc.slice_gibbs.augmentation import Augmentation
from pymc_mixml._mcmc.slice_gibbs.tuning import Tuned
from pymc_mixml._numerics.jit import Array
from pymc_mixml._numerics.resampling import evenly, resample
from pymc_mixml._numerics.vectors import WIDTH
from pymc_mixml._pymc.density.latent import may_have_chain
from pymc_mixml._pymc.density.scales import FAR, NEAR
from pymc_mixml._pymc.density.ties import tie_doubts
from pymc_mixml._pymc.density.verify import Examined
from pymc_mixml._pymc.graph.evaluate import Values
from pymc_mixml._pymc.graph.fused.nodes import NotFusable
from pymc_mixml._pymc.graph.fused.program import fused_if_possible
from pymc_mixml._pymc.graph.probe import NotRecognised
from pymc_mixml._pymc.graph.replay.values import add

# Draws between attempts to exchange labels.
_BLOCK = 10
# The parameters by which chains are compared.
_JUDGED = 24
# Log probabilities of allocations that are held at once.
_HELD = 2**19


class Sampler:
    """Raises NotRecognised, with the reason, for a model that it cannot sample.

    With ``only``, the other variables stay as they are given, though summed ones are always drawn.
    """

    def __init__(
        self,
        model: pm.Model,
        rng: np.random.Generator,
        cores: int = 1,
        only: Collection[Any] | None = None,
    ) -> None:
        self.model, seen, reach = model, None, NEAR
        # If the density is wrong at the tuning draws, it is built once more with those in view.
        for _ in range(2):
            self._tune(rng, cores, seen, reach)
            seen = self._tuned.sample
            names = self.misread_at(seen)
            if not names:
                break
            if self._examined.check.out_of_reach(seen):
                reach = FAR
        else:
            raise NotRecognised(f"the log density of {names} differs from our reading of it")
        self._transition, density = self._tuned.transition, self._examined.density
        space = self._space = density.space
        held = [rv for rv in space.variables if only is not None and rv not in only]
        self.owned = [rv for rv in model.free_RVs if rv not in held]
        if held:
            widths = self._transition.widths.copy()
            widths[:, space.indices(held)] = 0.0
            self._transition = replace(
                self._transition, widths=widths, independence_steps=False, elliptical_steps=False
            )
        target = self.target
        moving = np.setdiff1d(np.arange(space.size), target.labels.shared)
        is_free = target.start.fold is None and not np.isin(moving, space.indices(held)).any()
        self._can_permute = is_free and target.labels.k > 1
        sums = [add(list(terms.values())) for terms in (density.priors, space.jacobians)]
        self._priors = space.program(sums)
        logits = [logits for _, logits in density.conditionals.values()]
        self._logits = fused_if_possible(space.point, logits, seen[:, :16]) if logits else None
        self._has_chain = may_have_chain(density)
        self._cells = sum(int(np.prod(each.shape)) for each in logits)

    def _tune(self, rng: np.random.Generator, cores: int, seen: Any, reach: float) -> None:
        # The prior's constant does not matter here, so it is measured as roughly as can be.
        self._examined = examined = Examined(self.model, rng, np.inf, seen, reach, whole=True)
        self.target = target = examined.target
        if examined.doubt is not None:
            raise NotRecognised(examined.doubt.sentence[0].lower() + examined.doubt.sentence[1:-1])
        try:
            augmentation = Augmentation(target.point, [add(target.parts)])
        except NotFusable as reason:
            raise NotRecognised(str(reason)) from None
        if not (target.is_fused and target.size):
            raise NotRecognised("it has no continuous variable, or its density cannot be fused")
        self.doubts = tie_doubts(examined.density, target)
        self._tuned = Tuned(target, augmentation, rng, cores, bool(self.doubts))
        self.doubts += filter(None, [self._tuned.doubt])

    @property
    def default_sweeps(self) -> int:
        """As many as take 40 nominal microseconds, from one to four."""
        return int(np.clip(4e-5 / self._transition.seconds, 1, 4))

    @property
    def seconds(self) -> float:
        return self._transition.seconds

    def misread_at(self, points: np.ndarray) -> list[str]:
        return self._examined.misread_at(points)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(size, count)."""
        return self._tuned.starts(count, rng).T

    def advance(
        self,
        point: np.ndarray,
        draws: int,
        sweeps: int,
        permute: bool | None,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A chain's draws, (size, draws), their occupied components, and its last point."""
        labels, is_alike = self.target.labels, self.target.exchangeable
        exchanges = self._can_permute and not is_alike and permute is not False
        walks, block = [], _BLOCK if exchanges else draws
        for done in range(0, draws, block):
            point = self._exchanged(point, rng) if exchanges else point
            walks.append(self._transition.walk(point, min(block, draws - done), rng, sweeps))
            point = walks[-1].points[-1]
        points = np.vstack([walk.points for walk in walks]).T
        if permute and self._can_permute and is_alike:
            # The chain itself stays where its proposal fits.
            points = labels.permute(points, labels.random_orders(rng, draws))
        return points, np.concatenate([walk.occupied for walk in walks]).clip(1), point

    def _exchanged(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A choice among random labellings serves few labels, and a swap serves many."""
        labels = self.target.labels
        for orders in (labels.random_orders(rng, WIDTH - 1), labels.random_changes(rng, 1)):
            moved = labels.permute(np.tile(point[:, None], orders.shape[1]), orders)
            both = np.column_stack([point, moved])
            point = both[:, resample(self.target.as_given(both).sum(axis=0), 1, rng)[0]]
        return point

    def points_of(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """S values of the variables, as (size, S). One outside the support is not finite."""
        points = self._space.dequantised(self._space.points_of(values), rng)
        inside = self.target.as_given(points).sum(axis=0) > -np.inf
        return np.where(inside, points, np.nan)

    def variables(
        self, points: np.ndarray, rng: np.random.Generator, summed: bool = True
    ) -> dict[str, np.ndarray]:
        """Each at S points, (S, ...). Those that were summed out are drawn, if wanted."""
        values, space = self._space.draws_at(points), self._space
        if self._logits is None or not summed:
            return values
        conditionals, step = self._examined.density.conditionals, max(16, _HELD // self._cells)
        drawn: list[list[np.ndarray]] = [[] for _ in conditionals]
        for first in range(0, points.shape[1], step):
            tables = self._logits(points[:, first : first + step])
            for parts, (how, _), logits in zip(drawn, conditionals.values(), tables, strict=True):
                parts.append(how.levels.astype(np.int64)[how.draw(logits, rng)].T)
        for rv, parts in zip(conditionals, drawn, strict=True):
            values[rv.name] = np.vstack(parts).reshape(-1, *space.values[rv].shape)
        return values

    def free_of_labels(self, points: np.ndarray) -> np.ndarray:
        """Some of the components' parameters, each sorted over the components, (any, S)."""
        features = np.sort(self.target.labels.features(points), axis=0)
        features = features.reshape(-1, points.shape[1])
        return features[evenly(len(features), _JUDGED)]

    def statistics(self, points: np.ndarray, occupied: np.ndarray) -> dict[str, np.ndarray]:
        total = self.target.as_given(points).sum(axis=0) + self.target.start.log_mass
        prior, jacobian = self._priors(points)
        # A sweep does not draw the states of a chain, and so cannot count them.
        return sampler_statistics(total - jacobian, total - prior, occupied * (not self._has_chain))


def sampler_statistics(logp: Array, log_likelihood: Array, occupied: Array) -> dict[str, Array]:
    return {"mixture_logp": logp, "mixture_log_likelihood": log_likelihood, "occupied": occupied}
