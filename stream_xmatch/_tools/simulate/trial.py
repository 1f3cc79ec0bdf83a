"""Runs the engine on detections whose ids are 1, 2, 3..., and reads the result back in that order."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.detections import Batch, Detections
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._store.store import Store, scratch_store
from stream_xmatch._store.tables import detection_tables


def stored(store: Store, column: str = "object_id") -> Array:
    """A column of the store's detections, in order of their ids."""
    table = pa.concat_tables(detection_tables(store))
    values: Array = table[column].to_numpy()
    return values[np.argsort(table["detection_id"].to_numpy())]


def feed(engine: Engine, detections: Detections, steps: Iterable[slice] = (slice(None),)) -> None:
    for rows in steps:
        for _ in engine.steps(Batch(detections[rows])):
            pass


def partition(detections: Detections, settings: Settings, steps: Iterable[slice] = (slice(None),)) -> Ints:
    """Each detection's object, from a store that is thrown away."""
    with scratch_store() as store:
        feed(Engine(store, settings, keep_events=False), detections, steps)
        return stored(store)
