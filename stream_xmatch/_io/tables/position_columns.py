"""Which columns hold the position, and in what frame."""

from dataclasses import replace

from stream_xmatch._io.frames import EQUATORIAL, ICRS, Frame, frame_in, frame_named
from stream_xmatch._io.problems import warn_once
from stream_xmatch._io.tables.finder import WORDS, Finder, Pick, flag_for
from stream_xmatch._io.tables.names import AXES
from stream_xmatch._io.tables.units import arcsec_in

_HOUR = 54000.0  # arcsec
_EQUINOXES_IN_NAMES = ("1950", "1900", "1875", "1855")


def position_columns(finder: Finder) -> dict[str, Pick]:
    stated = frame_in(finder.read.value("frame") or "")
    picks = _split(finder) or _whole(finder, stated)
    if picks["ra"].index == picks["dec"].index:
        raise finder.fail(f"ra and dec cannot both be the column {picks['ra'].column.name!r}")
    frame = _frame(finder, picks["ra"], stated)
    return picks | {"ra": replace(picks["ra"], frame=None if frame.is_icrs else frame)}


def _whole(finder: Finder, stated: Frame | None) -> dict[str, Pick]:
    kinds = [kind for kind in AXES if kind or stated]  # plain "lon" and "lat" could be on the Earth
    if stated and "frame" in finder.read.own:
        kinds.insert(0, stated.kind)
    for lon, lat in map(AXES.__getitem__, kinds):
        if (ra := finder.find("ra", lon)) and (dec := finder.find("dec", lat)):
            picks = {"ra": ra, "dec": dec}
            break
    else:
        field = "dec" if finder.find("ra") else "ra"
        remedy = f"Name it with --column {field}=NAME"
        if finder.find("ra", "lon") and finder.find("dec", "lat"):
            remedy = "State the frame of its longitude and latitude, as with --frame galactic"
        raise finder.fail(f"no {WORDS[field]} column is recognised among {finder.all_names()}. {remedy}")
    for field, pick in picks.items():
        if pick.unit and arcsec_in(pick.unit) is None:
            raise finder.fail(finder.unit_problem(field, pick, "deg, rad or hourangle"))
    return picks


def _split(finder: Finder) -> dict[str, Pick] | None:
    """Hours, minutes and seconds in columns of their own, as journals print them."""
    parts = ("ra_minutes", "ra_seconds", "dec_sign", "dec_minutes", "dec_seconds")
    picks = {field: pick for field in parts if (pick := finder.only(field))}
    if not picks.keys() >= {"ra_minutes", "dec_minutes"}:
        return None
    whole = finder.find("ra")
    if whole is None:
        ra = finder.find("ra", "ra_hours")
    else:
        # "ra_min" and "dec_min" may be the corner of a box, but then there are no seconds.
        in_hours = arcsec_in(whole.unit) == _HOUR or "ra_hours" in finder.meanings[whole.index].ranks
        ra = whole if in_hours and ("ra_seconds" in picks or whole.asked) else None
    dec = ra and (finder.find("dec", "dec_degrees") or finder.find("dec"))
    if not (ra and dec):
        return None
    # The sign's column is named DE- or the like, and a program that tidies names leaves little of that.
    if "dec_sign" not in picks and dec.index and finder.meanings[dec.index - 1].key in ("de", "dec", "sign", "sgn"):
        picks["dec_sign"] = finder.pick(dec.index - 1, "dec_sign")
    return {"ra": replace(ra, unit="h"), "dec": replace(dec, unit="deg")} | picks


def _frame(finder: Finder, ra: Pick, stated: Frame | None) -> Frame:
    """A flag for this file wins. Then come the column's keywords, its name, the file's keywords, and a flag for all."""
    ranks = finder.meanings[ra.index].ranks
    kind = next((kind for kind, (lon, _) in AXES.items() if lon in ranks), EQUATORIAL if "ra_hours" in ranks else "")
    if not (stated and "frame" in finder.read.own):
        for frame in (ra.column.own.frame, _in_name(ra.key), ra.column.of_file.frame):
            if frame and kind in ("", frame.kind):
                return frame
        if not stated or kind not in ("", stated.kind):
            if ra.column.of_file.several_frames and kind in ("", EQUATORIAL):
                flag = flag_for(finder.name, "frame", "FRAME")
                warn_once(f"{finder.name} refers to none of its COOSYS, so ICRS is assumed; {flag} states another")
            return frame_named(kind) or ICRS
    finder.read.note_effect("frame")
    return stated


def _in_name(key: str) -> Frame | None:
    if "2000" in key or "icrs" in key:
        return ICRS
    return next((frame_named("fk4", year) for year in _EQUINOXES_IN_NAMES if year in key), None)
