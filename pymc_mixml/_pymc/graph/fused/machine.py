"""The compiled loop that runs any list of scalar operations on a vector of points.

An instruction reads x = s * register + t and y likewise, and perhaps a third register. Scaling,
shifting and constants thus cost nothing, and the few live registers stay in the nearest cache.
"""

import ctypes
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pymc_mixml._numerics.elementary import exp, lgamma, log
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.pointers import caller_for
from pymc_mixml._numerics.vectors import WIDTH, everywhere, load, root, store, where

# Each has a bit of its own, which keeps LLVM from making a jump table. With indirect branches
# left unpredicted, as they are on many virtual machines, that would treble the time.
# EXP_GAP is exp(x - y), or zero if that is NaN, and LOG_PLUS is log(x) + y: a log-sum-exp's parts.
ADD, MULTIPLY, DIVIDE, SELECT, MAXIMUM, EXP_GAP, LOG_PLUS, EXP, LOG1P, EXPM1 = (
    1 << i for i in range(10)
)
ROOT, ABSOLUTE, LESS, AT_MOST, EQUAL, BOTH, POWER, LOG_GAMMA = (1 << i for i in range(10, 18))
# These run one point at a time, and so do the calls of SciPy's functions that follow CALL.
_RARE = 1 << 18
FLOOR, SINE, COSINE, TANH, ARCTAN2, ARCSINH, ERF, ERFC, CALL = (i * _RARE for i in range(1, 10))
# The columns of a tape's codes and segments. Register 0 holds zeros, and the point follows it.
OPERATION, TARGET, FIRST, SECOND, THIRD = range(5)
BEGIN, END, RESULT, IS_KEPT = range(4)

_REAL = types.float64
_call_one = caller_for(_REAL(_REAL, types.int32))
_call_two = caller_for(_REAL(_REAL, _REAL, types.int32))
_call_three = caller_for(_REAL(_REAL, _REAL, _REAL, types.int32))


class Tape(NamedTuple):
    codes: np.ndarray  # (instruction, 5)
    # The scales and shifts of x and y, (instruction, 4).
    numbers: np.ndarray
    # Runs of instructions, (segment, 4). Later segments read the result of one that is kept.
    segments: np.ndarray


def call_of(position: int) -> int:
    """The operation that calls one of a tape's SciPy functions."""
    return CALL + position * _RARE


@functools.cache
def special_function(name: str, arity: int) -> int | None:
    """The address of SciPy's function of that many real numbers, in this process."""
    capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in cython_special.__pyx_capi__.items():
        plain = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and capsule_name(capsule) == wanted:
            return get_cython_function_address(cython_special.__name__, key)
    return None


@inner_kernel
def one_by_one(operation: int, x: float, y: float, z: float, calls: Array) -> float:
    if operation >= CALL:
        address, arity = calls[(operation - CALL) // _RARE]
        if arity == 1:
            return _call_one(address, (x, np.int32(0)))
        if arity == 2:
            return _call_two(address, (x, y, np.int32(0)))
        return _call_three(address, (x, y, z, np.int32(0)))
    if operation == POWER:
        return x**y
    if operation == LOG_GAMMA:
        return math.lgamma(x)
    if operation == FLOOR:
        return np.floor(x)
    if operation == SINE:
        return math.sin(x)
    if operation == COSINE:
        return math.cos(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == ARCTAN2:
        return math.atan2(x, y)
    if operation == ARCSINH:
        return math.asinh(x)
    return math.erf(x) if operation == ERF else math.erfc(x)


@inner_kernel(forceinline=True)
def _any_exp(x: Any) -> Any:
    return where(x <= 709.0, exp(x), x + np.inf)


@inner_kernel(forceinline=True)
def _any_log(x: Any) -> Any:
    if everywhere((x > 1e-300) & (x < np.inf)):
        return log(x)
    is_tiny = x < 1e-300
    value = log(where(is_tiny, x * 2.0**100, x)) - where(is_tiny, 100 * math.log(2.0), 0.0)
    return where(x > 0.0, where(x < np.inf, value, x), where(x == 0.0, -np.inf, np.nan))


@inner_kernel
def run(
    tape: Tape, calls: Array, chosen: Array, weights: Array, registers: Array, total: Array
) -> None:
    """Run the chosen segments, and put the weighted sum of their results into ``total[0]``.

    A segment with no weight is skipped, unless it is kept. ``total`` has two more rows of scratch.
    """
    codes, numbers, segments = tape
    summed = load(registers, 0)
    for segment in chosen:
        weight = weights[segment]
        if weight == 0.0 and not segments[segment, IS_KEPT]:
            continue
        for i in range(np.uint64(segments[segment, BEGIN]), np.uint64(segments[segment, END])):
            operation, target = codes[i, OPERATION], codes[i, TARGET]
            x = load(registers, codes[i, FIRST]) * numbers[i, 0] + numbers[i, 1]
            y = load(registers, codes[i, SECOND]) * numbers[i, 2] + numbers[i, 3]
            if operation & ADD:
                value = x + y
            elif operation & MULTIPLY:
                value = x * y
            elif operation & SELECT:
                value = where(load(registers, codes[i, THIRD]) != 0.0, x, y)
            elif operation & MAXIMUM:
                value = where((x > y) | (x != x), x, y)
            elif operation & EXP_GAP:
                value = exp(x - y)
            elif operation & LOG_PLUS:
                value = _any_log(x) + y
            elif operation & DIVIDE:
                value = x / y
            elif operation & EXP:
                value = _any_exp(x)
            elif operation & LOG1P:
                rounded = x + 1.0
                lost = (x - (rounded - 1.0)) / rounded
                value = _any_log(rounded) + where(lost == lost, lost, 0.0)
            elif operation & EXPM1:
                series = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
                series = x * (1.0 + x * (0.5 + x * (1 / 6 + x * series)))
                value = where(x * x < 1e-3, series, _any_exp(x) - 1.0)
            elif operation & ROOT:
                value = root(x)
            elif operation & ABSOLUTE:
                value = where(x < 0.0, 0.0 - x, x)
            elif operation & LESS:
                value = where(x < y, 1.0, 0.0)
            elif operation & AT_MOST:
                value = where(x <= y, 1.0, 0.0)
            elif operation & EQUAL:
                value = where(x == y, 1.0, 0.0)
            elif operation & BOTH:
                value = where((x != 0.0) & (y != 0.0), 1.0, 0.0)
            elif operation & POWER and everywhere((x > 1e-300) & (x < np.inf) & (y * y < np.inf)):
                value = _any_exp(y * log(x))
            elif operation & LOG_GAMMA and everywhere((x > 1e-280) & (x < 1e30)):
                value = lgamma(x)
            else:
                store(total, 1, x)
                store(total, 2, y)
                for lane in range(WIDTH):
                    z = registers[codes[i, THIRD], lane]
                    total[0, lane] = one_by_one(operation, total[1, lane], total[2, lane], z, calls)
                value = load(total, 0)
            store(registers, target, value)
        if weight != 0.0:
            summed = summed + weight * load(registers, segments[segment, RESULT])
    store(total, 0, summed)
