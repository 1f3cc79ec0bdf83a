"""Hears what a cluster's clients report by themselves, and keeps secrets out of it."""

import logging
import re
from collections.abc import Mapping

from confluent_kafka import KafkaError

log = logging.getLogger(__name__)

_SECRET = re.compile(r"password|secret|passphrase|key\.pem|ssl_key|jaas|oauthbearer\.config|token$", re.IGNORECASE)
# librdkafka repeats these on every attempt. Their cause is reported once, with the wait that it leads to.
_NOISE = {"COMMITFAIL", "CONFWARN", "ERROR", "FAIL", "FATAL", "GETPID", "OFFSET", "REQTMOUT", "TERMINATE", "TXNERR"}


class Listener:
    """It must not refer to a client. A client in a cycle is never freed, and a process can have only about 1,000."""

    def __init__(self, settings: Mapping[str, str]) -> None:
        self._secrets = sorted((v for k, v in settings.items() if v and _SECRET.search(k)), key=len, reverse=True)
        self._debugging = "debug" in settings
        self.last_error: KafkaError | None = None
        self.refusal: KafkaError | None = None  # of the login

    def scrub(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return text

    def log(self, level: int, form: str, facility: str, *parts: str) -> None:
        """Takes librdkafka's log."""
        if self._debugging or (level >= logging.WARNING and facility not in _NOISE):
            log.log(max(level, logging.INFO), "%s", self.scrub(form % (facility, *parts)))

    def note(self, error: KafkaError) -> None:
        if error.code() == KafkaError._AUTHENTICATION:
            self.refusal = error
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.last_error = error
