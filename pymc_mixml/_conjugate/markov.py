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
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.random import categorical, log_dirichlet, new_stream

# No transition is less probable, so that the filter cannot lose every state.
_LEAST = 1e-100


class Rows(NamedTuple):
    """In the order of time. A missing row has features of zero."""

    features: np.ndarray  # (T, D)
    # Whether each begins a series.
    is_first: np.ndarray


class _Scratch(NamedTuple):
    filtered: np.ndarray  # (T, K)
    natural: np.ndarray  # (K, D)
    statistics: np.ndarray  # (K, D)
    odds: np.ndarray  # (K,)
    work: np.ndarray


@inner_kernel(reassociate=True)
def _filter(rows: Rows, transitions: Array, scratch: _Scratch) -> float:
    """The log likelihood, less the base."""
    filtered, natural, _, odds, _ = scratch
    k, value, product = len(odds), 0.0, 1.0
    for t in range(len(rows.features)):
        top, total = -np.inf, 0.0
        for j in range(k):
            own = 0.0
            for f in range(natural.shape[1]):
                own += natural[j, f] * rows.features[t, f]
            odds[j], top = own, max(top, own)
        for j in range(k):
            predicted = 1 / k if rows.is_first[t] else 0.0
            for i in range(0 if rows.is_first[t] else k):
                predicted += filtered[t - 1, i] * transitions[i, j]
            filtered[t, j] = predicted * math.exp(odds[j] - top)
            total += filtered[t, j]
        for j in range(k):
            filtered[t, j] /= total
        value, product = value + top, product * total
        if product < _LEAST:
            value, product = value + math.log(product), 1.0
    return value + math.log(product)


@inner_kernel
def _count(rows: Rows, transitions: Array, scratch: _Scratch, counts: Array, stream: Array) -> None:
    """Draw the states, and add up their statistics and their transitions."""
    filtered, _, statistics, odds, _ = scratch
    later = -1
    for t in range(len(rows.features) - 1, -1, -1):
        for i in range(len(odds)):
            odds[i] = filtered[t, i] * (transitions[i, later] if later >= 0 else 1.0)
        state = categorical(stream, odds)
        if later >= 0:
            counts[state, later] += 1
        for f in range(statistics.shape[1]):
            statistics[state, f] += rows.features[t, f]
        later = -1 if rows.is_first[t] else state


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
    prior, concentration = priors
    for chain in range(theta.shape[1]):
        for sweep in range(len(theta)):
            own, moves = theta[sweep, chain], transitions[sweep, chain]
            if sweep:
                for j in range(len(own)):
                    for p in range(own.shape[1]):
                        own[j, p] = theta[sweep - 1, chain, j, p]
                    for i in range(len(own)):
                        moves[j, i] = concentration[j, i]
                    for f in range(scratch.statistics.shape[1]):
                        scratch.statistics[j, f] = 0.0
                _count(rows, transitions[sweep - 1, chain], scratch, moves, stream)
                call_draw(addresses[1], (prior, scratch.statistics, own, 0, stream, scratch.work))
                for j in range(len(own)):
                    log_dirichlet(stream, moves[j])
                    for i in range(len(own)):
                        moves[j, i] = max(math.exp(moves[j, i]), _LEAST)
            call_natural(addresses[0], (prior, own, scratch.natural, scratch.work))
            values[sweep, chain] = _filter(rows, moves, scratch)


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
        pair = np.empty((2, k, width))
        scratch = _Scratch(
            np.empty((length, k)), pair[0], pair[1], np.empty(k), components.scratch()
        )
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
