"""Gathers messages into the batch of one step."""

import struct
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Protocol

from stream_xmatch._control import Control
from stream_xmatch._inputs.batches import join_batches
from stream_xmatch._inputs.messages import MessageDecoder, SchemaUnavailable
from stream_xmatch._kafka.cluster import Partition
from stream_xmatch._kafka.reader import Reader
from stream_xmatch._kafka.wire import origin
from stream_xmatch._model.detections import Batch, Detections, Reject

# A batch keeps its packets until the step ends, because any of them may yet be set aside with its bytes.
BATCH_BYTES = 128 << 20
_CHUNK_BYTES = 16 << 20
_IDLE_SECONDS = 0.2
_PAUSE_SECONDS = 0.03  # a silence this long ends the batch
_GATHER_SECONDS = 0.3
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
        self, source: Source, decoder: MessageDecoder, size: int, refused_ids: Collection[int], control: Control
    ) -> None:
        self._source = source
        self._decoder = decoder
        self._size = size
        self._refused = tuple(struct.pack(">bI", 0, number) for number in refused_ids)
        self._control = control
        self._held: tuple[list[Any], dict[Partition, int]] | None = None  # read, and waiting for a schema
        self._retry_at = 0.0
        # A message may be 500 kB or hold thousands of detections, so each poll is sized from the one before.
        self._most = 1
        self._rows_each = 1.0

    def gather(self) -> Gathered:
        """Whatever has arrived, up to the batch size. Returns soon even if that is nothing."""
        parts: list[Batch] = []
        count = rows = weight = newest = 0
        deadline = float("inf")
        while rows < self._size and weight < BATCH_BYTES and time.monotonic() < deadline:
            if self._held:
                self._control.sleep(min(_IDLE_SECONDS, self._retry_at - time.monotonic()))
                if time.monotonic() < self._retry_at:
                    break
            else:
                most = max(1, min(self._most, int((self._size - rows) / self._rows_each)))
                polled = self._source.reader.poll(most, _PAUSE_SECONDS if parts else _IDLE_SECONDS)
                if not polled:
                    break
                self._held = self._source.reader.sift(polled)
            messages, offsets = self._held
            if messages:
                payloads = [message.value() for message in messages]
                if (part := self._decode(messages, payloads)) is None:
                    break
                parts.append(part)
                new_rows, new_weight = len(part.detections) + len(part.rejects), sum(map(len, filter(None, payloads)))
                count, rows, weight = count + len(messages), rows + new_rows, weight + new_weight
                newest = max(newest, max(message.timestamp()[1] for message in messages))
                self._rows_each = max(1.0, new_rows / len(messages))
                self._most = max(1, min(8 * self._most, 10_000, _CHUNK_BYTES * len(messages) // max(1, new_weight)))
            deadline = min(deadline, time.monotonic() + _GATHER_SECONDS)
            self._held = None
            self._source.advance(offsets)
            if self._source.at_end():
                break
        return Gathered(join_batches(parts) if parts else Batch(Detections.concat([])), count, newest or None)

    def _decode(self, messages: list[Any], payloads: list[bytes | None]) -> Batch | None:
        """None while a schema is unavailable."""
        rejects = []
        if self._refused:
            refused = [payload is not None and payload.startswith(self._refused) for payload in payloads]
            rejects = [
                Reject(origin(message), "schema", "its schema id is named by --reject-schema-id", message.value())
                for message, is_refused in zip(messages, refused, strict=True)
                if is_refused
            ]
            messages = [message for message, is_refused in zip(messages, refused, strict=True) if not is_refused]
            payloads = [message.value() for message in messages]
        try:
            batch = self._decoder.decode(payloads, lambda row: origin(messages[row]))
        except SchemaUnavailable as error:
            hint = "Nothing is skipped meanwhile. If the id is bogus, --reject-schema-id sets its messages aside"
            self._control.complain(_SCHEMA, f"{str(error).rstrip('.')}. {hint}")
            self._retry_at = time.monotonic() + 1.0
            return None
        self._control.resolved(_SCHEMA)
        return Batch(batch.detections, [*rejects, *batch.rejects], batch.trace)
