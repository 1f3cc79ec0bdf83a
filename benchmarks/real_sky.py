"""Accuracy on real errors, real motions and real densities. Everything but the two catalogs is streamed.

python -m benchmarks.real_sky [PART ...] [--data FOLDER] [--seeds N]
"""

import argparse
import contextlib
import importlib.util
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import stream_xmatch as sx
from benchmarks import real_skies
from benchmarks.accuracy_report import print_table
from stream_xmatch._base.arrays import Groups, runs
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import object_tables
from stream_xmatch._tools.simulate import baselines
from stream_xmatch._tools.simulate.mocks import survey_mock, with_motion
from stream_xmatch._tools.simulate.scoring import correct, misassigned
from stream_xmatch._tools.simulate.trial import feed, stored

WHOLE = 0.9  # of a true object's detections, in one of ours
GAUSSIAN = {"tails": 0, "motion": False, "object_density": 1500}
WIDE_GAUSSIAN = {
    "ztf": {"error_floor": 0.3, "error_scale": 1.1, **GAUSSIAN},
    "rubin": {"error_floor": 0.2, "error_scale": 1.5, **GAUSSIAN},
}


def stream(detections, settings, rows_a_step=None):
    """Each detection's object and probability, and the objects by id. By default an exposure is a step."""
    bounds = runs(detections.exposure_id.numbers).tolist()
    if rows_a_step:
        bounds = [*range(0, len(detections), rows_a_step), len(detections)]
    with scratch_store() as store:
        feed(Engine(store, settings, keep_events=False), detections, map(slice, bounds, bounds[1:]))
        objects = {row["object_id"]: row for row in pa.concat_tables(object_tables(store)).to_pylist()}
        return stored(store), stored(store, "probability"), objects


def main_pieces(truth, labels):
    """For each true object, in order: our object that has most of it, and whether that is enough to call it whole."""
    found = [np.unique(labels[rows], return_counts=True) for rows in Groups.by(truth)]
    whole = np.array([counts.max() >= WHOLE * counts.sum() for _, counts in found])
    return [names[counts.argmax()] for names, counts in found], whole


def overlay_counts(data, survey, seed, half, **settings):
    """Our misassigned detections, the number that we predict, and the oracle's."""
    mock, detections = real_skies.overlay(data, survey, seed, half)
    labels, probability, _ = stream(detections, Settings(survey=survey, duplicate_radius=0, **settings))
    oracle = baselines.oracle(mock, radius_arcsec=10)
    return np.array([misassigned(mock.truth, labels), (1 - probability).sum(), misassigned(mock.truth, oracle)])


def overlays(data, seeds):
    rows = []
    for survey in real_skies.TABLES:
        for half in real_skies.HALVES:
            ours, predicted, oracle = np.mean([overlay_counts(data, survey, seed, half) for seed in seeds], axis=0)
            wide = np.mean([overlay_counts(data, survey, seed, half, **WIDE_GAUSSIAN[survey])[0] for seed in seeds])
            mocks = [real_skies.overlay(data, survey, seed, half)[0] for seed in seeds]
            simple = np.mean([baselines.at_best_radius(baselines.assignment, mock)[0] for mock in mocks])
            counts = np.mean([*map(len, mocks)]), oracle, simple, wide, ours, predicted
            rows.append([survey, half, *(f"{count:,.0f}" for count in counts), f"{ours / oracle:.2f}"])
    header = [
        "Survey",
        "Objects",
        "Detections",
        "Oracle",
        "Assignment",
        "Wide Gaussian",
        "Preset",
        "Predicted",
        "Ratio",
    ]
    print_table(f"Misassigned detections of overlaid real objects, means over {len(seeds)} seeds", header, rows)


def moving_stars(data, name, settings, rows_a_step=None):
    """For each named star: whether it is whole, how many objects it is in, and its motion less the published one."""
    path = data / f"tables/{name}.parquet"
    detections, order = real_skies.in_time_order(real_skies.read(path, settings.survey))
    labels, _, objects = stream(detections, settings, rows_a_step)
    star = np.array(pq.read_table(path)["star"].to_pylist(), str)[order]
    as_text = csv.ConvertOptions(column_types={"star": pa.string()})
    result = []
    for row in csv.read_csv(data / f"tables/{name}_motions.csv", convert_options=as_text).to_pylist():
        own = labels[star == row["star"]]
        (main,), (whole,) = main_pieces(np.zeros(len(own), int), own)
        fitted = np.array([objects[main]["pmra"], objects[main]["pmdec"]], float)
        result.append((whole, len(set(own)), np.hypot(*fitted - [row["pmra"], row["pmdec"]])))
    return np.array(result).T


def motions(data, _):
    runs = {
        "White dwarfs, `ztf` preset": ("ztf_white_dwarfs", Settings(survey="ztf"), 50),
        "Keck bulge, `--error-floor 0.001 --motion`": ("keck_bulge", Settings(error_floor=0.001, motion=True)),
        "The same without motion": ("keck_bulge", Settings(error_floor=0.001)),
    }
    rows = []
    for title, arguments in runs.items():
        whole, pieces, miss = moving_stars(data, *arguments)
        rows.append([title, f"{whole.sum():.0f} of {len(whole)}", f"{pieces.mean():.2f}"])
        rows[-1] += [f"{np.median(miss):.2f}", f"{miss.max():.2f}"]
    print_table("Real moving stars", ["", "Whole", "Objects a star", "Median miss, mas/yr", "Worst"], rows)


def gaia_and_catwise(data, north_arcsec):
    gaia, catwise = (pq.read_table(data / f"tables/pair_{name}.parquet") for name in ("gaia", "catwise"))
    moved = gaia["dec"].to_numpy() + north_arcsec / 3600
    return gaia.set_column(gaia.column_names.index("dec"), "dec", [moved]), catwise


def nway_pairs(data, north_arcsec=0):
    """Each Gaia source's best counterpart, where it more probably has one than not."""
    tables = dict(zip(("gaia", "catwise"), gaia_and_catwise(data, north_arcsec), strict=True))
    area = np.pi * (np.ptp(tables["catwise"]["dec"].to_numpy()) / 2) ** 2  # the field is a disc
    given = [
        {"name": name, "area": area, "mags": [], "magnames": [], "maghists": []}
        | {"ra": table["ra"].to_numpy(), "dec": table["dec"].to_numpy(), "error": table["sigma"].to_numpy()}
        for name, table in tables.items()
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it keeps a cache where it runs
        import nwaylib

        found = nwaylib.nway_match(given, 10, 0.6, logger=nwaylib.NullOutputLogger()).reset_index()
    found = found[(found["match_flag"] == 1) & (found["prob_has_match"] > 0.5) & (found["catwise"] >= 0)]
    ids = (table["detection_id"].to_numpy()[found[name]].tolist() for name, table in tables.items())
    return set(zip(*ids, strict=True))


def catalog_pairs(data, north_arcsec=0, gaia_first=True):
    """The probability of each pair of a Gaia id and a CatWISE id, on Gaia's row and on CatWISE's."""
    gaia, catwise = gaia_and_catwise(data, north_arcsec)
    rows = sx.match(*[gaia, catwise][:: 1 if gaia_first else -1]).detections.to_pylist()
    of_gaia = {row["object_id"]: row for row in rows if (row["survey"] == "catalog1") == gaia_first}
    pairs = [(own, row) for row in rows if (own := of_gaia.get(row["object_id"], row)) is not row]
    return {(a["detection_id"], b["detection_id"]): (a["probability"], b["probability"]) for a, b in pairs}


def macauff_pairs(data):
    return set(zip(*pq.read_table(data / "tables/pair_macauff.parquet").to_pydict().values(), strict=True))


def catalogs(data, _):
    theirs = macauff_pairs(data)
    ours, swapped = catalog_pairs(data), catalog_pairs(data, gaia_first=False)
    print(
        f"\nGaia against CatWISE: {len(ours):,} pairs, with {len(ours.keys() & theirs):,} of macauff's {len(theirs):,}"
    )
    print(f'With Gaia moved 40" north: {len(catalog_pairs(data, 40)):,} pairs')
    change = max(np.abs(np.subtract(ours[pair], swapped[pair])).max() for pair in ours.keys() & swapped.keys())
    print(f"In the other order: {len(ours.keys() ^ swapped.keys())} pairs differ, and probabilities by {change:.1g}")
    doubtful = np.array([both for both in ours.values() if min(both) < 0.9])
    print(f"Of {len(doubtful)} pairs under 0.9, {(doubtful.max(axis=1) > 0.999).sum()} have over 0.999 on one row")
    if importlib.util.find_spec("nwaylib"):
        print(f"NWAY has {len(nway_pairs(data) & theirs):,} of macauff's, and {len(nway_pairs(data, 40))} when moved")
    else:
        print("To compare with NWAY, run `pip install nway`")


def chance_links(data, seed, **sky):
    """Detections that joined an earlier one: by a radius of 1", by us, and by us with a probability over 0.9."""
    mock, detections = real_skies.one_offs(data, seed, **sky)
    labels, probability, _ = stream(detections, Settings(survey="rubin"))
    joined = np.ones(len(labels), bool)
    joined[np.unique(labels, return_index=True)[1]] = False
    plain = len(mock) - len(np.unique(baselines.assignment(replace(mock, sigma=np.ones(len(mock))), 1.0)))
    return np.array([plain, joined.sum(), (joined & (probability > 0.9)).sum()])


def one_offs(data, seeds):
    plain, ours, sure = np.mean([chance_links(data, seed) for seed in seeds], axis=0)
    print(f'\nChance links among one-off sources: {plain:.1f} by a 1" radius, {ours:.1f} by us, {sure:.1f} over 0.9')


def decade_counts(seed, **shape):
    """Moving stars, those of them that are whole, and the static stars' misassigned detections in three skies."""
    still = replace(survey_mock(seed, exposures=100, **shape), cadence_days=18.25, season=0.5)
    mock = with_motion(still, seed, 0.05)
    labels = stream(mock.detections(), Settings(motion=True))[0]
    moves = mock.true_velocity.any(axis=1)[mock.truth]
    whole = main_pieces(mock.truth[moves], labels[moves])[1]
    alone = misassigned(mock.truth[~moves], stream(mock.subset(~moves).detections(), Settings())[0])
    at_rest = (~correct(still.truth, stream(still.detections(), Settings())[0]))[~moves].sum()
    return np.array([len(whole), whole.sum(), (~correct(mock.truth, labels))[~moves].sum(), at_rest, alone])


def decade(_, seeds):
    movers, whole, wrong, at_rest, alone = np.sum([decade_counts(seed) for seed in seeds], axis=0)
    print(f"\nTen years of the crowded mock: {whole} of {movers} moving stars are whole ({whole / movers:.1%})")
    print(f"Static stars' misassigned detections: {wrong}; {at_rest} with the movers at rest, {alone} without them")


PARTS = {part.__name__: part for part in (overlays, motions, catalogs, one_offs, decade)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if options.data is None:
        parser.error("give --data, or set STREAM_XMATCH_TEST_DATA")
    for name in options.parts or PARTS:
        PARTS[name](options.data, range(options.seeds))


if __name__ == "__main__":
    main()
