"""The surveys whose alerts need no declaration. Each follows the doc strings of its own Avro schema."""

from stream_xmatch._io.surveys.survey import Survey

ZTF = Survey(
    "ztf",
    {
        "detection_id": "candidate.candid",
        "exposure_id": "candidate.pid",
        "survey_object_id": "objectId",
        "ra": "candidate.ra",
        "dec": "candidate.dec",
        "sigma": "candidate.sigmapsf:arcsec",  # it quotes no error of position, and the preset scales this into one
        "mjd": "candidate.jd:jd",
        "exposure_time": "candidate.exptime",
        "solar_system": "candidate.ssdistnr",
        "solar_system_name": "candidate.ssnamenr",
        "band": "candidate.fid",
        "mag": "candidate.magpsf",
        "mag_err": "candidate.sigmapsf",
        "sign": "candidate.isdiffpos",
        "limit": "candidate.diffmaglim",
    },
    bands={1: "g", 2: "r", 3: "i", "zg": "g", "zr": "r", "zi": "i"},  # a light curve's `filtercode` has the letters
    schema="ztf",
    history="prv_candidates",
    forced="fp_hists",
    forced_fields={
        "flux": "forcediffimflux:counts",
        "flux_err": "forcediffimfluxunc",
        "zero_point": "magzpsci",
        "flagged": "procstatus",
    },
    time_at="start",
    sigma_decimals=6,
    exposure_divisor=10_000,  # `pid` names one quadrant's image, and its last four digits tell the quadrants apart
    solar_system_arcsec=2.0,
    foreign_names=r"(?!ZTF)[A-Z]{3,6}[0-9]{2}[a-z]{4}",
)

RUBIN = Survey(
    "rubin",
    {
        "detection_id": "diaSource.diaSourceId",
        "exposure_id": "diaSource.visit",
        "survey_object_id": "diaSource.diaObjectId",
        "ra": "diaSource.ra",
        "dec": "diaSource.dec",
        "ra_err": "diaSource.raErr:deg",
        "dec_err": "diaSource.decErr:deg",
        "cov": "diaSource.ra_dec_Cov:deg2",
        "mjd": "diaSource.midpointMjdTai:tai",
        "solar_system": "diaSource.ssObjectId",
        "solar_system_name": "mpc_orbits.designation",
        "withdrawn": "diaSource.timeWithdrawnMjdTai",
        "band": "diaSource.band",
        "flux": "diaSource.psfFlux:nJy",
        "flux_err": "diaSource.psfFluxErr",
        "flagged": "diaSource.psfFlux_flag",
    },
    schema="lsst",
    history="prvDiaSources",
    forced="prvDiaForcedSources",
    forced_fields={
        "detection_id": "diaForcedSourceId",
        "flux": "psfFlux:nJy",
        "flux_err": "psfFluxErr",
        "flagged": "timeWithdrawnMjdTai",
    },
    time_at="middle",
    no_id=0,
)

PRESETS = (ZTF, RUBIN)
