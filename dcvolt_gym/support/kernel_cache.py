"""Compiled kernels on disk, each named by a digest of everything that was compiled into it.

Numba's own cache watches only a kernel's file, and not the functions that it calls or the constants that it reads.
"""

import functools
import gc
import hashlib
import logging
import pickle
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.paths import PACKAGE, cache_dir
from dcvolt_gym.support.writing import write_atomically

SUFFIX = ".nbc"
LONGEST_WAIT_S = 120  # for another process, which may have been stopped
COMPILED: set[Any] = set()  # the functions that Numba compiles from their Python bodies
METHODS: set[str] = set()  # the names of the methods that kernels can call on a NamedTuple
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # their versions stand for their code
_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Keeps one file for each set of argument types. A file that is missing or damaged is compiled again.

    One process compiles it, while others that need it wait.
    """

    def __init__(self, kernel: Any, options: object) -> None:
        self._function, self._compiler, self._options = kernel.py_func, kernel._compiler, options
        self.compilations = 0

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        if result := _read(path, signature, context):
            return result
        with _turn(path):
            return _read(path, signature, context) or self._make(path, signature)

    def _make(self, path: Path, signature: Any) -> Any:
        _announce()
        self.compilations += 1
        if numba.config.DEBUG_CACHE:
            print(f"[cache] compiling {path.name}", file=sys.stderr)
        with _without_collection():
            result = self._compiler.compile(signature, None)
        if not result.library.has_dynamic_globals:
            with suppress(InputError):  # with nowhere to write, every process compiles
                write_atomically(path, zlib.compress(serialize.dumps(result._reduce())))
        return result

    def _path(self, signature: Any, codegen: Any) -> Path:
        parts = _ingredients((_VERSIONS, codegen.magic_tuple(), self._options, self._function, signature), (), set())
        digest = hashlib.sha256(re.sub(" at 0x[0-9a-fA-F]+", "", repr(list(parts))).encode()).hexdigest()[:32]
        return Path(numba.config.CACHE_DIR or cache_dir() / "kernels", f"{self._function.__name__}-{digest}{SUFFIX}")


def _read(path: Path, signature: Any, context: Any) -> Any:
    try:
        content = zlib.decompress(path.read_bytes())  # which has a checksum
    except (OSError, zlib.error):
        return None
    result = compiler.CompileResult._rebuild(context, *pickle.loads(content))
    return result if result.signature.args == signature else None  # a class that cannot be imported is a copy


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait until no other process is making this file. Where that cannot be known, or takes too long, go ahead."""
    from filelock import FileLock

    lock = FileLock(path.with_suffix(".lock"), timeout=LONGEST_WAIT_S)
    with suppress(OSError, NotImplementedError):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a tenth of the compiler's time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _announce() -> None:
    """Say once why the first run is slow."""
    logging.getLogger(PACKAGE.name).warning("dcvolt: compiling kernels, which later runs will reuse.")


def _ingredients(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[object]:
    """Yield all that `value` can put into machine code. `names` are those that the code which found it uses."""
    value, parts = getattr(value, "py_func", value), []
    if isinstance(value, FunctionType | ModuleType | type):
        module = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
        yield module, value.__name__
        visit = value if isinstance(value, FunctionType) else (value, names)
        if module.partition(".")[0] in _LIBRARIES or visit in seen:
            return
        seen.add(visit)
        if not isinstance(value, FunctionType):
            parts = [getattr(value, name, None) for name in (*names, "_fields")]
        else:
            yield _file_digest(value.__code__.co_filename)
            is_plain = value in COMPILED or value.__name__ in METHODS
            # Any other function has its compiled form written beside it, so all of its module counts.
            own = [each for each in value.__globals__.values() if getattr(each, "__module__", None) == module]
            functions = [value] if is_plain else [value, *(each for each in own if isinstance(each, FunctionType))]
            seen.update(set(functions) - COMPILED)
            codes = [code for each in functions for code in _with_nested(each.__code__)]
            # The bytecode counts too, since the file may have been edited after it was imported.
            yield [(code.co_code, [c for c in code.co_consts if not isinstance(c, CodeType)]) for code in codes]
            names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
            parts = [names, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
            parts += [value.__globals__.get(name) for name in names]
    elif isinstance(value, numba.types.Type):
        yield str(value)
        names = tuple(sorted(METHODS))
        parts = [getattr(value, name, None) for name in ("instance_class", "types", "dtype", "dispatcher")]
        parts = [part for part in parts if part is not value]
    elif isinstance(value, tuple | list):
        parts = [type(value), *value]
        names = (*names, *sorted(METHODS - {*names}))
    elif value is not None:
        yield (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
    for part in parts:
        yield from _ingredients(part, names, seen)


def _with_nested(code: CodeType) -> list[CodeType]:
    return [code, *(each for inner in code.co_consts if isinstance(inner, CodeType) for each in _with_nested(inner))]


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else ""
