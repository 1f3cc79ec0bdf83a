"""Which build of the compiled core the tests are running on."""

import os
import sys

CHECKS_BOUNDS = os.environ.get("STREAM_XMATCH_BUILD", "release") != "release"


def abort_on_index_errors():
    """Without the GIL, a failed bounds check is only printed. Outside pytest, nothing else would notice it."""

    def hook(problem):
        sys.__unraisablehook__(problem)
        if problem.exc_type is IndexError:
            os.abort()

    sys.unraisablehook = hook
