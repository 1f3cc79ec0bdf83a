"""Accuracy with no flags, on surveys that have no preset. Each exposure is one step, unless it says otherwise.

python -m benchmarks.unknown_telescope [PART ...] [--data FOLDER] [--seeds N] [--first-seed N]
"""

import argparse
import logging
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import real_skies
from benchmarks.accuracy_report import print_table
from stream_xmatch._base.arrays import runs
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import MISSING
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._store.store import scratch_store
from stream_xmatch._tools.simulate import baselines
from stream_xmatch._tools.simulate.mocks import survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned
from stream_xmatch._tools.simulate.trial import feed, stored

QUOTED = Settings(errors="quoted")


@dataclass
class Run:
    labels: np.ndarray
    predicted: float
    learnt: str
    seconds: float


def as_unknown(detections):
    """Plain columns, with one round error."""
    d = detections
    return Detections.build(d.detection_id, d.exposure_id, d.ra, d.dec, np.sqrt(d.ra_err * d.dec_err), mjd=d.mjd)


def stream(detections, settings=None, rows_a_step=None):
    bounds = runs(np.unique(detections.exposure_id.values(), return_inverse=True)[1]).tolist()
    if rows_a_step:
        bounds = [*range(0, len(detections), rows_a_step), len(detections)]
    with scratch_store() as store:
        began = time.process_time()
        feed(Engine(store, settings or Settings(), keep_events=False), detections, map(slice, bounds, bounds[1:]))
        seconds, (own,) = time.process_time() - began, store.model.surveys.values()
        learnt = f'{own.error_floor:g}", {own.error_scale:g}, {own.tails:g}' + ", motion" * own.fits_motion
        return Run(stored(store), (1 - stored(store, "probability")).sum(), learnt, seconds)


def overlays(data, seeds):
    rows = []
    for survey in real_skies.TABLES:
        for half in real_skies.HALVES:
            counts, learnt = [], []
            for seed in seeds:
                mock, detections = real_skies.overlay(data, survey, seed, half)
                ours = stream(as_unknown(detections))
                found = baselines.oracle(mock, radius_arcsec=10), baselines.assignment(mock, 1.0), ours.labels
                counts.append([*(misassigned(mock.truth, labels) for labels in found), ours.predicted])
                learnt.append(ours.learnt)
            rows.append([survey, half, *(f"{count:,.0f}" for count in np.mean(counts, axis=0)), "; ".join(learnt)])
    header = ["Survey", "Objects", "Oracle", '1" assignment', "Ours", "Predicted", "Floor, scale, tails"]
    print_table(f"Misassigned detections of overlaid real objects, means over {len(seeds)} seeds", header, rows)


def real_table(data, name):
    """Its detections as an unknown survey, in order of time, and each one's object there, or ''."""
    path = data / real_skies.TABLES.get(name, f"tables/{name}.parquet")
    detections = real_skies.read(path, {"keck_bulge": None, "ztf_white_dwarfs": "ztf"}.get(name, name))
    if name in real_skies.TABLES:
        detections = detections[(detections.survey_object_id.kinds != MISSING) & (detections.ra_err > 0)]
        names = detections.survey_object_id.values()
    else:
        names = pq.read_table(path)["star"].to_pylist()
    detections, order = real_skies.in_time_order(detections)
    return as_unknown(detections), np.array(["" if own is None else own for own in names], str)[order]


def table_share(data, name):
    """How many detections have an object in the survey, the share of those that we misassign, and what was learnt."""
    detections, truth = real_table(data, name)
    ours, named = stream(detections, rows_a_step=None if name == "keck_bulge" else 200), truth != ""
    return named.sum(), misassigned(truth[named], ours.labels[named]) / named.sum(), ours.learnt


def tables(data, _):
    rows = []
    for name in ("ztf", "rubin", "keck_bulge", "ztf_white_dwarfs"):
        count, share, learnt = table_share(data, name)
        rows.append([name, f"{count:,}", f"{share:.1%}", learnt])
    header = ["Table", "Detections", "Misassigned", "Floor, scale, tails"]
    print_table("Detections that are not with the survey's own object", header, rows)


def images(_, seeds):
    from benchmarks.rendered import rendered

    rows = []
    for density in (50, 200):
        counts, learnt = [], []
        for seed in seeds:
            mock, is_star, is_blend, _ = rendered(seed, density)
            scored = is_star & ~is_blend
            ours = stream(mock.detections())
            simple = baselines.assignment(replace(mock, sigma=np.hypot(mock.sigma, 0.1)), 1.0)
            counts.append(
                [scored.sum(), *(misassigned(mock.truth[scored], own[scored]) for own in (simple, ours.labels))]
            )
            learnt.append(ours.learnt)
        rows.append([density, *(f"{count:,.0f}" for count in np.mean(counts, axis=0)), "; ".join(learnt)])
    header = ["Stars a square arcminute", "Scored", '1" assignment', "Ours", "Floor, scale, tails"]
    print_table(f"Misassigned detections of rendered images, means over {len(seeds)} seeds", header, rows)


def clean_mock(seed):
    shape = {"field_arcmin": 5, "density": 20, "sigma": (0.02, 0.1), "faintest_chance": 0.4, "seeing": (1, 1)}
    return survey_mock(seed, exposures=30, **shape)


def _off(mock, visits, arcsec, where=True):
    angle = 2.4 * mock.exposure
    moved = np.isin(mock.exposure, visits) & where
    return replace(mock, xy=mock.xy + arcsec * moved[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


FAULTS = {
    "None": lambda mock: mock,
    'Every visit off by 0.05"': lambda mock: replace(
        mock, xy=mock.xy + np.random.default_rng(0).normal(0, 0.05, (30, 2))[mock.exposure]
    ),
    'Three visits off by 0.5"': lambda mock: _off(mock, [5, 12, 20], 0.5),
    'The first off by 0.5"': lambda mock: _off(mock, [0], 0.5),
    'A quarter of three off by 0.5"': lambda mock: _off(mock, [5, 12, 20], 0.5, (mock.xy > 0).all(axis=1)),
    'A quarter of the first off by 0.5"': lambda mock: _off(mock, [0], 0.5, (mock.xy > 0).all(axis=1)),
    'One off by 2"': lambda mock: _off(mock, [10], 2.0),
    "Errors quoted 3 times too small": lambda mock: replace(mock, sigma=mock.sigma / 3),
    "Errors quoted 3 times too large": lambda mock: replace(mock, sigma=mock.sigma * 3),
}


def faults(_, seeds):
    rows = []
    for name, spoil in FAULTS.items():
        counts = []
        for mock in map(spoil, map(clean_mock, seeds)):
            ways = (QUOTED, None), (None, None), (None, 37), (None, len(mock))
            found = [baselines.assignment(mock, 1.0), *(stream(mock.detections(), *way).labels for way in ways)]
            counts.append([misassigned(mock.truth, labels) for labels in found])
        rows.append([name, *(f"{count:,.0f}" for count in np.mean(counts, axis=0))])
    header = ["Fault", '1" assignment', "`--errors quoted`", "Ours", "In pieces of 37", "As one batch"]
    print_table(f"Misassigned detections of a mock with bad astrometry, means over {len(seeds)} seeds", header, rows)


def cost(_, seeds):
    """Each time is the least of three, taken in turn."""
    mocks = {
        "The same mock": clean_mock,
        "Crowded": survey_mock,
        "Crowded, with 2% transients": lambda seed: survey_mock(seed, transients=0.02),
        "10,000 a visit": lambda seed: survey_mock(seed, exposures=40, field_arcmin=40, density=10),
        "The same mock, with errors 3 times too small": clean_mock,
    }
    rows = []
    for name, make in mocks.items():
        totals = np.zeros((2, 2))
        for mock in map(make, seeds):
            given = replace(mock, sigma=mock.sigma / 3) if "small" in name else mock
            turns = [(stream(mock.detections(), QUOTED), stream(given.detections())) for _ in range(3)]
            for total, own in zip(totals, zip(*turns, strict=True), strict=True):
                total += misassigned(mock.truth, own[0].labels), min(run.seconds for run in own)
        rows.append(
            [name, *(f"{wrong / len(seeds):,.1f}" for wrong in totals[:, 0]), f"{totals[1, 1] / totals[0, 1]:.2f}"]
        )
    header = ["Mock", "Misassigned, with true errors and `--errors quoted`", "With no flags", "Time, as a ratio"]
    print_table(f"What learning costs, over {len(seeds)} seeds", header, rows)


PARTS = {part.__name__: part for part in (overlays, tables, images, faults, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if options.data is None and {"overlays", "tables"} & set(options.parts or PARTS):
        parser.error("give --data, or set STREAM_XMATCH_TEST_DATA")
    logging.disable()
    for name in options.parts or PARTS:
        PARTS[name](options.data, range(options.first_seed, options.first_seed + options.seeds))


if __name__ == "__main__":
    main()
