"""The topics that a step's streams go to. `consume` and the sharded roles send them through the same outlets."""

from typing import Protocol

from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.registration import register_schema
from stream_xmatch._store.outbox import OutboxEntry

NEW_TOPIC = "give --events-topic a new topic"


class Outlet(Protocol):
    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]: ...


class EventsOutlet:
    def __init__(self, cluster: Cluster, name: str, form: str, registry: str | None) -> None:
        self.name, self._cluster, self._form = name, cluster, form
        self._schema_id = register_schema(registry, name, cluster.control) if registry else 0
        self.partitions = 0  # that the keys are spread over. With 0, the producer goes by what it knows

    def rely_on(self, topic_id: str) -> None:
        remedy = f"Its readers would miss events without knowing, so {NEW_TOPIC}"
        self._cluster.rely_on(self.name, topic_id, f" since it was published to, or this is another cluster. {remedy}")

    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]:
        if not (keys := wire.object_keys(entry.events.object_ids)):
            return []
        places = self._cluster.partitions_for(keys, self.partitions) if self.partitions else [wire.BY_KEY] * len(keys)
        values = wire.event_values(entry.events, self._form, self._schema_id)
        return [wire.Messages(self.name, keys, values, places, wire.event_headers(sender, self._form))]


class RejectsOutlet:
    def __init__(self, name: str) -> None:
        self.name = name

    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]:
        mark = wire.entry_mark(entry.step, entry.rejects)
        return [wire.reject_message(self.name, sender, mark, reject) for reject in entry.rejects]
