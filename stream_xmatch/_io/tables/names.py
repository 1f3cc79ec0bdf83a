"""The column names and UCDs that are recognised."""

import re
from dataclasses import dataclass

from stream_xmatch._io.frames import ECLIPTIC, EQUATORIAL, GALACTIC, SUPERGALACTIC
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.units import is_unit

_MODERN = ("", "j2000", "2000", "icrs")
_OLD = tuple(letter + year for letter in ("b", "") for year in ("1950", "1900", "1875", "1855"))
CO_SIGMA = "sigradec"  # WISE quotes the root of the covariance, with its sign
# The names of longitude and latitude in each kind of frame, the likeliest first.
AXES = {
    EQUATORIAL: ("ra", "dec"), GALACTIC: ("glon", "glat"), ECLIPTIC: ("elon", "elat"),
    SUPERGALACTIC: ("sglon", "sglat"), "": ("lon", "lat"),
}  # fmt: skip


def _coordinates(frames: tuple[str, ...], *stems: str) -> str:
    return " ".join(stem + frame for stem in stems for frame in frames)


def errors_of(*stems: str) -> str:
    forms = ("{}err", "{}error", "err{}", "error{}", "e{}", "sig{}", "sigma{}", "{}sigma", "{}unc", "{}uncertainty")
    return " ".join(form.format(stem) for stem in stems for form in forms)


# Names in lower case, with letters and digits only. Those before a "/" are preferred to those after it, and two
# columns from one group are ambiguous. A "label" names an object, so it is a detection's id only in a catalog.
_NAMES = {
    "detection_id": "detectionid / detid / candid / diasourceid / alertid / id / sourceid / srcid",
    "label": "objid / objectid / designation / componentname / name / sourcename / source / number",
    "exposure_id": "exposureid / visit visitid / expid / expnum / exposure / imageid / frameid / catalogid / epochid",
    "survey_object_id": "surveyobjectid / diaobjectid / objectid / oid / objid",
    "survey": "survey",
    "ra": " / ".join([
        _coordinates(_MODERN, "ra") + " rightascension ramean alphawinj2000 sra", _coordinates(_MODERN, "alpha"),
        "coordra objra scra", _coordinates(_OLD, "ra", "alpha"),
    ]),
    "dec": " / ".join([
        _coordinates(_MODERN, "dec", "de") + " decl declination decmean deltawinj2000 sdec",
        _coordinates(_MODERN, "delta"), "coorddec objdec scdec", _coordinates(_OLD, "dec", "de", "delta"),
    ]),
    "glon": "glon gallon gall galacticlongitude galacticlon lii / l",
    "glat": "glat gallat galb galacticlatitude galacticlat bii / b",
    "elon": "elon ecllon eclipticlongitude eclipticlon",
    "elat": "elat ecllat eclipticlatitude eclipticlat",
    "sglon": "sgl sglon",
    "sglat": "sgb sglat",
    "lon": "lon long longitude lambda",
    "lat": "lat latitude beta",
    "ra_hours": "rah rahh rahour",
    "ra_minutes": "ram ramm ramin raminute raminutes radm",
    "ra_seconds": "ras rass rasec rasecond raseconds rads",
    "dec_sign": "decsign decsgn signdec",
    "dec_degrees": "ded decd decdd decdegree",
    "dec_minutes": "dem decm decmm decmin decminute decminutes dedm",
    "dec_seconds": "des decs decss decsec decsecond decseconds deds",
    "sigma": "sigma / poserr poserror positionerror errpos epos possigma sigmapos radecerr / scposerr / "
    + " ".join(stem + level for stem in ("err", "poserr", "errorradius") for level in ("90", "95", "99")),
    "ra_err": errors_of("ra", "raj2000", "raicrs") + " rameanerr / coordraerr",
    "dec_err": errors_of("dec", "de", "decl", "dej2000", "decj2000", "deicrs") + " decmeanerr / coorddecerr",
    "corr": "radeccorr radecor radeccorrelation corrradec / corr",
    "cov": "radeccov radeclcov covradec radeccovariance / coordradeccov / cov / " + CO_SIGMA,
    "err_major": "errmaj errmajor eemaj errhalfmaj erra_world errsemimajor / errellipser0 conf95semimajor",
    "err_minor": "errmin errminor eemin errhalfmin errb_world errsemiminor / errellipser1 conf95semiminor",
    "err_angle": "errang errangle errpa eepa errposang errthetaj2000 / errellipseang conf95posang",
    "windowed err_major": "errawinworld",
    "windowed err_minor": "errbwinworld",
    "windowed err_angle": "errthetawinj2000",
    "mjd": "mjd / mjdutc / mjdtai / midpointmjdtai / mjdobs obsmjd / mjdmid / jd / jdutc / jdtai / obsjd jdobs / "
    "expmidptmjd midpointtai midpttai / mjdavg midmjd / mjdstart startmjd",
    "mjd_tai": "mjdtai",
    "exposure_time": "exptime exposuretime texp",
    "time": "dateobs / obstime timeobs / time / timeutc / timetai / datetime / timestamp / utc / taustartts / "
    "hmjd mhjd bmjd / hjd / bjd bjdtdb / dateavg / obsdate / date",
    "time_scale": "timescale / timesys",
    "solar_system": "solarsystem",
    "solar_system_name": "solarsystemname",
    "withdrawn": "timewithdrawnmjdtai",
    "pmra": "pmra pmracosdec pmrastar / mura",
    "pmdec": "pmdec pmde / mudec",
    "pmra_err": errors_of("pmra"),
    "pmdec_err": errors_of("pmdec", "pmde"),
    "epoch": "refepoch / refmjd",
    "forced": "forced isforced / forcedphot forcedphotometry / phottype photometrytype / detectiontype",
    "band": "band / passband / filter filtername / filtercode / filt / filtname photfilter",
    "flux": "flux / psfflux",
    "flux_err": errors_of("flux") + " / psffluxerr",
    "mag": "magab abmag / mag magnitude / magpsf",
    "mag_err": errors_of("magab", "abmag") + " magerrab / " + errors_of("mag", "magnitude") + " / sigmapsf",
    "sign": "isdiffpos",
    "mag_system": "magsys magsystem zpsys",
    "zero_point": "zeropoint zp magzp magzpsci magzpt magzero zeropt zpt photzp zpdiff",
    "limit": "limit / limitingmag limmag maglim maglimit limitmag diffmaglim upperlimit",
    "is_limit": "islimit isupperlimit upperlim isul",
    "flux_kind": "fluxkind",
    "flagged": "flagged / catflags / psffluxflag",
}  # fmt: skip
_BY_NAME: dict[str, dict[str, int]] = {}
for _field, _groups in _NAMES.items():
    for _rank, _group in enumerate(_groups.split("/")):
        for _name in _group.replace("_", "").split():
            _BY_NAME.setdefault(_name, {})[_field] = _rank
UCD_RANK = 100

_UCDS = {
    "pos.eq.ra": "ra", "pos_eq_ra": "ra", "pos_eq_ra_main": "ra",
    "pos.eq.dec": "dec", "pos_eq_dec": "dec", "pos_eq_dec_main": "dec",
    "pos.galactic.lon": "glon", "pos.galactic.lat": "glat", "pos_gal_lon": "glon", "pos_gal_lat": "glat",
    "pos.ecliptic.lon": "elon", "pos.ecliptic.lat": "elat",
    "pos.supergalactic.lon": "sglon", "pos.supergalactic.lat": "sglat",
    "stat.error;pos.eq.ra": "ra_err", "stat.error;pos.eq.dec": "dec_err",
    "stat.error;pos.eq": "sigma", "stat.error;pos": "sigma",
    "stat.correlation;pos.eq.ra;pos.eq.dec": "corr", "stat.covariance;pos.eq.ra;pos.eq.dec": "cov",
    "phys.angsize.smajaxis;pos.errorellipse": "err_major", "phys.angsize.sminaxis;pos.errorellipse": "err_minor",
    "pos.posang;pos.errorellipse": "err_angle",
    "meta.id;obs.exposure": "exposure_id", "meta.id;obs.image": "exposure_id",
    "pos.pm;pos.eq.ra": "pmra", "pos.pm;pos.eq.dec": "pmdec", "meta.ref;time.epoch": "epoch",
    "stat.error;pos.pm;pos.eq.ra": "pmra_err", "stat.error;pos.pm;pos.eq.dec": "pmdec_err",
    "time.epoch": "time", "time.epoch;obs": "time", "time.epoch;obs.exposure": "time",
}  # fmt: skip
# A column that declares one of these is not the field that its name suggests.
_OTHER_UCDS = {"exposure_id": ("time.duration", "time.expo"), "sigma": ("phys.veloc", "spect.", "phot.", "stat.snr")}
_OTHER_UNITS = {
    "exposure_id": re.compile(r"(?i)[km]?s|k?secs?|seconds?|min|minutes?|hr?|hours?"),
    "sigma": re.compile(r"(?i).*m\s*(?:/\s*s|[.\s]s\W*1).*|[kmu]?(?:jy|mag|pc|ev)(?:/beam)?|kms|angstrom|nm|%"),
}
_PREFIX = re.compile(r"[a-z]:|(?:candidate|diaSource)[.:]", re.IGNORECASE)  # as Fink and flattened alerts have
_SIGN = re.compile(r"(?i)dec?\s*[-+\u00b1]+|DE_")
_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+|(?<=\[)[^\[\]]+(?=\]))[)\]]\s*")
_SUFFIXES = ("deg", "degrees", "arcsec", "arcmin", "mas", "rad", "hours", "hr", "deg2", "arcsec2", "mas2", "masyr")
_JANSKYS = re.compile(r"(?i)(.*?(?:flux|err|error|limit))[\W_]*([numµ]?jy)")


@dataclass(frozen=True)
class Meaning:
    key: str  # the name, normalised and without its unit
    unit: str  # as declared, or else as the name has it
    ranks: dict[str, int]  # for each field that the column could be; lower is better
    main: bool


def normalise(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def meaning(column: Column) -> Meaning:
    prefix = _PREFIX.match(column.name)
    name = column.name[prefix.end() if prefix else 0 :].removesuffix(".jd1")
    key, unit = "decsign" if _SIGN.fullmatch(name) else normalise(name), ""
    if (brackets := _BRACKETS.fullmatch(name)) and (is_unit(brackets[2]) or key not in _BY_NAME):
        # What the brackets hold is taken for a unit even if unknown, so that it is refused and not overlooked.
        key, unit = normalise(brackets[1]), brackets[2].strip()
    if key not in _BY_NAME:
        suffix = next((s for s in _SUFFIXES if key.endswith(s) and key.removesuffix(s) in _BY_NAME), "")
        key, unit = key.removesuffix(suffix), unit or suffix
    if key not in _BY_NAME and (flux := _JANSKYS.fullmatch(name)):
        key, unit = normalise(flux[1]), flux[2]
    ranks = {field: 2 * rank + bool(prefix) for field, rank in _BY_NAME.get(key, {}).items()}
    ucd, unit = column.ucd.lower().replace(" ", ""), column.unit.strip() or unit
    bare = ucd.removesuffix(";meta.main")
    field = "label" if ucd in ("meta.id;meta.main", "id_main") else _UCDS.get(bare)
    # VizieR gives the UCD of the whole angle to its hours, minutes and seconds too.
    if field is not None and not (field in ("ra", "dec") and any(known.startswith(field + "_") for known in ranks)):
        ranks.setdefault(field, UCD_RANK)
    for field, others in _OTHER_UCDS.items():
        if any(other in ucd for other in others) or _OTHER_UNITS[field].fullmatch(unit[:80]):
            ranks.pop(field, None)
    return Meaning(key, unit, ranks, bare != ucd or ucd.endswith("_main"))
