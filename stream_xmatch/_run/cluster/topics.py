"""The topics of a sharded sky: their names, the settings that they need, and their making."""

from dataclasses import dataclass

from stream_xmatch._run.kafka.cluster import COMPACTED, Cluster
from stream_xmatch._run.kafka.settings import LARGEST_MESSAGE
from stream_xmatch._run.kafka.topics import Topic

_LARGE = {"max.message.bytes": str(LARGEST_MESSAGE)}
_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
# Kafka neither compacts nor frees the segment that it is writing, and by default that holds 1 GB or a week.
_SHORT_SEGMENTS = {"segment.bytes": str(128 << 20), "segment.ms": str(3_600_000)}


@dataclass(frozen=True)
class Names:
    detections: str  # the name that the user gives

    @property
    def changelog(self) -> str:
        return f"{self.detections}.changelog"

    @property
    def layout(self) -> str:
        return f"{self.detections}.layout"

    @property
    def rejects(self) -> str:
        return f"{self.detections}.rejects"

    @property
    def reserved(self) -> set[str]:
        return {self.detections, self.changelog, self.layout}

    def client(self, role: str) -> str:
        """A consumer group's name, or the start of a transactional id. One prefix keeps access rules short."""
        return f"stream-xmatch-{self.detections}-{role}"


def ensure_layout_topic(cluster: Cluster, names: Names) -> Topic:
    return cluster.ensure_configured(names.layout, 1, _FOR_EVER, {})


def ensure_detections_topic(cluster: Cluster, names: Names, partitions: int) -> Topic:
    # A lost hand-over cannot be replayed from any archive. So nothing expires, and workers delete what they have read.
    return cluster.ensure_configured(names.detections, partitions, {}, _FOR_EVER | _LARGE | _SHORT_SEGMENTS)


def ensure_changelog(cluster: Cluster, names: Names, partitions: int) -> Topic:
    return cluster.ensure_configured(names.changelog, partitions, COMPACTED, _LARGE | _SHORT_SEGMENTS)
