"""The decorators that compile kernels with Numba."""

import functools
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload_method, register_jitable

from dcvolt_gym.support.kernel_cache import COMPILED, METHODS, KernelCache
from dcvolt_gym.support.linking import InnerCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {**_SHARED, "_nrt": False, "pipeline_class": InnerCompiler}
_SOURCES = [Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "linking.py")]


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. Without reference counting, passing arrays around is free."""
    return _compile(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """Compile a small function into its callers' loops. Only kernels call it, which saves compiling."""
    COMPILED.add(function)
    return cast(Function, register_jitable(**_INNER, forceinline=True)(function))


def inner_kernel(function: Function) -> Function:
    """Compile a function that only kernels call."""
    COMPILED.add(function)
    return cast(Function, register_jitable(**_INNER)(function))


def kernel_method(declared: Function) -> Function:
    """Let kernels call a protocol's method on any `NamedTuple` that has it. They are compiled anew for each class."""

    @functools.wraps(declared)
    def find(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, declared.__name__)

    METHODS.add(declared.__name__)
    options = {**_INNER, "forceinline": True}
    overload_method(numba.types.BaseNamedTuple, declared.__name__, jit_options=options, strict=False)(find)
    return declared


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes arrays of its own."""
    return _compile(function)


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose `prange` loop runs on Numba's threads."""
    return _compile(function, parallel=True)


def compiled_for(function: Any, *example: Any) -> Any:
    """Return machine code for arguments like `example`. Calling it skips the microseconds of Numba's type checks."""
    return function.compile(tuple(map(numba.typeof, example))) if hasattr(function, "compile") else function


def variant(function: Function, name: str, compiler: type[KernelCompiler]) -> Function:
    """Make a second form of a kernel, which `compiler` builds. Machine code is found by name, so it needs its own."""
    plain = getattr(function, "py_func", function)
    copy = FunctionType(plain.__code__.replace(co_name=name, co_qualname=name), plain.__globals__)
    return _compile(cast(Function, copy), compiler, _nrt=False)


def _compile(function: Function, compiler: type[KernelCompiler] = KernelCompiler, **options: bool) -> Function:
    # No fastmath: vector and scalar code must round alike, or an episode would depend on the batch size.
    compiled = numba.njit(function, nogil=True, pipeline_class=compiler, **_SHARED, **options)
    if hasattr(compiled, "compile"):  # unless NUMBA_DISABLE_JIT is set
        compiled._cache = KernelCache(compiled, (options, _SOURCES))
    COMPILED.add(function)
    return cast(Function, compiled)
