"""What each path answers. Those under /api/ serve only the pages' own scripts; public.py has the rest."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_xmatch._base.errors import StoreError
from stream_xmatch._tools.dashboard import downloads
from stream_xmatch._tools.dashboard.census import PAGE_ROWS, Census, Entry
from stream_xmatch._tools.dashboard.object_page import NotHeld, object_page, state_of
from stream_xmatch._tools.dashboard.recent import RecentEvents
from stream_xmatch._tools.dashboard.replies import TEXT, BadRequest, Query, Reply, json_reply, number
from stream_xmatch._tools.dashboard.search import EventFinder, search
from stream_xmatch._tools.dashboard.skymap import sky_view

if TYPE_CHECKING:
    from stream_xmatch._tools.dashboard.store_routes import StoreRoutes

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_NEEDS_STORE = Reply(404, TEXT, b"This needs a store: start the dashboard with --state.\n")


def _page_of(rows: list[Any], query: Query) -> dict[str, Any]:
    start = min(int(number(query, "start", 0, 2**53, 0)), max(0, len(rows) - 1) // PAGE_ROWS * PAGE_ROWS)
    return {"rows": rows[start : start + PAGE_ROWS], "start": start, "size": PAGE_ROWS, "total": len(rows)}


class Routes:
    def __init__(self, recent: RecentEvents, store: "StoreRoutes | None" = None) -> None:
        self._recent, self._store, self._census = recent, store, Census(recent)
        self._api: dict[str, Callable[[Query], Any]] = {
            "/api/status": lambda _: {**recent.status(), "cone_search": store is not None},
            "/api/activity": lambda query: recent.activity(query.get("range", "")),
            "/api/sky": self._sky,
            "/api/search": self._search,
            "/api/object": self._object,
            "/api/objects": self._objects,
            "/api/disagreements": self._disagreements,
            "/api/objects.csv": lambda query: downloads.objects_file(self._sorted(query)),
            "/api/disagreements.csv": lambda _: downloads.disagreements_file(self._census.disagreements()[0]),
            "/api/detections.csv": self._detections,
        }
        # Read once and looked up by name, so that no request ever names a file.
        self._fixed = {
            f"/{file.name}": Reply(200, f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes())
            for file in Path(__file__).with_name("static").iterdir()
            if file.suffix in _TYPES
        }
        self._fixed |= {"/": self._fixed.pop("/index.html"), "/healthz": Reply(200, TEXT, b"ok\n")}

    def answer(self, path: str, query: Query) -> Reply:
        if path == "/scs" or path.startswith("/v1/"):
            return self._store.public(path, query) if self._store else _NEEDS_STORE
        if path not in self._api:
            return self._fixed.get(path, Reply(404, TEXT, b"no such page\n"))
        try:
            answer = self._api[path](query)
        except BadRequest as error:
            return Reply(400, TEXT, f"{error}\n".encode())
        except StoreError as error:
            return Reply(503, TEXT, f"{error}\n".encode(errors="replace"))
        except NotHeld:
            answer = Reply(404, TEXT, b"no such object\n") if path.endswith(".csv") else None
        return answer if isinstance(answer, Reply) else json_reply(answer)

    def _sky(self, query: Query) -> dict[str, Any]:
        circle = number(query, "ra", -360, 360), number(query, "dec", -90, 90), number(query, "radius", 0, 180)
        return sky_view(self._recent, *circle, query.get("range", ""))

    def _search(self, query: Query) -> dict[str, Any]:
        text = query.get("q", "")
        return (
            self._store.search(text) if self._store and self._recent.stored else search(EventFinder(self._recent), text)
        )

    def _around(self, query: Query) -> tuple[RecentEvents, str, int | None]:
        """The events of the object and its neighbours, its id there, and the version that is wanted."""
        name = query.get("id", "")
        if self._store and self._recent.stored:
            return *self._store.around(name), None
        return self._recent, name, round(number(query, "version", 0, 2**53)) if query.get("version") else None

    def _object(self, query: Query) -> dict[str, Any]:
        return object_page(*self._around(query), (query.get("survey", ""), query.get("detection", "")))

    def _detections(self, query: Query) -> Reply:
        recent, name, version = self._around(query)
        return downloads.detections_file(name, state_of(recent, name, version))

    def _sorted(self, query: Query) -> list[Entry]:
        if (column := query.get("sort") or "n_detections") not in Entry._fields:
            raise BadRequest(f"sort must be one of {', '.join(Entry._fields)}")
        return self._census.objects(column, query.get("order") != "ascending")

    def _objects(self, query: Query) -> dict[str, Any]:
        page = _page_of(self._sorted(query), query)
        return {**page, "rows": [entry._asdict() for entry in page["rows"]]}

    def _disagreements(self, query: Query) -> dict[str, Any]:
        cases, survey_objects = self._census.disagreements()
        return {**_page_of(cases, query), "survey_objects": survey_objects}
