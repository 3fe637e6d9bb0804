"""What every call into a user's code goes through."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from dcvolt_gym.play.loaded_files import LoadedFiles
from dcvolt_gym.play.time_limit import TimeLimit, Watchdog

Call = Callable[..., Any]  # (what it is called in a message, function, *arguments)

# Modules, global generators and standard output belong to the process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def guarded(policy: str, limit: TimeLimit | None, loaded: LoadedFiles) -> Iterator[Call]:
    """Yield a caller that keeps to `limit` and notes what is read. Our own policies have no limit, and need neither.

    Whatever is printed goes to standard error.
    """
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr):
        if limit is None:
            yield lambda what, function, *arguments: function(*arguments)
            return
        watchdog = Watchdog(limit, policy)
        with watchdog.watching():
            yield lambda what, function, *arguments: watchdog.call(what, loaded.record, function, *arguments)
