"""Small catalogs, and a way to run `match` on them and to follow its advice."""

import logging
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from astropy.table import Table
from click.testing import CliRunner

from stream_xmatch._cli.main import cli
from stream_xmatch._io import problems

CASES = Path(__file__).parents[1] / "cases"
_VALUE = r"(?:'[^']*'|[^\s,;]*[^\s,;.])"


def stars(count=40, seed=0, sigma=0.1, scatter=None, field_arcmin=10, at=(150.0, 2.0)):
    """The same stars for every seed, measured anew."""
    true = np.random.default_rng(count).uniform(-30, 30, (2, count)) * field_arcmin
    east, north = true + np.random.default_rng(seed).normal(0, scatter or sigma, (2, count))
    ra = at[0] + east / 3600 / np.cos(np.radians(at[1]))
    return Table({"ra": ra, "dec": at[1] + north / 3600, "sigma": np.full(count, sigma)})


@dataclass
class Result:
    text: str
    warnings: list[str]
    sizes: Counter  # of each object

    @property
    def counts(self):
        """Objects, and those with several members."""
        return len(self.sizes), sum(size > 1 for size in self.sizes.values())

    def advice(self, flag):
        """The first run of flags that begins with this one, in a warning or an error."""
        for message in (*self.warnings, self.text):
            if found := re.search(
                rf"(?=[gG]ive {flag}|{flag})(?:[gG]ive )?((?:--[a-z-]+ {_VALUE} ?(?=--)|--[a-z-]+ {_VALUE})+)", message
            ):
                return found[1]
        raise AssertionError(f"{flag} is not named in {self.warnings} or {self.text}")


class Shell:
    def __init__(self, caplog):
        self._caplog = caplog

    def run(self, line, status=0):
        self._caplog.clear()
        problems.warn_once.cache_clear()
        result = CliRunner().invoke(cli, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        warnings = [record.getMessage() for record in self._caplog.records if record.levelno >= logging.WARNING]
        return Result(result.output, warnings, Counter())

    def match(self, line, status=0):
        result = self.run(f"match {line} --output out.parquet", status)
        if not status:
            result.sizes = Counter(pq.read_table("out.parquet")["object_id"].to_pylist())
        return result
