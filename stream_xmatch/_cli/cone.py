"""`stream-xmatch cone`."""

import warnings
from pathlib import Path

import click

from stream_xmatch._cli.options import common_options, states_option

_SHOWN = ("object_id", "separation_arcsec", "ra", "dec", "n_detections", "first_mjd", "last_mjd", "proof")


def _angle(text: str, name: str, unit: str, sexagesimal: str) -> float:
    """A bare number is in `unit`, and one with colons or blanks in `sexagesimal`."""
    try:
        return float(text)
    except ValueError:
        from astropy.coordinates import Angle

    text = text.strip().replace("\N{MINUS SIGN}", "-")
    bare = set(text) <= set("0123456789+-.: ")
    try:
        with warnings.catch_warnings(action="error"):  # astropy only warns of 60 minutes
            return float(Angle(text, sexagesimal if bare else None).to_value(unit))
    except (ValueError, Warning):
        example = {"RA": "59.48 or 03:57:55.8", "DEC": "-48.09 or -48:05:23", "RADIUS": "5 or 2arcmin"}[name]
        raise click.BadParameter(f"{text!r} is not an angle such as {example}", param_hint=name) from None


# Unknown options pass through, so that a negative declination is an argument.
@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("ra")
@click.argument("dec")
@click.argument("radius")
@states_option
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="Write every column to a table.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON record for each object.")
@click.option("--epoch", type=click.FloatRange(1900, 2100), metavar="YEAR", help="Go by where objects are then.")
@common_options
def command(
    ra: str, dec: str, radius: str, states: tuple[Path, ...], output: Path | None, as_json: bool, epoch: float | None
) -> None:
    """List the objects within RADIUS of RA and DEC, nearest first.

    The position is in degrees, or sexagesimal with RA in hours. The radius is in arcseconds unless it has a unit. A
    moving object counts if it has been there at any time since it was first seen. It works while a consumer is running.

    \b
    Examples:
      stream-xmatch cone 59.48265 -48.08974 5 --state sky
      stream-xmatch cone 03:57:55.8 -48:05:23 2arcmin --state sky
    """
    import json

    from stream_xmatch._io.writers.tables import write_tables
    from stream_xmatch._store.queries import Cone
    from stream_xmatch._store.stores import open_stores
    from stream_xmatch._tools.inspect.lookup import cone_table
    from stream_xmatch._tools.inspect.report import records
    from stream_xmatch._tools.inspect.text import columns

    arcsec = _angle(radius, "RADIUS", "arcsec", "deg")
    cone = Cone.in_year(_angle(ra, "RA", "deg", "hourangle"), _angle(dec, "DEC", "deg", "deg"), arcsec, epoch)
    with open_stores(states) as stores:
        table = cone_table(stores, cone)
    if output:
        write_tables([table], output)
        click.echo(f"Wrote {len(table):,} objects to {output}.")
    elif as_json:
        for record in records(table):
            click.echo(json.dumps(record))
    else:
        shown = (*_SHOWN, "pmra", "pmdec") if table["pmra"].null_count < len(table) else _SHOWN
        click.echo("\n".join(columns(records(table), shown)) if len(table) else f"No object within {arcsec:g} arcsec.")
