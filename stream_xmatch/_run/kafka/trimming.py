"""Deletes the beginning of partitions, in a process of its own.

librdkafka's `delete_records` can crash the process that calls it, if a leader has just moved. Unlike a request for
offsets, it has no safe substitute. So this file is also a script, and imports nothing of ours.
"""

import json
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

_REQUEST_SECONDS, _PROCESS_SECONDS = 5, 30


def delete_records(settings: Mapping[str, Any], before: Mapping[tuple[str, int], int]) -> None:
    """Raises KafkaException if that fails in any way."""
    task = json.dumps([settings, [[*key, offset] for key, offset in before.items()]])
    try:
        # The settings may hold a password, which other users could see in a command line.
        done = subprocess.run(
            [sys.executable, "-P", __file__],
            input=task,
            capture_output=True,
            text=True,
            timeout=_PROCESS_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KafkaException(KafkaError(KafkaError._FAIL, str(error))) from error
    if done.returncode:
        raise KafkaException(KafkaError(KafkaError._FAIL, f"the helper process ended with status {done.returncode}"))
    if done.stdout:
        raise KafkaException(KafkaError(*json.loads(done.stdout)))


def _main() -> None:
    settings, places = json.load(sys.stdin)
    try:
        admin = AdminClient(settings)
        answers = admin.delete_records([TopicPartition(*place) for place in places], request_timeout=_REQUEST_SECONDS)
        for answer in answers.values():
            answer.result()
    except KafkaException as error:
        print(json.dumps([error.args[0].code(), error.args[0].str()]))


if __name__ == "__main__":
    _main()
