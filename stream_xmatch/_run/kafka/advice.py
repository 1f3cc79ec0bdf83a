"""What is probably wrong with the settings, when Kafka cannot be reached with them."""

import os
from collections.abc import Mapping

from stream_xmatch._base.errors import SettingsError

_FILES = (
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.key.location",
    "ssl.keystore.location",
    "ssl.crl.location",
)


def check_files(settings: Mapping[str, str]) -> None:
    """OpenSSL's own message would name neither the setting nor the file."""
    for key in _FILES:
        if (path := settings.get(key)) and path != "probe" and not os.access(path, os.R_OK):
            problem = "cannot be read" if os.path.exists(path) else "does not exist"
            raise SettingsError(f"bad Kafka setting: {key} is {path}, which {problem}")


def for_bad_setting(cause: str) -> str:
    if "GSSAPI" not in cause:
        return ""
    return (
        ". GSSAPI is the default of sasl.mechanism, so set that if you mean another, such as SCRAM-SHA-512. "
        "The wheels of confluent-kafka lack Kerberos; docs/operations.md says how to get it"
    )


def for_no_contact(settings: Mapping[str, str], cause: str) -> str:
    protocol = settings.get("security.protocol", "").upper()
    if "refused" in cause or "resolve" in cause.lower():
        return ""
    if "certificate verify failed" in cause:
        return ". Name the broker's certificate authority with -X ssl.ca.location=FILE"
    if protocol:
        return f". Check that the listener speaks {protocol}, as security.protocol says"
    return ". If the listener wants TLS or a login, set -X security.protocol to SSL, SASL_SSL or SASL_PLAINTEXT"
