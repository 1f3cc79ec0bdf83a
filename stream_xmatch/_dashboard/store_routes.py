"""The requests that read a store, and the limit on how many do so at once."""

import threading
from typing import Any

from stream_xmatch._dashboard import public
from stream_xmatch._dashboard.board import Board
from stream_xmatch._dashboard.replies import Query, Reply
from stream_xmatch._dashboard.search import search
from stream_xmatch._dashboard.shelf import Shelf
from stream_xmatch._dashboard.stored import StoreFinder, board_around
from stream_xmatch._errors import StoreError


class StoreRoutes:
    def __init__(self, shelf: Shelf, limits: public.Limits, requests: int) -> None:
        self.requests, self._shelf, self._limits = requests, shelf, limits
        self._room = threading.BoundedSemaphore(requests)

    def public(self, path: str, query: Query) -> Reply:
        if path not in public.ROUTES:
            return public.refusal(path, 404, f"there is no such route; use {', '.join(public.ROUTES)}")
        if not self._room.acquire(blocking=False):
            reply = public.refusal(path, 503, f"{self.requests} requests are being answered already; try again")
            return reply._replace(headers=(("Retry-After", "1"),))
        try:
            with self._shelf.stores() as stores:
                return public.answer(path, stores, query, self._limits)
        except StoreError as error:
            return public.refusal(path, 503, str(error))
        finally:
            self._room.release()

    def search(self, text: str) -> dict[str, Any]:
        with self._room, self._shelf.stores() as stores:
            return search(StoreFinder(stores), text, self._limits.radius_arcsec)

    def around(self, name: str) -> tuple[Board, str]:
        with self._room, self._shelf.stores() as stores:
            return board_around(stores, name)
