from typing import final

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.solve.program import Columns

MAX_POINTS: int

class OverBudget(Exception): ...

def greatest_depth(budget: int, traits: int) -> int: ...
def independent_parts(points: Array, labels: Ints, prior: Priors) -> Ints: ...

@final
class Enumerator:
    def __init__(self, capacity: int, budget: int, prior: Priors) -> None: ...
    def columns(self, points: Array, labels: Ints, prices: Floats) -> Columns | None: ...
