"""What the API accepts as input: tables in memory, files and folders."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from stream_xmatch._core.detections import Batch
from stream_xmatch._events import files
from stream_xmatch._io.batches import STEP_ROWS, rechunk
from stream_xmatch._io.files import read_pieces
from stream_xmatch._io.folders import list_inputs
from stream_xmatch._io.memory import read_table
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._run.match.catalog import is_path


def batches_of(source: Any, read: ReadOptions, name: str) -> Iterator[Batch]:
    if not is_path(source):
        yield read_table(source, read.for_file(Path(name)), name)
        return
    pieces = (piece for path in list_inputs([source]) for piece in read_pieces(path, read.for_file(path)))
    # The caller holds them all, so ending a batch early would save no memory.
    yield from (batch for batch, _ in rechunk((replace(piece, held_bytes=0) for piece in pieces), STEP_ROWS, 0))


def read_events(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The events of a .jsonl or .avro file, in order."""
    return files.read_events(Path(path))
