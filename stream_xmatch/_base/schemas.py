"""The Avro schemas that the project publishes."""

import json
from functools import cache
from pathlib import Path
from typing import Any

EVENT, ANSWER = "association_event", "match_answer"
_PACKAGE = Path(__file__).resolve().parents[1]


@cache
def load_schema(name: str) -> Any:
    """A schema from `schemas/`, which a wheel holds inside the package and a checkout beside it."""
    folder = next(path for path in (_PACKAGE / "schemas", _PACKAGE.parent / "schemas") if path.is_dir())
    return json.loads((folder / f"{name}.avsc").read_text(encoding="utf-8"))
