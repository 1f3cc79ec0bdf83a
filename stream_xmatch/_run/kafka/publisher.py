"""Publishes each outbox entry in one Kafka transaction, exactly once."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from confluent_kafka import KafkaError, KafkaException

from stream_xmatch._events.delivery import ANSWERS_TOPIC, Sink, warn_of_gap
from stream_xmatch._events.summaries import Summaries
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.ledger import Ledger, Written
from stream_xmatch._run.kafka.objects import ObjectsTopic
from stream_xmatch._run.kafka.outlets import AnswersOutlet, EventsOutlet, Outlet, RejectsOutlet
from stream_xmatch._run.kafka.scan import last_messages
from stream_xmatch._run.kafka.topics import Partition, partitions_of
from stream_xmatch._run.kafka.transactions import Transactor
from stream_xmatch._run.kafka.watch import Watch

if TYPE_CHECKING:
    from stream_xmatch._store.store import OutboxEntry, Store

log = logging.getLogger(__name__)

_FENCED = {KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH}
_OBJECTS = "objects:topic"
_TRANSACTION_SECONDS = 60
_RIVAL_SECONDS = 3.0  # that a process which has fenced this one gets to publish


class Publisher(Sink):
    takes_events = is_topic = True

    def __init__(
        self,
        cluster: Cluster,
        store: Store,
        topic: str,
        form: str = "avro",
        registry: str | None = None,
        dead_letter_topic: str | None = None,
        objects_topic: str | None = None,
        matches_topic: str | None = None,
    ) -> None:
        self.cluster = cluster
        self._store = store
        self._topic = topic
        self._events = EventsOutlet(cluster, topic, form, registry)
        self._rejects = RejectsOutlet(dead_letter_topic) if dead_letter_topic else None
        self.rejects_go_to = dead_letter_topic and f"topic {dead_letter_topic}"
        self._ledger = Ledger(cluster, store, topic)
        if self._ledger.topic_id:
            self._events.rely_on(self._ledger.topic_id)
        self._partitions: list[Partition] = []
        self._producer: Transactor | None = None
        self._arrived: dict[int, int] = {}  # the last sequence in each partition, as found on connecting
        self._written: Written | None = None  # by a transaction that failed. None until the first connection
        self._was_fenced = False
        self._rejects_in_doubt = True
        self._id = cluster.setting("transactional.id") or f"stream-xmatch-{topic}"
        for name in filter(None, (topic, dead_letter_topic)):
            cluster.needs(name, "Read", "Write")  # only a restart reads, and that is too late to find out
        self._objects = ObjectsTopic(cluster, objects_topic, form, registry, self._remember) if objects_topic else None
        self._answers = AnswersOutlet(cluster, matches_topic, form, registry, self._remember) if matches_topic else None
        self.takes_answers, self._objects_used = bool(matches_topic), False
        self._mirrored = store.position(_OBJECTS)  # the objects topic that is up to date, and its last sequence

    def _remember(self, name: str, value: Any) -> Any:
        """The value that the store was first given under this name."""
        if self._store.position(name) is None:
            self._store.acknowledge(0, {name: value}, sync=True)
        return self._store.position(name)

    def watch(self) -> Watch:
        return Watch(self.cluster, lambda: list(self.cluster.topics), self.cluster.check_topics)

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
        if not self._answers and (name := self._store.position(ANSWERS_TOPIC)):
            log.warning("without --matches-topic, topic %s lacks the answers of this run", name)
        return {_OBJECTS: self._mirrored, ANSWERS_TOPIC: self._answers and self._answers.name}

    def catch_up(self) -> dict[str, Any]:
        objects, last = self._objects, self._store.totals.events
        if not objects or self._mirrors(last):
            return {}
        for summaries in objects.filling(self._store, self._objects_used):
            self.cluster.patiently(f"the messages of topic {objects.name}", partial(self._fill, objects, summaries))
        self._mirrored = {"topic": objects.mark, "sequence": last}
        return {_OBJECTS: self._mirrored}

    def _fill(self, objects: ObjectsTopic, summaries: Summaries) -> None:
        with self._transaction(self._connected()) as producer:
            producer.send(objects.messages_of(summaries, self._store.id))

    def _mirrors(self, sequence: int) -> bool:
        """Whether the objects topic holds the state after this event."""
        return bool(self._mirrored and self._mirrored["sequence"] == sequence)

    def _connected(self) -> Transactor:
        return self._connect() if self._producer is None else self._producer

    def _connect(self) -> Transactor:
        cluster, ledger = self.cluster, self._ledger
        cluster.check_topics(at_once=True)
        topic = cluster.ensure_topic(self._topic)
        self._events.rely_on(topic.id)
        self._partitions = partitions_of(self._topic, topic)
        if self._was_fenced:
            self._give_way()
        # Checked before fencing too, so that a process which must not publish cannot stop the one that does.
        readable = cluster.readable_ends(self._partitions, 0)
        self._arrived = ledger.arrived(readable, self._written)
        if self._rejects:
            cluster.ensure_topic(self._rejects.name)
        producer = Transactor(cluster, self._id, _TRANSACTION_SECONDS)
        producer.wait_to_take_over()
        if (ends := cluster.end_offsets(self._partitions)) != readable:
            self._arrived = ledger.arrived(ends, self._written)
        ledger.take_up(topic, ends, self._arrived)
        self._producer, self._written, self._rejects_in_doubt = producer, {}, True
        return producer

    def _give_way(self) -> None:
        """Raises if whoever fenced this process publishes. If they do not, they may be gone, so this one goes on."""
        cluster, deadline = self.cluster, time.monotonic() + _RIVAL_SECONDS
        while True:
            readable = cluster.readable_ends(self._partitions, 0)
            self._ledger.arrived(readable, self._written)
            if time.monotonic() > deadline and readable == cluster.end_offsets(self._partitions):
                break
            cluster.control.sleep(0.2)
        log.warning("transactional id %s was fenced, but no one else has published; taking it back", self._id)
        self._was_fenced = False

    def _note_retention(self) -> None:
        config = self.cluster.topic_config(self._topic)
        if "compact" in config.get("cleanup.policy", ""):
            log.warning("topic %s is compacted, which destroys events: each holds only a change", self._topic)
        elif not self._objects and (kept_ms := int(config.get("retention.ms", -1))) >= 0:
            log.info(
                "topic %s keeps events for %.3g days. Later readers need --objects-topic, or `export --snapshot`",
                *(self._topic, kept_ms / 86_400_000),
            )

    def send(self, entry: OutboxEntry) -> dict[str, Any]:
        events, ledger = entry.events, self._ledger
        if len(events):
            warn_of_gap(f"topic {self._topic}", ledger.sequence, events)
        self.cluster.patiently(f"the messages of step {entry.step}", lambda: self._attempt(entry))
        if not len(events):
            return {}
        ledger.sequence = events.first_sequence + len(events) - 1
        ledger.partitions = max(len(self._partitions), self.cluster.topics[self._topic].partitions)
        if self._mirrors(events.first_sequence - 1):
            self._mirrored = {**self._mirrored, "sequence": ledger.sequence}
        return {**ledger.position(), _OBJECTS: self._mirrored}

    def _attempt(self, entry: OutboxEntry) -> None:
        producer, sender = self._connected(), self._store.id
        missing, outlets = self._missing_events(entry), list[Outlet]()
        if missing and self._objects and self._mirrors(entry.events.first_sequence - 1):
            outlets.append(self._objects)
        if self._rejects and entry.rejects and not (self._rejects_in_doubt and self._has_arrived(self._rejects, entry)):
            outlets.append(self._rejects)
        if self._answers and len(entry.answers):  # even if they may have arrived, since a copy of the last does no harm
            outlets.append(self._answers)
        self._rejects_in_doubt = False
        if missing or outlets:
            with self._transaction(producer):
                if missing:
                    producer.send(missing)
                producer.publish(outlets, entry, sender)

    def _missing_events(self, entry: OutboxEntry) -> wire.Messages | None:
        """Usually all or none. A commit that arrives late can leave each partition with the first of its events."""
        self._events.partitions, first = self._ledger.partitions, entry.events.first_sequence
        for messages in self._events.messages(entry, self._store.id):
            if max(self._arrived.values(), default=0) < first:
                return messages
            lacking = [first + i > self._arrived.get(partition, 0) for i, partition in enumerate(messages.partitions)]
            return messages.only(lacking) if any(lacking) else None
        return None

    @contextmanager
    def _transaction(self, producer: Transactor) -> Iterator[Transactor]:
        """After a failure the producer is dropped. The next one aborts its transaction and looks at what arrived."""
        began = time.monotonic()
        try:
            with producer.transaction():
                yield producer
            written = {key: offset for key, offset in producer.written.items() if key[0] == self._topic}
            ends = self.cluster.end_offsets([key for key, offset in written.items() if offset is None])
            # Past the marker that commits them.
            self._ledger.account_for(ends | {key: offset + 2 for key, offset in written.items() if offset is not None})
        except KafkaException as error:
            producer.close()
            self._producer, self._written = None, dict(producer.written) if producer.may_have_committed else {}
            self._was_fenced = error.args[0].code() in _FENCED or "fenced" in error.args[0].str()
            if (seconds := time.monotonic() - began) >= self.cluster.seconds(
                "transaction.timeout.ms", _TRANSACTION_SECONDS
            ):
                log.warning("the transaction timed out after %.1f s; publishing its step again", seconds)
            raise

    def _has_arrived(self, rejects: RejectsOutlet, entry: OutboxEntry) -> bool:
        name, mark = rejects.name, wire.entry_mark(entry.step, entry.rejects)
        ends = self.cluster.end_offsets(partitions_of(name, self.cluster.ensure_topic(name)))
        ours = last_messages(self.cluster, ends, lambda message: wire.header(message, wire.STORE) == self._store.id)
        return any(wire.header(message, wire.ENTRY) == mark for message in ours)

    def close(self) -> None:
        if self._producer is not None and not self.cluster.control.waiting:
            # So that a reader started right after this process sees the last transaction.
            with suppress(KafkaException):
                self.cluster.readable_ends(self._partitions, 1.0)
        self._producer = None
