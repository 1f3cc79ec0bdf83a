"""`stream-xmatch simulate`."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._base.limits import MAX_ERROR_ARCSEC, MAX_MOCK_DETECTIONS, MAX_MOCK_HIDDEN, MIN_ERROR_ARCSEC
from stream_xmatch._cli.options import Function, common_options, option

if TYPE_CHECKING:
    from stream_xmatch._tools.simulate.mocks import Mock

_MOST_TRAVEL_ARCSEC = 3600
_EACH = "{exposure}"
_SURVEY_DEFAULTS = {"exposures": 60, "faint_error": 0.15, "faint_chance": 0.3, "seeing": 1.25, "transients": 0.0}


class _Number(click.FloatRange):
    """click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number.", param, ctx)
        return number


def _number(flag: str, low: float, high: float, text: str, default: float | None = None) -> Function:
    return option(flag, type=_Number(low, high), default=default, show_default=default is not None, help=text)


@click.command()
@option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help=f"Table to write: .csv, .parquet, .fits and so on. With {_EACH} in its name, one for each exposure.",
)
@option(
    "--mock",
    "kind",
    type=click.Choice(["survey", "identical", "depths", "populations"]),
    default="survey",
    show_default=True,
    help="A field seen many times, or one of the paper's three cases of three catalogs.",
)
@option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="The same seed gives the same rows.")
@_number("--field-arcmin", 0.001, 600, "Side of the square field. 2 for the survey, and 3 for the paper's cases.")
@_number("--density", 0, 1e9, "Objects per square arcminute.", 400)
@_number(
    "--error", MIN_ERROR_ARCSEC, MAX_ERROR_ARCSEC, "Arcseconds per axis: 0.02 for the survey's brightest, else 0.04."
)
@_number("--blend-arcsec", 0, 60, "Of two objects closer than this, one hides the other.", 0)
@_number("--ra", 0, 360, "Centre of the field, in degrees.", 150)
@_number("--dec", -90, 90, "Centre of the field, in degrees.", 2)
@_number("--cadence-seconds", 0, 1e9, "Time between exposures.", 86400)
@option("--exposures", type=click.IntRange(1, 100_000), help="Survey: number of exposures, 60 by default.")
@_number("--faint-error", MIN_ERROR_ARCSEC, MAX_ERROR_ARCSEC, "Survey: the faintest's error, 7.5 x --error by default.")
@_number("--faint-chance", 0, 1, "Survey: the faintest's chance of detection, 0.3 by default.")
@_number("--seeing", 1, 10, "Survey: each exposure scales errors by 1/X to X, 1.25 by default.")
@_number("--transients", 0, 1000, "Survey: one-off sources in each exposure, for each object. 0.02 is 2%.")
@_number("--season", 0.01, 1, "The share of each year in which exposures are taken.", 1)
@_number("--movers", 0, 1, "The share of objects that move, at speeds from 1/40 of --fastest up to it.", 0)
@_number("--fastest", 1e-6, 100, "Arcseconds a year.", 2)
@_number("--tails", 0, 1000, "Degrees of freedom of heavy-tailed errors, from 1; 0 for Gaussian.", 0)
@common_options
def command(
    output: Path,
    kind: str,
    ra: float,
    dec: float,
    cadence_seconds: float,
    season: float,
    movers: float,
    fastest: float,
    tails: float,
    **shape: Any,
) -> None:
    """Write a mock sky's detections, with the truth.

    replay, match and publish read the output as it is. The columns true_object, true_ra and true_dec hold the truth.

    \b
    Examples:
      stream-xmatch simulate --output stream.csv --exposures 20 --transients 0.02
      stream-xmatch simulate --output decade.csv --movers 0.05 --season 0.5 --cadence-seconds 2.6e6
      stream-xmatch simulate --mock depths --output 'catalog-{exposure}.fits'
    """
    from stream_xmatch._io.writers.tables import write_tables, writer_for
    from stream_xmatch._tools.simulate.mocks import with_motion, with_tails
    from stream_xmatch._tools.simulate.tables import mock_table, mock_tables

    writer_for(output)
    if 0 < tails < 1:
        raise SettingsError(f"--tails must be 0 for Gaussian errors, or at least 1, not {tails:g}")
    mock = replace(_mock(kind, **shape), centre=(ra, dec), cadence_days=cadence_seconds / 86400, season=season)
    if tails:
        mock = with_tails(mock, shape["seed"], tails)
    if movers:
        if fastest * mock.days.max(initial=0) / 365.25 > _MOST_TRAVEL_ARCSEC:
            raise SettingsError("stars would move over a degree; lower --fastest, --exposures or --cadence-seconds")
        mock = with_motion(mock, shape["seed"], movers, (fastest / 40, fastest))
    if not len(mock):
        raise SettingsError("nothing was detected; raise --density, --field-arcmin or --faint-chance")
    exposures = list(mock.exposures())
    if _EACH in output.name:
        digits = len(str(mock.exposure[-1] + 1))
        for rows in exposures:
            name = output.name.replace(_EACH, f"{mock.exposure[rows.start] + 1:0{digits}}")
            write_tables([mock_table(mock, rows)], output.with_name(name))
    else:
        write_tables(mock_tables(mock), output)
    click.echo(
        f"Wrote {len(mock):,} detections of {mock.objects:,} objects in {len(exposures):,} exposures to {output}."
    )


def _mock(
    kind: str,
    seed: int,
    field_arcmin: float | None,
    density: float,
    error: float | None,
    blend_arcsec: float,
    **survey: Any,
) -> Mock:
    from stream_xmatch._tools.simulate import mocks

    given = {key: value for key, value in survey.items() if value is not None}
    if given and kind != "survey":
        raise SettingsError(f"--{next(iter(given)).replace('_', '-')} applies only to --mock survey")
    survey = _SURVEY_DEFAULTS | ({"faint_error": 7.5 * error} if error else {}) | given
    field_arcmin = field_arcmin or (2.0 if kind == "survey" else 3.0)
    objects = round(density * field_arcmin**2)
    most = objects * (1 + survey["transients"]) * (survey["exposures"] if kind == "survey" else 3)
    if not objects:
        raise SettingsError("the field holds no object; raise --density or --field-arcmin")
    if most > MAX_MOCK_DETECTIONS:
        raise SettingsError(
            f"this mock could hold {most:,.0f} detections, and the limit is {MAX_MOCK_DETECTIONS:,}; "
            "lower --density, --field-arcmin or --exposures"
        )
    if objects * min(objects, density * math.pi * (blend_arcsec / 60) ** 2) / 2 > MAX_MOCK_HIDDEN:
        raise SettingsError(f"over {MAX_MOCK_HIDDEN:,} pairs of objects would blend; lower --blend-arcsec or --density")
    field: dict[str, Any] = {"field_arcmin": field_arcmin, "density": density, "blend_arcsec": blend_arcsec}
    if kind != "survey":
        return mocks.paper_mock(seed, selections=mocks.SELECTIONS[kind], sigma=error or 0.04, **field)
    errors, seeing = (error or 0.02, survey["faint_error"]), (1 / survey["seeing"], survey["seeing"])
    if errors[1] < errors[0]:
        raise SettingsError(f"--faint-error {errors[1]:g} is below the brightest objects' --error {errors[0]:g}")
    if errors[0] * seeing[0] < MIN_ERROR_ARCSEC or errors[1] * seeing[1] > MAX_ERROR_ARCSEC:
        raise SettingsError(f"with --seeing, errors must stay from {MIN_ERROR_ARCSEC:g} to {MAX_ERROR_ARCSEC:g} arcsec")
    depth = {"exposures": survey["exposures"], "faintest_chance": survey["faint_chance"]}
    return mocks.survey_mock(seed, sigma=errors, seeing=seeing, transients=survey["transients"], **depth, **field)
