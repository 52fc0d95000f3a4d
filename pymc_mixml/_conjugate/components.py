"""What a family provides to the algorithms.

Every family is exponential: log f(y_i | theta) = base_i + natural(theta) . features_i, and the
first feature is one. So the sum of a component's features, its statistics, is all that the
family ever sees of the data, and no pass over the observations depends on the family.

A family supplies four plain functions, which are compiled and called by address. With K
components, D features, P parameters and M mixtures side by side:

``natural(prior, theta, out, work)``
    (K, P) parameters to (K, D) natural parameters.
``draw(prior, statistics, theta, fresh, stream, work)``
    Update theta given (K, D) statistics. It may read only the part of theta that ``marginal``
    conditions on, and none of it if ``fresh``. If that is HOLDING, a shared part stays as it is.
``marginal(prior, statistics, theta, collapse, out, work)``
    log p(y | z), less the base, of (K, D, M) statistics into (M,). With ``collapse`` everything is
    integrated out. Without it, whatever has no closed form for a single component is held at
    theta, (K, P, M). A family that can be a later block of a table adds to ``out`` if ``collapse``
    is ADDING.
``log_prior(prior, theta, work)``
    The log prior at theta. With the binding's ``log_jacobian`` added, it must equal PyMC's log
    density of the model's variables.

A conjugate family that shares nothing between components, and is no block of a table, can ignore
``fresh``, ``collapse`` and the ``theta`` of ``marginal``.

It may add a fifth, which the sampler of partitions would otherwise make from ``marginal``:

``predictive(prior, statistics, theta, tile, cache, work)``
    The log density of a tile of rows, (D, WIDTH), given one group's (D,) statistics, in the first
    vector of ``work``. That holds -1 for the group's own rows, which are left out, and else 1.
    ``cache[0]`` says what has changed since the last call with this cache.

``prior`` has one row per component, in a layout that only the family knows. ``work`` is scratch,
and ``stream`` is for the functions of `_numerics/random.py`.

Rows that must share a component are one observation, whose features are their sums. The first stays
one, since it counts allocations. A family that needs the number of rows then keeps it elsewhere.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numba import types

from pymc_mixml._conjugate.gaps import Gaps
from pymc_mixml._core import costs
from pymc_mixml._core.doubts import Doubt
from pymc_mixml._numerics.jit import Array, callback, inner_kernel
from pymc_mixml._numerics.pointers import caller_for

_REAL, _FLAG = types.float64, types.int64
_VECTOR, _MATRIX, _STACK = _REAL[::1], _REAL[:, ::1], _REAL[:, :, ::1]
_SIGNATURES = (
    types.void(_MATRIX, _MATRIX, _MATRIX, _VECTOR),
    types.void(_MATRIX, _MATRIX, _MATRIX, _FLAG, types.uint64[::1], _VECTOR),
    types.void(_MATRIX, _STACK, _STACK, _FLAG, _VECTOR, _VECTOR),
    _REAL(_MATRIX, _MATRIX, _VECTOR),
)
NATURAL, DRAW, MARGINAL, LOG_PRIOR = range(4)
ADDING, HOLDING = 2, -1
NEW_THETA, NEW_STATISTICS, FRESH = range(3)
call_natural, call_draw, call_marginal, call_log_prior = map(caller_for, _SIGNATURES)


@inner_kernel
def _natural_each(address: int, prior: Array, theta: Array, out: Array, work: Array) -> None:
    for i in range(len(theta)):
        call_natural(address, (prior, theta[i], out[i], work))


@inner_kernel
def _draw_each(
    address: int, prior: Array, statistics: Array, theta: Array, stream: Array, work: Array
) -> None:
    for i in range(len(theta)):
        call_draw(address, (prior, statistics[i], theta[i], 1, stream, work))


@inner_kernel
def _marginal_each(address: int, prior: Array, statistics: Array, out: Array, work: Array) -> None:
    call_marginal(address, (prior, statistics, statistics, 1, out, work))


@functools.cache
def _addresses(kernels: tuple[Callable[..., Any], ...]) -> tuple[int, ...]:
    return tuple(each.address for each in map(callback, kernels, _SIGNATURES))


class Predictor(NamedTuple):
    kernel: Callable[..., Any] | None
    # Numbers in a group's cache, and vectors of scratch.
    cached: int
    vectors: int
    # Nominal seconds for a tile, and to renew the cache.
    tile_cost: float
    renewal_cost: float


class Components(ABC):
    """K components of one family, with their data and their prior."""

    kernels: ClassVar[tuple[Callable[..., Any], ...]]

    features: np.ndarray  # (D, n)
    log_base: float  # summed over the observations
    row_bases: np.ndarray  # (n,), its terms
    coordinates: np.ndarray  # (n, any): where observations lie, for starts and orderings
    prior: np.ndarray  # (K, any)
    width: int  # P
    # Rows whose features are only stand-ins, for they have missing values to integrate out.
    gaps: Gaps | None = None
    predictor: Predictor | None = None
    # Nothing is shared, so that p(y | z) is a product over components.
    separable: bool = True
    # One component's marginal has a closed form, with nothing left to condition on.
    conjugate: bool = True
    # A maximum-likelihood component with fewer observations than this has collapsed onto them.
    least_size: float = 0.0
    # In how many leading coordinates a component has its own spread, and so can lie flat.
    flat_columns: int = 0
    # Nominal seconds, for one component, of a draw and of a collapsed marginal.
    draw_cost: float = 2 * costs.VARIATE
    marginal_cost: float = 5 * costs.ARITHMETIC

    @property
    def k(self) -> int:
        return len(self.prior)

    @property
    def addresses(self) -> tuple[int, ...]:
        return _addresses(self.kernels)

    def scratch(self) -> np.ndarray:
        return np.empty(2 * self.k + 8 * len(self.features) + 8)

    def predictive_prior(self) -> np.ndarray:
        """What the ``predictive`` kernel gets as its prior."""
        return self.prior[:1].copy()

    def with_prior(self, prior: np.ndarray) -> Self:
        other = copy.copy(self)
        other.prior = np.ascontiguousarray(prior)
        return other

    def by_subject(self, subjects: np.ndarray) -> Self:
        """With one observation for each subject. ``subjects``, (n,), numbers them from zero."""
        assert self.gaps is None
        other, counts = copy.copy(self), np.bincount(subjects)
        other.features = np.array([np.bincount(subjects, x) for x in self.features])
        other.row_bases = np.bincount(subjects, self.row_bases)
        sums = [np.bincount(subjects, x) for x in self.coordinates.T]
        other.coordinates = np.column_stack(sums) / counts[:, None]
        other.least_size, other.flat_columns = self.least_size / counts.max(), 0
        other.features[0] = 1.0
        other.count_rows(counts)
        return other

    def count_rows(self, counts: np.ndarray) -> None:  # noqa: B027
        """Adapt a new copy to observations that are each the sum of so many rows."""

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """(..., K, P) -> (..., K, D)."""
        flat = _stack(theta)
        out = np.empty((len(flat), self.k, len(self.features)))
        _natural_each(self.addresses[NATURAL], self.prior, flat, out, self.scratch())
        return out.reshape(*theta.shape[:-1], -1)

    def draw(self, statistics: np.ndarray, stream: np.ndarray) -> np.ndarray:
        """Independent draws given statistics, (..., K, D) -> (..., K, P)."""
        flat = _stack(statistics)
        theta = np.zeros((len(flat), self.k, self.width))
        _draw_each(self.addresses[DRAW], self.prior, flat, theta, stream, self.scratch())
        return theta.reshape(*statistics.shape[:-1], self.width)

    def log_marginal(self, statistics: np.ndarray) -> np.ndarray:
        """log p(y | z) less the base, (..., K, D) -> (...)."""
        stacked = _stack(statistics).transpose(1, 2, 0).copy()
        out = np.empty(stacked.shape[-1])
        _marginal_each(self.addresses[MARGINAL], self.prior, stacked, out, self.scratch())
        return out.reshape(statistics.shape[:-2])

    def log_tilt(self, theta: np.ndarray) -> np.ndarray | float:
        """What a MAP fit adds to the log prior, so as to find the mode of the model's variables."""
        return 0.0

    @abstractmethod
    def maximise(self, statistics: np.ndarray, theta: np.ndarray, penalised: bool) -> np.ndarray:
        """An M step from theta for S starts, (S, K, D) -> (S, K, P).

        ``penalised`` adds the log prior and `log_tilt`. NaN marks a component that collapsed.
        """

    @property
    @abstractmethod
    def free_parameters(self) -> int:
        """How many numbers the K components have to fit."""

    def infinite_evidence(self) -> Doubt | None:
        """Why the data make the evidence infinite under this prior, if they do."""
        return None


def _stack(array: np.ndarray) -> np.ndarray:
    count = int(np.prod(array.shape[:-2]))
    return np.require(array.reshape(count, *array.shape[-2:]), float, ["C", "W"])
