"""Writing tables to a file whose name gives the format."""

import gzip
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import pyarrow as pa

from stream_xmatch._base.errors import SettingsError, XMatchError
from stream_xmatch._core.arrow import plain
from stream_xmatch._io.writers.fits import write_fits
from stream_xmatch._io.writers.parquet import write_parquet
from stream_xmatch._io.writers.text import write_csv, write_ecsv, write_tsv
from stream_xmatch._io.writers.votable import write_votable

Writer = Callable[[Any, Iterator[Any], IO[bytes]], None]  # schema, record batches, file

_ROWS = 65_536


_WRITERS: dict[str, Writer] = {
    ".csv": write_csv, ".tsv": write_tsv, ".ecsv": write_ecsv, ".parquet": write_parquet, ".pq": write_parquet,
    ".fits": write_fits, ".fit": write_fits, ".vot": write_votable, ".votable": write_votable, ".xml": write_votable,
}  # fmt: skip


def writer_for(path: Path) -> Writer:
    """Call it before long work, to refuse a bad name early."""
    writer = _WRITERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if writer is None:
        raise SettingsError(f"{path}: the name must end in .csv, .tsv, .ecsv, .parquet, .fits or .vot")
    if not path.parent.is_dir():
        raise SettingsError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise SettingsError(f"{path} is a folder")
    return writer


def _simple(column: Any) -> Any:
    """One chunk, with text in one type. Bytes stay bytes."""
    if "binary" not in str(column.type).partition("<")[0]:
        return plain(column)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _batches(tables: Iterable[Any], schema: Any) -> Iterator[Any]:
    for table in tables:
        for at in range(0, len(table), _ROWS):
            columns = [_simple(column) for column in table.slice(at, _ROWS).columns]
            yield pa.RecordBatch.from_arrays(columns, names=table.column_names).cast(schema)


def write_stream(tables: Iterable[Any], writer: Writer, file: IO[bytes]) -> None:
    """Writes Arrow tables with the same columns as one table. At least one is needed, though it may be empty.

    A field's metadata may give "unit", "ucd" and "description".
    """
    rest = iter(tables)
    first = next(rest, None)
    if first is None:
        raise ValueError("there is no table to take the columns from")
    schema = pa.schema([field.with_type(_simple(pa.nulls(0, field.type)).type) for field in first.schema])
    writer(schema, _batches(chain([first], rest), schema), file)


def write_tables(tables: Iterable[Any], path: Path) -> None:
    """As `write_stream`. The file appears whole or not at all."""
    path = Path(path)
    writer = writer_for(path)
    target = path.resolve()  # through a link
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            if path.suffix.lower() == ".gz":
                with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                    write_stream(tables, writer, cast(IO[bytes], packed))
            else:
                write_stream(tables, writer, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise XMatchError(f"{path} cannot be written: {error.strerror or error}") from error
    finally:
        if partial.exists():
            partial.unlink()
