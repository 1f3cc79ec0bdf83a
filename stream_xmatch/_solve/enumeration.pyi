from typing import final

from stream_xmatch._arrays import Array, Floats, Ints
from stream_xmatch._model.records import Prior
from stream_xmatch._solve.program import Columns

MAX_POINTS: int

class OverBudget(Exception): ...

def greatest_depth(budget: int, traits: int) -> int: ...
def independent_parts(points: Array, labels: Ints, prior: Prior) -> Ints: ...

@final
class Enumerator:
    def __init__(self, capacity: int, budget: int, prior: Prior) -> None: ...
    def columns(self, points: Array, labels: Ints, prices: Floats) -> Columns | None: ...
