from stream_xmatch._base.arrays import Array, Bools, Ints
from stream_xmatch._core.objective import Priors

MOST_MEMBERS: int

def best_left_whole(points: Array, bounds: Ints, wanted: Ints, prior: Priors) -> Bools: ...
