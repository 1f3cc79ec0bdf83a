"""What identifies a topic, and how its loss is noticed."""

from collections.abc import Mapping
from dataclasses import dataclass

Partition = tuple[str, int]
DELETED, MADE_AGAIN = "deleted", "deleted and made again"
_NO_ID = "A" * 22  # of every topic before Kafka 2.8


@dataclass(frozen=True)
class Topic:
    id: str  # changes when the topic is deleted and made again
    partitions: int

    def is_not(self, known_id: str) -> bool:
        """Whether this is another topic than the one with that id. An upgrade of Kafka gives each its first."""
        return self.id != known_id and _NO_ID not in (self.id, known_id)


Topics = Mapping[str, Topic]


def partitions_of(name: str, topic: Topic) -> list[Partition]:
    return [(name, number) for number in range(topic.partitions)]


class TopicTracker(dict[str, Topic]):
    """Some topics, as they were last seen."""

    _missed: frozenset[str] = frozenset()

    def losses(self, found: Topics, at_once: bool = False) -> dict[str, str]:
        """Takes a new description. Returns the topics that are no longer the same, with what happened to each.

        Unless `at_once`, a topic must be missing twice, since a broker that is starting may not know it yet.
        """
        missing, losses = frozenset(self.keys() - found.keys()), {}
        for name in sorted(self):
            if name in missing and (at_once or name in self._missed):
                losses[name] = DELETED
            elif name in found and found[name].is_not(self[name].id):
                losses[name] = MADE_AGAIN
            elif name in found:
                self[name] = found[name]
        self._missed = missing
        return losses
