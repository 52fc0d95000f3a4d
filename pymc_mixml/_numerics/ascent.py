"""Maximise a function from many starts at once, by BFGS with finite differences.

Each start keeps a factor F, with F F' an estimate of the inverse of minus the Hessian. With g the
gradient along the columns of F, a step is x <- x + F s, where s is the best of a few multiples of
g. With y the fall in g over that step, the BFGS update in product form is

    F <- F (I + s u'),    u = s / sqrt(s'y s's) - y / s'y.

Source: Nocedal and Wright (2006, chapter 6).
"""

from collections.abc import Callable

import numpy as np

# The multiples of a step that the line search tries.
_LENGTHS = np.array([4.0, 1.0, 0.3, 0.06, 6e-3, 2e-4])
# Finite differences for first and for second derivatives, in the units of the factors.
_GRADIENT_STEP, _HESSIAN_STEP = 1e-5, 0.05
# In the units of the factors, the longest step that is tried at full length.
_LONGEST_STEP = 30.0


def evaluations(size: int) -> int:
    """How often the function is evaluated for one start in one iteration."""
    return size + len(_LENGTHS)


def ascend(
    function: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    factors: np.ndarray,
    iterations: int,
    least_gain: float = 1e-4,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """BFGS from (S, D) points. ``function`` takes (D, B); ``factors``, (S, D, D), guess the scales.

    Returns the points, their values, factors F whose F F' is about the inverse of minus the
    Hessian, and the iterations made by all starts. Differences are taken along the columns of F, so
    that strong correlations do not spoil them.
    """
    points, factors, values = points.copy(), factors.copy(), function(points.T)

    def around(starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The gain at (S, any, D) offsets."""
        moved = (points[starts, None] + offsets).reshape(-1, points.shape[1])
        return (
            function(np.ascontiguousarray(moved.T)).reshape(offsets.shape[:2])
            - values[starts, None]
        )

    def slopes(starts: np.ndarray) -> np.ndarray:
        gains = around(starts, _GRADIENT_STEP * factors[starts].mT) / _GRADIENT_STEP
        # At the edge of the support, the slope in that direction counts as zero.
        return np.where(np.isfinite(gains), gains, 0.0)

    active, work = np.flatnonzero(np.isfinite(values)), 0
    slope = slopes(active) if len(active) else points[:0]
    for _ in range(iterations):
        if not len(active):
            break
        work += len(active)
        step = slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        shift = np.einsum("sij,sj->si", factors[active], step)
        gains = np.fmax(around(active, _LENGTHS[:, None] * shift[:, None]), -np.inf)
        going = gains.max(axis=1) > least_gain
        if not going.any():
            break
        length, active = _LENGTHS[gains.argmax(axis=1)][going, None], active[going]
        step, shift, before = length * step[going], length * shift[going], slope[going]
        points[active] += shift
        values[active] += gains.max(axis=1)[going]
        slope = slopes(active)
        curvature = np.sum(step * (before - slope), axis=1, keepdims=True)
        squared = np.sum(step * step, axis=1, keepdims=True)
        # The update in product form. Where the function is not concave, the factor is stretched.
        is_concave = curvature > 1e-3 * squared
        curvature = np.where(is_concave, curvature, squared / 4)
        u = (
            step / np.sqrt(curvature * squared)
            - np.where(is_concave, before - slope, step / 4) / curvature
        )
        factors[active] += shift[:, :, None] * u[:, None]
        slope = slope + u * np.sum(step * slope, axis=1, keepdims=True)
    return points, values, factors, work


def with_measured_curvature(
    function: Callable[[np.ndarray], np.ndarray], mode: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """A factor corrected by second differences along its columns, in size**2 + size evaluations.

    An ascent learns little of a direction in which it had no need to go, such as a flat ridge.
    """
    size, (i, j) = len(mode), np.triu_indices(len(mode))
    offsets = _HESSIAN_STEP * (factor[:, i] + factor[:, j] * (i != j))
    values = function(mode[:, None] + np.hstack([offsets, -offsets, np.zeros((size, 1))]))
    along = np.zeros((size, size))
    along[i, j] = along[j, i] = (
        2 * values[-1] - values[:-1].reshape(2, -1).sum(0)
    ) / _HESSIAN_STEP**2
    if not np.isfinite(along).all():
        return factor
    own = np.diag(along)
    curvatures, directions = np.linalg.eigh((along - own - own[:, None]) / 2 + 1.5 * np.diag(own))
    return factor @ directions / np.sqrt(np.where(curvatures > 0, curvatures.clip(1e-4), 1.0))
