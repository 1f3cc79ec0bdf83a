"""The column names and UCDs that are recognised."""

import re
from dataclasses import dataclass

from stream_xmatch._inputs.tables.slab import Column
from stream_xmatch._inputs.tables.units import is_unit

_FRAMES = ("", "j2000", "2000", "icrs", "b1950", "1950")


def _coordinates(*stems: str) -> str:
    return " ".join(stem + frame for stem in stems for frame in _FRAMES)


def _errors(*stems: str) -> str:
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
    "ra": _coordinates("ra", "alpha") + " rightascension coordra ramean alphawinj2000 sra",
    "dec": _coordinates("dec", "de", "delta") + " decl declination coorddec decmean deltawinj2000 sdec",
    "sigma": "sigma / poserr poserror positionerror errpos epos possigma sigmapos radecerr",
    "ra_err": _errors("ra", "raj2000", "raicrs") + " coordraerr rameanerr",
    "dec_err": _errors("dec", "de", "decl", "dej2000", "decj2000", "deicrs") + " coorddecerr decmeanerr",
    "corr": "radeccorr radecor radeccorrelation corrradec / corr",
    "cov": "radeccov radeclcov covradec coordradeccov radeccovariance / cov",
    "err_major": "errmaj errmajor eemaj errhalfmaj erra_world errsemimajor",
    "err_minor": "errmin errminor eemin errhalfmin errb_world errsemiminor",
    "err_angle": "errang errangle errpa eepa errposang errthetaj2000",
    "mjd": "mjd / mjdutc / mjdtai / midpointmjdtai / mjdobs obsmjd / mjdmid / jd / jdutc / jdtai / obsjd jdobs",
    "time": "dateobs / obstime timeobs / time / timeutc / timetai / datetime / timestamp / utc / obsdate / date",
    "time_scale": "timescale / timesys",
    "solar_system": "solarsystem",
    "pmra": "pmra pmracosdec pmrastar / mura",
    "pmdec": "pmdec pmde / mudec",
    "pmra_err": _errors("pmra"),
    "pmdec_err": _errors("pmdec", "pmde"),
    "epoch": "refepoch / refmjd",
}
_BY_NAME: dict[str, dict[str, int]] = {}
for _field, _groups in _NAMES.items():
    for _rank, _group in enumerate(_groups.split("/")):
        for _name in _group.replace("_", "").split():
            _BY_NAME.setdefault(_name, {})[_field] = _rank
UCD_RANK = 100

_UCDS = {
    "pos.eq.ra": "ra", "pos_eq_ra": "ra", "pos_eq_ra_main": "ra",
    "pos.eq.dec": "dec", "pos_eq_dec": "dec", "pos_eq_dec_main": "dec",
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
_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]\s*")
_SUFFIXES = ("deg", "degrees", "arcsec", "arcmin", "mas", "rad", "hours", "hr", "deg2", "arcsec2", "mas2", "masyr")


@dataclass(frozen=True)
class Meaning:
    key: str  # the name, normalised and without its unit
    unit: str  # as declared, or else as the name has it
    ranks: dict[str, int]  # for each field that the column could be; lower is better
    main: bool


def normalise(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def meaning(column: Column) -> Meaning:
    key, unit = normalise(column.name), ""
    if (brackets := _BRACKETS.fullmatch(column.name)) and (is_unit(brackets[2]) or key not in _BY_NAME):
        # What the brackets hold is taken for a unit even if unknown, so that it is refused and not overlooked.
        key, unit = normalise(brackets[1]), brackets[2].strip()
    if key not in _BY_NAME:
        suffix = next((s for s in _SUFFIXES if key.endswith(s) and key.removesuffix(s) in _BY_NAME), "")
        key, unit = key.removesuffix(suffix), unit or suffix
    ranks = dict(_BY_NAME.get(key, {}))
    ucd = column.ucd.lower().replace(" ", "")
    bare = ucd.removesuffix(";meta.main")
    field = "label" if ucd in ("meta.id;meta.main", "id_main") else _UCDS.get(bare)
    if field is not None:
        ranks.setdefault(field, UCD_RANK)
    return Meaning(key, column.unit.strip() or unit, ranks, bare != ucd or ucd.endswith("_main"))
