from typing import final

from stream_xmatch._base.arrays import Ints

@final
class Selection:
    def __init__(self, labels: Ints, exposure_of: Ints, size_prior: float) -> None: ...
