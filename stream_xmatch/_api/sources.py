"""What the API accepts as input: tables in memory, files and folders."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stream_xmatch._core.detections import Batch
from stream_xmatch._events import files
from stream_xmatch._io.batches import STEP_ROWS
from stream_xmatch._io.files import read_file
from stream_xmatch._io.folders import list_inputs
from stream_xmatch._io.memory import read_table
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._run.match.catalog import is_path


def batches_of(source: Any, read: ReadOptions, name: str) -> Iterator[Batch]:
    if not is_path(source):
        yield read_table(source, read.for_file(Path(name)), name)
        return
    for path in list_inputs([source]):
        yield from (chunk.batch for chunk in read_file(path, read, STEP_ROWS))


def read_events(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The events of a .jsonl or .avro file, in order."""
    return files.read_events(Path(path))
