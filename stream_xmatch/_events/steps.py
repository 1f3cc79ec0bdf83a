"""The schemas of events and answers as the steps that a Transcoder follows."""

import json
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Ints
from stream_xmatch._base.schemas import ANSWER, load_schema
from stream_xmatch._core.events import AnswerBlock, EventBlock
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
        elif kind == "union" and len(schema) > 2:
            self._branches(schema)
        elif kind == "union":
            (_, other), step = schema, self.emit(Code.OPTIONAL, 0, "null")
            self.add(other)
            step[1] = self.here()
        elif kind == "array":
            self._list("[]", schema["items"])
        elif kind == "map":
            self._list("{}", schema["values"])
        elif kind == "null":
            self._text += "null"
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

    def _list(self, brackets: str, item: Any) -> None:
        self._text += brackets[0]
        step, first = self.emit(Code.LIST), self.here()
        if brackets == "{}":
            self.add("string")
            self._text += ":"
        self.add(item)
        self.emit(Code.NEXT, first, ",")
        step[1], self._text = self.here(), brackets[1]

    def _branches(self, union: list[Any]) -> None:
        self.emit(Code.UNION, len(union))
        starts, ends = [self.emit(Code.JUMP) for _ in union], []
        for start, schema in zip(starts, union, strict=True):
            start[1] = self.here()
            self.add(schema)
            ends.append(self.emit(Code.JUMP))
        for end in ends:
            end[1] = self.here()

    def end(self) -> None:
        self._text += "\n"
        self.emit(Code.END)


@cache
def _compiled(fields: int | None) -> tuple[Ints, bytes]:
    """For events with so many fields, or else for answers."""
    steps = _Steps()
    steps.add(load_schema(ANSWER) if fields is None else schema_of(fields))
    steps.end()
    return np.array(steps.steps, np.int64), steps.literals


def transcoder_of(block: EventBlock | AnswerBlock, fields: int | None = None) -> Transcoder:
    steps = _compiled(fields or block.fields if isinstance(block, EventBlock) else None)
    return Transcoder(*steps, block.data, np.ascontiguousarray(block.bounds, np.int64))


def with_fields(events: EventBlock, fields: int) -> EventBlock:
    """For a file that was begun with only the first fields of the schema."""
    events = as_current(events)
    if fields == events.fields:
        return events
    data, bounds = transcoder_of(events, fields).without_the_rest()
    return replace(events, data=data.tobytes(), bounds=bounds, fields=fields)
