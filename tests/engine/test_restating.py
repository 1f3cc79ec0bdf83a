"""Editing stored detections, and solving their objects again."""

from stream_xmatch._engine import restating
from stream_xmatch._engine.effort import Effort
from tests.support.skies import Run, sky


def test_an_edit_that_widens_errors_joins_what_they_had_kept_apart(tmp_path):
    def widen(region, work):
        slots = work.load_pages(region.pages)
        work.open(slots)
        edited = work.rows.take(rows := work.members(slots))
        edited["ra_err"] = edited["dec_err"] = 1.0
        work.edit(rows, edited)

    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [0, 0.01], [2, 0], [2, 0.01]], [1, 2, 3, 4], 0.02))
        assert len(run.groups()) == 2
        for step in run.engine.restate(restating.by_region(widen, run.store), Effort(budget=1000)):
            run.follow(step)
        assert len(run.groups()) == 1
        assert run.detections()["ra_err_arcsec"].to_pylist() == [1.0] * 4
        assert run.proved()
