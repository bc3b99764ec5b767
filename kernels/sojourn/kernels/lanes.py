"""A numba type that holds `WIDTH` numbers and is written like one.

Each customer has small matrices of their own, so neither BLAS nor a compiler's vectoriser finds long loops here. With
a customer or a particle in each lane, plain scalar code does the work of `WIDTH` at once, on any processor's vector
unit. Comparisons give masks, which take `&`, `|` and `~`, and `where` stands in for `if`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 16
Lanes = Any  # one value of this type, or an array of them

F = TypeVar("F", bound=Callable[..., object])
_Instruction = Callable[..., ir.Value]  # (builder, operands) -> result
_Definition = tuple[Signature, _Instruction] | None  # of an intrinsic; None refuses the argument types

_INDEX = ir.IntType(32)
_FOR_KERNELS_ONLY: dict[str, object] = {
    "no_cpython_wrapper": True,  # Python has no form of lanes
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
}


def lanewise(function: F) -> F:
    """Compile a small function of lanes into each kernel that calls it. It cannot allocate; Python must not call it."""
    return cast(F, njit(function, forceinline=True, _nrt=False, **_FOR_KERNELS_ONLY))


def routine(function: F) -> F:
    """As `lanewise`, for a long function, which is compiled once and called."""
    return cast(F, njit(function, _nrt=False, **_FOR_KERNELS_ONLY))


def allocating(function: F) -> F:
    """As `routine`, for a function that makes an array."""
    return cast(F, njit(function, _nrt=True, **_FOR_KERNELS_ONLY))


class _Vector(types.Type):
    """numba's type for `WIDTH` values of one scalar type."""

    def __init__(self, element: types.Type) -> None:
        self.element = element
        super().__init__(name=f"lanes({element})")


_REALS, _WORDS, _MASK = _Vector(types.float32), _Vector(types.uint32), _Vector(types.boolean)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, manager: DataModelManager, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.element).get_value_type(), WIDTH))


def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, vector: _Vector
) -> ir.Value:
    """The value as lanes; a scalar is repeated."""
    if isinstance(kind, _Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, vector.element), _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    declared = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}"), values)


def _binary(function: object, instructions: dict[_Vector, _Instruction], result: _Vector | None = None) -> None:
    def result_type(left, right):  # type: ignore[no-untyped-def]  # numba compares these parameters with the call's
        vector = left if isinstance(left, _Vector) else right
        return (result or vector) if vector in instructions else None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        vector = next(kind for kind in signature.args if isinstance(kind, _Vector))
        pairs = zip(values, signature.args, strict=True)
        return instructions[vector](builder, *(_broadcast(context, builder, *pair, vector) for pair in pairs))

    type_callable(function)(lambda context: result_type)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(lower)


def _unary(function: object, vector: _Vector, instruction: _Instruction) -> None:
    type_callable(function)(lambda context: lambda value: vector if value == vector else None)
    lower_builtin(function, _Vector)(lambda context, builder, signature, values: instruction(builder, *values))


def _comparison(symbol: str) -> _Instruction:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_Builder = ir.IRBuilder
_OPERATORS: dict[str, dict[_Vector, _Instruction]] = {
    "add": {_REALS: _Builder.fadd, _WORDS: _Builder.add},
    "sub": {_REALS: _Builder.fsub, _WORDS: _Builder.sub},
    "mul": {_REALS: _Builder.fmul},
    "truediv": {_REALS: _Builder.fdiv},
    "and": {_WORDS: _Builder.and_, _MASK: _Builder.and_},
    "or": {_WORDS: _Builder.or_, _MASK: _Builder.or_},
    "xor": {_WORDS: _Builder.xor},
    "lshift": {_WORDS: _Builder.shl},
    "rshift": {_WORDS: _Builder.lshr},
}
for _name, _instructions in _OPERATORS.items():
    _binary(getattr(operator, f"__{_name}__"), _instructions)
    _binary(getattr(operator, f"__i{_name}__"), _instructions)
for _name, _symbol in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _binary(getattr(operator, _name), {_REALS: _comparison(_symbol)}, _MASK)
_unary(operator.neg, _REALS, _Builder.fneg)
_unary(operator.invert, _MASK, lambda builder, mask: builder.xor(mask, ir.Constant(mask.type, [1] * WIDTH)))
_unary(abs, _REALS, lambda builder, x: _call(builder, f"fabs.v{WIDTH}f32", x.type, x))


def _primitive(result: types.Type, operands: list[types.Type], instruction: _Instruction) -> Callable[..., Lanes]:
    """A function of one instruction. A scalar may stand where it takes lanes."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        spread = (
            _broadcast(context, builder, value, kind, wanted) if isinstance(wanted, _Vector) else value
            for value, kind, wanted in zip(values, signature.args, operands, strict=True)
        )
        return instruction(builder, *spread)

    definitions: list[Callable[..., _Definition]] = [
        lambda typing, a: (result(a), lower),
        lambda typing, a, b: (result(a, b), lower),
        lambda typing, a, b, c: (result(a, b, c), lower),
    ]
    return cast(Callable[..., Lanes], intrinsic(definitions[len(operands) - 1]))


_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(_INDEX, WIDTH)

fill = _primitive(_REALS, [_REALS], lambda _, x: x)
where = _primitive(_REALS, [_MASK, _REALS, _REALS], _Builder.select)
maximum = _primitive(_REALS, [_REALS] * 2, lambda at, a, b: at.select(at.fcmp_ordered(">", a, b), a, b))
minimum = _primitive(_REALS, [_REALS] * 2, lambda at, a, b: at.select(at.fcmp_ordered("<", a, b), a, b))
sqrt = _primitive(_REALS, [_REALS], lambda at, x: _call(at, f"sqrt.v{WIDTH}f32", _FLOATS, x))
lane = _primitive(types.float32, [_REALS, types.intp], _Builder.extract_element)
any_of = _primitive(types.boolean, [_MASK], lambda at, x: _call(at, f"vector.reduce.or.v{WIDTH}i1", ir.IntType(1), x))
bits_of = _primitive(_WORDS, [_REALS], lambda at, x: at.bitcast(x, _INTEGERS))
from_bits = _primitive(_REALS, [_WORDS], lambda at, x: at.bitcast(x, _FLOATS))
truncated = _primitive(_WORDS, [_REALS], lambda at, x: at.fptosi(x, _INTEGERS))
as_real = _primitive(_REALS, [_WORDS], lambda at, x: at.sitofp(x, _FLOATS))


def _halving_sum(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    for half in (WIDTH >> shift for shift in range(1, WIDTH.bit_length())):
        partners = ir.Constant(_INTEGERS, [position ^ half for position in range(WIDTH)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
    return builder.extract_element(x, _INDEX(0))


total = _primitive(types.float32, [_REALS], _halving_sum)


def _gather_from(typing: object, table: types.Array, positions: types.Type) -> _Definition:
    if (table.ndim, table.layout, table.dtype, positions) != (1, "C", types.float32, _WORDS):
        return None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        data, found = context.make_array(table)(context, builder, values[0]).data, _FLOATS(ir.Undefined)
        for position in map(_INDEX, range(WIDTH)):
            address = builder.gep(data, [builder.extract_element(values[1], position)])
            found = builder.insert_element(found, builder.load(address), position)
        return found

    return _REALS(table, positions), lower


gather = intrinsic(_gather_from)  # (a row of numbers, whole positions in it) -> each lane's number


def _view_of(typing: object, array: types.Array, skipped: types.Integer, shape: Any) -> _Definition:
    vector = array.dtype if isinstance(array.dtype, _Vector) else _Vector(array.dtype)
    if array.layout != "C" or vector not in (_REALS, _WORDS):
        return None
    result = types.Array(vector, len(shape), "C", aligned=False)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        source, made = (
            context.make_array(array)(context, builder, values[0]),
            context.make_array(result)(context, builder),
        )
        sizes = zip(cgutils.unpack_tuple(builder, values[2]), shape, strict=True)
        extents = [context.cast(builder, size, kind, types.intp) for size, kind in sizes]
        strides = [context.get_constant(types.intp, 4 * WIDTH)]
        for extent in extents[:0:-1]:
            strides.insert(0, builder.mul(strides[0], extent))
        data = builder.bitcast(builder.gep(source.data, [values[1]]), made.data.type)
        # Code that counts no references must not hand its caller one to release.
        owner = source.meminfo if context.enable_nrt else None
        context.populate_array(made, data=data, shape=extents, strides=strides, itemsize=strides[-1], meminfo=owner)
        if context.enable_nrt:
            context.nrt.incref(builder, array, values[0])
        return made._getvalue()

    return result(array, types.intp, shape), lower


view = intrinsic(_view_of)  # (array, entries skipped, shape) -> an array of lanes in the same memory


@allocating
def lanes(array: NDArray[np.float32] | NDArray[np.uint32]) -> Lanes:
    """An array of shape (..., WIDTH), seen as an array of lanes with one axis less."""
    return view(array, 0, array.shape[:-1])


@allocating
def zeros(shape: tuple[int, ...]) -> Lanes:
    """A new array of lanes. It starts on a cache line, so that no value lies across two."""
    size = WIDTH
    for extent in shape:
        size *= extent
    flat = np.zeros(size + WIDTH, np.float32)
    return view(flat, -np.int64(flat.ctypes.data) % (4 * WIDTH) // 4, shape)


@routine
def clear(array: Lanes) -> None:
    """Set every entry to zero."""
    flat = view(array, 0, (array.size,))
    for position in range(len(flat)):
        flat[position] = fill(0.0)


def aligned(shape: tuple[int, ...], value: float = 0) -> NDArray[np.float32]:
    """What Python passes to kernels as lanes: an array of numbers that starts on a cache line."""
    size = math.prod(shape)
    flat = np.full(size + WIDTH, value, np.float32)
    skipped = -flat.ctypes.data % (4 * WIDTH) // 4
    return flat[skipped : skipped + size].reshape(shape)
