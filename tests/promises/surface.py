"""Everything of the installed stream-xmatch that a user's program can name, one line for each."""

import dataclasses
import inspect
import json

import click

import stream_xmatch as sx
from stream_xmatch._base.control import Control
from stream_xmatch._base.schemas import load_schema
from stream_xmatch._cli.main import COMMANDS, cli
from stream_xmatch._io.options import FIELDS
from stream_xmatch._run.cluster.metrics import RouterMetrics, WorkerMetrics
from stream_xmatch._run.kafka.metrics import Metrics
from stream_xmatch._tools.dashboard import public, routes


def _flags():
    for name in COMMANDS:
        for place, p in enumerate(cli.get_command(None, name).params):
            if isinstance(p, click.Argument):
                yield f"command {name} argument {place} takes {p.nargs}"
                yield from [f"command {name} argument {place} is optional"] * (not p.required)
                continue
            for flag in p.opts + p.secondary_opts:
                yield f"command {name} {flag} takes {0 if p.is_flag else p.nargs}"
                yield from [f"command {name} {flag} repeats"] * p.multiple
                yield from [f"command {name} {flag} reads {p.envvar}"] * bool(p.envvar)
                yield from (f"command {name} {flag} accepts {choice}" for choice in getattr(p.type, "choices", ()))
            yield from [f"required: command {name} {p.opts[0]}"] * p.required
    yield from (f"column field {field}" for field in FIELDS)


def _parameters(name, function):
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if p.kind is p.KEYWORD_ONLY else f"at {place}"
        yield f"api {name}({'*' * (p.kind is p.VAR_POSITIONAL)}{p.name}) {where}"
        yield from [f"required: api {name}({p.name})"] * (p.default is p.empty and p.kind is not p.VAR_POSITIONAL)


def _api():
    for name in sx.__all__:
        thing = getattr(sx, name)
        yield f"api {name}"
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"api {name} is a {base.__name__}" for base in thing.__mro__[1:])
            continue
        yield from _parameters(name, thing)
        if not inspect.isclass(thing):
            continue
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for member in {*fields, *dir(thing), *(vars(thing()) if thing is sx.Fold else ())}:
            if not member.startswith("_") or member in ("__enter__", "__exit__"):
                yield f"api {name}.{member}"
            if not member.startswith("_") and inspect.isfunction(method := getattr(thing, member, None)):
                yield from _parameters(f"{name}.{member}", method)


def _tables():
    result = sx.match({"ra": [10.0], "dec": [0.0], "sigma": 0.1})
    for name in ("detections", "objects"):
        yield from (
            f"export {name} column {i} is {f.name}, {f.type}" for i, f in enumerate(getattr(result, name).schema)
        )
    yield from (f"count {name}" for name in result.counts)


def _without_docs(schema):
    if isinstance(schema, dict):
        return {key: _without_docs(value) for key, value in schema.items() if key != "doc"}
    return [_without_docs(item) for item in schema] if isinstance(schema, list) else schema


def _schemas():
    for place, field in enumerate(load_schema("association_event")["fields"]):
        yield f"event field {place} is {json.dumps(_without_docs(field))}"
    for field in load_schema("detection_batch")["fields"][0]["type"]["items"]["fields"]:
        yield f"batch field {json.dumps(_without_docs(field))}"


def _services():
    for command, kind in (("consume", Metrics), ("route", RouterMetrics), ("worker", WorkerMetrics)):
        for collector, names in kind(Control(), 60).registry._collector_to_names.items():
            for name in names:
                if name.startswith("stream_xmatch"):
                    yield f"metric of {command} {name}{list(collector._labelnames)}"
    served = routes.Routes(None)
    yield from (f"route {path}" for path in [*served._api, *served._fixed, *public.ROUTES] if "." not in path)


def surface():
    """A line that starts with "required" is a demand on the user. All others are offers."""
    return {line for part in (_flags, _api, _tables, _schemas, _services) for line in part()}
