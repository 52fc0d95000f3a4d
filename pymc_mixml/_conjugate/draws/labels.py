"""Give a mixture's draws labels that mean the same in all of them.

With r a draw's responsibilities and q a reference's, the draw takes the order that maximises

    sum over rows i and labels j of q[j, i] r[order[j], i],

the expected number of rows on which the two agree (Papastamoulis and Iliopoulos 2010). A row counts
at most one, so a spare component cannot push a distinct group from its label. The first reference
is the draw nearest to the mean co-clustering matrix (Dahl 2006), and the later ones are means of
the relabelled draws. A sample of the rows from every group stands for all.
"""

import numpy as np

from pymc_mixml._conjugate.allocations import members
from pymc_mixml._conjugate.mixture import Draws, Mixture
from pymc_mixml._numerics.labellings import assign, reordered
from pymc_mixml._numerics.resampling import evenly

_ROWS_PER_GROUP = 40
# The draws behind a reference, and how often it is renewed.
_PILOT, _ROUNDS = 48, 2
_PIECE = 500
# Responsibilities behind the components' positions along the data, and the most rows among them.
_POSITION_NUMBERS, _POSITION_ROWS = 50_000, 5000


def responsibilities(mixture: Mixture, draws: Draws) -> np.ndarray:
    """(S, K, n) of flat draws, in single precision."""
    terms = mixture.log_terms(mixture.natural(draws))
    terms -= terms.max(axis=1, keepdims=True)
    odds = np.exp(terms.clip(-60.0).astype(np.float32))
    return np.divide(odds, odds.sum(axis=1, keepdims=True), out=odds)


def sample_of_rows(mixture: Mixture, draw: Draws, most: int) -> tuple[Mixture, np.ndarray]:
    """The mixture on some rows from each of a draw's groups, and how many each stands for."""
    if mixture.n <= most:
        return mixture, np.ones(mixture.n)
    labels = mixture.log_terms(mixture.natural(draw)[None])[0].argmax(axis=0)
    rows, weights = members(labels, mixture.k, most)
    return mixture.subset(rows), weights


def _agreeing(table: np.ndarray, reference: np.ndarray) -> np.ndarray:
    count, k, n = table.shape
    return assign(-(table.reshape(-1, n) @ reference.T).reshape(count, k, k).mT)


def nearest_orders(mixture: Mixture, draws: Draws, others: Draws) -> np.ndarray:
    """The orders that make each of S draws agree most with its own of S others."""
    own, theirs = np.split(responsibilities(mixture, Draws.join([draws, others])), 2)
    return assign(-theirs @ own.mT)


def _most_typical(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    count, k, n = table.shape
    flat = table.reshape(-1, n)
    # Scalar products of the draws' co-clustering matrices.
    products = np.square((flat * weights) @ flat.T).reshape(count, k, -1).sum(axis=1)
    products = products.reshape(count, count, k).sum(axis=2)
    return table[np.argmin(np.diag(products) - 2 * products.mean(axis=1))]


def _along_data(mixture: Mixture, draws: Draws) -> np.ndarray:
    """The order of relabelled components along the data's first coordinate."""
    some = mixture.subset(evenly(mixture.n, _POSITION_ROWS))
    chosen = evenly(draws.shape[0], max(_POSITION_NUMBERS // (some.k * some.n), 8))
    mean = responsibilities(some, draws.take(chosen)).mean(axis=0, dtype=float)
    return np.argsort(mean @ some.components.coordinates[:, 0] / mean.sum(axis=1))


def relabelled(mixture: Mixture, draws: Draws, like: Draws | None = None) -> Draws:
    """Flat draws, numbered as the relabelled draws ``like`` are, or else along the data."""
    return draws if mixture.k == 1 else draws.permuted(stable_orders(mixture, draws, like))


def stable_orders(mixture: Mixture, draws: Draws, like: Draws | None = None) -> np.ndarray:
    """The orders that do that, (S, K)."""
    guide = draws if like is None else like
    guide = guide.take(evenly(guide.shape[0], _PILOT))
    some, weights = sample_of_rows(mixture, guide.take(0), _ROWS_PER_GROUP * mixture.k)
    pilot, weights = responsibilities(some, guide), weights.astype(np.float32)
    reference = pilot.mean(axis=0)
    if like is None:
        reference = _most_typical(pilot, weights)
        for _ in range(_ROUNDS):
            reference = reordered(pilot, _agreeing(pilot, reference * weights)).mean(axis=0)
    pieces = (draws.take(slice(s, s + _PIECE)) for s in range(0, draws.shape[0], _PIECE))
    orders = np.vstack([_agreeing(responsibilities(some, x), reference * weights) for x in pieces])
    return orders if like is not None else orders[:, _along_data(mixture, draws.permuted(orders))]
