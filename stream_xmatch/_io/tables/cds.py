"""The byte-by-byte descriptions of journals' and CDS's tables.

Astropy reads the description. Its reader of the rows would hold the whole file, give up at the first bad cell, and
read a declination of -00 as 0.
"""

import fnmatch
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_LINE_BYTES
from stream_xmatch._io.frames import frame_in
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.declared import Declared
from stream_xmatch._io.tables.dialects import Dialect

_TITLE = re.compile(r"Byte-by-byte Description of file:(.*)", re.IGNORECASE)
_RULE = re.compile(r"(-{6,}|={7,})\s*")
_KINDS = {"I": "int64", "F": "float64", "E": "float64", "A": "string"}
_VIZIER_COLUMN = re.compile(r"#Column\t([^\t]+)\t[^\t]*\t([^\t]*)(?:\t\[ucd=([^\]]*)\])?\s*")
_EPOCH = re.compile(r"\bep(?:och)?\s*=?\s*[JB]?([12][0-9]{3}(?:\.[0-9]+)?)", re.IGNORECASE)
_EQUINOX = re.compile(r"\b(B?1(?:950|900|875|855)|J?2000|ICRS)\b", re.IGNORECASE)


def in_file(lines: list[str], name: str) -> Dialect | None:
    """For a table that begins with its own description."""
    start = next((i for i, line in enumerate(lines) if _TITLE.match(line)), None)
    if start is None:
        return None
    first_row = max((i + 1 for i, line in enumerate(lines) if _RULE.fullmatch(line)), default=len(lines))
    if sum(bool(_TITLE.match(line)) for line in lines) > 1 or any(line.startswith("(End)") for line in lines[-3:]):
        raise InputError(f"{name} only describes tables. Give one of those, and leave this beside it, named ReadMe")
    return _dialect(lines[start:first_row], first_row, name)


def in_readme(name: str) -> Dialect | None:
    """For a table that a ReadMe beside it describes."""
    readme, file = Path(name).with_name("ReadMe"), Path(name).name.removesuffix(".gz")
    if not readme.is_file():
        return None
    with readme.open(errors="replace") as text:
        lines = text.read(MAX_LINE_BYTES).splitlines()
    for i, line in enumerate(lines):
        title = _TITLE.match(line)
        if title and any(fnmatch.fnmatchcase(file, pattern) for pattern in re.split("[, ]+", title[1])):
            return _dialect(lines[i:], 0, str(readme))
    return None


def _dialect(lines: list[str], first_row: int, name: str) -> Dialect:
    from astropy.io import ascii

    header = ascii.get_reader(reader_cls=ascii.Cds).header
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header.data.fill_values = []
            header.get_cols([line for line in lines if line.strip()])
    except (ValueError, IndexError) as error:
        raise InputError(f"{name} has a byte-by-byte description that cannot be read: {error}") from error
    spans = tuple((column.start, column.end) for column in header.cols)
    nulls = tuple(getattr(column, "null", "") for column in header.cols)
    return Dialect([_column(column) for column in header.cols], first_row, spans=spans, nulls=nulls)


def _column(described: Any) -> Column:
    unit, words = str(described.unit or ""), described.description
    kind = _KINDS.get(described.raw_type[:1].upper(), "string")
    return Column(described.name, unit, description=words, of_file=_explained(words), kind=kind)


def _explained(words: str) -> Declared:
    """CDS gives a position's equinox and epoch only in its explanation."""
    equinox, epoch = _EQUINOX.search(_EPOCH.sub("", words)), _EPOCH.search(words)
    return Declared(frame_in(equinox[1]) if equinox else None, float(epoch[1]) if epoch else None)


def with_vizier_comments(columns: list[Column], lines: list[str]) -> list[Column]:
    """VizieR's TSV describes each column in a comment above the header."""
    described = {found[1]: found for found in map(_VIZIER_COLUMN.fullmatch, lines) if found}

    def with_comment(column: Column) -> Column:
        if not (found := described.get(column.name)):
            return column
        words, ucd = found[2].strip(), found[3] or ""
        # These two would change the ids that are derived for the table.
        ucd = "" if ucd.lower().startswith(("meta.id", "time.")) else ucd
        return replace(column, description=words, ucd=ucd, of_file=_explained(words))

    return [*map(with_comment, columns)]
