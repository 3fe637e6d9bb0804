"""Arithmetic on sixteen numbers at once, for kernels.

`load(row)` gives a value that `+ - * /` work on lane by lane, in vector registers. Left to itself the compiler
vectorises the tree sweeps badly or not at all, since it cannot tell that a bus's row is not its parent's. Each lane is
rounded exactly as scalar code would be. The Python bodies below say what the compiled forms do.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

import dcvolt_gym.support.jit  # noqa: F401 (makes this file part of the kernel cache's name)
from dcvolt_gym.support.arrays import Floats

LANES = 16
Lanes = Any


def aligned_zeros(*shape: int) -> Floats:
    """Zeros of shape `(*shape, LANES)` whose rows start on cache lines, which is faster but not needed."""
    count = math.prod(shape) * LANES
    spare = np.zeros(count + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + count].reshape(*shape, LANES)


def load(row: Floats) -> Lanes:
    """`row` must be contiguous and LANES long."""
    return row.copy()


def store(row: Floats, value: Lanes) -> None:
    row[:] = value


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


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Numbers are spread over the lanes, and rows become pointers to them."""
    if kind == _LANES:
        return value
    if isinstance(kind, types.Array):
        return builder.bitcast(context.make_array(kind)(context, builder, value).data, _VECTOR.as_pointer())
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _compile_as(function: Any, emit: Callable[..., Any], returns: Any = _LANES) -> None:
    """Have Numba turn calls of `function` into the instructions that `emit(builder, *vectors)` writes."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            rows = [kind for kind in kinds if isinstance(kind, types.Array)]
            if any((row.ndim, row.layout, row.dtype) != (1, "C", types.float64) for row in rows):
                return None
            return returns(*kinds) if _LANES in kinds or not is_operator else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [_as_vector(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        result = emit(builder, *vectors)
        return context.get_dummy_value() if returns == types.none else result

    is_operator = function.__module__ != __name__
    infer_global(function)(Typing)
    if is_operator:
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(function, *kinds)(generate)
    else:
        lower_builtin(function, types.VarArg(types.Any))(generate)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, value: builder.call(
        builder.module.declare_intrinsic(f"llvm.{name}.v{LANES}f64", fnty=ir.FunctionType(_VECTOR, [_VECTOR])), [value]
    )


_compile_as(load, lambda builder, row: builder.load(row, align=8))
_compile_as(store, lambda builder, row, value: builder.store(value, row, align=8), types.none)
_compile_as(spread, lambda builder, value: value)
_compile_as(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_compile_as(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_compile_as(where_positive, lambda builder, t, a, b: builder.select(builder.fcmp_ordered(">", t, _VECTOR(None)), a, b))
_compile_as(magnitude, _llvm("fabs"))
_compile_as(root, _llvm("sqrt"))
_compile_as(operator.add, lambda builder, a, b: builder.fadd(a, b))
_compile_as(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_compile_as(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_compile_as(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
