from typing import final

from stream_xmatch._base.arrays import Bools, Floats, Ints

@final
class Sweep:
    def __init__(self, vectors: Floats, radii: Floats, layers: Ints) -> None: ...
    def run(self, wanted: Bools, most: int, pairs: Ints) -> tuple[int, Ints, Ints]: ...

def capped_groups(pairs: Ints, vectors: Floats, cap: int, span: float) -> Ints: ...
