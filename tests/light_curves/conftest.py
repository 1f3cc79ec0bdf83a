import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

import stream_xmatch as sx
from stream_xmatch._io.problems import warn_once
from tests.support.streams import invoke

CASES = Path(__file__).parents[1] / "cases" / "light_curves"


@dataclass
class Result:
    points: pd.DataFrame
    objects: pd.DataFrame
    warnings: str
    output: str

    def at(self, mjd):
        found = self.points[(self.points.mjd - mjd).abs() < 1e-6]
        assert len(found)
        return found


@pytest.fixture
def replay(tmp_path, monkeypatch, caplog):
    """Runs `replay` among the made-up cases, and reads the store. Each run without --state gets a new one."""
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    runs = []

    def run(command):
        warn_once.cache_clear()
        caplog.clear()
        words = shlex.split(command.removeprefix("replay "))
        runs.append(words := words if "--state" in words else [*words, "--state", f"run{len(runs)}"])
        output = invoke("replay", *words)
        invoke("verify", "--state", state := words[words.index("--state") + 1])
        with sx.StoreReader(state) as sky:
            points, objects = (own.to_pandas(integer_object_nulls=True) for own in (sky.light_curves(), sky.objects()))
        return Result(
            points, objects, " ".join(own.message for own in caplog.records if own.levelname == "WARNING"), output
        )

    return run
