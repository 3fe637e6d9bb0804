"""Keeping two commands from writing to one place."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcvolt_gym.support.errors import InputError, notify


@contextmanager
def locked(lock_file: Path, subject: Path) -> Iterator[None]:
    """Hold `subject` for this process. The system releases the lock when the process ends, however it ends."""
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file, timeout=0)
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another command is writing to {subject}. Wait for it, or choose another --out.") from error
    except NotImplementedError:
        notify(f"The file system of {subject} has no locks. Run only one command at a time into it.")
    except OSError as error:
        raise InputError(f"Cannot write to {subject}: {error.strerror}. Choose another --out.") from error
    try:
        yield
    finally:
        lock.release()
