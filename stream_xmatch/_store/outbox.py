"""What one step gives out, in named streams, and the form in which that waits in the outbox."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_xmatch._core.detections import Reject
from stream_xmatch._core.events import AnswerBlock, EventBlock
from stream_xmatch._store.unpacking import Unpacker

_NUMBER = np.dtype("<i8")
_COUNT, _FOUR = struct.Struct("<q"), struct.Struct("<qqqq")
# Format 1 starts with a sequence, which is never negative.
_FORMAT_2, _FORMAT_3 = _COUNT.pack(-2), _COUNT.pack(-3)
_FIELDS_IN_FORMAT_1, _FIELDS_IN_FORMAT_2 = 27, 35  # of an event


def _encode_events(events: EventBlock) -> list[bytes]:
    header = _FOUR.pack(events.first_sequence, len(events), len(events.data), events.fields)
    return [header, events.object_ids.astype(_NUMBER).tobytes(), events.bounds.astype(_NUMBER).tobytes(), events.data]


def _events(data: Unpacker, first: int, count: int, size: int, fields: int) -> EventBlock:
    return EventBlock(first, data.array(_NUMBER, count), data.array(_NUMBER, count + 1), data.take(size), fields)


def _encode_rejects(rejects: list[Reject]) -> list[bytes]:
    parts = [_COUNT.pack(len(rejects))]
    for reject in rejects:
        # File names need not be valid Unicode.
        texts = [text.encode(errors="surrogatepass") for text in (reject.origin, reject.code, reject.reason)]
        parts += [_FOUR.pack(*map(len, texts), len(reject.payload)), *texts, reject.payload]
    return parts


def _rejects(data: Unpacker, count: int) -> list[Reject]:
    rejects = []
    for _ in range(count):
        *texts, payload = [data.take(length) for length in data.fields(_FOUR)]
        try:
            origin, code, reason = (text.decode(errors="surrogatepass") for text in texts)
        except UnicodeDecodeError as error:
            raise data.damaged("a reject's text is not UTF-8") from error
        rejects.append(Reject(origin, code, reason, payload))
    return rejects


def _encode_answers(answers: AnswerBlock) -> list[bytes]:
    bounds = [own.astype(_NUMBER).tobytes() for own in (answers.key_bounds, answers.bounds)]
    return [_COUNT.pack(len(answers)), *bounds, answers.keys, answers.data]


def _answers(data: Unpacker, count: int) -> AnswerBlock:
    key_bounds, bounds = data.array(_NUMBER, count + 1), data.array(_NUMBER, count + 1)
    if count < 0:
        raise data.damaged("it has a negative number of answers")
    return AnswerBlock(data.take(int(key_bounds[-1])), key_bounds, data.take(int(bounds[-1])), bounds)


# How each stream is written and read. Its name is also that of its field of `OutboxEntry`.
_STREAMS: dict[str, tuple[Callable[[Any], list[bytes]], Callable[[Unpacker], Any]]] = {
    "events": (_encode_events, lambda data: _events(data, *data.fields(_FOUR))),
    "rejects": (_encode_rejects, lambda data: _rejects(data, *data.fields(_COUNT))),
    "answers": (_encode_answers, lambda data: _answers(data, *data.fields(_COUNT))),
}


@dataclass(frozen=True)
class OutboxEntry:
    step: int
    events: EventBlock = field(default_factory=EventBlock.empty)
    rejects: list[Reject] = field(default_factory=list)
    answers: AnswerBlock = field(default_factory=AnswerBlock)

    @property
    def is_empty(self) -> bool:
        return not any(len(getattr(self, name)) for name in _STREAMS)

    def encode(self) -> bytes:
        parts = [_FORMAT_3, _COUNT.pack(len(_STREAMS))]
        for name, (encode, _) in _STREAMS.items():
            parts += [_COUNT.pack(len(name)), name.encode(), *encode(getattr(self, name))]
        return b"".join(parts)

    @classmethod
    def decode(cls, step: int, value: bytes) -> "OutboxEntry":
        data = Unpacker(value, f"the outbox's entry for step {step}")
        if not value.startswith(_FORMAT_3):
            return cls._decode_older(step, data, value.startswith(_FORMAT_2))
        data.take(len(_FORMAT_3))
        streams = {}
        for _ in range(*data.fields(_COUNT)):
            name = data.take(*data.fields(_COUNT)).decode(errors="replace")
            if name not in _STREAMS:
                raise data.damaged("it has an unknown stream")
            streams[name] = _STREAMS[name][1](data)
        return cls(step, **streams)

    @classmethod
    def _decode_older(cls, step: int, data: Unpacker, is_format_2: bool) -> "OutboxEntry":
        data.take(len(_FORMAT_2) if is_format_2 else 0)
        first, count, size, rejects = data.fields(_FOUR)
        events = _events(data, first, count, size, _FIELDS_IN_FORMAT_2 if is_format_2 else _FIELDS_IN_FORMAT_1)
        data.take(4 * count if is_format_2 else 0)  # the sizes of their newer fields
        return cls(step, events, _rejects(data, rejects))
