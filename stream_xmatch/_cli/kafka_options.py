"""Flags that name a Kafka cluster and a topic of events."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._cli.options import Function, option, stack

if TYPE_CHECKING:
    from stream_xmatch._base.control import Control
    from stream_xmatch._run.kafka.cluster import Cluster
    from stream_xmatch._run.kafka.publisher import Publisher
    from stream_xmatch._store.store import Store


class TopicName(click.types.StringParamType):
    name = "topic"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", value) or value in (".", ".."):
            self.fail(f"{value!r} is not a topic name, which has only letters, digits, '.', '_' and '-'", param, ctx)
        return str(value)


def _merged_settings(ctx: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    """File, environment and flags are merged key by key, so that one flag does not drop the file's login."""
    from_file = (ctx.default_map or {}).get(str(parameter.name), ())
    from_environment = _Lines().split_envvar_value(os.environ.get(str(parameter.envvar), ""))
    settings = {}
    for item in (*from_file, *from_environment, *given):
        key, equals, value = item.partition("=")
        if not equals or not re.fullmatch(r"[a-z0-9._]+", key.strip()):
            # The item is not shown: it may be a password that lost its key.
            raise SettingsError(f"{parameter.opts[-1]} takes KEY=VALUE, such as security.protocol=SASL_SSL")
        settings[key.strip()] = value
    return settings


class _Lines(click.types.StringParamType):
    def split_envvar_value(self, rv: str) -> list[str]:
        """Settings in a variable are parted by white space before a dotted key, so a value may hold spaces."""
        return [item for item in re.split(r"\s+(?=[a-z0-9_]+(?:\.[a-z0-9_]+)+=|debug=)", rv.strip()) if item]


def _settings_option(*names: str, help: str) -> Callable[[Function], Function]:
    return option(*names, type=_Lines(), multiple=True, metavar="KEY=VALUE", callback=_merged_settings, help=help)


def cluster_options(required: bool = True) -> Callable[[Function], Function]:
    """Passes `bootstrap`, and `kafka` as a dict."""
    return stack(
        option("--bootstrap", metavar="HOST:PORT", required=required, help="Kafka brokers, separated by commas."),
        _settings_option("-X", "--kafka", help="Any librdkafka setting, such as a SASL or TLS one. Repeatable."),
    )


events_cluster_options = stack(
    option("--events-bootstrap", metavar="HOST:PORT", help="Brokers of the events topic, if on another cluster."),
    _settings_option(
        "--events-kafka",
        help="A librdkafka setting for the events topic. With --events-bootstrap, no --kafka setting applies there.",
    ),
)


@dataclass(frozen=True)
class Address:
    bootstrap: str
    settings: Mapping[str, str] = field(repr=False)

    def cluster(self, control: Control) -> Cluster:
        from stream_xmatch._run.kafka.cluster import Cluster

        return Cluster(self.bootstrap, self.settings, control)

    def connect(self, control: Control) -> Cluster:
        (cluster := self.cluster(control)).connect()
        return cluster


def events_address(
    bootstrap: str | None, kafka: Mapping[str, str], events_bootstrap: str | None, events_kafka: Mapping[str, str]
) -> Address:
    if events_bootstrap:
        return Address(events_bootstrap, events_kafka)  # one cluster's login never goes to another
    if not bootstrap:
        raise click.UsageError("--events-topic needs --bootstrap")
    return Address(bootstrap, {**kafka, **events_kafka})


@dataclass(frozen=True)
class EventsTopic:
    address: Address
    name: str
    form: str
    registry: str | None = field(repr=False)
    objects: str | None  # the topic of objects
    matches: str | None = None

    @property
    def names(self) -> set[str]:
        return {self.name, self.objects or self.name, self.matches or self.name}

    def publisher(self, store: Store, control: Control, dead_letter_topic: str | None = None) -> Publisher:
        from stream_xmatch._run.kafka.publisher import Publisher

        cluster = self.address.connect(control)
        return Publisher(
            cluster, store, self.name, self.form, self.registry, dead_letter_topic, self.objects, self.matches
        )


def form_of(events_format: str | None, events_registry: str | None) -> str:
    form = events_format or ("confluent" if events_registry else "avro")
    if (form == "confluent") != bool(events_registry):
        raise click.UsageError("--events-format confluent and --events-registry go together")
    return form


answers_options = stack(
    option("--matches-topic", type=TopicName(), help="Topic for an answer for each detection. Made if missing."),
    option(
        "--events-format",
        type=click.Choice(["avro", "json", "confluent"]),
        help="Of events and answers: plain Avro (the default), JSON, or Avro after a Confluent schema id.",
    ),
    option("--events-registry", metavar="URL", help="Schema registry to register their schemas with."),
)
control_topic_option = option("--control-topic", type=TopicName(), help="Topic of withdrawals and corrections.")


def events_topic_options(required: bool, one_cluster: bool = False) -> Callable[[Function], Function]:
    """Adds the cluster's flags too. Passes `topic_out`, an EventsTopic or None, and if `required`, `address`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def collect(
            events_topic: str | None,
            events_format: str | None,
            events_registry: str | None,
            objects_topic: str | None,
            matches_topic: str | None,
            **values: Any,
        ) -> Any:
            where = {key: values.pop(key, {}) for key in ("bootstrap", "kafka", "events_bootstrap", "events_kafka")}
            form = form_of(events_format, events_registry)
            if required:
                values["address"] = Address(where["bootstrap"], where["kafka"])
            if objects_topic and events_topic in (None, objects_topic):
                raise click.UsageError("--objects-topic needs an --events-topic, and must differ from it")
            if matches_topic and (not events_topic or matches_topic in (events_topic, objects_topic)):
                raise click.UsageError("--matches-topic needs an --events-topic, and must differ from the other topics")
            if not events_topic:
                return function(topic_out=None, **values)
            topic = EventsTopic(
                events_address(**where), events_topic, form, events_registry, objects_topic, matches_topic
            )
            return function(topic_out=topic, **values)

        return stack(
            cluster_options(required and one_cluster),
            option("--events-topic", type=TopicName(), required=required, help="Topic for events. Made if missing."),
            option("--objects-topic", type=TopicName(), help="Compacted topic for each object's present summary."),
            answers_options,
            stack() if one_cluster else events_cluster_options,
        )(collect)

    return decorate
