"""What every table format is read into, before its columns mean anything."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stream_xmatch._base.arrays import Ints
from stream_xmatch._core.arrow import Arrow
from stream_xmatch._core.detections import Reject, Trace
from stream_xmatch._io.tables.declared import Declared

BLOCK_ROWS = 65_536
UNTYPED = "untyped"
NOTHING = Declared()


@dataclass(frozen=True)
class Column:
    """A column's name, and whatever the file declares about it."""

    name: str
    unit: str = ""
    ucd: str = ""
    description: str = ""
    own: Declared = NOTHING
    of_file: Declared = NOTHING  # which the column's own keywords and name overrule
    kind: str = ""  # of a column that is read as text: the NumPy type that it declares, "string" or UNTYPED
    from_folder: bool = False  # its one value is in the name of a folder
    lent: bool = False  # its values come from the file's header, or from a table of exposures


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows of a table."""

    arrays: Mapping[int, Arrow]  # by column number; only those that are needed
    trace: Trace
    # These three are for a block of rows whose rows and records are not one to one.
    records: int | None = None
    row_records: Ints | None = None
    rejects: Sequence[tuple[int, Reject]] = ()  # with the record of each
    at_one_position: bool = False  # the rows of each record are a light curve, which has one position


Faults = dict[int, tuple[str, str]]  # row -> code and reason
