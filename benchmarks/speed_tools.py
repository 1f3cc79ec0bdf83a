"""What the speed benchmarks share: the survey's stream, and timing."""

import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from stream_xmatch._tools.simulate.mocks import survey_mock

COMMAND = [sys.executable, "-m", "stream_xmatch"]
STOPWATCH = Path(__file__).with_name("stopwatch.py")
FIELD_ARCMIN = 60 * 9.6**0.5
STARS = 10_000


def survey_stream(visits=100, stars=STARS, seed=0):
    shape = {"field_arcmin": FIELD_ARCMIN, "density": stars / FIELD_ARCMIN**2}
    return survey_mock(seed, exposures=visits, sigma=(0.03, 0.15), faintest_chance=1, **shape)


def write_csv(path, detections, **more):
    d = detections
    ids = {"detection_id": d.detection_id.numbers, "exposure_id": d.exposure_id.numbers}
    values = {"mjd": d.mjd, "ra": np.round(d.ra, 9), "dec": np.round(d.dec, 9), "sigma": np.round(d.ra_err, 5)}
    csv.write_csv(pa.table(ids | values | more), path, csv.WriteOptions(quoting_style="none", quoting_header="none"))
    return path


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # peak resident memory
    output: str


def timed(*command):
    """Runs a whole process."""
    run = subprocess.run([sys.executable, STOPWATCH, *map(str, command)], capture_output=True, text=True, check=False)
    if run.returncode:
        raise RuntimeError(f"{command} failed:\n{run.stderr}")
    seconds, megabytes = map(float, run.stdout.split())
    return Timing(seconds, megabytes, run.stderr)


def own_peak_megabytes():
    """Unlike ru_maxrss, this owes nothing to the parent."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(peak.split()[1]) * 1024 / 1e6


def replay_arguments(folder, table, *flags, events="events.avro", fresh=True):
    if fresh:
        shutil.rmtree(folder / "state", ignore_errors=True)
        (folder / events).unlink(missing_ok=True)
    return list(map(str, ["replay", table, "--state", folder / "state", "--events", folder / events, *flags]))


def replay(folder, table, *flags, **options):
    return timed(*COMMAND, *replay_arguments(folder, table, *flags, **options))


def seconds_of(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def medians(repeats, **runs):
    """Takes the runs in turn, so that a drift of the machine affects them alike."""
    times = [[run() for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(statistics.median, zip(*times, strict=True)), strict=True))


def verdict(name, value, *, at_least=None, at_most=None, unit="x"):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{name}: {value:.2f}{unit} (target {target}: {'met' if met else 'MISSED'})", flush=True)
