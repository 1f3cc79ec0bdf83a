"""The conventions of surveys' and brokers' tables. Columns are named in lower case, by letters and digits alone."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from stream_xmatch._core.photometry import DIFFERENCE, TOTAL
from stream_xmatch._io.surveys.codes import MIDDLE


@dataclass(frozen=True)
class Measure:
    """A column of fluxes or magnitudes."""

    column: str
    errors: str  # the columns that may hold its error, the best first
    unit: str  # of a flux; or "AB", or "mag" where the system must be stated
    kind: int = 0
    sign: str = ""  # the column that says whether a magnitude is of a negative flux
    signed: bool = False  # or the magnitude has the sign of its flux
    band: str = ""  # if no column gives it
    to_ab: float = 0.0  # to add to a magnitude
    limit_if_no_error: bool = False

    @property
    def form(self) -> str:
        return "mag" if self.unit in ("AB", "mag") else "flux"


@dataclass(frozen=True)
class Convention:
    name: str
    signature: str  # the columns that a table must have
    measures: tuple[Measure, ...] = ()  # the first that a table has is read
    columns: Mapping[str, str] = field(default_factory=dict)  # our field -> "COLUMN" or "COLUMN:UNIT"
    bands: Mapping[str, str] = field(default_factory=dict)
    time_at: str | None = None
    all_forced: bool = False
    true_if: Mapping[str, str] = field(default_factory=dict)  # a pattern for the cells of `forced` or `flagged`
    survey: str = ""  # the preset that it gets if it is given no error of position
    hints_at: str = ""  # a preset that is worth suggesting


def _windows(unit: str, kind: int, *names: str) -> tuple[Measure, ...]:
    return tuple(Measure(f"flux{name}", f"fluxerr{name} flux{name}err", unit, kind) for name in names)


def _wise(number: int, to_ab: float) -> Measure:
    column, error = f"w{number}mpro", f"w{number}sigmpro"
    errors = f"{error} {error}ep"
    return Measure(column, errors, "AB", TOTAL, band=f"W{number}", to_ab=to_ab, limit_if_no_error=True)


_ZTF_BANDS = {"1": "g", "2": "r", "3": "i", "zg": "g", "zr": "r", "zi": "i"}

# Where several apply, the earlier wins.
CONVENTIONS = (
    Convention(
        "ATLAS forced photometry",
        "ujy dujy f chin",
        (Measure("ujy", "dujy", "uJy", DIFFERENCE), Measure("m", "dm", "AB", DIFFERENCE, signed=True)),
        {"exposure_id": "obs", "band": "f", "flagged": "err", "limit": "mag5sig"},
        all_forced=True,
    ),
    Convention(
        "ASAS-SN",
        "limit magerr camera",
        (Measure("mag", "magerr", "mag", TOTAL),),
        {"survey_object_id": "asassnid", "band": "photfilter", "flagged": "quality", "limit": "limit"},
        all_forced=True,
        true_if={"flagged": "(?i)^b"},
    ),
    Convention(
        "Pan-STARRS",
        "filterid obstime psfflux",
        (
            Measure("psfflux", "psffluxerr", "Jy", TOTAL),
            Measure("apflux", "apfluxerr", "Jy", TOTAL),
            Measure("kronflux", "kronfluxerr", "Jy", TOTAL),
        ),
        {"band": "filterid", "mjd": "obstime:tai", "ra_err": "raerr:arcsec", "dec_err": "decerr:arcsec"},
        dict(zip("12345", "grizy", strict=True)),
        MIDDLE,
    ),
    Convention(
        "Pan-STARRS forced warps",
        "filterid obstime forcedwarpid",
        (Measure("fpsfflux", "fpsffluxerr", "Jy", TOTAL),),
        {"band": "filterid", "mjd": "obstime:tai"},
        dict(zip("12345", "grizy", strict=True)),
        MIDDLE,
        all_forced=True,
    ),
    Convention(
        "NOIRLab Source Catalog",
        "measid magauto",
        (Measure("magauto", "magerrauto", "AB", TOTAL),),
        {"ra_err": "raerr:arcsec", "dec_err": "decerr:arcsec"},
    ),
    Convention(
        "VAST",
        "fluxpeak imageid forced",
        (Measure("fluxpeak", "fluxpeakerr", "mJy", TOTAL), Measure("fluxint", "fluxinterr", "mJy", TOTAL)),
    ),
    Convention(
        "TraP",
        "extracttype fint",
        (Measure("fint", "finterr", "Jy", TOTAL), Measure("fpeak", "fpeakerr", "Jy", TOTAL)),
        {
            "exposure_id": "image",
            "survey_object_id": "runcat",
            "forced": "extracttype",
            "ra_err": "uncertaintyew:deg",
            "dec_err": "uncertaintyns:deg",
        },
        true_if={"forced": r"^\s*[12]"},
    ),
    Convention(
        "NEOWISE", "w1mpro mjd", (_wise(1, 2.699), _wise(2, 3.339), _wise(3, 5.174), _wise(4, 6.620)), time_at=MIDDLE
    ),
    Convention(
        "SkyPortal",
        "objid origin magsys",
        columns={"forced": "origin"},
        true_if={"forced": r"(?i)(^|[\W_])fp\s*$|forced"},
    ),
    Convention("Fink", "candid tag diffmaglim", columns={"flagged": "tag"}, true_if={"flagged": "(?i)^bad"}),
    Convention("ALeRCE", "candid candidstr", columns={"detection_id": "candidstr"}),
    Convention(
        "ZTF's alerts, and those like them",
        "sigmapsf",
        (Measure("magpsf", "sigmapsf", "mag", DIFFERENCE, "isdiffpos"),),
        hints_at="ztf",
    ),
    Convention("ALeRCE's corrected magnitudes", "magpsfcorr", (Measure("magpsfcorr", "sigmapsfcorrext", "AB", TOTAL),)),
    Convention(
        "ZTF's light curves at IRSA",
        "oid expid magerr",
        (Measure("mag", "magerr", "AB", TOTAL),),
        bands=_ZTF_BANDS,
        survey="ztf",
        hints_at="ztf",
    ),
    Convention(
        "ZTF's data releases",
        "hmjd filterid catflags",
        (Measure("mag", "magerr", "AB", TOTAL),),
        {"band": "filterid"},
        _ZTF_BANDS,
    ),
    Convention(
        "Rubin's forced sources on objects of the difference images",
        "diaobjectid psfdiffflux",
        (Measure("psfdiffflux", "psfdifffluxerr", "nJy", DIFFERENCE), Measure("psfflux", "psffluxerr", "nJy", TOTAL)),
        {"survey_object_id": "diaobjectid", "flagged": "psfdifffluxflag"},
        all_forced=True,
    ),
    Convention(
        "Rubin's forced sources",
        "psfflux psfdiffflux",
        (Measure("psfflux", "psffluxerr", "nJy", TOTAL), Measure("psfdiffflux", "psfdifffluxerr", "nJy", DIFFERENCE)),
        all_forced=True,
    ),
    Convention(
        "Rubin's forced sources", "forcedsourceid", (Measure("psfflux", "psffluxerr", "nJy", TOTAL),), all_forced=True
    ),
    Convention(
        "Rubin's forced sources in alerts",
        "diaforcedsourceid",
        (Measure("psfflux", "psffluxerr", "nJy", DIFFERENCE), Measure("scienceflux", "sciencefluxerr", "nJy", TOTAL)),
        {"detection_id": "diaforcedsourceid", "survey_object_id": "diaobjectid"},
        all_forced=True,
    ),
    Convention(
        "Rubin's difference sources",
        "diasourceid",
        (
            Measure("psfflux", "psffluxerr", "nJy", DIFFERENCE),
            Measure("psflux", "psfluxerr", "nJy", DIFFERENCE),  # as ELAsTiCC has it
            Measure("scienceflux", "sciencefluxerr", "nJy", TOTAL),
        ),
    ),
    Convention("Rubin's sources", "sourceid visit detector psfflux", (Measure("psfflux", "psffluxerr", "nJy", TOTAL),)),
    *(
        Convention("Rubin", f"raerr decerr {own}", hints_at="rubin")
        for own in ("diasourceid", "diaobjectid", "midpointmjdtai")
    ),
    Convention("Source Extractor", "number", _windows("counts", TOTAL, "psf", "auto", "win", "aper", "iso")),
)


def conventions_of(columns: Set[str]) -> list[Convention]:
    return [each for each in CONVENTIONS if columns >= set(each.signature.split())]
