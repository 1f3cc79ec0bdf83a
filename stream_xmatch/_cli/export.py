"""`stream-xmatch export`."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._cli.options import common_options, states_option

_FILE = click.Path(dir_okay=False, path_type=Path)


@contextmanager
def tidy_on_sigterm() -> Iterator[None]:
    """Unwinds as Ctrl-C does, so that a scheduler's stop leaves no scratch folder or half-written table behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def check_outputs(*tables: Path | None) -> None:
    from stream_xmatch._io.writers.tables import writer_for

    paths = [path for path in tables if path]
    for number, path in enumerate(paths):
        if path.resolve() in [earlier.resolve() for earlier in paths[:number]]:
            raise SettingsError(f"two tables cannot both go to {path}")
        writer_for(path)


@click.command()
@states_option
@click.option("--detections", type=_FILE, help="Table of each detection with its object.")
@click.option("--objects", type=_FILE, help="Table of the objects.")
@click.option("--light-curves", type=_FILE, help="Table of every object's detections, forced points and limits.")
@click.option("--exposures", type=_FILE, help="Table of each exposure's offset, with its error.")
@click.option(
    "--snapshot",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for both tables, the merged ids and their place in the log, from which a reader of events can start.",
)
@common_options
def command(
    states: tuple[Path, ...],
    detections: Path | None,
    objects: Path | None,
    light_curves: Path | None,
    exposures: Path | None,
    snapshot: Path | None,
) -> None:
    """Write the store's partition as tables.

    The name gives the format: .csv, .tsv, .ecsv, .parquet, .fits or .vot. The tables are of one moment, even while
    a consumer is running.

    \b
    Example:
      stream-xmatch export --state sky --detections detections.csv --objects objects.parquet
    """
    from stream_xmatch._events.snapshot import write_snapshot
    from stream_xmatch._io.writers.tables import write_tables
    from stream_xmatch._store.exposures import stored_exposures
    from stream_xmatch._store.light_curves import LightCurves
    from stream_xmatch._store.stores import open_stores
    from stream_xmatch._store.tables import detection_tables, object_tables

    if not (detections or objects or light_curves or exposures or snapshot):
        raise click.UsageError(
            "give --detections FILE, --objects FILE, --light-curves FILE, --exposures FILE or --snapshot FOLDER"
        )
    check_outputs(detections, objects, light_curves, exposures)
    with tidy_on_sigterm(), open_stores(states) as stores:
        if detections:
            write_tables(detection_tables(*stores), detections)
            click.echo(f"Wrote {sum(store.totals.detections for store in stores):,} detections to {detections}.")
        if objects:
            write_tables(object_tables(*stores), objects)
            click.echo(f"Wrote {sum(store.totals.objects for store in stores):,} objects to {objects}.")
        if light_curves:
            write_tables(LightCurves(stores).tables(), light_curves)
            click.echo(f"Wrote the light curves to {light_curves}.")
        if exposures:
            write_tables([table := stored_exposures(stores)], exposures)
            click.echo(f"Wrote the offsets of {len(table):,} exposures, or parts of them, to {exposures}.")
        if snapshot:
            write_snapshot(stores, snapshot)
            click.echo(f"Wrote a snapshot to {snapshot}.")
        if len(stores) == 1:
            click.echo(f"That is the state after event {stores[0].totals.events:,}.")
