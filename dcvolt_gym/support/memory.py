"""Refusing work that this machine's memory cannot hold, before the system kills it."""

import contextlib
import functools
import os
from pathlib import Path

import numpy as np

from dcvolt_gym.support.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: int, subject: str, mend: str) -> None:
    """Refuse work that needs more than the machine's memory. `size` is in bytes, and `subject` is like "900 envs"."""
    with contextlib.suppress(MemoryError):
        if size <= total_memory():
            np.empty(size, np.uint8)  # touches no page, but meets a limit set for the process
            return
    raise InputError(f"{subject} need {size / 2**30:,.1f} GiB at once, which is more memory than there is. {mend}")


@functools.cache
def total_memory() -> float:
    """Return the bytes of memory of the machine or its container, or infinity where the system does not say."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_bytes()))
    return min(sizes)
