from enum import IntEnum
from typing import final

from stream_xmatch._base.arrays import Bytes, Ints

class Code(IntEnum):
    LITERAL = 0
    LONG = 1
    FLOAT = 2
    DOUBLE = 3
    STRING = 4
    BOOLEAN = 5
    ENUM = 6
    OPTIONAL = 7
    LIST = 8
    NEXT = 9
    END = 10
    UNION = 11
    JUMP = 12

@final
class Transcoder:
    def __init__(self, steps: Ints, literals: bytes, data: bytes, bounds: Ints) -> None: ...
    def as_json_lines(self) -> tuple[Bytes, Ints]: ...
    def without_lists(self) -> tuple[Bytes, Ints]: ...
    def without_the_rest(self) -> tuple[Bytes, Ints]: ...
