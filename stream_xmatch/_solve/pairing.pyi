from stream_xmatch._arrays import Array, Bools, Ints
from stream_xmatch._solve.search import Search

def pair_all(search: Search, points: Array, labels: Ints, bounds: Ints, wanted: Ints) -> Bools: ...
