"""Reads a packed value from front to back, and trusts no length that it states."""

import struct
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Array
from stream_xmatch._base.errors import StoreError


class Unpacker:
    def __init__(self, data: bytes, what: str) -> None:
        self._data, self._what, self._at = data, what, 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._at

    def damaged(self, cause: str) -> StoreError:
        return StoreError(f"{self._what} is damaged: {cause}")

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.remaining:
            raise self.damaged(f"it states a length of {size:,} bytes, where {self.remaining:,} are left")
        self._at += size
        return self._data[self._at - size : self._at]

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def array(self, dtype: np.dtype[Any], count: int) -> Array:
        return np.frombuffer(self.take(count * dtype.itemsize), dtype)
