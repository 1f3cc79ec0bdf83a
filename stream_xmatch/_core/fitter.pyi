from typing import final

@final
class Fitter:
    def __init__(self, capacity: int) -> None: ...
