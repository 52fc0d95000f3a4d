"""A normal approximation to a posterior, from draws x and the gradients g of the log density there.

For a normal posterior Cov(g) is the inverse of Cov(x). The covariance S that best reconciles the
two solves S Cov(g) S = Cov(x), which minimises a Fisher divergence (Seyboldt, Carlson and
Carpenter, in nutpie). It is exact for a normal posterior from as many draws as dimensions, where
the draws alone would need the square of that.

Each coordinate is first scaled by sqrt(sd(x) / sd(g)). Half of the draws then give the axes of S,
and the other half the scale along each, so that an axis that is only noise drops out.
"""

from dataclasses import dataclass, replace

import numpy as np

# An axis is kept if its log scale is further from zero than this.
_LEAST_LOG_SCALE = 0.05
# With more coordinates, the axes would cost more than they save.
_MOST_WITH_AXES = 2500


@dataclass(frozen=True)
class Normal:
    """x = mean + scale (u + axes (stretch - 1) axes^T u), for standard normal scores u."""

    # (size, 1), or (size, B) for one to each chain.
    mean: np.ndarray
    scale: np.ndarray
    # Orthonormal, (size, R), and (R, 1).
    axes: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, mean: np.ndarray, scale: np.ndarray) -> "Normal":
        return cls(mean, scale, np.zeros((len(mean), 0)), np.zeros((0, 1)))

    def _stretched(self, values: np.ndarray, power: int) -> np.ndarray:
        if not len(self.stretch):
            return values
        return values + self.axes @ ((self.stretch**power - 1) * (self.axes.T @ values))

    def points(self, scores: np.ndarray) -> np.ndarray:
        return self.mean + self.scale * self._stretched(scores, 1)

    def scores(self, points: np.ndarray) -> np.ndarray:
        return self._stretched((points - self.mean) / self.scale, -1)

    def in_scores(self, gradients: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
        """The gradient of the scores' log density, from that of the points'."""
        return self._stretched(self.scale * gradients, 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The coordinates, and the vectors by which each is multiplied."""
        return self.axes.shape

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Of the points with these scores."""
        log_volume = (
            np.log(np.sqrt(2 * np.pi) * self.scale).sum(axis=0) + np.log(self.stretch).sum()
        )
        return -np.square(scores).sum(axis=0) / 2 - log_volume

    def widened(self, factor: float) -> "Normal":
        return replace(self, scale=factor * self.scale)


def scales(
    points: np.ndarray, gradients: np.ndarray, axis: int, otherwise: np.ndarray
) -> np.ndarray:
    """sqrt(sd(x) / sd(g)) along an axis, where both vary."""
    with np.errstate(all="ignore"):
        found = np.sqrt(points.std(axis) / gradients.std(axis))
    return np.where((found > 0) & (found < np.inf) & (np.ptp(points, axis) > 0), found, otherwise)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(1e-14 * values[-1]) ** power @ vectors.T


def fit_normal(points: np.ndarray, gradients: np.ndarray) -> Normal:
    """From (size, draw, chain) arrays."""
    size, half = len(points), points.shape[2] // 2
    flat_points, flat_gradients = points.reshape(size, -1), gradients.reshape(size, -1)
    # Where the density is flat, the draws alone give the scale.
    scale = scales(flat_points, flat_gradients, 1, flat_points.std(axis=1) + 1e-100)[:, None]
    normal = Normal.diagonal(flat_points.mean(axis=1, keepdims=True), scale)
    if size > _MOST_WITH_AXES:
        return normal
    x, g = points / scale[..., None], gradients * scale[..., None]
    # A little of the identity keeps directions that the draws do not span at their scale.
    ridge = 1e-6 * np.eye(size)
    of_x, of_g = (np.cov(each[..., :half].reshape(size, -1)) + ridge for each in (x, g))
    root = _power(of_g, 0.5)
    inverse = np.linalg.inv(root)
    axes = np.linalg.eigh(inverse @ _power(root @ of_x @ root, 0.5) @ inverse)[1]
    x, g = (axes.T @ each[..., half:].reshape(size, -1) for each in (x, g))
    stretch = scales(x, g, 1, np.ones(size))
    kept = np.abs(np.log(stretch)) > _LEAST_LOG_SCALE
    return replace(normal, axes=axes[:, kept], stretch=stretch[kept, None])
