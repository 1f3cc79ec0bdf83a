"""An object's page: its versions, its lineage, and it and its neighbours around one step."""

from collections import Counter
from typing import Any

from stream_xmatch._core.sky import direction
from stream_xmatch._tools.dashboard.changes import Added, Change, Photometry, Summary, unpack
from stream_xmatch._tools.dashboard.moments import Key, Passage, State, partners
from stream_xmatch._tools.dashboard.plane import Plane
from stream_xmatch._tools.dashboard.reasons import arrival, explain
from stream_xmatch._tools.dashboard.recent import RecentEvents

MOST_DRAWN = 2000
_MOST_CHARTED = 5000
_MOST_INVOLVED = 24
_MOST_PARTNERS = 12
_MOST_NEAR = 8
_NEAR_ARCSEC = 10.0
_UNMEASURED = Photometry("", "", None, None, None)


class NotHeld(Exception):
    """The object is unknown, or has been dropped."""


class _Histories(dict[str, list[Change]]):
    """Unpacks each object's events when they are first wanted, outside the lock."""

    def __init__(self, recent: RecentEvents) -> None:
        self._recent = recent

    def __missing__(self, name: str) -> list[Change]:
        with self._recent.lock:
            known = self._recent.history.by_id.get(name)
            packed = list(known.packed) if known else []
        return self.setdefault(name, [*map(unpack, packed)])


def _version(change: Change) -> dict[str, Any]:
    summary = change.summary
    return {
        **{name: getattr(summary, name) for name in ("version", "step", "type", "split_from", "merged_into")},
        "new": sum(row.moved_from is None for row in change.added),
        "took": [*Counter(row.moved_from for row in change.added if row.moved_from is not None).items()],
        "gave": [*Counter(row.moved_to for row in change.removed if row.moved_to).items()],
        "withdrawn": sum(not row.moved_to for row in change.removed),
        "corrected": len(change.corrected),
    }


def _lineage(recent: RecentEvents, name: str, history: list[Change]) -> dict[str, Any]:
    with recent.lock:
        by_id = recent.history.by_id
        others = [by_id[other] for other in partners(history) if other in by_id]
        heirs: list[str] = []
        known = own = by_id.get(name)
        while known and known.merged_into is not None and known.merged_into not in heirs:
            heirs.append(known.merged_into)
            known = by_id.get(known.merged_into)
        kin = {relation: [other for kind, other in recent.kin if kind == relation] for relation, _ in recent.kin}
        return {
            "split_from": kin.get("split_from", [own and own.split_from])[0],
            "heirs": heirs,
            "lives": [(each.id, each.born_in_step, each.ended_in_step) for each in (own, *others) if each],
            "children": kin.get("split_into", [other.id for other in others if other.split_from == name]),
            "absorbed": kin.get("merged_from", [other.id for other in others if other.merged_into == name]),
        }


def _involved(name: str, histories: _Histories, pivot: Summary) -> tuple[dict[str, Passage], list[str]]:
    """Follows the step's moves from object to object. Also names those whose side of a move is not held."""
    passages, absent, queue = {}, [], [name]
    for each in queue:
        passage = Passage.through(histories[each], pivot)
        if not passage.changes:
            absent.append(each)
            continue
        passages[each] = passage
        queue += [other for other in partners(passage.changes) if other not in queue][: _MOST_INVOLVED - len(queue)]
    return passages, absent


def _frame(plane: Plane, histories: list[list[Change]]) -> dict[str, float]:
    """A square around all that these objects ever held, so that the picture keeps still from version to version."""
    rows: list[Added | Summary] = [change.summary for history in histories for change in history]
    rows += [row for history in histories for change in history for row in (*change.added, *change.corrected)]
    spots = [(spot, 1.5 * max(spot.xx, spot.yy) ** 0.5) for spot in map(plane.place, rows)]
    west, east = min(s.x - margin for s, margin in spots), max(s.x + margin for s, margin in spots)
    south, north = min(s.y - margin for s, margin in spots), max(s.y + margin for s, margin in spots)
    return {"x": (west + east) / 2, "y": (south + north) / 2, "half": max(east - west, north - south) / 2}


def _mean(plane: Plane, state: State) -> dict[str, Any] | None:
    if not (summary := state.living):
        return None
    scores = {name: getattr(summary, name) for name in ("n_detections", "n_exposures", "ln_weight", "chi2", "version")}
    return {**plane.place(summary).drawn(), **scores}


def _detections(plane: Plane, passages: dict[str, Passage], focus: Key | None) -> tuple[list[dict[str, Any]], int]:
    """Each with its object before and after the step, and how many were left out. Those that changed come first."""
    found: dict[Key, dict[str, Any]] = {}
    for name, passage in passages.items():
        for key, row in passage.before.members.items():
            found[key] = {"row": row, "before": name, "after": name, "changed": False}
    # Either object's event tells the whole of a move, so the other's may be late.
    for passage in passages.values():
        for gone in (row for change in passage.changes for row in change.removed if row[:2] in found):
            found[gone[:2]].update(after=gone.moved_to or None, changed=True)
    for name, passage in passages.items():
        for row in (row for change in passage.changes for row in change.added):
            found[row[:2]] = {"row": row, "before": row.moved_from, "after": name, "changed": True}
        for key, row in passage.after.members.items():
            if found[key]["after"] == name:
                found[key]["row"] = row
    chosen = sorted(found.values(), key=lambda item: (item["row"][:2] != focus, not item["changed"]))[:MOST_DRAWN]
    drawn = [{**(row := item.pop("row"))._asdict(), **plane.place(row).drawn(), **item} for item in chosen]
    return drawn, len(found) - len(drawn)


def _charted(summary: Summary, state: State, focus: Key | None) -> list[dict[str, Any]]:
    """The members that have a time, or an even sample of them, with their offsets from the object's position."""
    plane, dated = Plane(summary.ra, summary.dec), [row for row in state.in_order_of_time() if row.mjd is not None]
    stride, points = len(dated) // (_MOST_CHARTED + 1) + 1, []
    for row in (row for number, row in enumerate(dated) if number % stride == 0 or row[:2] == focus):
        spot, measured = plane.place(row), state.photometry.get(row[:2], _UNMEASURED)
        names = {name: getattr(row, name) for name in ("survey", "detection_id", "mjd", "duplicate")}
        offsets = {"east": spot.x, "north": spot.y, "east_err": spot.xx**0.5, "north_err": spot.yy**0.5}
        points.append({**measured._asdict(), **names, **offsets})
    return points


def _pivot(history: list[Change], name: str, version: int | None) -> Summary:
    """The summary at `version`, or at the closest that is held. With no version, the latest."""
    if not history:
        raise NotHeld(name)
    wanted = history[-1].summary.version if version is None else version
    return min((change.summary for change in history), key=lambda summary: abs(summary.version - wanted))


def state_of(recent: RecentEvents, name: str, version: int | None) -> State:
    history = _Histories(recent)[name]
    return Passage.through(history, _pivot(history, name, version)).after


def object_page(recent: RecentEvents, name: str, version: int | None, focus: Key | None = None) -> dict[str, Any]:
    """`focus` is a detection that the page is to be about, if the object holds it then."""
    histories = _Histories(recent)
    history = histories[name]
    pivot, latest = _pivot(history, name, version), history[-1].summary
    plane = Plane(latest.ra, latest.dec)
    traders = partners(history)[:_MOST_PARTNERS]
    frame = _frame(plane, [history, *(histories[other] for other in traders)])
    with recent.lock:
        near = recent.history.near(
            direction(latest.ra, latest.dec), max(_NEAR_ARCSEC, 3 * frame["half"]), _MOST_NEAR + 1
        )

    passages, absent = _involved(name, histories, pivot)
    involved, own = list(passages), passages[name]
    rivals = [row.runner_up for row in own.after.members.values() if row.runner_up is not None][:_MOST_NEAR]
    # This order gives the colours, so those that do not depend on the version come first.
    cast = list(dict.fromkeys([name, *traders, *(known.id for known, _ in near), *involved, *absent, *rivals]))
    passages |= {other: Passage.through(histories[other], pivot) for other in cast if other not in passages}
    detections, left_out = _detections(plane, passages, focus)
    summary = own.changes[-1].summary
    return {
        "latest": latest._asdict(),
        "summary": summary._asdict(),
        "version": pivot.version,
        "step_versions": [change.summary.version for change in own.changes],
        "versions": [*map(_version, history)],
        "lineage": _lineage(recent, name, history),
        "frame": frame,
        "objects": [
            {
                "id": other,
                "involved": other in involved,
                "version": (last := passages[other].after.summary) and last.version,
                "before": _mean(plane, passages[other].before),
                "after": _mean(plane, passages[other].after),
            }
            for other in cast
        ],
        "detections": detections,
        "left_out": left_out,
        "not_held": max(0, summary.n_detections - len(own.after.members)),
        "absent": absent,
        "stored": recent.stored,
        "charted": _charted(summary, own.after, focus),
        "focus": arrival(plane, row, name, passages) if focus and (row := own.after.members.get(focus)) else None,
        **explain(plane, involved, passages),
    }
