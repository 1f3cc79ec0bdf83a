"""Ordeals for a running sky, which the tests keep short and the soak makes long."""

import signal
import time
from collections import Counter

import numpy as np

from tests.cluster.sharded import fields
from tests.support.skies import sky

FAULTS = ("kill", "wipe", "freeze", "add", "stop", "kill router", "freeze router")
_MOST_WORKERS = 4


def play(sharded, chance, faults):
    """Strikes each fault while an exposure is on its way. Returns counts of the faults, and of what they led to."""
    batches = fields(seed=chance.randrange(2**30), exposures=len(faults) + 1, field_arcmin=0.6)
    timeout = "-X", "transaction.timeout.ms=5000"
    disks = iter("abcdefghijklmnopqrstuvwxyz")

    def worker(disk):
        return sharded.start(sharded.work(disk, "--batch-size", 10, *timeout))

    def router():
        return sharded.start(sharded.route("--batch-size", 40, *timeout))

    workers, routers = {disk: worker(disk) for disk in (next(disks), next(disks))}, [router(), router()]
    sharded.wait_for_members(2)
    for fault, batch in zip(faults, batches, strict=False):
        role = "routers" if "router" in fault else "workers"
        before = sharded.committed(role)
        sharded.send([batch], each=5)
        sharded.wait_until(lambda role=role, before=before: sharded.committed(role) != before, "some progress")
        time.sleep(chance.uniform(0, 0.1))
        disk = chance.choice(sorted(workers))
        victim = routers[0] if role == "routers" else workers[disk]
        if fault in ("freeze", "freeze router"):
            victim.send(signal.SIGSTOP)
            # Half the time it wakes before the group has noticed.
            if chance.random() < 0.5 and len(workers) > 1:
                sharded.wait_for_members((len(routers) if role == "routers" else len(workers)) - 1, role)
            time.sleep(chance.uniform(0, 0.5))
            victim.send(signal.SIGCONT)
        elif fault == "add" and len(workers) < _MOST_WORKERS:
            disk = next(disks)
            workers[disk] = worker(disk)
        elif fault in ("add", "stop") and len(workers) > 1:
            victim.wait_until_it_catches(signal.SIGTERM)
            workers.pop(disk).stop()
        else:
            victim.send(signal.SIGKILL)
            victim.wait()
            if fault == "wipe":
                sharded.wipe(disk)
            if role == "routers":
                routers = [routers[1], router()]
            else:
                workers[disk] = worker(disk)
    sharded.send(batches[-1:])
    sharded.wait_for_members(len(workers))
    sharded.drain()
    sharded.stop()
    # A partition may have changed hands in the last moment, and its new owner need not have caught up.
    assert sharded.start(sharded.work(min(workers), "--stop-at-end")).wait() == 0
    events = sharded.assert_exactly_once()
    everything = sharded.broker.read(sharded.events_topic, "read_uncommitted")
    return Counter(faults) + Counter(events=len(events), aborted=len(everything) - len(events))


def hand_over_a_deep_object(sharded, depth):
    """Grows one star inside a tile of order 5, and lets a poor position from over the edge link to it."""
    xy = np.random.default_rng(0).normal([0, 200], 0.1, (depth, 2))
    names = (10**17 + np.arange(depth)).tolist()  # as long as Rubin's
    star = sky(xy, names, ids=names, centre=(45, 0), mjd=60000 + np.arange(depth) / 1000)
    sharded.send([star], each=5000)
    sharded.run()
    assert "1 objects handed over, 1 taken in" in sharded.run(sky([0, -30], [1], 100, centre=(45, 0)))
    with sharded.opened("a") as stores:
        assert stores[-1].totals.detections == depth + 1
    sharded.wipe("a")
    sharded.run()
    assert f"{depth + 1:,} detections in 1 objects" in sharded.verify()
