from dataclasses import replace

import numpy as np
import pytest

from stream_xmatch._base.limits import MAX_RIVALS
from stream_xmatch._core.ids import Ids
from tests.support.skies import Run, sky


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("ra", np.nan, "missing or not finite"),
        ("ra", 1e300, "not an angle"),
        ("dec", np.inf, "missing or not finite"),
        ("dec", -90.001, "beyond 90"),
        ("ra_err", 0.0, "not positive"),
        ("dec_err", -0.1, "not positive"),
        ("ra_err", np.nan, "error is missing"),
        ("ra_err", np.inf, "absurd"),
        ("ra_err", 601.0, "the limits are"),
        ("dec_err", 1e-300, "the limits are"),
        ("corr", 1.0, "correlation"),
        ("mjd", np.inf, "time"),
        ("detection_id", None, "detection_id is missing"),
        ("exposure_id", "", "exposure_id is missing"),
        ("detection_id", "x" * 257, "256 bytes"),
        ("survey_object_id", "\ud800", "Unicode"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_unusable_row_is_set_aside_with_its_reason_and_the_rest_goes_on(tmp_path, column, value, reason):
    detections = sky(np.zeros((3, 2)), [1, 2, 3])
    if column.endswith("_id"):
        detections = replace(detections, **{column: Ids.from_values([1, value, 3])})
    else:
        getattr(detections, column)[1] = value
    with Run(tmp_path) as run:
        run.feed(detections)
        (reject,) = run.rejects
        assert (reject.origin, run.groups(), run.counters.rejected) == ("row 2", [["1", "3"]], 1)
        assert reason in reject.reason
        run.check()


def test_a_batch_of_nothing_usable_leaves_the_settings_open(tmp_path):
    with Run(tmp_path, error_scale=1e5) as run:
        run.feed(sky([0, 0], [1], 1.0), sky([0, 0], [1], np.nan), sky([], []))
        assert run.counters.rejected == 2
    with Run(tmp_path, error_scale=2) as run:
        assert run.feed(sky([0, 0], [1], 1.0))[0]["ra_err_arcsec"] == pytest.approx(2)


@pytest.mark.parametrize("same_batch", [True, False])
def test_a_known_id_with_other_content_is_rejected_and_the_first_stands(tmp_path, same_batch):
    xy, sigma = [[0, 0], [0.1, 0], [0, 0], [0, 0], [0, 0], [0, 0]], [0.1, 0.1, 0.1, 0.2, 0.1, 0.1]
    detections = sky(xy, [1, 1, 2, 1, 1, 1], sigma, ids=[7] * 6, mjd=[5, 5, np.nan, 5, 6, 5])
    with Run(tmp_path) as run:
        run.feed(*([detections] if same_batch else [detections[:1], detections[1:]]))
        assert [reject.code for reject in run.rejects] == ["conflict"] * 3
        assert (run.counters.stored, run.counters.known, run.detections()["mjd"].to_pylist()) == (1, 2, [5])


def test_a_pile_of_sources_on_one_spot_is_refused_and_the_rest_goes_on(tmp_path):
    pile = 4 * MAX_RIVALS
    xy = np.vstack([np.random.default_rng(0).uniform(0, 0.3, (pile, 2)), [[100, 0]]])
    detections = sky(xy, [1] * (pile + 1))
    with Run(tmp_path) as run:
        run.feed(detections[np.r_[0, 0 : pile + 1]])
        assert ({reject.code for reject in run.rejects}, len(run.rejects)) == ({"crowded"}, pile + 1)
        assert (run.groups(), run.counters.known) == ([[str(pile + 1)]], 0)
        assert len(run.feed(detections[:1])) == 1  # a refused id is not a known one
        run.check()
