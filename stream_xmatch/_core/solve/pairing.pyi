from stream_xmatch._base.arrays import Array, Bools, Ints
from stream_xmatch._core.solve.search import Search

def pair_all(search: Search, points: Array, labels: Ints, bounds: Ints, wanted: Ints) -> Bools: ...
