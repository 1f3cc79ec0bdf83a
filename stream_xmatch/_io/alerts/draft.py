"""The fields of an Avro schema, and a draft of the declaration that would read its alerts."""

import json
import re
from collections.abc import Iterator
from typing import Any

from stream_xmatch._io.alerts.avro.program import Program
from stream_xmatch._io.problems import warn_once
from stream_xmatch._io.surveys.presets import PRESETS
from stream_xmatch._io.surveys.survey import FIELDS
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.names import meaning

_ASKS_FOR = {"sigma": "arcsec", "ra_err": "deg", "dec_err": "deg", "cov": "deg2", "flux": "nJy"}
_NAME = re.compile(r"\w+(\.\w+)*", re.ASCII)


def full_name(schema: Any) -> str:
    name = str(schema.get("name", ""))
    return name if "." in name or not schema.get("namespace") else f"{schema['namespace']}.{name}"


def paths_in(schema: Any) -> list[str]:
    """Of the single values. Those in an array have [] after its name."""
    return Program(schema, {}).paths


def _ranks(name: str) -> dict[str, int]:
    """Many surveys have copied a preset's fields. Its rules for exposures, errors and asteroids may not be theirs."""
    copied = (ours for survey in PRESETS for ours, leaf in survey._leaves.items() if leaf == name)
    return {ours: 50 for ours in copied if ours not in ("exposure_id", "sigma", "solar_system")} | meaning(
        Column(name)
    ).ranks


def _lines(schema: Any, paths: list[str]) -> Iterator[str]:
    ranks = {path: _ranks(path.rpartition(".")[2]) for path in paths if _NAME.fullmatch(path)}

    def best(ours: str, own: str | None = None) -> str | None:
        found = (path for path in ranks if ours in ranks[path])
        return min(found, key=lambda path: (ranks[path][ours], path.rpartition(".")[0] != own), default=None)

    # The detection's own record is the one with a time. Another may hold its object's mean position.
    own = (best("mjd") or best("ra") or "").rpartition(".")[0]
    if not (ra := best("ra", own)) or not best("dec", own):
        return
    name = full_name(schema)
    survey = re.sub("[^a-z0-9_]", "", name.lower().split(".")[0])[:40]
    yield f"[surveys.{survey if survey not in ('', 'ztf', 'rubin') else 'ours'}.alerts]"
    yield f"schema = {json.dumps(name)}"
    picks = {ours: path for ours in FIELDS if (path := best(ours, own))}
    for ours, path in picks.items():
        unit = _ASKS_FOR.get(ours)
        yield f'{ours} = "{path}:{unit}"  # check the unit' if unit else f'{ours} = "{path}"'
    if "detection_id" not in picks:
        yield 'detection_id = "FIELD"  # which?'
    if not picks.keys() & {"sigma", "ra_err"}:
        yield "sigma = 0.3  # arcsec; a first guess, from which the true errors are learnt"
    leaf = "[]." + ra.rpartition(".")[2]
    arrays = [path.removesuffix(leaf) for path in paths if path.endswith(leaf)]
    if history := next((each for each in arrays if re.fullmatch(r"\w+", each) and "forced" not in each.lower()), None):
        yield f'history = "{history}"'
    if "band" in picks:
        yield '# bands = { 1 = "g", 2 = "r" }  # if they are given by codes'


def suggest_declaration(schema: Any) -> str:
    """Logs a draft, if the schema has a position. Returns what to add to the reason for a reject."""
    if not (lines := list(_lines(schema, paths_in(schema)))):
        return ""
    warn_once(
        "\n".join(
            [
                "alerts of an unknown survey are set aside. To read them, check this draft and give it in --config:",
                *lines,
            ]
        )
    )
    return ". Declare its survey in [surveys.NAME.alerts] of a settings file, as in the draft that was logged"
