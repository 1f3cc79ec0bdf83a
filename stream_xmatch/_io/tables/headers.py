"""Finding the header of a text table: CSV and its kin, whitespace tables, SExtractor, ECSV, IPAC and CDS.

Astropy's readers of these hold the whole file, and give up at the first bad cell, where we stream it and set that row
aside. So only the header is parsed here.
"""

import re
from dataclasses import replace
from itertools import pairwise

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.options import ReadOptions, choices
from stream_xmatch._io.problems import log, shown
from stream_xmatch._io.tables import cds
from stream_xmatch._io.tables.blocks import UNTYPED, Column
from stream_xmatch._io.tables.declared import Declared, from_keywords, keywords_in, of_exposure
from stream_xmatch._io.tables.dialects import WHITESPACE, Dialect, is_filler, split
from stream_xmatch._io.tables.finder import asked_for
from stream_xmatch._io.tables.names import AXES, meaning
from stream_xmatch._io.tables.units import is_unit

_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
_MOST_TITLE_LINES = 100
_MOST_COLUMNS = 20_000
_NUMERIC = re.compile(r"['\u2212+-]*[.,]?[0-9]")
_KEYWORD = re.compile(r"\\(\w+)\s*=\s*(\"[^\"]*\"|'[^']*'|[^/]*)")
_IPAC_KINDS = {"i": "int64", "l": "int64", "d": "float64", "f": "float64", "r": "float64", "c": "string"}
_SEXTRACTOR = re.compile(r"#\s*([0-9]{1,4})\s+([A-Z][A-Z0-9_]*)\b.*?(?:\[([^\[\]]*)\])?\s*")


def find_dialect(lines: list[str], read: ReadOptions, name: str) -> Dialect:
    """`lines` are the first lines of the file."""
    dialect = _dialect(lines, read, name)
    found = of_exposure(keywords_in(lines[: dialect.first_row]))

    def declared(column: Column) -> Declared:
        return replace(column.of_file, of_exposure=column.of_file.of_exposure or found)

    columns = [replace(column, kind=column.kind or UNTYPED, of_file=declared(column)) for column in dialect.columns]
    return replace(dialect, columns=columns)


def _dialect(lines: list[str], read: ReadOptions, name: str) -> Dialect:
    start = next((i for i, line in enumerate(lines) if not is_filler(line)), None)
    if start is None:
        raise InputError(f"{name} is empty")
    if "\0" in lines[start] or sum(character < "\t" for character in "".join(lines[:20])[:2000]) > 8:
        raise InputError(f"{name} is neither text nor in a known binary format (Avro, Parquet, FITS, tar, gzip)")
    if re.match(r"#\s*%ECSV", lines[start]):
        return _ecsv(lines, start, name)
    # Columns that the user gives by number are those between blanks, whatever a description says.
    by_number = any(choice.partition(":")[0].isdigit() for choice in choices(read.columns.get("ra", ())))
    described = None if by_number else cds.in_file(lines, name) or cds.in_readme(name)
    return described or _ipac(lines, name) or _sextractor(lines) or _delimited(lines, read, name)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _names(line: str, delimiter: str) -> list[str]:
    text = line.lstrip().lstrip("#").lstrip(" ") if _is_comment(line) else line
    cells = split(text, delimiter) or []
    if delimiter == WHITESPACE:  # "ra (deg)" is one name
        for i in range(len(cells) - 1, 0, -1):
            if cells[i][:1] + cells[i][-1:] in ("()", "[]"):
                cells[i - 1 : i + 1] = [f"{cells[i - 1]} {cells[i]}"]
    return cells[:_MOST_COLUMNS]


def _positions(names: list[str], read: ReadOptions) -> list[int]:
    """The columns that would be RA and declination if these were a table's names."""
    columns = [Column(name) for name in names]
    ranks = [meaning(column).ranks for column in columns]
    asked = [asked_for(columns, read.columns.get(field, ())) for field in ("ra", "dec")]
    for axes in (*AXES.values(), ("ra_hours", "dec_degrees"), ("ra_hours", "dec")):
        found = []
        for given, axis in zip(asked, axes, strict=True):
            found += given[0][:1] if given else [i for i, rank in enumerate(ranks) if axis in rank][:1]
        if len(found) == 2:
            return found
    return []


def _is_data(cells: list[str] | None, positions: list[int]) -> bool:
    return cells is not None and all(i < len(cells) and _NUMERIC.match(cells[i].lstrip("[ ")) for i in positions)


def _with_its_cells(lines: list[str], at: int) -> str:
    """The line, with the next ones if a quoted cell goes on into them."""
    text = lines[at]
    for line in lines[at + 1 : at + _MOST_TITLE_LINES]:
        if text.count('"') % 2 == 0:
            return text
        text += " " + line
    return text if text.count('"') % 2 == 0 else lines[at]


def _delimited(lines: list[str], read: ReadOptions, name: str) -> Dialect:
    """The header is the last line that names the coordinates before the rows begin."""
    best: tuple[int, str, list[str]] | None = None
    positions: list[int] = []
    titles: list[int] = []
    for i, line in enumerate(lines):
        comment = _is_comment(line)
        if is_filler(line) or (comment and best and not _is_comment(lines[best[0]])):
            continue
        if not comment:
            if (best and _is_data(split(_with_its_cells(lines, i), best[1]), positions)) or len(
                titles
            ) > _MOST_TITLE_LINES:
                break
            titles.append(i)
        for delimiter in _DELIMITERS:
            names = _names(line, delimiter)
            found = _positions(names, read) if len(names) > 1 else []
            if len(found) == 2 and not _is_data(names, found) and (not comment or _fits(lines, i, delimiter, names)):
                best, positions = (i, delimiter, names), found
                break
    at, delimiter, names = best or _likeliest(lines, titles)
    if above := [i for i in titles if i < at]:
        log.info("%s: skipped %d line(s) above the header, from %s", name, len(above), shown(lines[above[0]]))
    dialect = Dialect([Column(n) for n in names], at + 1, delimiter, tuple(names), delimiter != WHITESPACE)
    dialect = _with_unit_row(dialect, lines, positions)
    return replace(dialect, columns=cds.with_vizier_comments(dialect.columns, lines[:at]))


def _fits(lines: list[str], at: int, delimiter: str, names: list[str]) -> bool:
    """Whether a comment has as many cells as a row below it, as a remark that mentions RA seldom will."""
    rows = (line for line in lines[at + 1 :] if not _is_comment(line) and not is_filler(line))
    counts = [len(split(line, delimiter) or ()) for _, line in zip(range(20), rows, strict=False)]
    return not counts or len(names) in counts


def _likeliest(lines: list[str], candidates: list[int]) -> tuple[int, str, list[str]]:
    """The header of a table whose coordinates are not recognised, so that the error can list its columns."""
    if not candidates:
        return 0, ",", _names(lines[0], ",")

    def usual(delimiter: str) -> int:
        counts = [len(split(lines[i], delimiter) or ()) for i in candidates]
        return max(counts, key=counts.count)

    marks = sorted(_DELIMITERS[:-1], key=lambda mark: (usual(mark) > 1, mark != ",", usual(mark)))
    delimiter = marks[-1] if usual(marks[-1]) > 1 else WHITESPACE
    count = usual(delimiter)
    at = next(i for i in candidates if len(split(lines[i], delimiter) or ()) == count)
    names = _names(lines[at], delimiter)
    if sum(bool(_NUMERIC.match(name)) for name in names) < 2:
        return at, delimiter, names
    for i in range(at - 1, -1, -1):
        if _is_comment(lines[i]) and len(names := _names(lines[i], delimiter)) == count:
            return i, delimiter, names
    return candidates[0] - 1, delimiter, [str(i + 1) for i in range(count)]


def _with_unit_row(dialect: Dialect, lines: list[str], positions: list[int]) -> Dialect:
    """Units may stand in a row of their own below the names."""
    at = next((i for i in range(dialect.first_row, len(lines)) if not is_filler(lines[i])), None)
    if at is None or not positions:
        return dialect
    text = lines[at].lstrip("# ") if _is_comment(lines[at]) else lines[at]
    units = [cell.strip("()[] ") for cell in split(text, dialect.delimiter) or ()]
    if len(units) != len(dialect.columns) or any(map(_NUMERIC.match, units)):
        return dialect
    if not any(map(is_unit, units)) or not all(is_unit(units[i]) or not units[i] for i in positions):
        return dialect
    columns = [Column(c.name, unit.strip("-")) for c, unit in zip(dialect.columns, units, strict=True)]
    return replace(dialect, columns=columns, first_row=at + 1)


def _sextractor(lines: list[str]) -> Dialect | None:
    """One comment for each column: its number, its name, a description and a unit in brackets."""
    columns: list[Column] = []
    for line in lines:
        match = _SEXTRACTOR.fullmatch(line[:500])
        if match is None or int(match[1]) <= len(columns):
            break
        columns += [Column("")] * (int(match[1]) - 1 - len(columns))  # the further elements of a vector
        columns.append(Column(match[2], match[3] or ""))
    rows = sum(bool(column.name) for column in columns)
    if rows < 2 or not columns[0].name:
        return None
    width = len(split(lines[rows], WHITESPACE) or ()) if rows < len(lines) else 0
    return Dialect(columns + [Column("")] * (width - len(columns)), rows, WHITESPACE)


def _ipac(lines: list[str], name: str) -> Dialect | None:
    start = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith(("\\", "#"))), len(lines))
    heads: list[list[str]] = []
    for line in lines[start : start + 5]:
        if not line.startswith("|"):
            break
        heads.append([cell.strip(" " if len(heads) == 3 else " -") for cell in line.rstrip()[1:-1].split("|")])
    rows = [line for line in lines[start + len(heads) : start + 10] if not is_filler(line)]
    types = len(heads) > 1 and all(re.fullmatch("[A-Za-z]+", cell) for cell in heads[1])
    if not 1 <= len(heads) <= 4 or not (types or (rows and "|" not in rows[0])):
        return None
    edges = [i for i, character in enumerate(lines[start]) if character == "|"]
    count = len(list(pairwise(edges)))
    names, kinds, units, nulls = ([*head, *[""] * count][:count] for head in [*heads, [], [], []][:4])
    keywords = {found[1].upper(): found[2] for found in map(_KEYWORD.match, lines[:start]) if found}
    of_file = from_keywords(name, keywords)
    columns = [
        Column(title, unit, of_file=of_file, kind="string" if kind == "date" else _IPAC_KINDS.get(kind[:1].lower(), ""))
        for title, kind, unit in zip(names, kinds, units, strict=True)
    ]
    return Dialect(columns, start + len(heads), edges=tuple(edges), nulls=tuple(null or "null" for null in nulls))


def _ecsv(lines: list[str], start: int, name: str) -> Dialect:
    from stream_xmatch._io.tables.ecsv import parse_header

    end = next((i for i in range(start, len(lines)) if lines[i].strip() and lines[i][0] != "#"), len(lines))
    columns, delimiter, in_json = parse_header(
        "\n".join(line[2:] for line in lines[start + 1 : end] if line[:2] == "# "), name
    )
    names = [column.name for column in columns]
    if delimiter not in _DELIMITERS or end == len(lines) or split(lines[end], delimiter) != names:
        raise InputError(f"{name}: the line of column names does not agree with the ECSV header above it")
    return Dialect(columns, end + 1, delimiter, tuple(names), json_columns=in_json)
