"""The gradient of a fused program, by running its instructions backwards.

Each register r has an adjoint a[r], the slope of the result in it. An instruction v = f(x, y) adds

    a[v] df/dx to a[x],    a[v] df/dy to a[y].

This is reverse-mode differentiation (Griewank and Walther, 2008, chapter 3). It costs a few runs of
the program whatever the number of coordinates. Special functions are differenced numerically.
"""

import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.vectors import WIDTH, load, store, vector_rows, where
from pymc_mixml._pymc.graph.fused.layout import lay_out
from pymc_mixml._pymc.graph.fused.machine import (
    ABSOLUTE,
    ADD,
    AT_MOST,
    BOTH,
    DIVIDE,
    EQUAL,
    EXP,
    EXP_GAP,
    EXPM1,
    FIRST,
    LESS,
    LOG1P,
    LOG_PLUS,
    MAXIMUM,
    MULTIPLY,
    OPERATION,
    ROOT,
    SECOND,
    SELECT,
    TARGET,
    THIRD,
    Tape,
    one_by_one,
    run,
)
from pymc_mixml._pymc.graph.fused.nodes import TOO_LARGE, Nodes, NotFusable
from pymc_mixml._pymc.graph.fused.program import addresses, instruction_seconds

# Every value is kept for the way back, in two vectors for each instruction.
_MOST_INSTRUCTIONS = 300_000
# The way there and back, in runs of the program alone; twice that with more registers than these.
_RUNS, _IN_CACHE = 3, 40_000
_RELATIVE_STEP = 1e-7
# Each thread's registers, for the gradient that it last took.
_SCRATCH = threading.local()


@inner_kernel
def _differenced(tape: Tape, i: int, calls: Array, values: Array, adjoints: Array) -> None:
    """One instruction's part, a point at a time."""
    code, numbers = tape.codes[i], tape.numbers[i]
    for lane in range(WIDTH):
        adjoint, value = adjoints[code[TARGET], lane], values[code[TARGET], lane]
        if adjoint == 0.0:
            continue
        x = values[code[FIRST], lane] * numbers[0] + numbers[1]
        y = values[code[SECOND], lane] * numbers[2] + numbers[3]
        z = values[code[THIRD], lane]
        for column, scale, at in ((FIRST, numbers[0], x), (SECOND, numbers[2], y), (THIRD, 1.0, z)):
            if code[column]:
                step = _RELATIVE_STEP * abs(at) + 1e-12
                moved = (
                    x + step * (column == FIRST),
                    y + step * (column == SECOND),
                    z + step * (column == THIRD),
                )
                slope = (one_by_one(code[OPERATION], *moved, calls) - value) / step
                adjoints[code[column], lane] += adjoint * scale * slope


@inner_kernel(forceinline=True)
def _add_to(adjoints: Array, row: int, adjoint: Any, slope: Any) -> None:
    # The slope in a branch that was not taken may be NaN.
    store(adjoints, row, load(adjoints, row) + where(adjoint != 0.0, adjoint * slope, 0.0))


@inner_kernel
def _run_backwards(tape: Tape, calls: Array, values: Array, adjoints: Array) -> None:
    codes, numbers, _ = tape
    zero = load(values, 0)
    for i in range(len(codes) - 1, -1, -1):
        operation, target = codes[i, OPERATION], codes[i, TARGET]
        x = load(values, codes[i, FIRST]) * numbers[i, 0] + numbers[i, 1]
        y = load(values, codes[i, SECOND]) * numbers[i, 2] + numbers[i, 3]
        value, adjoint, in_x, in_y = load(values, target), load(adjoints, target), zero, zero
        if operation & ADD:
            in_x = in_y = zero + 1.0
        elif operation & MULTIPLY:
            in_x, in_y = y, x
        elif operation & SELECT:
            in_x = where(load(values, codes[i, THIRD]) != 0.0, 1.0, 0.0)
            in_y = 1.0 - in_x
        elif operation & MAXIMUM:
            in_x = where(x > y, 1.0, 0.0)
            in_y = 1.0 - in_x
        elif operation & EXP_GAP:
            in_x, in_y = value, 0.0 - value
        elif operation & LOG_PLUS:
            in_x, in_y = 1.0 / x, zero + 1.0
        elif operation & DIVIDE:
            in_x, in_y = 1.0 / y, 0.0 - value / y
        elif operation & EXP:
            in_x = value
        elif operation & LOG1P:
            in_x = 1.0 / (x + 1.0)
        elif operation & EXPM1:
            in_x = value + 1.0
        elif operation & ROOT:
            in_x = 0.5 / value
        elif operation & ABSOLUTE:
            in_x = where(x < 0.0, -1.0, 1.0)
        elif not operation & (LESS | AT_MOST | EQUAL | BOTH):
            _differenced(tape, i, calls, values, adjoints)
        if codes[i, FIRST]:
            _add_to(adjoints, codes[i, FIRST], adjoint, in_x * numbers[i, 0])
        if codes[i, SECOND]:
            _add_to(adjoints, codes[i, SECOND], adjoint, in_y * numbers[i, 2])
        store(adjoints, target, zero)


@inner_kernel
def _gradients(
    tape: Tape,
    calls: Array,
    roots: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
    points: Array,
    out: Array,
) -> None:
    every, weights, values, adjoints, total = scratch
    size, count = points.shape
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for row in range(size):
            for lane in range(WIDTH):
                values[1 + row, lane] = points[row, first + min(lane, lanes - 1)]
                adjoints[1 + row, lane] = 0.0
        run(tape, calls, every, weights, values, total)
        for root in roots:
            for lane in range(WIDTH):
                adjoints[root, lane] += 1.0
        _run_backwards(tape, calls, values, adjoints)
        for row in range(size):
            for lane in range(lanes):
                out[row, first + lane] = adjoints[1 + row, lane]


class Gradient:
    """Of the sum of some outputs, at points (size, B). Can be pickled and shared by threads."""

    def __init__(self, nodes: Nodes, outputs: Sequence[np.ndarray]) -> None:
        roots = nodes.plain(np.concatenate([output.ravel() for output in outputs]))
        self._tape, register, self._registers = lay_out(nodes, roots, np.arange(nodes.count))
        if self._registers > _MOST_INSTRUCTIONS:
            raise NotFusable(TOO_LARGE)
        self._roots, self._functions = register[roots], nodes.functions
        runs = _RUNS * (2 if self._registers > _IN_CACHE else 1)
        self._each = runs * instruction_seconds(self._tape).sum()

    def seconds(self, count: int) -> float:
        return 12 * costs.CALL + self._each * -(-count // WIDTH)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points, segments = np.require(points, float, ["C", "W"]), len(self._tape.segments)
        # Fresh memory would cost more than the run. A run leaves the adjoints at zero.
        if getattr(_SCRATCH, "owner", lambda: None)() is not self:
            _SCRATCH.rows = [vector_rows(n) for n in (self._registers, self._registers, 3)]
            _SCRATCH.owner = weakref.ref(self)
        rows = _SCRATCH.rows
        scratch = np.arange(segments, dtype=np.int32), np.zeros(segments), *rows
        out = np.empty_like(points)
        _gradients(self._tape, addresses(self._functions), self._roots, scratch, points, out)
        checkpoint()
        return out
