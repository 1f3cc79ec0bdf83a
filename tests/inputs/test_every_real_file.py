"""Every command that reads files or a store, on every real file. Each must work, or say why not."""

import os
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from stream_xmatch import XMatchError
from stream_xmatch._cli.main import cli
from tests.support.streams import assert_exactly_once, file_events, invoke

DATA = Path(os.environ.get("STREAM_XMATCH_TEST_DATA", "unset"))
# A folder of single packets counts as one input.
INPUTS = sorted(str(path.relative_to(DATA)) for path in DATA.glob("*/*")) or ["none"]
# What a user must say of a file. Those not listed need nothing.
FLAGS = {
    "catalogs/CIRADA_VLASS1QL_table1_components_v1_head100.csv": ["--column", "ra_err=E_RA:deg"],
    "catalogs/viz.xml": ["--table", "ReadMeObj", "--sigma", 0.5],
    "tables/ztf_white_dwarfs.parquet": ["--survey", "ztf"],
}
# Those with no detections in them, and a word of the refusal.
REFUSED = dict.fromkeys(
    ["tables/keck_bulge_motions.csv", "tables/pair_macauff.parquet", "tables/ztf_white_dwarfs_motions.csv"],
    "no right ascension",
)


def attempt(*words):
    """The refusal, if there is one."""
    result = CliRunner().invoke(cli, [*map(str, words), "--debug"])
    assert result.exception is None or isinstance(result.exception, XMatchError), result.exception
    return result.exception


@pytest.mark.parametrize("name", INPUTS)
def test_every_command_takes_it_or_names_the_cause(name, real_data, tmp_path, monkeypatch):
    path, flags = real_data.resolve() / name, FLAGS.get(name, [])
    monkeypatch.chdir(tmp_path)
    attempt("calibrate", path, *flags)
    refusal = attempt("match", path, *flags, "--output", "matched.parquet")
    if name in REFUSED:
        assert REFUSED[name] in str(refusal)
        assert attempt("replay", path, "--state", "sky")
        return
    assert refusal is None

    store, log = ("--state", "sky"), ("--events", "events.avro")
    invoke("replay", path, *flags, *store, *log, "--batch-size", 5000)
    invoke("refine", *store, *log)
    invoke("verify", *store, *log)
    assert_exactly_once(Path("sky"), file_events(Path("events.avro")))
    invoke("backup", *store, "copy")
    invoke("export", "--state", "copy", "--detections", "detections.parquet", "--objects", "objects.fits")
    rows = pq.read_table("detections.parquet")
    matched = pq.read_table("matched.parquet")
    assert set(rows["ra"].to_pylist()) == set(matched["ra"].to_pylist())
    first = rows.slice(0, 1).to_pylist()[0]
    assert f"{first['object_id']}" in invoke("show", first["detection_id"], *store, "--plot", "object.png")
    assert f'"{first["object_id"]}"' in invoke("cone", first["ra"], first["dec"], 600, *store, "--json")
    attempt("calibrate", *store)
