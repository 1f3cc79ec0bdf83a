"""Stores with more table files than a process may open."""

import shlex
import subprocess
import sys

import pytest
import rocksdict

from stream_xmatch._store import database
from tests.support.streams import crowded_rows, invoke, write_csv

LIMIT = 300


def limited(*arguments, status=0):
    command = shlex.join([sys.executable, "-m", "stream_xmatch", *map(str, arguments)])
    done = subprocess.run(f"ulimit -n {LIMIT} && exec {command}", shell=True, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def into_small_files(folder):
    options = database._options(read_only=False)
    options.set_target_file_size_base(1)
    options.set_disable_auto_compactions(True)
    db = rocksdict.Rdict(str(folder), options, column_families={"default": options, "hot": options})
    how = rocksdict.CompactOptions()
    how.set_bottommost_level_compaction(rocksdict.BottommostLevelCompaction.force())
    for family in (db.get_column_family("hot"), db):
        family.compact_range(None, None, how)
        family.close()


@pytest.mark.slow
def test_every_command_works_on_a_store_of_more_files_than_the_limit(tmp_path):
    state, rows = tmp_path / "sky", crowded_rows(4000, 12)
    invoke("replay", write_csv(tmp_path / "a.csv", rows[:-4000]), "--state", state)
    (folder,) = {path.parent for path in state.rglob("CURRENT")}
    into_small_files(folder)
    assert len(list(folder.glob("*.sst"))) > 1.2 * LIMIT
    assert "44,000 detections" in limited("verify", "--state", state)
    assert "44,000 detections" in limited("export", "--state", state, "--detections", tmp_path / "d.parquet")
    assert "44,000 detections" in limited("backup", "--state", state, tmp_path / "copy")
    assert "object 7" in limited("show", 7, "--state", state).lower()
    assert len(limited("cone", 150, 0, 2000, "--state", state, "--json").splitlines()) > 2000
    assert "48,000 detections" in limited("replay", write_csv(tmp_path / "b.csv", rows[-4000:]), "--state", state)
