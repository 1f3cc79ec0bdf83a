"""Publishes each parcel in one Kafka transaction, exactly once.

Whether a parcel in doubt arrived is read from the end of the topic itself. A consumer group's offsets could say so
too, but they expire after a week, and the alerts may come from another cluster.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from confluent_kafka import KafkaError, KafkaException, Producer

from stream_xmatch._errors import InputError
from stream_xmatch._events.decode import Event, decode_event
from stream_xmatch._events.delivery import EVENTS, Sink, warn_of_gap
from stream_xmatch._events.summaries import Summaries, summaries_after
from stream_xmatch._kafka import wire
from stream_xmatch._kafka.cluster import (
    REQUEST_SECONDS,
    BrokerError,
    Cluster,
    Partition,
    Topics,
    partitions_of,
    refuse_transactions,
)
from stream_xmatch._kafka.failures import cause_of_failure, unwrapping_fatal_errors
from stream_xmatch._kafka.objects import ObjectsTopic
from stream_xmatch._kafka.registration import register_schema
from stream_xmatch._kafka.scan import last_messages
from stream_xmatch._kafka.watch import Watch
from stream_xmatch._model.detections import Reject
from stream_xmatch._model.events import EventBlock

if TYPE_CHECKING:
    from stream_xmatch._store.store import Store

log = logging.getLogger(__name__)

_FENCED = {KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH}
_OBJECTS = "objects:topic"
_NEW_TOPIC = "give --events-topic a new topic"


class Publisher(Sink):
    takes_events = True

    def __init__(
        self,
        cluster: Cluster,
        store: Store,
        topic: str,
        form: str = "avro",
        registry: str | None = None,
        dead_letter_topic: str | None = None,
        objects_topic: str | None = None,
    ) -> None:
        self.cluster = cluster
        self._store = store
        self._topic = topic
        self._form = form
        self._dead_letter_topic = dead_letter_topic
        self.rejects_go_to = dead_letter_topic and f"topic {dead_letter_topic}"
        self._schema_id = register_schema(registry, topic, cluster.control) if registry else 0
        self._name = f"{EVENTS}topic:{topic}"
        self._record: dict[str, Any] = store.position(self._name) or {}
        self._partitions: list[Partition] = []
        self._producer: Producer | None = None
        self._published = 0  # the last sequence in the topic, as found on connecting
        self._rejects_in_doubt, self._missing = True, False
        self._id = cluster.setting("transactional.id") or f"stream-xmatch-{topic}"
        for name in filter(None, (topic, dead_letter_topic)):
            cluster.needs(name, "Read", "Write")  # only a restart reads, and that is too late to find out
        self._objects = ObjectsTopic(cluster, objects_topic, form, registry) if objects_topic else None
        self._objects_used = False
        self._mirrored = store.position(_OBJECTS)  # the objects topic that is up to date, and its last sequence

    def watch(self) -> Watch:
        return Watch(
            self.cluster, lambda: [self._topic, *([self._objects.name] if self._objects else [])], self._follow
        )

    def _follow(self, found: Topics) -> None:
        # While running, a topic must be missing twice, since a broker that is starting may not know it yet.
        if self._topic in found or self._missing:
            self.check_topic(found)
        self._missing = self._topic not in found
        if self._objects:
            self._objects.follow(found)

    def start(self) -> dict[str, Any]:
        self.cluster.patiently("to start a transactional producer", self._connect)
        self._note_retention()
        if objects := self._objects:
            check = partial(objects.check_owner, self._store.id, self._store.totals.events)
            self._objects_used = self.cluster.patiently(f"topic {objects.name}", check)
        elif self._mirrored:
            name = self._mirrored["topic"].partition(" ")[0]
            log.warning("without --objects-topic, topic %s falls behind. A run that names it again fills it anew", name)
        if not objects or not self._mirrored or self._mirrored["topic"] != objects.mark:
            self._mirrored = None
        return {self._name: self._record, _OBJECTS: self._mirrored}

    def catch_up(self) -> dict[str, Any]:
        objects, last = self._objects, self._store.totals.events
        if not objects or self._mirrors(last):
            return {}
        for summaries in objects.filling(self._store, self._objects_used):
            self.cluster.patiently(f"the messages of topic {objects.name}", partial(self._fill, objects, summaries))
        self._mirrored = {"topic": objects.mark, "sequence": last}
        return {_OBJECTS: self._mirrored}

    def _fill(self, objects: ObjectsTopic, summaries: Summaries) -> None:
        self._transact(self._connected(), [objects.messages(summaries, self._store.id)])

    def _mirrors(self, sequence: int) -> bool:
        """Whether the objects topic holds the state after this event."""
        return bool(self._mirrored and self._mirrored["sequence"] == sequence)

    def _connected(self) -> Producer:
        return self._connect() if self._producer is None else self._producer

    def _connect(self) -> Producer:
        cluster = self.cluster
        if self._record:
            self.check_topic()
        topic = cluster.ensure_topic(self._topic)
        self._partitions = partitions_of(self._topic, topic)
        self._record = {"sequence": 0, **self._record, "id": topic.id}
        # Checked before fencing too, so that a process which must not publish cannot stop the one that does.
        readable = cluster.readable_ends(self._partitions, 0)
        self._published = self._last_sequence(readable)
        if self._dead_letter_topic:
            cluster.ensure_topic(self._dead_letter_topic)
        producer = cluster.producer({"transactional.id": self._id})
        self._finish(producer.init_transactions)  # fences any other producer, and settles its open transaction
        if (ends := cluster.end_offsets(self._partitions)) != readable:
            self._published = self._last_sequence(ends)
        if self._published < self._record["sequence"] and not any(cluster.first_offsets(self._partitions).values()):
            raise BrokerError(
                f"topic {self._topic} has lost events: it ends at {self._published}, and this store published "
                f"{self._record['sequence']}. Start its readers again from an export, and {_NEW_TOPIC}"
            )
        self._producer, self._rejects_in_doubt = producer, True
        return producer

    def check_topic(self, found: Topics | None = None) -> None:
        topic = (self.cluster.describe([self._topic]) if found is None else found).get(self._topic)
        if topic is None or topic.is_not(self._record["id"]):
            what = "deleted" if topic is None else "deleted and made again"
            raise BrokerError(
                f"topic {self._topic} was {what} since this store published to it, or this is another cluster. "
                f"Its readers would miss events without knowing, so {_NEW_TOPIC}"
            )

    def _last_sequence(self, ends: dict[Partition, int]) -> int:
        """Also checks that the topic holds nothing which this store cannot account for."""
        events = []
        for message in last_messages(self.cluster, ends):
            if wire.header(message, wire.STORE) != self._store.id:
                raise BrokerError(
                    f"topic {self._topic} holds messages that this store did not publish, such as "
                    f"{wire.origin(message)}. Give --state the store that did, or {_NEW_TOPIC}"
                )
            try:
                events.append(wire.decode_message(message))
            except InputError as error:
                raise BrokerError(f"{error}; {_NEW_TOPIC}") from error
        if not events:
            return 0
        last = max(events, key=lambda event: event["sequence"])
        if last["sequence"] > self._record["sequence"] and not self._in_outbox(last):
            raise BrokerError(
                f"the store is older than topic {self._topic}: it published events up to {self._record['sequence']}, "
                f"and the topic has {last['sequence']}. Use the newer copy of the store. If that is lost, {_NEW_TOPIC} "
                "and tell its readers where it takes over (docs/operations.md, Restore)"
            )
        return int(last["sequence"])

    def _in_outbox(self, event: Event) -> bool:
        block = next((parcel.events for parcel in self._store.outbox() if len(parcel.events)), None)
        if block is None or not 0 <= (row := event["sequence"] - block.first_sequence) < len(block):
            return False
        # A copy of the store may have made another event with this number. The time of the decision tells them apart.
        ours = decode_event(block.data[block.bounds[row] : block.bounds[row + 1]])
        keys = ("object_id", "version", "step", "ra", "dec", "n_detections", "decided_at_ms")
        return all(ours[key] == event[key] for key in keys)

    def _note_retention(self) -> None:
        config = self.cluster.topic_config(self._topic)
        if "compact" in config.get("cleanup.policy", ""):
            log.warning("topic %s is compacted, which destroys events: each holds only a change", self._topic)
        elif not self._objects and (kept_ms := int(config.get("retention.ms", -1))) >= 0:
            log.info(
                "topic %s keeps events for %.3g days. Later readers need --objects-topic, or `export --snapshot`",
                *(self._topic, kept_ms / 86_400_000),
            )

    def send(self, step: int, events: EventBlock, rejects: Sequence[Reject]) -> dict[str, Any]:
        if not self._dead_letter_topic:
            rejects = ()
        if len(events):
            warn_of_gap(f"topic {self._topic}", self._record["sequence"], events)
        self.cluster.patiently(f"the messages of step {step}", lambda: self._attempt(step, events, rejects))
        if not len(events):
            return {}
        last = events.first_sequence + len(events) - 1
        self._record = {**self._record, "sequence": last}
        if self._mirrors(events.first_sequence - 1):
            self._mirrored = {**self._mirrored, "sequence": last}
        return {self._name: self._record, _OBJECTS: self._mirrored}

    def _attempt(self, step: int, events: EventBlock, rejects: Sequence[Reject]) -> None:
        producer = self._connected()
        mark = wire.parcel_mark(step, rejects)
        if rejects and self._rejects_in_doubt and self._has_dead_letters(mark):
            rejects = ()
        self._rejects_in_doubt = False
        sender, messages = self._store.id, []
        if len(events) and events.first_sequence > self._published:
            messages.append(wire.event_messages(self._topic, events, sender, self._form, self._schema_id))
            if self._objects and self._mirrors(events.first_sequence - 1):
                messages.append(self._objects.messages(summaries_after(events), sender))
        messages += [wire.reject_message(str(self._dead_letter_topic), sender, mark, reject) for reject in rejects]
        if messages:
            self._transact(producer, messages)

    def _transact(self, producer: Producer, messages: list[wire.Messages]) -> None:
        began = time.monotonic()
        try:
            with unwrapping_fatal_errors():
                producer.begin_transaction()
                for each in messages:
                    each.produce(producer, partial(self._flush, producer))
                self._flush(producer)
                self._finish(producer.commit_transaction)
        except KafkaException as error:
            cause = cause_of_failure(producer, error.args[0])
            self._give_up(producer, cause, time.monotonic() - began)
            raise KafkaException(cause) from error

    def _has_dead_letters(self, mark: str) -> bool:
        name = str(self._dead_letter_topic)
        ends = self.cluster.end_offsets(partitions_of(name, self.cluster.ensure_topic(name)))
        ours = last_messages(self.cluster, ends, lambda message: wire.header(message, wire.STORE) == self._store.id)
        return any(wire.header(message, wire.PARCEL) == mark for message in ours)

    def _flush(self, producer: Producer) -> None:
        while left := producer.flush(REQUEST_SECONDS):
            self.cluster.control.wait(self.cluster.name, f"{left} messages are not yet acknowledged", 0)
            with suppress(KafkaException):
                self.check_topic()

    def _finish(self, call: Callable[[float], None]) -> None:
        """Runs a transactional call, which after a time-out must be repeated as it was."""
        while True:
            try:
                return call(REQUEST_SECONDS)
            except KafkaException as error:
                refuse_transactions(self.cluster, error.args[0], self._id)
                if not error.args[0].retriable():
                    raise
                self.cluster.control.wait(self.cluster.name, self.cluster.explain(error.args[0]), 0.1)

    def _give_up(self, producer: Producer, error: KafkaError, seconds: float) -> None:
        """Drops the producer. The next one aborts its transaction and looks at what arrived."""
        self._producer = None
        with suppress(KafkaException):
            producer.purge()
        # Kafka fences a producer whose transaction timed out just as it does one that was replaced.
        timed_out = seconds >= self.cluster.seconds("transaction.timeout.ms", 60.0)
        if timed_out:
            log.warning("the transaction timed out after %.1f s; publishing its step again", seconds)
        elif error.code() in _FENCED or "fenced" in error.str():
            raise BrokerError(
                f"fenced: another process has taken over topic {self._topic}. Run only one for each events topic"
            )
        elif error.txn_requires_abort():
            with suppress(KafkaException), unwrapping_fatal_errors():
                producer.abort_transaction(REQUEST_SECONDS)

    def close(self) -> None:
        if self._producer is not None and not self.cluster.control.waiting:
            # So that a reader started right after this process sees the last transaction.
            with suppress(KafkaException):
                self.cluster.readable_ends(self._partitions, 1.0)
        self._producer = None
