"""Where a report came from: its date, release and command, the files that it read and the notices that they gave."""

import datetime
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dcvolt_gym.play.loaded_files import LoadedFiles
from dcvolt_gym.play.policies import LoadedPolicy
from dcvolt_gym.support.errors import Notice
from dcvolt_gym.support.paths import is_library


@dataclass(frozen=True)
class Provenance:
    command: str = field(default_factory=lambda: shlex.join(["dcvolt", *sys.argv[1:]]))
    date: str = field(default_factory=lambda: datetime.datetime.now().astimezone().date().isoformat())
    version: str = field(default_factory=lambda: version("dcvolt-gym"))
    files: LoadedFiles = field(default_factory=LoadedFiles)
    notices: list[str] = field(default_factory=list)

    def hashes(self, policies: Iterable[LoadedPolicy]) -> dict[str, str]:
        """Return the SHA-256 of each of the user's files, as it was read, and a shorter digest of each policy."""
        read = {Path(path): min(own) for path, own in self.files.versions.items() if not is_library(path)}
        names = Counter(path.name for path in read)
        files = {path.name if names[path.name] == 1 else path.as_posix(): content for path, content in read.items()}
        return files | {f"policy {policy.name}": policy.digest for policy in policies}


@contextmanager
def keeping_notices(notices: list[str]) -> Iterator[None]:
    """Add each notice to the list, once, as well as showing it."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, Notice) and str(message) not in notices:
            notices.append(str(message))
        show(message, category, *rest)

    with warnings.catch_warnings():
        warnings.showwarning = keep  # type: ignore[assignment]
        yield
