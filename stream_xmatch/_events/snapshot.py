"""An export that a Fold can start from: tables of one moment, and their place in the log of events."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stream_xmatch._base.errors import InputError, SettingsError, StoreError
from stream_xmatch._core import arrow
from stream_xmatch._io.writers.tables import write_tables
from stream_xmatch._store.queries import merges
from stream_xmatch._store.store import Store
from stream_xmatch._store.stores import in_transit, sender
from stream_xmatch._store.tables import detection_tables, object_tables, table_of

FORMAT = 1
PLACE = "place.json"


def write_snapshot(stores: Sequence[Store], folder: Path) -> None:
    """The place is written last, so a folder that has one is whole."""
    if in_transit(stores):
        raise StoreError("some objects are on their way to the seam, so no snapshot is exact now; try again")
    if folder.exists() and any(folder.iterdir()) and not (folder / "objects.parquet").exists():
        raise SettingsError(f"{folder} holds other files; give --snapshot a new folder, or that of an earlier one")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / PLACE).unlink(missing_ok=True)
    write_tables(object_tables(*stores), folder / "objects.parquet")
    write_tables(detection_tables(*stores), folder / "detections.parquet")
    ended, heirs = np.concatenate([merges(store) for store in stores], axis=1)
    write_tables(
        [table_of({"object_id": ended, "merged_into": arrow.from_numbers(heirs, heirs == 0)})],
        folder / "merged.parquet",
    )
    place = {
        "format": FORMAT,
        "taken_at_ms": time.time_ns() // 1_000_000,
        "sequences": {sender(store): store.totals.events for store in stores},
    }
    (folder / PLACE).write_text(json.dumps(place, indent=2) + "\n")


def read_snapshot(folder: Path, name: str, *columns: str) -> list[list[Any]]:
    """Columns of one of its tables."""
    import pyarrow as pa
    import pyarrow.parquet

    try:
        if json.loads((folder / PLACE).read_bytes())["format"] > FORMAT:
            raise InputError(f"the snapshot in {folder} is of a newer format; upgrade stream-xmatch")
        table = pyarrow.parquet.read_table(folder / f"{name}.parquet", columns=list(columns))
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{folder} holds no whole snapshot; `export --snapshot` writes one ({error})") from error
    return [table[column].to_pylist() for column in columns]
