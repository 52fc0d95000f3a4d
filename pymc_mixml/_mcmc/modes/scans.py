"""Scans of a log density along single coordinates, which show modes that no slope leads to.

A scan holds all coordinates but one, and takes that one through a fine grid. A frequency, a delay
or a change point gives a scan that bends up and down many times: we call that coordinate rough.
Peaks are ranked by their topographic prominence, the fall that parts each from any higher one. So
a narrow peak on the flank of a broad one ranks high, though it is lower until the rest adapts.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.signal import find_peaks

# The fractions of a sample at which a grid's spacing may change.
_KNOTS = np.r_[0.0, 0.004, 0.015, 0.04, np.linspace(0.1, 0.9, 9), 0.96, 0.985, 0.996, 1.0]
# Distances from a point, in units of the coordinate's range, at which its own peak is measured.
_NEAR = 3.0 ** -np.arange(1, 22)
# A scan is rough if it bends so many times, each by so many nats.
_ROUGH_BENDS, _BEND_NATS = 12, 0.25
# A grid is fine enough once twice as many points show fewer than so many times the bends.
_COARSEST, _MORE_BENDS = 256, 1.4

LogDensity = Callable[[np.ndarray], np.ndarray]


class Scanner:
    """Grids follow the quantiles of ``sample``, (size, B). Rows in ``whole`` hold whole numbers."""

    def __init__(
        self, density: LogDensity, sample: np.ndarray, whole: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._density, self._whole, self._rng = density, whole, rng
        self._knots = np.quantile(sample, _KNOTS, axis=1).T
        self.ranges = self._knots[:, -3] - self._knots[:, 2] + 1e-100

    def grid(self, row: int, count: int) -> np.ndarray:
        """Sorted, with a random offset."""
        grid = np.interp((np.arange(count) + self._rng.random()) / count, _KNOTS, self._knots[row])
        return np.unique(np.round(grid)) if row in self._whole else grid

    def grid_around(self, point: np.ndarray, row: int, count: int) -> np.ndarray:
        """The same, with places at every scale around the point's own, and around zero."""
        offsets = self.ranges[row] * np.r_[0.0, _NEAR, -_NEAR]
        grid = np.r_[self.grid(row, count), point[row] + offsets, offsets]
        return np.unique(np.round(grid) if row in self._whole else grid)

    def scan(self, lines: Sequence[tuple[np.ndarray, int, np.ndarray]]) -> list[np.ndarray]:
        """The log density along each (point, row, grid)."""
        values, batch = list[np.ndarray](), list[np.ndarray]()
        for position, (point, row, grid) in enumerate(lines):
            batch.append(np.repeat(point[:, None], len(grid), axis=1))
            batch[-1][row] = grid
            if position == len(lines) - 1 or sum(x.size for x in batch) > 1_000_000:
                ends = np.cumsum([x.shape[1] for x in batch])
                values += np.split(self._density(np.hstack(batch)), ends[:-1])
                batch = []
        return values

    def widths(self, points: np.ndarray) -> np.ndarray:
        """For (S, size) points, how far along each coordinate the density falls by half a nat."""
        size, steps = points.shape[1], np.r_[_NEAR, -_NEAR]
        offsets = (np.diag(self.ranges)[:, :, None] * steps).reshape(size, -1)
        moved = (points.T[:, :, None] + offsets[:, None]).reshape(size, -1)
        around = self._density(moved).reshape(len(points), -1)
        falls = self._density(np.ascontiguousarray(points.T))[:, None] - around
        # On each side, the longest step that no shorter one has fallen before.
        is_beyond = ~(np.abs(falls.reshape(len(points), size, 2, -1)) < 0.5)
        is_within = ~np.logical_or.accumulate(is_beyond[..., ::-1], axis=3)[..., ::-1]
        return self.ranges * 1.5 * np.where(is_within, _NEAR, _NEAR[-1]).max(axis=3).mean(axis=2)

    def resolution(self, points: Sequence[np.ndarray], row: int, most: int) -> tuple[int, bool]:
        """The places that a grid needs to show most of these scans' bends, and if it has them."""
        count, before = _COARSEST, 0
        while count <= most or count == _COARSEST:
            grid = self.grid(row, count)
            now = sum(bends(grid, x) for x in self.scan([(point, row, grid) for point in points]))
            if now < _MORE_BENDS * before:
                return count // 2, True
            count, before = 2 * count, max(now, 1)
        return count // 2, False

    def persistence(self, points: Sequence[np.ndarray], row: int, count: int) -> float:
        """From zero to one: how alike the bends along a row are, at each point and the next."""
        grid = self.grid(row, count)
        bulges = [_bulges(grid, x) for x in self.scan([(point, row, grid) for point in points])]
        products = np.sign(bulges[1:]) * np.sign(bulges[:-1])
        return float(products.sum() / (np.abs(products).sum() + 1))


def _bulges(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each inner value lies above its neighbours' chord, or zero if that is little."""
    with np.errstate(all="ignore"):
        share = np.diff(grid)[:-1] / (grid[2:] - grid[:-2])
        bulges = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
        is_clear = np.abs(bulges) > _BEND_NATS + 1e-9 * np.abs(values[1:-1])
    return np.where(is_clear & np.isfinite(bulges), bulges, 0.0)


def bends(grid: np.ndarray, values: np.ndarray) -> int:
    """How often a scan changes between bulging above its chords and sagging below them."""
    bulges = _bulges(grid, values)
    return int(np.count_nonzero(np.diff(bulges[bulges != 0] > 0)))


def is_rough(count: int) -> bool:
    return count >= _ROUGH_BENDS


def peaks(values: np.ndarray, least_prominence: float) -> np.ndarray:
    """The places of a scan's peaks, the most prominent first."""
    if not (is_finite := np.isfinite(values)).any():
        return np.zeros(0, dtype=int)
    floor = values[is_finite].min() - 1
    padded = np.r_[floor, np.where(is_finite, values, floor), floor]
    places, found = find_peaks(padded, prominence=least_prominence)
    return places[np.argsort(-found["prominences"], kind="stable")] - 1
