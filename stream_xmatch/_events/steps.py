"""The event schema as the steps that a Transcoder follows."""

import json
from functools import cache
from typing import Any

import numpy as np

from stream_xmatch._arrays import Ints
from stream_xmatch._events.transcode import Code, Transcoder
from stream_xmatch._events.versions import schema_of
from stream_xmatch._model.events import EventBlock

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
def _compiled(format_1: bool) -> tuple[Ints, bytes]:
    steps = _Steps()
    steps.add(schema_of(format_1=format_1))
    steps.end()
    return np.array(steps.steps, np.int64), steps.literals


def transcoder_of(events: EventBlock) -> Transcoder:
    return Transcoder(*_compiled(events.newer is None), events.data, np.ascontiguousarray(events.bounds, np.int64))
