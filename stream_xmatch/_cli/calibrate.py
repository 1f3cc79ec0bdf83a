"""`stream-xmatch calibrate`."""

import logging
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from stream_xmatch._base.errors import InputError
from stream_xmatch._cli.input_options import file_options, warn_of_unused_flags
from stream_xmatch._cli.options import common_options, model_options, option
from stream_xmatch._core.settings import Settings
from stream_xmatch._io.options import ReadOptions

log = logging.getLogger(__name__)


@click.command()
@click.argument("inputs", metavar="[INPUT]...", nargs=-1, type=click.Path(exists=True, path_type=Path))
@option("--state", type=click.Path(file_okay=False, path_type=Path), help="Folder of a store, in place of INPUT.")
@option(
    "--min-exposures",
    type=click.IntRange(2, 1000),
    default=10,
    show_default=True,
    help="Exposures that make an object well observed.",
)
@option("--regroup", is_flag=True, help="Ignore the survey's object ids, and group by position.")
@model_options
@file_options
@common_options
def command(
    inputs: tuple[Path, ...],
    state: Path | None,
    min_exposures: int,
    regroup: bool,
    settings: Settings,
    read: ReadOptions,
) -> None:
    """Fit each survey's errors, their tails and its motions, and print settings to paste.

    It reads a store, even one in use, or the files and folders INPUT, and changes nothing. It does not rely on the
    store's grouping, which wrong errors spoil. Two or three catalogs are each fitted against the others.

    \b
    Examples:
      stream-xmatch calibrate --state sky
      stream-xmatch calibrate detections.parquet
      stream-xmatch calibrate gaia.fits ours.csv
    """
    # A settings file may name a store for the other commands.
    state_is_flag = click.get_current_context().get_parameter_source("state") is ParameterSource.COMMANDLINE
    if (inputs and state_is_flag) or not (inputs or state):
        raise click.UsageError("give either INPUT or --state")

    from stream_xmatch._io.folders import list_inputs
    from stream_xmatch._store.store import Store
    from stream_xmatch._tools.calibrate import report
    from stream_xmatch._tools.calibrate.calibration import calibrate
    from stream_xmatch._tools.calibrate.catalogs import fit_catalogs
    from stream_xmatch._tools.calibrate.sample import sample_files, sample_store

    if state and not inputs:
        with Store.open(state, read_only=True) as store:
            samples = sample_store(store, settings)
    else:
        samples = sample_files(list_inputs(inputs), replace(read, survey=settings.survey), settings, min_exposures)
        warn_of_unused_flags(read)
    if samples.unusable:
        unusable = f"{samples.unusable:,} records cannot be used. The first is {samples.first_reason}"
        if not samples.surveys:
            raise InputError(unusable)
        log.warning("%s", unusable)
    if samples.left_out:
        click.echo(
            f"Left out {samples.left_out:,} detections: duplicates, solar-system ones, or with no quoted error.\n"
        )
    if settings.survey is None and len(catalogs := samples.catalogs(min_exposures)) > 1:
        click.echo("\n".join(report.catalog_lines(fit_catalogs(catalogs), None if inputs else state)))
        return
    surveys = [name for name in samples.surveys if settings.survey in (None, name)]
    if not surveys:
        others = f" of survey {settings.survey!r}, only of {', '.join(map(repr, samples.surveys))}"
        raise InputError(f"there are no detections with quoted errors{others if samples.surveys else ''}")
    failures, gap = [], ""
    for name in surveys:
        try:
            result = calibrate(samples, name, min_exposures, regroup)
        except InputError as error:
            failures.append(str(error))
        else:
            click.echo(gap + "\n".join(report.lines(result, None if inputs else state)))
            gap = "\n"
    if len(failures) == len(surveys):
        raise InputError("\n".join(failures))
    for failure in failures:
        log.warning("%s", failure)
