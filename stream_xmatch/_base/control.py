"""Stopping between steps, and waiting where an operator can see it."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

log = logging.getLogger(__name__)

_REMINDER_SECONDS = 15.0
_catching: list["Control"] = []  # signals go to the whole process

T = TypeVar("T")


class Stopped(Exception):
    """A stop was requested during a wait. What was committed stays in the store."""


def _exit_at_once(number: int, _: FrameType | None) -> None:
    os._exit(128 + number)


class Control:
    """What a long run shares with its signal handlers and its health checks."""

    def __init__(self, whole: "Control | None" = None) -> None:
        """One for a part of a `whole` run stops with that, but its waiting holds up nothing else."""
        self._whole, self._signal = whole, 0
        self.last_beat = time.monotonic()
        self.waiting: dict[str, float] = {}  # what the run waits for, and when that was last logged

    @property
    def signal(self) -> int:
        """The signal that asked for a stop."""
        return self._signal or (self._whole.signal if self._whole else 0)

    @signal.setter
    def signal(self, number: int) -> None:
        self._signal = number

    def beat(self) -> None:
        self.last_beat = time.monotonic()

    def complain(self, subject: str, cause: object) -> None:
        """Notes that `subject` holds the run up, and says so now and then."""
        self.beat()
        if self.last_beat - self.waiting.get(subject, -_REMINDER_SECONDS * 2) >= _REMINDER_SECONDS:
            self.waiting[subject] = self.last_beat
            log.warning("waiting for %s: %s", subject, cause)

    def wait(self, subject: str, cause: object, seconds: float = 0.5) -> None:
        self.complain(subject, cause)
        self.sleep(seconds)

    def resolved(self, subject: str) -> None:
        if self.waiting.pop(subject, None) is not None:
            log.info("no longer waiting for %s", subject)

    def sleep(self, seconds: float) -> None:
        # Not an Event: setting one from a signal handler can deadlock with the wait that it interrupts.
        end = time.monotonic() + seconds
        while not self.signal:
            self.beat()
            if self.last_beat >= end:
                return
            time.sleep(min(0.05, end - self.last_beat))
        raise Stopped

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """SIGINT and SIGTERM ask for a stop. A second one ends the process at once, which is as safe as a crash."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()

        def request_stop(number: int, _: FrameType | None) -> None:
            self.signal = number
            for each in numbers:
                # The kernel spares a container's first process every signal that it does not handle.
                signal.signal(each, _exit_at_once if os.getpid() == 1 else signal.SIG_DFL)

        before = {number: signal.signal(number, request_stop) for number in numbers}
        _catching.append(self)
        try:
            yield
        finally:
            _catching.remove(self)
            for number, handler in before.items():
                signal.signal(number, handler)


def result_unless_stopped(future: "Future[T]", seconds: float) -> T:
    """Raises TimeoutError after so long, and Stopped as soon as a signal asks the running command to stop."""
    deadline = time.monotonic() + seconds
    while not future.done() and time.monotonic() < deadline:
        if any(control.signal for control in _catching):
            raise Stopped
        wait([future], 0.05)
    return future.result(0)
