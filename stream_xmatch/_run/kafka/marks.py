"""Marks of messages that were read, by which a log that has lost its tail and grown again is recognised.

An offset alone cannot show that, and a leader epoch is reused by a restored broker and by a topic that is made again.
"""

import json
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

Mark = tuple[int, int]  # a message's offset and checksum


def checksum(key: bytes | None, value: bytes | None) -> int:
    return zlib.crc32(value or b"", zlib.crc32(key or b""))


def mark_of(message: Any) -> Mark:
    return message.offset(), checksum(message.key(), message.value())


def thinned(marks: Sequence[Mark]) -> list[Mark]:
    """The last two, and of the rest one for each fourfold distance back, so that a dozen span any log."""
    older: dict[int, Mark] = {}
    for mark in marks[:-2]:
        older.setdefault((marks[-1][0] - mark[0]).bit_length() // 2, mark)
    return [*older.values(), *marks[-2:]]


def restored(saved: Iterable[Sequence[int]] | None) -> list[Mark]:
    return [(offset, check) for offset, check in saved or ()]


def from_text(text: str | None) -> list[Mark]:
    """From a group's committed metadata, which other tools may have overwritten."""
    try:
        return [(int(offset), int(check)) for offset, check in json.loads(text or "[]")]
    except (TypeError, ValueError):
        return []
