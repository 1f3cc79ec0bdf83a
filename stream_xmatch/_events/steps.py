"""The event schema as the steps that a Transcoder follows."""

import json
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Ints
from stream_xmatch._core.events import EventBlock
from stream_xmatch._events.transcode import Code, Transcoder
from stream_xmatch._events.versions import as_current, schema_of

_NUMBERS = {"long": Code.LONG, "float": Code.FLOAT, "double": Code.DOUBLE}


class _Steps:
    def __init__(self) -> None:
        self.steps: list[list[int]] = []
        self.literals = b""
        self._text = ""  # not yet made a step, so that neighbouring texts become one

    def literal(self, text: str) -> None:
        self.steps.append([Code.LITERAL, len(self.literals), len(self.literals) + len(text)])
        self.literals += text.encode("ascii")

    def here(self) -> int:
        if self._text:
            self.literal(self._text)
            self._text = ""
        return len(self.steps)

    def emit(self, code: Code, a: int = 0, *literals: str) -> list[int]:
        self.here()
        self.steps.append(step := [code, a, 0])
        for text in literals:
            self.literal(text)
        return step

    def add(self, schema: Any) -> None:
        kind = "union" if isinstance(schema, list) else schema if isinstance(schema, str) else schema["type"]
        if kind == "record":
            for number, field in enumerate(schema["fields"]):
                self._text += f'{"," if number else "{"}"{field["name"]}":'
                self.add(field["type"])
            self._text += "}"
        elif kind == "union":
            (_, other), step = schema, self.emit(Code.OPTIONAL, 0, "null")
            self.add(other)
            step[1] = self.here()
        elif kind == "array":
            self._text += "["
            step, first = self.emit(Code.LIST), self.here()
            self.add(schema["items"])
            self.emit(Code.NEXT, first, ",")
            step[1], self._text = self.here(), "]"
        elif kind == "enum":
            self.emit(Code.ENUM, len(schema["symbols"]), *map(json.dumps, schema["symbols"]))
        elif kind == "boolean":
            self.emit(Code.BOOLEAN, 2, "false", "true")
        elif kind == "string":
            self._text += '"'
            self.emit(Code.STRING)
            self._text = '"'
        else:
            self.emit(_NUMBERS[kind])

    def end(self) -> None:
        self._text += "\n"
        self.emit(Code.END)


@cache
def _compiled(fields: int) -> tuple[Ints, bytes]:
    steps = _Steps()
    steps.add(schema_of(fields))
    steps.end()
    return np.array(steps.steps, np.int64), steps.literals


def transcoder_of(events: EventBlock, fields: int | None = None) -> Transcoder:
    steps = _compiled(fields or events.fields)
    return Transcoder(*steps, events.data, np.ascontiguousarray(events.bounds, np.int64))


def with_fields(events: EventBlock, fields: int) -> EventBlock:
    """For a file that was begun with only the first fields of the schema."""
    events = as_current(events)
    if fields == events.fields:
        return events
    data, bounds = transcoder_of(events, fields).without_the_rest()
    return replace(events, data=data.tobytes(), bounds=bounds, fields=fields)
