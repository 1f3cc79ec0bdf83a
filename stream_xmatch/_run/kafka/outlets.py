"""The topics that a step's streams go to. `consume` and the sharded roles send them through the same outlets."""

from collections.abc import Callable
from typing import Any, Protocol

from stream_xmatch._base.schemas import ANSWER
from stream_xmatch._core.events import pieces_of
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


class AnswersOutlet:
    """`remember` keeps a value under a name, and returns the first that was ever kept there."""

    def __init__(
        self, cluster: Cluster, name: str, form: str, registry: str | None, remember: Callable[[str, Any], Any]
    ) -> None:
        self.name, self._cluster, self._form = name, cluster, form
        self._schema_id = register_schema(registry, name, cluster.control, ANSWER) if registry else 0
        cluster.needs(name, "Write")
        topic = cluster.patiently(f"topic {name}", lambda: cluster.ensure_topic(name))
        # If a key moved to another partition, no reader could tell which of its answers is the last.
        self._partitions: int = remember(f"partitions of {name} {topic.id}", topic.partitions)
        cluster.rely_on(name, topic.id, ". Run the same command again, which goes on with the answers that follow")

    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]:
        if not len(answers := entry.answers):
            return []
        keys, values = (
            pieces_of(answers.keys, answers.key_bounds),
            wire.event_values(answers, self._form, self._schema_id),
        )
        places = self._cluster.partitions_for(keys, self._partitions)
        return [wire.Messages(self.name, keys, values, places, wire.event_headers(sender, self._form, ANSWER))]


class RejectsOutlet:
    def __init__(self, name: str) -> None:
        self.name = name

    def messages(self, entry: OutboxEntry, sender: str) -> list[wire.Messages]:
        mark = wire.entry_mark(entry.step, entry.rejects)
        return [wire.reject_message(self.name, sender, mark, reject) for reject in entry.rejects]
