"""The model and the events topic, which a sky's first worker fixes for all others."""

from dataclasses import asdict, replace
from typing import Any

from stream_xmatch._cluster.layout import Layout, holds_messages
from stream_xmatch._errors import SettingsError
from stream_xmatch._kafka import wire
from stream_xmatch._kafka.cluster import BrokerError, Topics
from stream_xmatch._model.events import EventBlock
from stream_xmatch._model.settings import EDITION, PRESETS, Model, Settings

_EVENTS, _OBJECTS = "events", "objects"
_ANY_OTHER = "(any other)"


def agree_on_density(layout: Layout, density: float) -> float:
    return float(layout.agree("object density", density))


def edition_of(layout: Layout) -> int:
    """That of the presets and defaults, going by the version whose worker fixed the settings."""
    return EDITION if "tails" in layout.records["settings"] else 1


def agree_on_settings(layout: Layout, given: Settings) -> Settings:
    """The sky's settings. As with a store, one that is left out keeps its value, and one that differs is refused."""
    record = {key: value for key, value in asdict(given).items() if key != "column_budget"}
    fixed = Settings(**layout.agree("settings", record), column_budget=given.column_budget)
    # Flags and tables can say one thing in several ways, so what is compared is their effect on each survey.
    named = {fixed.survey, given.survey, *fixed.surveys, *given.surveys, *PRESETS}
    model = Model.new(fixed, edition_of(layout)).meeting([*sorted(filter(None, named)), _ANY_OTHER], fixed)
    if isinstance(given.object_density, int | float) and fixed.object_density is None and not model.learns:
        fixed = replace(fixed, object_density=agree_on_density(layout, given.object_density))
        model = model.changed_to(fixed)
    if differences := model.differences(model.changed_to(given)):
        text = "; ".join(differences).replace(" in the store,", " there,")
        raise SettingsError(
            f"the settings differ from those of sky {layout.names.detections}: {text}. Leave them out, or start "
            "another sky with a new --sky-topic"
        )
    return fixed


def events_topics(layout: Layout) -> list[dict[str, Any]]:
    """Each topic that the sky has published to, oldest first. A new one can only follow one that was deleted."""
    return [value for key, value in layout.records.items() if key.startswith(_EVENTS)]


def note_objects_topic(layout: Layout, name: str) -> None:
    layout.agree(f"{_OBJECTS} {name}", {"name": name})


def output_topics(layout: Layout) -> set[str]:
    """The topics of events and of objects, which a pattern for alerts may match."""
    return {value["name"] for key, value in layout.records.items() if key.startswith((_EVENTS, _OBJECTS))}


class EventsOutlet:
    """The sky's one events topic. With two, each would hold half of some object's versions."""

    def __init__(self, layout: Layout, name: str, form: str, schema_id: int) -> None:
        self.name, self._form, self._schema_id, self._layout = name, form, schema_id, layout
        self._missing = False
        layout.cluster.needs(name, "Write")
        self._id: str = layout.cluster.patiently(f"topic {name}", self._open)["id"]
        layout.cluster.patiently(f"topic {name}", lambda: self.check(at_once=True))

    def _open(self) -> Any:
        layout, cluster = self._layout, self._layout.cluster
        found = cluster.describe([self.name]).get(self.name)
        used = found is not None and holds_messages(cluster, self.name, found)
        layout.refresh()
        before = events_topics(layout)
        if before and before[-1]["name"] == self.name:
            return before[-1]
        if before:
            old = cluster.describe([before[-1]["name"]]).get(before[-1]["name"])
            if old is not None and not old.is_not(before[-1]["id"]):
                raise self._not_ours(before[-1])
        if used:
            raise BrokerError(
                f"topic {self.name} holds messages that this sky did not publish; give --events-topic a new topic"
            )
        record = {"name": self.name, "id": cluster.ensure_topic(self.name).id}
        if (agreed := layout.agree(f"{_EVENTS} {len(before)}", record)) != record:
            raise self._not_ours(agreed)
        return record

    def messages(self, events: EventBlock, sender: str) -> wire.Messages:
        keys, values = wire.object_keys(events.object_ids), wire.event_values(events, self._form, self._schema_id)
        return wire.Messages(self.name, keys, values, [wire.BY_KEY] * len(keys), wire.event_headers(sender, self._form))

    def _not_ours(self, record: dict[str, Any]) -> SettingsError:
        sky = self._layout.names.detections
        return SettingsError(
            f"sky {sky} publishes to topic {record['name']}, not {self.name}; give that to every worker"
        )

    def check(self, found: Topics | None = None, at_once: bool = False) -> None:
        topic = (self._layout.cluster.describe([self.name]) if found is None else found).get(self.name)
        missed_before, self._missing = self._missing, topic is None
        if topic.is_not(self._id) if topic else at_once or missed_before:
            raise BrokerError(
                f"topic {self.name} was deleted{' and made again' if topic else ''} since this sky published to it. "
                "Its readers would miss events without knowing, so give --events-topic a new topic"
            )
