"""Recognising a schema as a ZTF alert, a Rubin alert or a detection batch."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from stream_xmatch._io.alerts import compact
from stream_xmatch._io.alerts.avro.program import Items, Program, Wanted
from stream_xmatch._io.problems import BadRecord, shown
from stream_xmatch._io.surveys import SURVEYS
from stream_xmatch._io.surveys.survey import Survey


@dataclass(frozen=True)
class Layout:
    survey: Survey | None  # None for a detection batch
    program: Program


def layout_of(schema: Any, with_history: bool) -> Layout:
    """Goes by the fields and not the schema's name, which brokers change when they re-encode alerts."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    names = [field.get("name") for field in fields if isinstance(field, dict)] if isinstance(fields, list) else []
    for survey in SURVEYS:
        if survey.own in names:
            slots = {name: slot for slot, name in enumerate(survey.fields)}
            inner = {name: slot for name, slot in slots.items() if name not in survey.outer}
            wanted: dict[str, Wanted] = {survey.own: inner, **{name: slots[name] for name in survey.outer}}
            if with_history:
                wanted[survey.history] = Items(inner)
            return _checked(survey, Program(schema, wanted), slots, (*survey.signature, "ra", "dec"))
    if "detections" in names:
        slots = {name: slot for slot, name in enumerate(compact.FIELDS)}
        return _checked(None, Program(schema, {"detections": Items(slots)}), slots, compact.REQUIRED)
    name = f" ({shown(schema.get('name'))})" if names else ""
    raise BadRecord("foreign", f"the schema{name} is not that of a ZTF alert, a Rubin alert or a detection batch")


def _checked(survey: Survey | None, program: Program, slots: dict[str, int], required: tuple[str, ...]) -> Layout:
    if lacking := [name for name in required if slots[name] not in program.found]:
        kind = f"{survey.name} alert" if survey else "detection batch"
        raise BadRecord("foreign", f"the Avro schema is like that of a {kind}, but has no {', '.join(lacking)}")
    return Layout(survey, program)


@lru_cache(maxsize=32)
def layout_of_text(schema: bytes, with_history: bool) -> Layout | tuple[str, str]:
    """The layout, or the code and reason of its refusal: a topic of foreign messages is refused cheaply too."""
    try:
        return layout_of(json.loads(schema), with_history)
    except RecursionError:
        return "too_deep", "the Avro schema nests too deeply"
    except ValueError:
        return "corrupt", "the Avro schema is not valid JSON"
    except BadRecord as error:
        return error.code, str(error)
