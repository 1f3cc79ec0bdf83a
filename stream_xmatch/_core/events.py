"""A step's events, already encoded as Avro so that every retry sends the same bytes."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Ints


@dataclass(frozen=True)
class EventBlock:
    first_sequence: int  # `sequence` of the first event; the others follow without a gap
    object_ids: Ints
    bounds: Ints  # event i is data[bounds[i] : bounds[i + 1]]
    data: bytes  # as it stands, the content of one block of an Avro container
    fields: int  # how many of the schema's each has. An earlier release wrote fewer

    @classmethod
    def empty(cls, first_sequence: int = 0) -> "EventBlock":
        return cls(first_sequence, np.empty(0, np.int64), np.zeros(1, np.int64), b"", 0)

    def __len__(self) -> int:
        return len(self.object_ids)

    def bodies(self) -> list[bytes]:
        bounds = self.bounds.tolist()
        return [self.data[bounds[i] : bounds[i + 1]] for i in range(len(self))]
