"""How inputs are read."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_xmatch._errors import SettingsError
from stream_xmatch._limits import MAX_ERROR_ARCSEC, MIN_ERROR_ARCSEC

FIELDS = (
    "detection_id", "exposure_id", "survey_object_id", "survey", "ra", "dec", "sigma", "ra_err", "dec_err", "corr",
    "cov", "err_major", "err_minor", "err_angle", "mjd", "time_scale", "solar_system", "pmra", "pmdec", "pmra_err",
    "pmdec_err",
)  # fmt: skip
_ERROR_FIELDS = ("sigma", "ra_err", "dec_err", "err_major", "err_minor")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """A key of `columns`, and a `table`, may start with "FILE:", to hold for that file alone. See `for_file`."""

    survey: str | None = None  # of tables and batches that name none
    with_history: bool = False
    schema_registry: str | None = field(default=None, repr=False)  # the URL may hold a password
    schema_dir: Path | None = None
    # Field -> "NAME", "NAME:UNIT", or "" for none. Of several, the first that a table has is used.
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    sigma: float | Mapping[str, float] | None = None  # arcsec, for a table with no errors; or by FILE, "" for the rest
    epoch: float | Mapping[str, float] | None = None  # Julian year, for a table with no times; or by FILE, likewise
    table: str | Sequence[str] = ()  # name or number, in a file of several tables
    encoding: str | None = None
    catalog: bool = False  # a table with no exposure column is exposure 1, and missing ids are row numbers

    def __post_init__(self) -> None:
        for _, name in map(scoped, self.columns):
            if name not in FIELDS:
                raise SettingsError(f"--column: there is no field {name!r}; use {', '.join(FIELDS)}")
        for sigma in self._sigmas.values():
            if not MIN_ERROR_ARCSEC <= sigma <= MAX_ERROR_ARCSEC:
                raise SettingsError(
                    f"--sigma must be from {MIN_ERROR_ARCSEC:g} to {MAX_ERROR_ARCSEC:g} arcsec, not {sigma}"
                )
        for epoch in self._epochs.values():
            if not 1500 <= epoch <= 2500:
                raise SettingsError(f"--epoch must be a year, such as 2016.0, not {epoch}")
        if self.schema_registry and not self.schema_registry.lower().startswith(("http://", "https://")):
            raise SettingsError("--schema-registry must be a URL that starts with http:// or https://")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)  # fails for codecs that are not text encodings
            except LookupError as error:
                raise SettingsError(f"--encoding: {self.encoding!r} is not a known text encoding") from error

    @property
    def _sigmas(self) -> Mapping[str, float]:
        return _by_file(self.sigma)

    @property
    def _epochs(self) -> Mapping[str, float]:
        return _by_file(self.epoch)

    @property
    def default_epoch(self) -> float | None:
        return self._epochs.get("")

    @property
    def default_sigma(self) -> float | None:
        return self._sigmas.get("")

    @property
    def scopes(self) -> dict[str, set[str]]:
        """The FILE patterns that each flag uses."""
        tables = {_table_scope(choice)[0] for choice in choices(self.table)}
        found = {"column": {scoped(key)[0] for key in self.columns}, "sigma": set(self._sigmas), "table": tables}
        found["epoch"] = set(self._epochs)
        return {flag: patterns - {""} for flag, patterns in found.items()}

    def for_file(self, path: Path) -> "ReadOptions":
        """The options of one file, with no FILE left in them. Its own replace the general ones, field by field."""
        if not any(self.scopes.values()):
            return self
        keys = [(*scoped(key), value) for key, value in self.columns.items()]
        columns = {name: value for scope, name, value in keys if not scope}
        own = {name: value for scope, name, value in keys if is_named(path, scope)}
        sigmas = [sigma for scope, sigma in self._sigmas.items() if is_named(path, scope)]
        if sigmas or any(own.get(name) for name in _ERROR_FIELDS):
            columns = {name: value for name, value in columns.items() if name not in _ERROR_FIELDS}
        if sigmas:  # whoever names the file means it, even if the file has errors
            columns |= dict.fromkeys(_ERROR_FIELDS, "")
        tables = [_table_scope(choice) for choice in choices(self.table)]
        table = [name for scope, name in tables if is_named(path, scope)] or [n for scope, n in tables if not scope]
        epochs = [epoch for scope, epoch in self._epochs.items() if is_named(path, scope)]
        if epochs:
            columns["mjd"] = ""
        sigma, epoch = sigmas[-1] if sigmas else self.default_sigma, epochs[-1] if epochs else self.default_epoch
        return replace(self, columns=columns | own, sigma=sigma, epoch=epoch, table=table)


def _by_file(value: float | Mapping[str, float] | None) -> Mapping[str, float]:
    return value if isinstance(value, Mapping) else {} if value is None else {"": value}


def scoped(text: str) -> tuple[str, str]:
    """Splits "FILE:REST". FILE is empty if there is none."""
    scope, _, rest = text.rpartition(":")
    return scope, rest


def _table_scope(text: str) -> tuple[str, str]:
    """A table's own name may hold a colon, so only what looks like a file's name counts."""
    scope, rest = scoped(text)
    return (scope, rest) if set(scope) & set(".*") else ("", text)


def is_named(path: Path, scope: str) -> bool:
    """Whether `scope` is the end of the path, or a pattern for it."""
    parts = Path(scope).parts
    forms = (path, path.absolute())
    return bool(parts) and any(form.parts[-len(parts) :] == parts or form.match(scope) for form in forms)


def choices(value: str | Sequence[str]) -> Sequence[str]:
    return [value] if isinstance(value, str) else value
