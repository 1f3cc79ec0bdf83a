"""Where the schema of a Confluent-framed message comes from."""

import hashlib
import importlib.util
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from stream_xmatch._errors import InputError
from stream_xmatch._inputs.problems import warn_once


class SchemaUnavailable(InputError):
    """The message may well be good, so it must be tried again and not set aside."""


class SchemaUnknown(SchemaUnavailable):
    """Every source of schemas has answered, and none has this id."""


def find_schema(schema_id: int, folder: Path | None, registry: str | None) -> Any:
    """From the folder, else the registry. The lsst-alert-packet package serves only when no registry is named."""
    schema = None if folder is None else _from_folder(folder, schema_id)
    if schema is None and registry and schema_id < 2**31:  # a registry's ids are Java's ints
        return _from_registry(registry, schema_id)
    if schema is None and (installed := _installed_folder()):
        schema = _from_folder(installed, schema_id)
    if schema is None:
        raise SchemaUnknown(
            f"no schema with id {schema_id} is at hand; give --schema-registry URL or a --schema-dir that holds "
            f"{schema_id}.avsc, or install a release of lsst-alert-packet that has it"
        )
    return schema


def _installed_folder() -> Path | None:
    """Finds the package's files without importing it, which is slow."""
    spec = importlib.util.find_spec("lsst")
    roots = (spec.submodule_search_locations or []) if spec else []
    return next((path for root in roots if (path := Path(root, "alert", "packet", "schema")).is_dir()), None)


def _parse(text: bytes) -> Any:
    """A schema, bare or as a registry's answer."""
    schema = json.loads(text)
    if isinstance(schema, dict) and isinstance(schema.get("schema"), str):
        schema = (
            json.loads(schema["schema"]) if schema.get("schemaType", "AVRO") == "AVRO" else str(schema["schemaType"])
        )
    if not isinstance(schema, list | str) and not (isinstance(schema, dict) and "type" in schema):
        raise ValueError("it is not an Avro schema")
    return schema


def _from_folder(folder: Path, schema_id: int) -> Any:
    major, minor = divmod(schema_id, 100)
    alert = f"lsst.v{major}_{minor}.alert.avsc"
    for name in (f"{schema_id}.avsc", f"{schema_id}.json", f"{major}/{minor}/{alert}", alert):
        path = folder / name
        if not path.is_file():
            continue
        from fastavro.repository import SchemaRepositoryError
        from fastavro.schema import SchemaParseException, UnknownType, load_schema

        try:
            # Rubin keeps each record type in a file of its own.
            return load_schema(str(path)) if path.name == alert else _parse(path.read_bytes())
        except (OSError, ValueError, RecursionError, SchemaParseException, SchemaRepositoryError, UnknownType) as error:
            raise SchemaUnavailable(f"cannot read the schema {path}: {error}") from error
    return None


def _from_registry(url: str, schema_id: int) -> Any:
    from stream_xmatch._inputs.registry_client import NoAnswer, Registry

    registry = Registry(url)
    # Ids belong to one registry.
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    cached = (
        home / "stream-xmatch/schemas" / hashlib.sha256(registry.base.encode()).hexdigest()[:16] / f"{schema_id}.avsc"
    )
    with suppress(OSError, ValueError):
        return _parse(cached.read_bytes())
    try:
        schema = registry.schema(schema_id)
    except NoAnswer as error:
        kind = SchemaUnknown if error.unknown else SchemaUnavailable
        raise kind(f"the schema registry {registry.base} {error}") from error
    _keep(cached, schema)
    return schema


def _keep(path: Path, schema: Any) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            json.dump(schema, file)
        os.replace(file.name, path)
    except OSError as error:
        warn_once(f"schemas cannot be cached in {path.parent} ({error.strerror}); set XDG_CACHE_HOME to another folder")
