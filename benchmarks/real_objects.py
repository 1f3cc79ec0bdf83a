"""How many of the surveys' own well-observed objects stay whole under the presets, and why the others do not.

Run from the checkout: python -m benchmarks.real_objects [FOLDER] [--plots FOLDER]
FOLDER holds tables/rubin_diasources.parquet and tables/ztf_candidates.csv, and defaults to $STREAM_XMATCH_TEST_DATA.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.accuracy_report import figure, print_table, save
from benchmarks.real_skies import TABLES
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._io.batches import join_batches
from stream_xmatch._io.files import read_file
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import detection_tables
from stream_xmatch._tools.simulate.trial import feed

LEAST, WHOLE = 10, 0.9
STREAM_STEP = 200


def match(path, settings, in_time_order=False):
    """The stored detections, fed as `replay` does or in small steps in order of time."""
    chunks = read_file(path, ReadOptions(survey=settings.survey), 10_000)
    detections = join_batches([chunk.batch for chunk in chunks]).detections
    step = STREAM_STEP if in_time_order else 10_000
    if in_time_order:
        detections = detections[np.argsort(detections.mjd, kind="stable")]
    with scratch_store() as store:
        steps = (slice(start, start + step) for start in range(0, len(detections), step))
        feed(Engine(store, settings, keep_events=False), detections, steps)
        table = pa.concat_tables(detection_tables(store))
    # As text, since NumPy would turn a column of integer ids with a null into floats.
    names = table["survey_object_id"].cast(pa.string()).fill_null("")
    columns = {name: table[name].to_numpy() for name in ("object_id", "exposure_id", "ra", "dec", "mjd", "duplicate")}
    return columns | {"name": names.to_numpy().astype(str)}


def survey_objects(stored):
    """The rows of each of the survey's objects with enough detections."""
    names, counts = np.unique(stored["name"], return_counts=True)
    return {name: np.flatnonzero(stored["name"] == name) for name in names[(counts >= LEAST) & (names != "")]}


def pieces(stored, rows):
    """The rows in each of our objects, the largest first."""
    ours = stored["object_id"][rows]
    return sorted((rows[ours == label] for label in np.unique(ours)), key=len, reverse=True)


def broken(stored, objects):
    return {name: rows for name, rows in objects.items() if len(pieces(stored, rows)[0]) < WHOLE * len(rows)}


def offsets(stored, rows, origin):
    """Arcsec east and north of the median of the rows in `origin`."""
    ra, dec = stored["ra"][origin[0]], np.median(stored["dec"][origin])

    def east(some):
        return ((stored["ra"][some] - ra + 180) % 360 - 180) * np.cos(np.radians(dec))

    return 3600 * np.array([east(rows) - np.median(east(origin)), stored["dec"][rows] - dec])


def diagnosis(stored, rows):
    parts = pieces(stored, rows)
    first, second = parts[:2]
    east, north = np.median(offsets(stored, second, first), axis=1)
    shared = np.intersect1d(stored["exposure_id"][first], stored["exposure_id"][second])
    nights = [np.unique(np.floor(stored["mjd"][part] - 0.5)) for part in (first, second)]
    foreign = np.isin(stored["object_id"], stored["object_id"][rows]).sum() - len(rows)
    sizes = " + ".join(str(len(part)) for part in parts)
    scatter = ", ".join(f"{value:.2f}" for value in offsets(stored, rows, rows).std(axis=1))
    common = f"{len(np.intersect1d(*nights))} of {len(nights[1])}"
    return [sizes, f"{east:+.2f}, {north:+.2f}", scatter, len(shared), common, foreign]


def plot(failures, folder):
    page, axes = figure(len(failures), 3, (12, 3 * len(failures)))
    for panels, (name, stored, rows) in zip(np.atleast_2d(axes), failures, strict=True):
        for part in pieces(stored, rows):
            (east, north), time = offsets(stored, part, rows), stored["mjd"][part]
            for axis, points in zip(panels, ((east, north), (time, east), (time, north)), strict=True):
                axis.scatter(*points, s=8)
        panels[0].set(title=name, xlabel="East (arcsec)", ylabel="North (arcsec)")
        panels[0].axis("equal")
        panels[1].set(xlabel="MJD", ylabel="East (arcsec)")
        panels[2].set(xlabel="MJD", ylabel="North (arcsec)")
    save(page, folder, "broken_objects.png")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    parser.add_argument("--plots", metavar="FOLDER", help="draws the broken objects; the plot shows the surveys' data")
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("name the folder of data, or set STREAM_XMATCH_TEST_DATA")
    summary, failures = [], []
    for survey, table in TABLES.items():
        runs = {
            "Preset, in the file's order": (Settings(survey=survey), False),
            "Preset, in order of time": (Settings(survey=survey), True),
            "Preset, --prior flat": (Settings(survey=survey, prior="flat"), False),
            "Errors as quoted": (Settings(survey=survey, error_floor=0, error_scale=1), False),
        }
        for name, run in runs.items():
            stored = match(options.data / table, *run)
            objects = survey_objects(stored)
            cut = broken(stored, objects)
            largest = {stored["object_id"][pieces(stored, rows)[0][0]] for rows in objects.values()}
            whole = len(objects) - len(cut)
            summary.append(
                [survey, name, len(objects), f"{whole} ({whole / len(objects):.1%})", len(objects) - len(largest)]
            )
            if name == next(iter(runs)):
                failures += [(f"{survey} {label}", stored, rows) for label, rows in cut.items()]
    print_table(
        f"Objects of {LEAST} or more detections that have {WHOLE:.0%} of them in one of ours",
        ["Survey", "Settings", "Objects", "Whole", "Joined to another"],
        summary,
    )
    print_table(
        "The others, under the presets. Offset and sharing compare the second piece with the first; angles are arcsec",
        ["Object", "Pieces", "Offset E, N", "Scatter E, N", "Shared exposures", "Shared nights", "Others' detections"],
        [[name, *diagnosis(stored, rows)] for name, stored, rows in failures],
    )
    if options.plots and failures:
        plot(failures, options.plots)


if __name__ == "__main__":
    main()
