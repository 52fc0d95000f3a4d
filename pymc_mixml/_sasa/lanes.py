"""The recursion's two inner operations, on eight components at once.

Supports are too small for LLVM to vectorise a loop over them, so the vectors are spelt out. LLVM
splits them on processors with narrower registers. Offsets count elements of C-contiguous arrays.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
# Added to every weight at every step, so that none underflows and no predictive density is zero.
WEIGHT_FLOOR = 1e-300

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Vector pointers from the leading arguments: an array and its offset, twice."""
    pointers = []
    for position in (0, 2):
        array = context.make_array(signature.args[position])(context, builder, args[position])
        element = builder.gep(array.data, [args[position + 1]])
        pointers.append(builder.bitcast(element, _VECTOR.as_pointer()))
    return pointers


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


def _repeat(builder: Any, scalar: Any) -> Any:
    return _pick(builder, builder.insert_element(_VECTOR(None), scalar, _INDEX(0)), [0] * LANES)


@intrinsic
def dot(_context: Any, densities: Any, row: Any, weights: Any, column: Any) -> Any:
    """The sum of densities * weights."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = _pointers(context, builder, signature, args)
        total = builder.fmul(builder.load(left, align=8), builder.load(right, align=8))
        half = LANES
        while half := half // 2:
            low, high = range(half), range(half, 2 * half)
            total = builder.fadd(_pick(builder, total, low), _pick(builder, total, high))
        return builder.extract_element(total, _INDEX(0))

    return types.float64(densities, types.intp, weights, types.intp), generate


@intrinsic
def reweight(
    _context: Any, densities: Any, row: Any, weights: Any, column: Any, keep: Any, gain: Any
) -> Any:
    """Multiply the weights by keep + gain * densities, in place."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = _pointers(context, builder, signature, args)
        factor = builder.fmul(builder.load(source, align=8), _repeat(builder, args[5]), flags=_FUSE)
        factor = builder.fadd(factor, _repeat(builder, args[4]), flags=_FUSE)
        product = builder.fmul(factor, builder.load(target, align=8), flags=_FUSE)
        floor = _VECTOR([WEIGHT_FLOOR] * LANES)
        builder.store(builder.fadd(product, floor, flags=_FUSE), target, align=8)

    offset, real = types.intp, types.float64
    return types.void(densities, offset, weights, offset, real, real), generate
