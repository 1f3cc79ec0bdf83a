"""How each catalog fared, as a few lines of text."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._catalogs.partition import Partition

_MOST_CATALOGS = 20
_HEADER = ("catalog", "rows", "matched", "median separation", "predicted", "offset east, north", "chance matches")


def summary_lines(partition: Partition, surveys: Sequence[str]) -> list[str]:
    table = [_HEADER, *(_row(partition, survey) for survey in surveys[:_MOST_CATALOGS])]
    widths = [max(len(row[i]) for row in table) for i in range(len(_HEADER))]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table]
    if len(surveys) > _MOST_CATALOGS:
        lines.append(f"and {len(surveys) - _MOST_CATALOGS:,} more catalogs")
    return lines


def _row(partition: Partition, survey: str) -> tuple[str, ...]:
    own = partition.of_survey(survey)
    partners, rows = partition.partners[own[partition.partners.rows]], int(own.sum())
    name = survey if survey.isprintable() else ascii(survey)
    if not len(partners.rows):
        return name, f"{rows:,}", "0", "", "", "", ""
    east, north = np.median(partners.offsets, axis=1)
    return (
        name,
        f"{rows:,}",
        f"{len(partners.rows):,} ({len(partners.rows) / rows:.1%})",
        f'{np.median(partners.separations).round(6):.3g}"',
        f'{np.median(partners.predicted_separations()):.3g}"',
        f'{round(east, 6) + 0:+.2g}", {round(north, 6) + 0:+.2g}"',
        f"{(1 - partition.rows['probability'][partners.rows].astype(float)).sum():,.1f}",
    )


def rounding_lines(joined: pa.Table) -> list[str]:
    """For a table in Parquet."""
    for name, column in zip(joined.column_names, joined.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count and (pc.max(column).as_py() or 0) > 2**53:
            return [f"{name} has gaps, so astropy would round it in Parquet. Use pandas, or write .fits."]
    return []


def several_rows_lines(partition: Partition, surveys: Sequence[str]) -> list[str]:
    """For the joined table, which has room for one row of each catalog."""
    lines = []
    for survey in surveys[:_MOST_CATALOGS]:
        if several := int((np.bincount(partition.owner[partition.of_survey(survey)]) > 1).sum()):
            lines.append(
                f"{survey} has several rows in {several:,} of the objects. The joined table shows the nearest, and "
                f"counts them in {survey}_match_count; --output with --with-columns lists them all."
            )
    return lines
