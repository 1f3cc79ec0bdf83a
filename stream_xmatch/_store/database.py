"""RocksDB itself: options, opening, reads and atomic writes, with failures turned into StoreError."""

import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import rocksdict

from stream_xmatch._errors import StoreError
from stream_xmatch._store import descriptors
from stream_xmatch._store.keys import HOT_PREFIXES, REREAD_PREFIXES

_MB = 2**20
_READ_ATTEMPTS = 100
_HOT = "hot"
_WRITTEN_BYTES = 96 * _MB  # for all stores of a process


@cache
def _memory() -> tuple[Any, Any]:
    """The block cache and the allowance for write buffers. All stores of a process share them."""
    return rocksdict.Cache(128 * _MB), rocksdict.WriteBufferManager(256 * _MB, False)


def _options(read_only: bool, stores: int = 1) -> Any:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(not read_only)
    options.create_missing_column_families(not read_only)
    # Indexes and filters are partitioned and live in the cache, so memory does not grow with the store.
    table = rocksdict.BlockBasedOptions()
    table.set_block_cache(_memory()[0])
    table.set_block_size(8192)
    table.set_bloom_filter(10, False)
    table.set_index_type(rocksdict.BlockBasedIndexType.two_level_index_search())
    table.set_partition_filters(True)
    table.set_cache_index_and_filter_blocks(True)
    table.set_pin_top_level_index_and_filter(True)
    options.set_block_based_table_factory(table)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    options.set_write_buffer_size(64 * _MB)
    options.set_max_write_buffer_number(2)
    if not read_only:
        options.set_write_buffer_manager(_memory()[1])
    options.set_max_total_wal_size(256 * _MB)
    options.set_memtable_prefix_bloom_ratio(0.01)
    options.set_memtable_whole_key_filtering(True)
    options.set_keep_log_file_num(3)
    options.set_max_log_file_size(4 * _MB)
    options.set_max_open_files(descriptors.cached_tables(stores))
    options.set_table_cache_num_shard_bits(0)  # each shard would round its share of that up
    return options


def _open(path: Path, read_only: bool, stores: int) -> Any:
    access = rocksdict.AccessType.read_only(False) if read_only else rocksdict.AccessType.read_write()
    families = {name: _options(read_only, stores) for name in ("default", _HOT)}
    return rocksdict.Rdict(str(path), _options(read_only, stores), column_families=families, access_type=access)


class Writes:
    """Changes that reach the disk all together or not at all."""

    def __init__(self) -> None:
        self.runs: list[tuple[list[bytes], Sequence[bytes] | None]] = []

    def put(self, key: bytes, value: bytes) -> None:
        self.runs.append(([key], [value]))

    def delete(self, key: bytes) -> None:
        self.runs.append(([key], None))

    def put_all(self, keys: list[bytes], values: Sequence[bytes]) -> None:
        """The keys share their prefix, here and in every method that takes several."""
        if keys:
            self.runs.append((keys, values))

    def changes(self) -> list[tuple[bytes, bytes | None]]:
        """Each key's final value."""
        final: dict[bytes, bytes | None] = {}
        for keys, values in self.runs:
            final.update(dict.fromkeys(keys) if values is None else zip(keys, values, strict=True))
        return list(final.items())

    def delete_all(self, keys: list[bytes]) -> None:
        if keys:
            self.runs.append((keys, None))


class Database:
    """`stores` is how many the process will have open at once, which share its memory and its open files."""

    def __init__(self, path: Path, read_only: bool, stores: int = 1) -> None:
        self.path, self._stores = path, stores
        self._written: dict[bytes, bytes] = {}
        self._written_bytes = 0
        self._links = tempfile.TemporaryDirectory(prefix="stream-xmatch-") if read_only else None
        self._held = ExitStack()
        with self._failures("open"):
            self._db: Any = self._snapshot(Path(self._links.name)) if self._links else _open(path, False, stores)
            self._hot: Any = self._db.get_column_family(_HOT)

    def _snapshot(self, links: Path) -> Any:
        """Opens read-only, through links, since rocksdict writes a file of its own into any folder that it opens.

        The links lead to files that are held open, so a writer may delete them meanwhile. If there are too many to
        hold, the oldest are left, which a writer is the least likely to delete.
        """
        for attempt in range(1, _READ_ATTEMPTS + 1):
            before, folder = self._manifests(), links / str(attempt)
            folder.mkdir()
            with ExitStack() as held:
                newest_first = sorted(self.path.iterdir(), key=lambda file: (len(file.stem), file.stem), reverse=True)
                tables = [file for file in newest_first if file.suffix == ".sst"]
                left = set(tables[descriptors.held_tables(self._stores) :])
                for file in newest_first:
                    with suppress(FileNotFoundError):
                        if file in left:
                            (folder / file.name).symlink_to(file.resolve())
                        elif file.suffix in (".sst", ".log"):
                            number = held.enter_context(file.open("rb", buffering=0)).fileno()
                            (folder / file.name).symlink_to(f"/proc/self/fd/{number}")
                        elif file.name.startswith(("CURRENT", "MANIFEST", "IDENTITY")):
                            shutil.copyfile(file, folder / file.name)
                if before == self._manifests():
                    db = _open(folder, True, self._stores)
                    self._held = held.pop_all()
                    return db
            time.sleep(0.001 * attempt)
        raise StoreError(f"the store at {self.path} changes too fast to be read; try again")

    def _family(self, key: bytes) -> Any:
        return self._hot if key[:1] in HOT_PREFIXES else self._db

    def _manifests(self) -> list[tuple[str, int]]:
        with suppress(FileNotFoundError):
            return sorted((file.name, file.stat().st_size) for file in self.path.glob("MANIFEST-*"))
        return []

    @contextmanager
    def _failures(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (StoreError, MemoryError):
            raise
        except Exception as error:  # rocksdict raises the bare class
            text = str(error)
            if "lock" in text.lower() and ("temporarily unavailable" in text or "current process" in text):
                raise StoreError(
                    f"the store at {self.path} is in use by another process; stop it, or give another --state folder"
                ) from error
            remedy = ""
            if any(cause in text for cause in ("No space", "Read-only", "Permission", "quota", "too large")):
                remedy = ". Nothing committed is lost: make the disk writable or free some space, and run again"
            elif "Too many open files" in text or (self._links and "No such file" in text and ".sst" in text):
                remedy = f". It may open {descriptors.limit():,} files; raise `ulimit -Hn`, and run again"
            raise StoreError(f"cannot {verb} the store at {self.path}: {text}{remedy}") from error

    def get(self, key: bytes) -> bytes | None:
        return self.get_all([key])[0]

    def get_all(self, keys: list[bytes]) -> list[bytes | None]:
        with self._failures("read"):
            if not keys or keys[0][:1] not in REREAD_PREFIXES:
                return self._family(keys[0]).get(keys) if keys else []
            values = list(map(self._written.get, keys))
            missing = [i for i, value in enumerate(values) if value is None]
            for i, value in zip(missing, self._family(keys[0]).get([keys[i] for i in missing]), strict=True):
                values[i] = value
            return values

    def require_all(self, keys: list[bytes]) -> list[bytes]:
        values: list[Any] = self.get_all(keys)
        if None in values:
            raise StoreError(f"the store at {self.path} is damaged: key {keys[values.index(None)].hex()} is missing")
        return values

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The entries under a prefix, in order. Close the iterator before the database: it holds the lock."""
        with self._failures("read"):
            cursor = self._family(prefix).iter()
            cursor.seek(max(prefix, start))
            while cursor.valid() and (key := cursor.key()).startswith(prefix):
                yield key, cursor.value()
                cursor.next()
            cursor.status()

    def entries(self) -> Iterator[tuple[bytes, bytes]]:
        for prefix in range(256):
            yield from self.scan(bytes([prefix]))

    def write(self, writes: Writes, *, sync: bool) -> None:
        options = rocksdict.WriteOptions()
        options.sync = sync
        with self._failures("write"):
            batch, hot = rocksdict.WriteBatch(raw_mode=True), self._db.get_column_family_handle(_HOT)
            put, delete = batch.put, batch.delete
            try:
                for keys, values in writes.runs:
                    family = hot if keys[0][:1] in HOT_PREFIXES else None
                    if values is None:
                        for key in keys:
                            delete(key, family)
                    else:
                        for key, value in zip(keys, values, strict=True):
                            put(key, value, family)
                self._db.write(batch, options)
            finally:
                hot = family = None  # in a traceback they would keep the store locked
        self._remember(writes)

    def sync(self) -> None:
        """Makes all writes so far durable. Unlike a synced write, it lets other threads run meanwhile."""
        with self._failures("write"):
            self._db.flush_wal(True)

    def _remember(self, writes: Writes) -> None:
        """The next steps often want the same pages and logs, and a read from RocksDB costs several copies."""
        written = self._written
        for keys, values in writes.runs:
            if keys[0][:1] in REREAD_PREFIXES:
                self._written_bytes -= sum(len(written.pop(key, b"")) for key in keys)
                if values is not None:
                    written.update(zip(keys, values, strict=True))
                    self._written_bytes += sum(map(len, values))
        if self._written_bytes + 200 * len(written) > _WRITTEN_BYTES // self._stores:
            written.clear()
            self._written_bytes = 0

    def close(self) -> None:
        # Closing flushes, which fails for a reader or on a full disk. The log already holds every commit.
        for handle in (self._hot, self._db):
            with suppress(Exception):
                handle.close()
        self._held.close()
        if self._links:
            self._links.cleanup()
