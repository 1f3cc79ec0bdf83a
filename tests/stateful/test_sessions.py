"""Random sequences of the public operations, with the invariants checked after each.

STREAM_XMATCH_TEST_SESSIONS=500 runs more of them.
"""

import csv
import itertools
import json
import os
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import stream_xmatch as sx
from stream_xmatch._cli.main import cli
from tests.stateful.skies import KINDS, random_sky
from tests.support.interrupts import interrupted
from tests.support.skies import ARCSEC, basis
from tests.support.streams import Pipeline, assert_exactly_once, file_events, invoke

SESSIONS, OPERATIONS = int(os.environ.get("STREAM_XMATCH_TEST_SESSIONS", 10)), 30
COLUMNS = ("survey", "detection_id", "exposure_id", "survey_object_id", "ra", "dec", "sigma", "mjd")
SETTINGS = {
    "prior": ("size", "flat"),
    "object_density": (0, 1500, 1e6, "auto"),
    "tails": (0, 3),
    "motion": (True, False),
    "error_floor": (0, 0.05, 1.0),
    "error_scale": (0.1, 1, 3),
    "duplicate_radius": (0, 0.3, 5.0),
}


def key(row):
    return row["survey"], str(row["detection_id"])


def as_flags(settings):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    return [{"--motion=True": "--motion", "--motion=False": "--no-motion"}.get(flag, flag) for flag in flags]


def assert_valid(detections, objects):
    """Each detection is in one object, which has one that takes part for each of its exposures."""
    assert len({key(row) for row in detections}) == len(detections)
    members = {row["object_id"]: [] for row in objects}
    for row in detections:
        members[row["object_id"]].append(row)
        assert 0 <= row["probability"] <= 1
    for row in objects:
        own = members[row["object_id"]]
        matched = [(member["survey"], member["exposure_id"]) for member in own if not member["duplicate"]]
        assert (row["n_detections"], row["n_exposures"]) == (len(own), len(matched))
        assert len(set(matched)) == len(matched) > 0
        assert np.isfinite([row[name] for name in ("ra", "dec", "ra_err_arcsec", "ln_weight", "chi2")]).all()


class Session:
    """One user's store, and what that user knows it must hold. Each `do_` method is an operation."""

    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng(seed)
        self.centre, self.rows = random_sky(rng, KINDS[seed % len(KINDS)])
        self.waiting = [self.rows[i] for i in rng.permutation(len(self.rows))] if seed % 3 == 0 else list(self.rows)
        self.folder, self.state, self.files = folder, folder / "sky", 0
        self.events = folder / self.pick(["events.avro", "events.jsonl"])
        self.given, self.settings = {}, self.some_settings()
        self.matcher = sx.Matcher(self.state, sx.Settings(**self.settings), events=self.events)
        self.detections, self.objects, self.interrupts = [], [], []

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def some_settings(self):
        return {name: self.pick(values) for name, values in SETTINGS.items() if self.rng.random() < 0.25}

    def new_file(self, suffix):
        self.files += 1
        return self.folder / f"file-{self.files}{suffix}"

    def next_rows(self):
        """Some new rows, and some that were given before."""
        count = self.rng.integers(1 + len(self.rows) // 3)
        rows, self.waiting = self.waiting[:count], self.waiting[count:]
        rows += [row for row in self.given.values() if self.rng.random() < 0.02]
        self.given |= {key(row): row for row in rows if row["dec"] <= 90}
        return rows

    def write_csv(self, rows):
        with (path := self.new_file(".csv")).open("w", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *([row[name] for name in COLUMNS] for row in rows)])
        return path

    def command(self, *words):
        """Runs a command that may refuse, and says why in its own words. Returns whether it worked."""
        result = CliRunner().invoke(cli, [*map(str, words), "--debug"])
        assert result.exception is None or isinstance(result.exception, sx.XMatchError), result.exception
        return result.exception is None

    def open(self):
        self.matcher = self.matcher or sx.Matcher(self.state, sx.Settings(**self.settings), events=self.events)
        return self.matcher

    def close(self):
        if self.matcher:
            self.matcher.close()
        self.matcher = None

    def objective(self):
        return sum(row["ln_weight"] for row in self.objects)

    def has_tails(self):
        return self.settings.get("tails", "ztf" in dict(self.given.keys()))

    def table(self, rows):
        table = {name: [row[name] for row in rows] for name in COLUMNS}
        return table | {name: list(map(str, table[name])) for name in COLUMNS[1:3]}

    def any_line(self):
        """Chooses a line: of the whole package, or of a part that keeps something between calls."""
        part, lines = (
            self.pick(["/", "/", "/_api/", "/_events/", "/_store/store", "/_store/database"]),
            itertools.count(),
        )
        nth = int(np.exp(self.rng.uniform(0, 9 if part == "/" else 5.5)))
        return lambda file, _: file.startswith(part) and next(lines) == nth

    def do_interrupt(self):
        """A call is interrupted, and so perhaps is its repetition, which first recovers from that."""
        matcher, table = self.open(), self.table(self.next_rows())
        calls = [lambda: matcher.add(table)] * 3 + [matcher.refine, matcher.objects]
        self.interrupts += [interrupted(self.pick(calls), self.any_line()) for _ in range(3)]
        matcher.add(table)
        if self.rng.random() < 0.3:
            self.interrupts.append(interrupted(matcher.close, self.any_line()))
            self.close()

    def do_add(self):
        known, rows = len(self.given), self.next_rows()
        update = self.open().add(self.table(rows))
        assert update.counts["stored"] == len(self.given) - known
        assert len(update.rejects) == sum(row["dec"] > 90 for row in rows)

    def do_replay(self):
        self.close()
        rows = self.next_rows()
        flags = ["--batch-size", self.pick([3, 40, 30_000]), "--column-budget", self.pick([0, 30, 2500])]
        flags += [*as_flags(self.settings), *["--events", self.events] * self.pick([0, 1, 1])]
        worked = self.command("replay", self.write_csv(rows), "--state", self.state, *flags)
        assert worked or all(row["dec"] > 90 for row in rows)

    def do_match(self):
        if not self.given:
            return
        path = self.write_csv(self.given.values())
        result = sx.match(path, settings=sx.Settings(**self.settings))
        assert_valid(result.detections.to_pylist(), result.objects.to_pylist())
        assert [key(row) for row in result.detections.to_pylist()] == list(self.given)
        # A learnt density goes by the order of the data, and with tails or motion so may the components.
        moves = self.settings.get("motion", dict(self.given.keys()).keys() & {"ztf", "rubin"})
        fixed = self.settings.get("object_density", "auto") != "auto"
        if result.proved and fixed and not moves and not self.has_tails():
            assert result.objective > self.objective() - 1e-2
            assert result.objective < self.objective() + 1e-2 or not all(row["proved"] for row in self.objects)
        invoke("match", path, "--output", self.new_file(self.pick([".csv", ".fits"])), *as_flags(self.settings))

    def do_refine(self):
        before, densities = self.objective(), [row["pair_density"] for row in self.objects]
        if self.rng.random() < 0.5:
            self.open().refine()
        else:
            self.close()
            cone = ["--cone", *self.centre, self.pick([1, 20, 10**5])] * self.pick([0, 1])
            invoke("refine", "--state", self.state, "--events", self.events, *cone)
        self.check()
        if len({*densities, *(row["pair_density"] for row in self.objects)}) == 1 and not self.has_tails():
            assert self.objective() > before - 1e-2

    def do_change_settings(self):
        self.close()
        self.settings |= self.some_settings()
        invoke("refine", "--state", self.state, "--events", self.events, *as_flags(self.settings))

    def do_give_other_settings(self):
        self.close()
        if self.given:
            with pytest.raises(sx.SettingsError, match="differ"):
                sx.Matcher(self.state, sx.Settings(error_scale=7), events=self.events)

    def do_reopen(self):
        self.close()
        assert self.open().objects().to_pylist() == self.objects

    def do_export(self):
        path = self.new_file(self.pick([".csv", ".tsv", ".ecsv", ".fits", ".vot", ".parquet"]))
        invoke("export", "--state", self.state, "--detections", path, "--objects", self.new_file(path.suffix))
        if self.given:
            assert set(map(key, sx.match(path).detections.to_pylist())) == self.given.keys()

    def do_show(self):
        assert not self.command("show", "no such id", "--state", self.state)
        if self.detections:
            row = self.pick(self.detections)
            name = row[self.pick(["object_id", "detection_id", "survey_object_id"])]
            found = [json.loads(line) for line in invoke("show", name, "--state", self.state, "--json").splitlines()]
            (own,) = (report for report in found if report["object_id"] == str(row["object_id"]))
            assert key(row) in map(key, own["members"])
            assert str(row["object_id"]) in invoke("show", name, "--state", self.state)
        for object_id in sorted({event["object_id"] for event in file_events(self.events)})[:3]:
            assert invoke("show", object_id, "--as", "object", "--state", self.state)

    def do_cone(self):
        radius = self.pick([0.5, 3, 15, 10**5])
        lines = invoke("cone", *self.centre, radius, "--state", self.state, "--json").splitlines()
        chord, centre = 2 * np.sin(radius * ARCSEC / 2), basis(*self.centre)[0]
        inside = [row for row in self.objects if np.linalg.norm(basis(row["ra"], row["dec"])[0] - centre) <= chord]
        found, expected = {json.loads(line)["object_id"] for line in lines}, {str(row["object_id"]) for row in inside}
        assert expected <= found <= expected | {str(row["object_id"]) for row in self.objects if row["pmra"]}

    def do_calibrate(self):
        flags = ["--min-exposures", self.pick([2, 5, 10]), *["--regroup"] * self.pick([0, 1])]
        self.command("calibrate", "--state", self.state, *flags)

    def do_backup_and_restore(self):
        invoke("backup", "--state", self.state, copy := self.new_file(".backup"))
        self.close()
        shutil.rmtree(self.state)
        copy.rename(self.state)

    def check(self):
        files = self.folder / "detections.parquet", self.folder / "objects.parquet"
        invoke("export", "--state", self.state, "--detections", files[0], "--objects", files[1])
        self.detections, self.objects = (pq.read_table(file).to_pylist() for file in files)
        assert set(map(key, self.detections)) == self.given.keys()
        assert_valid(self.detections, self.objects)
        self.check_events()

    def check_events(self):
        if "wait in the outbox" not in invoke("verify", "--state", self.state, "--events", self.events):
            stored = {str(row["object_id"]): set() for row in self.objects}
            for row in self.detections:
                stored[str(row["object_id"])].add(key(row))
            assert sx.Fold(sx.read_events(self.events)).objects == stored


class TopicSession(Session):
    """`consume` takes its turns on the store too. Its topic must get every event, wherever else that went."""

    def __init__(self, seed, folder, broker):
        super().__init__(seed, folder)
        self.pipeline = Pipeline(broker, folder)
        self.pipeline.state = self.state
        self.do_consume()

    def open(self):
        events = self.pick([self.events, None])
        self.matcher = self.matcher or sx.Matcher(self.state, sx.Settings(**self.settings), events=events)
        return self.matcher

    def do_consume(self):
        self.close()
        if rows := [row for row in self.next_rows() if row["dec"] <= 90]:
            invoke(
                "publish",
                self.write_csv(rows),
                "--bootstrap",
                self.pipeline.broker.bootstrap,
                "--topic",
                self.pipeline.topic,
            )
        invoke(*self.pipeline.consume(*as_flags(self.settings)))

    def check_events(self):
        topic = "--bootstrap", self.pipeline.broker.bootstrap, "--events-topic", self.pipeline.events_topic
        assert "each once" in invoke("verify", "--state", self.state, *topic)
        filed = [event["sequence"] for event in file_events(self.events)]
        assert filed == sorted(set(filed))


WRITERS = ("do_add", "do_interrupt", "do_replay", "do_refine", "do_change_settings", "do_consume")


def take_turns(session, operations, count):
    try:
        for _ in range(count):
            print(operation := session.pick(operations))
            before = session.detections, session.objects
            getattr(session, operation)()
            session.check()
            assert operation in WRITERS or (session.detections, session.objects) == before
    finally:
        session.close()


@pytest.mark.parametrize("seed", range(SESSIONS))
def test_any_sequence_of_operations_keeps_the_invariants(seed, tmp_path):
    operations = [name for name in dir(Session) if name.startswith("do_")] + ["do_add", "do_interrupt", "do_replay"]
    take_turns(Session(seed, tmp_path), operations, OPERATIONS)


@pytest.mark.parametrize("seed", [seed for seed in range(SESSIONS // 4) if seed % len(KINDS)])
def test_a_topic_gets_every_event_whoever_writes_to_its_store(seed, tmp_path, broker):
    session = TopicSession(seed, tmp_path, broker)
    take_turns(session, [*WRITERS, "do_interrupt"], OPERATIONS // 2)
    session.do_consume()
    assert_exactly_once(session.state, session.pipeline.events())
