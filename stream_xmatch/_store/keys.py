"""Every key of the store. Numbers are big-endian, so that keys sort as they do."""

import numpy as np

from stream_xmatch._base.arrays import Array

FORMAT = b"Mformat"  # -> JSON: the format's version and the store's id
MODEL = b"Mmodel"  # -> JSON
TOTALS = b"Mtotals"  # -> JSON
POSITION = b"I"  # name -> JSON: how far an input or an output has come
PAGE = b"P"  # page -> header, OBJECT records
LOG = b"L"  # page, index -> ROW records of one step
CHUNK = b"H"  # object, index -> ROW records
ANCHOR = b"J"  # object -> x, y, z
LINEAGE = b"K"  # object, relation, other object -> step
DETECTION = b"D"  # survey and kind, id >> 8 -> index entries
ALIAS = b"A"  # kind, the survey's object id, object -> nothing
NAMES = b"N"  # object -> the surveys' ids for it, each after its survey and kind
NOTE = b"W"  # the code of a survey's name and a kind, id >> 8 -> ROW records: withdrawn, or as they were corrected
BARRED = b"E"  # the same, a withdrawn exposure's id -> step
EXPOSURE = b"X"  # survey and kind, id -> its number
CODE = b"T"  # text -> its code
TEXT = b"t"  # code -> its text
SERIES = b"R"  # survey and kind, the survey's object id -> how many points that source has
POINTS = b"Q"  # the same, index -> ROW records of forced photometry and limits
CEDED = b"G"  # page -> discs that a tile has ceded to the seam
PROGRESS = b"U"  # survey -> JSON: how far its errors and times have been learnt
SAMPLE = b"S"  # survey, index -> ROW records, kept while its errors are learnt
BALLOTS = b"V"  # a recent exposure's number, modulo 64 -> that number, and its last detections' votes on its offset
OUTBOX = b"O"  # step -> events, answers and rejects not yet delivered
ENTRY_SIZE = b"o"  # step -> bytes
# These are soon overwritten or deleted. In a column family of their own they seldom reach a table file, and do not
# push history through compaction.
HOT_PREFIXES = frozenset((FORMAT[:1], POSITION, PAGE, PROGRESS, BALLOTS, OUTBOX, ENTRY_SIZE))


def pack(prefix: bytes, *columns: Array) -> list[bytes]:
    """One key for each row of the columns: the prefix, then eight bytes for each number."""
    keys = np.empty(len(columns[0]), [("prefix", "S1"), ("numbers", ">i8", (len(columns),))])
    keys["prefix"] = prefix
    for i, column in enumerate(columns):
        keys["numbers"][:, i] = column
    result: list[bytes] = keys.view(f"V{keys.itemsize}").tolist()
    return result


def key(prefix: bytes, *numbers: int) -> bytes:
    return prefix + b"".join(number.to_bytes(8, signed=True) for number in numbers)


def numbers_of(packed: bytes) -> list[int]:
    return [int.from_bytes(packed[at : at + 8], signed=True) for at in range(1, len(packed), 8)]
