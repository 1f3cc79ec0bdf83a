"""The kinds of proof that an object can have. docs/proofs.md says what each rules out."""

from collections.abc import Sequence

import numpy as np

from stream_xmatch._base.arrays import Array, Bytes
from stream_xmatch._core.records import GLOBAL, MOVES, PROVED, RESTRICTED, SOLAR, TAILED
from stream_xmatch._core.settings import Model

PROOFS = ("none", "restricted", "global")
IN_WORDS = {
    "none": "not proved optimal",
    "restricted": "proved best within a restricted search",
    "global": "proved optimal",
}


def proofs_of(objects: Array, model: Model) -> Bytes:
    """Each object's place in PROOFS."""
    flags = objects["flags"]
    # Earlier releases did not record the kind. Any survey of theirs with tails or motion may have had a part in it.
    is_plain = not any(survey.tails or survey.fits_motion for survey in model.surveys.values())
    was_plain = is_plain & (flags & RESTRICTED == 0) & (objects["traits"] & (TAILED | MOVES) == 0)
    is_global = (flags & (GLOBAL | SOLAR) != 0) | was_plain
    result: Bytes = (flags & PROVED != 0) * (is_global + np.uint8(1))
    return result


def proofs_in_words(counts: Sequence[int]) -> str:
    """`counts` are of each of PROOFS."""
    _, restricted, everywhere = counts
    if not restricted:
        return f"{everywhere:,} {IN_WORDS['global']}"
    lesser = f"{restricted:,} {IN_WORDS['restricted']}"
    return f"{everywhere:,} {IN_WORDS['global']}, and {lesser}" if everywhere else lesser
