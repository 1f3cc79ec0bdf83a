"""`stream-xmatch refine`."""

import time
from dataclasses import replace
from pathlib import Path

import click

from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._cli.kafka_options import EventsTopic, events_topic_options
from stream_xmatch._cli.options import common_options, context_of, model_options, state_option
from stream_xmatch._cli.output_options import events_option, leave_topic_option, matches_option, summary
from stream_xmatch._core.settings import Settings

_BUDGET = 20_000


@click.command()
@state_option
@click.option(
    "--cone",
    "circle",
    type=(float, float, float),
    metavar="RA DEC RADIUS",
    help="Re-solve what lies within RADIUS arcseconds, proved or not.",
)
@events_option
@matches_option
@leave_topic_option
@events_topic_options(required=False)
@model_options
@common_options
def command(
    state: Path,
    circle: tuple[float, float, float] | None,
    events: Path | None,
    matches: Path | None,
    leave_topic: bool,
    topic_out: EventsTopic | None,
    settings: Settings,
) -> None:
    """Re-solve unproved components from their whole history, and apply changed model settings.

    The column budget is 20,000 unless given. Stop the store's consumer first. Events that get no destination here
    wait in the store for its next run.

    \b
    Example:
      stream-xmatch refine --state sky --survey rubin --error-floor 0.15 --events events.jsonl
    """
    from stream_xmatch._core.proofs import proofs_in_words
    from stream_xmatch._engine.engine import Engine
    from stream_xmatch._events.outputs import open_delivery
    from stream_xmatch._store.queries import Cone, count_proofs
    from stream_xmatch._store.store import Store

    if events and topic_out:
        raise click.UsageError("give --events or --events-topic, not both")
    if click.get_current_context().params["column_budget"] is None:
        settings = replace(settings, column_budget=_BUDGET)
    cone = Cone(*circle) if circle else None
    began, control = time.monotonic(), Control()
    with control.catching_signals(), Store.open(state) as store:
        for name in {settings.survey} - {None, *store.model.surveys}:
            raise click.UsageError(f"the store has no survey {name!r}, only {', '.join(store.model.surveys)}")
        try:
            place = topic_out.publisher(store, control) if topic_out else events
            with open_delivery(store, place, leave_topic=leave_topic, matches=matches) as delivery:
                engine = Engine.feeding(
                    delivery, store, settings, refining=True, context=context_of(delivery.keep_answers)
                )
                for step in engine.refine(cone):
                    delivery.send(step.entry)
                    if control.signal:
                        raise Stopped
        except Stopped:
            click.echo("Stopped between two steps. Run the same command to go on.", err=True)
            raise click.exceptions.Exit(128 + control.signal) from None
        click.echo("\n".join(summary(engine, delivery, time.monotonic() - began)[1:]))
        click.echo(f"Of {store.totals.objects:,} objects, there are {proofs_in_words(count_proofs(store))}.")
