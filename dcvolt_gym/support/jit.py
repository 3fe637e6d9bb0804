"""The decorators that compile kernels with Numba."""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload_method, register_jitable

from dcvolt_gym.support.kernel_cache import COMPILED, METHODS, KernelCache
from dcvolt_gym.support.paths import PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])

_INNER = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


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


class _Announcer(event.Listener):  # type: ignore[misc]
    """This listener says once why the first run is slow. Kernels that come from the cache raise no event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(f"{PACKAGE.name}."):
            self.said = True
            logging.getLogger(PACKAGE.name).warning("dcvolt: compiling kernels, which later runs will reuse.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _compile(function: Function, **options: bool) -> Function:
    # No fastmath: vector and scalar code must round alike, or an episode would depend on the batch size.
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    compiled._cache = KernelCache(function, (options, Path(__file__).read_bytes()))
    COMPILED.add(function)
    return cast(Function, compiled)
