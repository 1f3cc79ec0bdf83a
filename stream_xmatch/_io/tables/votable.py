"""VOTables, through astropy."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_NESTING, MAX_VOTABLE_BYTES
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import shown
from stream_xmatch._io.tables.astro import Part, chosen, parsing, pieces
from stream_xmatch._io.tables.blocks import BLOCK_ROWS, NOTHING, Column
from stream_xmatch._io.tables.declared import Declared, lone_systems, of_exposure, votable_systems
from stream_xmatch._io.tables.text import as_utf8, utf8_blocks

_DECLARATION = re.compile(rb"\s*<\?xml[^>]*\?>")


def _votable_text(stream: IO[bytes], read: ReadOptions, name: str) -> bytes:
    """The document in UTF-8."""
    head = stream.peek(200)[:200] if isinstance(stream, io.BufferedReader) else b""
    declared = re.search(rb"""<\?xml[^>]*encoding=["']([-\w]+)""", head)
    encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    text = bytearray()
    for block in utf8_blocks(stream, read, name, encoding):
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

    with parsing(name, "a VOTable"):
        data = _votable_text(stream, read, name)
        _check_votable(data, name)
        document = votable.parse(io.BytesIO(data), verify="ignore")
        tables, systems = list(document.iter_tables()), votable_systems(document)
        claimed = {ref for table in tables for ref in _references(table).values()}
        around = dict(_systems_around(document, set()))
        numbers = chosen([(t.name or t.ID or "", len(t.array), [f.name for f in t.fields]) for t in tables], read, name)
        parts = [_part(tables[i], systems, around[id(tables[i])] - claimed) for i in numbers]
    yield from (piece for piece, _ in pieces(parts, read, name))


def _systems_around(element: Any, outer: set[str]) -> Iterator[tuple[int, set[str]]]:
    """For each table, by identity: the ids of the systems of its own resource and of those around that."""
    inner = outer | {system.ID for system in (*element.coordinate_systems, *element.time_systems)}
    yield from ((id(table), inner) for table in getattr(element, "tables", ()))
    for resource in element.resources:
        yield from _systems_around(resource, inner)


def _references(table: Any) -> dict[str, str]:
    """For each field's id, that of the system which it refers to, itself or through a group."""
    grouped = {entry.ref: group.ref for group in table.iter_groups() for entry in group.entries if group.ref}
    return grouped | {field.ID: field.ref for field in table.fields if field.ref}


def _part(table: Any, systems: dict[str, Declared], unclaimed: set[str]) -> Part:
    of_file = lone_systems(systems[key] for key in unclaimed)
    parameters = {str(each.name): np.asarray(each.value).tolist() for each in table.params}
    of_file = replace(of_file, of_exposure=of_exposure(parameters))
    own = {field: systems.get(ref, NOTHING) for field, ref in _references(table).items()}
    columns = [
        Column(f.name or f.ID, str(f.unit or ""), f.ucd or "", f.description or "", own.get(f.ID, NOTHING), of_file)
        for f in table.fields
    ]
    return Part(columns, len(table.array), BLOCK_ROWS, lambda i, rows: table.array[table.array.dtype.names[i]][rows])
