"""Flags on how inputs are read. Each decorator passes them to the command as one `read` argument."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from stream_xmatch._cli.options import Function, option, stack
from stream_xmatch._errors import SettingsError
from stream_xmatch._inputs.options import FIELDS, ReadOptions, is_named, scoped

_PACKETS: dict[str, dict[str, Any]] = {
    "with_history": {"is_flag": True, "help": "Also take the earlier detections that each alert carries."},
    "schema_registry": {"metavar": "URL", "help": "Confluent schema registry for Rubin packets."},
    "schema_dir": {
        "type": click.Path(exists=True, file_okay=False, path_type=Path),
        "help": "Folder of Rubin schemas, as ID.avsc or MAJOR/MINOR/*.avsc.",
    },
}
_TABLES: dict[str, dict[str, Any]] = {
    "column": {
        "multiple": True,
        "metavar": "[FILE:]FIELD=NAME[:UNIT]",
        "help": f"The column that holds a field; an empty NAME means none. Repeatable. Fields: {', '.join(FIELDS)}.",
    },
    "sigma": {
        "multiple": True,
        "metavar": "[FILE:]ARCSEC",
        "help": "Position error per axis, for tables with no errors, or for the input named FILE. Repeatable.",
    },
    "epoch": {
        "multiple": True,
        "metavar": "[FILE:]YEAR",
        "help": "When the positions hold, for tables with no times, or for the input named FILE. Repeatable.",
    },
    "table": {"multiple": True, "metavar": "[FILE:]NAME", "help": "Name or number of the table, in a file of several."},
    "encoding": {"metavar": "NAME", "help": "Encoding of text files that are not UTF-8 or UTF-16, such as cp1251."},
}


def _columns(items: Sequence[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for item in items:
        field, equals, name = item.partition("=")
        if not equals:
            raise SettingsError(f"--column takes FIELD=NAME, such as ra=RAJ2000, not {item!r}")
        scope, field = scoped(field)
        columns.setdefault(f"{scope}:" * bool(scope) + field.strip().lower(), []).append(name)
    return columns


def _by_file(flag: str, items: Sequence[str]) -> float | dict[str, float] | None:
    what, example, field = {"sigma": ("arcseconds", "0.3", "sigma"), "epoch": ("a year", "2016.0", "mjd")}[flag]
    values: dict[str, float] = {}
    for scope, text in map(scoped, items):
        try:
            value = float(text.removeprefix("J") if flag == "epoch" else text)
        except ValueError:
            raise SettingsError(
                f"--{flag} takes {what}, as in {example} or FILE:{example}, not {text!r}. "
                f"A column is --column {field}=NAME"
            ) from None
        if scope in values and values[scope] != value:
            raise SettingsError(
                f"--{flag} has two values for one input; give each its own, as in --{flag} FILE:{example}"
            )
        values[scope] = value
    return values if values.keys() - {""} else values.get("")


def _check_scopes(read: ReadOptions) -> None:
    """A mistyped FILE must not pass in silence. A settings file may well name the inputs of other runs."""
    ctx = click.get_current_context()
    values = [ctx.params.get(str(p.name)) for p in ctx.command.params if isinstance(p, click.Argument)]
    inputs = [Path(path) for value in values if isinstance(value, tuple) for path in value]
    for flag, scopes in read.scopes.items():
        for scope in scopes if ctx.get_parameter_source(flag) is click.ParameterSource.COMMANDLINE else ():
            files = (file for path in inputs for file in (path.rglob("*") if path.is_dir() else [path]))
            if not any(is_named(file, scope) and not file.is_dir() for file in files):
                raise SettingsError(f"--{flag}: no input file is named {scope!r}")


def _read_options(flags: dict[str, dict[str, Any]]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def collect(**values: Any) -> Any:
            given = {key: values.pop(key) for key in flags}
            columns = _columns(given.pop("column", ()))
            given |= {flag: _by_file(flag, given.get(flag, ())) for flag in ("sigma", "epoch")}
            read = ReadOptions(columns=columns, **given)
            _check_scopes(read)
            return function(read=read, **values)

        return stack(*(option("--" + key.replace("_", "-"), **spec) for key, spec in flags.items()))(collect)

    return decorate


packet_options = _read_options(_PACKETS)
file_options = _read_options(_TABLES | _PACKETS)
