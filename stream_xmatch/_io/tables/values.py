"""Cells to numbers, angles and ids. Clean columns stay in Arrow; only odd cells are looked at one by one."""

import math
import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._base.arrays import Bools, Floats
from stream_xmatch._core import arrow
from stream_xmatch._core.arrow import Arrow
from stream_xmatch._core.ids import INTEGER, MISSING, Ids
from stream_xmatch._io.problems import shown
from stream_xmatch._io.tables.blocks import Faults

NO_VALUE = {"", "nan", "-nan", "null", "none", "na", "n/a", "#n/a", "nat", "-", "--", "---", "...", "\\n", "<na>", "?"}
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SPACES = "[ '\u2019]"
_GROUPED = re.compile(rf"([-+]?[1-9][0-9]{{0,2}}(?:({_SPACES}|[,.])[0-9]{{3}})+)(?:([.,])([0-9]+))?")
_SEXAGESIMAL = re.compile(
    r"([-+]?)\s*([0-9]{1,3})\s*([:hd°\s])\s*([0-9]{1,2}(?:\.[0-9]*)?)"
    r"(?:\s*[:m'\u2032\s]\s*([0-9]{1,2}(?:\.[0-9]*)?)\s*(?:s|\"|''|\u2032\u2032)?|\s*[m'\u2032])?"
)
_ROUNDED = r"^-?([0-9][.,][0-9]+[eE]\+?[0-9]{2}|[0-9][eE]\+[0-9]{2}|[0-9]{17,}[.,]0+)$"
_TRUE, _FALSE = {"true", "t", "yes", "y", "1", "1.0"}, {"false", "f", "no", "n", "0", "0.0"}


class Unusable(Exception):
    """A whole column cannot be used. The message continues "the column X ..."."""


def decimal_mark(ra: Arrow) -> str:
    """The mark that a table's positions use, which settles what 1,234 and 1.234 mean elsewhere in it."""
    if arrow.is_text(ra) and arrow.matches(ra, ",").sum() > arrow.matches(ra, r"\.").sum():
        return ","
    return "."


def tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-").replace("\u2013", "-")


def parse_number(text: str, mark: str) -> float:
    text = tidy(text).removeprefix("'")
    if text.lower() in NO_VALUE:
        return math.nan
    if (grouped := _GROUPED.fullmatch(text)) and grouped[2] not in (grouped[3], mark):
        if grouped[3] is None and len(re.findall("[.,]", text)) == 1:
            raise ValueError(f"could have a decimal mark or a thousands mark, as the positions use {mark!r}")
        text = re.sub("[^-0-9]", "", grouped[1]) + "." + (grouped[4] or "")
    text = re.sub("[dD](?=[-+][0-9]+$)", "e", text.replace(",", "."))
    if not re.fullmatch(_NUMBER + "|[-+]?inf(?:inity)?", text, re.IGNORECASE):
        raise ValueError("is not a number")
    return float(text)


def parse_sexagesimal(text: str) -> tuple[float, str] | None:
    """The value in its leading unit, and that unit if the text marks it: "h", "d" or ""."""
    match = _SEXAGESIMAL.fullmatch(tidy(text).removeprefix("'").replace(",", ".").lower())
    if match is None:
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    # Rounding makes 60.0 seconds of 59.99.
    if float(minutes) >= 60 or float(seconds or 0) > 60 or (seconds and "." in minutes):
        raise ValueError("has minutes or seconds out of range")
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    return -value if sign == "-" else value, {"h": "h", "d": "d", "°": "d"}.get(mark, "")


def each_distinct(array: Arrow, rows: Bools, parse: Callable[[str], float], name: str, faults: Faults) -> Floats:
    """Parses the chosen rows. A ValueError makes a fault of the row."""
    texts, index = arrow.categories(array.filter(arrow.from_bools(rows)))
    values, reasons = np.full(len(texts), np.nan), {}
    for i, text in enumerate(texts[:-1]):
        try:
            values[i] = parse(text)
        except ValueError as error:
            reasons[i] = f"{name} is {shown(text)}, which {error}"
    bad = np.isin(index, list(reasons))
    for row, i in zip(np.flatnonzero(rows)[bad].tolist(), index[bad].tolist(), strict=True):
        faults.setdefault(row, ("unreadable", reasons[i]))
    return values[index]


def plain_numbers(array: Arrow, mark: str) -> tuple[Floats, Bools]:
    """The cells that are plainly numbers, and which cells are something else."""
    if not arrow.is_text(array):
        kind = array.type
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
            raise Unusable(f"holds {'arrays' if hasattr(kind, 'value_field') else kind}, not numbers")
        return arrow.to_floats(array), np.zeros(len(array), bool)
    clean = arrow.matches(array, "^" + _NUMBER.replace(r"\.", f"[{mark}]") + "$")
    values = np.full(len(array), np.nan)
    values[clean] = arrow.to_floats(pc.replace_substring(array.filter(arrow.from_bools(clean)), ",", "."))
    return values, ~clean


def numbers(array: Arrow, name: str, mark: str, faults: Faults) -> Floats:
    values, odd = plain_numbers(array, mark)
    if odd.any():
        values[odd] = each_distinct(array, odd, lambda text: parse_number(text, mark), name, faults)
    return values


def degrees(array: Arrow, name: str, mark: str, faults: Faults, scale: float, unmarked: float | None) -> Floats:
    """`scale` is degrees per unit of a number, and `unmarked` the same for 12:34:56, or None if that is in doubt."""

    def parse(text: str) -> float:
        parts = parse_sexagesimal(text)
        if parts is None:
            in_degrees = text.rstrip().endswith("°")
            return parse_number(text.rstrip().removesuffix("°"), mark) * (1 if in_degrees else scale)
        factor = {"h": 15, "d": 1, "": unmarked}[parts[1]]
        if factor is None:
            raise Unusable(f"is in degrees, but {shown(text)} looks like hours")
        if factor == 15 and abs(parts[0]) > 24:
            raise ValueError("has more than 24 hours")
        return parts[0] * factor

    values, odd = plain_numbers(array, mark)
    values *= scale
    if odd.any():
        values[odd] = each_distinct(array, odd, parse, name, faults)
    return values


def truths(array: Arrow, name: str, faults: Faults) -> Bools:
    def parse(text: str) -> float:
        word = text.strip().lower()
        if word not in _TRUE | _FALSE | NO_VALUE:
            raise ValueError("is neither true nor false")
        return word in _TRUE

    return each_distinct(as_text(array), np.ones(len(array), bool), parse, name, faults) > 0


def as_text(array: Arrow) -> Arrow:
    try:
        return array.cast(pa.large_string())
    except pa.ArrowNotImplementedError as error:
        raise Unusable(f"holds {array.type}, not single values") from error


def rounded(example: object) -> Unusable:
    return Unusable(f"has ids that were rounded on their way through floating point, such as {example}")


def ids(array: Arrow, fractions: bool = False) -> Ids:
    """With `fractions`, as for a time that stands for an exposure, a number like 1.5 is an id too."""
    if pa.types.is_floating(array.type):
        values = arrow.to_floats(array)
        known = ~np.isnan(values)
        exact = 2.0 ** {64: 53, 32: 24, 16: 11}[array.type.bit_width]
        if (large := np.abs(values) >= exact).any():
            raise rounded(f"{values[large][0]:.6E}")
        if (broken := known & (values != np.floor(values))).any():
            if not fractions:
                raise Unusable(f"holds fractions such as {values[broken][0]}, which are not ids")
            distinct, index = np.unique(values, return_inverse=True)
            forms = [None if math.isnan(v) else int(v) if v.is_integer() else repr(v) for v in distinct.tolist()]
            return Ids.from_values(forms)[index]
        return Ids(np.where(known, INTEGER, MISSING).astype(np.uint8), np.where(known, values, 0).astype(np.int64))
    if pa.types.is_integer(array.type) and array.type != pa.uint64():
        return arrow.integer_ids(array)
    if pa.types.is_boolean(array.type):
        raise Unusable("holds true and false, which are not ids")
    text = as_text(array)
    # A column of whole numbers with gaps is often saved as floats. Up to 15 digits, those are exact.
    if (
        arrow.matches(text[:1000], r"\.0+$").any()
        and (arrow.matches(text, r"^(-?[0-9]{1,15}\.0+)?$") | ~arrow.present(text)).all()
    ):
        text = pc.replace_substring_regex(text, r"\.0+$", "")
    result = arrow.text_ids(text)
    if result.text is not None and (is_rounded := arrow.matches(text, _ROUNDED)).any():
        raise rounded(result.text[is_rounded][0])
    return result
