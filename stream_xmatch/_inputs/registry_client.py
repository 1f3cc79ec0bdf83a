"""Fetches a schema from a Confluent-compatible registry, with those that it refers to.

Confluent's own client would bring an HTTP library and a dozen other packages, for two kinds of GET.
"""

import base64
import http.client
import json
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from stream_xmatch._inputs.avro.program import REFERENCES
from stream_xmatch._limits import MAX_SCHEMA_BYTES

_TIMEOUT_SECONDS = 10
_MOST_REFERENCES = 200


class NoAnswer(Exception):
    """The message continues "the schema registry URL ..."."""

    def __init__(self, problem: str, unknown: bool = False) -> None:
        super().__init__(problem)
        self.unknown = unknown  # it answered, and has no such schema


class Registry:
    def __init__(self, url: str) -> None:
        self._parts = parts = urlsplit(url)
        self.base = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")

    def schema(self, schema_id: int) -> Any:
        """One that is not Avro comes back as the name of its kind, which no alert's schema is."""
        answer = self._get(f"schemas/ids/{schema_id}", f"schema id {schema_id}")
        try:
            if (kind := answer.get("schemaType") or "AVRO") != "AVRO":
                return str(kind)
            schema = json.loads(answer["schema"]) if isinstance(answer.get("schema"), str) else answer
            if isinstance(schema, dict) and "type" not in schema:
                raise ValueError("it is not an Avro schema")
            if isinstance(schema, dict) and (referred := self._referred(answer, set(), schema_id)):
                schema[REFERENCES] = referred
        except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise NoAnswer(f"gave no schema for id {schema_id}: {error}") from error
        return schema

    def _referred(self, answer: Any, seen: set[str], schema_id: int) -> list[Any]:
        """Each comes after those that it refers to in turn."""
        schemas = []
        for reference in answer.get("references") or ():
            path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                if len(seen) > _MOST_REFERENCES:
                    raise ValueError(f"it has more than {_MOST_REFERENCES} references")
                try:
                    inner = self._get(path, f"{path}, which is part of schema id {schema_id}")
                except NoAnswer as error:
                    raise NoAnswer(str(error)) from error  # the id itself is known
                schemas += [*self._referred(inner, seen, schema_id), json.loads(inner["schema"])]
        return schemas

    def _get(self, path: str, what: str) -> Any:
        request = urllib.request.Request(f"{self.base}/{path}")
        if self._parts.username:
            secret = f"{unquote(self._parts.username)}:{unquote(self._parts.password or '')}".encode()
            request.add_unredirected_header("Authorization", "Basic " + base64.b64encode(secret).decode())
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
                return json.loads(response.read(MAX_SCHEMA_BYTES))
        except urllib.error.HTTPError as error:
            error.close()
            problem = "does not know" if error.code == 404 else f"answered {error.code} when asked for"
            raise NoAnswer(f"{problem} {what}", error.code == 404) from error
        except (OSError, ValueError, RecursionError, http.client.HTTPException) as error:
            raise NoAnswer(f"gave no answer for {what}: {error}") from error
