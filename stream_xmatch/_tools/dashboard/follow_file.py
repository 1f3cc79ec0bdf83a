"""Follows an events file that may still grow, be cut back, or be replaced."""

import codecs
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import fastavro
import orjson

from stream_xmatch._base.control import Control
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_LINE_BYTES
from stream_xmatch._events.files import UnfinishedFile, is_avro, read_events
from stream_xmatch._tools.dashboard.recent import RecentEvents

_POLL_SECONDS = 0.2
_BYTES_PER_LOOK = 1 << 20
_MARK_BYTES = 4096


class FileFollower:
    def __init__(self, path: Path, recent: RecentEvents, control: Control) -> None:
        """Raises InputError if the file holds something other than events."""
        if not path.exists():
            raise InputError(f"there is no events file {path}; `replay --events` writes one")
        with suppress(UnfinishedFile):
            next(read_events(path), None)
        self._path, self._recent, self._control = path, recent, control
        self._read = self._read_blocks if is_avro(path) else self._read_lines
        self._rewind()

    def _rewind(self) -> None:
        self._offset = self._lines = 0
        self._mark = b""  # the bytes before the offset. If the file no longer has them, it is another file
        self._in_long_line = False

    def run(self) -> None:
        while True:
            self._control.sleep(0 if self.look() else _POLL_SECONDS)

    def look(self) -> bool:
        """Reads some of what is new. Returns whether there was any."""
        subject = str(self._path)
        try:
            with self._path.open("rb") as file:
                if os.pread(file.fileno(), len(self._mark), self._offset - len(self._mark)) != self._mark:
                    self._recent.start_over(f"{self._path.name} was cut back or replaced")
                    self._rewind()
                start, size = self._offset, os.fstat(file.fileno()).st_size
                if size > start:
                    self._read(file, start + _BYTES_PER_LOOK)
        except (InputError, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else str(error)
            self._recent.report("waiting", f"Cannot read {self._path.name}: {cause}")
            self._control.complain(subject, cause)
            return False
        self._control.resolved(subject)
        if self._offset >= size:
            self._recent.report("current")
        elif self._offset > start:
            self._recent.report("reading", progress=self._offset / size)
        else:
            self._recent.report("current", "The file ends inside an event, which will be read once it is whole.")
        return self._offset > start

    def _read_lines(self, file: BinaryIO, limit: int) -> None:
        file.seek(self._offset)
        while self._offset < limit and (line := file.readline(MAX_LINE_BYTES)):
            whole, origin = line.endswith(b"\n"), f"{self._path.name}:{self._lines + 1}"
            text = line if self._offset else line.removeprefix(codecs.BOM_UTF8)
            if self._in_long_line or text.isspace():
                self._in_long_line &= not whole
            elif not whole and len(line) == MAX_LINE_BYTES:
                self._recent.unreadable(f"{origin} is too long to be an event")
                self._in_long_line = True
            else:
                try:
                    self._recent.apply(orjson.loads(text), origin)
                except orjson.JSONDecodeError as error:
                    if not whole:
                        return
                    self._recent.unreadable(f"{origin} is not UTF-8 JSON: {error.msg}")
            self._offset, self._lines = self._offset + len(line), self._lines + whole
            self._mark = (self._mark + line)[-_MARK_BYTES:]

    def _read_blocks(self, file: BinaryIO, limit: int) -> None:
        try:
            blocks: Any = fastavro.block_reader(file)
            self._pass(file, max(self._offset, file.tell()))
            for block in blocks:
                origin = f"{self._path.name}, block at byte {self._offset}"
                self._pass(file, file.tell())
                self._apply_block(block, origin)
                if self._offset >= limit:
                    return
        except OSError:
            raise
        except Exception as error:  # fastavro raises many kinds on damaged bytes
            # The matcher may yet write over the damage, as it does with the zeros that a power cut leaves.
            if file.tell() < os.fstat(file.fileno()).st_size:
                raise InputError(f"it is damaged after byte {self._offset}") from error

    def _pass(self, file: BinaryIO, offset: int) -> None:
        length = min(offset, _MARK_BYTES)
        self._offset, self._mark = file.seek(offset), os.pread(file.fileno(), length, offset - length)

    def _apply_block(self, block: Any, origin: str) -> None:
        events = iter(block)
        while not self._control.signal:
            try:
                event = next(events)
            except StopIteration:
                return
            except Exception as error:
                self._recent.unreadable(f"{origin} is damaged, and its other events with it: {error}")
                return
            self._recent.apply(event, origin)
