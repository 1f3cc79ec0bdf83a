"""The compiled core, and the shape of the package around it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stream_xmatch
from stream_xmatch._engine.draft import Draft
from stream_xmatch._hashing import scramble, spread
from stream_xmatch._store.dictionary import Texts
from stream_xmatch._store.store import Transaction, scratch_store
from tests.support.core import CHECKS_BOUNDS
from tests.support.process import ROOT

PACKAGE = ROOT / "stream_xmatch"
COMPILED = sorted(".".join(path.relative_to(ROOT).with_suffix("").parts) for path in PACKAGE.rglob("*.pyx"))
# Each may import only those before it.
LAYERS = ("_model", "_solve", "_store", "_events", "_engine", "_shard", "_cluster", "_cli")


def test_the_tests_run_on_the_build_that_was_asked_for():
    """Only a build with bounds checks has their message."""
    libraries = Path(stream_xmatch.__file__).parent.glob("_solve/*.so")
    assert {b"Out of bounds on buffer access" in library.read_bytes() for library in libraries} == {CHECKS_BOUNDS}


@pytest.mark.slow
def test_the_stubs_agree_with_the_compiled_modules():
    command = [sys.executable, "-m", "mypy.stubtest", "--mypy-config-file", "pyproject.toml", "--concise"]
    command += ["--ignore-missing-stub", *COMPILED]  # what a stub leaves out, mypy refuses
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_one_above_it(layer):
    sources = [path for path in (PACKAGE / layer).rglob("*") if path.suffix in (".py", ".pyx", ".pxd", ".pyi")]
    imported = {name for path in sources for name in re.findall(r"from stream_xmatch\.(\w+)", path.read_text())}
    assert imported
    assert imported & set(LAYERS[LAYERS.index(layer) + 1 :]) == set()


def test_a_stage_cannot_write_into_a_scene():
    with scratch_store() as store:
        draft = Draft(Transaction(store), Texts(store.db))
        slots = draft.new_slots(1)
        with pytest.raises(ValueError, match="read-only"):
            draft.objects["pressure"][slots] = 1
        draft.make_due(slots)
        assert draft.objects["pressure"].tolist() == [np.inf]


def test_the_hash_is_the_one_that_stores_and_tilings_were_made_with():
    numbers = np.array([0, 1, -7, 2**62 + 3])
    once = numbers * 0x2545F4914F6CDD1D
    assert spread(numbers).tolist() == once.tolist()
    assert scramble(numbers).tolist() == ((once ^ once >> 29) * 0x2545F4914F6CDD1D).tolist()


@pytest.mark.parametrize(
    "words", [["match", "in.csv", "--output", "out.csv"], ["cone", "10", "0", "5"], ["show", "1"]], ids=lambda w: w[0]
)
def test_a_small_command_imports_nothing_heavy(words, tmp_path):
    table = {"detection_id": [1, 2], "exposure_id": [1, 2], "ra": 10.0, "dec": 0.0, "sigma": 0.1}
    with stream_xmatch.Matcher(tmp_path / "sky") as matcher:
        matcher.add(table)
    (tmp_path / "in.csv").write_text("exposure_id,ra,dec,sigma\n1,10,0,0.1\n2,10,0,0.1\n")
    script = "import atexit, sys; from stream_xmatch._cli.main import main\n"
    script += "atexit.register(lambda: print([name for name, module in sys.modules.items() if module])); main()"
    command = [sys.executable, "-c", script, *words, *["--state", "sky"] * (words[0] != "match")]
    loaded = set(ast.literal_eval(subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()[-1]))
    assert "rocksdict" in loaded
    assert loaded & {"astropy", "confluent_kafka", "matplotlib", "ortools", "pandas", "rich", "scipy"} == set()
