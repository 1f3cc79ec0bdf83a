"""Text tables. A regular block of lines goes through Arrow; any other is taken line by line."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from stream_xmatch._base.limits import MAX_LINE_BYTES
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Reject
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.tables.blocks import RowBlock
from stream_xmatch._io.tables.cells import TEXT_FIELDS
from stream_xmatch._io.tables.convert import Converter
from stream_xmatch._io.tables.dialects import WHITESPACE, Dialect, is_filler
from stream_xmatch._io.tables.headers import find_dialect
from stream_xmatch._io.tables.text import IdleLines, line_blocks

_MOST_HEADER_LINES = 20_000
_MOST_LINES_IN_A_CELL = 100
_COMMENT = re.compile(rb"(?m)^[ \t]*#")
_GUARDED = r"^'('*[=+\-@\t\r])"  # the inverse of what the CSV writer does


def read_delimited(stream: IO[bytes], read: ReadOptions, name: str) -> Iterator[Piece]:
    blocks = line_blocks(stream, read, name)
    first = next(blocks, b"")
    lines = list(islice(io.BytesIO(first), _MOST_HEADER_LINES))
    dialect = find_dialect([line.decode().rstrip("\r\n") for line in lines], read, name)
    reader = _Reader(dialect, Converter(dialect.columns, read, name), name, read.keep_columns)
    idle = IdleLines(name)
    for block in chain([first[sum(map(len, lines[: dialect.first_row])) :]], blocks):
        before = reader.line
        yield (piece := reader.piece(block, last=False))
        idle.count(block, reader.line - before, piece.records)
    if reader.unfinished:
        yield reader.piece(b"", last=True)


def _from_json(cell: str | None) -> str:
    """A cell that is not a JSON string, such as a list of numbers, stays as it is."""
    if cell and cell.startswith('"'):
        with suppress(ValueError):
            return str(json.loads(cell).encode(errors="replace").decode())
    return cell or ""


class _Reader:
    def __init__(self, dialect: Dialect, converter: Converter, name: str, all_as_text: bool) -> None:
        self._dialect, self._converter, self._name, self._all_as_text = dialect, converter, name, all_as_text
        self.line = dialect.first_row + 1  # the number of the next block's first line
        self.unfinished = b""  # lines of a quoted cell that the next block may close

    @property
    def _text_columns(self) -> set[int]:
        if self._all_as_text:
            return set(self._converter.wanted)
        return {
            pick.index for field, pick in self._converter.picks.items() if field in TEXT_FIELDS
        } | self._converter.carried

    def piece(self, block: bytes, last: bool) -> Piece:
        block, self.unfinished = self.unfinished + block, b""
        count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))
        row_block = self._regular(block, count) or self._line_by_line(block, last)
        self.line += count - self.unfinished.count(b"\n")
        arrays = dict(row_block.arrays)
        if self._dialect.spreadsheet and b"'" in block:
            for i in self._text_columns:
                arrays[i] = pc.replace_substring_regex(arrays[i], _GUARDED, r"\1")
        for i in arrays.keys() & self._dialect.json_columns:
            if arrow.is_text(arrays[i]):
                arrays[i] = arrow.from_text([*map(_from_json, arrays[i].to_pylist())])
        return self._converter.piece(replace(row_block, arrays=arrays))

    def _regular(self, block: bytes, count: int) -> RowBlock | None:
        """The block, if each line is one row that needs no trimming."""
        dialect, picks = self._dialect, self._converter.picks
        if dialect.is_fixed_width or not count or (b"#" in block and _COMMENT.search(block)):
            return None
        quoted, data = b'"' in block, block
        if quoted and block.count(b'"') % 2:
            return None
        if dialect.delimiter == WHITESPACE and not quoted:
            data = b"\n".join(b" ".join(line.split()) for line in block.split(b"\n"))
        elif dialect.delimiter == WHITESPACE and (b"  " in block or b"\t" in block):
            return None
        arrays = self._parse(data, self._text_columns) or self._parse(data, set(self._converter.wanted))
        if arrays is None or len(ra := arrays[picks["ra"].index]) != count:
            return None
        # Blank rows, rules and repeated headers have no number for RA.
        if not arrow.matches(ra, r"^\W*[0-9]").all() if arrow.is_text(ra) else ra.null_count:
            return None
        if quoted or b" " in block or b"\t" in block or not block.isascii():
            untrimmed = r"^[\s\pZ]|[\s\pZ]$"
            if any(arrow.matches(array, untrimmed).any() for array in arrays.values() if arrow.is_text(array)):
                return None
        lines, name, first = cache(lambda: block.split(b"\n")), self._name, self.line
        return RowBlock(arrays, lambda row: (f"{name}:{first + row}", lines()[row].removesuffix(b"\r")))

    def _parse(self, data: bytes, as_text: set[int]) -> dict[int, arrow.Arrow] | None:
        needed = self._converter.wanted
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(len(self._dialect.columns))],
                    block_size=len(data) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=[str(i) for i in needed],
                    column_types={str(i): pa.large_string() if i in as_text else pa.float64() for i in needed},
                    null_values=[""],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return {i: arrow.plain(column) for i, column in zip(needed, table.columns, strict=True)}

    def _line_by_line(self, block: bytes, last: bool) -> RowBlock:
        dialect, needed, wanted, name = self._dialect, self._converter.needed, self._converter.wanted, self._name
        lines = block.decode().split("\n")[:-1]
        width = len(dialect.columns)
        named = max(i + 1 for i, column in enumerate(dialect.columns) if column.name or i in needed)
        header = list(dialect.header)
        rows: list[list[str]] = []
        sources: list[tuple[int, str]] = []
        row_records: list[int] = []
        rejects: list[tuple[int, Reject]] = []
        at = 0
        while at < len(lines):
            start, line = at, lines[at].removesuffix("\r")
            at += 1
            if not line[:1].isalnum() and is_filler(line):
                continue
            cells, comment = dialect.cells(line), line.lstrip().startswith("#")
            if comment and (cells is None or len(cells) != width or not self._has_position(cells)):
                continue
            if cells is None:
                joined = self._continued(lines, start)
                if joined is not None:
                    cells, line, at = joined
                elif not last and len(lines) - start < _MOST_LINES_IN_A_CELL:
                    self.unfinished = "".join(f"{line}\n" for line in lines[start:]).encode()
                    break
            if cells == header:
                continue
            if cells is None:
                problem = "a quote is opened and never closed"
            elif comment:
                problem = "the row starts with #, as a comment does; if that is part of its first cell, quote the cell"
            elif len(cells) < named or any(cells[width:]):
                problem = f"the row has {len(cells)} cells, and the header has {width}"
            else:
                row_records.append(len(rows) + len(rejects))
                rows.append([cells[i] if i < len(cells) else "" for i in wanted])
                sources.append((self.line + start, line))
                continue
            reject = Reject(f"{name}:{self.line + start}", "malformed", problem, line.encode())
            rejects.append((len(rows) + len(rejects), reject))
        return RowBlock(
            {i: arrow.from_text([row[place] for row in rows]) for place, i in enumerate(wanted)},
            lambda row: (f"{name}:{sources[row][0]}", sources[row][1].encode()),
            len(rows) + len(rejects),
            np.array(row_records, np.int64),
            rejects,
        )

    def _has_position(self, cells: list[str]) -> bool:
        return all(re.match(r"\W*[0-9]", cells[self._converter.picks[field].index]) for field in ("ra", "dec"))

    def _continued(self, lines: list[str], start: int) -> tuple[list[str], str, int] | None:
        """The cells, text and end of a row with line breaks in a quoted cell, if it ends as a proper row."""
        text = lines[start]
        for at in range(start + 1, min(start + _MOST_LINES_IN_A_CELL, len(lines))):
            text += "\n" + lines[at]
            if len(text) > MAX_LINE_BYTES:
                break
            if '"' in lines[at] and (cells := self._dialect.cells(text.removesuffix("\r"))) is not None:
                whole = len(cells) == len(self._dialect.columns) and text.count('"') % 2 == 0
                return (cells, text.removesuffix("\r"), at + 1) if whole else None
        return None
