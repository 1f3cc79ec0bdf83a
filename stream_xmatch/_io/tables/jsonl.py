"""JSON Lines: one object for each detection, or one alert packet as JSON."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any, cast

import numpy as np

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_JSON_ARRAY_BYTES, MAX_SCHEMA_FIELDS
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Reject
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.surveys.survey import Survey
from stream_xmatch._io.tables.alerts import Point, flat_rows, points_in, with_their_points
from stream_xmatch._io.tables.blocks import BLOCK_ROWS, UNTYPED, Column, Faults, RowBlock
from stream_xmatch._io.tables.convert import Converter
from stream_xmatch._io.tables.text import IdleLines, line_blocks, utf8_blocks

_FLAGS = ("solar_system", "withdrawn", "forced", "sign", "flagged", "is_limit")
_BETWEEN = re.compile(r"[\s,]*")


def _fraction(text: str) -> str:
    """In JSON 12.0 is the number 12, but a longer one may have been rounded and must be seen as it is."""
    return text.removesuffix(".0") if len(text) < 18 else text


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        raise ValueError("a key is given twice")
    return result


# Numbers stay text, so that no id passes through a float.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=_fraction, parse_constant=str, object_pairs_hook=_object)


def _as_text(cell: Any) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)


def _parsed(line: str, read: ReadOptions) -> tuple[dict[str, Any], Survey | None]:
    """With the survey, if it is a whole alert."""
    value = _DECODER.decode(line)
    if not isinstance(value, dict):
        raise ValueError("it is not an object")
    return value, next((each for each in read.known_surveys if isinstance(value.get(each._own), dict)), None)


def _elements(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The elements of one JSON array, each as a line."""
    parts, size = [], 0
    for block in blocks:
        parts.append(block)
        if (size := size + len(block)) > MAX_JSON_ARRAY_BYTES:
            raise InputError(f"{name} is a JSON array of over {MAX_JSON_ARRAY_BYTES >> 20} MiB; save it as JSON Lines")
    text = b"".join(parts).decode(errors="replace").lstrip("\ufeff \t\r\n")
    at = 1
    try:
        while text[(at := _BETWEEN.match(text, at).end())] != "]":  # type: ignore[union-attr]
            end = _DECODER.raw_decode(text, at)[1]
            yield text[at:end].replace("\n", " ").encode()
            at = end
    except (ValueError, IndexError, RecursionError) as error:
        raise InputError(f"{name} is not a whole JSON array: {error}") from error
    if text[at + 1 :].strip():
        raise InputError(f"{name} is not JSON Lines, and has more than one JSON array")


def read_json_array(stream: IO[bytes], read: ReadOptions, name: str) -> Iterator[Piece]:
    blocks = utf8_blocks(stream, read, name)
    reader, elements = _Reader(read, name), _elements(name, blocks)
    while lines := list(islice(elements, BLOCK_ROWS)):
        yield reader.piece(lines)


def read_json_lines(stream: IO[bytes], read: ReadOptions, name: str) -> Iterator[Piece]:
    reader, idle = _Reader(read, name), IdleLines(name)
    for block in line_blocks(stream, read, name):
        lines = block.split(b"\n")[:-1]
        yield (piece := reader.piece(lines))
        idle.count(block, len(lines), piece.records)


class _Reader:
    def __init__(self, read: ReadOptions, name: str) -> None:
        self._read, self._name = read, name
        self._keys: dict[str, Any] = {}  # all seen so far, as a line may leave out those with no value
        self._converter: Converter | None = None
        self._line = 1

    def piece(self, lines: list[bytes]) -> Piece:
        rows: list[dict[str, Any]] = []
        sources: list[tuple[int, int]] = []  # each row's record and line
        rejects: list[tuple[int, Reject]] = []
        points: dict[Survey, list[Point]] = {}
        name, first, records, known = self._name, self._line, 0, len(self._keys)
        self._line += len(lines)
        for at, line in enumerate(lines):
            if not line.strip(b" \t\r\x1a\x1e"):
                continue
            try:
                value, survey = _parsed(line.decode().strip("\x1e"), self._read)
                if survey:
                    points.setdefault(survey, []).extend(points_in(value, records, survey, self._read))
                for row in flat_rows(value, survey, self._read) if survey else [value]:
                    rows.append(row)
                    sources.append((records, at))
                    self._keys.update(row)
            except (ValueError, RecursionError) as error:
                reason = f"the line is not one JSON object: {error}"
                rejects.append((records, Reject(f"{name}:{first + at}", "malformed", reason, line.rstrip(b"\r"))))
            records += 1
        converter, keys = self._mapped(known, rejects), list(self._keys)
        others = set(converter.wanted) - {pick.index for pick in converter.picks.values()}
        arrays = {i: arrow.from_text([_as_text(row.get(keys[i])) for row in rows]) for i in others}
        faults: Faults = {}

        def is_series(row: dict[str, Any]) -> bool:
            return "mjd" in converter.picks and type(row.get(keys[converter.picks["mjd"].index])) is list

        for field, pick in converter.picks.items():
            cells = [row.get(keys[pick.index]) for row in rows]
            for i, cell in enumerate(cells):
                if type(cell) is not str:
                    is_kept = field in _FLAGS if type(cell) is bool else type(cell) is list and is_series(rows[i])
                    cells[i] = _as_text(cell) if is_kept else ""
                    if cell is not None and not is_kept and not pick.vague:
                        faults[i] = "unreadable", f"{pick.column.name} is neither a number nor text"
            arrays[pick.index] = arrow.from_text(cast(list[str], cells))

        def trace(row: int) -> tuple[str, bytes]:
            return f"{name}:{first + sources[row][1]}", lines[sources[row][1]].rstrip(b"\r")

        row_records = np.array([record for record, _ in sources], np.int64)
        piece = converter.piece(RowBlock(arrays, trace, records, row_records, rejects), faults)
        for own, found in points.items():
            piece = with_their_points(piece, own, found)
        return piece

    def _mapped(self, known: int, rejects: list[tuple[int, Reject]]) -> Converter:
        if not self._keys:
            cause = f" ({rejects[0][1].origin}: {rejects[0][1].reason})" if rejects else ""
            raise InputError(f"{self._name} is not JSON Lines, which has one whole object on each line{cause}")
        if self._keys.keys() >= {"object_id", "version", "added", "removed"}:
            raise InputError(f"{self._name} holds association events, not detections; `export` writes those")
        if len(self._keys) > MAX_SCHEMA_FIELDS:
            raise InputError(f"{self._name} has more than {MAX_SCHEMA_FIELDS:,} different keys")
        columns = [Column(key, kind=UNTYPED) for key in self._keys]
        if self._converter is None:
            self._converter = Converter(columns, self._read, self._name)
        elif len(columns) > known:
            self._converter.remap(columns)
        return self._converter
