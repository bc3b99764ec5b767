"""Sixteen single-precision numbers as one value, which LLVM maps to whatever vector unit the machine has.

A results page has about that many products. Loops so short gain nothing from the automatic vectoriser, which spends
its time on their beginnings and ends. `+ - * /` work on lanes, and a plain number stands for sixteen of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

from sojourn.kernels.jit import kernel

WIDTH = 16
Lanes = Any

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_TYPE = _LanesType("Lanes")
extending.register_model(_LanesType)(
    lambda manager, numba_type: extending.models.PrimitiveModel(manager, numba_type, _FLOATS)
)


def _widened(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _TYPE:
        return value
    zero = ir.Constant(ir.IntType(32), 0)
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, numba_type, types.float32), zero)
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _on_lanes(emit: Callable[..., Any], *arguments: Any, result: Any = _TYPE) -> tuple[Any, Any]:
    """An intrinsic's signature and code, where `emit(builder, *lanes)` writes the instructions."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widened(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return result(*arguments), code


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, values, fastmath=("reassoc", "nnan"))


def _overload(instruction: str, *operators: Any) -> None:
    @extending.intrinsic  # type: ignore[untyped-decorator]
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _on_lanes(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)), left, right)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures, annotations and all
        return (lambda left, right: apply(left, right)) if _TYPE in (left, right) else None

    for one in operators:
        extending.overload(one, jit_options={"forceinline": True, "_nrt": False})(choose)


_overload("fadd", operator.add, operator.iadd)
_overload("fsub", operator.sub, operator.isub)
_overload("fmul", operator.mul, operator.imul)
_overload("fdiv", operator.truediv)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = extending.intrinsic(definition)
    return compiled


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _on_lanes(lambda builder, lanes: lanes, value)


@_intrinsic
def counting(_: Any) -> Any:
    """0, 1, 2 ..."""
    return _on_lanes(lambda builder: _FLOATS([float(lane) for lane in range(WIDTH)]))


@_intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if left < right else otherwise`."""
    return _on_lanes(lambda b, x, y, *both: b.select(b.fcmp_ordered("<", x, y), *both), left, right, then, otherwise)


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(-0.0), value)

    return _on_lanes(emit, lanes, result=types.float32)


@_intrinsic
def largest(_: Any, lanes: Any) -> Any:
    return _on_lanes(lambda b, x: _call(b, "vector.reduce.fmax", ir.FloatType(), x), lanes, result=types.float32)


@_intrinsic
def root(_: Any, lanes: Any) -> Any:
    return _on_lanes(lambda builder, value: _call(builder, "sqrt", _FLOATS, value), lanes)


@_intrinsic
def polynomial(_: Any, coefficients: Any, lanes: Any) -> Any:
    """Horner's rule on a tuple, highest power first. LLVM would not unroll a loop over one."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        result, *rest = (_widened(context, builder, part, coefficients.dtype) for part in parts)
        for coefficient in rest:
            result = builder.fadd(
                builder.fmul(result, values[1], flags=("contract",)), coefficient, flags=("contract",)
            )
        return result

    return _TYPE(coefficients, lanes), code


def _exponent_bits(builder: Any, value: Any) -> Any:
    return builder.and_(builder.sub(builder.bitcast(value, _INTEGERS), _INTEGERS(0x3F3504F3)), _INTEGERS(-(1 << 23)))


@_intrinsic
def exponent(_: Any, lanes: Any) -> Any:
    """The e for which a positive number is m 2^e, with m between 1/√2 and √2."""
    return _on_lanes(lambda b, x: b.sitofp(b.ashr(_exponent_bits(b, x), _INTEGERS(23)), _FLOATS), lanes)


@_intrinsic
def mantissa(_: Any, lanes: Any) -> Any:
    """That m."""
    return _on_lanes(lambda b, x: b.bitcast(b.sub(b.bitcast(x, _INTEGERS), _exponent_bits(b, x)), _FLOATS), lanes)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, [row, column])
    return builder.bitcast(pointer, vector.as_pointer())


def _is_table(array: Any, *dtypes: Any) -> bool:
    return isinstance(array, types.Array) and (array.ndim, array.layout) == (2, "C") and array.dtype in dtypes


@_intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + WIDTH] of float32 or uint32. Nothing checks that so many are there."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == types.float32:
            return builder.load(_address(context, builder, signature, values, _FLOATS), align=4)
        return builder.uitofp(builder.load(_address(context, builder, signature, values, _INTEGERS), align=4), _FLOATS)

    return (_TYPE(array, row, column), code) if _is_table(array, types.float32, types.uint32) else None


@_intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _widened(context, builder, values[3], lanes)
        builder.store(value, _address(context, builder, signature, values, _FLOATS), align=4)
        return context.get_dummy_value()

    return (types.none(array, row, column, lanes), code) if _is_table(array, types.float32) else None


@kernel
def vectors_of(count: int) -> NDArray[np.float32]:
    """Room for so many vectors, unset. A vector that straddled two cache lines would be slow to store."""
    room = np.empty((count + 1) * WIDTH, np.float32)
    first = -np.int64(room.ctypes.data >> 2) % WIDTH
    return room[first : first + count * WIDTH].reshape(count, WIDTH)
