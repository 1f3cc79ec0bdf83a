"""A step's events and answers, already encoded as Avro so that every retry sends the same bytes."""

from dataclasses import dataclass, field
from itertools import pairwise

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
        return pieces_of(self.data, self.bounds)


@dataclass(frozen=True)
class AnswerBlock:
    """A step's answers, as Avro too, and their Kafka keys."""

    keys: bytes = b""
    key_bounds: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    data: bytes = b""
    bounds: Ints = field(default_factory=lambda: np.zeros(1, np.int64))

    def __len__(self) -> int:
        return len(self.bounds) - 1


def pieces_of(data: bytes, bounds: Ints) -> list[bytes]:
    return [data[start:end] for start, end in pairwise(bounds.tolist())]
