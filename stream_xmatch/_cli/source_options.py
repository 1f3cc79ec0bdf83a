"""The streams of alerts to read: the one that flags describe, those of `[sources.NAME]`, and the control topic."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._cli.input_options import replace_option
from stream_xmatch._cli.kafka_options import Address, TopicName, control_topic_option
from stream_xmatch._cli.options import Function, option, pairs, stack
from stream_xmatch._io.cuts import Condition
from stream_xmatch._io.options import ReadOptions

if TYPE_CHECKING:
    from stream_xmatch._run.kafka.source import Subscription

CONTROL = "control"
# What a source's table may hold. A list may be given as its one item.
_KINDS: dict[str, type] = {
    **dict.fromkeys(("bootstrap", "topic_pattern", "survey", "schema_registry", "schema_dir"), str),
    **dict.fromkeys(("from_latest", "accept_gap", "with_history", "replace"), bool),
    **dict.fromkeys(("topic", "cut", "carry", "reject_schema_id"), list),
    "kafka": dict,
}
_IN_WORDS = {str: "text", bool: "true or false", list: "a list", dict: "a table"}


@dataclass(frozen=True)
class AlertSource:
    name: str  # empty for the one that flags describe
    address: Address
    read: ReadOptions
    topics: tuple[str, ...]
    pattern: re.Pattern[str] | None = None
    from_latest: bool = False
    accept_gap: bool = False
    refused_schema_ids: tuple[int, ...] = ()

    def subscription(self, outputs: Collection[str | None], stop_at_end: bool) -> Subscription:
        from stream_xmatch._run.kafka.source import Subscription

        return Subscription(
            topics=self.topics,
            pattern=self.pattern,
            excluded=outputs,
            from_latest=self.from_latest,
            stop_at_end=stop_at_end,
            accept_gap=self.accept_gap,
        )


def _compiled(pattern: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(pattern) if pattern else None
    except re.error as error:
        raise click.BadParameter(f"not a regular expression: {error}", param_hint="--topic-pattern") from error


def _checked(table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise SettingsError("it must be a table")
    own = {key.replace("-", "_"): value for key, value in table.items()}
    for key, value in own.items():
        if key not in _KINDS:
            raise SettingsError(f"there is no setting {key!r}; use {', '.join(_KINDS)}")
        own[key] = [value] if _KINDS[key] is list and isinstance(value, str | int) else value
        if not isinstance(own[key], _KINDS[key]):
            raise SettingsError(f"{key} must be {_IN_WORDS[_KINDS[key]]}")
    if not own.get("topic") and not own.get("topic_pattern"):
        raise SettingsError("give topic or topic_pattern")
    return own


def _of_table(name: str, table: Any, flags: AlertSource) -> AlertSource:
    """What it leaves out is as the flags have it. One cluster's login never goes to another."""
    own = _checked(table)
    kafka = dict(item.split("=", 1) for item in pairs(own.get("kafka", {})))
    address = (
        Address(own["bootstrap"], kafka)
        if "bootstrap" in own
        else Address(flags.address.bootstrap, {**flags.address.settings, **kafka})
    )
    if not address.bootstrap:
        raise SettingsError("give bootstrap")
    given = {key: own[key] for key in ("survey", "schema_registry", "with_history") if key in own}
    read = replace(
        flags.read,
        **given,
        schema_dir=Path(own["schema_dir"]) if "schema_dir" in own else flags.read.schema_dir,
        carry=tuple(map(str, own.get("carry", flags.read.carry))),
        replaces=own.get("replace", flags.read.replaces),
        cut=tuple(map(Condition.parse, own["cut"])) if "cut" in own else flags.read.cut,
    )
    return AlertSource(
        name,
        address,
        read,
        tuple(TopicName().convert(str(topic), None, None) for topic in own.get("topic", ())),
        _compiled(own.get("topic_pattern")),
        own.get("from_latest", flags.from_latest),
        flags.accept_gap or own.get("accept_gap", False),
        tuple(_SCHEMA_ID.convert(each, None, None) for each in own.get("reject_schema_id", flags.refused_schema_ids)),
    )


@dataclass(frozen=True)
class Sources:
    flags: Mapping[str, Any]
    control_topic: str | None

    def listed(self, address: Address, read: ReadOptions, own_cluster: Address) -> list[AlertSource]:
        """The control topic is on `own_cluster`, where the events are."""
        given = self.flags
        read = replace(read, replaces=given["replaces"], cut=tuple(map(Condition.parse, given["cut"])))
        flags = AlertSource(
            *("", address, read, given["topic"], _compiled(given["topic_pattern"])),
            *(given["from_latest"], given["accept_gap"], given["reject_schema_id"]),
        )
        found = [flags] if flags.topics or flags.pattern else []
        if found and not address.bootstrap:
            raise click.UsageError("--topic and --topic-pattern need --bootstrap")
        tables = click.get_current_context().meta.get("sources", {})
        if not isinstance(tables, Mapping):
            raise SettingsError("sources must hold one table for each source, such as [sources.ztf]")
        for name, table in tables.items():
            try:
                if not re.fullmatch(r"[\w.-]{1,64}", name) or name == CONTROL:
                    raise SettingsError(f"a source's name has letters, digits, '.', '_' and '-', and is not {CONTROL}")
                found.append(_of_table(name, table, flags))
            except (SettingsError, click.BadParameter) as error:
                raise SettingsError(f"sources.{name}: {error}") from error
        if not found:
            raise click.UsageError("give --topic or --topic-pattern, or [sources.NAME] in a settings file")
        if self.control_topic:
            orders = replace(read, replaces=True, control=True, cut=())
            found.append(AlertSource(CONTROL, own_cluster, orders, (self.control_topic,), accept_gap=flags.accept_gap))
        return found


_SCHEMA_ID = click.IntRange(0, 2**32 - 1)


def source_options(function: Function) -> Function:
    """Passes `sources`."""

    @functools.wraps(function)
    def collect(control_topic: str | None, **values: Any) -> Any:
        flags = ("topic", "topic_pattern", "from_latest", "accept_gap", "reject_schema_id", "cut", "replaces")
        return function(sources=Sources({flag: values.pop(flag) for flag in flags}, control_topic), **values)

    return stack(
        option("--topic", type=TopicName(), multiple=True, help="Topic of alerts. Repeatable."),
        option("--topic-pattern", metavar="REGEX", help="Read every topic, now or later, that matches."),
        option("--from-latest", is_flag=True, help="On the first run, skip what the topics already hold."),
        option("--accept-gap", is_flag=True, help="Start even though a topic no longer holds the next offsets."),
        option(
            "--reject-schema-id",
            type=_SCHEMA_ID,
            metavar="ID",
            multiple=True,
            help="Set aside messages with this schema id, and do not wait for the schema. Repeatable.",
        ),
        option(
            "--cut",
            metavar="CONDITION",
            multiple=True,
            help="Take only alerts that meet it, as 'drb >= 0.5'. Repeatable.",
        ),
        replace_option,
        control_topic_option,
    )(collect)
