"""Whether the published probabilities are honest: of the matches given p, a share p should be right."""

from itertools import pairwise

import numpy as np

from benchmarks.accuracy_report import BLUE, GREY, ORANGE, figure, print_table, save
from stream_xmatch._core.detections import Batch
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._events.decode import decode_events
from stream_xmatch._store.store import scratch_store
from stream_xmatch._tools.simulate.mocks import survey_mock, with_tails
from stream_xmatch._tools.simulate.scoring import correct
from stream_xmatch._tools.simulate.trial import stored

EDGES = np.array([0, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 0.99, 0.999, 1])
STAGES = {"As first published": ORANGE, "As stored at the end": BLUE}


def outcomes(mock, settings):
    """For each stage: every detection's probability, and whether its match was right at that time."""
    detections, labels = mock.detections(), np.zeros(len(mock), np.int64)
    first, right = np.full(len(mock), np.nan), np.zeros(len(mock), bool)
    with scratch_store() as store:
        engine = Engine(store, settings)
        for rows in mock.exposures():
            entry = engine.step(Batch(detections[rows])).entry
            store.acknowledge(entry.step)
            for event in decode_events(entry.events):
                for added in event["added"]:
                    row = int(added["detection_id"]) - 1
                    labels[row] = int(event["object_id"])
                    if added["moved_from"] is None:
                        first[row] = added["probability"]
            right[rows] = correct(mock.truth[: rows.stop], labels[: rows.stop])[rows]
        last = stored(store, "probability"), correct(mock.truth, stored(store))
    return dict(zip(STAGES, [(first, right), last], strict=True))


def binned(probability, right):
    """The count, mean probability and share right in each bin."""
    index = np.digitize(probability, EDGES[1:-1])
    count, total, hits = (np.bincount(index, weights, len(EDGES) - 1) for weights in (None, probability, right))
    return count, total / np.maximum(count, 1), hits / np.maximum(count, 1)


def plot(stages, folder):
    page, (linear, tail) = figure(1, 2, (10, 4.4))
    linear.plot([0.3, 1], [0.3, 1], color=GREY, linewidth=1, label="Perfect calibration")
    tail.plot([1e-6, 1], [1e-6, 1], color=GREY, linewidth=1)
    for name, (probability, right) in stages.items():
        count, claimed, found = (values[binned(probability, right)[0] >= 10] for values in binned(probability, right))
        error = np.sqrt(found * (1 - found) / count)
        style = {"color": STAGES[name], "marker": "o", "markersize": 4, "capsize": 2, "linewidth": 1.2}
        linear.errorbar(claimed, found, error, label=name, **style)
        seen = found < 1
        tail.errorbar(1 - claimed[seen], 1 - found[seen], error[seen], **style)
    linear.set(xlabel="Probability given", ylabel="Share of matches that are right", title="Doubtful matches")
    tail.set(xscale="log", yscale="log", xlabel="1 - probability given", ylabel="Share of matches that are wrong")
    tail.set_title("Confident matches")
    linear.legend(loc="upper left")
    save(page, folder, "reliability.png")


def reliability(seeds, folder):
    mocks = [survey_mock(seed) for seed in seeds]
    runs = [outcomes(mock, Settings()) for mock in mocks]
    stages = {
        name: [np.concatenate(part) for part in zip(*(run[name] for run in runs), strict=True)] for name in STAGES
    }
    rows = [[f"{low:g} to {high:g}"] for low, high in pairwise(EDGES)] + [["Wrong matches"]]
    for probability, right in stages.values():
        for row, count, claimed, found in zip(rows, *binned(probability, right), strict=False):
            row += [f"{count:,}", f"{claimed:.5f}", f"{found:.5f}"]
        rows[-1] += ["", f"{(1 - probability).sum():,.0f}", f"{(~right).sum():,}"]
    header = ["Probability", *(cell for name in STAGES for cell in (name, "Given", "Found"))]
    print_table("Probabilities on the crowded field", header, rows)
    probability, right = stages["As first published"]
    exposure = np.concatenate([mock.exposure for mock in mocks])[~right & (probability >= EDGES[-2])]
    print(f"\nOf {len(exposure)} wrong matches first published at {EDGES[-2]} or more, ", end="")
    print(f"{(exposure < 5).sum()} were in the first five exposures.")
    tailed = [outcomes(with_tails(survey_mock(seed, field_arcmin=1), seed, 4), Settings(tails=4)) for seed in seeds]
    for name in STAGES:
        probability, right = map(np.concatenate, zip(*(run[name] for run in tailed), strict=True))
        print(f"With tails, {name.lower()}: {(1 - probability).sum():,.0f} predicted, {(~right).sum():,} found.")
    if folder:
        plot(stages, folder)
