"""The YAML in which astropy describes a table's columns, in ECSV, Parquet and FITS.

Astropy's own loader builds the SkyCoord and Time objects that the YAML names, and fails on a class that it lacks.
Only their frames and scales are wanted here.
"""

from dataclasses import replace
from typing import Any

import yaml

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.frames import ECLIPTIC, EQUATORIAL, GALACTIC, SUPERGALACTIC, frame_named
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.declared import Declared, from_keywords

_BEGIN, _END = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "--END-ASTROPY-SERIALIZED-COLUMNS--"
_FULL_CARD = 70  # characters, after which a backslash says that the line goes on
# The parts of a SkyCoord in each kind of frame.
_UCDS = {
    (EQUATORIAL, "ra"): "pos.eq.ra", (EQUATORIAL, "dec"): "pos.eq.dec",
    (EQUATORIAL, "pm_ra_cosdec"): "pos.pm;pos.eq.ra", (EQUATORIAL, "pm_dec"): "pos.pm;pos.eq.dec",
    (GALACTIC, "l"): "pos.galactic.lon", (GALACTIC, "b"): "pos.galactic.lat",
    (ECLIPTIC, "lon"): "pos.ecliptic.lon", (ECLIPTIC, "lat"): "pos.ecliptic.lat",
    (SUPERGALACTIC, "sgl"): "pos.supergalactic.lon", (SUPERGALACTIC, "sgb"): "pos.supergalactic.lat",
}  # fmt: skip
_UNITS_OF_TIME = {"jyear": "yr", "mjd": "mjd", "jd": "jd"}
_PLAIN_DATES = ("iso", "isot", "fits", "datetime", "datetime64")


class _Loader(yaml.SafeLoader):
    """Reads astropy's tagged values as plain data."""


def _untagged(loader: Any, _: str, node: Any) -> Any:
    return loader.construct_mapping(node, deep=True) if isinstance(node, yaml.MappingNode) else None


_Loader.add_multi_constructor("!", _untagged)  # type: ignore[no-untyped-call, unused-ignore]


def parse_header(text: str, name: str) -> tuple[list[Column], Any, frozenset[int]]:
    """The columns, the delimiter, and the numbers of the columns whose cells are JSON."""
    try:
        header = yaml.load(text, _Loader)
        meta = dict(header.get("meta") or {})
        mixins, of_file = meta.get("__serialized_columns__", {}), from_keywords(name, meta)
        columns = [_column(entry, mixins, of_file) for entry in header["datatype"]]
        in_json = frozenset(i for i, entry in enumerate(header["datatype"]) if entry.get("subtype") == "json")
        return columns, header.get("delimiter", " "), in_json
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{name} has a damaged YAML header: {' '.join(str(error).split())[:200]}") from error


def in_fits_comments(comments: list[str], name: str) -> dict[str, Column]:
    if _BEGIN not in comments or _END not in comments:
        return {}
    cards = comments[comments.index(_BEGIN) + 1 : comments.index(_END)]
    text = "".join(card[:_FULL_CARD] if card[_FULL_CARD:] == "\\" else card + "\n" for card in cards)
    return {column.name: column for column in parse_header(text, name)[0]}


def _word(value: Any) -> str:
    if isinstance(value, list | dict):  # YAML's aliases can make one that is too large to print
        raise ValueError("a name or unit is not text")
    return "" if value is None else str(value)


def _year(time: Any) -> float | None:
    """None unless it is one time for all rows."""
    if not isinstance(time, dict) or not isinstance(time.get("jd1"), float):
        return None
    return float(2000 + (time["jd1"] + time["jd2"] - 2451545) / 365.25)


def _column(entry: Any, mixins: Any, of_file: Declared) -> Column:
    name, unit = _word(entry["name"]), _word(entry.get("unit"))
    stem, _, part = name.rpartition(".")
    mixin = mixins.get(name) or mixins.get(stem) or {}  # a Time, or a SkyCoord's part
    ucd, frame, epoch = _word(dict(entry.get("meta") or {}).get("ucd")), None, _year(mixin.get("obstime"))
    if system := _word(mixin.get("frame")):
        dated = system.startswith(("fk4", "geocentric"))
        equinox = f"J{year:.6f}" if (year := _year(mixin.get("equinox"))) else ""
        frame = frame_named(system, equinox, f"J{epoch:.6f}" if epoch and dated else "")
        ucd = _UCDS.get((frame.kind if frame else "", part), ucd)
    # Only a time that is saved in one column is in its own format. The others are two halves of a JD.
    form = _word(mixin.get("format")) if name in mixins else ""
    if scale := _word(mixin.get("scale")):
        unit = unit or ("jd" if part == "jd1" else _UNITS_OF_TIME.get(form, ""))
    description = entry.get("description")
    own, kind = Declared(frame, epoch, scale), _word(entry.get("datatype"))
    if form not in (*_UNITS_OF_TIME, *_PLAIN_DATES):
        own = replace(own, time_format=form)
    return Column(name, unit, ucd, description if isinstance(description, str) else "", own, of_file, kind)
