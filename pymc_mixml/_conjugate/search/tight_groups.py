"""Find a few close rows among many, which a subsample loses and random seeds seldom hit.

In the order of a k-d tree's leaves (Friedman, Bentley and Finkel, 1977), the rows of a tight group
stand side by side. So a run of them has a far smaller variance than a longer run around it. The
rows in the middle of the tightest runs are seeds. A seed's nearest rows become a new group if that
raises log p(y, z), or nearly does. This takes n log n steps, and sees every row.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree
from scipy.special import entr, softmax

from pymc_mixml._conjugate.mixture import Mixture
from pymc_mixml._conjugate.search.variational_em import LocalModes, ascend_to_convergence
from pymc_mixml._core.runtime import remembered

# The lengths of the runs, how many times longer the run around each is, and the seeds for each.
_RUN_LENGTHS, _AROUND, _SEEDS = np.array([4, 16, 64]), 8, 3
# The sizes tried for a group. The search itself finds smaller ones, and those among fewer rows.
_SIZES, _FEWEST_ROWS = np.array([6, 8, 11, 16, 22, 32, 45, 64, 90, 128]), 256
# A group still counts if it does worse than an empty component by fewer nats than this.
_MARGIN = 3.0


def seeds_of(points: np.ndarray) -> np.ndarray:
    """A few of (n, any) points whose neighbours are far closer than is usual around them."""
    order = KDTree(points, leafsize=2, compact_nodes=False).indices
    sums = np.vstack([np.zeros(points.shape[1]), points[order].cumsum(axis=0)])
    squares = np.r_[0.0, np.einsum("ij,ij->i", points, points)[order].cumsum()]

    def variances(starts: np.ndarray, length: int) -> np.ndarray:
        means = (sums[starts + length] - sums[starts]) / length
        mean_squares = (squares[starts + length] - squares[starts]) / length
        return (mean_squares - np.einsum("ij,ij->i", means, means)).clip(1e-9)

    middles = []
    for length in _RUN_LENGTHS[len(points) >= _AROUND * _RUN_LENGTHS]:
        starts, around = np.arange(0, len(points) - length + 1, length // 2), _AROUND * length
        outer = (starts - (around - length) // 2).clip(0, len(points) - around)
        ratios = variances(starts, length) / variances(outer, around)
        for _ in range(_SEEDS):
            best = starts[ratios.argmin()]
            middles.append(best + length // 2)
            ratios[np.abs(starts - best) < around] = np.inf
    return np.unique(order[middles])


@remembered
def _nearest_rows(points: np.ndarray) -> np.ndarray:
    """(seeds, any), the closest first."""
    distances = np.einsum("ij,ij->i", points, points) - 2 * points[seeds_of(points)] @ points.T
    near = np.argpartition(distances, _SIZES[-1], axis=1)[:, : _SIZES[-1]]
    return np.take_along_axis(near, np.take_along_axis(distances, near, 1).argsort(axis=1), 1)


def _birth(mixture: Mixture, parent: LocalModes, nearest: np.ndarray) -> np.ndarray | None:
    """The statistics of a mode's groups and the best new one, (1, groups + 1, D), or None."""
    is_used = parent.statistics[0, :, 0] > 0.5
    natural, groups = parent.natural[0, is_used], parent.statistics[0, is_used]
    # The mode may be that of a subsample.
    groups = groups * mixture.n / groups[:, 0].sum()
    rows = mixture.components.features.T[nearest]
    shares, included = softmax(rows @ natural.T, axis=2), np.arange(_SIZES[-1]) < _SIZES[:, None]
    taken = (included[:, None] * shares.mT[:, None]) @ rows[:, None]
    born = np.concatenate([groups - taken, taken.sum(axis=2, keepdims=True)], axis=2)
    born = born.reshape(-1, *born.shape[2:])
    with_empty = np.vstack([groups, np.zeros(groups.shape[1])])
    sized = mixture.resized(len(with_empty))
    with np.errstate(all="ignore"):
        # The rows that are taken no longer have a choice of groups.
        entropies = (entr(shares).sum(axis=2) @ included.T).ravel()
        gains = sized.log_joint(born) - entropies - sized.log_joint(with_empty[None])
    # A group that gives up most of its rows is the tight one already.
    is_new = (born[:, :-1, 0] > groups[:, 0] / 2).all(axis=1) & np.isfinite(gains)
    gains = np.where(is_new, gains, -np.inf)
    return born[gains.argmax(), None] if gains.max() > -_MARGIN else None


def with_tight_groups(
    mixture: Mixture, found: Mapping[int, LocalModes], allowance: float, rng: np.random.Generator
) -> dict[int, LocalModes]:
    """Modes on all the rows, by their number of groups: the best found, with tight groups added."""
    points, added = mixture.components.coordinates, dict[int, LocalModes]()
    if mixture.n < _FEWEST_ROWS or mixture.k == 1 or not points.size:
        return added
    nearest = _nearest_rows(points)
    for groups in range(1, mixture.k):
        parents = (each[groups] for each in (found, added) if groups in each)
        births = (_birth(mixture, parent, nearest) for parent in parents if len(parent.bound))
        if starts := [x for x in births if x is not None and x.shape[1] == groups + 1]:
            sized = mixture.resized(groups + 1)
            added[groups + 1] = ascend_to_convergence(sized, np.concatenate(starts), allowance, rng)
    return added
