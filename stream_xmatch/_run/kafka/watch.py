"""Looks at a cluster's topics now and then, in a thread, so that a dead broker holds up no work."""

import time
from collections.abc import Callable, Collection
from concurrent.futures import Future

from confluent_kafka import KafkaException

from stream_xmatch._base.threads import in_background
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.settings import REFRESH_SECONDS
from stream_xmatch._run.kafka.topics import Topics


class Watch:
    """It also tells a quiet topic from a cluster that is gone. `names` runs in the thread, and `check` in `run`."""

    def __init__(self, cluster: Cluster, names: Callable[[], Collection[str]], check: Callable[[Topics], None]) -> None:
        self._cluster, self._names, self._check = cluster, names, check
        self._interval = max(0.1, cluster.seconds("topic.metadata.refresh.interval.ms", REFRESH_SECONDS))
        self._due = time.monotonic() + self._interval
        self._looking: Future[Topics] | None = None

    def run(self) -> None:
        """Starts a look if one is due, and acts on one that has ended."""
        if self._looking is None and time.monotonic() >= self._due:
            self._looking = in_background(lambda: self._cluster.describe(self._names()))
        if self._looking is None or not self._looking.done():
            return
        answer, self._looking = self._looking, None
        try:
            self._check(answer.result())
            self._cluster.control.resolved(self._cluster.name)
        except KafkaException as error:
            self._cluster.raise_if_permanent(error.args[0], "to describe its topics")
            self._cluster.control.complain(self._cluster.name, self._cluster.explain(error.args[0]))
        self._due = time.monotonic() + self._interval
