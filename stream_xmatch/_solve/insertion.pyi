from stream_xmatch._arrays import Array, Ints
from stream_xmatch._model.records import Prior
from stream_xmatch._solve.links import Neighbours

def insert(
    objects: Array, sky: Array, bundle_of: Ints, links: Neighbours, older: Ints, prior: Prior
) -> tuple[Array, Ints, Array, int, int]: ...
