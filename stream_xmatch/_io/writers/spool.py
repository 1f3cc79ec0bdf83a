"""For formats whose header depends on every row."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import pyarrow as pa

_HELD_BYTES = 256 << 20


@contextmanager
def previewed(schema: Any, batches: Iterator[Any], see: Callable[[int, Any], None]) -> Iterator[Iterator[Any]]:
    """Shows `see` each column's number and values, and then gives the batches again. Most wait on disk meanwhile."""
    with tempfile.TemporaryFile() as spool:
        held, size = [], 0
        with pa.ipc.new_stream(spool, schema) as writer:
            for batch in batches:
                for number, column in enumerate(batch.columns):
                    see(number, column)
                size += batch.nbytes
                if size <= _HELD_BYTES:
                    held.append(batch)
                else:
                    writer.write_batch(batch)
        spool.seek(0)
        yield chain(held, pa.ipc.open_stream(spool))
