import csv
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import stream_xmatch
from stream_xmatch import Fold, Matcher, read_events
from stream_xmatch._cli.main import COMMANDS, cli

CASES = Path(__file__).parents[1] / "cases"
HEADER = "detection_id,exposure_id,ra,dec,sigma,survey_object_id\n"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0, **options):
    result = CliRunner().invoke(cli, shlex.split(line), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else result.output


def rows(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@pytest.fixture
def merged():
    """Objects 1 and 2 merge, and object 3 stands beside them."""
    Path("in.csv").write_text(
        HEADER + "a,1,9.99983,-5,0.1,S1\nb,2,10.00017,-5,0.1,S2\n3,3,10,-5,0.1,S1\nfar\x1b[2J,3,10,-5.0005,0.1,\n"
    )
    run("replay in.csv --state sky --batch-size 1 --events events.jsonl")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example_that_it_accepts(name):
    examples = [
        line for line in run(f"{name} --help").replace("\\\n", "").splitlines() if f"  stream-xmatch {name}" in line
    ]
    command = cli.get_command(None, name)
    flags = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
    assert examples
    assert {word for line in examples for word in line.split() if word.startswith("--")} <= flags


def test_match_treats_each_file_as_a_catalog_even_with_equal_names_and_ids():
    for folder, ra in (("x", 10.0), ("y", 10.00002)):
        Path(folder).mkdir()
        Path(folder, "c.csv").write_text(f"id,ra,dec,sigma\n1,{ra},0,0.1\n2,{ra + 0.00005},0,0.1\n3,{ra},95,0.1\n")
    output = run("match x/c.csv y/c.csv --output out.csv --objects objects.csv")
    assert "objects: 2, with 2 proved optimal" in output
    found = {(row["survey"], row["detection_id"]): row["object_id"] for row in rows("out.csv")}
    assert found == {("c#1", "1"): "1", ("c#2", "1"): "1", ("c#1", "2"): "2", ("c#2", "2"): "2"}
    assert (len(rows("objects.csv")), Path("out.csv.rejects.jsonl").read_text().count("beyond 90")) == (2, 2)
    assert "given twice" in run("match x/c.csv x/../x/c.csv --output out.csv", 1)
    assert "both as an input and as an output" in run("match x/c.csv --output x/c.csv", 1)
    assert {path.name for path in Path().iterdir()} == {"x", "y", "out.csv", "objects.csv", "out.csv.rejects.jsonl"}


def test_export_keeps_64_bit_ids_and_can_be_replayed_as_the_same_detections():
    run(f"replay {CASES / 'ids_beyond_float.csv'} --state sky")
    run("export --state sky --detections d.csv --objects o.fits")
    assert sorted(row["detection_id"] for row in rows("d.csv")) == [f"17058711552393232{i}" for i in (3, 4, 5)]
    assert "0 stored, 3 already known, 0 rejected" in run("replay d.csv --state sky")
    assert "there is no store at typo" in run("export --state typo --objects o.csv", 1)


@pytest.mark.parametrize(
    ("name", "found_as"), [("2", "object 2, merged into 1"), ("b", "detection b of table"), ("S2", "survey object S2")]
)
def test_show_finds_an_object_by_any_id_while_the_store_is_in_use(merged, name, found_as):
    with Matcher("sky"):
        report = json.loads(run(f"show {name} --state sky --json"))
    assert (report["object_id"], report["found_as"]) == ("1", [found_as])
    assert [member["detection_id"] for member in report["members"]] == ["a", "b", "3"]
    assert report["lineage"] == [{"step": 3, "relation": "merged_from", "object_id": "2"}]
    assert [(rival["object_id"], round(rival["separation_arcsec"], 1)) for rival in report["rivals"]] == [("3", 1.8)]


def test_show_gives_every_meaning_of_an_id_and_keeps_text_harmless(merged):
    text = run("show 3 --state sky --plot plot.png")
    assert "Object 3, version 1, found as object 3" in text
    assert "Object 1, version 2, found as detection 3 of table" in text
    assert "far\\x1b[2J" in text
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert "Object 3" not in run("show 3 --as detection --state sky")
    assert "no object, detection or survey object with the id 'S3'" in run("show S3 --state sky", 1)


def test_cone_lists_the_nearest_first_and_takes_a_negative_declination(merged):
    with Matcher("sky"):
        found = [json.loads(line) for line in run("cone 10 -5.0004 2 --state sky --json").splitlines()]
    assert [(row["object_id"], round(row["separation_arcsec"], 2)) for row in found] == [("3", 0.36), ("1", 1.44)]
    assert len(run("cone 10 -5.0004 1 --state sky").splitlines()) == 2
    assert "No object" in run("cone 11 -5 1 --state sky")
    assert "not an RA and a declination" in run("cone 10 -95 1 --state sky", 1)


@pytest.mark.parametrize(
    "cone",
    [
        "00:40:00 -05:00:01.44 2",
        "0h40m -5d0m1.44s 2arcsec",
        "'0 40 0' -5.0004d 0.0333333arcmin",
        "'RA: 00:40:00 Dec: -05:00:01.44' 2",
        "RA: 00:40:00 Dec: -05:00:01.44 2",
        "'(10,' '-5.0004)' 2",
        "J004000.0-050001.44 2",
    ],
)
def test_cone_takes_sexagesimal_positions_and_units(merged, cone):
    found = [json.loads(line) for line in run(f"cone {cone} --state sky --json").splitlines()]
    assert [round(row["separation_arcsec"], 2) for row in found] == [0.36, 1.44]


@pytest.mark.parametrize("cone", ["25:00:00 0 1", "1:60:00 0 1", "M31 0 1", "10 5:70:00 1", "10 5 3kg", "'' 5 1"])
def test_cone_refuses_what_is_not_an_angle(cone):
    assert "is not an angle such as" in run(f"cone {cone} --state sky", 2)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_match_fails_and_leaves_nothing_behind(number, tmp_path):
    os.mkfifo("in.csv")
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-m", "stream_xmatch", "match", "in.csv", "--output", "out.csv"]
    options = {"env": {**os.environ, "TMPDIR": str(scratch)}, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job starts with Ctrl-C ignored.
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **options) as process:
        with open("in.csv", "w"):  # returns once the command reads it
            process.send_signal(number)
        said = process.communicate(timeout=60)[1]
    assert (process.returncode, said.strip()) == {signal.SIGINT: (1, "Aborted!"), signal.SIGTERM: (143, "")}[number]
    assert {path.name for path in Path().rglob("*")} == {"in.csv", "scratch"}


def test_our_own_events_and_rejects_are_never_taken_for_detections(merged):
    Path("bad.csv").write_text(HEADER + "x,9,10,95,0.1,\n")
    run("replay in.csv bad.csv --state sky --events events.jsonl")
    assert "4 stored, 0 already known, 1 rejected" in run("replay . --state other")
    assert "holds association events" in run("replay events.jsonl --state other", 1)


def test_refine_applies_settings_that_replay_refuses_and_its_events_follow_on(merged):
    assert "error_scale of survey 'table' is learnt in the store, not 0.1" in run(
        "replay in.csv --state sky --error-scale 0.1", 1
    )
    assert "no survey 'ztf'" in run("refine --state sky --survey ztf --error-scale 0.1", 2)
    assert "Of 4 objects, there are 4 proved optimal" in run("refine --state sky --error-scale 0.1")
    run("replay in.csv --state sky --error-scale 0.1 --events events.jsonl")
    assert len(Fold(read_events("events.jsonl")).objects) == 4
    run("verify --state sky --events events.jsonl")


def test_flags_beat_variables_which_beat_the_file():
    Path("in.csv").write_text(HEADER + "1,1,10,0,0.4,\n")
    Path("c.toml").write_text('error-floor = 0.3\nerror_scale = 5\nbootstrap = "for another command"\n')

    def error(flags, **env):
        run(f"match in.csv --output d.csv --objects o.csv --config c.toml {flags}", env=env)
        return float(rows("o.csv")[0]["ra_err_arcsec"])

    assert error("", STREAM_XMATCH_ERROR_SCALE="1") == pytest.approx(0.5)
    assert error("--error-scale 0", STREAM_XMATCH_ERROR_SCALE="1") == pytest.approx(0.3)
    Path("c.toml").write_text("error-floor = 9\n[surveys.in]\nerror_floor = 0.3\n")
    assert error("") == pytest.approx(0.5)
    Path("c.toml").write_text("eror-floor = 1\n")
    assert "unknown setting 'eror-floor'" in run("match in.csv --output d.csv --config c.toml", 1)


@pytest.mark.parametrize(
    ("error", "words"), [(KeyError("two\nlines"), "Please report it"), (MemoryError(), "not enough memory")]
)
def test_an_unexpected_exception_is_one_line_unless_debugging(monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("stream_xmatch._run.match.solving.match_at_once", fail)
    line = f"match {CASES / 'close_pair.csv'} --output out.csv"
    (message,) = run(line, status=1).splitlines()
    assert words in message
    with pytest.raises(type(error)):
        run(line + " --debug")


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_a_few_flags_first_and_every_other_once_in_a_short_named_group(name):
    sections = CliRunner().invoke(cli, [name, "--help"]).output.partition("\nOptions:\n")[2].split("\n\n")
    flags = [re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", section) for section in sections]
    assert 0 < len(flags[0]) <= 6
    assert max(map(len, flags)) <= 12
    assert len(flags[-1]) <= 5
    own = [max(p.opts, key=len) for p in cli.get_command(None, name).params if p.opts[0].startswith("-")]
    assert sorted(flag for each in flags for flag in each) == sorted([*own, "--help"])


def test_importing_the_source_where_it_is_not_compiled_says_what_to_do(tmp_path):
    package = Path(stream_xmatch.__file__).parent
    shutil.copytree(package, tmp_path / "stream_xmatch", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    result = subprocess.run(
        [sys.executable, "-ESc", "import stream_xmatch"], capture_output=True, text=True, check=False
    )
    assert f"at {tmp_path / 'stream_xmatch'}, where it is not compiled" in result.stderr
    assert "start Python in another folder" in result.stderr
