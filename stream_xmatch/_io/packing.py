"""Binary rows from columns, with no Python object for each row."""

from collections.abc import Sequence

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Bytes, Ints, offsets, ranges

Part = tuple[Bytes, Ints]  # one field of every row: its bytes end to end, and each row's share


def fixed(values: Array, where: Bools | None = None) -> Part:
    lengths = np.full(len(values), values.itemsize) if where is None else where * values.itemsize
    return np.ascontiguousarray(values if where is None else values[where]).view(np.uint8), lengths


def chosen(values: Sequence[bytes], index: Ints) -> Part:
    """Row i holds `values[index[i]]`."""
    lengths = np.array([len(value) for value in values], np.int64)
    return np.frombuffer(b"".join(values), np.uint8)[ranges(offsets(lengths)[index], lengths[index])], lengths[index]


def interleave(parts: Sequence[Part]) -> tuple[Bytes, Ints]:
    """The rows end to end, and where each starts."""
    bounds = offsets(np.sum([lengths for _, lengths in parts], axis=0))
    rows, at = np.empty(bounds[-1], np.uint8), bounds[:-1]
    for data, lengths in parts:
        rows[ranges(at, lengths)] = data
        at = at + lengths
    return rows, bounds
