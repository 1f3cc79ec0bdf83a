"""The JSON messages of a control topic. Every other message there is a correction."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.detections import Detections, withdrawals
from stream_xmatch._core.ids import is_unfit
from stream_xmatch._io.problems import BadRecord, shown

_KEYS = {"action", "survey", "detection_id", "exposure_id"}
_FORM = 'it must be like {"action": "withdraw", "survey": "ztf", "detection_id": "12"}, or name an "exposure_id"'


def withdrawal_message(survey: str, detections: Sequence[str], exposures: Sequence[str]) -> bytes:
    return json.dumps(
        {"action": "withdraw", "survey": survey, "detection_id": detections, "exposure_id": exposures}
    ).encode()


def withdrawals_of(survey: str, detections: Sequence[Any], exposures: Sequence[Any]) -> Detections:
    for name in (survey, *detections, *exposures):
        is_whole = isinstance(name, int | np.integer) and not isinstance(name, bool)
        if not (is_whole or (isinstance(name, str) and name and not is_unfit(name))):
            raise InputError(f"an id must be a whole number, or text of 1 to 256 bytes, not {shown(name)}")
    return withdrawals(survey, detections, exposures)


def withdrawals_in(message: bytes) -> Detections:
    """Each kind of id may be one value, or a list."""
    try:
        order = json.loads(message)
    except (ValueError, RecursionError) as error:
        raise BadRecord("control", f"the message is not JSON ({error}); {_FORM}") from error
    given = (order.get(key, []) for key in ("detection_id", "exposure_id"))
    detections, exposures = (own if isinstance(own, list) else [own] for own in given)
    survey, ids = order.get("survey"), detections + exposures
    if order.get("action") != "withdraw" or order.keys() - _KEYS or not isinstance(survey, str) or not ids:
        raise BadRecord("control", f"the message is no withdrawal; {_FORM}")
    try:
        return withdrawals_of(survey, detections, exposures)
    except InputError as error:
        raise BadRecord("control", str(error)) from error
