from stream_xmatch._base.arrays import Array, Bools, Floats, Ints
from stream_xmatch._core.objective import Priors

def priced_out(points: Array, labels: Ints, prices: Floats, sound: Bools, prior: Priors, effort: int) -> bool: ...
