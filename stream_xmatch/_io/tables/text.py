"""Text in any encoding and with any line ends, as blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Iterator
from typing import IO

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_IDLE_LINES, MAX_LINE_BYTES
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import shown, warn_once

BLOCK_BYTES = 4 << 20
_TYPICAL_LINE_BYTES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8"),
)  # fmt: skip
# Five bytes have no meaning in Windows-1252. Keeping them keeps different ids different.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def marked_encoding(head: bytes) -> str | None:
    """From a byte-order mark, or from the zero bytes that UTF-16 puts beside ASCII."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    if len(odd) >= 2 and 0 not in even and odd.count(0) > len(odd) // 2:
        return "utf-16-le"
    if len(odd) >= 2 and 0 not in odd and even.count(0) > len(even) // 2:
        return "utf-16-be"
    return None


def opening(head: bytes) -> str:
    """The first characters, to tell formats apart."""
    return head[:4096].decode(marked_encoding(head) or "latin-1", "replace").lstrip("\ufeff \t\r\n")


def utf8_blocks(stream: IO[bytes], read: ReadOptions, name: str, declared: str | None = None) -> Iterator[bytes]:
    data = stream.read(BLOCK_BYTES)
    if not (encoding := marked_encoding(data) or declared):
        read.note_effect("encoding")
        encoding = read.encoding or "utf-8"
    decoder = None if codecs.lookup(encoding).name == "utf-8" else codecs.getincrementaldecoder(encoding)()
    try:
        while data:
            yield data if decoder is None else decoder.decode(data).encode()
            data = stream.read(BLOCK_BYTES)
        if decoder is not None:
            yield decoder.decode(b"", True).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} text, or is cut short: {error}") from error


def _repaired(line: bytes, name: str, told: list[bytes]) -> bytes:
    try:
        line.decode()
    except UnicodeDecodeError:
        repaired = line.decode(errors="surrogateescape").translate(_WINDOWS)
        if not told:
            told.append(line)
            warn_once(f"{name} is not UTF-8, and is read as Windows-1252 ({shown(repaired)}); --encoding names another")
        return repaired.encode()
    return line


def as_utf8(block: bytes, name: str, told: list[bytes]) -> bytes:
    """Whole lines, with the bytes that are not UTF-8 taken as Windows-1252. `told` keeps it to one warning a file."""
    if block.isascii():
        return block
    # Joined files have a mark at the start of each.
    block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    try:
        block.decode()
    except UnicodeDecodeError:
        return b"\n".join(line if line.isascii() else _repaired(line, name, told) for line in block.split(b"\n"))
    return block


class IdleLines:
    """Refuses a file that is nearly all blank lines or comments. Compressed, a small one could take minutes."""

    def __init__(self, name: str) -> None:
        self._name, self._excess = name, 0

    def count(self, block: bytes, lines: int, records: int) -> None:
        long_lines = 0 if records else len(block) // _TYPICAL_LINE_BYTES
        self._excess += max(lines, long_lines) - records - 10 * records
        if self._excess > MAX_IDLE_LINES:
            raise InputError(f"{self._name} has over {MAX_IDLE_LINES:,} lines that are blank or comments; remove them")


def line_blocks(stream: IO[bytes], read: ReadOptions, name: str) -> Iterator[bytes]:
    """Each block ends with a line feed. A carriage return before one is left for the reader of the line."""
    rest, first, old_mac = b"", True, False
    told: list[bytes] = []

    for data in utf8_blocks(stream, read, name):
        if first:
            first, old_mac = False, b"\r" in data and data.count(b"\r", 0, 1 << 16) > 4 * data.count(b"\n", 0, 1 << 16)
        data = rest + (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if old_mac else data)
        end = data.rfind(b"\n") + 1
        if (data.find(b"\n") if end else len(data)) > MAX_LINE_BYTES:
            raise InputError(f"{name} has a line that is over the limit of {MAX_LINE_BYTES >> 20} MiB")
        if len(data) < BLOCK_BYTES:  # the end is near: keep a small file in one block
            rest = data
            continue
        rest = data[end:]
        if end:
            yield as_utf8(data[:end], name, told)
    if rest:
        yield as_utf8(rest if rest.endswith(b"\n") else rest + b"\n", name, told)
