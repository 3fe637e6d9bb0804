"""The files that a user's policy reads through Python, such as its weights and its own modules."""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from dcvolt_gym.support.paths import is_library

_WRITTEN = "written"  # by the policy itself, so it is scratch and no part of the policy
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
_KERNEL_CACHES = (".nbi", ".nbc")  # ours, and those of a policy that uses Numba
_recorder: ContextVar["LoadedFiles | None"] = ContextVar("recorder", default=None)


class LoadedFiles:
    def __init__(self) -> None:
        self.versions: dict[str, set[str]] = {}  # by path, a hash of each content that was seen
        self.main_sources: set[str] = set()  # watched like the rest, but in the digest of the source already

    def record(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function`, and note what it opens."""
        _listen()
        outer = _recorder.set(self)
        try:
            return function(*arguments)
        finally:
            _recorder.reset(outer)

    def add(self, other: "LoadedFiles") -> None:
        self.main_sources |= other.main_sources
        for path, hashes in other.versions.items():
            self.versions.setdefault(path, set()).update(hashes)

    def fault(self) -> str | None:
        """Name a file that changed while the policy was being played, if one did."""
        changed = [Path(path).name for path, hashes in self._read().items() if len(hashes) > 1]
        return f"{changed[0]} changed while it was being played. Run it again." if changed else None

    def digest(self) -> str:
        """Hash the files' contents alone, so that their folder does not matter. With no files the digest is empty."""
        read = [hashes for path, hashes in self._read().items() if path not in self.main_sources]
        hashes = sorted(set().union(*read))
        return hashlib.sha256("".join(hashes).encode()).hexdigest()[:16] if hashes else ""

    def _read(self) -> dict[str, set[str]]:
        return {path: hashes for path, hashes in self.versions.items() if _WRITTEN not in hashes}

    def _note(self, name: str, *, writes: bool) -> None:
        if is_library(name) or name.endswith(_KERNEL_CACHES):
            return
        path = Path(source_from_cache(name) if name.endswith(".pyc") and not writes else name).resolve()
        if writes:
            self.versions.setdefault(str(path), set()).add(_WRITTEN)
        elif not str(path).startswith(_SYSTEM) and path.is_file():
            facts = path.stat()
            content = _hash(path, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
            self.versions.setdefault(str(path), set()).add(content)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "os.rename") or (files := _recorder.get()) is None:
        return
    if sys._getframe(1).f_globals.get("__name__") == "tokenize":  # a line of source for a warning
        return
    outer = _recorder.set(None)  # hashing opens the file too
    try:
        with suppress(OSError, TypeError, ValueError):
            if event == "open":
                files._note(os.fsdecode(arguments[0]), writes=bool(arguments[2] & (os.O_WRONLY | os.O_RDWR)))
            else:
                files._note(os.fsdecode(arguments[1]), writes=True)
    finally:
        _recorder.reset(outer)


@functools.lru_cache(maxsize=256)
def _hash(path: Path, *_state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
