"""A hidden Markov mixture as arrays, and its Gibbs sampler (Chib, 1996).

    z_1 is uniform,    z_t | z_{t-1} = i ~ P[i],    y_t | z_t ~ f(theta_{z_t}),
    P[i] ~ Dirichlet(a[i]).

A sweep filters forwards, samples the states backwards, and then draws theta from the states'
statistics and each row of P from its counts. The filter is scaled at each step, so that it needs
one exponential for each state.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mixml._conjugate.components import DRAW, NATURAL, Components, call_draw, call_natural
from pymc_mixml._core import costs
from pymc_mixml._numerics.elementary import exp, log
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.random import log_dirichlet, new_stream, uniform
from pymc_mixml._numerics.vectors import WIDTH, load, store, vector_rows, where

# No transition is less probable, so that the filter cannot lose every state.
_LEAST = 1e-100


class Rows(NamedTuple):
    """In the order of time. A missing row has features of zero."""

    features: np.ndarray  # (T, D)
    # Whether each begins a series.
    is_first: np.ndarray


class _Scratch(NamedTuple):
    # Vectors with one chain in each lane: T K, K D and K K of them, and then K and one more.
    filtered: np.ndarray
    naturals: np.ndarray
    transitions: np.ndarray
    logs: np.ndarray
    # For one chain: (K, D) twice, (K,), and the family's own.
    natural: np.ndarray
    statistics: np.ndarray
    odds: np.ndarray
    work: np.ndarray


@inner_kernel
def _filter(rows: Rows, scratch: _Scratch) -> None:
    """The last of ``logs`` gets the log likelihoods, less the base."""
    filtered, naturals, transitions, logs = scratch[:4]
    k, width = scratch.natural.shape
    store(logs, k, 0.0)
    zero = value = load(logs, k)
    for t in range(len(rows.features)):
        top, total = zero - np.inf, zero
        for j in range(k):
            own = zero
            for f in range(width):
                own = own + load(naturals, j * width + f) * rows.features[t, f]
            store(logs, j, own)
            top = where(own > top, own, top)
        for j in range(k):
            predicted = zero + (1 / k if rows.is_first[t] else 0.0)
            for i in range(0 if rows.is_first[t] else k):
                predicted = predicted + load(filtered, (t - 1) * k + i) * load(
                    transitions, i * k + j
                )
            joint = predicted * exp(load(logs, j) - top)
            store(filtered, t * k + j, joint)
            total = total + joint
        for j in range(k):
            store(filtered, t * k + j, load(filtered, t * k + j) / total)
        value = value + top + log(total)
    store(logs, k, value)


@inner_kernel
def _count(rows: Rows, scratch: _Scratch, lane: int, counts: Array, stream: Array) -> None:
    """Draw one chain's states, and add up their statistics and their transitions."""
    statistics, odds, later = scratch.statistics, scratch.odds, -1
    k = len(odds)
    for i in range(k):
        for f in range(statistics.shape[1]):
            statistics[i, f] = 0.0
    for t in range(len(rows.features) - 1, -1, -1):
        total = 0.0
        for i in range(k):
            chance = scratch.transitions[i * k + later, lane] if later >= 0 else 1.0
            odds[i] = total = total + scratch.filtered[t * k + i, lane] * chance
        state, level = 0, total * uniform(stream)
        for i in range(k - 1):
            state += odds[i] < level
        if later >= 0:
            counts[state, later] += 1
        for f in range(statistics.shape[1]):
            statistics[state, f] += rows.features[t, f]
        later = -1 if rows.is_first[t] else state


@inner_kernel
def _copy(source: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@inner_kernel
def _sweeps(
    rows: Rows,
    priors: tuple[Array, Array],
    addresses: tuple[int, int],
    theta: Array,
    transitions: Array,
    values: Array,
    scratch: _Scratch,
    stream: Array,
) -> None:
    """Fill in (sweep, chain, ...) arrays from their first sweeps, with the log likelihoods."""
    (prior, concentration), (k, width) = priors, scratch.natural.shape
    for first in range(0, theta.shape[1], WIDTH):
        lanes = min(WIDTH, theta.shape[1] - first)
        for sweep in range(len(theta)):
            for lane in range(lanes):
                own, moves = theta[sweep, first + lane], transitions[sweep, first + lane]
                if sweep:
                    _copy(theta[sweep - 1, first + lane], own)
                    _copy(concentration, moves)
                    _count(rows, scratch, lane, moves, stream)
                    call_draw(
                        addresses[1], (prior, scratch.statistics, own, 0, stream, scratch.work)
                    )
                    for i in range(k):
                        log_dirichlet(stream, moves[i])
                        for j in range(k):
                            moves[i, j] = max(math.exp(moves[i, j]), _LEAST)
                call_natural(addresses[0], (prior, own, scratch.natural, scratch.work))
                for i in range(k):
                    for f in range(width):
                        scratch.naturals[i * width + f, lane] = scratch.natural[i, f]
                    for j in range(k):
                        scratch.transitions[i * k + j, lane] = moves[i, j]
            _filter(rows, scratch)
            for lane in range(lanes):
                values[sweep, first + lane] = scratch.logs[k, lane]


@dataclass(frozen=True)
class HiddenMarkov:
    components: Components
    rows: Rows
    concentration: np.ndarray  # (K, K)

    def draw_prior(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """theta, (count, K, P), and the transitions, (count, K, K)."""
        empty = np.zeros((count, self.components.k, self.rows.features.shape[1]))
        masses = rng.gamma(self.concentration, size=(count, *self.concentration.shape))
        transitions = np.fmax(masses / masses.sum(axis=2, keepdims=True), _LEAST)
        return self.components.draw(empty, new_stream(rng)), transitions

    def sweeps(
        self, rows: Rows, theta: Array, transitions: Array, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On any rows: the chains' parameters and log likelihoods, (1 + count, chain, ...)."""
        components, k = self.components, self.components.k
        out = [np.repeat(x[None], 1 + count, axis=0) for x in (theta, transitions)]
        values, (length, width) = np.empty(out[0].shape[:2]), rows.features.shape
        vectors = map(vector_rows, (length * k, k * width, k * k, k + 1))
        for_one = *np.empty((2, k, width)), np.empty(k), components.scratch()
        scratch = _Scratch._make([*vectors, *for_one])
        addresses = components.addresses[NATURAL], components.addresses[DRAW]
        priors = components.prior, self.concentration
        _sweeps(rows, priors, addresses, *out, values, scratch, new_stream(rng))
        return out[0], out[1], np.where(values < np.inf, values, -np.inf)

    def sweep_seconds(self, rows: float) -> float:
        k, width = self.components.k, self.rows.features.shape[1]
        return costs.markov_sweep(k, rows, width, self.components.draw_cost)


def stationary(transitions: np.ndarray) -> np.ndarray:
    """The shares of the states in the long run, (..., K, K) -> (..., K)."""
    k = transitions.shape[-1]
    # A trace of mixing keeps a chain that falls apart from having many answers.
    system = np.eye(k) - (1 - 1e-9) * transitions + 1
    shares = np.linalg.solve(system.mT, np.ones(k)).clip(_LEAST)
    return shares / shares.sum(axis=-1, keepdims=True)
