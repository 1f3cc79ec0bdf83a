"""Progress on stderr: a bar on a terminal, and otherwise a log line now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_LINE_SECONDS = 10.0


@contextmanager
def progress(total_bytes: int, detections: Callable[[], int]) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each further count of bytes done."""
    if sys.stderr.isatty():
        with _bar(total_bytes, detections) as advance:
            yield advance
        return
    done, logged_at = 0, time.monotonic()

    def log_line(count: int) -> None:
        nonlocal done, logged_at
        done += count
        if time.monotonic() - logged_at >= _LINE_SECONDS:
            logged_at = time.monotonic()
            share = f", {min(1.0, done / total_bytes):.0%} of the input" if total_bytes else ""
            log.info("%s detections%s", f"{detections():,}", share)

    yield log_line


@contextmanager
def _bar(total_bytes: int, detections: Callable[[], int]) -> Iterator[Callable[[int], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.TaskProgressColumn(), "{task.description}", bars.TimeRemainingColumn()
    handlers = [h for h in logging.root.handlers if isinstance(h, logging.StreamHandler) and h.stream is sys.stderr]
    terminal = sys.stderr
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=total_bytes or None)
        # While the bar shows, sys.stderr prints above it.
        for handler in handlers:
            handler.setStream(sys.stderr)
        try:
            yield lambda count: bar.update(task, advance=count, description=f"{detections():,} detections")
        finally:
            for handler in handlers:
                handler.setStream(terminal)
