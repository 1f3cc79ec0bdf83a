from stream_xmatch._base.arrays import Array

FEWEST: int

def count_votes(votes: Array) -> list[tuple[float, float, float, float]]: ...
