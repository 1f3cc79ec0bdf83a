"""A step's events, already encoded as Avro so that every retry sends the same bytes."""

from dataclasses import dataclass

from stream_xmatch._arrays import Ints


@dataclass(frozen=True)
class EventBlock:
    first_sequence: int  # `sequence` of the first event; the others follow without a gap
    object_ids: Ints
    bounds: Ints  # event i is data[bounds[i] : bounds[i + 1]]
    data: bytes  # as it stands, the content of one block of an Avro container
    # The bytes at the end of each event that hold the fields which format 1 lacks. None if it is of that format.
    newer: Ints | None = None

    def __len__(self) -> int:
        return len(self.object_ids)

    def bodies(self) -> list[bytes]:
        bounds = self.bounds.tolist()
        return [self.data[bounds[i] : bounds[i + 1]] for i in range(len(self))]
