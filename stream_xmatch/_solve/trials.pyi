from typing import final

from stream_xmatch._arrays import Array, Bools, Ints
from stream_xmatch._solve.search import Search

@final
class Trials:
    def __init__(self, capacity: int, search: Search) -> None: ...
    def propose(self, points: Array, labels: Ints) -> list[tuple[Ints, Ints]]: ...
    def can_improve(self, points: Array, labels: Ints, bounds: Ints, wanted: Ints) -> Bools: ...
