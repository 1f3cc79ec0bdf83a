from typing import final

from stream_xmatch._arrays import Array, Floats, Ints
from stream_xmatch._model.records import Prior
from stream_xmatch._solve.search import Search

def contest_radii(objects: Array, prior: Prior) -> Floats: ...

@final
class Trials:
    def __init__(self, capacity: int, search: Search) -> None: ...
    def propose(self, points: Array, labels: Ints) -> list[tuple[Ints, Ints]]: ...
