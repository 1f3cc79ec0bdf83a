"""A column of ids: 64-bit integers or text, never floats."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array, Bytes, Ints
from stream_xmatch._base.limits import MAX_ID_BYTES

MISSING, INTEGER, TEXT = 0, 1, 2
_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,18}")


def canonical(value: int | str | None) -> int | str | None:
    """The one form of an id: 12 and "12" are the same id, while "012" is text."""
    if value is None or value == "":
        return None
    if isinstance(value, str):
        if not _DECIMAL.fullmatch(value):
            return value
    elif isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"an id must be an integer or text, not {type(value).__name__}")
    number = int(value)
    return number if -(2**63) <= number < 2**63 else str(number)


@dataclass(frozen=True)
class Ids:
    """Ids in canonical form. `numbers` is 0 where the kind is not INTEGER; `text` is None if no id is text."""

    kinds: Bytes
    numbers: Ints
    text: Array | None = None

    @classmethod
    def from_integers(cls, numbers: Array) -> Ids:
        if numbers.dtype == np.uint64:
            return cls.from_values(numbers.tolist())
        return cls(np.full(len(numbers), INTEGER, np.uint8), numbers.astype(np.int64, casting="safe"))

    @classmethod
    def from_values(cls, values: Iterable[int | str | None]) -> Ids:
        forms = [canonical(value) for value in values]
        kinds = np.array([MISSING if f is None else TEXT if isinstance(f, str) else INTEGER for f in forms], np.uint8)
        numbers = np.array([f if isinstance(f, int) else 0 for f in forms], np.int64)
        if not (kinds == TEXT).any():
            return cls(kinds, numbers)
        return cls(kinds, numbers, np.array([f if isinstance(f, str) else None for f in forms], object))

    @classmethod
    def missing(cls, size: int) -> Ids:
        return cls(np.zeros(size, np.uint8), np.zeros(size, np.int64))

    @classmethod
    def concat(cls, parts: Sequence[Ids]) -> Ids:
        text = None
        if any(part.text is not None for part in parts):
            text = np.concatenate([np.full(len(p), None, object) if p.text is None else p.text for p in parts])
        return cls(np.concatenate([p.kinds for p in parts]), np.concatenate([p.numbers for p in parts]), text)

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Array | slice) -> Ids:
        return Ids(self.kinds[rows], self.numbers[rows], None if self.text is None else self.text[rows])

    def or_else(self, others: Ids) -> Ids:
        """With the others' where these are missing."""
        return Ids.concat([self, others])[np.arange(len(self)) + len(self) * (self.kinds == MISSING)]

    def only(self, kept: Array) -> Ids:
        """With the rest missing."""
        return Ids.concat([self, Ids.missing(1)])[np.where(kept, np.arange(len(self)), -1)]

    def values(self) -> list[int | str | None]:
        result = self.numbers.astype(object)
        result[self.kinds == MISSING] = None
        if self.text is not None:
            result[self.kinds == TEXT] = self.text[self.kinds == TEXT]
        return list(result)


def is_unfit(text: str | None) -> bool:
    """For an id, or a survey's name."""
    try:
        return text is not None and len(text.encode()) > MAX_ID_BYTES
    except UnicodeEncodeError:
        return True
