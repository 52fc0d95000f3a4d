"""Call compiled functions by address.

Numba compiles a caller anew, and cannot cache it, for each function passed to it. A caller that
takes addresses is compiled once and serves every callee with the same signature.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature
from numba.extending import intrinsic

from pymc_mixml._numerics.jit import cache_on_disk


@functools.cache
def _compiled(function: Callable[..., Any], signature: Any) -> CFunc:
    options = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}
    compiled = CFunc(function, normalize_signature(signature), locals={}, options=options)
    cache_on_disk(compiled, function)
    compiled.compile()
    return compiled


def address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile a function that allocates nothing. The address holds in this process only."""
    return _compiled(function, signature).address


def caller_for(signature: Any) -> Any:
    """A compiled ``call(address, arguments)`` for functions with this signature."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, packed = values
        kinds = [context.get_value_type(kind) for kind in signature.args]
        function_type = ir.FunctionType(context.get_value_type(signature.return_type), kinds)
        arguments = [builder.extract_value(packed, i) for i in range(len(kinds))]
        return builder.call(builder.inttoptr(address, function_type.as_pointer()), arguments)

    @intrinsic
    def call(_context: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(types.int64, types.Tuple(signature.args)), generate

    return call
