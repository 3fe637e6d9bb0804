"""Numba compilation with a disk cache that stays right when any kernel's source changes."""

import functools
import hashlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload_method, register_jitable

from dcvolt_gym.support.paths import PACKAGE, cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

_LAYERS = ("support", "grid", "loads", "sim", "control", "learn")  # those with kernels, from the bottom
_INNER = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. Without reference counting, passing arrays around is free."""
    return _compile(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` small enough to belong inside its caller's loop. Only kernels call it, which saves compiling."""
    return cast(Function, register_jitable(**_INNER, forceinline=True)(function))


def inner_kernel(function: Function) -> Function:
    """A `kernel` that only kernels call."""
    return cast(Function, register_jitable(**_INNER)(function))


def kernel_method(declared: Function) -> Function:
    """Let kernels call a protocol's method on any `NamedTuple` that has it. They are compiled anew for each class."""

    @functools.wraps(declared)
    def find(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, declared.__name__)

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
    """The machine code for arguments like `example`. Calling it skips Numba's type checks, which cost microseconds."""
    return function.compile(tuple(map(numba.typeof, example))) if hasattr(function, "compile") else function


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Kernels that come from the cache raise no event."""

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
    compile_with = functools.partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__)
    try:
        return cast(Function, compile_with(cache=True)(function))
    except RuntimeError:  # nowhere to write: compile in every process instead
        return cast(Function, compile_with()(function))
    finally:
        numba.config.CACHE_DIR = users_choice


def _cache_folder(module: str) -> str:
    """Numba watches only a kernel's own file, not those of the kernels it calls, so the folder's name covers those."""
    layer = next((name for name in _LAYERS if module.startswith(f"{PACKAGE.name}.{name}.")), _LAYERS[-1])
    return f"{numba.config.CACHE_DIR or cache_dir() / 'kernels'}/{_digest(layer)}"


@functools.cache
def _digest(layer: str) -> str:
    """Of the kernels and the record layouts in this layer and those below, which are all that it can use."""
    below = _LAYERS[: _LAYERS.index(layer)]
    digest = hashlib.sha256(_digest(below[-1]).encode() if below else b"")
    for path in sorted((PACKAGE / layer).rglob("*.py")):
        source = path.read_bytes()
        if b"dcvolt_gym.support.jit" in source or b" = record(" in source:
            digest.update(source)
    return digest.hexdigest()[:16]
