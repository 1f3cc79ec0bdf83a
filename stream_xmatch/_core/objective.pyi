from collections.abc import Sequence
from typing import NamedTuple

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.settings import Model

class Priors(NamedTuple):
    join: float
    size: float
    pair: float = 0.0
    def learnt(self, density: int, pairing: int) -> Priors: ...

PAPER: Priors

def priors_of(model: Model) -> Priors: ...
def densest_for_a_pair(ln_k: Floats, least_weight: float) -> Floats: ...
def covariances(rows: Array, model: Model) -> Floats: ...
def place(rows: Array, model: Model) -> Array: ...
def offset_in_sigmas(
    spot: Sequence[float], mean: Sequence[float], member: Sequence[float] | None = None
) -> float | None: ...
