"""Arithmetic on sixteen numbers at once, for kernels.

`entry(plane, row)` gives a value that `+ - * /` work on lane by lane, in vector registers. Left alone the compiler
vectorises the tree sweeps badly or not at all, since it cannot tell that a bus's row is not its parent's. Each lane is
rounded exactly as scalar code would be. The Python bodies below say what the compiled forms do.

Code written with `entry` and `put` serves both widths: on an array `(rows, LANES)` it works on sixteen cases, and on
one of `(rows,)` on a single case, or on values that all lanes share.
"""

import math
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.linking import KernelCompiler

LANES = 16
Lanes = Any


def aligned_zeros(*shape: int) -> Floats:
    """Make zeros of shape `(*shape, LANES)` whose rows start on cache lines, which is faster but not needed."""
    count = math.prod(shape) * LANES
    spare = np.zeros(count + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + count].reshape(*shape, LANES)


def entry(plane: Floats, row: int) -> Lanes:
    return plane[row].copy()


def put(plane: Floats, row: int, value: Lanes) -> None:
    plane[row] = value


def copy_apart(series: Floats, first: int, count: int, planes: Floats, start: int, apart: int) -> None:
    """Copy a stretch of a contiguous series into a lane, and have the stretch after it fetched from memory."""
    planes.reshape(-1)[start::apart][:count] = series[first : first + count]


def any_positive(value: Lanes) -> bool:
    return bool(np.any(value > 0))


def spread(number: float) -> Lanes:
    return np.full(LANES, number)


def larger(first: Lanes, second: Lanes) -> Lanes:
    return np.where(first > second, first, second)


def smaller(first: Lanes, second: Lanes) -> Lanes:
    return np.where(first < second, first, second)


def where_positive(test: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.where(test > 0, chosen, other)


def magnitude(value: Lanes) -> Lanes:
    return np.abs(value)


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


@inlined_kernel
def clip(value: Lanes, bound: Lanes) -> Lanes:
    return larger(smaller(value, bound), -1.0 * bound)


class FirstLaneCompiler(KernelCompiler):
    """Numba's compiler, for a kernel whose `entry` and `put` touch the first lane only. Arrays keep their sixteen."""

    @staticmethod
    def edit(text: str) -> str:
        text = re.sub(rf"\.v{LANES}(f64|i1)\b", r".v1\1", text)  # the names of LLVM's own functions
        return text.replace(f"<{LANES} x ", "<1 x ")


class _Vector(ir.VectorType):  # type: ignore[misc]
    """A vector whose only constant is zero. That is written as one word, which is right for any width."""

    def wrap_constant_value(self, value: None) -> tuple[()]:
        return ()

    def format_constant(self, value: tuple[()]) -> str:
        return "zeroinitializer"


_VECTOR = _Vector(ir.DoubleType(), LANES)
_ZERO = ir.IntType(32)(0)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Spread a number over the lanes."""
    if kind == _LANES:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), _as_number(context, builder, kind, value), _ZERO)
    return builder.shuffle_vector(first, first, _Vector(_ZERO.type, LANES)(None))


def _as_number(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return context.cast(builder, value, kind, types.float64)


def _compile_as(function: Any, emit: Callable[..., Any], returns: Any = None) -> None:
    """Have Numba turn calls of `function` into the instructions that `emit(builder, *operands)` writes.

    With no `returns`, the result is a plain number where all the operands are.
    """

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            if _LANES in kinds:
                return (returns or _LANES)(*kinds)
            return None if is_operator else (returns or types.float64)(*kinds)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = _as_number if signature.return_type == types.float64 else _as_vector
        return emit(builder, *(convert(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))

    is_operator = function.__module__ != __name__
    infer_global(function)(Typing)
    if is_operator:
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *kinds)(generate)
    else:
        lower_builtin(function, types.VarArg(types.Any))(generate)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        full_name = f"llvm.{name}.{f'v{LANES}' if value.type == _VECTOR else ''}f64"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(builder.module.declare_intrinsic(full_name, fnty=kind), [value])

    return emit


def _is_positive(builder: Any, value: Any) -> Any:
    return builder.fcmp_ordered(">", value, (_VECTOR if value.type == _VECTOR else value.type)(None))


def _any_positive(builder: Any, value: Any) -> Any:
    marks = _is_positive(builder, value)
    kind = ir.FunctionType(ir.IntType(1), [marks.type])
    return builder.call(builder.module.declare_intrinsic(f"llvm.vector.reduce.or.v{LANES}i1", fnty=kind), [marks])


_compile_as(spread, lambda builder, value: value, _LANES)
_compile_as(any_positive, _any_positive, types.boolean)
_compile_as(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_compile_as(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_compile_as(where_positive, lambda builder, test, a, b: builder.select(_is_positive(builder, test), a, b))
_compile_as(magnitude, _llvm("fabs"))
_compile_as(root, _llvm("sqrt"))
_compile_as(operator.add, lambda builder, a, b: builder.fadd(a, b))
_compile_as(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_compile_as(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_compile_as(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))


def _row_kind(plane: Any) -> Any:
    return {(1, plane.layout): types.float64, (2, "C"): _LANES}.get((plane.ndim, plane.layout))


def _row_pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    row = context.cast(builder, values[1], kinds[1], types.intp)
    if kinds[0].layout == "C":
        first = builder.gep(array.data, [builder.mul(row, row.type(LANES)) if kinds[0].ndim == 2 else row])
        return builder.bitcast(first, context.get_value_type(_row_kind(kinds[0])).as_pointer())
    offset = builder.mul(row, builder.extract_value(array.strides, 0))
    address = builder.gep(builder.bitcast(array.data, ir.IntType(8).as_pointer()), [offset])
    return builder.bitcast(address, ir.DoubleType().as_pointer())


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_row_pointer(context, builder, signature.args, values), align=8)


class _WholeStore(ir.StoreInstr):  # type: ignore[misc]
    """A volatile store, since LLVM turns others into masked ones, which are slow on AMD's processors."""

    def descr(self, words: list[str]) -> None:
        super().descr(words)
        words[-1] = words[-1].replace("store ", "store volatile ", 1)


def _put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    convert = _as_vector if signature.args[0].ndim == 2 else _as_number
    value = convert(context, builder, signature.args[2], values[2])
    builder.store(value, _row_pointer(context, builder, signature.args, values), align=8).__class__ = _WholeStore
    return context.get_dummy_value()


type_callable(entry)(lambda context: lambda plane, row: _row_kind(plane))
type_callable(put)(lambda context: lambda plane, row, value: _row_kind(plane) and types.none)
lower_builtin(entry, types.Array, types.Integer)(_entry)
lower_builtin(put, types.Array, types.Integer, types.Any)(_put)


def _copy_apart(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The compiler would turn a plain loop into scatter instructions, which are slower. Atomic stores stop that."""
    series, first, count, planes, start, apart = (
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, types.intp)
        for kind, value in zip(signature.args, values, strict=True)
    )
    series, planes = builder.gep(series, [first]), builder.gep(planes, [start])
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_ZERO.type] * 3])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for ahead in (builder.add(count, count.type(2)), builder.add(count, count)):
        address = builder.bitcast(builder.gep(series, [ahead]), cgutils.voidptr_t)
        builder.call(prefetch, [address, *map(_ZERO.type, (0, 2, 1))])
    with cgutils.for_range(builder, count) as loop:
        value = builder.load(builder.gep(series, [loop.index]))
        builder.store_atomic(value, builder.gep(planes, [builder.mul(loop.index, apart)]), "unordered", 8)
    return context.get_dummy_value()


type_callable(copy_apart)(lambda context: lambda series, first, count, planes, start, apart: types.none)
lower_builtin(copy_apart, types.VarArg(types.Any))(_copy_apart)
