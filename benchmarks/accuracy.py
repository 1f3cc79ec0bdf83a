"""Accuracy at survey depth, on mocks, beside the baselines and an oracle.

Run from the checkout: python -m benchmarks.accuracy [PART ...] [--seeds N] [--first-seed N] [--plots FOLDER]
"""

import argparse
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow as pa

from benchmarks.accuracy_probabilities import reliability
from benchmarks.accuracy_report import print_table
from benchmarks.speed_tools import own_peak_megabytes
from stream_xmatch._core.detections import Batch
from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.settings import Model, Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._store.check import check_store
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import object_tables
from stream_xmatch._tools.simulate import baselines
from stream_xmatch._tools.simulate.mocks import clump_mock, observe, survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned, objective
from stream_xmatch._tools.simulate.trial import feed, stored

TRUE_DENSITY = 400 * 3600.0  # of the survey mock, per square degree
PRIOR = priors_of(Model())
RAISED_BUDGET = 200_000


def object_column(store, name):
    return pa.concat_tables(object_tables(store))[name].to_numpy()


def streamed(mock, settings, refine=True):
    """Counts for a mock that is fed an exposure at a time, before and after `refine`."""

    def state(stage):
        proved = object_column(store, "proved")
        wrong = misassigned(mock.truth, stored(store))
        return {f"{stage} wrong": wrong, f"{stage} objects": len(proved), f"{stage} proved": int(proved.sum())}

    with scratch_store() as store:
        engine = Engine(store, settings, keep_events=False)
        feed(engine, mock.detections(), mock.exposures())
        counts = state("streamed") | {"components": engine.counters.components, "proved": engine.counters.proved}
        if refine:
            list(Engine(store, settings, keep_events=False, refining=True).refine())
            counts |= state("refined")
        return counts


def compare(title, mocks, variants):
    oracle = [misassigned(mock.truth, baselines.oracle(mock)) for mock in mocks]

    def row(name, wrong, objects="", proved=""):
        ratios = np.divide(wrong, oracle)
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        return [name, f"{np.mean(wrong):,.1f}", f"{sum(wrong) / sum(oracle):.3f}", spread, objects, proved]

    true_objects = f"{np.mean([len(np.unique(mock.truth)) for mock in mocks]):,.1f}"
    rows, notes = [row("Oracle", oracle, true_objects)], []
    for name, settings in variants.items():
        runs = [streamed(mock, settings) for mock in mocks]
        total = sum(map(Counter, runs), Counter())
        for stage in ("streamed", "refined"):
            objects = total[f"{stage} objects"]
            wrong = [run[f"{stage} wrong"] for run in runs]
            share = f"{total[f'{stage} proved'] / objects:.1%}"
            rows.append(row(f"{name}, {stage}", wrong, f"{objects / len(runs):,.1f}", share))
        notes.append(f"{name}: {total['proved'] / total['components']:.1%} of the components touched were proved.")
    for name, matcher in baselines.STREAM_MATCHERS.items():
        wrong, radii = zip(*(baselines.at_best_radius(matcher, mock) for mock in mocks), strict=True)
        rows.append(row(f'{name} ({min(radii)}" to {max(radii)}")', wrong))
    print_table(
        f"{title}: means over {len(mocks)} fields of {np.mean([len(mock) for mock in mocks]):,.0f} detections",
        ["Matcher", "Misassigned", "Ratio to oracle", "Range of ratio", "Objects", "Objects proved"],
        rows,
    )
    print("", *notes, sep="\n")


def crowded(seeds, _):
    compare("The crowded field", [survey_mock(seed) for seed in seeds], {"stream-xmatch": Settings()})


def transients(seeds, _):
    variants = {
        "Learnt density": Settings(),
        "True density": Settings(object_density=TRUE_DENSITY),
        "No density": Settings(object_density=0),
    }
    compare("With 2% transients", [survey_mock(seed, transients=0.02) for seed in seeds], variants)


def giant_mock(seed):
    return survey_mock(seed, density=4000, field_arcmin=1, exposures=30)


def _hard_run(mock):
    idle = own_peak_megabytes()
    with scratch_store() as store:
        engine, began = Engine(store, Settings(object_density=0), keep_events=False), time.process_time()
        detections, (*earlier, last) = mock.detections(), mock.exposures()
        feed(engine, detections, earlier)
        components = engine.step(Batch(detections[last])).counters.components
        seconds, peak = time.process_time() - began, own_peak_megabytes()
        return stored(store), list(check_store(store)), components, seconds, idle, peak


def is_valid(mock, labels):
    return len(np.unique(np.column_stack([labels, mock.exposure]), axis=0)) == len(mock)


def best_baseline_objectives(mock):
    """Each baseline's highest objective at any radius."""
    result = {}
    for name, matcher in baselines.STREAM_MATCHERS.items():
        partitions = (one_per_exposure(mock, matcher(mock, r)) for r in (0.05, 0.1, *baselines.RADII_ARCSEC))
        result[name] = max(objective(mock, labels, PRIOR) for labels in partitions)
    return result


def one_per_exposure(mock, labels):
    """Makes a partition valid: an object's second detection from any exposure goes to a twin, and so on."""
    k = mock.sigma**-2
    mean = np.column_stack([np.bincount(labels, k * axis) for axis in mock.xy.T])[labels]
    distance = np.hypot(*(mock.xy - mean / np.bincount(labels, k)[labels, None]).T)
    order = np.lexsort((distance, mock.exposure, labels))
    place = (labels * (mock.exposure.max() + 1) + mock.exposure)[order]
    result = labels.copy()
    result[order] += (np.arange(len(mock)) - np.searchsorted(place, place)) * len(mock)
    return result


def hard(seeds, _):
    rows = []
    for name, make, chosen in (("Ten in half an arcsecond", clump_mock, seeds), ("Giant", giant_mock, seeds[:3])):
        for seed in chosen:
            mock = make(seed)
            # A process of its own, so that the peak of memory is this run's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                labels, faults, components, seconds, idle, peak = pool.submit(_hard_run, mock).result()
            ours = objective(mock, labels, PRIOR)
            leads = [ours - theirs for theirs in best_baseline_objectives(mock).values()]
            leads.append(ours - objective(mock, mock.truth, PRIOR))
            valid = "yes" if is_valid(mock, labels) and not faults else "NO"
            size = [
                f"{len(mock):,}",
                len(np.unique(labels)),
                components,
                valid,
                f"{seconds:.1f}",
                f"{peak:.0f} ({idle:.0f})",
            ]
            rows.append([f"{name}, seed {seed}", *size, *(f"{lead:+,.0f}" for lead in leads)])
    header = ["Case", "Detections", "Objects", "Components in last step", "Valid", "CPU seconds", "Peak MB (idle)"]
    print_table("Hard cases, and our lead in the sum of ln W", [*header, *baselines.STREAM_MATCHERS, "Truth"], rows)


def contested_mock(seed, exposures, groups=25):
    """Groups of two or three stars, within 3 sigma of a point, with the survey mock's errors and chances. Groups lie
    far apart, so each is a component. Returns the mock and each detection's group."""
    rng = np.random.default_rng([seed, exposures])
    group = np.repeat(np.arange(groups), rng.choice([2, 3], groups, p=[0.8, 0.2]))
    faintness = rng.uniform(size=len(group))
    error = 0.02 * 7.5**faintness
    radius = 3 * np.maximum.reduceat(error, np.searchsorted(group, np.arange(groups)))[group]
    offset = radius * np.sqrt(rng.uniform(size=len(group))) * np.exp(2j * np.pi * rng.uniform(size=len(group)))
    seen = [np.flatnonzero(rng.uniform(size=len(group)) < 1 - 0.7 * faintness) for _ in range(exposures)]
    views = [(rows, error[rows] * rng.uniform(0.8, 1.25)) for rows in seen]
    mock = observe(rng, np.column_stack([30.0 * group + offset.real, offset.imag]), views)
    return mock, group[mock.truth]


def deep_against_exact(mock, group):
    """Counts of the groups that the exact path proves, and of those where the deep path alone does as well."""

    def run(budget, steps):
        with scratch_store() as store:
            feed(Engine(store, Settings(column_budget=budget), keep_events=False), mock.detections(), steps)
            labels = stored(store)
            proved = np.isin(labels, object_column(store, "object_id")[object_column(store, "proved")])
        parts = [group == number for number in np.unique(group)]
        values = [objective(mock.subset(rows), labels[rows], PRIOR) for rows in parts]
        return np.array(values), np.array([proved[rows].all() for rows in parts])

    best, proved = run(RAISED_BUDGET, [slice(None)])
    counts = Counter(components=len(best), proved=int(proved.sum()))
    for name, steps in (("whole", [slice(None)]), ("streamed", mock.exposures())):
        excess = (run(0, steps)[0] - best)[proved]
        counts[name], counts["above"] = int((excess > -1e-4).sum()), counts["above"] + int((excess > 1e-4).sum())
    return counts


def deep(seeds, _):
    totals = {
        depth: sum((deep_against_exact(*contested_mock(seed, depth)) for seed in seeds), Counter())
        for depth in (6, 7, 8, 9)
    }
    totals["All"] = sum(totals.values(), Counter())
    rows = [
        [depth, c["components"], c["proved"], *(f"{c[n]} ({c[n] / c['proved']:.1%})" for n in ("whole", "streamed"))]
        for depth, c in totals.items()
    ]
    header = ["Exposures", "Components", "Proved", "Deep, one batch", "Deep, streamed"]
    print_table("Contested components where the deep path reaches the proved optimum", header, rows)
    if totals["All"]["above"]:
        raise SystemExit(f"{totals['All']['above']} results beat a proved optimum, so a proof is wrong")


PARTS = {"crowded": crowded, "transients": transients, "reliability": reliability, "hard": hard, "deep": deep}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seeds", type=int, default=10, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--plots", metavar="FOLDER", help="such as docs/images")
    options = parser.parse_args(arguments)
    if set(options.parts) - PARTS.keys() or options.seeds < 1 or options.first_seed < 0:
        parser.error(f"the parts are {', '.join(PARTS)}; --seeds is at least 1, and --first-seed at least 0")
    for part in options.parts or PARTS:
        PARTS[part](range(options.first_seed, options.first_seed + options.seeds), options.plots)


if __name__ == "__main__":
    main()
