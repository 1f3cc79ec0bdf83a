"""A store that lives in memory, for work that needs names and numbers but keeps nothing."""

from collections.abc import Iterator
from pathlib import Path

from stream_xmatch._store.database import Database, Writes
from stream_xmatch._store.store import Store, first_writes


class _Memory(Database):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[bytes, bytes] = {}

    def get_all(self, keys: list[bytes]) -> list[bytes | None]:
        return list(map(self._entries.get, keys))

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        return iter(
            sorted(entry for entry in self._entries.items() if entry[0].startswith(prefix) and entry[0] >= start)
        )

    def write(self, writes: Writes, *, sync: bool) -> None:
        for key, value in writes.changes():
            if value is None:
                self._entries.pop(key, None)
            else:
                self._entries[key] = value

    def sync(self) -> None:
        pass

    def close(self) -> None:
        self._entries.clear()


def memory_store(folder: Path = Path()) -> Store:
    """`folder` is for the files that go beside a store."""
    db = _Memory(folder)
    db.write(first_writes(), sync=False)
    return Store(folder, db)
