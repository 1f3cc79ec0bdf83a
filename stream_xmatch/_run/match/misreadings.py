"""Ways in which a catalog's positions may have been misread, each tried on a sample against the other catalogs."""

from collections.abc import Iterator, Mapping

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.sky import unit_vectors
from stream_xmatch._io.frames import frame_in
from stream_xmatch._io.tables.finder import Pick, flag_for
from stream_xmatch._io.tables.geometry import to_icrs
from stream_xmatch._run.match.neighbours import beyond_chance, pairs_within

_SAMPLE = 1000
_FRAMES = {"B1950": "in FK4 at B1950", "galactic": "as Galactic", "ecliptic": "as ecliptic"}


def _readings(
    ra: Floats, dec: Floats, label: str, picks: Mapping[str, Pick]
) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Each with its description, its flags, and the positions that it gives."""
    first, second = picks["ra"].column.name, picks["dec"].column.name

    def columns(*values: str) -> str:
        return " ".join(flag_for(label, "column", value) for value in values)

    signed = np.where(ra > 180, ra - 360, ra)
    if (ra <= 24).all():
        yield "with RA in hours", columns(f"ra={first}:hourangle"), 15 * ra, dec
    if (np.abs(signed) <= 2 * np.pi).all() and (np.abs(dec) <= np.pi / 2).all():
        yield "in radians", columns(f"ra={first}:rad", f"dec={second}:rad"), np.degrees(signed), np.degrees(dec)
    if (np.abs(signed) <= 90).all():
        yield "with the two exchanged", columns(f"ra={second}", f"dec={first}"), dec, signed
    for name, words in _FRAMES.items():
        if frame := frame_in(name):
            yield words, flag_for(label, "frame", name), *to_icrs(ra, dec, frame)


def better_reading(rows: Array, others: Floats, radius_arcsec: float, label: str, picks: Mapping[str, Pick]) -> str:
    """Advice, if some other reading puts many of the ROW records beside one of the unit vectors `others`."""
    if "ra" not in picks or picks["ra"].frame or "ra_minutes" in picks:
        return ""
    sample = rows[:: len(rows) // _SAMPLE + 1]

    def with_neighbour(ra: Floats, dec: Floats) -> int:
        return len(np.unique(pairs_within(unit_vectors(ra, dec), others, radius_arcsec)[0]))

    as_read = with_neighbour(sample["ra"], sample["dec"])
    for words, flags, ra, dec in _readings(sample["ra"], sample["dec"], label, picks):
        found, by_chance = with_neighbour(ra, dec), with_neighbour(ra, dec + 5 * radius_arcsec / 3600)
        all_agree = found == len(sample) and not by_chance
        if found > 2 * as_read and (all_agree or beyond_chance(found, by_chance + 0.1)):
            return f"Read {words}, {found / len(sample):.0%} of its positions have a neighbour: give {flags}"
    return ""
