"""The evidence for one step's decisions, worked out from the events alone."""

from collections.abc import Mapping
from typing import Any

from stream_xmatch._core.objective import offset_in_sigmas
from stream_xmatch._tools.dashboard.changes import Added
from stream_xmatch._tools.dashboard.moments import Passage, State
from stream_xmatch._tools.dashboard.plane import Plane

_MOST_ROWS = 40


def _offset(plane: Plane, row: Added, state: State | None) -> float | None:
    """Sigmas from the mean of the object's other exposures, so that a detection does not vouch for itself."""
    if state is None or state.living is None:
        return None
    mean, rival = plane.place(state.living), state.in_exposure_of(row)
    if rival is None:
        return offset_in_sigmas(plane.place(row), mean)
    return offset_in_sigmas(plane.place(row), mean, plane.place(rival)) if state.living.n_exposures > 1 else None


def _name(row: Added) -> dict[str, Any]:
    return {"survey": row.survey, "detection_id": row.detection_id, "exposure_id": row.exposure_id}


def _move(plane: Plane, row: Added, taker_id: str, passages: Mapping[str, Passage]) -> dict[str, Any]:
    giver, taker = passages.get(row.moved_from or ""), passages[taker_id]
    was, stays = (giver.before, giver.after) if giver and giver.changes else (None, None)
    earlier = was and was.members.get(row[:2])
    # If the old object has merged, the place that the detection lost is in the heir.
    home = (stays and stays.summary and stays.summary.merged_into) or row.moved_from or ""
    successor = passages[home].after.in_exposure_of(row) if stays and home in passages and home != taker_id else None
    return {
        **_name(row),
        "from": row.moved_from,
        "to": taker_id,
        "duplicate": row.duplicate,
        "probability": [earlier and earlier.probability, row.probability],
        "offset_from": [_offset(plane, row, was), _offset(plane, row, stays)],
        "offset_to": [_offset(plane, row, taker.before), _offset(plane, row, taker.after)],
        "rival": successor and {"detection_id": successor.detection_id, "object": home},
    }


def arrival(plane: Plane, row: Added, object_id: str, passages: Mapping[str, Passage]) -> dict[str, Any]:
    rival = passages.get(row.runner_up or "")
    return {
        **_name(row),
        "object": object_id,
        **{name: getattr(row, name) for name in ("probability", "runner_up", "runner_up_probability", "duplicate")},
        "offset": _offset(plane, row, passages[object_id].after),
        "runner_up_offset": _offset(plane, row, rival.after if rival else None),
    }


def _pair(plane: Plane, kind: str, names: tuple[str, str], states: tuple[State, State]) -> dict[str, Any]:
    """How two objects stand to each other: after their split, or before their merge."""
    exposures = [{(m.survey, m.exposure_id) for m in state.members.values() if not m.duplicate} for state in states]
    means = [plane.place(state.living) for state in states if state.living]
    whole = all(state.living and state.living.n_detections == len(state.members) for state in states)
    return {
        "kind": kind,
        "objects": names,
        "shared_exposures": sorted(exposure for _, exposure in exposures[0] & exposures[1])[:5],
        "shared": len(exposures[0] & exposures[1]) if whole else None,
        "sigmas": offset_in_sigmas(means[0], means[1]) if len(means) == 2 else None,
        "arcsec": abs(complex(*means[0][:2]) - complex(*means[1][:2])) if len(means) == 2 else None,
    }


def explain(plane: Plane, involved: list[str], passages: Mapping[str, Passage]) -> dict[str, Any]:
    """`involved` is the object and those that it is tied to by this step's moves."""
    moved, arrived, pairs = [], [], []
    for name in involved:
        passage = passages[name]
        for change in passage.changes:
            moved += [(name, row) for row in change.added if row.moved_from is not None]
            arrived += [(name, row) for row in change.added if row.moved_from is None]
            parent, heir = change.summary.split_from, change.summary.merged_into
            if parent is not None and parent in involved:
                pairs.append(_pair(plane, "split", (name, parent), (passage.after, passages[parent].after)))
            if heir is not None and heir in involved:
                pairs.append(_pair(plane, "merged", (name, heir), (passage.before, passages[heir].before)))
    moved.sort(key=lambda item: involved[0] not in (item[0], item[1].moved_from))
    arrived.sort(key=lambda item: (item[1].duplicate, item[1].probability))
    own = passages[involved[0]]
    rescored = [
        {**row._asdict(), "before": earlier.probability if (earlier := own.before.members.get(row[:2])) else None}
        for change in own.changes
        for row in change.rescored
    ]
    return {
        "moves": [_move(plane, row, name, passages) for name, row in moved[:_MOST_ROWS]],
        "arrivals": [arrival(plane, row, name, passages) for name, row in arrived[:_MOST_ROWS]],
        "rescored": rescored[:_MOST_ROWS],
        "counts": {"moves": len(moved), "arrivals": len(arrived), "rescored": len(rescored)},
        "pairs": pairs,
    }
