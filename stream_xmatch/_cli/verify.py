"""`stream-xmatch verify`."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_xmatch._base.control import Control
from stream_xmatch._cli.kafka_options import Address, TopicName, cluster_options, events_address, events_cluster_options
from stream_xmatch._cli.options import common_options, option, states_option

if TYPE_CHECKING:
    from stream_xmatch._events.decode import Event

log = logging.getLogger(__name__)

_PROBLEMS_TO_SHOW = 20
_CATCH_UP_SECONDS = 1.0  # a worker writes a step to its disk just after Kafka has it


@click.command()
@states_option
@option(
    "--events",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    help="Events file to check against the store. Repeatable, oldest first.",
)
@option("--events-topic", type=TopicName(), help="Events topic to check against the store, after any files.")
@option("--partial", is_flag=True, help="The log may lack its beginning, as a topic does after retention.")
@cluster_options(required=False)
@events_cluster_options
@common_options
def command(
    states: tuple[Path, ...],
    events: tuple[Path, ...],
    events_topic: str | None,
    partial: bool,
    bootstrap: str | None,
    kafka: dict[str, str],
    events_bootstrap: str | None,
    events_kafka: dict[str, str],
) -> None:
    """Check a store or a sharded sky's stores, and a log of events against them.

    It only reads, and works while the store is in use. The exit status is 1 if anything is wrong.

    \b
    Example:
      stream-xmatch verify --state sky --events events.jsonl
    """
    from stream_xmatch._events.audit import Audit
    from stream_xmatch._run.cluster.overlap import held_twice
    from stream_xmatch._store.check import check_store
    from stream_xmatch._store.stores import open_stores, sender

    address = events_address(bootstrap, kafka, events_bootstrap, events_kafka) if events_topic else None
    count, audit = 0, None

    def report(problems: Iterable[str]) -> None:
        nonlocal count
        for problem in problems:
            count += 1
            if count <= _PROBLEMS_TO_SHOW:
                click.echo(problem)

    with open_stores(states) as stores:
        if events and len(stores) > 1:
            raise click.UsageError("a sharded sky has no events file; give --events-topic")
        in_topic = None
        if address and events_topic:  # its ends are taken now, since a writer goes on while the stores are checked
            in_topic = _topic_events(address, events_topic, [*map(sender, stores)], bool(events))
        for store in stores:
            where = f"partition {store.totals.partition}: " if len(stores) > 1 else ""
            report(where + problem for problem in check_store(store))
        report(held_twice(stores))
        if events or events_topic:
            audit = Audit(stores, partial)
            for path in events:
                report(audit.read(_file_events(path, stores[0].totals.events)))
            if in_topic:
                report(audit.read(in_topic))
            report(audit.conclude())
    if audit and any(audit.beyond(stores)):
        time.sleep(_CATCH_UP_SECONDS if len(stores) > 1 else 0)
        with open_stores(states) as later:
            report(audit.beyond(later))
    if count:
        shown = f"; the first {_PROBLEMS_TO_SHOW} are above" if count > _PROBLEMS_TO_SHOW else ""
        raise click.ClickException(f"{count:,} {'problem' if count == 1 else 'problems'} found{shown}")
    detections, objects = (sum(getattr(store.totals, name) for store in stores) for name in ("detections", "objects"))
    subject = f"The stores of all {len(stores)} partitions are" if len(stores) > 1 else "The store is"
    click.echo(f"{subject} sound: {detections:,} detections in {objects:,} objects.")
    if audit:
        waiting = f", and {audit.waiting:,} more wait in the outbox" if audit.waiting else ""
        click.echo(
            f"The log agrees with {'them' if len(stores) > 1 else 'it'}: {audit.checked:,} events, each once{waiting}."
        )


def _file_events(path: Path, last: int) -> Iterator[tuple[int, object, Event]]:
    """Up to the first that is later than the snapshot, which shows whether the store is older than the file."""
    from stream_xmatch._events.files import UnfinishedFile, read_events

    try:
        for event in read_events(path):
            yield 0, None, event
            if isinstance(sequence := event.get("sequence"), int) and sequence > last:
                return
    except UnfinishedFile as error:
        log.warning("%s", error)  # a fault only if the outbox cannot supply the rest


def _topic_events(
    address: Address, topic: str, senders: list[str], follows_files: bool
) -> Iterator[tuple[int, object, Event]]:
    from stream_xmatch._run.kafka.scan import read_topic

    found = read_topic(address.connect(Control()), topic, senders)
    return ((place, None if follows_files else partition, event) for place, partition, event in found)
