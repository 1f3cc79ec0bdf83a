"""One Kafka cluster: its clients, its topics and their offsets. Nothing that passes through here shows a secret."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any, TypeVar

import confluent_kafka
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from stream_xmatch._base.control import Control
from stream_xmatch._base.errors import SettingsError, XMatchError
from stream_xmatch._run.kafka import advice, trimming
from stream_xmatch._run.kafka.listener import Listener
from stream_xmatch._run.kafka.settings import (
    CONSUMER,
    CONSUMER_FIXED,
    LARGEST_MESSAGE,
    PRODUCER,
    PRODUCER_FIXED,
    combined,
)
from stream_xmatch._run.kafka.topics import Partition, Topic, Topics, TopicTracker

log = logging.getLogger(__name__)

T = TypeVar("T")

REQUEST_SECONDS = 5.0
_QUIET_SECONDS = 3.0  # a login, or the first leader of a new topic, takes a moment
COMPACTED = {"cleanup.policy": "compact"}
_REFUSALS = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
_PERMANENT = {
    *_REFUSALS,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.POLICY_VIOLATION,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._INVALID_ARG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError._UNSUPPORTED_FEATURE,
}
_ADMIN_FIXED = {"transactional.id": None, "group.id": None}
_HASHES = {"consistent": confluent_kafka.consistent, "fnv1a": confluent_kafka.fnv1a}


class BrokerError(XMatchError):
    """Kafka cannot be used, and waiting will not help."""


class Cluster:
    def __init__(self, bootstrap: str, settings: Mapping[str, str], control: Control) -> None:
        self.name = f"Kafka at {bootstrap}"
        self.control = control
        self._settings = {**settings, "bootstrap.servers": bootstrap}
        self._listener = Listener(settings)
        self._needs: dict[str, tuple[str, ...]] = {}
        self.topics = TopicTracker()  # those that the run relies on
        self._remedies: dict[str, str] = {}
        advice.check_files(settings)
        for key, value in {**CONSUMER_FIXED, **PRODUCER_FIXED}.items():
            if self._settings.pop(key, value) != value:
                log.warning("ignoring the Kafka setting %s: exactly-once delivery needs it to be %s", key, value)
        self.admin = self._client(AdminClient, {}, _ADMIN_FIXED)
        self._offset_clients: dict[str, Consumer] = {}  # by isolation level

    def setting(self, key: str) -> str | None:
        return self._settings.get(key) or None

    def seconds(self, key: str, default: float) -> float:
        """A setting in milliseconds, which librdkafka has already checked."""
        text = self._settings.get(key)
        return default if text is None or not text.isdigit() else int(text) / 1000

    def partitions_for(self, keys: Iterable[bytes], count: int) -> list[int]:
        """Where the producers' partitioner puts each key, among so many partitions."""
        name = (self.setting("partitioner") or "").removesuffix("_random")
        return list(map(_HASHES.get(name, confluent_kafka.murmur2), keys, repeat(count)))

    def _client(
        self,
        kind: Callable[[dict[str, Any]], T],
        defaults: Mapping[str, Any],
        fixed: Mapping[str, Any],
        on_error: Callable[[KafkaError], None] | None = None,
    ) -> T:
        listener = self._listener

        def note(error: KafkaError) -> None:
            listener.note(error)
            if on_error:
                on_error(error)

        settings = combined(defaults, self._settings, fixed) | {"error_cb": note, "logger": listener}
        try:
            return kind(settings)
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
            raise SettingsError(
                f"bad Kafka setting: {self._listener.scrub(cause)}{advice.for_bad_setting(cause)}"
            ) from None

    def consumer(self, defaults: Mapping[str, Any], on_error: Callable[[KafkaError], None] | None = None) -> Consumer:
        """`on_error` hears of broken connections, from within a poll."""
        return self._client(Consumer, {**CONSUMER, **defaults}, {**CONSUMER_FIXED, "transactional.id": None}, on_error)

    def producer(
        self, defaults: Mapping[str, Any] | None = None, on_error: Callable[[KafkaError], None] | None = None
    ) -> Producer:
        return self._client(Producer, {**PRODUCER, **(defaults or {})}, PRODUCER_FIXED, on_error)

    def explain(self, error: KafkaError) -> str:
        """The error's text, or that of the broken connection behind a mere time-out."""
        self.admin.poll(0)
        vague = error.code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT, KafkaError._TIMED_OUT_QUEUE)
        return self._listener.scrub(((self._listener.last_error if vague else None) or error).str())

    def raise_if_permanent(self, error: KafkaError, doing: str, right: str = "") -> None:
        """`right` is what the login needs for it, where that is known."""
        if error.code() in _REFUSALS:
            if error.code() == KafkaError.CLUSTER_AUTHORIZATION_FAILED and "Create" not in right:
                right = "IdempotentWrite on the cluster, as it does before Kafka 2.8"
            elif not right and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                with suppress(KafkaException):
                    self.describe(list(self._needs))  # names the topic and the right
            cause = f"the login needs {right}" if right else self.explain(error)
            raise BrokerError(f"{self.name} refused {doing}: {cause}") from None
        if error.code() in _PERMANENT:
            too_large = error.code() in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
            remedy = ". Raise the topic's max.message.bytes and run the command again" if too_large else ""
            raise BrokerError(f"{self.name} refused {doing}: {self.explain(error)}{remedy}") from None

    def connect(self, may_be_down: bool = False) -> None:
        """The first contact. Unlike later trouble, a failure here is most likely a wrong setting, so it is an error.

        One that `may_be_down` is waited for, unless it refuses the login.
        """
        deadline = time.monotonic() + self.seconds("socket.connection.setup.timeout.ms", 30.0)
        timeout, quiet_until = 0.5, time.monotonic() + _QUIET_SECONDS
        while True:
            try:
                self.topic_names(timeout)
                self.control.resolved(self.name)
                return
            except KafkaException as error:
                cause = self.explain(error.args[0])
            if self._listener.refusal is not None:
                raise BrokerError(
                    f"{self.name} refused the login: {self._listener.scrub(self._listener.refusal.str())}"
                )
            cause += advice.for_no_contact(self._settings, cause)
            if time.monotonic() > deadline and not may_be_down:
                raise BrokerError(f"cannot reach {self.name}: {cause}")
            if time.monotonic() > quiet_until:
                self.control.complain(self.name, cause)
            self.control.sleep(0.1)
            timeout = min(2 * timeout, REQUEST_SECONDS)

    def patiently(self, doing: str, action: Callable[[], T]) -> T:
        """Repeats `action` until Kafka lets it succeed."""
        quiet_until = time.monotonic() + _QUIET_SECONDS
        while True:
            try:
                result = action()
            except KafkaException as error:
                self.raise_if_permanent(error.args[0], doing)
                if time.monotonic() < quiet_until:
                    self.control.sleep(0.05)
                else:
                    self.control.wait(self.name, self.explain(error.args[0]))
            else:
                self.control.resolved(self.name)
                return result

    def topic_names(self, timeout: float = REQUEST_SECONDS) -> set[str]:
        names = set(self.admin.list_topics(timeout=timeout).topics)
        self.admin.poll(0)
        self._listener.last_error = None
        return names

    def needs(self, name: str, *rights: str) -> None:
        """From now on `describe` refuses a topic on which the login lacks one of these, such as "Read"."""
        self._needs[name] = tuple(dict.fromkeys((*self._needs.get(name, ()), *rights)))

    def rely_on(self, name: str, topic_id: str, remedy: str) -> None:
        """From now on `check_topics` fails if this very topic is gone, with a message that ends in `remedy`."""
        self.topics.setdefault(name, Topic(topic_id, 0))
        self._remedies[name] = remedy

    def check_topics(self, found: Topics | None = None, at_once: bool = False) -> None:
        """`found` is a description of them that is at hand."""
        found = self.describe(list(self.topics)) if found is None else found
        for name, fate in self.topics.losses(found, at_once).items():
            raise BrokerError(f"topic {name} was {fate}{self._remedies[name]}")

    def describe(self, names: Collection[str]) -> dict[str, Topic]:
        """Those of the topics that exist."""
        self.admin.poll(0)
        if not names:
            return {}
        try:
            return self._describe(names, REQUEST_SECONDS / 4)
        except KafkaException:
            # The client sends this to the broker that it last heard was the controller, even if that one has died.
            self.topic_names()
            return self._describe(names, REQUEST_SECONDS)

    def _describe(self, names: Collection[str], seconds: float) -> dict[str, Topic]:
        asked, topics = TopicCollection(list(names)), {}
        futures: Any = self.admin.describe_topics(asked, request_timeout=seconds, include_authorized_operations=True)
        for name, future in futures.items():
            needed = self._needs.get(name, ("Describe",))
            try:
                found = future.result()
            except KafkaException as error:
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    continue
                self.raise_if_permanent(error.args[0], f"topic {name}", f"{' and '.join(needed)} on topic {name}")
                raise
            granted = {right.name.title() for right in found.authorized_operations or ()}  # none from an old broker
            if granted and (lacking := [right for right in needed if right not in granted]):
                raise BrokerError(
                    f"{self.name} refused topic {name}: the login needs {' and '.join(lacking)} on topic {name}"
                )
            topics[name] = Topic(str(found.topic_id), len(found.partitions))
        return topics

    def ensure_topic(self, name: str, partitions: int = -1, config: Mapping[str, str] | None = None) -> Topic:
        """Makes a missing topic, with the broker's default replicas, and by default its number of partitions."""
        while name not in (topics := self.describe([name])):
            if config is not None:
                self._create(name, partitions, config, may_refuse=False)
            # A deep object's merge, or an alert with a long history, can outgrow the default of 1 MB.
            elif not self._create(name, partitions, {"max.message.bytes": str(LARGEST_MESSAGE)}, may_refuse=True):
                self._create(name, partitions, {}, may_refuse=False)
            self.control.sleep(0.05)
        return topics[name]

    def ensure_control_topic(self, name: str, right: str) -> None:
        """One partition keeps its orders in order."""
        self.needs(name, right)
        self.patiently(f"topic {name}", lambda: self.ensure_topic(name, partitions=1))

    def ensure_configured(
        self, name: str, partitions: int, needed: Mapping[str, str], wanted: Mapping[str, str]
    ) -> Topic:
        """A topic that exists must have the settings that are `needed`. A new one gets those that are `wanted` too."""
        topic = self.ensure_topic(name, partitions, {**needed, **wanted})
        config = self.topic_config(name)
        for key, value in needed.items():
            if config.get(key, value) != value:
                raise BrokerError(
                    f"topic {name} has {key}={config[key]}, under which Kafka would discard what is needed; "
                    f"set it to {value}"
                )
        return topic

    def topic_config(self, name: str) -> dict[str, str]:
        """Empty if it cannot be had: the right to see a topic's settings is not required."""
        resource = ConfigResource(ResourceType.TOPIC, name)
        try:
            config = self.admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource].result()
        except KafkaException:
            return {}
        return {key: entry.value for key, entry in config.items()}

    def _create(self, name: str, partitions: int, config: Mapping[str, str], may_refuse: bool) -> bool:
        topic = NewTopic(name, partitions, -1, config=dict(config))
        try:
            self.admin.create_topics([topic], request_timeout=30)[name].result()
            log.info("created topic %s", name)
        except KafkaException as error:
            code = error.args[0].code()
            if may_refuse and code in (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG):
                return False
            if code != KafkaError.TOPIC_ALREADY_EXISTS:
                self.raise_if_permanent(
                    error.args[0], f"to create topic {name}", f"Create on topic {name}, unless you make it"
                )
                raise
        return True

    def delete_records(self, before: Mapping[Partition, int]) -> None:
        trimming.delete_records(combined({}, self._settings, _ADMIN_FIXED), before)

    def _offsets(self, partitions: Collection[Partition], edge: int, isolation: str) -> dict[Partition, int]:
        """A consumer asks, since the admin client's `list_offsets` can crash the process if a leader has just moved."""
        if not partitions:
            return {}
        if isolation not in self._offset_clients:
            fixed = {**CONSUMER_FIXED, "transactional.id": None, "isolation.level": isolation}
            self._offset_clients[isolation] = self._client(Consumer, CONSUMER, fixed)
        client = self._offset_clients[isolation]
        client.consume(100, 0)  # or its errors and its log would pile up
        try:
            return _ask_for_offsets(client, partitions, edge, REQUEST_SECONDS / 4)
        except KafkaException:
            # It may not have heard of a new leader, partition or topic.
            for name in {name for name, _ in partitions}:
                client.list_topics(name, REQUEST_SECONDS)
            return _ask_for_offsets(client, partitions, edge, REQUEST_SECONDS)

    def held_offsets(self, partitions: Collection[Partition]) -> dict[Partition, range]:
        firsts, ends = self.first_offsets(partitions), self.end_offsets(partitions)
        return {key: range(firsts[key], ends[key]) for key in partitions}

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OFFSET_BEGINNING, "read_uncommitted")

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OFFSET_END, "read_uncommitted")

    def readable_ends(self, partitions: Collection[Partition], seconds: float) -> dict[Partition, int]:
        """Where a read_committed reader gets to. A commit shows a moment after it is made, so this waits for that."""
        ends = self.end_offsets(partitions)
        deadline = time.monotonic() + seconds
        while True:
            stable = self._offsets(partitions, OFFSET_END, "read_committed")
            if time.monotonic() >= deadline or all(stable[key] >= end for key, end in ends.items()):
                return stable
            time.sleep(0.02)


def _ask_for_offsets(
    client: Consumer, partitions: Collection[Partition], edge: int, seconds: float
) -> dict[Partition, int]:
    # In the place of a time, the protocol takes the same codes for the beginning and the end as for an offset.
    answers = client.offsets_for_times([TopicPartition(*key, edge) for key in partitions], seconds)
    for answer in answers:
        if answer.error is not None or answer.offset < 0:  # which is all that it says when the leader has just died
            leaderless = KafkaError(
                KafkaError.LEADER_NOT_AVAILABLE, f"{answer.topic}[{answer.partition}] has no leader"
            )
            raise KafkaException(answer.error or leaderless)
    return {(answer.topic, answer.partition): answer.offset for answer in answers}
