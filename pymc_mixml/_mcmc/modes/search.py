"""Find a posterior's modes by optimisation, which reaches narrow ones that tempering passes by.

Ascents (`mode`) start from given points, then from variations on the best modes so far, and then
from the peaks of scans (`restarts`). Ascents that end equally high with no valley between them,
once their labels are matched, count as finds of one mode.

The search is our own. It builds on approximating a posterior at its modes (Gelman and Rubin, 1992),
and on restarting from a split of one component (Ueda, Nakano, Ghahramani and Hinton, 2000).
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_softmax

from pymc_mixml._mcmc.modes.mode import DRAWS, CountedDensity, Mode
from pymc_mixml._mcmc.modes.restarts import Scans, scan
from pymc_mixml._numerics.ascent import evaluations, with_measured_curvature
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.resampling import resample
from pymc_mixml._pymc.density.target import Population, Target

# Ascents in one generation, and generations, at the most.
_STARTS, _GENERATIONS = 24, 6
# A generation is idle if it adds fewer nats to the mass of the heaviest mode, and finds no new
# rival: a mode whose mass is within so many nats of that. Known rivals hint at unknown ones, so the
# search waits so many more idle generations for each, and may then run so many in all.
_LEAST_GAIN, _RIVAL_NATS = 0.5, 3.0
_PATIENCE, _GENERATIONS_WITH_RIVALS = 3, 14
# So many of the highest modes get their curvature by second differences, unless the mass that is
# then estimated is lower by so many nats.
_SHARPENED, _SHARPENING_LOSS = 4, 1.0

# The chance that a variation is a fresh point, and otherwise that it splits a component.
_FRESH, _SPLIT = 0.25, 0.6
# The rank of the mode that is varied is geometric, with this chance for the heaviest.
_HEAVIEST = 0.3
# The noise on the moved component, in units of an ascent's initial scale.
_JITTER = 0.3

# Two ascents found one mode if their log densities differ by less than the first, in nats, and the
# midpoint between them is lower by less than the second.
_SAME_HEIGHT, _VALLEY = 0.05, 0.5
# Mirror images differ by less than this, which is about the precision of an ascent.
_MIRRORED = 3e-4
# Ascents whose mass is so many nats below the heaviest are grouped by height alone.
_NEGLIGIBLE = 8.0
# A mode counts as reliably found once so many ascents have ended in it.
_RELIABLE_FINDS = 3
# Those modes account for an evidence that exceeds their mass by fewer nats than this.
_UNACCOUNTED = 2.0


class Search:
    """The whole search, made on construction, in about ``allowance`` nominal seconds.

    ``tempered`` holds sets of points, each (size, B), on the way from the prior to the posterior.
    ``seeks_rivals`` is for a caller that has no other way to the modes beside the heaviest.
    ``scans`` are an earlier search's, or else the seconds for new ones if the density is rough.
    ``may_lack_twins`` says that there may be unseen mirror images of a mode.
    """

    def __init__(
        self,
        target: Target,
        tempered: Sequence[np.ndarray],
        allowance: float,
        rng: np.random.Generator,
        scans: Scans | float,
        seeks_rivals: bool = False,
    ) -> None:
        self._target, self._rng, self._density = target, rng, CountedDensity(target, rng)
        self._seeks_rivals = seeks_rivals
        # The end of every ascent, the heaviest first; and the same, grouped by mode.
        self._finds: list[Mode] = []
        self._groups: list[list[Mode]] = []
        self.may_lack_twins = False
        cost = self._density.iterations * target.seconds(_STARTS * evaluations(target.size))
        # An ascent's first guess at each coordinate's scale: a quarter of the interquartile range.
        lower, upper = np.percentile(tempered[-1], [25, 75], axis=1)
        self._scale = np.maximum(upper - lower, 1e-9 * np.abs(upper) + 1e-100) / 4
        if count := int(min(_STARTS, _STARTS * allowance / cost)):
            self._run_generations(tempered, count, allowance)
        if self._finds and not target.exchangeable:
            self._try_other_labellings(count)
        if not isinstance(scans, Scans):
            scans = scan(self._density, tempered, self._finds[:1], allowance, scans)
        self.scans = scans
        self._add(scans.finds)
        self._groups = self._grouped()
        self._sharpen(allowance / 2)

    @property
    def spent(self) -> float:
        return self._density.spent

    def _run_generations(
        self, tempered: Sequence[np.ndarray], count: int, allowance: float
    ) -> None:
        temperatures = self._rng.integers(len(tempered), size=count)
        starts = np.array([self._rng.choice(tempered[t], axis=1) for t in temperatures])
        best, rivals, idle = -np.inf, 1, 0
        for generation in range(1, _GENERATIONS_WITH_RIVALS + 1):
            self._ascend_from(starts)
            if not self._finds or self.spent > allowance:
                break
            is_idle = self._finds[0].log_mass < best + _LEAST_GAIN and self._rivals() <= rivals
            if (idle := (idle + 1) * is_idle) > _PATIENCE * (rivals - 1):
                break
            best, rivals = self._finds[0].log_mass, self._rivals()
            if generation >= _GENERATIONS and rivals == 1:
                break
            starts = np.array([self._variation(tempered) for _ in range(count)])

    def _rivals(self) -> int:
        """How many different heights the heavy modes have, if that is of interest."""
        if not self._seeks_rivals:
            return 1
        lightest = self._finds[0].log_mass - _RIVAL_NATS
        heights = np.sort([find.log_density for find in self._finds if find.log_mass > lightest])
        return 1 + int(np.sum(np.diff(heights) > _SAME_HEIGHT))

    def _try_other_labellings(self, count: int) -> None:
        """Under a prior that is not exchangeable, each labelling is a mode of its own mass."""
        labels = self._target.labels
        orders = np.unique(labels.random_changes(self._rng, count), axis=1)
        copies = np.tile(self._finds[0].point[:, None], orders.shape[1])
        self._ascend_from(labels.permute(copies, orders).T)

    def _ascend_from(self, starts: np.ndarray) -> None:
        factors = np.tile(np.diag(self._scale), (len(starts), 1, 1))
        self._add(filter(None, self._density.modes_from(starts, factors)))

    def _add(self, finds: Iterable[Mode]) -> None:
        self._finds = sorted([*self._finds, *finds], key=lambda find: -find.log_mass)

    def _sharpen(self, allowance: float) -> None:
        """Replace the highest modes' curvature from BFGS with one from second differences."""
        size = self._target.size
        affordable = int(allowance / self._target.seconds(2 * size * size + DRAWS))
        for group in self._groups[: min(affordable, _SHARPENED)]:
            point, value, factor, *_ = group[0]
            with np.errstate(all="ignore"):
                factor = with_measured_curvature(
                    self._density, point, with_measured_curvature(self._density, point, factor)
                )
                sharpened = self._density.weighed(point, value, factor)
            if sharpened.log_mass > _heaviest(group).log_mass - _SHARPENING_LOSS:
                # Each ascent still counts as a find.
                group[:] = [sharpened] * len(group)

    def _variation(self, tempered: Sequence[np.ndarray]) -> np.ndarray:
        """A fresh point, or a good mode in which one component is replaced.

        It becomes a copy of another component, or is taken from a fresh point.
        """
        rng, labels = self._rng, self._target.labels
        fresh = rng.choice(tempered[int(rng.integers(len(tempered)))], axis=1)
        if labels.k == 1 or rng.random() < _FRESH:
            return fresh
        rank = min(rng.geometric(_HEAVIEST), len(self._finds))
        point = self._finds[rank - 1].point.copy()
        moved, source = rng.permutation(labels.k)[:2]
        own = labels.owners == moved
        point[own] = point[labels.owners == source] if rng.random() < _SPLIT else fresh[own]
        point[own] += _JITTER * self._scale[own] * rng.standard_normal(own.sum())
        # Equal weights give the new component a chance.
        for part in labels.parts:
            if part.coding.expand is not None:
                point[part.index] = part.coding.encode(0 * part.coding.decode(point[part.index]))
        return point

    def _grouped(self) -> list[list[Mode]]:
        """The finds of each mode, highest first: of one height, and with no valley between them."""
        levels: list[list[Mode]] = []
        for find in sorted(self._finds, key=lambda find: -find.log_density):
            if not levels or levels[-1][0].log_density > find.log_density + _SAME_HEIGHT:
                levels.append([])
            levels[-1].append(find)
        groups = []
        for level in levels:
            if _heaviest(level).log_mass > self._finds[0].log_mass - _NEGLIGIBLE:
                twins = self._split_at_valleys(level)
            else:
                twins = [level]
            # Mirror images that no known symmetry explains. If one is rare, others may be unseen.
            rare = [x[0].log_density for x in twins if len(x) < _RELIABLE_FINDS]
            if self.scans.peaks is not None:
                # Among so many modes, some are about as high by chance.
                heights = np.array([x[0].log_density for x in twins])
                rare = [x for x in rare if np.sum(np.abs(heights - x) < _MIRRORED) > 1]
            self.may_lack_twins |= len(twins) > 1 and bool(rare)
            groups += twins
        return groups

    def _split_at_valleys(self, level: list[Mode]) -> list[list[Mode]]:
        groups = []
        while len(level) > 1:
            joins = self._joins_first(level)
            groups.append(list(itertools.compress(level, joins)))
            level = list(itertools.compress(level, ~joins))
        return [*groups, level] if level else groups

    def _joins_first(self, level: list[Mode]) -> np.ndarray:
        """Which finds are in the same mode as the first, in the labelling that is nearest to it."""
        labels, points = self._target.labels, np.array([find.point for find in level]).T
        if labels.k > 1 and self._target.exchangeable:
            features = labels.features(points)
            spread = labels.features(level[0].draws.points).std(axis=2) + 1e-100
            gaps = (features - features[:, None, :, :1]) / spread[:, None, :, None]
            distances = np.log1p(np.square(gaps)).sum(axis=2).transpose(2, 0, 1)
            orders = np.array([linear_sum_assignment(each)[1] for each in distances])
            points = labels.permute(points, orders.T)
        joins = self._density((points + points[:, :1]) / 2) > level[0].log_density - _VALLEY
        joins[0] = True
        return joins

    def distinct(self) -> list[Mode]:
        """Each mode once, the heaviest first."""
        return sorted(map(_heaviest, self._groups), key=lambda mode: -mode.log_mass)

    def populations(self, count: int) -> list[Population]:
        """Draws from the modes, with the lesser ones favoured in case their mass is misjudged."""
        if not self._finds:
            return []
        modes = self.distinct()
        logs = [log_softmax(mode.log_weights / 2) + mode.log_mass / 2 for mode in modes]
        chosen = resample(np.concatenate(logs), count, self._rng)
        draws = Population.joined([mode.draws for mode in modes])
        return [draws.take(self._rng.permutation(chosen))]

    def accounts_for(self, log_evidence: float) -> bool:
        """Whether the reliably found modes, in all K! labellings, hold about this much mass."""
        if self.scans.peaks is not None:
            # Scans have a verdict of their own, and see what tempering cannot.
            return True
        masses = [
            _heaviest(group).log_mass for group in self._groups if len(group) >= _RELIABLE_FINDS
        ]
        if not masses:
            return False
        log_labellings = math.lgamma(self._target.labels.k + 1)
        return bool(log_sum(np.array(masses)) + log_labellings > log_evidence - _UNACCOUNTED)


def _heaviest(finds: list[Mode]) -> Mode:
    return max(finds, key=lambda find: find.log_mass)
