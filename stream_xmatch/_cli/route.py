"""`stream-xmatch route`."""

import time
from contextlib import closing
from dataclasses import asdict, replace

import click

from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.input_options import packet_options
from stream_xmatch._cli.kafka_options import Address, cluster_options
from stream_xmatch._cli.options import common_options, option
from stream_xmatch._cli.service_options import AlertTopics, Service, alert_options, service_options
from stream_xmatch._cli.sky_options import Sky, sky_options
from stream_xmatch._io.options import ReadOptions


@click.command()
@cluster_options()
@alert_options
@sky_options
@option("--stop-at-end", is_flag=True, help="Stop once the routers have read what the topics held at the start.")
@option("--batch-size", type=click.IntRange(min=1), default=50_000, show_default=True, help="Detections in one step.")
@service_options
@option("--survey", metavar="NAME", help="Survey of detection batches that name none.")
@packet_options
@common_options
def command(
    bootstrap: str,
    kafka: dict[str, str],
    alerts: AlertTopics,
    sky: Sky,
    stop_at_end: bool,
    batch_size: int,
    service: Service,
    survey: str | None,
    read: ReadOptions,
) -> None:
    """Decode alerts, and send each detection to its partition of a sharded sky exactly once.

    It keeps no state. Run any number of copies, with `worker` behind them.

    \b
    Example:
      stream-xmatch route --bootstrap localhost:9092 --topic alerts --sky-topic sky --partitions 17
    """
    if sky.topics & set(alerts.names):
        raise click.UsageError("the input topics must differ from the sky's topics and the dead-letter topic")
    began = time.monotonic()
    with service.running(stop_at_end, "the next router goes on from the last commit") as run:
        from stream_xmatch._io.alerts.messages import MessageDecoder
        from stream_xmatch._run.cluster.alerts import Alerts
        from stream_xmatch._run.cluster.metrics import RouterMetrics
        from stream_xmatch._run.cluster.router import Router
        from stream_xmatch._run.kafka.batching import Batcher

        metrics = run.serve(RouterMetrics)
        layout = sky.open(Address(bootstrap, kafka), run.control)
        decoder = MessageDecoder(replace(read, survey=survey))
        source = run.enter_context(closing(Alerts(layout, alerts.subscription(sky.topics, stop_at_end))))
        source.start()
        router = Router(
            layout,
            source,
            lambda: Batcher(source, decoder, batch_size, alerts.refused_schema_ids, run.control),
            sky.dead_letters,
            metrics,
        )
        run.finished, counts = router.run(), router.counts
        lines = [f"Routed {counts.detections:,} detections from {counts.messages:,} messages."]
        if counts.rejected:
            lines.append(f"Set {counts.rejected:,} records aside, in topic {sky.dead_letters}.")
        service.conclude(asdict(counts), [*lines, f"Took {time.monotonic() - began:.1f} s."])
        if run.finished and counts.rejected and not counts.detections:
            raise InputError(f"nothing that was read is usable; the reasons are in topic {sky.dead_letters}")
