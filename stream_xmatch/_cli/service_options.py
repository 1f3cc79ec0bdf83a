"""What the lasting commands share: the flags for monitoring, and the frame of a run."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import click

from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._base.errors import XMatchError
from stream_xmatch._cli.options import Function, option, stack
from stream_xmatch._cli.output_options import log_as_json

if TYPE_CHECKING:
    from stream_xmatch._run.kafka.metrics import Vitals

log = logging.getLogger(__name__)

V = TypeVar("V", bound="Vitals")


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
