"""A user's own catalogs and alerts."""

from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits

import stream_xmatch as sx
from benchmarks.light_curves import blend_counts
from stream_xmatch._io.folders import list_inputs
from tests.support.packets import ztf_alert, ztf_packet
from tests.support.streams import invoke

HEADER = """\
#   1 NUMBER                 Running object number
#   2 ALPHA_J2000            Right ascension of barycenter (J2000)                      [deg]
#   3 DELTA_J2000            Declination of barycenter (J2000)                          [deg]
#   4 FLUX_AUTO              Flux within a Kron-like elliptical aperture                [count]
#   5 FLUXERR_AUTO           RMS error for AUTO flux                                    [count]
#   6 FLAGS                  Extraction flags
"""


def stars(night):
    ra = 10 + np.arange(3) / 100 + np.random.default_rng(night).normal(0, 1e-5, 3)
    return {
        "NUMBER": [1, 2, 3],
        "ALPHA_J2000": ra,
        "DELTA_J2000": [5.0] * 3,
        "FLUX_AUTO": [1e3] * 3,
        "FLUXERR_AUTO": [10.0] * 3,
        "FLAGS": [0, 2, 0],
    }


@pytest.fixture
def catalogs(replay):
    Path("cats").mkdir()
    for night in range(4):
        rows = (" ".join(map(str, row)) + "\n" for row in zip(*stars(night).values(), strict=True))
        Path(f"cats/night{night}.cat").write_text(HEADER + "".join(rows))
    return "cats --sigma 0.1"


def test_source_extractors_catalogs_are_named_by_file_and_number_and_keep_their_counts(replay, catalogs):
    result = replay(f"{catalogs} --carry flags")
    assert result.objects.n_detections.tolist() == [4, 4, 4]
    assert result.points.detection_id.str.fullmatch(r"night[0-3]\.cat~\w+:[1-3]").all()
    assert (set(result.points.FLUX_AUTO), set(result.points.FLAGS), result.points.flux_njy.count()) == (
        {1000},
        {0, 2},
        0,
    )
    assert "--zero-point" in result.warnings
    assert replay(f"{catalogs} --zero-point 26.4").points.flux_njy.tolist() == pytest.approx([100e3] * 12)


@pytest.mark.parametrize("separator", [",", ";", " "])
def test_a_table_of_exposures_gives_each_file_its_time_band_and_zero_point(replay, catalogs, separator):
    rows = [
        f"night{night}.fits,2025-01-0{night + 1}T06:00:00,{'gr'[night % 2]},{26.4 - 2.5 * night}" for night in range(4)
    ]
    Path("log.csv").write_text("\n".join(["File,DATE-OBS,Filter,ZP", *rows]).replace(",", separator))
    result = replay(f"{catalogs} --exposure-table log.csv")
    for night in range(4):
        own = result.at(60676.25 + night)
        assert (own.flux_njy.tolist(), set(own.band)) == (pytest.approx([10.0 ** (5 + night)] * 3), {"gr"[night % 2]})
    assert result.warnings == ""


def test_a_table_of_exposures_may_go_by_their_ids(replay):
    Path("a.csv").write_text("visit,ra,dec,sigma,flux\n1,10,5,0.1,1000\n2,10,5.00001,0.1,1000\n3,10,5.00002,0.1,1000\n")
    Path("log.csv").write_text("exposure_id,mjd,zero_point\n2,60002,23.9\n1,60001,26.4\n")
    result = replay("a.csv --exposure-table log.csv")
    assert result.points.flux_njy.tolist() == pytest.approx([1e5, 1e6, np.nan], nan_ok=True)
    assert "no row for '3'" in result.warnings


def test_match_in_python_takes_a_table_of_exposures(tmp_path):
    (log := tmp_path / "log.csv").write_text("exposure_id,mjd\n2,60002\n1,60001\n")
    result = sx.match({"visit": [1, 2], "ra": [10, 10], "dec": [5, 5.00001]}, sigma=0.1, exposure_table=log)
    assert result.detections["mjd"].to_pylist() == [60001, 60002]


def test_match_in_python_counts_a_forced_series_as_one_position():
    series = {"visit": [1, 2, 3], "mjd": [60001, 60002, 60003], "ra": [10] * 3, "dec": [5] * 3}
    counts = [
        sx.match(series, sigma=0.1, forced=forced).objects["n_detections"].to_pylist() for forced in (False, True)
    ]
    assert counts == [[3], [1]]


def test_an_ldac_catalog_takes_them_from_its_images_header(replay):
    for night in range(2):
        cards = fits.Header({"MJD-OBS": 60000.5 + night, "EXPTIME": 60, "FILTER": "r", "MAGZP": 26.4}).tostring(
            padding=False
        )
        head = fits.BinTableHDU.from_columns(
            [fits.Column("Field Header Card", f"{len(cards)}A", array=[cards])], name="LDAC_IMHEAD"
        )
        rows = fits.BinTableHDU.from_columns(
            [fits.Column(key, "D", array=own) for key, own in stars(night).items()], name="LDAC_OBJECTS"
        )
        fits.HDUList([fits.PrimaryHDU(), head, rows]).writeto(f"n{night}.ldac")
    own = replay("n0.ldac n1.ldac --sigma 0.1").at(60001.5)
    assert (own.flux_njy.tolist(), set(own.band)) == (pytest.approx([100e3] * 3), {"r"})
    assert ((own.mjd_tai - own.mjd) * 86400).tolist() == pytest.approx([67] * 3, abs=0.01)


def write_winter(path):
    kinds = {
        "candid": "long",
        "jd": "double",
        "fid": "int",
        "ra": "double",
        "dec": "double",
        "magpsf": "float",
        "sigmapsf": "float",
        "diffmaglim": "float",
        "rb": "float",
    }
    candidate = {
        "type": "record",
        "name": "candidate",
        "fields": [{"name": key, "type": ["null", kind]} for key, kind in kinds.items()],
    }
    fields = [
        ("objectid", "string"),
        ("candidate", candidate),
        ("prv_candidates", {"type": "array", "items": "candidate"}),
    ]
    schema = {"type": "record", "name": "winter.alert", "fields": [{"name": key, "type": kind} for key, kind in fields]}
    limit = dict.fromkeys(kinds) | {"jd": 2460400.5, "fid": 2, "diffmaglim": 18.9}
    own = [dict(zip(kinds, (n, 2460401.5 + n, n, 10, 5 + n / 1e5, 16.4, 0.1, 19, 0.9), strict=True)) for n in (1, 2, 3)]
    with open(path, "wb") as file:
        fastavro.writer(
            file, schema, [{"objectid": "WNTR24aaaaa", "candidate": each, "prv_candidates": [limit]} for each in own]
        )


def test_the_draft_for_an_unknown_schema_reads_its_alerts(replay, caplog):
    write_winter("a.avro")
    with pytest.raises(AssertionError, match="Declare its survey"):
        replay("a.avro")
    draft = caplog.messages[0].partition("\n")[2]
    Path("winter.toml").write_text(draft + '\nbands = { 1 = "Y", 2 = "J", 3 = "H" }\n')
    result = replay("a.avro --config winter.toml --with-history --carry rb")
    assert result.points.band.tolist() == ["J", "Y", "J", "H"]
    assert result.points.flux_njy.tolist() == pytest.approx([np.nan, 1e6, 1e6, 1e6], nan_ok=True)
    assert (set(result.points.survey), result.points.rb.max(), len(result.objects)) == ({"winter"}, 0.9, 1)


def test_a_log_that_gains_a_night_has_only_that_night_read(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("nights").mkdir()
    log, command = ["file,mjd"], ("replay", "nights", "--exposure-table", "log.csv", "--state", "sky")
    for night in range(3):
        Path(f"nights/{night}.csv").write_text("ra,dec,sigma\n10,5,0.1\n")
        log.append(f"{night}.csv,{61000 + night}")
        Path("log.csv").write_text("\n".join(log))
        output = invoke(*command)
    assert "Files: 1 read, and 2 that were read before" in output
    assert "from the start" not in caplog.text
    Path("log.csv").write_text("\n".join(log).replace("61001", "61005"))
    assert "Files: 1 read" in invoke(*command)
    assert "other rows in the table of exposures" in caplog.text


def test_our_answers_are_not_taken_for_an_input_beside_them(tmp_path):
    (folder := tmp_path / "night").mkdir()
    (folder / "a.csv").write_text("ra,dec,sigma\n10,5,0.1\n")
    invoke("replay", folder, "--state", tmp_path / "sky", "--matches", folder / "answers.jsonl")
    assert list_inputs([folder]) == [folder / "a.csv"]


@pytest.mark.parametrize("declared", [None, 0.5])
@pytest.mark.parametrize("form", ["packet", "nested", "flat"])
def test_a_given_sigma_holds_for_a_declared_survey_in_any_form(tmp_path, form, declared):
    fields = {"detection_id": "candidate.candid", "mjd": "candidate.jd", "ra": "candidate.ra", "dec": "candidate.dec"}
    own = {name: ztf_alert()["candidate"][name] for name in ("candid", "jd", "ra", "dec")}
    (path := tmp_path / "a.avro").write_bytes(ztf_packet())
    given = {"packet": path, "nested": pa.table({"candidate": [own]}), "flat": pa.Table.from_pylist([own])}[form]
    surveys = [sx.Survey("own", fields, sigma=declared)]
    with sx.Matcher(tmp_path / "sky", sx.Settings(survey="own"), surveys=surveys) as matcher:
        matcher.add(given, sigma=0.2)
        assert matcher.detections()["ra_err_arcsec"].to_pylist() == [0.2]


@pytest.mark.parametrize("wrong", [{"foreign_names": "("}, {"sigma_decimals": 2.0}])
def test_a_declaration_that_could_not_be_applied_is_refused(wrong):
    with pytest.raises(sx.SettingsError, match=next(iter(wrong))):
        sx.Survey("own", {"detection_id": "id", "mjd": "jd", "ra": "ra", "dec": "dec"}, **wrong)


def test_rounded_errors_keep_their_declared_unit(tmp_path):
    fields = {"detection_id": "name", "mjd": "when", "ra": "x_deg", "dec": "y_deg", "sigma": "spread:mas"}
    table = pa.table({"name": [1], "when": [60000.0], "x_deg": [10.0], "y_deg": [5.0], "spread": [250.04]})
    surveys = [sx.Survey("own", fields, sigma_decimals=1)]
    with sx.Matcher(tmp_path / "sky", sx.Settings(survey="own"), surveys=surveys) as matcher:
        matcher.add(table)
        assert matcher.detections()["ra_err_arcsec"].to_pylist() == pytest.approx([0.25])


def test_a_declared_position_wins_over_a_column_with_a_usual_name(tmp_path):
    fields = {"detection_id": "name", "mjd": "when", "ra": "x_deg", "dec": "y_deg", "sigma": "spread:arcsec"}
    row = {"name": 1, "when": 60000.0, "x_deg": 10.0, "y_deg": 5.0, "spread": 0.1, "RAJ2000": 11.0, "DEJ2000": 6.0}
    with sx.Matcher(tmp_path / "sky", sx.Settings(survey="own"), surveys=[sx.Survey("own", fields)]) as matcher:
        matcher.add(pa.Table.from_pylist([row]))
        assert matcher.detections().select(["ra", "dec"]).to_pylist() == [{"ra": 10.0, "dec": 5.0}]


def test_a_survey_is_declared_in_python_too(tmp_path):
    write_winter(tmp_path / "a.avro")
    fields = {
        ours: f"candidate.{theirs}"
        for ours, theirs in {"detection_id": "candid", "mjd": "jd", "ra": "ra", "dec": "dec", "band": "fid"}.items()
    }
    with sx.Matcher(tmp_path / "sky", surveys=[sx.Survey("winter", fields, bands={1: "Y"}, sigma=0.3)]) as matcher:
        matcher.add(tmp_path / "a.avro")
        assert matcher.detections()["band"].to_pylist() == ["Y", "2", "3"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('flux = "a.f"', "needs a unit"),
        ('colour = "c"', "no field 'colour'"),
        ("bands = 3", "table of text"),
        ("sigma = -1", "sigma must be"),
        ("band = 1", "table of text"),
    ],
)
def test_a_bad_declaration_is_refused_with_its_cause(replay, line, cause):
    Path("a.toml").write_text(f'[surveys.a.alerts]\ndetection_id = "id"\nra = "ra"\ndec = "dec"\nmjd = "t"\n{line}')
    assert cause in invoke("replay", "nsc.csv", "--state", "sky", "--config", "a.toml", status=1)


def test_a_brokers_flat_packet_is_read_as_its_table_is(replay):
    packets, table = (replay(f"light/light.{form} --survey rubin --sigma 0.1") for form in ("avro", "parquet"))
    assert (len(packets.points), len(packets.objects)) == (15, 3)
    assert packets.points.equals(table.points)


@pytest.mark.parametrize("form", ["as it is", "renamed", "a list of records"])
def test_a_hats_catalog_gives_its_nested_sources_to_replay_and_its_rows_to_match(replay, form):
    (path,) = Path("nested").rglob("*.parquet")
    table = pq.read_table(path)
    if form == "a list of records":
        rows = [
            [dict(zip(own, cells, strict=True)) for cells in zip(*own.values(), strict=True)]
            for own in table["diaSource"].to_pylist()
        ]
        table = table.drop_columns("diaSource").append_column("lc", pa.array(rows))
    pq.write_table(table.rename_columns({"diaSource": "lc"}) if form == "renamed" else table, path)
    result = replay("nested")
    assert (result.points.is_detection.sum(), len(result.objects), set(result.points.survey)) == (15, 3, {"rubin"})
    assert sx.match("nested", "targets.csv", sigma=0.1).objects["n_detections"].to_pylist() == [2, 2, 2]


def test_a_hats_margin_is_skipped_and_a_missing_partition_is_noticed(replay):
    properties = Path("nested/hats.properties")
    properties.write_text(properties.read_text() + "hats_nrows=5\n")
    assert "is a partition missing" in replay("nested").warnings
    properties.write_text("dataproduct_type=margin\n")
    with pytest.raises(AssertionError, match="no alerts or tables"):
        replay("nested")


def test_text_that_polars_hands_over_is_read():
    band = pa.array(["g", "r"], pa.string_view())
    table = pa.table({"visit": [1, 2], "ra": [10.0, 10.0], "dec": [5.0, 5.00001], "sigma": [0.1, 0.1], "band": band})
    assert sx.match(table).objects.num_rows == 1


def test_two_stars_that_poor_seeing_joins_are_marked_and_the_false_star_names_them(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for night in range(20):
        seen = [(1.0, 2000)] if night % 4 == 3 else [(0.0, 1000), (2.0, 1000)]
        rows += [(night, 5 + (north + rng.normal(0, 0.02)) / 3600, flux) for north, flux in seen]
    night, dec, flux = np.transpose(rows)
    with sx.Matcher(tmp_path) as matcher:
        matcher.add({"visit": night, "ra": 10, "dec": dec, "sigma": 0.02, "flux_njy": flux})
        points, objects = matcher.light_curves().to_pandas(), matcher.objects()
    with sx.StoreReader(tmp_path) as sky:
        nearest_first = sky.cone(10, 5 + 0.9 / 3600, 5)
    assert nearest_first["blend_of"].to_pylist() == ["1 2", None, None]
    assert (points.blended == (points.flux_njy == 2000)).all()
    assert objects["blend_of"].to_pylist() == [None, None, "1 2"]


@pytest.mark.slow
def test_most_blends_of_rendered_images_are_marked():
    """One field's recall depends on how many of its pairs are hardly ever resolved, so several are pooled."""
    both, marked, true, _ = sum(blend_counts(seed) for seed in (20, 21, 22))
    assert both >= 0.65 * true
    assert both >= 0.7 * marked
