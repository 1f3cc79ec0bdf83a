"""What `replay` pays when a stream has another shape than the survey's: its order, its fields, its settings."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.speed_tools import medians, replay, survey_stream, verdict, write_csv
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids

FIELDS, RETURNS = 300, 5


def seconds(folder, table, *flags, **events):
    return replay(folder, table, *flags, **events).seconds


def compare(options, at_most, **runs):
    """Each run against the first."""
    times = medians(options.repeats, **runs)
    print(", ".join(f"{name} {value:.2f} s" for name, value in times.items()))
    first, *others = times
    for name in others:
        verdict(f"{name} against {first}", times[name] / times[first], at_most=at_most)


def survey_table(folder):
    return write_csv(folder / "survey.csv", survey_stream().detections())


def sparse(folder, options):
    """One or two detections in each exposure."""
    detections = survey_stream().detections()
    exposure = np.arange(len(detections)) * 2 // 3
    scattered = replace(detections, exposure_id=Ids.from_integers(exposure), mjd=61000 + exposure / 1e4)
    table = write_csv(folder / "sparse.csv", scattered)
    compare(options, 3, survey=partial(seconds, folder, survey_table(folder)), sparse=partial(seconds, folder, table))


def shuffled_tables(folder):
    """The first 300 exposures of 1,000 stars, and the next 300 in order and shuffled."""
    detections = survey_stream(visits=600, stars=1000).detections()
    half = len(detections) // 2
    parts = {
        "early": slice(half),
        "late": slice(half, None),
        "shuffled": half + np.random.default_rng(0).permutation(half),
    }
    return [write_csv(folder / f"{name}.csv", detections[rows]) for name, rows in parts.items()]


def shuffled(folder, options):
    early, late, mixed = shuffled_tables(folder)

    def after_the_early_ones(table):
        replay(folder, early)
        return replay(folder, table, "--batch-size", 5000, fresh=False).seconds

    compare(options, 1.5, ordered=partial(after_the_early_ones, late), shuffled=partial(after_the_early_ones, mixed))


def sweep_table(folder):
    """Every field has the stars of the survey's, turned about the pole or mirrored into another band of the sky."""
    mock = survey_stream(visits=RETURNS)
    d, visits = mock.detections(), []
    for rows in mock.exposures():
        for field in range(FIELDS):
            own, number = d[rows], len(visits)
            ids = Ids.from_integers(number * 2**20 + np.arange(len(own))), Ids.from_integers(np.full(len(own), number))
            ra, dec = (own.ra + 3.6 * field) % 360, own.dec + 4 * (field // 100 - 1.5)
            visits.append(Detections.build(*ids, ra, dec, own.ra_err, mjd=61000 + number / 1000))
    return write_csv(folder / "sweep.csv", Detections.concat(visits)), sum(map(len, visits))


def sweep(folder, options):
    (table, rows), one_field, memory = sweep_table(folder), survey_table(folder), []

    def swept():
        run = replay(folder, table)
        memory.append(run.megabytes)
        return run.seconds / rows * len(survey_stream())

    print("seconds for a million detections:")
    compare(options, 1.5, one_field=partial(seconds, folder, one_field), sweep=swept)
    verdict("peak resident memory", max(memory), at_most=1000, unit=" MB")


def photometry_table(folder):
    detections = survey_stream().detections()
    flux = np.round(np.random.default_rng(0).lognormal(9, 1, len(detections)), 1)
    bands = np.array(list("gri"))[detections.exposure_id.numbers % 3]
    return write_csv(folder / "lit.csv", detections, band=bands, flux_njy=flux, flux_err_njy=np.round(flux**0.5, 1))


def presets(folder, options):
    lit = partial(seconds, folder, photometry_table(folder), "--survey")
    plain = partial(seconds, folder, survey_table(folder))
    compare(options, 1.5, plain=plain, rubin=partial(lit, "rubin"), ztf=partial(lit, "ztf"))


def json(folder, options):
    run = partial(seconds, folder, survey_table(folder))
    compare(options, 1.3, avro=run, json=partial(run, events="events.jsonl"))
