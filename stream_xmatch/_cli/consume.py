"""`stream-xmatch consume`."""

import time
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_xmatch._base.control import Control
from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.input_options import packet_options
from stream_xmatch._cli.kafka_options import Address, EventsTopic, TopicName, events_topic_options
from stream_xmatch._cli.options import common_options, context_of, model_options, option, state_option
from stream_xmatch._cli.output_options import batch_size_option, rejects_option, summary
from stream_xmatch._cli.service_options import Service, service_options
from stream_xmatch._cli.source_options import CONTROL, AlertSource, Sources, source_options
from stream_xmatch._core.settings import Settings
from stream_xmatch._io.options import ReadOptions

if TYPE_CHECKING:
    from stream_xmatch._run.kafka.source import Subscription
    from stream_xmatch._run.kafka.streams import Stream
    from stream_xmatch._store.store import Store


def _stream(source: AlertSource, wanted: "Subscription", store: "Store", batch_size: int, control: Control) -> "Stream":
    from stream_xmatch._io.alerts.messages import MessageDecoder
    from stream_xmatch._run.kafka.batching import Batcher
    from stream_xmatch._run.kafka.recall import Recall
    from stream_xmatch._run.kafka.source import Source
    from stream_xmatch._run.kafka.streams import Stream

    cluster, decoder = source.address.cluster(Control(control) if source.name else control), MessageDecoder(source.read)
    if not source.name:
        cluster.connect()

    def begin() -> None:
        cluster.connect(may_be_down=not wanted.stop_at_end)
        if source.name == CONTROL:
            cluster.ensure_control_topic(source.topics[0], "Read")

    reader = Source(cluster, store, wanted, source.name)
    refused = source.refused_schema_ids
    batcher = Batcher(reader, lambda _: decoder, batch_size, refused, cluster.control, Recall(cluster))
    return Stream(source.name, cluster, reader, batcher, begin)


@click.command()
@source_options
@events_topic_options(required=True)
@state_option
@option("--dead-letter-topic", type=TopicName(), help="Topic for messages that are set aside, in place of --rejects.")
@rejects_option
@option("--stop-at-end", is_flag=True, help="Stop after what the topics held at the start.")
@batch_size_option(50_000)
@service_options
@model_options
@packet_options
@common_options
def command(
    sources: Sources,
    address: Address,
    topic_out: EventsTopic,
    state: Path,
    dead_letter_topic: str | None,
    rejects: Path | None,
    stop_at_end: bool,
    batch_size: int,
    service: Service,
    settings: Settings,
    read: ReadOptions,
) -> None:
    """Match alerts from Kafka, and publish each event exactly once.

    A new store starts at the earliest offsets. A settings file may name more streams, each as [sources.NAME].
    SIGTERM or Ctrl-C finishes the step and exits.

    \b
    Example:
      stream-xmatch consume --bootstrap localhost:9092 --topic-pattern 'ztf_[0-9]+_programid1' \\
          --events-topic associations --state sky --metrics-port 9464
    """
    listed = sources.listed(address, replace(read, survey=settings.survey), topic_out.address)
    outputs = {*topic_out.names, dead_letter_topic}
    own = [topic for each in listed if each.address.bootstrap == topic_out.address.bootstrap for topic in each.topics]
    if outputs & set(own) or dead_letter_topic in topic_out.names or own.count(sources.control_topic or "") > 1:
        raise click.UsageError("the input, control, events, objects, matches and dead-letter topics must all differ")
    if dead_letter_topic and rejects:
        raise click.UsageError("give --dead-letter-topic or --rejects, not both")
    began = time.monotonic()
    with service.running(
        stop_at_end, "anything not yet published is in the store, and goes out on the next start"
    ) as run:
        from stream_xmatch._engine.engine import Engine
        from stream_xmatch._events.outputs import open_delivery
        from stream_xmatch._run.kafka.metrics import Metrics
        from stream_xmatch._run.kafka.service import serve
        from stream_xmatch._run.kafka.streams import Streams
        from stream_xmatch._store.store import Store

        store, answering = run.enter_context(Store.open(state, create=True)), bool(topic_out.matches)
        engine = Engine(store, settings, keep_answers=answering, context=context_of(answering))
        metrics, streams = run.serve(Metrics), run.enter_context(closing(Streams()))
        for each in listed:
            is_beside = each.address.bootstrap == topic_out.address.bootstrap and each.name != CONTROL
            wanted = each.subscription({*outputs, sources.control_topic} if is_beside else (), stop_at_end)
            streams.all.append(_stream(each, wanted, store, batch_size, run.control))
        publisher = topic_out.publisher(store, run.control, dead_letter_topic)
        # A mistake in the flags is refused at once. A named source may be down, and is waited for while the others run.
        first = [stream.read() for stream in streams.all if not stream.name]
        delivery = run.enter_context(open_delivery(store, publisher, rejects))
        for reading in first:
            streams.commit_empty(reading, store)
        serve(store, engine, streams, delivery, publisher.watch(), metrics)
        counters, run.finished = engine.counters, streams.at_end()
        service.conclude(asdict(counters), summary(engine, delivery, time.monotonic() - began))
        usable = counters.stored + counters.known + counters.points + counters.points_known
        if run.finished and counters.rejected and not usable + counters.cut + counters.withdrawn:
            raise InputError(f"nothing that was read is usable; the reasons are in {delivery.rejects_go_to}")
