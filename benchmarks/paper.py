"""The experiments of Shi, Budavari and Basu: true matches missed in a field, beside their greedy method.

Run from the checkout: python -m benchmarks.paper [--fields N] [--plots FOLDER]
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from benchmarks.accuracy_report import BLUE, GREY, figure, mean_and_error, print_table, save
from benchmarks.paper_methods import greedy_tuples, missed_matches
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import object_tables
from stream_xmatch._tools.simulate.mocks import SELECTIONS, paper_mock
from stream_xmatch._tools.simulate.trial import feed, stored

SIGMA = 0.04
THRESHOLDS = (4, 5, 6, 7)  # in sigma: the paper tries these, and adopts 6


@dataclass(frozen=True)
class Case:
    name: str
    published: dict  # size of the match -> the paper's means for its program and for its greedy method
    mock: dict = field(default_factory=dict)


CASES = (
    Case("Identical selections", {3: ("5.79", "11.82")}),
    Case("Different depths", {2: ("0.4", "2.6"), 3: ("5.6", "10.5")}, {"selections": SELECTIONS["depths"]}),
    Case("Different populations", {2: ("2.7", "16"), 3: ("", "")}, {"selections": SELECTIONS["populations"]}),
    Case("6' field, not blended", {3: ("23", "48")}, {"field_arcmin": 6}),
    Case("6' field, blended", {3: ("", "")}, {"field_arcmin": 6, "blend_arcsec": 0.5}),
)


def measure(case, fields):
    """For each method, the missed matches by field and size. Also the objects found, and those not proved."""
    missed, objects, unproved = defaultdict(list), 0, 0
    for seed in range(fields):
        mock = paper_mock(seed, sigma=SIGMA, **case.mock)
        for prior in ("flat", "size"):
            with scratch_store() as store:
                feed(Engine(store, Settings(prior=prior), keep_events=False), mock.detections())
                missed[prior].append(missed_matches(mock.truth, stored(store)))
                objects += store.totals.objects
                unproved += sum(int((~table["proved"].to_numpy()).sum()) for table in object_tables(store))
        for threshold in THRESHOLDS:
            missed[threshold].append(missed_matches(mock.truth, greedy_tuples(mock, threshold * SIGMA)))
    return {method: np.array(counts) for method, counts in missed.items()}, objects, unproved


def table_rows(case, missed):
    best = min(THRESHOLDS, key=lambda threshold: missed[threshold][:, 2:].sum())
    for size, (program, greedy) in case.published.items():
        flat, default, at_six, at_best = (missed[method][:, size] for method in ("flat", "size", 6, best))
        yield [
            f"{case.name}, {'pairs' if size == 2 else 'triples'}",
            *(mean_and_error(flat), mean_and_error(default), program or "not given"),
            *(mean_and_error(at_six), f"{mean_and_error(at_best)} ({best} sigma)", greedy or "not given"),
            f"{np.mean(flat == 0):.0%} / {np.mean(at_six == 0):.0%}",
        ]


def plot(results, folder):
    panels = [(case, size, missed) for case, missed in results for size in case.published]
    page, axes = figure(2, 4, (12, 5.4))
    for axis, (case, size, missed) in zip(axes.flat, panels, strict=False):
        most = max(missed[method][:, size].max() for method in ("flat", 6))
        # Two neighbours that swap miss two matches, so bins of one would make a comb.
        width = 1 if most < 14 and size == 2 else 2 if most < 40 else 4
        bins = np.arange(0, most + width + 1, width) - 0.5
        for method, colour, label in ((6, GREY, "The paper's greedy method"), ("flat", BLUE, "stream-xmatch")):
            counts = missed[method][:, size]
            axis.hist(
                counts, bins, weights=np.full(len(counts), 100 / len(counts)), color=colour, alpha=0.6, label=label
            )
            axis.axvline(counts.mean(), color=colour, linestyle="--", linewidth=1.2)
        axis.set_title(case.name, fontsize=11)
        axis.set_xlabel(f"True {'pairs' if size == 2 else 'triples'} missed")
        axis.xaxis.get_major_locator().set_params(integer=True)
    for axis in axes[:, 0]:
        axis.set_ylabel("Fields (%)")
    axes.flat[-1].axis("off")
    title = f"{len(missed['flat'])} fields a case, --prior flat.\nDashed lines are means."
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", title=title, alignment="left")
    save(page, folder, "paper.png")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=100, help="for each case, with seeds from 0")
    parser.add_argument("--plots", metavar="FOLDER", help="such as docs/images")
    options = parser.parse_args(arguments)
    if options.fields < 2:
        parser.error("--fields must be at least 2")
    results, objects, unproved = [], 0, 0
    for case in CASES:
        missed, found, open_ = measure(case, options.fields)
        results.append((case, missed))
        objects, unproved = objects + found, unproved + open_
    header = ["Case", "--prior flat", "Default prior", "Paper's program", "Greedy, 6 sigma", "Greedy, best"]
    print_table(
        f"True matches missed in a field: mean and its error over {options.fields} fields",
        [*header, "Paper's greedy", "Perfect fields, flat / greedy"],
        [row for case, missed in results for row in table_rows(case, missed)],
    )
    print(f"\n{unproved:,} of {objects:,} objects are not proved optimal.")
    if options.plots:
        plot(results, options.plots)


if __name__ == "__main__":
    main()
