"""Sum over, draw and smooth the paths of a chain of states, in log space.

A path z has the weight exp(sum_t A_t[z_{t-1}, z_t]), where A_1 has equal rows. The forward pass is

    a_1[j] = A_1[0, j],    a_t[j] = log sum_i exp(a_{t-1}[i] + A_t[i, j]),

and the weights of all paths add up to sum_j exp(a_T[j]) (Baum, Petrie, Soules and Weiss, 1970).
Given z_t = j, the state before it is i with a probability in proportion to exp(a_{t-1}[i] +
A_t[i, j]). Drawing from that, from the end, is backward sampling (Chib, 1996), and averaging over
it is smoothing.

Tables are (K, K, ..., T, B): the state before, the state, any series, the time and a batch.
"""

import functools
import math
from typing import Any

import numpy as np

from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.random import categorical, new_stream


@inner_kernel
def _odds(logs: Array, added: Array, out: Array) -> float:
    """Put exp(logs + added), scaled to add up to one, in ``out``, and return its log sum."""
    top, total = -np.inf, 0.0
    for i in range(len(out)):
        out[i] = logs[i] + added[i]
        top = max(top, out[i])
    for i in range(len(out)):
        out[i] = math.exp(out[i] - top) if top > -np.inf else 1.0
        total += out[i]
    for i in range(len(out)):
        out[i] /= total
    return top + math.log(total)


@inner_kernel
def _forward(tables: Array, forward: Array, odds: Array) -> None:
    """Tables are (chain, T, state, state before), and ``forward`` (chain, T, state)."""
    for c in range(len(tables)):
        for t in range(tables.shape[1]):
            for j in range(len(odds)):
                own = tables[c, t, j]
                forward[c, t, j] = _odds(forward[c, t - 1], own, odds) if t else own[0]


@inner_kernel
def _sample(tables: Array, forward: Array, scratch: Array, stream: Array, paths: Array) -> None:
    zeros, odds, last = scratch[0], scratch[1], tables.shape[1] - 1
    for c in range(len(tables)):
        for t in range(last, -1, -1):
            _odds(forward[c, t], zeros if t == last else tables[c, t + 1, paths[c, t + 1]], odds)
            paths[c, t] = categorical(stream, odds)


@inner_kernel
def _smooth(tables: Array, forward: Array, scratch: Array, out: Array) -> None:
    zeros, odds, last = scratch[0], scratch[1], tables.shape[1] - 1
    for c in range(len(tables)):
        _odds(forward[c, last], zeros, out[c, last])
        for t in range(last, 0, -1):
            for j in range(len(odds)):
                _odds(forward[c, t - 1], tables[c, t, j], odds)
                for i in range(len(odds)):
                    out[c, t - 1, i] += out[c, t, j] * odds[i]


def _filtered(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernels' layout of a table, and its forward pass."""
    k, length = len(table), table.shape[-2]
    tables = np.moveaxis(table, (-2, 1, 0), (-3, -2, -1)).reshape(-1, length, k, k)
    # An invalid entry has no weight.
    tables = np.require(np.where(tables < np.inf, tables, -np.inf), float, "C")
    forward = np.empty(tables.shape[:-1])
    _forward(tables, forward, np.empty(k))
    return tables, forward


def _by_time(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """From (any, chain, T) to (any, ..., T, B)."""
    *series, length, batch = table.shape[2:]
    return values.reshape(len(values), *series, batch, length).swapaxes(-1, -2)


@functools.singledispatch
def log_sum_over_paths(table: Any) -> Any:
    """For each series, (..., B)."""
    return log_sum(_filtered(table)[1][:, -1], 1).reshape(*table.shape[2:-2], table.shape[-1])


def draw_paths(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(..., T, B), in proportion to their weights."""
    tables, forward = _filtered(table)
    paths = np.empty(tables.shape[:2], np.int64)
    _sample(tables, forward, np.zeros((2, len(table))), new_stream(rng), paths)
    return _by_time(paths[None], table)[0]


def smoothed(table: np.ndarray) -> np.ndarray:
    """The probability of each state at each time, (K, ..., T, B)."""
    tables, forward = _filtered(table)
    out = np.zeros_like(forward)
    _smooth(tables, forward, np.zeros((2, len(table))), out)
    return _by_time(np.moveaxis(out, -1, 0), table)
