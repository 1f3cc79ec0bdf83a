from stream_xmatch._arrays import Array, Ints
from stream_xmatch._solve.search import Search

def score_all(search: Search, points: Array, labels: Ints, bounds: Ints) -> Array: ...
