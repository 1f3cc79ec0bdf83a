"""Records a release, for test_releases.py. Run it with that release installed:

    python -P tests/promises/record.py COMMIT

It works in /tmp/sample, since a store remembers the paths of its files. A record never changes.
"""

import csv
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

HERE, WORK = Path(__file__).resolve().parent, Path("/tmp/sample")
FORMS = ("avro", "jsonl")


def xmatch(*words):
    subprocess.run([sys.executable, "-P", "-m", "stream_xmatch", *words], cwd=WORK, check=True)


def write_nights():
    """Three nights of a blended field. The second has a bad row, and a text id."""
    xmatch("simulate", "--output", "all.csv", "--exposures", "18", "--field-arcmin", "0.1", "--density", "2000")
    rows = list(csv.DictReader((WORK / "all.csv").read_text().splitlines()))
    for night in range(3):
        own = [row for row in rows if (int(row["exposure_id"]) - 1) // 6 == night]
        if night == 1:
            own += [{**own[0], "detection_id": "bad", "dec": "91"}, {**own[0], "detection_id": "far", "dec": "3"}]
        with (WORK / f"night-{night + 1}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, ["detection_id", "exposure_id", "ra", "dec", "sigma", "mjd"], "", "ignore")
            writer.writeheader()
            writer.writerows(own)
    (WORK / "all.csv").unlink()


def write_store(form):
    """The first night's events are in the file, and the second's are still queued."""
    replay = "replay", "--state", f"sky-{form}", "--batch-size", "30", "--error-floor", "0.01"
    xmatch(*replay, "night-1.csv", "--events", f"events.{form}")
    xmatch(*replay, "night-2.csv")


def write_expectations():
    """What the release holds now, and what it would publish if it went on."""
    xmatch("export", "--state", "sky-avro", "--detections", "detections.parquet", "--objects", "objects.parquet")
    xmatch("backup", "--state", "sky-avro", "backup")
    shutil.copytree(WORK / "sky-avro", WORK / "later")
    shutil.copy(WORK / "events.avro", WORK / "expected.avro")
    xmatch("replay", "night-3.csv", "--state", "later", "--batch-size", "30", "--events", "expected.avro")
    shutil.rmtree(WORK / "later")


def anonymous(member):
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    name = HERE / "releases" / sys.argv[1]
    WORK.mkdir()
    write_nights()
    for form in FORMS:
        write_store(form)
    write_expectations()
    with tarfile.open(name.with_suffix(".tar.gz"), "x:gz") as archive:
        for file in sorted(WORK.rglob("*")):
            if file.is_file() and not file.name.startswith("LOG"):  # RocksDB's diagnostics name the machine
                archive.add(file, file.relative_to(WORK), filter=anonymous)
    shutil.rmtree(WORK)
    lines = runpy.run_path(HERE / "surface.py")["surface"]()
    name.with_suffix(".txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
