"""Which partition owns which part of the sky."""

from dataclasses import dataclass

import hpgeom
import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, distinct
from stream_xmatch._base.errors import SettingsError
from stream_xmatch._base.hashing import scramble
from stream_xmatch._base.limits import MAX_PARTITIONS, MAX_TILE_ORDER
from stream_xmatch._core.sky import unit_vectors
from stream_xmatch._store.cells import finest_cells, touched_cells


@dataclass(frozen=True)
class Tiling:
    """HEALPix tiles, scattered over all partitions but the last. That one is the seam, and owns what joins tiles."""

    order: int
    partitions: int

    def __post_init__(self) -> None:
        if not 0 <= self.order <= MAX_TILE_ORDER:
            raise SettingsError(f"the tile order must be from 0 to {MAX_TILE_ORDER}, not {self.order}")
        if not 2 <= self.partitions <= MAX_PARTITIONS:
            raise SettingsError(
                f"there must be 2 to {MAX_PARTITIONS:,} partitions, the seam among them, not {self.partitions}"
            )

    @property
    def seam(self) -> int:
        return self.partitions - 1

    def _owner(self, tiles: Ints) -> Ints:
        result: Ints = (scramble(tiles + 1) >> 33) % self.seam
        return result

    def home(self, ra: Array, dec: Array) -> Ints:
        """The partition to which each detection is routed."""
        return self._owner(hpgeom.vector_to_pixel(2**self.order, *unit_vectors(ra, dec)))

    def reached(self, vectors: Floats, radius_arcsec: Floats, besides: int) -> tuple[Ints, Ints]:
        """Pairs of a disc and a partition, other than `besides`, whose tiles it may touch."""
        disc, tile = touched_cells(finest_cells(vectors), radius_arcsec, self.order)
        owner = self._owner(tile)
        pairs = distinct((disc << 32 | owner)[owner != besides])
        return pairs >> 32, pairs & np.int64(2**32 - 1)
