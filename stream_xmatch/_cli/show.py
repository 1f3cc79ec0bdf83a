"""`stream-xmatch show`."""

from pathlib import Path

import click

from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.options import common_options, states_option


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("name", metavar="ID")
@states_option
@click.option(
    "--as",
    "kind",
    type=click.Choice(["object", "detection", "survey-object"]),
    help="What ID is. Otherwise every meaning that it has is shown.",
)
@click.option("--all", "everything", is_flag=True, help="List all members and rivals, however many.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON record for each object.")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw it and its light curve: .png, .svg or .pdf."
)
@common_options
def command(
    name: str, states: tuple[Path, ...], kind: str | None, everything: bool, as_json: bool, plot: Path | None
) -> None:
    """Show an object's members, lineage and rivals.

    ID is any object id ever published, a detection id, or a survey's own object id. It works while a consumer is
    running.

    \b
    Example:
      stream-xmatch show ZTF20aaelulu --state sky --plot object.png
    """
    import json

    from stream_xmatch._store.stores import open_stores
    from stream_xmatch._tools.inspect.report import meanings, report
    from stream_xmatch._tools.inspect.text import report_lines

    with open_stores(states) as stores:
        found = meanings(stores, name, kind)
        if not found:
            what = kind or "object, detection or survey object"
            raise InputError(
                f"the store has no {what} with the id {name!r}"
                + ", or it was withdrawn" * any(own.totals.notes for own in stores)
            )
        reports = [report(stores, object_id, reasons) for object_id, reasons in found.items()]
        if as_json:
            click.echo("\n".join(map(json.dumps, reports)))
        else:
            click.echo("\n\n".join("\n".join(report_lines(each, everything)) for each in reports))
        if plot:
            from stream_xmatch._tools.inspect.plot import plot_components

            plot_components(stores, list(found), plot)
