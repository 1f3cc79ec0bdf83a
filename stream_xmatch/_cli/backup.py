"""`stream-xmatch backup`."""

from pathlib import Path

import click

from stream_xmatch._cli.options import common_options, states_option


@click.command()
@click.argument("destination", type=click.Path(file_okay=False, path_type=Path))
@states_option
@click.option("--salvage", is_flag=True, help="Of a store whose log is damaged, copy the steps before the damage.")
@common_options
def command(destination: Path, states: tuple[Path, ...], salvage: bool) -> None:
    """Copy a store, even one in use, to the new folder DESTINATION.

    The copy is itself a store, as of one step. To restore it, give it to --state. Of a sharded sky, it is a
    worker's folder with the newest store of every partition.

    \b
    Example:
      stream-xmatch backup --state sky backups/sky-2026-03-01
    """
    from stream_xmatch._store.stores import PARTITION_FOLDER, open_stores

    with open_stores(states, salvage) as stores:
        for number, store in enumerate(stores):
            store.checkpoint(destination / PARTITION_FOLDER.format(number) if len(stores) > 1 else destination)
    with open_stores([destination]) as copies:
        totals = [copy.totals for copy in copies]
    detections, objects = sum(each.detections for each in totals), sum(each.objects for each in totals)
    extent = (
        f"in {len(totals)} partitions"
        if len(totals) > 1
        else f"as of step {totals[0].steps} and event {totals[0].events}"
    )
    click.echo(f"Copied {detections:,} detections in {objects:,} objects to {destination}, {extent}.")
