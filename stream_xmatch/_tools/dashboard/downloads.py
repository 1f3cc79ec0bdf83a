"""The lists and an object's detections, as CSV files."""

from typing import Any

from stream_xmatch._tools.dashboard.census import Entry
from stream_xmatch._tools.dashboard.changes import Added, Photometry
from stream_xmatch._tools.dashboard.moments import State
from stream_xmatch._tools.dashboard.replies import Reply, csv_reply

_PAIRS = ("kind", "survey", "survey_object_id", "object_id", "n_detections")


def _reply(name: str, columns: tuple[str, ...], rows: list[Any]) -> Reply:
    import pyarrow as pa

    return csv_reply(pa.table({column: [row[i] for row in rows] for i, column in enumerate(columns)}), name)


def objects_file(entries: list[Entry]) -> Reply:
    return _reply("objects", Entry._fields, entries)


def disagreements_file(cases: list[dict[str, Any]]) -> Reply:
    """A row for each pair of a survey's object and one of ours."""
    rows = [
        (case["kind"], case["survey"], *(case["whole"], part)[:: 1 if case["kind"] == "split" else -1], count)
        for case in cases
        for part, count in case["parts"]
    ]
    return _reply("disagreements", _PAIRS, rows)


def detections_file(name: str, state: State) -> Reply:
    kept = [field for field in Added._fields if field != "moved_from"]
    rows = [
        (name, *(getattr(row, field) for field in kept), *state.photometry.get(row[:2], (None,) * 5)[2:])
        for row in state.in_order_of_time()
    ]
    return _reply("detections", ("object_id", *kept, *Photometry._fields[2:]), rows)
