"""Gathers messages into the batch of one step."""

import struct
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Protocol

import numpy as np

from stream_xmatch._base.control import Control
from stream_xmatch._core.detections import Batch, Detections, Reject
from stream_xmatch._io.alerts.messages import MessageDecoder, SchemaUnavailable
from stream_xmatch._io.batches import Piece, join_batches
from stream_xmatch._run.kafka.reader import Reader
from stream_xmatch._run.kafka.recall import Recall
from stream_xmatch._run.kafka.topics import Partition
from stream_xmatch._run.kafka.wire import origin

# A batch keeps the packets that it will not fetch again, because any of them may yet be set aside with its bytes.
BATCH_BYTES = 128 << 20
_CHUNK_BYTES = 32 << 20
_MOST_POLLED = 10_000
_IDLE_SECONDS = 0.2
_PAUSE_SECONDS = 0.03  # a silence this long ends the batch
_GATHER_SECONDS = 0.3  # decoding aside, so that a visit which arrives at once is not cut in two
_SCHEMA = "an alert schema"


class Source(Protocol):
    reader: Reader

    def advance(self, offsets: dict[Partition, int]) -> None: ...

    def at_end(self) -> bool: ...


@dataclass(frozen=True)
class Gathered:
    batch: Batch
    messages: int
    received_at_ms: int | None  # the newest message's timestamp


class Batcher:
    def __init__(
        self,
        source: Source,
        decoder_of: Callable[[str], MessageDecoder],
        size: int,
        refused_ids: Collection[int],
        control: Control,
        recall: Recall | None = None,
    ) -> None:
        """`decoder_of` gives each topic's."""
        self._source = source
        self._decoder_of = decoder_of
        self._size = size
        self._refused = tuple(struct.pack(">bI", 0, number) for number in refused_ids)
        self._control, self._recall = control, recall
        # What was polled and is in no batch yet, and each partition's next offset after all of that.
        self._held: list[Any] = []
        self._held_to: dict[Partition, int] = {}
        self._retry_at = 0.0  # while a schema is unavailable
        self._most = 1  # a message may be 500 kB, so each poll is sized from the one before

    def gather(self) -> Gathered:
        """Whatever has arrived, up to the batch size and one message more. Returns soon even if that is nothing."""
        parts: list[Batch] = []
        count = rows = weight = newest = 0
        deadline = float("inf")
        while rows < self._size and weight < BATCH_BYTES and time.monotonic() < deadline:
            if not self._held and not self._poll(self._size - rows, _PAUSE_SECONDS if parts else _IDLE_SECONDS):
                break
            used, began = [], time.monotonic()
            if self._held:
                if (piece := self._decode(self._size - rows)) is None:
                    break
                used, self._held = self._held[: piece.records], self._held[piece.records :]
                parts.append(piece.batch)
                count, weight = count + len(used), weight + piece.held_bytes
                rows += len(piece.batch.detections) + len(piece.batch.rejects) + piece.batch.cut_count
                newest = max(newest, max(message.timestamp()[1] for message in used))
            deadline = min(deadline, began + _GATHER_SECONDS) + time.monotonic() - began
            self._source.advance(self._source.reader.offsets_after(used) if self._held else self._held_to)
            if self._source.at_end():
                break
        if not parts:
            return Gathered(Batch(Detections.concat([])), 0, None)
        batch = join_batches(parts)
        return Gathered(self._recall.watching(batch) if self._recall else batch, count, newest or None)

    def _poll(self, rows: int, seconds: float) -> bool:
        """Returns whether anything came, if only the end of a partition."""
        polled = self._source.reader.poll(min(self._most, rows), seconds)
        self._held, self._held_to = self._source.reader.sift(polled)
        if self._held:
            fitting = _CHUNK_BYTES * len(self._held) // max(1, sum(map(len, self._held)))
            self._most = max(1, min(8 * self._most, _MOST_POLLED, fitting))
        return bool(polled)

    def _is_refused(self, message: Any) -> bool:
        return (message.value() or b"").startswith(self._refused)

    def _decode(self, enough: int) -> Piece | None:
        """The first of the held messages. None while a schema is unavailable."""
        if (pause := self._retry_at - time.monotonic()) > 0:
            self._control.sleep(min(_IDLE_SECONDS, pause))
            return None
        messages = _within(self._held[:enough], _CHUNK_BYTES)
        decoders = {topic: self._decoder_of(topic) for topic in {message.topic() for message in messages}}
        decoder = decoders[messages[0].topic()]
        if any(other is not decoder for other in decoders.values()):
            messages = list(takewhile(lambda message: decoders[message.topic()] is decoder, messages))
        if self._refused:
            refused = self._is_refused(messages[0])
            messages = list(takewhile(lambda message: self._is_refused(message) == refused, messages))
            if refused:
                return _set_aside(messages)
        recall = self._recall if self._recall and self._recall.pays_for(messages[0]) else None
        origin_of, fetch = recall.in_place_of(messages) if recall else (lambda i: origin(messages[i]), None)
        try:
            piece = decoder.piece([message.value() for message in messages], origin_of, fetch, enough)
        except SchemaUnavailable as error:
            hint = "Nothing is skipped meanwhile. If the id is bogus, --reject-schema-id sets its messages aside"
            self._control.complain(_SCHEMA, f"{str(error).rstrip('.')}. {hint}")
            self._retry_at = time.monotonic() + 1.0
            return None
        self._control.resolved(_SCHEMA)
        return piece


def _within(messages: list[Any], size: int) -> list[Any]:
    """The first messages, up to the one that passes `size` bytes."""
    return messages[: np.searchsorted(np.cumsum([*map(len, messages)]), size) + 1]


def _set_aside(messages: list[Any]) -> Piece:
    reason = "its schema id is named by --reject-schema-id"
    rejects = [Reject(origin(message), "schema", reason, message.value()) for message in messages]
    records = np.arange(len(messages))
    return Piece(Batch(Detections.concat([]), rejects), len(messages), records[:0], records, sum(map(len, messages)))
