"""Any model as a path of densities on arrays, from a distribution we can draw to the posterior.

    log p_b(x) = start(x) + b rest(x),    0 <= b <= 1.

Here exp(start) is the normalised prior, with a stand-in for any variable that cannot be drawn. The
rest is the log likelihood, plus log(prior / start). So p_0 integrates to one, and p_1 to the
evidence. This is the geometric path of annealed importance sampling (Neal, 2001).
"""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_mixml._core import costs
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.density import Density
from pymc_mixml._pymc.density.prior.forward import ForwardSampler
from pymc_mixml._pymc.density.prior.start import Start
from pymc_mixml._pymc.density.scales import Dequantised
from pymc_mixml._pymc.density.symmetry.labels import Labels
from pymc_mixml._pymc.density.symmetry.search import is_invariant, search, trial_points
from pymc_mixml._pymc.graph.fused.adjoint import Gradient
from pymc_mixml._pymc.graph.fused.nodes import NotFusable
from pymc_mixml._pymc.graph.fused.program import Fused, fused_if_possible, same_outputs, to_nodes
from pymc_mixml._pymc.graph.replay.values import Program, add, constant, elementwise, record
from pymc_mixml._pymc.graph.structure import mixture_priors

_CHECKED_POINTS = 32


class Peaks(NamedTuple):
    """Where the posterior has narrow peaks along R coordinates, as M modes show them."""

    rows: np.ndarray  # (R,)
    centres: np.ndarray  # (R, M)
    widths: np.ndarray  # (R, M)
    # How far each coordinate ranges, (R,).
    ranges: np.ndarray


class Target:
    """exp(start) integrates to one, and exp(start + rest) to the evidence. Can be pickled.

    If a constraint allows one labelling only, both are spread evenly over all K! labellings, which
    makes an ordered model an exchangeable one with the same evidence.
    """

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        target_se: float,
        seen: np.ndarray | None = None,
    ) -> None:
        space = density.space
        self.size = space.size
        sampler = ForwardSampler(density)
        points = trial_points(density, sampler)
        if seen is not None:
            points = np.hstack([points, seen[:, :_CHECKED_POINTS]])
        found = search(density, points)
        self.labels = found[1] if found else Labels(1, space.size)
        self.start = Start(density, sampler, self.labels, rng, target_se, seen)
        self.likelihood_potentials = [
            p.name for p in density.model.potentials if p.name not in self.start.constraint_names
        ]
        priors = [density.priors[rv] for rv in space.variables]
        sampled = [term for i, term in enumerate(priors) if i not in sampler.unsampled]
        unsampled = [priors[i] for i in sampler.unsampled]
        # An indicator adds nothing where it holds, unless the trial draws misjudged it.
        rest = add([*unsampled, density.likelihood, *density.potentials.values()])
        origin = self.start
        stand_in = record(lambda x: origin.stand_in.log_density(x).sum(0), space.point, passes=20)
        start = add(
            [*sampled, origin.constraint, stand_in, constant(-np.float64(origin.log_start_mass))]
        )
        rest = add([rest, constant(np.float64(origin.log_start_mass - origin.log_mass))])
        # The two parts, in the one labelling that the constraints allow.
        self.point, self.parts = space.point, [start, elementwise(np.subtract, rest, stand_in)]
        trial = np.hstack([points, origin.draw(rng, _CHECKED_POINTS)])
        self._program = fused_if_possible(space.point, self.parts, trial)
        self.is_fused = isinstance(self._program, Fused)
        self.whole_rows = space.indices(space.on_scale(Dequantised))
        self.is_dequantised = bool(len(self.whole_rows))
        # Each coordinate's variable.
        self.names = [rv.name for rv in space.variables for _ in space.indices([rv])]
        # Those whose prior is a mixture.
        self.mixed_rows = space.indices([*mixture_priors(space.variables), *density.latent])
        # A search may find these, and Metropolis chains then jump between them.
        self.peaks: Peaks | None = None
        soft = [
            term for name, term in density.potentials.items() if name in self.likelihood_potentials
        ]
        self._whole = space.program([add([*priors, *soft])])
        self.exchangeable = bool(
            self.labels.k == 1 or self.start.fold or is_invariant(self._whole, self.labels, points)
        )

    @cached_property
    def gradient(self) -> Gradient | None:
        """Of start + rest in the labelling given, if the density is fused and has no steps."""
        if self.is_fused and not self.is_dequantised:
            with contextlib.suppress(NotFusable):
                return Gradient(*to_nodes(self.point, self.parts))
        return None

    def __getstate__(self) -> dict[str, Any]:
        # Values remember the model's graphs, which a worker has no use for.
        return {name: value for name, value in vars(self).items() if name not in ("point", "parts")}

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``start`` and ``rest`` at points (size, B); minus infinity wherever either is invalid."""
        fold = self.start.fold
        with np.errstate(all="ignore"):
            start, rest = self.as_given(points if fold is None else fold(points))
        return start if fold is None else start - gammaln(self.labels.k + 1), rest

    def as_given(self, points: np.ndarray) -> np.ndarray:
        """The two parts, (2, B), of a density that is not spread over the labellings."""
        parts = np.array(self._program(points))
        return np.where(parts < np.inf, parts, -np.inf)

    def holds_at(self, points: np.ndarray) -> bool:
        """Whether what was found of the labels and the fusing at other points is true at these."""
        some = points[:, evenly(points.shape[1], _CHECKED_POINTS)]
        some = some if self.start.fold is None else self.start.fold(some)
        if not same_outputs(self._program(some), Program([self.point], self.parts)(some)):
            return False
        if self.start.fold is not None:
            return self.start.folds(points)
        return (
            self.labels.k == 1
            or not self.exchangeable
            or is_invariant(self._whole, self.labels, points)
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points from exp(start)."""
        points = self.start.draw(rng, count)
        if self.start.fold is None:
            return points
        return self.labels.permute(points, self.labels.random_orders(rng, count))

    def seconds(self, count: int) -> float:
        """Nominal cost of one call."""
        sorting = 0.0 if self.start.fold is None else costs.relabelling(self.size, count)
        return self._program.seconds(count) + sorting


class Population(NamedTuple):
    """Points (D, N) and the two parts of their log density."""

    points: np.ndarray
    start: np.ndarray
    rest: np.ndarray

    @classmethod
    def at(cls, target: Target, points: np.ndarray) -> "Population":
        return cls(points, *target(points))

    @classmethod
    def joined(cls, populations: Sequence["Population"]) -> "Population":
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*populations, strict=True)))

    def take(self, index: Any) -> "Population":
        return Population(*(part[..., index] for part in self))

    def some(self, count: int, rng: np.random.Generator) -> "Population":
        """Random members, with no repeats until all have been taken."""
        return self.take(np.resize(rng.permutation(len(self.rest)), count))

    def log_density(self, power: float = 1.0) -> np.ndarray:
        return self.start + power * self.rest
