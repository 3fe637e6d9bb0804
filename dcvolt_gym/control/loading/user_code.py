"""Importing a user's policy, apart from every other policy and from later edits of its files."""

import hashlib
import importlib
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.paths import is_library


class UserCode:
    """What `file.py:Class` or `module:Class` names. Each source file is read once, and that text is what runs."""

    def __init__(self, where: str, attribute: str) -> None:
        self.where, self.attribute = where, attribute
        self.file = Path(where).resolve() if where.endswith(".py") else None
        self.folder = self.file.parent if self.file else Path.cwd()
        self.sources: dict[str, bytes] = {}

    def source(self, path: str) -> bytes:
        if path not in self.sources:
            self.sources[path] = Path(path).read_bytes()
        return self.sources[path]

    @contextmanager
    def imported(self, *, lasting: bool = False) -> Iterator[Any]:
        """Run the code anew and yield the class. Its own modules are in place until the block ends.

        `lasting` says that other code runs in the block too, so what is added to `sys.path` later is not the policy's.
        """
        finder = _OwnModules(self)
        hidden = {name: sys.modules.pop(name) for name in _with_submodules(self._rivals())}
        sys.path.append(str(self.folder))  # last, so that a file of the user's cannot replace a library
        sys.meta_path.insert(0, finder)
        importlib.invalidate_caches()
        try:
            found = self._class(finder)
            if lasting:
                finder.fixed_paths = finder.added_paths()
            yield found
        finally:
            sys.meta_path.remove(finder)
            for entry in (entry for entry in finder.added_paths() if entry in sys.path):
                del sys.path[-1 - sys.path[::-1].index(entry)]
            for name in _with_submodules(finder.replaceable()):
                del sys.modules[name]
            sys.modules.update(hidden)

    def _class(self, finder: "_OwnModules") -> Any:
        try:
            module = self._run_file(self.file, finder) if self.file else importlib.import_module(self.where)
        except SystemExit as stop:
            mend = "Put that under `if __name__ == '__main__':`."
            raise InputError(f"Importing {self._shown} called sys.exit. {mend}") from stop
        except Exception as error:
            raise InputError(f"Importing {self._shown} failed with {type(error).__name__}: {error}") from error
        if not hasattr(module, self.attribute):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            mend = suggest(self.attribute, classes) if classes else "Define it."
            raise InputError(f"{self._shown} has no '{self.attribute}'. {mend}")
        return getattr(module, self.attribute)

    @property
    def _shown(self) -> str:
        return self.file.name if self.file and Path(self.where).is_absolute() else self.where

    def _run_file(self, path: Path, finder: "_OwnModules") -> ModuleType:
        name = f"dcvolt_policy_{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        finder.packages.add(name)
        exec(compile(self.source(str(path)), path, "exec"), vars(module))  # the user named this file as a policy
        return module

    def _rivals(self) -> set[str]:
        """Imported modules that would answer for this policy's: another policy's, or namesakes from elsewhere."""
        rivals = {name for finder in sys.meta_path if isinstance(finder, _OwnModules) for name in finder.replaceable()}
        for name in {path.stem for path in self.folder.glob("*")} & sys.modules.keys() - {"__main__", "dcvolt_gym"}:
            theirs, ours = getattr(sys.modules[name], "__file__", None), PathFinder.find_spec(name, [str(self.folder)])
            if (
                theirs
                and not is_library(theirs)
                and ours
                and ours.origin
                and Path(theirs).resolve() != Path(ours.origin)
            ):
                rivals.add(name)
        return rivals


class _OwnModules:
    """An import hook for what lies in the policy's folder, or in one that the policy adds to `sys.path`."""

    def __init__(self, code: UserCode) -> None:
        self._code, self._usual_paths = code, Counter(sys.path)
        self.packages: set[str] = set()
        self.compiled: set[str] = set()  # these hold extension modules, which cannot be imported twice
        self.fixed_paths: list[str] | None = None

    def added_paths(self) -> list[str]:
        added = (Counter(sys.path) - self._usual_paths).elements()
        return self.fixed_paths or [entry for entry in added if not is_library(entry)]

    def replaceable(self) -> set[str]:
        return self.packages - self.compiled

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package = name.partition(".")[0]
        spec = self._top_level(name) if path is None else package in self.packages and PathFinder.find_spec(name, path)
        if not spec:
            return None
        self.packages.add(package)
        if isinstance(spec.loader, ExtensionFileLoader):
            self.compiled.add(package)
        elif isinstance(spec.loader, SourceFileLoader):
            spec.loader = _KeptSource(name, spec.loader.path, self._code)
        return spec

    def _top_level(self, name: str) -> ModuleSpec | None:
        own = PathFinder.find_spec(name, self.added_paths())
        if own is None or name in sys.stdlib_module_names:
            return None
        if own.origin is None:  # a plain folder yields to any real module, as it does in Python
            others = [each.find_spec(name, None) for each in sys.meta_path if not isinstance(each, _OwnModules)]
            usual = next(filter(None, others), own)
            is_own = usual.origin is None and not any(map(is_library, usual.submodule_search_locations or ()))
            return usual if is_own else None
        usual = PathFinder.find_spec(name) or own
        return None if usual.origin and is_library(usual.origin) else own


class _KeptSource(SourceFileLoader):
    """This loader uses no bytecode cache, which misses an edit that keeps a file's size within one second."""

    def __init__(self, name: str, path: str, code: UserCode) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._code.source(self.path), self.path, "exec")


def _with_submodules(packages: set[str]) -> list[str]:
    return [name for name in list(sys.modules) if name.partition(".")[0] in packages] if packages else []
