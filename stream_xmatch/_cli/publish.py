"""`stream-xmatch publish`."""

import logging
import math
import time
from dataclasses import replace
from pathlib import Path

import click

from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.input_options import file_options, warn_of_unused_flags
from stream_xmatch._cli.kafka_options import Address, TopicName, cluster_options
from stream_xmatch._cli.options import common_options, option
from stream_xmatch._core.detections import Reject
from stream_xmatch._io.options import ReadOptions

log = logging.getLogger(__name__)

_ROWS_TO_LOG = 20


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@cluster_options()
@option("--topic", type=TopicName(), multiple=True, required=True, help="Topic to send to. Made if missing.")
@option("--speed", type=float, metavar="X", help="Send at X times the observed cadence.  [default: at once]")
@option("--survey", metavar="NAME", help="Survey of the tables among the input.")
@file_options
@common_options
def command(
    inputs: tuple[Path, ...],
    bootstrap: str,
    kafka: dict[str, str],
    topic: tuple[str, ...],
    speed: float | None,
    survey: str | None,
    read: ReadOptions,
) -> None:
    """Send alert archives and tables to a Kafka topic.

    Packets go byte for byte, and tables as compact detection batches. With --speed the input is first sorted by time,
    which needs room for it in the temporary folder.

    \b
    Example:
      stream-xmatch publish ztf_public_20240301.tar.gz --bootstrap localhost:9092 --topic alerts --speed 60
    """
    # The flag is a list only so that one settings file can serve `consume` too.
    if len(topic) > 1:
        raise click.UsageError("publish sends to one --topic")
    if speed is not None and not 0 < speed < math.inf:
        raise click.UsageError("--speed must be a number above 0")
    began, control, feed = time.monotonic(), Control(), None
    unreadable = 0

    def leave_out(reject: Reject) -> None:
        nonlocal unreadable
        unreadable += 1
        if unreadable <= _ROWS_TO_LOG:
            log.warning("%s is not sent: %s", reject.origin, reject.reason)

    try:
        with control.catching_signals():
            from stream_xmatch._io.files import read_messages
            from stream_xmatch._io.folders import list_inputs
            from stream_xmatch._run.kafka.feed import Feed, paced

            paths, read = list_inputs(inputs), replace(read, survey=survey)
            feed = Feed(Address(bootstrap, kafka).connect(control), topic[0])
            messages = (message for path in paths for message in read_messages(path, read, leave_out))
            feed.send(paced(messages, speed, control) if speed else (message.payload for message in messages))
    except Stopped:
        raise click.exceptions.Exit(128 + control.signal) from None
    finally:
        if feed and feed.messages:
            sent = f"{feed.messages:,} messages ({feed.bytes / 1e6:,.1f} MB)"
            click.echo(f"Sent {sent} to {topic[0]} in {time.monotonic() - began:.1f} s.")
        if unreadable:
            click.echo(f"Rows that could not be read, and were not sent: {unreadable:,}. `replay` lists them all.")
    if not feed.messages:
        raise InputError("the input holds nothing to send")
    warn_of_unused_flags(read)
