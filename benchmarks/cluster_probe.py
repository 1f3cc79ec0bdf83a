"""Runs a worker, and writes what its tiles' steps and its seam's steps cost to the file that is named first."""

import atexit
import json
import sys
import time
from collections import Counter
from pathlib import Path

from stream_xmatch._cli.main import main
from stream_xmatch._run.cluster.owner import Owner

COSTS = [Counter(cpu=0, seconds=0, steps=0, bytes=0) for _ in ("tiles", "seam")]


def measured(owner, ticket, step=Owner.step):
    began, cpu = time.monotonic(), time.process_time()
    taken = step(owner, ticket)
    if taken.messages:
        costs = COSTS[owner.number == owner.store.totals.partitions - 1]
        costs.update(
            cpu=time.process_time() - cpu, seconds=time.monotonic() - began, steps=1, bytes=taken.changelog_bytes
        )
    return taken


if __name__ == "__main__":
    output, Owner.step = Path(sys.argv.pop(1)), measured
    atexit.register(lambda: output.write_text(json.dumps(COSTS)))
    main()
