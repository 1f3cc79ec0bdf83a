"""Runs a command, and prints its seconds and its peak memory in MB. The command's own output goes to stderr.

Linux counts a parent's peak memory as its child's too, so a benchmark that holds large tables measures through this.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    began = time.perf_counter()
    status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)
    sys.exit(status)
