"""FITS tables and VOTables, through astropy."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from stream_xmatch._errors import InputError
from stream_xmatch._inputs.batches import Piece
from stream_xmatch._inputs.options import ReadOptions, choices
from stream_xmatch._inputs.problems import listed, shown
from stream_xmatch._inputs.tables.arrays import to_arrow
from stream_xmatch._inputs.tables.columnar import flat_piece
from stream_xmatch._inputs.tables.convert import Converter
from stream_xmatch._inputs.tables.slab import SLAB_ROWS, Column
from stream_xmatch._inputs.tables.text import as_utf8, utf8_blocks
from stream_xmatch._limits import MAX_NESTING, MAX_VOTABLE_BYTES
from stream_xmatch._model import arrow

_SLAB_BYTES = 32 << 20
_DECLARATION = re.compile(rb"\s*<\?xml[^>]*\?>")


@contextmanager
def _parsing(name: str, kind: str) -> Iterator[None]:
    """Astropy warns of every departure from a standard, and has no one exception for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{name} cannot be read as {kind}; it may be damaged or cut short: {cause}") from error


def _choose(tables: Sequence[tuple[str, int]], read: ReadOptions, name: str) -> int:
    """`tables` has the name and row count of each."""
    if not tables:
        raise InputError(f"{name} holds no table")
    filled = [i for i, (_, rows) in enumerate(tables) if rows]
    for choice in choices(read.table):
        named = [i for i, (title, _) in enumerate(tables) if title.lower() == choice.lower()]
        if len(named) > 1:
            numbers = ", ".join(str(i + 1) for i in named)
            raise InputError(f"{name} has several tables named {shown(choice)}; give --table one of {numbers}")
        if named:
            return named[0]
        if choice.isascii() and choice.isdigit() and 1 <= int(choice[:9]) <= len(tables):
            return int(choice) - 1
    if len(tables) == 1 or (len(filled) <= 1 and not read.table):
        return filled[0] if filled else 0
    problem = f"has no table {shown(choices(read.table)[0])}" if read.table else f"holds {len(tables)} tables"
    offers = listed([f"{i + 1}: {tables[i][0]} ({tables[i][1]} rows)" for i in filled], 8)
    raise InputError(f"{name} {problem}. Choose one with --table NAME or --table NUMBER, from {offers}")


def _pieces(
    columns: list[Column], rows: int, step: int, take: Callable[[int, slice], arrow.Arrow], read: ReadOptions, name: str
) -> Iterator[tuple[Piece, float]]:
    converter = Converter(columns, read, name)
    for at in range(0, rows, step):
        arrays = {}
        for i in converter.needed:
            try:
                arrays[i] = take(i, slice(at, at + step))
            except ValueError as error:
                raise InputError(f"{name}: the column {shown(columns[i].name)} {error}") from error
        yield flat_piece(converter, arrays, columns, name, at), min((at + step) / rows, 1.0)


def read_fits(path: Path, read: ReadOptions, name: str) -> Iterator[tuple[Piece, float]]:
    from astropy.io import fits

    with path.open("rb") as file:
        with _parsing(name, "FITS"):
            hdus = fits.open(file, memmap=True, character_as_bytes=True)
            tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
            hdu = tables[_choose([(str(t.name), t.header["NAXIS2"]) for t in tables], read, name)]
            header = hdus[0].header.copy()
            header.update({key: hdu.header[key] for key in ("RADESYS", "EQUINOX", "TIMESYS") if key in hdu.header})
            frame, scale = _fits_frame(header), str(header.get("TIMESYS", ""))
            columns = [
                Column(c.name or "", c.unit or "", str(hdu.header.get(f"TUCD{i + 1}", "")), frame, scale)
                for i, c in enumerate(hdu.columns)
            ]
            rows, width = hdu.header["NAXIS2"], hdu.header["NAXIS1"]
            if hdu.fileinfo()["datLoc"] + rows * width > path.stat().st_size:
                raise InputError(f"{name} is cut short: its header promises {rows} rows")

        def take(i: int, part: slice) -> arrow.Arrow:
            with _parsing(name, "FITS"):
                data = hdu.data[part]
                raw, column = np.asarray(data).view(np.ndarray)[data.dtype.names[i]], hdu.columns[i]
                values, mask = data.field(i), None
                if isinstance(hdu, fits.TableHDU):  # its numbers are text, and a blank one is not a zero
                    mask = np.isin(np.char.strip(raw), [b"", str(column.null or "").strip().encode()])
                elif column.null is not None and raw.dtype.kind in "iu":
                    mask = raw == column.null
                if values.dtype.kind in "SU":
                    values = np.char.rstrip(raw, b" ")
            return to_arrow(np.asarray(values), mask)

        yield from _pieces(columns, rows, max(min(SLAB_ROWS, _SLAB_BYTES // max(width, 1)), 100), take, read, name)


def _fits_frame(header: Any) -> str:
    system, year = str(header.get("RADESYS", "")).strip().lower(), header.get("EQUINOX")
    if not isinstance(year, int | float) or system == "icrs":
        return system
    system = system or ("fk4" if year < 1984 else "fk5")
    return f"{system} {'B' if system == 'fk4' else 'J'}{year:g}"


def _votable_text(stream: IO[bytes], read: ReadOptions, name: str) -> bytes:
    """The document in UTF-8."""
    head = stream.peek(200)[:200] if isinstance(stream, io.BufferedReader) else b""
    declared = re.search(rb"""<\?xml[^>]*encoding=["']([-\w]+)""", head)
    encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else read.encoding
    text = bytearray()
    for block in utf8_blocks(stream, encoding, name):
        text += block
        if len(text) > MAX_VOTABLE_BYTES:
            raise InputError(f"{name} is over the limit of {MAX_VOTABLE_BYTES >> 20} MiB for a VOTable; use FITS")
    data = as_utf8(bytes(text), name, [])
    declaration = _DECLARATION.match(data)
    return b'<?xml version="1.0" encoding="utf-8"?>' + data[declaration.end() if declaration else 0 :]


def _check_votable(data: bytes, name: str) -> None:
    """Refuses what would make astropy fetch another file, expand entities or recurse without end."""
    from xml.parsers import expat

    parser, depth = expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_NESTING:
            raise InputError(f"{name} nests more than {MAX_NESTING} deep")
        if depth == 1 and not tag.endswith("VOTABLE"):
            raise InputError(f"{name} is XML or HTML, but not a VOTable")
        if tag.endswith("STREAM") and "href" in attributes:
            raise InputError(f"{name} keeps its rows in another file, {shown(attributes['href'])}; give that one")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(*_: Any) -> None:
        raise InputError(f"{name} declares XML entities, which a VOTable has no need of")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    parser.Parse(data, True)


def read_votable(stream: IO[bytes], read: ReadOptions, name: str) -> Iterator[Piece]:
    from astropy.io import votable

    with _parsing(name, "a VOTable"):
        data = _votable_text(stream, read, name)
        _check_votable(data, name)
        document = votable.parse(io.BytesIO(data), verify="ignore")
        tables = list(document.iter_tables())
        table = tables[_choose([(t.name or t.ID or "", len(t.array)) for t in tables], read, name)]
        frames = {
            system.ID: f"{(system.system or '').lower().removeprefix('eq_')} {system.equinox or ''}".strip()
            for system in document.iter_coosys()
        }
        scales = {system.ID: system.timescale or "" for system in document.iter_timesys()}
        columns = [
            Column(f.name or f.ID, str(f.unit or ""), f.ucd or "", frames.get(f.ref, ""), scales.get(f.ref, ""))
            for f in table.fields
        ]

    def take(i: int, part: slice) -> arrow.Arrow:
        return to_arrow(table.array[table.array.dtype.names[i]][part])

    for piece, _ in _pieces(columns, len(table.array), SLAB_ROWS, take, read, name):
        yield piece
