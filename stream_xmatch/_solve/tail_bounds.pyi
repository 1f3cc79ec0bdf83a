from typing import final

from stream_xmatch._arrays import Array
from stream_xmatch._model.records import Prior

@final
class TailBounds:
    def __init__(self, capacity: int, prior: Prior) -> None: ...
    @property
    def work(self) -> int: ...
    def margin(self, members: Array) -> float: ...
