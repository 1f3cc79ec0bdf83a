"""Conditions on an alert's own fields, such as `drb >= 0.5`. They are parsed, and never evaluated as code."""

import math
import operator
import re
from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Bools, Floats, Ints
from stream_xmatch._base.errors import SettingsError
from stream_xmatch._io.problems import shown

_COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt,
}  # fmt: skip
_FORM = re.compile(rf"""\s*(\w+(?:\.\w+)*)\s*({"|".join(_COMPARISONS)})\s*(['"]?)([\w.+-]{{1,32}})\3\s*""")


@dataclass(frozen=True)
class Condition:
    field: str
    comparison: str
    value: str

    @classmethod
    def parse(cls, text: object) -> "Condition":
        if not (found := _FORM.fullmatch(str(text))):
            raise SettingsError(
                f"a cut is one field, one of {' '.join(_COMPARISONS)}, and a number or a word, as in 'drb >= 0.5', "
                f"not {shown(text)}. Give several cuts for several conditions"
            )
        condition = cls(found[1], found[2], found[4])
        if math.isnan(condition.number) and condition.comparison not in ("==", "!="):
            raise SettingsError(f"the cut {shown(text)} needs a number, since a word can only be equal or not")
        return condition

    @property
    def number(self) -> float:
        try:
            return float({"true": "1", "false": "0"}.get(self.value.lower(), self.value))
        except ValueError:
            return math.nan

    def __str__(self) -> str:
        return f"{self.field} {self.comparison} {self.value}"

    def fails(self, numbers: Floats, words: list[str | None], word: Ints) -> Bools:
        """A field is a number, or else `words[word]`. One with no value fails nothing."""
        compare = _COMPARISONS[self.comparison]
        with np.errstate(over="ignore"):
            # In single precision 0.7 is a little less than 0.7, and must still pass `>= 0.7`.
            limit = np.where(numbers == numbers.astype(np.float32), float(np.float32(self.number)), self.number)
        wrong = [own is not None and self.comparison in ("==", "!=") and not compare(own, self.value) for own in words]
        return np.where(np.isnan(numbers), np.array(wrong, bool)[word], ~compare(numbers, limit))
