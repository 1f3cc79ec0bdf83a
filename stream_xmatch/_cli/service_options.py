"""What the lasting commands share: the flags for alert topics and for monitoring, and the frame of a run."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import click

from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._base.errors import XMatchError
from stream_xmatch._cli.kafka_options import TopicName
from stream_xmatch._cli.options import Function, option, stack
from stream_xmatch._cli.output_options import log_as_json

if TYPE_CHECKING:
    from stream_xmatch._run.kafka.metrics import Vitals
    from stream_xmatch._run.kafka.source import Subscription

log = logging.getLogger(__name__)

V = TypeVar("V", bound="Vitals")


@dataclass(frozen=True)
class AlertTopics:
    names: tuple[str, ...]
    pattern: re.Pattern[str] | None
    from_latest: bool
    accept_gap: bool
    refused_schema_ids: tuple[int, ...]

    def subscription(self, outputs: Collection[str | None], stop_at_end: bool) -> Subscription:
        from stream_xmatch._run.kafka.source import Subscription

        return Subscription(
            topics=self.names,
            pattern=self.pattern,
            excluded=outputs,
            from_latest=self.from_latest,
            stop_at_end=stop_at_end,
            accept_gap=self.accept_gap,
        )


def _compile(ctx: click.Context, parameter: click.Parameter, pattern: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(pattern) if pattern else None
    except re.error as error:
        raise click.BadParameter(f"not a regular expression: {error}", ctx, parameter) from error


def alert_options(function: Function) -> Function:
    """Passes `alerts`."""

    @functools.wraps(function)
    def collect(**values: Any) -> Any:
        flags = ("topic", "topic_pattern", "from_latest", "accept_gap", "reject_schema_id")
        alerts = AlertTopics(*map(values.pop, flags))
        if not alerts.names and not alerts.pattern:
            raise click.UsageError("give --topic or --topic-pattern")
        return function(alerts=alerts, **values)

    return stack(
        option("--topic", type=TopicName(), multiple=True, help="Topic of alerts. Repeatable."),
        option(
            "--topic-pattern", metavar="REGEX", callback=_compile, help="Read every topic, now or later, that matches."
        ),
        option("--from-latest", is_flag=True, help="On the first run, skip what the topics already hold."),
        option("--accept-gap", is_flag=True, help="Start even though a topic no longer holds the next offsets."),
        option(
            "--reject-schema-id",
            type=click.IntRange(0, 2**32 - 1),
            metavar="ID",
            multiple=True,
            help="Set aside messages with this schema id, and do not wait for the schema. Repeatable.",
        ),
    )(collect)


class Run(ExitStack):
    def __init__(self, service: Service) -> None:
        super().__init__()
        self.control, self._service = Control(), service
        self.finished = False  # whether it reached the end of its input

    def serve(self, kind: Callable[[Control, float], V]) -> V:
        """Makes the metrics, and serves them if a port was given."""
        from stream_xmatch._run.kafka.health import serving

        metrics = kind(self.control, self._service.stall_seconds)
        if self._service.port:
            self.enter_context(serving(metrics, self._service.host, self._service.port))
        return metrics


@dataclass(frozen=True)
class Service:
    port: int | None
    host: str
    stall_seconds: float
    log_format: str

    @contextmanager
    def running(self, stop_at_end: bool, after_a_stop: str) -> Iterator[Run]:
        """Catches signals, and turns the way in which the run ends into a log line and an exit status."""
        run = Run(self)
        try:
            with run.control.catching_signals(), run:
                yield run
        except Stopped:
            log.warning("stopped while waiting; %s", after_a_stop)
        except (XMatchError, OSError) as error:
            if self.log_format != "json":
                raise
            log.error("%s", error, exc_info=click.get_current_context().meta.get("debug"))
            raise click.exceptions.Exit(1) from error
        if stop_at_end and not run.finished:
            raise click.exceptions.Exit(128 + run.control.signal)

    def conclude(self, counts: dict[str, int], lines: list[str]) -> None:
        if self.log_format == "json":
            log.info("stopped", extra={"fields": counts})
        else:
            click.echo("\n".join(lines))


def _set_log_format(ctx: click.Context, _: click.Parameter, form: str) -> str:
    if form == "json" and not ctx.resilient_parsing:
        log_as_json()
    return form


def service_options(function: Function) -> Function:
    """Passes `service`."""

    @functools.wraps(function)
    def collect(**values: Any) -> Any:
        service = Service(*map(values.pop, ("metrics_port", "metrics_host", "stall_seconds", "log_format")))
        return function(service=service, **values)

    return stack(
        option(
            "--metrics-port",
            type=click.IntRange(1, 65535),
            metavar="PORT",
            help="Serve /metrics, /healthz and /readyz.",
        ),
        option(
            "--metrics-host", metavar="HOST", default="127.0.0.1", show_default=True, help="Address to serve them on."
        ),
        option(
            "--stall-seconds",
            type=click.FloatRange(min=0, min_open=True),
            metavar="SECONDS",
            default=600,
            show_default=True,
            help="Time without progress after which /healthz fails.",
        ),
        option(
            "--log-format",
            type=click.Choice(["text", "json"]),
            default="text",
            callback=_set_log_format,
            help="Of stderr.",
        ),
    )(collect)
