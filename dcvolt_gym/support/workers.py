"""Running one function over many items: here, in local processes, or on a Dask cluster."""

import os
import pickle
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from dcvolt_gym.support.errors import InputError, Notice, notify

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_DEFAULT_JOBS = 16  # each worker takes about a second and 200 MB to start
CONNECT_S = 10
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def default_jobs() -> int:
    from joblib import cpu_count  # heeds affinity and container quotas

    return min(int(cpu_count()), MOST_DEFAULT_JOBS)


def check_choice(jobs: int | None, scheduler: str | None) -> None:
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}. Give at least 1.")
    if jobs is not None and scheduler:
        raise InputError("--jobs counts local processes, and --scheduler uses a cluster's. Leave one out.")


def map_unordered(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    if_lost: Callable[[Item], Result] | None = None,
    kept: list[Any] | None = None,
) -> Generator[tuple[Item, Result], None, None]:
    """Yield `(item, function(item))` as each finishes. Items start in order, each with one BLAS thread.

    `jobs=1` stays in this process, and `None` uses the cores available. An exception in `function` is raised here and
    stops the rest. An item whose worker dies is tried again; if that keeps happening its result is `if_lost(item)`.
    Calls that are given one `kept_workers()` share their processes.
    """
    check_choice(jobs, scheduler)
    items, jobs = list(items), jobs or default_jobs()
    if not items:
        return
    if scheduler:
        yield from _on_cluster(function, items, scheduler, if_lost or _refuse_loss)
    elif jobs > 1:
        with kept_workers() as own:
            yield from _in_processes(function, items, jobs, if_lost or _refuse_loss, own if kept is None else kept)
    else:
        for item in items:
            with threadpool_limits(1):
                result = function(item)
            yield item, result


@contextmanager
def kept_workers() -> Iterator[list[Any]]:
    """Idle processes, which take seconds to start. They end with the context."""
    idle: list[Any] = []
    try:
        yield idle
    finally:
        for pool in idle:
            pool.shutdown()


def _in_processes(
    function: Callable[[Item], Result], items: list[Item], jobs: int, if_lost: Callable[[Item], Result], idle: list[Any]
) -> Generator[tuple[Item, Result], None, None]:
    """Give each worker its own pool, so that a death is traced to one item and costs the others nothing."""
    from joblib.externals.loky import ProcessPoolExecutor

    waiting = deque((item, False) for item in items)
    running: dict[Future[Any], tuple[Any, Item, bool]] = {}
    pools = list(idle)
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                if not idle:
                    pools.append(ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD))
                pool, (item, retried) = idle.pop() if idle else pools[-1], waiting.popleft()
                running[pool.submit(_call, _packed(function, item), version("dcvolt-gym"))] = pool, item, retried
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                pool, item, retried = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    idle.append(pool)
                    yield item, _unpacked(*future.result())
                elif retried:
                    yield item, if_lost(item)
                else:
                    waiting.appendleft((item, True))
    finally:
        for pool in pools:
            if pool not in idle:
                pool.shutdown(kill_workers=True)


def _on_cluster(
    function: Callable[[Item], Result], items: list[Item], address: str, if_lost: Callable[[Item], Result]
) -> Generator[tuple[Item, Result], None, None]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. In your checkout, run: pip install ".[cluster]"') from error
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from error
    with client:
        if not client.nthreads():
            notify(f"The scheduler at {address} has no workers yet. The work starts when one joins.")
        futures = {
            client.submit(_call, _packed(function, item), version("dcvolt-gym"), pure=False, priority=-place): item
            for place, item in enumerate(items)
        }
        for future in as_completed(futures, loop=client.loop):
            item = futures[future]
            try:
                result = _unpacked(*future.result())
            except KilledWorker:
                result = if_lost(item)
            except BaseException as error:
                if future.cancelled() or client.status != "running":
                    raise InputError(f"The scheduler at {address} went away. Start it and run this again.") from error
                raise
            future.release()  # or the loss of its worker would have it computed again
            yield item, result


def _packed(function: Callable[[Item], Any], item: Item) -> bytes:
    from joblib.externals.loky.backend.reduction import dumps  # takes classes from scripts and notebooks too

    try:
        return bytes(dumps((function, item)))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"The work cannot be sent to another process ({error}). Use one job.") from error


def _call(work: bytes, release: str) -> tuple[Any, list[str]]:
    """Runs in a worker. Notices travel back with the result."""
    if version("dcvolt-gym") != release:
        raise InputError(f"A worker has dcvolt-gym {version('dcvolt-gym')}. Install {release} there, as here.")
    try:
        function, item = pickle.loads(work)  # what `_packed` made, never a file
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker cannot load its work ({error}). Install that there, or use one job.") from error
    notices, show = [], warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, Notice):
            notices.append(str(message))
        else:
            show(message, category, *rest)

    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("always", Notice)
        warnings.showwarning = collect  # type: ignore[assignment]
        return function(item), notices


def _unpacked(result: Any, notices: list[str]) -> Any:
    for notice in notices:
        notify(notice)
    return result


def _serve(parent: int) -> None:
    """Leave standard output and Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=watch, daemon=True).start()


def _refuse_loss(item: object) -> Any:
    raise InputError("A worker died each time that it was given the same work. If memory ran out, use fewer --jobs.")
