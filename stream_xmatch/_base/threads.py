"""Spreads independent jobs over the processor's cores. That pays for jobs that mostly run without the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from stream_xmatch._base.system import cores

_MOST_THREADS = 4  # more would wait for the GIL
_AHEAD = 2  # results; each may be large
_this_thread = threading.local()

Job = TypeVar("Job")
Result = TypeVar("Result")


@contextmanager
def work_alone() -> Iterator[None]:
    """Meanwhile this thread does its jobs itself, since others like it keep the cores busy."""
    _this_thread.is_alone = True
    try:
        yield
    finally:
        _this_thread.is_alone = False


def threads_at_hand() -> int:
    return 1 if getattr(_this_thread, "is_alone", False) else min(cores(), _MOST_THREADS)


def in_threads(function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """The results, in the jobs' order. A job that calls this does the inner ones itself."""
    if (threads := min(len(jobs), threads_at_hand())) < 2:
        return [function(job) for job in jobs]
    with ThreadPoolExecutor(threads, "solver") as pool:
        return list(pool.map(work_alone()(function), jobs))


def ahead(function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """The results in turn. Threads work on the next ones while the caller has this one."""
    with ThreadPoolExecutor(_AHEAD, "ahead") as pool:
        coming: deque[Future[Result]] = deque()
        for job in jobs:
            coming.append(pool.submit(function, job))
            if len(coming) > _AHEAD:
                yield coming.popleft().result()
        yield from (future.result() for future in coming)


def read_ahead(items: Iterator[Result], count: int = 1) -> Iterator[Result]:
    """A thread gets the next `count` while the caller works on this one. None may be None."""
    pool = ThreadPoolExecutor(1, "reader")
    try:
        coming = deque(pool.submit(next, items, None) for _ in range(count))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(call: Callable[[], Result]) -> "Future[Result]":
    """For a call that may not return for minutes. It gets its own thread, since a pool's would hold up the exit."""
    answer: Future[Result] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=run, name="background", daemon=True).start()
    return answer
