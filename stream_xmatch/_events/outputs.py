"""Opens the places where a store's events, answers and rejects go."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from stream_xmatch._events.delivery import Delivery, Sink, leave_topics
from stream_xmatch._events.files import AnswerFile, EventFile, RejectFile

if TYPE_CHECKING:
    from stream_xmatch._store.store import Store

REJECTS_FILE = "rejects.jsonl"


def open_delivery(
    store: Store,
    events: Path | Sink | None = None,
    rejects: Path | None = None,
    leave_topic: bool = False,
    matches: Path | None = None,
) -> Delivery:
    """Sends what waits in the outbox to `events`, a file or a topic's publisher, and gives the means to send more.

    Rejects that have no other place go to a file in the store's folder.
    """
    if leave_topic:
        leave_topics(store)
    with ExitStack() as stack:
        sinks: list[Sink] = [stack.enter_context(closing(AnswerFile(matches, store)))] if matches else []
        if events is not None:
            sinks.append(stack.enter_context(closing(EventFile(events, store) if isinstance(events, Path) else events)))
        if not any(sink.rejects_go_to for sink in sinks):
            sinks.append(stack.enter_context(closing(RejectFile(rejects or Path(store.path, REJECTS_FILE), store))))
        delivery = Delivery(store, sinks)
        stack.pop_all()
    return delivery
