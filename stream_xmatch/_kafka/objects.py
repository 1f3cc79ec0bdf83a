"""The compacted topic of objects: each living one's present summary, and a tombstone for each that has merged."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

from stream_xmatch._errors import InputError
from stream_xmatch._events.summaries import Summaries, stored_summaries
from stream_xmatch._kafka import wire
from stream_xmatch._kafka.cluster import COMPACTED, BrokerError, Cluster, Topic, Topics, partitions_of
from stream_xmatch._kafka.registration import register_schema
from stream_xmatch._kafka.scan import last_messages
from stream_xmatch._store.store import Store

log = logging.getLogger(__name__)

_NEW_TOPIC = "give --objects-topic a new topic"


class ObjectsTopic:
    """`remember` keeps a value under a name, and returns the first that was ever kept there."""

    def __init__(
        self, cluster: Cluster, name: str, form: str, registry: str | None, remember: Callable[[str, Any], Any]
    ) -> None:
        self.name, self._cluster, self._form = name, cluster, form
        self._schema_id = register_schema(registry, name, cluster.control) if registry else 0
        self._missing = False
        cluster.needs(name, "Read", "Write")
        self._topic = cluster.patiently(f"topic {name}", lambda: cluster.ensure_configured(name, -1, COMPACTED, {}))
        # A key that moved to another partition would leave its old value behind, and compaction never removes that.
        self._partitions: int = remember(f"partitions of {name} {self._topic.id}", self._topic.partitions)
        self._warned = False
        self._note_partitions(self._topic)

    def _note_partitions(self, topic: Topic) -> None:
        if topic.partitions > self._partitions and not self._warned:
            self._warned = True
            log.warning(
                "topic %s has been given more partitions, and only its first %d are used. To use them all, %s",
                *(self.name, self._partitions, _NEW_TOPIC),
            )

    @property
    def mark(self) -> str:
        """What a store records once it has filled this very topic."""
        return f"{self.name} {self._topic.id}"

    def check_owner(self, sender: str, last_sequence: int | None) -> bool:
        """Refuses a topic that another sky wrote, or a later copy of this store. Returns whether it holds anything."""
        ends = self._cluster.readable_ends(partitions_of(self.name, self._topic), 1.0)
        for message in last_messages(self._cluster, ends):
            if (wire.header(message, wire.STORE) or "").partition("/")[0] != sender.partition("/")[0]:
                raise BrokerError(
                    f"topic {self.name} holds messages that this store did not publish, such as "
                    f"{wire.origin(message)}; {_NEW_TOPIC}"
                )
            if self._cluster.partitions_for([message.key()], self._partitions) != [message.partition()]:
                raise BrokerError(f"the keys of topic {self.name} have moved to other partitions; {_NEW_TOPIC}")
            if last_sequence is not None and message.value() and self._sequence_of(message) > last_sequence:
                raise BrokerError(f"the store is older than topic {self.name}, as after a restore; {_NEW_TOPIC}")
        return any(ends.values())

    def _sequence_of(self, message: Any) -> int:
        try:
            return int(wire.decode_message(message)["sequence"])
        except InputError as error:
            raise BrokerError(f"{error}; {_NEW_TOPIC}") from error

    def follow(self, found: Topics) -> None:
        # A topic must be missing twice, since a broker that is starting may not know it yet.
        topic, missed_before = found.get(self.name), self._missing
        self._missing = topic is None
        if topic.is_not(self._topic.id) if topic else missed_before:
            raise BrokerError(f"topic {self.name} was deleted. Run the same command again, which fills it anew")
        if topic:
            self._note_partitions(topic)

    def filling(self, store: Store, used: bool) -> Iterator[Summaries]:
        """One that is `used` may still hold objects that have merged since."""
        if store.totals.objects:
            log.info("filling topic %s with %d objects of %s", self.name, store.totals.objects, store.path)
        return stored_summaries(store, with_ended=used)

    def messages(self, summaries: Summaries, sender: str) -> wire.Messages:
        keys = wire.object_keys(summaries.living.object_ids) + wire.object_keys(summaries.ended)
        values = [*wire.event_values(summaries.living, self._form, self._schema_id), *[None] * len(summaries.ended)]
        partitions = self._cluster.partitions_for(keys, self._partitions)
        return wire.Messages(self.name, keys, values, partitions, wire.event_headers(sender, self._form))
