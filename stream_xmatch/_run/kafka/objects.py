"""The compacted topic of objects: each living one's present summary, and a tombstone for each that has merged."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

from stream_xmatch._base.errors import InputError
from stream_xmatch._events.summaries import Summaries, stored_summaries, summaries_after
from stream_xmatch._io.problems import warn_once
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import COMPACTED, BrokerError, Cluster
from stream_xmatch._run.kafka.registration import register_schema
from stream_xmatch._run.kafka.scan import last_messages
from stream_xmatch._run.kafka.topics import partitions_of
from stream_xmatch._store.store import OutboxEntry, Store

log = logging.getLogger(__name__)

_NEW_TOPIC = "give --objects-topic a new topic"


class ObjectsTopic:
    """`remember` keeps a value under a name, and returns the first that was ever kept there."""

    def __init__(
        self, cluster: Cluster, name: str, form: str, registry: str | None, remember: Callable[[str, Any], Any]
    ) -> None:
        self.name, self._cluster, self._form = name, cluster, form
        self._schema_id = register_schema(registry, name, cluster.control) if registry else 0
        cluster.needs(name, "Read", "Write")
        self._topic = cluster.patiently(f"topic {name}", lambda: cluster.ensure_configured(name, -1, COMPACTED, {}))
        # A key that moved to another partition would leave its old value behind, and compaction never removes that.
        self._partitions: int = remember(f"partitions of {name} {self._topic.id}", self._topic.partitions)
        cluster.rely_on(name, self._topic.id, ". Run the same command again, which fills it anew")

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

    def filling(self, store: Store, used: bool) -> Iterator[Summaries]:
        """One that is `used` may still hold objects that have merged since."""
        if store.totals.objects:
            log.info("filling topic %s with %d objects of %s", self.name, store.totals.objects, store.path)
        return stored_summaries(store, with_ended=used)

    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]:
        return [self.messages_of(summaries_after(entry.events), sender)] if len(entry.events) else []

    def messages_of(self, summaries: Summaries, sender: str) -> wire.Messages:
        if max(self._topic.partitions, self._cluster.topics[self.name].partitions) > self._partitions:
            used = f"only its first {self._partitions} are used. To use them all, {_NEW_TOPIC}"
            warn_once(f"topic {self.name} has been given more partitions, and {used}")
        keys = wire.object_keys(summaries.living.object_ids) + wire.object_keys(summaries.ended)
        values = [*wire.event_values(summaries.living, self._form, self._schema_id), *[None] * len(summaries.ended)]
        partitions = self._cluster.partitions_for(keys, self._partitions)
        return wire.Messages(self.name, keys, values, partitions, wire.event_headers(sender, self._form))
