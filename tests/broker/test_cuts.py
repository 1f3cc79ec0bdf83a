import pytest

import stream_xmatch as sx
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.cuts import Condition
from stream_xmatch._io.options import ReadOptions
from tests.support import packets


def packet(number, rb, history=None):
    alert = packets.ztf_alert(number, number, history=history)
    alert["candidate"]["rb"] = rb
    return packets.container(packets.ZTF_SCHEMA, [alert])


def decoded(payloads, *cuts):
    read = ReadOptions(cut=tuple(map(Condition.parse, cuts)), with_history=True)
    return MessageDecoder(read).decode(payloads, str)


@pytest.mark.parametrize(
    ("cuts", "kept"),
    [
        (["rb >= 0.7"], [2, 3, 4]),
        (["candidate.rb > 0.7"], [3, 4]),
        (["rb<0.8", "candid != 1"], [2, 4]),
        (["isdiffpos == 'f'"], []),
        (["isdiffpos == t", "objectId != ZTF99"], [1, 2, 3, 4]),
        (["no_such_field > 1"], [1, 2, 3, 4]),
    ],
)
def test_an_alert_must_meet_each_condition_that_it_has_a_value_for(cuts, kept):
    batch = decoded([packet(1, 0.1), packet(2, 0.7), packet(3, 0.9), packet(4, None)], *cuts)
    assert batch.detections.detection_id.values() == kept
    assert batch.cut_count == 4 - len(kept)


def test_history_goes_with_an_alert_that_fails_and_is_else_judged_by_its_own_values():
    history = [packets.ztf_candidate(number, number) | {"rb": rb} for number, rb in ((8, 0.1), (9, 0.9))]
    assert decoded([packet(1, 0.1, history)], "rb > 0.5").detections.detection_id.values() == []
    assert decoded([packet(1, 0.9, history)], "rb > 0.5").detections.detection_id.values() == [1, 9]


@pytest.mark.parametrize("text", ["__import__('os').getpid() > 1", "rb > 0.5 and drb > 0.5", "rb = 1", "rb > high", ""])
def test_a_cut_is_never_code(text):
    with pytest.raises(sx.SettingsError, match="cut"):
        Condition.parse(text)


@pytest.mark.parametrize(
    "message",
    [
        b"{",
        b"{}",
        b'{"action": "withdraw", "survey": "a"}',
        b'{"action": "withdraw", "survey": "a", "detection_id": 1.0}',
    ],
)
def test_a_control_message_that_is_not_understood_is_set_aside(message):
    batch = MessageDecoder(ReadOptions(control=True)).decode([message], str)
    assert ([reject.code for reject in batch.rejects], len(batch.detections)) == (["control"], 0)
