"""How much a Parquet file unpacks to, found before Arrow unpacks any of it.

Arrow allocates whatever a page's header asks for, and has no call that shows those headers. The footer's sizes need not
agree with them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_DECOMPRESSED_BYTES, MAX_LINE_BYTES, MAX_MESSAGE_DETECTIONS, MAX_NESTING
from stream_xmatch._io.problems import shown

_BATCH_BYTES = 32 << 20  # of one column
_CELL_BYTES = 1024  # the mean of a batch. The longest id is a quarter of it
_HONEST_RATIO = 10  # some writers put a whole column in one page, which is harmless if the file is about as large
_DICTIONARY_PAGE, _PREFIX_ENCODING = 2, 7


@dataclass(frozen=True)
class _Page:
    start: int
    packed: int
    unpacked: int
    values: int
    is_dictionary: bool
    shares_prefixes: bool


def _varint(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = file.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("a number is too long")


def _signed(file: IO[bytes]) -> int:
    value = _varint(file)
    return (value >> 1) ^ -(value & 1)


def _struct(file: IO[bytes], depth: int = 0) -> dict[int, Any]:
    """The integers and structs of a Thrift compact struct, by field number. Page headers hold no collections."""
    fields: dict[int, Any] = {}
    number = 0
    while head := file.read(1)[0]:
        number, kind = number + (head >> 4) if head >> 4 else _signed(file), head & 15
        if kind in (4, 5, 6):
            fields[number] = _signed(file)
        elif kind == 8:
            file.seek(_varint(file), 1)
        elif kind == 12 and depth < MAX_NESTING:
            fields[number] = _struct(file, depth + 1)
        elif kind not in (1, 2):
            raise ValueError(f"a field has the type {kind}")
    return fields


def _pages(file: IO[bytes], chunk: Any) -> Iterator[_Page]:
    at = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    left = chunk.num_values
    while left > 0:
        file.seek(at)
        header = _struct(file)
        is_dictionary = header[1] == _DICTIONARY_PAGE
        detail = header.get({0: 5, _DICTIONARY_PAGE: 7, 3: 8}.get(header[1], 0), {})
        encoding = detail.get(4 if header[1] == 3 else 2)
        page = _Page(file.tell(), header[3], header[2], detail.get(1, 0), is_dictionary, encoding == _PREFIX_ENCODING)
        if min(page.packed, page.unpacked, page.values) < 0:
            raise ValueError("a size is negative")
        yield page
        at, left = page.start + page.packed, left - (0 if is_dictionary else page.values)


def _longest_entry(file: IO[bytes], page: _Page, codec: str) -> int:
    file.seek(page.start)
    data = file.read(page.packed)
    if codec != "UNCOMPRESSED":
        try:
            data = pa.decompress(data, page.unpacked, {"LZ4": "lz4_raw"}.get(codec, codec), asbytes=True)
        except (ValueError, OSError, pa.ArrowException):
            return page.unpacked  # Hadoop's framing of LZ4, or damage that Arrow will report
    at = longest = 0
    for _ in range(min(page.values, len(data) // 4)):
        size = int.from_bytes(data[at : at + 4], "little")
        at, longest = at + 4 + size, max(longest, size)
    return longest


def _row_bytes(file: IO[bytes], chunk: Any, rows: int, what: str) -> float:
    """The most that one row of a column chunk takes in memory, as a mean over any page."""
    is_text = chunk.physical_type in ("BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY")
    widest, values = 8.0, 0
    for page in _pages(file, chunk):
        if page.unpacked > max(MAX_DECOMPRESSED_BYTES, _HONEST_RATIO * page.packed):
            raise InputError(
                f"{what} has a page that unpacks to more than {MAX_DECOMPRESSED_BYTES >> 20} MiB; "
                "write the file with smaller pages or row groups"
            )
        values += 0 if page.is_dictionary else page.values
        if page.is_dictionary and chunk.physical_type == "BYTE_ARRAY":
            widest = max(widest, _longest_entry(file, page, chunk.compression))
        elif is_text:
            widest = max(widest, page.unpacked / (1 if page.shares_prefixes else max(page.values, 1)))
        if chunk.num_values > rows and page.values * 8 > MAX_DECOMPRESSED_BYTES:
            raise InputError(f"{what} has a page of lists with more than {MAX_DECOMPRESSED_BYTES // 8:,} entries")
    if values > MAX_MESSAGE_DETECTIONS * max(rows, 1):
        raise InputError(f"{what} has rows of more than {MAX_MESSAGE_DETECTIONS:,} entries")
    return widest * values / max(rows, 1)


def safe_batch_rows(file: IO[bytes], metadata: Any, leaves: Sequence[int], most: int, name: str) -> int:
    """How many rows of these columns may be unpacked at once. Raises InputError past a limit."""
    widest = 1.0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, leaves):
            what = f"{name}: the column {shown(chunk.path_in_schema)}"
            try:
                widest = max(widest, _row_bytes(file, chunk, group.num_rows, what))
            except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
                raise InputError(f"{what} has a page that cannot be read; the file may be damaged") from error
    return max(1, min(most, int(_BATCH_BYTES / widest)))


def check_cells(array: Any, column: str, name: str) -> None:
    """One long cell is an ordinary reject. A column of them would fill memory with rejects."""
    cells = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if cells.nbytes > MAX_LINE_BYTES + _CELL_BYTES * len(array):
        raise InputError(f"{name}: the cells of the column {shown(column)} unpack to more than 1 KiB each")
