from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.solve.search import Search

def score_all(search: Search, points: Array, labels: Ints, bounds: Ints) -> Array: ...
