"""Elementwise operations on batched values, with the logarithms that PyTensor would stabilise."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_mixml._pymc.graph.replay.values import (
    Value,
    add,
    choose,
    constant,
    elementwise,
    log_sum_of,
    with_logs,
)

_VARIADIC = {"Add": np.add, "Mul": np.multiply}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Softplus": lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "Sigmoid": special.expit,
    "Reciprocal": lambda x: 1.0 / x,
}
# Cost in cheap passes; the special functions of SciPy count as _SPECIAL_PASSES.
_PASSES = {"Exp": 4, "Log": 4, "Log1p": 5, "Pow": 12, "Sqrt": 3, "TrueDiv": 2, "Softplus": 14}
_SPECIAL_PASSES = 40


def scalar_rule(scalar_op: Any, dtype: str, arguments: list[Value]) -> Value:
    """Apply a PyTensor scalar operation whose result has this dtype."""
    name = type(scalar_op).__name__
    if name == "Switch":
        return switch(*arguments)
    if name in ("Identity", "Second", "Cast"):
        shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        result = _as_type(arguments[-1], dtype)
        return result if result.shape == shape else _spread(result, shape)
    if dtype != "bool":
        arguments = [_as_type(argument, dtype) for argument in arguments]
    first = arguments[0]
    if name == "Log" and first.log:
        return first.log()
    if (
        name == "EQ"
        and first.log
        and _equals(arguments[1], 0)
        and first.shape == _shape_of(arguments)
    ):
        # A value that has only underflowed is not zero.
        return elementwise(np.isneginf, first.log())
    if name == "Log1p" and first.step is np.negative and first.arguments[0].log_complement:
        return first.arguments[0].log_complement()
    if name == "Pow" and _equals(arguments[1], 2) and first.shape == _shape_of(arguments):
        return elementwise(np.square, first)
    if name in _VARIADIC:
        result = functools.reduce(functools.partial(elementwise, _VARIADIC[name]), arguments)
    else:
        function, passes = _function_of(scalar_op)
        result = elementwise(function, *arguments, passes=passes)
    if result is not first:
        _remember_logs(name, result, arguments)
    return result


def switch(condition: Value, chosen: Value, otherwise: Value) -> Value:
    return with_logs(lambda branches: _chosen(condition, *branches), [chosen, otherwise])


def _chosen(condition: Value, chosen: Value, otherwise: Value) -> Value:
    shape = _shape_of([condition, chosen, otherwise])
    if not condition.varies:
        for branch, taken in ((chosen, np.all), (otherwise, lambda c: not np.any(c))):
            if taken(condition.sample) and branch.shape == shape:
                return branch
    if otherwise.varies and not chosen.varies:
        return _chosen(elementwise(np.logical_not, condition), otherwise, chosen)
    result = elementwise(np.where, condition, chosen, otherwise, passes=3)
    if (result.stored.shape, result.stored.dtype) == (chosen.stored.shape, chosen.stored.dtype):
        return elementwise(choose, condition, chosen, otherwise, passes=0.2)
    return result


def _shape_of(values: list[Value]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(value.shape for value in values))


def _spread(value: Value, shape: tuple[int, ...]) -> Value:
    zeros = constant(np.zeros(shape, value.stored.dtype))
    return with_logs(lambda sources: elementwise(np.add, *sources, zeros), [value])


def _as_type(value: Value, dtype: str) -> Value:
    """Cast, with every float in double precision."""
    wanted = np.dtype(float if dtype.startswith("float") else dtype)
    if value.stored.dtype == wanted:
        return value
    return elementwise(lambda x: x.astype(wanted), value)


def _equals(value: Value, number: float) -> bool:
    return not value.varies and bool(np.all(value.sample == number))


def _function_of(scalar_op: Any) -> tuple[Callable[..., Any], float]:
    name = type(scalar_op).__name__
    if name in _FUNCTIONS:
        return _FUNCTIONS[name], _PASSES.get(name, 10)
    if not getattr(scalar_op, "nfunc_spec", None):
        return np.vectorize(scalar_op.impl, otypes=[float]), 5000
    module, _, attribute = scalar_op.nfunc_spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), attribute)
    return function, _PASSES.get(name, _SPECIAL_PASSES if "scipy" in module else 1)


def _as_symmetric_link(name: str, arguments: list[Value]) -> tuple[Any, Value, float] | None:
    """(log F, x, scale), if the operation gives F(scale x) for the logistic or the normal F."""
    if name == "Sigmoid":
        return special.log_expit, arguments[0], 1.0
    if name == "Mul" and len(arguments) == 2:
        for half, other in (arguments, arguments[::-1]):
            if _equals(half, 0.5) and other.step is special.erfc:
                return special.log_ndtr, other.arguments[0], -np.sqrt(2)
    if name in ("TrueDiv", "Reciprocal") and arguments[-1].step is np.add:
        above, below = arguments[:-1], arguments[-1].arguments
        for one, odds in (below, below[::-1]):
            if _equals(one, 1) and odds.step is np.exp:
                if above == [odds]:
                    return special.log_expit, odds.arguments[0], 1.0
                if all(_equals(x, 1) for x in above):
                    return special.log_expit, odds.arguments[0], -1.0
    return None


def _scaled(value: Value, scale: float) -> Value:
    return value if scale == 1 else elementwise(np.multiply, value, constant(np.float64(scale)))


def _remember_logs(name: str, result: Value, arguments: list[Value]) -> None:
    first = arguments[0]
    logs = [argument.log for argument in arguments if argument.log and not argument.is_signed]
    if name == "Exp":
        result.log = lambda: first
    elif (link := _as_symmetric_link(name, arguments)) and link[1].shape == result.shape:
        log_cdf, x, scale = link
        result.log = lambda: elementwise(log_cdf, _scaled(x, scale), passes=30)
        result.log_complement = lambda: elementwise(log_cdf, _scaled(x, -scale), passes=30)
    elif name == "Sub" and _equals(first, 1) and result.shape == arguments[1].shape:
        result.log, result.log_complement = arguments[1].log_complement, arguments[1].log
        result.is_signed = arguments[1].is_signed
    elif len(logs) < len(arguments):
        return
    elif name == "Mul":
        result.log = lambda: add([log() for log in logs])
    elif name == "TrueDiv":
        result.log = lambda: elementwise(np.subtract, logs[0](), logs[1]())
    elif name == "Add":
        result.log = lambda: log_sum_of([log() for log in logs])
