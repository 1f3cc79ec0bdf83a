from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.solve.links import Neighbours

def insert(
    objects: Array, sky: Array, bundle_of: Ints, links: Neighbours, older: Ints, prior: Priors
) -> tuple[Array, Ints, Array, int, int]: ...
