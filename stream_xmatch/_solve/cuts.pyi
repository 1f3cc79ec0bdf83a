from stream_xmatch._arrays import Array, Bools, Ints
from stream_xmatch._model.records import Prior

def best_left_whole(points: Array, bounds: Ints, wanted: Ints, prior: Prior) -> Bools: ...
