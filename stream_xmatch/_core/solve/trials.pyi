from typing import final

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.solve.program import Columns
from stream_xmatch._core.solve.search import Search

@final
class Trials:
    def __init__(self, capacity: int, search: Search) -> None: ...
    def columns(self, points: Array, labels: Ints) -> Columns | None: ...
