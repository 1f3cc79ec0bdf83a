"""The requests that read a store, and the limit on how many do so at once."""

import threading
from typing import Any

from stream_xmatch._base.errors import StoreError
from stream_xmatch._tools.dashboard import public
from stream_xmatch._tools.dashboard.recent import RecentEvents
from stream_xmatch._tools.dashboard.replies import Query, Reply
from stream_xmatch._tools.dashboard.search import search
from stream_xmatch._tools.dashboard.snapshots import StoreSnapshots
from stream_xmatch._tools.dashboard.stored import StoreFinder, events_around


class StoreRoutes:
    def __init__(self, snapshots: StoreSnapshots, limits: public.Limits, requests: int) -> None:
        self.requests, self._snapshots, self._limits = requests, snapshots, limits
        self._room = threading.BoundedSemaphore(requests)

    def public(self, path: str, query: Query) -> Reply:
        if path not in public.ROUTES:
            return public.refusal(path, 404, f"there is no such route; use {', '.join(public.ROUTES)}")
        if not self._room.acquire(blocking=False):
            reply = public.refusal(path, 503, f"{self.requests} requests are being answered already; try again")
            return reply._replace(headers=(("Retry-After", "1"),))
        try:
            with self._snapshots.stores() as stores:
                return public.answer(path, stores, query, self._limits)
        except StoreError as error:
            return public.refusal(path, 503, str(error))
        finally:
            self._room.release()

    def search(self, text: str) -> dict[str, Any]:
        with self._room, self._snapshots.stores() as stores:
            return search(StoreFinder(stores), text, self._limits.radius_arcsec)

    def around(self, name: str) -> tuple[RecentEvents, str]:
        with self._room, self._snapshots.stores() as stores:
            return events_around(stores, name)
