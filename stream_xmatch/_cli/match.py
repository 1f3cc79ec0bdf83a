"""`stream-xmatch match`."""

import shutil
from pathlib import Path

import click

from stream_xmatch._cli.input_options import file_options
from stream_xmatch._cli.options import common_options, model_options
from stream_xmatch._errors import InputError, SettingsError
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._model.settings import Settings

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("catalogs", metavar="CATALOG...", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--output", type=_FILE, required=True, help="Table of each detection with its object.")
@click.option("--objects", type=_FILE, help="Table of the objects.")
@model_options
@file_options
@common_options
def command(
    catalogs: tuple[Path, ...], output: Path, objects: Path | None, settings: Settings, read: ReadOptions
) -> None:
    """Match catalogs once, with no state to keep.

    Each file is a catalog, and an object takes at most one detection from it, or from each of its exposures. Tables
    are written as .csv, .tsv, .ecsv, .parquet, .fits or .vot. Rejects go to OUTPUT.rejects.jsonl.

    \b
    Examples:
      stream-xmatch match gaia.fits 2mass.tbl ours.csv --output matched.csv --objects objects.csv
      stream-xmatch match a.csv b.csv --sigma a.csv:0.3 --column b.csv:sigma=ERR:mas --output matched.csv
    """
    from stream_xmatch._api.oneshot import catalog_batches, each_file, solve_once
    from stream_xmatch._cli.export import check_outputs, tidy_on_sigterm, write_store
    from stream_xmatch._engine.engine import Engine
    from stream_xmatch._events.outputs import REJECTS_FILE, open_delivery
    from stream_xmatch._inspect.text import density_lines
    from stream_xmatch._store.queries import proved_objects, sample_objects
    from stream_xmatch._store.store import scratch_store

    check_outputs(output, objects)
    files = each_file(catalogs)
    for path in files:
        if path.resolve() in [target.resolve() for target in (output, objects) if target]:
            raise SettingsError(f"{path} is named both as an input and as an output")
    rejects = output.with_name(output.name + ".rejects.jsonl")
    with tidy_on_sigterm(), scratch_store() as store:
        engine = Engine(store, settings, keep_events=False, learns=False)
        with open_delivery(store) as delivery:
            delivery.rejects_go_to = str(rejects)
            for step in solve_once(engine, catalog_batches(files, settings, read)):
                delivery.send(step.parcel)
        totals, counters = store.totals, engine.counters
        if counters.rejected:
            shutil.move(store.path / REJECTS_FILE, rejects)
        elif totals.detections:
            rejects.unlink(missing_ok=True)  # it belonged to the output that is about to be replaced
        if not totals.detections:
            raise InputError("nothing in the catalogs is usable" + f"; see {rejects}" * bool(counters.rejected))
        write_store([store], output, objects)
        click.echo(counters.lines()[0])
        click.echo(f"objects: {totals.objects:,}, of which {proved_objects(store):,} are proved optimal")
        for line in density_lines(store.model, sample_objects(store)):
            click.echo(line)
        if counters.rejected:
            click.echo(f"What was set aside is in {rejects}.")
