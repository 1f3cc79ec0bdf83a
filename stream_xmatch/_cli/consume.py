"""`stream-xmatch consume`."""

import time
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path

import click

from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.input_options import packet_options
from stream_xmatch._cli.kafka_options import Address, EventsTopic, TopicName, events_topic_options
from stream_xmatch._cli.options import common_options, model_options, option, state_option
from stream_xmatch._cli.output_options import batch_size_option, rejects_option, summary
from stream_xmatch._cli.service_options import AlertTopics, Service, alert_options, service_options
from stream_xmatch._core.settings import Settings
from stream_xmatch._io.options import ReadOptions


@click.command()
@alert_options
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
    alerts: AlertTopics,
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

    A new store starts at the earliest offsets. SIGTERM or Ctrl-C finishes the step and exits.

    \b
    Example:
      stream-xmatch consume --bootstrap localhost:9092 --topic-pattern 'ztf_[0-9]+_programid1' \\
          --events-topic associations --state sky --metrics-port 9464
    """
    outputs = {*topic_out.names, dead_letter_topic} if topic_out.address.bootstrap == address.bootstrap else set()
    if outputs & set(alerts.names) or dead_letter_topic in topic_out.names:
        raise click.UsageError("the input, events, objects and dead-letter topics must all differ")
    if dead_letter_topic and rejects:
        raise click.UsageError("give --dead-letter-topic or --rejects, not both")
    began = time.monotonic()
    with service.running(
        stop_at_end, "anything not yet published is in the store, and goes out on the next start"
    ) as run:
        from stream_xmatch._engine.engine import Engine
        from stream_xmatch._events.outputs import open_delivery
        from stream_xmatch._io.alerts.messages import MessageDecoder
        from stream_xmatch._run.kafka.batching import Batcher
        from stream_xmatch._run.kafka.metrics import Metrics
        from stream_xmatch._run.kafka.service import serve
        from stream_xmatch._run.kafka.source import Source
        from stream_xmatch._store.store import Store

        store = run.enter_context(Store.open(state, create=True))
        engine, metrics, control = Engine(store, settings), run.serve(Metrics), run.control
        cluster = address.connect(control)
        publisher = topic_out.publisher(store, control, dead_letter_topic)
        source = run.enter_context(closing(Source(cluster, store, alerts.subscription(outputs, stop_at_end))))
        source.start()
        delivery = run.enter_context(open_delivery(store, publisher, rejects))
        decoder = MessageDecoder(replace(read, survey=settings.survey))
        batcher = Batcher(source, decoder, batch_size, alerts.refused_schema_ids, control)
        serve(store, engine, source, batcher, delivery, [source.watch(), publisher.watch()], metrics)
        counters, run.finished = engine.counters, source.at_end()
        service.conclude(asdict(counters), summary(engine, delivery, time.monotonic() - began))
        if (
            run.finished
            and counters.rejected
            and not counters.stored + counters.known + counters.points + counters.points_known
        ):
            raise InputError(f"nothing that was read is usable; the reasons are in {delivery.rejects_go_to}")
