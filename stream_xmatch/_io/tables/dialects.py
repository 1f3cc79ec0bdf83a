"""How the lines of a text table divide into cells."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from stream_xmatch._io.tables.blocks import Column

WHITESPACE = " "
_RULE = re.compile(r"[-=+|:;,\s]*")


@cache
def _cell(delimiter: str) -> re.Pattern[str]:
    if delimiter == WHITESPACE:
        return re.compile(r'[ \t]*(?:"((?:[^"]|"")*+)(?:"(?![^ \t])|(\Z))|([^ \t]*))(?:[ \t]+(?=[^ \t])|[ \t]*(\Z))')
    mark = re.escape(delimiter)
    return re.compile(rf'[ ]*+(?:"((?:[^"]|"")*+)(?:"[ ]*|(\Z))|([^{mark}]*))(?:{mark}|(\Z))')


def split(line: str, delimiter: str) -> list[str] | None:
    """The cells, trimmed unless quoted. None if the line ends inside quotes."""
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else [cell.strip() for cell in line.split(delimiter)]
    cells = []
    for match in _cell(delimiter).finditer(line):
        quoted, unclosed, bare, end = match.groups()
        if unclosed is not None:
            return None
        cells.append(bare.strip() if quoted is None else quoted.replace('""', '"'))
        if end is not None:
            break
    return cells


def is_filler(line: str) -> bool:
    """A blank line, a row of empty cells, or a rule."""
    return bool(_RULE.fullmatch(line.replace('""', "").replace("\x1a", "")))


@dataclass(frozen=True)
class Dialect:
    columns: list[Column]
    first_row: int  # the number of lines above it
    delimiter: str = ","
    header: tuple[str, ...] = ()  # its cells, which joined files repeat
    spreadsheet: bool = False  # whether a leading apostrophe may be guarding a formula
    json_columns: frozenset[int] = frozenset()  # whose cells are JSON, as ECSV may declare
    edges: tuple[int, ...] = ()  # of fixed-width columns
    spans: tuple[tuple[int, int], ...] = ()  # of those that need no blank between them
    nulls: tuple[str, ...] = ()  # for each fixed-width column

    @property
    def is_fixed_width(self) -> bool:
        return bool(self.edges or self.spans)

    def cells(self, line: str) -> list[str] | None:
        if not self.is_fixed_width:
            return split(line, self.delimiter)
        cells = [line[start:stop].strip() for start, stop in self.spans or pairwise(self.edges)]
        if any(line[edge - 1 : edge + 1].replace(" ", "")[1:] for edge in self.edges[1:]):
            # A value runs across an edge, so the widths cannot be trusted.
            cells = split(line, WHITESPACE) or []
        if len(cells) != len(self.nulls):
            return cells
        return ["" if cell == null else cell for cell, null in zip(cells, self.nulls, strict=True)]
