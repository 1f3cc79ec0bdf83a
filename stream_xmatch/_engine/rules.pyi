from enum import IntEnum
from typing import final

from stream_xmatch._base.arrays import Bools, Bytes, Groups, Ints
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.working_set import WorkingSet

class Action(IntEnum):
    KEEP = 0
    WAIT = 1
    RENEW = 2
    SOLVE = 3
    DIVIDE = 4

@final
class Rules:
    def __init__(self, work: WorkingSet, effort: Effort) -> None: ...
    def frontier(self, components: Groups) -> Ints: ...
    def actions(self, components: Groups) -> tuple[Bytes, Bools]: ...
    def due(self, contests: Groups) -> Bools: ...
    def statuses(self, components: Groups, closed: Bools, proved: Bools, paths: Bytes) -> tuple[Bytes, Bytes]: ...

def verdicts(actions: Bytes, closed: Bools, solved_exactly: Bools) -> tuple[Bools, Bytes]: ...
