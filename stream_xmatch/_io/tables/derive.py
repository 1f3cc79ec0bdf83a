"""Ids for tables that have none. They end up in stores, so these rules must never change."""

import hashlib
from collections.abc import Mapping

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import MISSING, TEXT, Ids
from stream_xmatch._io.tables.finder import Pick

FINGERPRINT_ROWS = 100


def constant(value: int | str, size: int) -> Ids:
    return Ids.from_values([value])[np.zeros(size, np.int64)]


def exposure_from_content(detection_id: Ids | None, ra: Floats, dec: Floats) -> str:
    """Named after the first rows' values, so that it survives renaming, re-encoding and appending to the file."""
    first = slice(FINGERPRINT_ROWS)
    parts = [_bits(ra[first]), _bits(dec[first]), *([] if detection_id is None else [digests(detection_id[first])])]
    return "file:" + hashlib.blake2b(np.stack(parts).astype("<u8").tobytes(), digest_size=8).hexdigest()


def ids_from_content(exposure_id: Ids, ra: Floats, dec: Floats) -> Ids:
    """63 bits of a hash of exposure and position, so a row has one id in whichever file it comes."""
    state = np.zeros(len(ra), np.uint64)
    for part in (digests(exposure_id), _bits(ra), _bits(dec)):
        state = _mix(state ^ part)
    return Ids.from_integers((state >> np.uint64(1)).astype(np.int64))


def guessed_id(picks: Mapping[str, Pick]) -> Pick | None:
    """The pick for the detection id, if only a name like "id" speaks for it."""
    pick = picks.get("detection_id")
    return pick if pick and not (pick.asked or pick.native or pick.key == "detectionid") else None


def identities(detections: Detections) -> Array:
    """For each row that has an id: a hash of its survey and id, and one of its exposure, position and time."""
    named = detections.detection_id.kinds != MISSING
    d = detections if named.all() else detections[named]
    surveys = digests(Ids.from_values(d.surveys))[d.survey]
    content = ids_from_content(d.exposure_id, d.ra, d.dec).numbers.view(np.uint64)
    return np.array([_mix(_mix(surveys) ^ digests(d.detection_id)), _mix(content ^ _bits(d.mjd))])


def clashes(identities: Array) -> int:
    """How many rows have the id of another that is not their copy."""
    if np.diff(np.sort(identities[0])).all():  # which is usual, and much quicker to see
        return 0
    ids, content = identities[:, np.argsort(identities[0])]
    return int(((ids[1:] == ids[:-1]) & (content[1:] != content[:-1])).sum())


def _bits(values: Floats) -> Array:
    return np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)  # one form of NaN, and of zero


def digests(ids: Ids) -> Array:
    result = np.where(ids.kinds == MISSING, -1, ids.numbers).view(np.uint64)
    if ids.text is not None:
        words = ids.text[ids.kinds == TEXT].tolist()
        known = {w: int.from_bytes(hashlib.blake2b(w.encode(), digest_size=8).digest()) for w in set(words)}
        result[ids.kinds == TEXT] = np.array([known[word] for word in words], np.uint64)
    return result


def _mix(state: Array) -> Array:
    """One step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ state >> np.uint64(31))
