"""What FITS and VOTable share: astropy reads them, and a file may hold several tables."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions, choices
from stream_xmatch._io.problems import listed, shown
from stream_xmatch._io.tables.arrays import any_to_arrow, to_arrow
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.columnar import flat_piece
from stream_xmatch._io.tables.convert import Converter

_ALL = "all"


@dataclass(frozen=True)
class Part:
    """One table of a file."""

    columns: list[Column]
    rows: int
    step: int  # rows to read at once
    take: Callable[[int, slice], Any]  # some rows of a column


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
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


def chosen(tables: Sequence[tuple[str, int, list[str]]], read: ReadOptions, name: str) -> list[int]:
    """The tables to read as one. Each is given by its name, its row count and its columns' names."""
    if not tables:
        raise InputError(f"{name} holds no table")
    filled = [i for i, (_, rows, _) in enumerate(tables) if rows]
    asked: list[int] = []
    for choice in choices(read.table):
        found = [i for i, (title, _, _) in enumerate(tables) if title.lower() == choice.lower()]
        if not found and choice.isascii() and choice.isdigit() and 1 <= int(choice[:9]) <= len(tables):
            found = [int(choice) - 1]
        if found := found or filled * (choice.lower() == _ALL):
            read.note_effect(f"table {choice}")
            asked += found
    if asked:
        return sorted(set(asked))
    # Tables of one name and the same columns are parts of a whole, such as the chips of a mosaic.
    kinds = {(tables[i][0], *tables[i][2]) for i in filled}
    if len(tables) == 1 or (not read.table and (len(filled) <= 1 or (len(kinds) == 1 and tables[filled[0]][0]))):
        return filled or [0]
    problem = f"has no table {shown(choices(read.table)[0])}" if read.table else f"holds {len(tables)} tables"
    offers = listed([f"{i + 1}: {tables[i][0]} ({tables[i][1]} rows)" for i in filled], 8)
    raise InputError(
        f"{name} {problem}. Choose with --table NAME or --table NUMBER, from {offers}. "
        f"--table {_ALL} reads them as one catalog"
    )


def pieces(parts: list[Part], read: ReadOptions, name: str) -> Iterator[tuple[Piece, float]]:
    """Rows are counted on from one part to the next."""
    converter = Converter(parts[0].columns, read, name, in_parts=len(parts) > 1)
    done, total = 0, sum(part.rows for part in parts)
    for number, part in enumerate(parts):
        if number:
            converter.remap(part.columns)
        for at in range(0, part.rows, part.step):
            arrays, needed = {}, converter.needed
            for i in converter.wanted:
                try:
                    arrays[i] = (to_arrow if i in needed else any_to_arrow)(part.take(i, slice(at, at + part.step)))
                except ValueError as error:
                    raise InputError(f"{name}: the column {shown(part.columns[i].name)} {error}") from error
            piece = flat_piece(converter, arrays, part.columns, name, done)
            done += piece.records
            yield piece, done / total
