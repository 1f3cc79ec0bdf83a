"""Ctrl-C at a chosen line of the package."""

import sys
from contextlib import contextmanager
from pathlib import Path

import stream_xmatch

PACKAGE = str(Path(stream_xmatch.__file__).parent)


@contextmanager
def tracing(visit):
    """Calls `visit` with the file and number of each line of the package that this thread is about to run."""

    def trace(frame, event, _):
        if event == "line":
            visit(frame.f_code.co_filename.removeprefix(PACKAGE), frame.f_lineno)
        return trace if frame.f_code.co_filename.startswith(PACKAGE) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(before)


def lines_of(call):
    """The distinct lines that it runs, in order."""
    lines = {}
    with tracing(lambda *line: lines.setdefault(line)):
        call()
    return list(lines)


def interrupted(call, is_chosen):
    """Returns the KeyboardInterrupt, whose traceback a notebook would keep too. None if the line was not reached."""

    def visit(*line):
        if is_chosen(*line):
            raise KeyboardInterrupt(line)

    try:
        with tracing(visit):
            call()
    except KeyboardInterrupt as interrupt:
        return interrupt
    return None
