import shutil
import subprocess
import sys

import pytest

TWO_SIGNALS = """
import os, signal, time
from stream_xmatch._base.control import Control
assert os.getpid() == 1
with Control().catching_signals():
    for _ in range(2):
        os.kill(1, signal.SIGTERM)
        time.sleep(0.1)
"""


def test_a_second_signal_ends_even_the_first_process_of_a_container():
    alone = ["unshare", "--map-root-user", "--pid", "--fork"]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("this system does not let a process have a private table of processes")
    assert subprocess.run([*alone, sys.executable, "-c", TWO_SIGNALS], timeout=60).returncode == 143
