from stream_xmatch._arrays import Array, Bools, Floats, Ints
from stream_xmatch._model.records import Prior

def priced_out(points: Array, labels: Ints, prices: Floats, sound: Bools, prior: Prior, effort: int) -> bool: ...
