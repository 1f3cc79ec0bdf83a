from enum import IntEnum
from typing import final

from stream_xmatch._base.arrays import Bytes, Ints

class Code(IntEnum):
    SKIP = 0
    OPTIONAL = 1
    LONG = 2
    FLOAT = 3
    DOUBLE = 4
    BOOLEAN = 5
    STRING = 6
    WORD = 7
    LETTER = 8
    UNION = 9
    JUMP = 10
    LOOP = 11
    REPEAT = 12
    ITEM = 13
    OWN = 14
    ENOUGH = 15
    END = 16
    OPTIONALS = 17

class Status(IntEnum):
    DONE = 0
    TRUNCATED = 1
    CORRUPT = 2
    NEEDS_ROWS = 3
    NEEDS_TEXT = 4

class Kind(IntEnum):
    ABSENT = 0
    WHOLE = 1
    SINGLE = 2
    REAL = 3
    TEXT = 4

@final
class Walker:
    rows: int
    text_bytes: int
    def __init__(self, values: Ints, kinds: Bytes, text: Bytes) -> None: ...
    def write_to(self, values: Ints, kinds: Bytes, text: Bytes) -> None: ...
    def walk(self, steps: Ints, data: bytes, start: int, end: int, records: int, stop_early: bool) -> int: ...
