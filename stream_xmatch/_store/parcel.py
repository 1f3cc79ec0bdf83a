"""What one step leaves in the outbox, and its stored form."""

import struct
from dataclasses import dataclass, replace

import numpy as np

from stream_xmatch._model.detections import Reject
from stream_xmatch._model.events import EventBlock
from stream_xmatch._store.unpacking import Unpacker

_HEADER = struct.Struct("<qqqq")  # first sequence, events, bytes of events, rejects
_REJECT = struct.Struct("<qqqq")  # the lengths of its four fields
_NUMBER, _SIZE = np.dtype("<i8"), np.dtype("<u4")
_FORMAT_2 = struct.pack("<q", -2)  # format 1 starts with the header, and no sequence is negative


@dataclass(frozen=True)
class Parcel:
    step: int
    events: EventBlock
    rejects: list[Reject]

    @property
    def is_empty(self) -> bool:
        return not len(self.events) and not self.rejects

    def encode(self) -> bytes:
        events = self.events
        parts = [
            b"" if events.newer is None else _FORMAT_2,
            _HEADER.pack(events.first_sequence, len(events), len(events.data), len(self.rejects)),
            events.object_ids.astype(_NUMBER).tobytes(),
            events.bounds.astype(_NUMBER).tobytes(),
            events.data,
            b"" if events.newer is None else events.newer.astype(_SIZE).tobytes(),
        ]
        for reject in self.rejects:
            # File names need not be valid Unicode.
            texts = [text.encode(errors="surrogatepass") for text in (reject.origin, reject.code, reject.reason)]
            parts += [_REJECT.pack(*map(len, texts), len(reject.payload)), *texts, reject.payload]
        return b"".join(parts)

    @classmethod
    def decode(cls, step: int, value: bytes) -> "Parcel":
        data = Unpacker(value, f"the outbox's entry for step {step}")
        has_newer = value.startswith(_FORMAT_2) and data.take(len(_FORMAT_2))
        first, count, size, reject_count = data.fields(_HEADER)
        events = EventBlock(first, data.array(_NUMBER, count), data.array(_NUMBER, count + 1), data.take(size))
        if has_newer:
            events = replace(events, newer=data.array(_SIZE, count).astype(np.int64))
        rejects = []
        for _ in range(reject_count):
            *texts, payload = [data.take(length) for length in data.fields(_REJECT)]
            try:
                origin, code, reason = (text.decode(errors="surrogatepass") for text in texts)
            except UnicodeDecodeError as error:
                raise data.damaged("a reject's text is not UTF-8") from error
            rejects.append(Reject(origin, code, reason, payload))
        return cls(step, events, rejects)
