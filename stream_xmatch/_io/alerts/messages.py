"""Messages to detections: surveys' packets and detection batches, told apart one by one."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stream_xmatch._base.arrays import Ints
from stream_xmatch._base.limits import MAX_DECOMPRESSED_BYTES, MAX_MESSAGE_BYTES, MAX_MESSAGE_DETECTIONS
from stream_xmatch._core.detections import DEFAULT_SURVEY, REPLACES, WITHDRAWN, Batch, Detections, Reject
from stream_xmatch._io.alerts import compact
from stream_xmatch._io.alerts.avro import container
from stream_xmatch._io.alerts.avro.rows import Picked, Rows
from stream_xmatch._io.alerts.layouts import Asked, Layout, layout_of, layout_of_text
from stream_xmatch._io.alerts.orders import withdrawals_in
from stream_xmatch._io.alerts.packets import from_packets
from stream_xmatch._io.alerts.registry import Schemas, SchemaUnavailable, SchemaUnknown
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import BadRecord

__all__ = ["MessageDecoder", "SchemaUnavailable"]

GZIP = b"\x1f\x8b"
_KEPT_OF_OVERSIZED = 1 << 16
# An unknown one of these stops a consumer until its schema is found. Any other is junk that starts with a zero.
_LIKELY_IDS = range(1, 1 << 20)
_REMEMBERED_IDS = 10_000
_SHORTEST_RUN = 32  # of the messages that are offered to the compiled loop
_NOT_AVRO = "the message is neither an Avro container nor Avro with a Confluent schema id"


def is_framed(data: bytes) -> bool:
    """Whether this starts with Confluent's zero byte and a likely schema id."""
    return len(data) > 5 and data[0] == 0 and int.from_bytes(data[1:5]) in _LIKELY_IDS


class MessageDecoder:
    def __init__(self, read: ReadOptions) -> None:
        self._read, self._schemas = read, Schemas(read.schema_dir, read.schema_registry)
        self._asked = Asked(
            read.survey, read.surveys, read.with_history, tuple(read.carry), read.value("sigma"), read.cut
        )
        self._recent: list[tuple[bytes, bytes, Layout]] = []  # header, codec and layout of the last few schemas
        self._by_id: dict[int, Layout | tuple[str, str]] = {}

    def decode(self, payloads: Sequence[bytes | None], origin: Callable[[int], str]) -> Batch:
        """Bad messages become rejects. Raises SchemaUnavailable if a message cannot be judged yet."""
        return self.piece(payloads, origin).batch

    def piece(
        self,
        payloads: Sequence[bytes | None],
        origin: Callable[[int], str],
        recall: Callable[[int], bytes | None] | None = None,
        enough: float = math.inf,
    ) -> Piece:
        """Leaves the rest of the messages once it has about `enough` rows, since a small one may hold a million.

        With `recall`, which fetches a message again if it can, the result does not keep the payloads alive.
        """
        rows = Rows(len(payloads) + 64, self._asked.slots)
        ends, kinds = [0], list[int]()
        layouts: dict[Layout | None, int] = {}  # None is that of a bad message
        faults: dict[int, BadRecord] = {}
        run = _SHORTEST_RUN
        while (i := len(kinds)) < len(payloads) and (not i or ends[-1] + len(faults) < enough):
            layout, payload = None, payloads[i] or b""
            try:
                layout = self._add(rows, payload)
            except BadRecord as fault:
                faults[i] = fault.with_traceback(None)
                rows.drop_from(ends[-1])
            except SchemaUnavailable as error:
                raise SchemaUnavailable(f"{origin(i)}: {error}") from error
            ends.append(len(rows))
            kinds.append(layouts.setdefault(layout, len(layouts)))
            if layout and layout.survey and (head := self._head_of(payload)):
                alike = rows.add_alike(layout.program, list(payloads[i + 1 : i + 1 + run]), head, enough - len(faults))
                ends += alike
                kinds += kinds[-1:] * len(alike)
                run = max(8 * len(alike), _SHORTEST_RUN)  # so that mixed messages are not looked over again and again
        payloads = payloads[: len(kinds)]
        messages = np.repeat(np.arange(len(payloads)), np.diff(ends))
        detections, sources, failed = self._detections(
            rows, messages, np.array(kinds, np.int64)[messages], list(layouts), faults
        )
        cut = []
        if self._read.cut:
            cut = [(str(each), detections[failed == number]) for number, each in enumerate(self._read.cut, 1)]
            detections, sources = detections[failed == 0], sources[failed == 0]
        if self._read.replaces:
            detections = detections.flagged(REPLACES)
        rejects = [
            Reject(origin(i), fault.code, str(fault), _kept(payloads[i] or b"")) for i, fault in sorted(faults.items())
        ]
        held = sum(map(len, [reject.payload for reject in rejects] if recall else filter(None, payloads)))
        is_batch = [layout is not None and layout.survey is None for layout in layouts]
        fetch = recall or payloads.__getitem__

        def trace(row: int) -> tuple[str, bytes]:
            message = int(sources[row])
            payload = None if is_batch[kinds[message]] else fetch(message)  # one bad row must not copy a whole batch
            return origin(message), payload or compact.encode_batch(detections[row : row + 1])

        return Piece(
            Batch(detections, rejects, trace, cut=cut), len(kinds), sources, np.array(sorted(faults), np.int64), held
        )

    def _add(self, rows: Rows, data: bytes) -> Layout:
        if len(data) > MAX_MESSAGE_BYTES:
            raise container.too_large("the message", MAX_MESSAGE_BYTES)
        if self._read.control and data.lstrip().startswith(b"{"):
            data = compact.encode_batch(withdrawals_in(data))
        if data.startswith(GZIP):
            data = container.decompress(data, b"gzip", MAX_DECOMPRESSED_BYTES)
        if data.startswith(container.MAGIC):
            return self._add_container(rows, data)
        if len(data) > 5 and data[0] == 0:
            return self._add_framed(rows, data)
        if not data:
            raise BadRecord("empty", "the message is empty")
        if container.MAGIC.startswith(data) or (data[0] == 0 and len(data) <= 5):
            raise container.truncated()
        raise BadRecord("foreign", _NOT_AVRO)

    def _head_of(self, data: bytes) -> bytes | None:
        """What a sound packet has in common with all others of its schema. None if it is compressed."""
        if data.startswith(container.MAGIC):
            header, codec, _ = self._header(data)
            return header if codec == b"null" else None
        return data[:5] if data[0] == 0 else None

    def _add_framed(self, rows: Rows, data: bytes) -> Layout:
        schema_id, first = int.from_bytes(data[1:5]), len(rows)

        def add() -> Layout:
            layout = self._layout_by_id(schema_id)
            # Nothing states this message's length, so only a walk to its end shows that it is whole.
            rows.add(layout.program, data, 5, len(data), 1, False)
            return layout

        try:
            return add()
        except BadRecord:
            if not self._schemas.has_changed(schema_id):
                raise
        del self._by_id[schema_id]
        rows.drop_from(first)
        return add()

    def _add_container(self, rows: Rows, data: bytes) -> Layout:
        header, codec, layout = self._header(data)
        # A batch may be empty, but a survey sends no message without an alert.
        if layout.survey and len(data) == len(header) + container.SYNC_BYTES:
            raise BadRecord("truncated", "the Avro container ends after its header")
        allowance, first = MAX_DECOMPRESSED_BYTES, len(rows)
        for count, start, end in container.blocks(data, len(header)):
            block = data
            if codec != b"null":
                block = container.decompress(data[start:end], codec, allowance)
                start, end, allowance = 0, len(block), allowance - len(block)
            if count > end - start:
                raise BadRecord("corrupt", "an Avro block claims more records than it has bytes")
            rows.add(layout.program, block, start, end, count, count == 1)
            if len(rows) - first > MAX_MESSAGE_DETECTIONS + 1:
                raise container.too_many()
        return layout

    def _header(self, data: bytes) -> tuple[bytes, bytes, Layout]:
        for known in self._recent:
            if data.startswith(known[0]):
                return known
        header = container.read_header(data)
        layout = layout_of_text(header.schema, self._asked)
        if not isinstance(layout, Layout):
            raise BadRecord(*layout)
        known = data[: header.size], header.codec, layout
        self._recent = [known, *self._recent[:7]]
        return known

    def _layout_by_id(self, schema_id: int) -> Layout:
        if schema_id not in self._by_id:
            if len(self._by_id) >= _REMEMBERED_IDS:
                self._by_id.clear()
            try:
                schema = self._schemas.find(schema_id)
                self._by_id[schema_id] = layout_of(schema, self._asked)
            except SchemaUnknown:
                if schema_id in _LIKELY_IDS:
                    raise
                self._by_id[schema_id] = "foreign", _NOT_AVRO
            except BadRecord as fault:
                if fault.code != "foreign":  # the fault is the schema's, not the message's
                    self._schemas.has_changed(schema_id)  # for the next try
                    raise SchemaUnavailable(f"the schema with id {schema_id} cannot be used: {fault}") from fault
                self._by_id[schema_id] = fault.code, str(fault)
        layout = self._by_id[schema_id]
        if not isinstance(layout, Layout):
            raise BadRecord(*layout)
        return layout

    def _detections(
        self, rows: Rows, messages: Ints, kinds: Ints, layouts: list[Layout | None], faults: dict[int, BadRecord]
    ) -> tuple[Detections, Ints, Ints]:
        """The detections in the order of their messages, the message of each, and how it fares in the cut.

        Adds to `faults`.
        """
        own = rows.owners() == np.arange(len(rows))
        parts, sources, failed = [], [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for kind, layout in enumerate(layouts):
            picked = np.flatnonzero((kinds == kind) & (True if layout and layout.survey else ~own))
            if layout is None or not len(picked):
                continue
            if layout.survey:
                part, picked, bad = from_packets(layout, rows, picked)
            else:
                part = compact.from_fields(
                    fields := Picked(rows, picked, layout.slots), self._read.survey or DEFAULT_SURVEY
                )
                bad = [(reason, picked[rows]) for reason, rows in fields.bad.items()]
            for reason, faulty in bad:
                faults |= {message: BadRecord("corrupt", reason) for message in messages[faulty].tolist()}
            parts.append(part)
            sources.append(messages[picked])
            failed.append(self._failed(layout, rows, picked, part))
        detections, source = Detections.concat(parts), np.concatenate(sources)
        if len(parts) > 1 or faults:
            order = np.argsort(source, kind="stable")
            order = order[~np.isin(source[order], list(faults))]
            return detections[order], source[order], np.concatenate(failed)[order]
        return detections, source, np.concatenate(failed)

    def _failed(self, layout: Layout, rows: Rows, picked: Ints, detections: Detections) -> Ints:
        """The first condition that each fails, counted from 1, or 0. The history of an alert that fails has -1."""
        failed = np.zeros(len(picked), np.int64)
        if not layout.cut:
            return failed
        fields = Picked(rows, picked, layout.slots)
        for slot, condition in reversed(layout.cut):
            numbers = fields.numbers(slot, needed=False)
            failed[condition.fails(numbers, *fields.words(slot))] = 1 + self._read.cut.index(condition)
        if layout.survey:
            alert = np.searchsorted(picked, rows.owners()[picked])
            failed[(failed[alert] > 0) & (alert != np.arange(len(picked)))] = -1
        failed[detections.flags & WITHDRAWN != 0] = 0
        return failed


def _kept(payload: bytes) -> bytes:
    return payload if len(payload) <= MAX_MESSAGE_BYTES else payload[:_KEPT_OF_OVERSIZED]
