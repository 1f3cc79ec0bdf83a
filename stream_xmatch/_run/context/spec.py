"""What `[context.NAME]` says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._base.limits import MAX_CARRIED_FIELDS, MAX_CONTEXT_ARCSEC

if TYPE_CHECKING:
    from stream_xmatch._run.context.catalogs import Catalogs


@dataclass(frozen=True)
class Spec:
    name: str
    path: Path
    radius_arcsec: float = 2.0
    columns: Sequence[str] = ()
    radius_column: str | None = None  # in arcsec. By default it is any column called radius_arcsec
    # As the flags of these names have them.
    sigma: float | None = None
    epoch: float | None = None
    column: Mapping[str, str] = field(default_factory=dict)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _problem(table: Mapping[str, Any]) -> str | None:
    known, columns = [each.name for each in fields(Spec)][1:], table.get("columns", [])
    if unknown := table.keys() - known:
        return f"there is no setting {min(unknown)!r}; use {', '.join(known)}"
    if not isinstance(table.get("path"), str | Path):
        return "path must name a file or a folder"
    if not _is_number(radius := table.get("radius_arcsec", 1)) or not 0 < radius <= MAX_CONTEXT_ARCSEC:
        return f"radius_arcsec must be above 0 and at most {MAX_CONTEXT_ARCSEC:,.0f}"
    if not isinstance(columns, list | tuple) or not all(isinstance(each, str) for each in columns):
        return "columns must be a list of names"
    if len(columns) > MAX_CARRIED_FIELDS:
        return f"it may have {MAX_CARRIED_FIELDS} columns at most"
    if not all(_is_number(table.get(key, 0)) for key in ("sigma", "epoch")):
        return "sigma and epoch must be numbers"
    mapping = table.get("column", {})
    if not isinstance(mapping, Mapping) or not all(
        isinstance(name, str) for name in (table.get("radius_column", ""), *mapping.values())
    ):
        return 'radius_column must be a name, and column a table such as { ra = "RAJ2000" }'
    return None


def opened(specs: Sequence[Spec]) -> "Catalogs | None":
    if not specs:
        return None
    from stream_xmatch._run.context.catalogs import Catalogs

    return Catalogs(specs)


def specs_of(tables: Any, folder: Path = Path()) -> list[Spec]:
    """Paths are relative to `folder`."""
    if not isinstance(tables, Mapping) or not all(isinstance(table, Mapping) for table in tables.values()):
        raise SettingsError("context must hold one table for each catalog, such as [context.gaia]")
    for name, table in tables.items():
        if problem := _problem(table):
            raise SettingsError(f"context.{name}: {problem}")
    return [Spec(str(name), **{**table, "path": (folder / table["path"]).absolute()}) for name, table in tables.items()]
