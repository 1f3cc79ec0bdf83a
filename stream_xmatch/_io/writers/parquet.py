"""Parquet, with units both in each field's metadata and where astropy looks for them."""

import base64
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._core.arrow import for_pandas
from stream_xmatch._io.writers.columns import elements, length_of, yaml_lines


def _with_whole_vectors(batch: Any) -> Any:
    """Astropy reads a vector of nulls, but not a null vector."""
    columns = [
        pa.FixedSizeListArray.from_arrays(elements(column), length) if (length := length_of(field)) else column
        for field, column in zip(batch.schema, batch.columns, strict=True)
    ]
    return pa.RecordBatch.from_arrays(columns, names=batch.schema.names)


def write_parquet(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    import pyarrow.parquet

    widths = {field.name: 1 for field in schema if field.type == pa.large_string()}
    fields = [field.with_type(pa.string()) if field.name in widths else field for field in schema]
    gaps: dict[str, Any] = {}
    with pyarrow.parquet.ParquetWriter(file, pa.schema(fields), store_schema=False) as writer:
        for batch in batches:
            writer.write_batch(_with_whole_vectors(batch).cast(writer.schema))
            gaps |= {
                field.name: field
                for field in schema
                if pa.types.is_integer(field.type) and batch[field.name].null_count
            }
            for name, width in widths.items():
                # Astropy spells a null "None", and fails on one unless it is told the column's width.
                null = len("None") if batch[name].null_count else 0
                widths[name] = max(width, null, pc.max(pc.utf8_length(batch[name])).as_py() or 0)
        lengths = {f"table::len::{name}": str(width) for name, width in widths.items()}
        metadata = {"table_meta_yaml": "\n".join(yaml_lines(schema)), **lengths, **for_pandas(list(gaps.values()))}
        # Readers take a table's metadata from its stored Arrow schema, which therefore has to wait until now.
        stored = base64.b64encode(pa.schema(fields, metadata).serialize()).decode()
        writer.add_key_value_metadata({"ARROW:schema": stored, **metadata})
