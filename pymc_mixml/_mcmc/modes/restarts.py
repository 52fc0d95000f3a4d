"""Look for narrow modes by `scans`, and tell whether new ones are still turning up.

1. A few coarse scans of each coordinate show which are rough. For most models none is.
2. A restart scans one rough coordinate finely, from a random point. From each of the most prominent
   peaks it moves the other rough coordinates to their best, and then ascends.
3. Scans through the heaviest mode show its rivals, such as a spike beside a slab.

The modes that only one restart has found measure the chance that the next finds another (Good,
1953). Restarts go on until next to none of the heaviest modes is such a one. Fewer are needed if
the coordinates can be searched apart, or if the heaviest mode is as narrow as any can be.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_mixml._core.doubts import Code, Doubt
from pymc_mixml._mcmc.modes.mode import CountedDensity, Mode
from pymc_mixml._mcmc.modes.scans import Scanner, bends, is_rough, peaks
from pymc_mixml._numerics.resampling import evenly
from pymc_mixml._pymc.density.symmetry.labels import Sorter
from pymc_mixml._pymc.density.target import Peaks

# Step 1: its random points, its fraction of the search's usual time, and the places in a scan.
_TRIAL_POINTS, _TRIAL_FRACTION, _FEWEST_PLACES, _MOST_PLACES = 6, 0.02, 40, 512
# So many of those points set the places in a fine scan.
_ROUGHEST = 3
# Restarts in one round and at the least, and the peaks that each follows.
_RESTARTS, _FEWEST_RESTARTS, _FOLLOWED = 8, 16, 3
# Coordinates with this `Scanner.persistence` can be searched apart, by so many restarts each.
_PERSISTENT, _RESTARTS_FOR_EACH = 0.8, 12
# A single rough coordinate gets more, since its peaks may come and go with the smooth ones.
_RESTARTS_FOR_ONE = 48
# A fine scan takes no more than this fraction of the time for restarts, and so many places.
_ONE_SCAN, _MOST_FINE_PLACES = 1 / 60, 2**18
# A scan through a mode is so many times finer, since it must also weigh the peaks.
_FINER = 4
# So many of the heaviest modes are judged. So many of them may have been found only once.
_JUDGED, _MOST_LONE = 10, 1
# It is also enough that the heaviest was found so often, if it spans so few places of a grid,
# and no other mode is so many times narrower.
_OFTEN, _FEW, _NARROWER = 6, 4, 2.0
# Two ends are one mode unless the line between them falls so many nats below both.
_VALLEY, _PLACES_BETWEEN = 3.0, 12
# A peak is a rival if its mass is within so many nats of the heaviest mode's, and they lie so many
# times the narrower one's width apart. Nearer ones are within the reach of any sampler.
_RIVAL_NATS, _FAR = 5.0, 30.0
_MOST_RIVALS, _MOST_EXPANSIONS = 24, 8
# Modes so many nats lighter than the heaviest are not passed on, nor more than so many.
_NEGLIGIBLE, _MOST_KEPT = 12.0, 24
_STANDING_FOR_ALL = 16


class Scans(NamedTuple):
    # Each mode as often as it was found.
    finds: list[Mode]
    # For a sampler to jump between, if there are narrow ones.
    peaks: Peaks | None = None
    doubt: Doubt | None = None


@dataclass
class _Found:
    mode: Mode
    # The restarts that have led to it. An ascent from another mode's rival has the number zero.
    restarts: set[int] = field(default_factory=set)
    is_expanded: bool = False


class _Restarts:
    def __init__(self, density: CountedDensity, tempered: Sequence[np.ndarray]) -> None:
        self._density, self._rng, self._tempered = density, density.rng, tempered
        target = self._target = density.target
        # Most of a grid follows the first sample, and a quarter the rest.
        count = min(tempered[0].shape[1], 1000)
        later = np.hstack([x[:, :count] for x in tempered[1:] or tempered])
        sample = np.hstack([tempered[0][:, :count], self._rng.choice(later, count // 3, axis=1)])
        self._scanner = Scanner(density, sample.clip(-1e100, 1e100), target.whole_rows, self._rng)
        # Components are split and replaced by the search itself, and any two rival each other.
        self._rows = target.labels.shared
        self._coarse, self._count = _FEWEST_PLACES, 0
        # For each rough coordinate, the places in its scans.
        self.fine: dict[int, int] = {}
        # So many restarts are enough, if one scan shows all of a coordinate's peaks.
        self._enough = np.inf
        self.found: list[_Found] = []
        # Beside a spike, a slab may hold some mass and yet have no peak of its own.
        self.rival_rows = set(target.mixed_rows.tolist() if target.labels.k == 1 else ())

    def _random_point(self) -> np.ndarray:
        """From the first sample, which is the widest, half of the time."""
        which = int(self._rng.integers(len(self._tempered)) * self._rng.integers(2))
        point = self._rng.choice(self._tempered[which], axis=1)
        point[self._target.whole_rows] = point[self._target.whole_rows].round()
        return point

    def find_rough(self, modes: Sequence[Mode], usual: float, seconds: float) -> None:
        points = [*(x.point for x in modes), *(self._random_point() for _ in range(_TRIAL_POINTS))]
        each = self._target.seconds(256) / 256
        affordable = _TRIAL_FRACTION * usual / (each * len(points) * max(len(self._rows), 1))
        self._coarse = int(np.clip(affordable, _FEWEST_PLACES, _MOST_PLACES))
        grids = {row: self._scanner.grid(row, self._coarse) for row in self._rows}
        scans = self._scanner.scan([(x, row, grids[row]) for row in grids for x in points])
        most = int(min(_ONE_SCAN * seconds / each, _MOST_FINE_PLACES))
        roughest, are_resolved = {}, []
        for i, (row, grid) in enumerate(grids.items()):
            counts = [bends(grid, x) for x in scans[i * len(points) : (i + 1) * len(points)]]
            if is_rough(max(counts)):
                some = [points[j] for j in np.argsort(counts)[::-1][:_ROUGHEST]]
                self.fine[row], is_resolved = self._scanner.resolution(some, row, most)
                roughest[row] = some[0]
                are_resolved.append(is_resolved)
        if len(self.fine) == 1 and all(are_resolved):
            self._enough = _RESTARTS_FOR_ONE
        elif all(are_resolved) and all(itertools.starmap(self._persists, roughest.items())):
            self._enough = _RESTARTS_FOR_EACH * len(self.fine)

    def _persists(self, row: int, point: np.ndarray) -> bool:
        rows, points = list(self.fine), np.tile(point, (_TRIAL_POINTS, 1))
        for each in points[1:]:
            each[rows] = self._rng.choice(self._tempered[0], axis=1)[rows]
        return self._scanner.persistence(list(points), row, self._coarse) > _PERSISTENT

    def restart(self) -> None:
        """One round."""
        rows = np.resize(self._rng.permutation(list(self.fine)), _RESTARTS)
        self._follow([(self._random_point(), row) for row in rows], self._count + 1)
        self._count += _RESTARTS

    def _follow(self, firsts: list[tuple[np.ndarray, int]], number: int) -> None:
        """Scan from each point along its row. They count from ``number``, unless that is zero."""
        scanner, starts, numbers = self._scanner, [], []
        for i, (first, row) in enumerate(firsts):
            grid = scanner.grid(row, self.fine[row])
            for place in peaks(scanner.scan([(first, row, grid)])[0], 0.5)[:_FOLLOWED]:
                point = first.copy()
                point[row] = grid[place]
                for other in self._rng.permutation([x for x in self.fine if x != row]):
                    along = np.r_[point[other], scanner.grid(other, self.fine[other])]
                    point[other] = along[scanner.scan([(point, other, along)])[0].argmax()]
                starts.append(point)
                numbers.append(number and number + i)
        self._ascend(starts, numbers)

    def _ascend(self, starts: list[np.ndarray], numbers: list[int]) -> None:
        if not starts:
            return
        density, points, identity = self._density, np.array(starts), np.eye(self._target.size)
        ends = density.modes_from(points, self._scanner.widths(points)[:, None] * identity)
        pairs = [(end, number) for end, number in zip(ends, numbers, strict=True) if end]
        if not pairs:
            return
        widths = self._scanner.widths(np.array([end.point for end, _ in pairs]))
        for (end, number), own in zip(pairs, widths, strict=True):
            # BFGS learns nothing of a density that falls in steps.
            boxed = density.weighed(end.point, end.log_density, np.diag(own))
            self.record(boxed if boxed.log_mass > end.log_mass else end, number)

    def record(self, mode: Mode, number: int) -> None:
        same = self._same_as(mode)
        if same is None:
            self.found.append(same := _Found(mode))
        same.restarts.add(number)
        same.mode = max(same.mode, mode, key=lambda each: each.log_mass)
        self.found.sort(key=lambda each: -each.mode.log_mass)

    def _same_as(self, mode: Mode) -> _Found | None:
        if not self.found or not self.fine:
            level = (x for x in self.found if abs(x.mode.log_density - mode.log_density) < 0.01)
            return next(level, None)
        target, points = self._target, np.array([*(x.mode.point for x in self.found), mode.point]).T
        if target.labels.k > 1 and target.exchangeable:
            points = Sorter(target.labels, feature=0, sign=1)(points)
        gaps = np.abs(points[:, :-1] - points[:, -1:]) / self._scanner.ranges[:, None]
        # The nearest in the rough coordinates, and the nearest in all.
        for i in dict.fromkeys(x.sum(axis=0).argmin() for x in (gaps[list(self.fine)], gaps)):
            between = np.linspace(points[:, -1], points[:, i], _PLACES_BETWEEN, axis=1)
            between[target.whole_rows] = between[target.whole_rows].round()
            values = self._density(between)
            if values.min() > min(values[0], values[-1]) - _VALLEY:
                return self.found[i]
        return None

    def expand(self, found: _Found) -> None:
        """Ascend from the peaks of the scans through a mode."""
        scanner, point, rivals = self._scanner, found.mode.point, []
        found.is_expanded = True
        counts = dict.fromkeys(self._rows, self._coarse)
        counts |= {row: min(_FINER * x, _MOST_FINE_PLACES) for row, x in self.fine.items()}
        lines = [(point, row, scanner.grid_around(point, row, x)) for row, x in counts.items()]
        for (_, row, grid), values in zip(lines, scanner.scan(lines), strict=True):
            # Along a rough coordinate, deep valleys part even near neighbours.
            far = 0.0 if row in self.fine else _FAR
            rivals += [(gain, row, at) for gain, at in _rivals(grid, values, point[row], far)]
        starts = []
        for _, row, at in sorted(rivals, reverse=True)[:_MOST_RIVALS]:
            starts.append(point.copy())
            starts[-1][row] = at
            self.rival_rows |= {row} - self.fine.keys()
        self._ascend(starts, [0] * len(starts))
        self._follow([(point, row) for row in self.fine], 0)

    def is_finished(self) -> bool:
        counts = [count for each in self.found if (count := len(each.restarts - {0}))]
        if self._count < _FEWEST_RESTARTS or counts[:1] == [1]:
            return False
        if self._count >= self._enough:
            return True
        if counts and len(self.found[0].restarts) >= _OFTEN and self._is_narrow():
            # A heavier mode would be no harder to find.
            return True
        return counts[:_JUDGED].count(1) <= _MOST_LONE

    def _is_narrow(self) -> bool:
        """Whether the heaviest mode spans few places of a grid, and no other is much narrower."""
        rows, points = list(self.fine), np.array([x.mode.point for x in self.found[:_MOST_KEPT]])
        widths = self._scanner.widths(points)[:, rows]
        places = 2 * widths[0] / self._scanner.ranges[rows] * list(self.fine.values())
        return bool(np.all((places <= _FEW) & (widths[0] <= _NARROWER * widths.min(axis=0))))

    def heaviest(self) -> list[_Found]:
        lightest = max((each.mode.log_mass for each in self.found), default=0.0) - _NEGLIGIBLE
        return [each for each in self.found[:_MOST_KEPT] if each.mode.log_mass > lightest]

    def peaks_of(self, modes: Sequence[Mode]) -> Peaks:
        rows, points = sorted({*self.fine, *self.rival_rows}), np.array([x.point for x in modes])
        widths = self._scanner.widths(points)
        return Peaks(np.array(rows), points.T[rows], widths.T[rows], self._scanner.ranges[rows])


def _rivals(
    grid: np.ndarray, values: np.ndarray, own: float, far: float
) -> list[tuple[float, float]]:
    """Of a scan through a mode: other peaks' log masses against the mode's, and their places."""
    # Beside a spike, a slab may be no more than a shoulder.
    if len(places := peaks(values, 1e-9)) < 2:
        return []
    places = np.sort(places)
    valleys = [a + values[a:b].argmin() for a, b in itertools.pairwise(places)]
    masses = np.logaddexp.reduceat(values + np.log(np.gradient(grid)), [0, *valleys])
    widths, home = np.exp(masses - values[places]), np.searchsorted(grid[valleys], own)
    is_far = np.abs(grid[places] - own) + widths > far * np.minimum(widths, widths[home])
    # A peak that falls on one place of the grid may be far narrower than that shows.
    is_far |= values[places] > values[places[home]] + _RIVAL_NATS
    # A spike counts however light it is here, since the other coordinates may adapt to it.
    may_matter = (masses > masses[home] - _RIVAL_NATS) | (_FAR * widths < widths[home])
    chosen = is_far & may_matter & (np.arange(len(places)) != home)
    return list(zip(masses[chosen] - masses[home], grid[places[chosen]], strict=True))


def hiding_modes(density: CountedDensity, prior: np.ndarray, point: np.ndarray) -> list[str]:
    """The variables along which scans through a point are rough, or show a far peak that matters.

    For a model too large for restarts. Of a long variable, some coordinates stand for all.
    """
    names = np.array(density.target.names)
    rows = density.target.labels.shared
    some = (rows[names[rows] == name] for name in dict.fromkeys(names[rows]))
    scanner = Scanner(density, prior.clip(-1e100, 1e100), density.target.whole_rows, density.rng)
    chosen = [row for own in some for row in own[evenly(len(own), _STANDING_FOR_ALL)]]
    lines = [(point, row, scanner.grid_around(point, row, 2 * _FEWEST_PLACES)) for row in chosen]
    with np.errstate(all="ignore"):
        found = [
            names[row].item()
            for (_, row, grid), values in zip(lines, scanner.scan(lines), strict=True)
            if is_rough(bends(grid, values)) or _rivals(grid, values, point[row], _FAR)
        ]
    return list(dict.fromkeys(found))


def scan(
    density: CountedDensity,
    tempered: Sequence[np.ndarray],
    best: Sequence[Mode],
    usual: float,
    seconds: float,
) -> Scans:
    """``best`` holds the heaviest mode so far, if any, from a search of ``usual`` nominal seconds.

    ``tempered`` is as for that search. Only a rough density takes up to ``seconds``.
    """
    restarts, limit = _Restarts(density, tempered), density.spent + seconds
    with np.errstate(all="ignore"):
        restarts.find_rough(best, usual, seconds)
        for mode in best:
            restarts.record(mode, 0)
        is_finished = not restarts.fine
        while not is_finished and density.spent < limit:
            restarts.restart()
            is_finished = restarts.is_finished()
        for _ in range(_MOST_EXPANSIONS):
            # Where one mode has rivals, so have they.
            heavy = restarts.heaviest()[: None if restarts.rival_rows else 1]
            if unexpanded := [each for each in heavy if not each.is_expanded]:
                restarts.expand(unexpanded[0])
        if not restarts.found or not (restarts.fine or restarts.rival_rows):
            return Scans([])
        kept = restarts.heaviest()
        narrow = restarts.peaks_of([each.mode for each in kept])
    finds = [each.mode for each in kept for _ in each.restarts]
    if is_finished:
        return Scans(finds, narrow)
    names = list(dict.fromkeys(density.target.names[row] for row in restarts.fine))
    sentence = f"The search is unfinished: new modes along {names} were still turning up."
    cure = "Raise budget=, or narrow the priors of those variables."
    return Scans(finds, narrow, Doubt(Code.UNFINISHED_SEARCH, sentence, cure))
