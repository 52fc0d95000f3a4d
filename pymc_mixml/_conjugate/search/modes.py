"""The modes of a mixture's posterior, and the lower bound on the evidence that they give.

1. `split_merge_em` searches for local modes, on a subsample if there are many rows, and
   `tight_groups` looks through all the rows for small groups that it may have missed.
2. `variational_em` refines the best of them on all the rows.
3. `floor` bounds each one's mass from below, and drops any that overlaps a better one.

Then log p(y) >= log sum_m exp(log_mass_m), which is `Modes.floor`. Those files give the sources.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.gibbs.chains import for_warm_up, short_runs, starts_given
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._conjugate.search.annealing import is_multimodal
from pymc_mixml._conjugate.search.floor import (
    Floors,
    apart,
    floor_of_many,
    floors_of,
    responsibilities_at,
)
from pymc_mixml._conjugate.search.split_merge_em import MOST_MODES, WINDOW, ModeSearch, in_slots
from pymc_mixml._conjugate.search.tight_groups import with_tight_groups
from pymc_mixml._conjugate.search.variational_em import (
    LocalModes,
    ascend,
    ascend_to_convergence,
    ascent_cost,
)
from pymc_mixml._core import costs
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.labellings import reordered
from pymc_mixml._numerics.resampling import resample

# The search sees a subsample of this size. Its modes are refined on samples that grow by a factor.
SEARCHED_ROWS, _GROWTH = 4000, 8
# A subsample also gets up to so many outliers, which may be a group of their own.
_MOST_OUTLIERS = 32
# The search of one column is worth this many Gibbs sweeps. More columns leave more places to hide.
_SWEEPS = 3000
# On a handful of rows those sweeps buy too few passes for a multimodal search to settle.
_SECONDS_TO_SETTLE = 0.25
# The draws in each step of variational EM on all the rows.
_FINAL_STEPS = (4, 8, 16)
# The most responsibilities held at once, to limit memory.
_MOST_NUMBERS = 4_000_000
# Nats under the evidence at which a mode no longer counts.
_NEGLIGIBLE = 8.0
# A shorter list of modes is taken to be complete.
_LONG_LIST = 16
# A group of at most so many rows is taken to be outliers, all of which a subsample has already.
_OUTLYING_GROUP = 5


class Modes(NamedTuple):
    """M modes that share no partition, the best first."""

    statistics: np.ndarray  # (M, K, D)
    log_mass: np.ndarray  # (M,), a lower bound on each one's part of the evidence
    spent: float = 0.0
    # False if the search has reason to think that there are better ones.
    settled: bool = True

    @property
    def floor(self) -> float:
        return float(log_sum(self.log_mass)) if len(self.log_mass) else -np.inf

    @property
    def log_remainder(self) -> float:
        """A guess at the mass of the modes that a long list leaves out: its last quarter's."""
        count = len(self.log_mass)
        return float(log_sum(self.log_mass[-(count // 4) :])) if count >= _LONG_LIST else -np.inf

    def rivals(self, log_evidence: float) -> float:
        """The least fraction of this evidence that lies in the modes after the best."""
        return float(np.exp(np.minimum(self.log_mass[1:] - log_evidence, 0.0)).sum())

    def major(self, log_evidence: float) -> np.ndarray:
        """The statistics of those that count, beside this evidence."""
        return self.statistics[self.log_mass > log_evidence - _NEGLIGIBLE]

    def starts(self, mixture: Mixture, count: int, rng: np.random.Generator) -> Draws:
        """Draws from the modes, in proportion to their bounds."""
        return starts_given(mixture, self.statistics[resample(self.log_mass, count, rng)], rng)


def rows_for_search(points: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """About so many of (n, any) standardised points, with those that lie far out."""
    if len(points) <= most:
        return np.arange(len(points))
    rows = rng.choice(len(points), most, replace=False)
    radius = np.einsum("ij,ij->i", points, points)
    far = np.argpartition(-radius, _MOST_OUTLIERS)[:_MOST_OUTLIERS]
    # The mere tail of a group would make it seem heavy-tailed.
    return np.union1d(far[radius[far] > 1.5 * np.quantile(radius[rows], 0.999)], rows)


def _for_search(mixture: Mixture, rng: np.random.Generator, most: int = SEARCHED_ROWS) -> Mixture:
    if mixture.n <= most:
        return mixture
    return mixture.subset(rows_for_search(mixture.components.coordinates, most, rng))


def _worthwhile(small: Mixture, allowance: float) -> float:
    worth = _SWEEPS * small.components.coordinates.shape[1] ** 3 * small.sweep_cost
    return min(allowance, max(worth, _SECONDS_TO_SETTLE) if is_multimodal(small) else worth)


def _along_data(mixture: Mixture, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Responsibilities and parameters, relabelled so that equal groups get equal labels."""
    responsibilities = responsibilities_at(mixture, natural)
    if not mixture.exchangeable:
        return responsibilities, natural
    sizes = responsibilities.sum(axis=2)
    position = responsibilities @ mixture.components.coordinates[:, 0] / (sizes + 1e-300)
    orders = np.where(sizes > 0.5, position, np.inf).argsort(axis=1)
    return reordered(responsibilities, orders), reordered(natural, orders)


def _distinct(mixture: Mixture, local_modes: LocalModes) -> Modes:
    batch = _MOST_NUMBERS // (mixture.n * mixture.k)
    if batch or not mixture.exchangeable:
        pieces = np.array_split(local_modes.natural, -(-len(local_modes.bound) // max(batch, 1)))
        parts = [floors_of(mixture, *_along_data(mixture, natural)) for natural in pieces]
        floors = Floors(*map(np.concatenate, zip(*parts, strict=True)))
    else:
        floors = floor_of_many(mixture, local_modes.natural[0])
    order = np.argsort(-floors.log_mass)
    order = order[floors.log_mass[order] >= floors.log_mass.max() - WINDOW]
    order = order[apart(floors.pinned[order], mixture.k)]
    return Modes(floors.statistics[order], floors.log_mass[order])


def find_modes(
    mixture: Mixture,
    allowance: float,
    rng: np.random.Generator,
    initial_values: Iterable[np.ndarray] = (),
) -> Modes:
    """Search for about ``allowance`` nominal seconds at most, and less on a simple problem.

    ``initial_values`` are statistics to start from too, each (any number of groups, D).
    Hyperparameters are held where short chains take them, and the floor is then that of the
    evidence given those.
    """
    if mixture.has_hyperprior:
        run = short_runs(for_warm_up(mixture, rng), 8, 1, 20, rng)
        mixture = mixture.fixing(np.median(run.draws.flat().hyper, axis=0))
    k, spent, settled = mixture.k, 0.0, True
    starts: list[np.ndarray] = []
    local_modes: dict[int, LocalModes] = {}
    # Where only the weights are unknown, their likelihood is concave.
    if k > 1 and mixture.n > 1 and mixture.components.width:
        small = _for_search(mixture, rng)
        allowance = _worthwhile(small, allowance)
        search = ModeSearch(small, allowance, rng)
        for grouping in initial_values:
            if small is mixture:
                search.add_grouping(grouping)
            elif len(grouping) <= k:
                starts.append(in_slots(mixture, grouping[None]))
            else:
                # A small group must not shrink to nothing.
                factors = np.maximum(small.n / mixture.n, 1 / grouping[:, :1].clip(1))
                search.add_grouping(grouping * factors)
        search.start_afresh()
        search.run()
        spent, settled, local_modes = search.spent, search.is_settled(), search.local_modes
        tight = with_tight_groups(mixture, local_modes, allowance / 8, rng)
        starts += [in_slots(mixture, each.statistics) for each in tight.values()]
    modes = modes_among(mixture, local_modes, allowance, rng, starts)
    return modes._replace(spent=spent + modes.spent, settled=settled)


def modes_among(
    mixture: Mixture,
    found: Mapping[int, LocalModes],
    allowance: float,
    rng: np.random.Generator,
    initial_values: Sequence[np.ndarray] = (),
) -> Modes:
    """From a search's local modes by their number of groups, and from any (S, K, D) statistics."""
    k, whole = mixture.k, mixture.components.features.sum(axis=1)
    starts = [np.tile(whole / k, (1, k, 1)), *initial_values]
    group_counts = [t for t in found if t <= k]
    each = ascent_cost(mixture, _FINAL_STEPS) + costs.responsibilities(
        k, mixture.n, mixture.n_statistics
    )
    most = int(np.clip(allowance / 4 / each, 2, MOST_MODES))
    for groups in group_counts:
        # A quarter as many starts for each group fewer.
        count = max(1, most >> 2 * (max(group_counts) - groups))
        starts.append(in_slots(mixture, found[groups].statistics[:count]))
    statistics = np.concatenate(starts)
    local_modes = ascend(mixture, statistics, _FINAL_STEPS, rng)
    spent = len(statistics) * ascent_cost(mixture, _FINAL_STEPS)
    each = 3 * costs.responsibilities(k, mixture.n, mixture.n_statistics)
    local_modes = local_modes.best(int(np.clip(allowance / 4 / each, 1, 2 * MOST_MODES)))
    if not len(local_modes.bound):
        local_modes = LocalModes(np.zeros(statistics[:1].shape), statistics[:1], np.zeros(1))
    spent += 10 * costs.BATCH + len(local_modes.bound) * each
    return _distinct(mixture, local_modes)._replace(spent=spent)


def modes_by_groups(
    mixture: Mixture, allowance: float, rng: np.random.Generator
) -> dict[int, LocalModes]:
    """The best groupings of all the rows into 1, ..., K groups, as far as they have a mode."""
    small = _for_search(mixture, rng)
    search = ModeSearch(small, _worthwhile(small, allowance), rng, every_size=True)
    search.start_afresh()
    search.run()
    found = {t: each for t, each in sorted(search.local_modes.items()) if t <= mixture.k}
    while small.n < mixture.n:
        # Overlapping groups settle slowly, so most of that is done on samples.
        before, small = small.n, _for_search(mixture, rng, _GROWTH * small.n)
        most = int(np.clip(10 * SEARCHED_ROWS / before, 1, 6))
        for t, local_modes in found.items():
            sizes = local_modes.statistics[:most, :, :1]
            growth = np.where(sizes > _OUTLYING_GROUP, small.n / before, 1.0)
            starts = local_modes.statistics[:most] * growth
            found[t] = ascend_to_convergence(small.resized(t), starts, allowance / 2, rng)
    for t, tight in with_tight_groups(mixture, found, allowance / 8, rng).items():
        found[t] = LocalModes.join([tight, found[t]]).best(MOST_MODES) if t in found else tight
    found = {
        t: local_modes.take(local_modes.statistics[..., 0].min(axis=1) > 0.5)
        for t, local_modes in sorted(found.items())
    }
    return {t: local_modes for t, local_modes in found.items() if len(local_modes.bound)}
