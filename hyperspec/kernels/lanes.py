"""A number type for kernels that holds one float64 of each of `LANES` spectra.

Numba vectorises loops, but keeps the state of a recursion in memory. With this type the state stays in vector
registers. LLVM splits it to fit any processor, and every lane gets the same arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()
# Kernels call these without their first argument, which is the compiler's.
_primitive: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _address(context: Any, builder: Any, array_type: Any, array: Any, *indices: Any) -> Any:
    """Of `array[point, field, :]`. The last lane is the one whose bounds are checked, where checks are on."""
    array = context.make_array(array_type)(context, builder, array)
    last = cgutils.get_item_pointer(
        context,
        builder,
        array_type,
        array,
        [*indices, cgutils.intp_t(LANES - 1)],
        boundscheck=context.enable_boundscheck,
    )
    return builder.bitcast(builder.gep(last, [cgutils.intp_t(1 - LANES)]), _VECTOR.as_pointer())


@_primitive
def load(_: Any, array: Any, point: Any, field: Any) -> Any:
    """`array[point, field, :]` of a C-contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(types.float64[:, :, ::1], types.intp, types.intp), generate


@_primitive
def store(_: Any, array: Any, point: Any, field: Any, value: Any) -> Any:
    """`array[point, field, :] = value`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, array, *values[:3]), align=8)

    return types.void(types.float64[:, :, ::1], types.intp, types.intp, _LANES), generate


@_primitive
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], cgutils.int32_t(lane))
        return vector

    return _LANES(types.float64), generate


@_primitive
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left > right else otherwise`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def infer(_: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
