import math
import random

import pytest

from stream_xmatch._tools.dashboard.object_page import MOST_DRAWN, object_page
from tests.dashboard.samples import crowd, detection, event, interleaved, recent_of, split, steps_of
from tests.support.streams import fold


def members(page, side):
    found = {}
    for row in page["detections"]:
        if row[side] is not None:
            found.setdefault(row[side], set()).add((row["survey"], row["detection_id"]))
    return found


def revisions(events):
    return [e for e in events if e["removed"] or any(row["moved_from"] for row in e["added"])]


def test_every_revision_is_drawn_as_the_partition_stood_before_and_after_its_step():
    events = crowd()[0]
    recent = recent_of(interleaved(events))
    partitions = [fold(e for e in events if e["step"] <= step) for step in range(9)]
    assert len(revisions(events)) > 20
    for each in revisions(events):
        page = object_page(recent, each["object_id"], each["version"])
        cast = [o["id"] for o in page["objects"]]
        assert len(cast) > 5
        assert not page["absent"]
        for side, truth in (("before", partitions[each["step"] - 1]), ("after", partitions[each["step"]])):
            drawn = members(page, side)
            assert [drawn.get(name) for name in cast] == [truth.get(name) for name in cast]


def test_a_split_is_explained_by_the_exposure_that_saw_both():
    page = object_page(recent_of(split()), "2", 1)
    [pair], [move] = page["pairs"], page["moves"]
    assert (pair["kind"], pair["shared_exposures"], pair["shared"]) == ("split", ["visit-3"], 1)
    assert (pair["arcsec"], pair["sigmas"]) == pytest.approx((0.5, 5.0), rel=1e-4)
    # The mover lies on its new companion, and 0.5" from one old companion before the step and from two after it.
    assert move["offset_to"] == [None, pytest.approx(0, abs=1e-4)]
    assert move["offset_from"] == pytest.approx([0.5 / math.sqrt(0.02), 0.5 / math.sqrt(0.015)], rel=1e-4)
    assert {a["detection_id"] for a in page["arrivals"]} == {"c", "d"}


def test_a_detection_that_lost_its_place_names_the_one_that_took_it():
    late = detection("late", exposure_id="1.2")
    ousted = detection("1.2", moved_from="1")
    gone = {"survey": "table", "detection_id": "1.2", "moved_to": "2"}
    events = [event(1), event(1, 2), event(1, 3, added=[late], removed=[gone], n_detections=2, n_exposures=2)]
    [move] = object_page(recent_of([*events, event(2, step=3, added=[ousted], split_from="1")]), "1", 3)["moves"]
    assert move["rival"] == {"detection_id": "late", "object": "1"}


def test_an_extension_is_measured_from_the_other_exposures():
    [arrival] = object_page(recent_of(steps_of({"a": 0.0}, {"b": 0.0}, {"c": 0.3})), "1", 3)["arrivals"]
    assert arrival["offset"] == pytest.approx(0.3 / math.sqrt(0.015), rel=1e-4)


def test_a_move_whose_other_event_has_not_come_is_drawn_and_flagged():
    for missing, shown in ("21", "12"):
        recent = recent_of(e for e in split() if (e["object_id"], e["step"]) != (missing, 3))
        page = object_page(recent, shown, None)
        assert page["absent"] == [missing]
        assert [(d["before"], d["after"]) for d in page["detections"] if d["before"] not in (None, d["after"])] == [
            ("1", "2")
        ]


def test_lineage_runs_both_ways_and_through_later_merges():
    def merge(name, into, version, step):
        gone = {"survey": "table", "detection_id": "x", "moved_to": into}
        yield event(name, 2, step=step, type="merged", merged_into=into, added=[], removed=[gone], n_detections=0)
        yield event(into, version, step=step, added=[detection("x", moved_from=name)])

    recent = recent_of([*split(), event(3), event(4), *merge("2", "3", 2, 4)])
    recent.apply(event(3, 3, step=5, type="merged", merged_into="4", added=[], n_detections=0), "")
    assert object_page(recent, "1", None)["lineage"]["children"] == ["2"]
    assert object_page(recent, "3", None)["lineage"]["absorbed"] == ["2"]
    assert object_page(recent, "2", None)["lineage"] == {
        "split_from": "1",
        "heirs": ["3", "4"],
        "lives": [("2", 3, 4), ("1", 1, None), ("3", 1, 5)],
        "children": [],
        "absorbed": [],
    }


@pytest.mark.parametrize("centre", [(0.0, 0.0), (0.0, 90.0), (200.0, -89.999)])
def test_the_evidence_is_the_same_across_ra_zero_and_at_the_poles(centre):
    def evidence(events):
        recent = recent_of(events)
        pages = [object_page(recent, e["object_id"], e["version"]) for e in revisions(events)[:10]]
        offsets = [sorted(m["offset_to"][1] or 0 for m in page["moves"]) for page in pages]
        return [value for each in offsets for value in each], [len(page["detections"]) for page in pages]

    (offsets, drawn), (expected, expected_drawn) = evidence(crowd(centre)[0]), evidence(crowd()[0])
    assert max(expected) > 1
    assert offsets == pytest.approx(expected, abs=1e-3)
    assert drawn == expected_drawn


def test_an_ellipse_near_the_pole_is_turned_into_the_pictures_frame():
    long_in_ra = detection("x", ra=90.0, dec=89.9999, ra_err_arcsec=0.3)
    [drawn] = object_page(recent_of([event(1, ra=0.0, dec=89.9999, added=[long_in_ra])]), "1", 1)["detections"]
    assert (drawn["x"], drawn["y"], drawn["a"], drawn["b"]) == pytest.approx((0.36, 0.36, 0.3, 0.1), rel=1e-3)
    assert abs(drawn["angle"]) == pytest.approx(90)


def test_stores_that_count_their_own_steps_are_ordered_by_time():
    events = [event(1, step=900, decided_at_ms=1000), event(2, step=3, decided_at_ms=2000)]
    recent = recent_of(events)
    assert set(members(object_page(recent, "1", 1), "after")) == {"1"}
    assert set(members(object_page(recent, "2", 1), "after")) == {"1", "2"}


def test_a_change_in_several_versions_is_shown_whole_and_a_huge_object_is_cut_short():
    pieces = [event(1, v, step=1, added=[detection(f"{v}.{n}") for n in range(500)]) for v in range(1, 6)]
    page = object_page(recent_of([*pieces, event(1, 6)]), "1", 2)
    assert (page["step_versions"], page["counts"]["arrivals"]) == ([1, 2, 3, 4, 5], 2500)
    assert (len(page["detections"]), page["left_out"]) == (MOST_DRAWN, 2500 - MOST_DRAWN)
    assert object_page(recent_of([*pieces, event(1, 6)]), "1", 6)["detections"][0]["detection_id"] == "1.6"


@pytest.mark.parametrize("seed", range(3))
def test_pages_hold_up_with_a_third_of_the_events_lost_and_old_ones_dropped(seed):
    chance = random.Random(seed)
    events = interleaved([e for e in crowd()[0] if chance.random() > 1 / 3])
    recent = recent_of(events, megabytes=0.6)
    held = revisions(events[-len(recent.history) :])
    assert recent.status()["dropped_events"] > 0
    assert len(held) > 20
    for each in held:
        page = object_page(recent, each["object_id"], each["version"])
        drawn = {(row["detection_id"], row["after"]) for row in page["detections"]}
        assert {(row["detection_id"], each["object_id"]) for row in each["added"]} <= drawn
