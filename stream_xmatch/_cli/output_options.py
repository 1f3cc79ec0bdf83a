"""Flags on where events and rejects go, the log's format, and the closing summary."""

from __future__ import annotations

import json
import logging
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_xmatch._cli.options import Function, option

if TYPE_CHECKING:
    from stream_xmatch._engine.engine import Engine
    from stream_xmatch._events.delivery import Delivery

_FILE = click.Path(dir_okay=False, path_type=Path)

events_option = option("--events", type=_FILE, help="File to append the events to: .jsonl or .avro.")
matches_option = option(
    "--matches", type=_FILE, help="File to append an answer for each detection to: .jsonl or .avro."
)
leave_topic_option = click.option(
    "--leave-topic", is_flag=True, help="Stop keeping events for the Kafka topic that this store has published to."
)
rejects_option = option(
    "--rejects", type=_FILE, help="JSON Lines file for records that are set aside.  [default: STATE/rejects.jsonl]"
)


def batch_size_option(default: int) -> Function:
    text = "Detections in one step."
    return option("--batch-size", type=click.IntRange(min=1), default=default, show_default=True, help=text)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps({**line, **getattr(record, "fields", {})}, default=str)


def log_as_json() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def summary(engine: Engine, delivery: Delivery, seconds: float) -> list[str]:
    from stream_xmatch._engine.astrometry.report import errors_lines
    from stream_xmatch._tools.inspect.text import density_lines

    counters, totals = engine.counters, engine.store.totals
    density = density_lines(engine.store.model, engine.recent_objects, " in the last step")
    lines = [*counters.lines(), *errors_lines(engine.store.model), *density]
    lines += [f"The store holds {_counted(totals.detections, 'detection')} in {_counted(totals.objects, 'object')}."]
    if counters.rejected:
        lines.append(f"What was set aside is in {delivery.rejects_go_to}.")
    if delivery.events_wait and delivery.absent_topic:
        lines.append(f"Events wait in the store for topic {delivery.absent_topic}. The next `consume` sends them.")
    elif delivery.events_wait:
        lines.append("Events wait in the store. The next run that has an events file or topic sends them.")
    rate = f", {counters.received / seconds:,.0f} detections a second" if counters.received >= 10_000 else ""
    return [*lines, f"Took {seconds:.1f} s{rate}."]
