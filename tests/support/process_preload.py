"""What the fork server of `process.py` loads before it forks."""

import importlib
import time

import rocksdict

from tests.support import core

core.abort_on_index_errors()
for name in (
    "_cli.consume",
    "_cli.replay",
    "_run.kafka.service",
    "_run.kafka.publisher",
    "_run.kafka.health",
    "_run.replay.run",
):
    importlib.import_module(f"stream_xmatch.{name}")
for name in ("_cli.route", "_cli.worker", "_run.cluster.router", "_run.cluster.worker"):
    importlib.import_module(f"stream_xmatch.{name}")
for name in ("ortools.linear_solver.python.model_builder_helper", "scipy.sparse"):
    importlib.import_module(name)
# Threads do not survive a fork. With its pools emptied, RocksDB fills them again in each child.
rocksdict.Env().set_background_threads(0)
rocksdict.Env().set_high_priority_background_threads(0)
time.sleep(0.2)
