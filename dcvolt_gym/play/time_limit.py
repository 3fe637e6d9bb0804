"""Ending a call into a user's policy that takes too long."""

import ctypes
import faulthandler
import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError

GRACE_S = 20.0  # for a call that was told to stop
OVERDUE = "went over the time limit"


@dataclass(frozen=True)
class TimeLimit:
    """The limit applies to each call: an import, the constructor, `reset` or `act`. 0 is no limit."""

    seconds: float = limits.POLICY_CALL_S
    may_exit: bool = False  # whether a call that cannot be interrupted ends its process

    def __post_init__(self) -> None:
        if not self.seconds >= 0:
            raise InputError(f"--time-limit is {self.seconds:g}. Give seconds, or 0 for no limit.")


class _Interrupt(BaseException):
    """This is not an Exception, so that it passes the policy's own handlers."""


class Watchdog:
    """A watchdog times what goes through `call`, while it is `watching`."""

    def __init__(self, limit: TimeLimit, policy: str) -> None:
        self._limit, self._policy = limit, policy
        self._running: object = None  # a token for the call under way
        self._overdue: object = None

    def call(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        token = object()
        try:
            try:
                self._running = token
                result = function(*arguments)
            finally:
                self._running = None
            if self._overdue is not token:
                return result
            raise _Interrupt
        except _Interrupt as interrupt:
            mend = "If it is only slow, raise --time-limit."
            raise InputError(f"{what} {OVERDUE} of {self._limit.seconds:g} s. {mend}") from interrupt

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            if 0 < self._limit.seconds < math.inf:
                by_signal = os.name == "posix" and threading.current_thread() is threading.main_thread()
                if by_signal:
                    before = signal.signal(signal.SIGALRM, self._on_signal)
                    stack.callback(signal.signal, signal.SIGALRM, signal.SIG_DFL if before is None else before)
                if self._has_last_resort:
                    faulthandler.register(signal.SIGPROF, file=2, chain=True)
                    stack.callback(faulthandler.unregister, signal.SIGPROF)
                    stack.callback(signal.setitimer, signal.ITIMER_PROF, 0)
                    self._postpone_last_resort()
                done = threading.Event()
                watcher = threading.Thread(
                    target=self._watch, args=(threading.get_ident(), by_signal, done), daemon=True
                )
                watcher.start()
                stack.callback(watcher.join)
                stack.callback(done.set)
            yield

    @property
    def _has_last_resort(self) -> bool:
        return self._limit.may_exit and os.name == "posix"

    def _postpone_last_resort(self) -> None:
        """Compiled code that never lets our thread run uses up this processor time, and the system ends it."""
        signal.setitimer(signal.ITIMER_PROF, min(self._limit.seconds + GRACE_S, 1e8))

    def _watch(self, thread: int, by_signal: bool, done: threading.Event) -> None:
        # Ticks are counted, and no clock read, so that time spent suspended is not held against a policy.
        tick, seen, waited = min(self._limit.seconds / 5, 1.0), None, 0.0
        while not done.wait(tick):
            if self._has_last_resort:
                self._postpone_last_resort()
            running = self._running
            seen, waited = running, waited + tick if running is not None and running is seen else 0.0
            if waited < self._limit.seconds:
                continue
            if waited > self._limit.seconds + GRACE_S and self._limit.may_exit:
                os.write(2, f"Error: {self._policy} {OVERDUE}, and cannot be interrupted.\n".encode())
                os._exit(2)
            self._overdue = running
            if by_signal:  # wakes a sleeping call too
                signal.pthread_kill(thread, signal.SIGALRM)
            else:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Interrupt))

    def _on_signal(self, *_: object) -> None:
        if self._running is not None and self._running is self._overdue:
            raise _Interrupt
