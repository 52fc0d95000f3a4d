"""Compare the replayed density, and each variable that it sums out, with PyMC's own."""

import numpy as np
import pymc as pm

from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._pymc.density.density import Density, marginal_density, without_empty_rows
from pymc_mixml._pymc.density.scales import NEAR
from pymc_mixml._pymc.density.target import Target
from pymc_mixml._pymc.graph.checks import check_model
from pymc_mixml._pymc.graph.probe import Point
from pymc_mixml._pymc.graph.reference_density import Claim, ReferenceDensity, extremes
from pymc_mixml._pymc.graph.replay.values import add
from pymc_mixml._pymc.graph.supports import has_point_mass

_PRIOR_DRAWS, _POINTS = 500, 16
# Where PyMC takes log(1 - p) of a rounded p, a term below the first can be off by the second, or be
# minus infinity. Ours keeps its digits.
_SATURATED, _ROUNDING = -30.0, 1.0


class DensityCheck:
    def __init__(self, density: Density) -> None:
        self._density, model, space = density, density.model, density.space
        self._summed = list(density.conditionals)
        self._alone = [rv for rv in space.variables if rv not in density.latent]
        # Summing a variable out joins its terms, so the rest are compared as one.
        self._rest = (*model.observed_RVs, *model.potentials, *self._summed, *density.latent)
        self._reference = ReferenceDensity(model, [*self._alone, *self._rest], without_empty_rows)
        cuts = density.restrictions()
        priors = density.priors | {rv: add([density.priors[rv], cut]) for rv, cut in cuts.items()}
        latent = [priors[rv] for rv in density.latent]
        rest = add([density.likelihood, *density.potentials.values(), *latent])
        logits = [logits for _, logits in density.conditionals.values()]
        self._program = space.program([*(priors[rv] for rv in self._alone), rest, *logits])
        others = [term for rv, term in density.priors.items() if rv not in space.exact]
        self._others = space.program(
            [add([*others, density.likelihood, *density.potentials.values()])]
        )

    def out_of_reach(self, points: np.ndarray) -> list[str]:
        """The vague variables that still matter to some of these points where they are held."""
        space, names = self._density.space, []
        for rv in space.exact:
            rows, scale, moved = space.rows[rv], space.transforms[rv], points.copy()
            is_held = scale.held(points[rows]) != points[rows]
            moved[rows] = np.where(is_held, scale.held(points[rows], 2.0), points[rows])
            if not np.allclose(self._others(moved), self._others(points), 0, 0.005):
                names.append(rv.name)
        return names

    def misread_at(self, points: np.ndarray, in_tail: bool) -> list[str]:
        """The variables and Potentials whose terms are wrong at some of these points, (size, B)."""
        rng, outputs = np.random.default_rng(0), self._program(points)
        for b, coordinates in enumerate(points.T):
            if (found := self._density.space.interpreted(coordinates)) is None:
                continue
            point, jacobians = found
            values = [output[..., b] for output in outputs]
            priors, (rest, *logits) = values[: len(self._alone)], values[len(self._alone) :]
            claims = [
                Claim((rv,), x - jacobians[rv]) for rv, x in zip(self._alone, priors, strict=True)
            ]
            rest = rest - sum(jacobians[rv] for rv in self._density.latent)
            # Discrete values as the posterior has them, and then at any level that is possible.
            for power in (1.0, 0.0) if self._summed else (1.0,):
                discrete, gains = self._discrete(logits, power, point, rng)
                joint = Claim(self._rest, rest + gains.sum())
                if gains.min(initial=0.0) < _SATURATED:
                    # All that matters of so improbable a level is that PyMC finds it so too.
                    joint = joint._replace(slack=2 * _ROUNDING, is_bound=True)
                elif in_tail and joint.value < _SATURATED:
                    joint = joint._replace(slack=_ROUNDING)
                names = self._reference.refutes(point | discrete, [*claims, joint], in_tail)
                if names:
                    return names
        return []

    def _discrete(
        self, logits: list[np.ndarray], power: float, point: Point, rng: np.random.Generator
    ) -> tuple[Point, np.ndarray]:
        """Values of the summed variables, and each element's log probability given all else."""
        values, gains = {}, [np.zeros(0)]
        for rv, table in zip(self._summed, logits, strict=True):
            how, possible = self._density.conditionals[rv][0], table > -np.inf
            with np.errstate(invalid="ignore"):
                picks = how.draw(np.where(possible, power * table, -np.inf)[..., None], rng)[:, 0]
                if not power and not possible.all():
                    # PyMC must forbid what we do.
                    how.forbid(table, picks, rng)
                gains.append(how.log_probabilities(table, picks))
            values[rv] = how.levels[picks].reshape(point[rv].shape)
        return values, np.concatenate(gains)


class Examined:
    """A model's density and target, checked against PyMC's in the tails of the prior.

    ``seen`` are points at which an earlier density was wrong. ``doubt`` names the terms that differ
    in the tails however the density is built. The prior is normalised well within target_se.
    ``reach`` and ``whole`` are as for `marginal_density`.
    """

    def __init__(
        self,
        model: pm.Model,
        rng: np.random.Generator,
        target_se: float,
        seen: np.ndarray | None = None,
        reach: float = NEAR,
        whole: bool = False,
    ) -> None:
        check_model(model)
        self._rng, self._options = rng, (reach, whole)
        self._build(model, target_se, seen)
        start, self.doubt = self.target.start, None
        prior = np.hstack(
            [start.draw(rng, _PRIOR_DRAWS), start.unconstrained(rng, _PRIOR_DRAWS, None)]
        )
        tails = prior[:, extremes(prior.T, _POINTS, rng)]
        names = self.check.misread_at(tails, in_tail=True)
        if self.density.conditionals and (names or self.density.is_guessed):
            centre = np.median(prior, axis=1, keepdims=True)
            wide = np.stack([prior, centre + 3 * (prior - centre)], axis=2).reshape(len(prior), -1)
            self._build(model, target_se, np.hstack([tails if seen is None else seen, tails, wide]))
            if self.target.size != len(tails):
                # A variable that could be summed at the first points could not at these.
                tails = self.target.start.draw(rng, _POINTS)
            names = self.check.misread_at(tails, in_tail=True)
        atomic = [rv.name for rv in self.density.space.variables if has_point_mass(model, rv)]
        if atomic:
            sentence = f"The priors of {atomic} have point masses, which the value leaves out."
            cure = "Write each as a Bernoulli variable that switches a continuous one on and off."
            self.doubt = Doubt(Code.MISREAD, sentence, cure)
        elif names:
            self.doubt = misreading(names, "the tails of the prior")

    def _build(self, model: pm.Model, target_se: float, seen: np.ndarray | None) -> None:
        self.density = marginal_density(model, seen, *self._options)
        seen = seen if seen is not None and len(seen) == self.density.space.size else None
        self.target = Target(self.density, self._rng, target_se / 4, seen)
        self.check = DensityCheck(self.density)

    @property
    def seconds(self) -> float:
        """Nominal cost of building this density and checking it."""
        return costs.building_density(
            self.density.space.program(self.target.parts).seconds(64) / 64
        )

    def misread_at(self, points: np.ndarray) -> list[str]:
        """The terms that are wrong somewhere in a sample of the posterior, (size, B)."""
        start = self.target.start
        if not self.target.holds_at(points):
            return start.constraint_names or [rv.name for rv in self.density.space.variables]
        points = points if start.fold is None else start.fold(points)
        some = points[:, extremes(points.T, _POINTS, self._rng)]
        return self.check.out_of_reach(points) or self.check.misread_at(some, in_tail=False)


def misreading(names: list[str], where: str) -> Doubt:
    sentence = f"In {where}, our reading of {names} differs from PyMC's density."
    return Doubt(Code.MISREAD, sentence, "Write those terms another way, or report the model.")
