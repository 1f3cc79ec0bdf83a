"""How each catalog fared, as a few lines of text."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._base.threads import in_threads
from stream_xmatch._run.match.partition import Partition

_MOST_CATALOGS = 20
_HEADER = ("catalog", "rows", "matched", "median separation", "predicted", "offset east, north", "chance matches")


def summary_lines(partition: Partition, surveys: Sequence[str]) -> list[str]:
    table = [_HEADER, *in_threads(partial(_row, partition), surveys[:_MOST_CATALOGS])]
    widths = [max(len(row[i]) for row in table) for i in range(len(_HEADER))]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table]
    if len(surveys) > _MOST_CATALOGS:
        lines.append(f"and {len(surveys) - _MOST_CATALOGS:,} more catalogs")
    return lines


def _row(partition: Partition, survey: str) -> tuple[str, ...]:
    rows, matched = int(partition.of_survey(survey).sum()), partition.matched(survey)
    name = survey if survey.isprintable() else ascii(survey)
    if not matched.any():
        return name, f"{rows:,}", "0", "", "", "", ""
    partners = partition.partners(survey)
    east, north = np.median(partners.offsets, axis=1)
    return (
        name,
        f"{rows:,}",
        f"{matched.sum():,} ({matched.sum() / rows:.1%})",
        f'{np.median(partners.separations).round(6):.3g}"',
        f'{np.median(partners.predicted_separations()):.3g}"',
        f'{round(east, 6) + 0:+.2g}", {round(north, 6) + 0:+.2g}"',
        f"{(1 - partition.rows['probability'][matched].astype(float)).sum():,.1f}",
    )


class Written:
    """What there is to say of a joined table, whose slices pass through `note`."""

    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, 0
        self._gaps: set[str] = set()
        self._long: list[str] = []  # integers that a float cannot hold

    def note(self, table: pa.Table) -> pa.Table:
        self._rows += len(table)
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_integer(column.type) and self._path.suffix.lower() in (".parquet", ".pq"):
                self._gaps |= {name} if column.null_count else set()
                self._long += [name] * ((pc.max(column).as_py() or 0) > 2**53)
        return table

    def lines(self) -> list[str]:
        rounded = [name for name in self._long if name in self._gaps][:1]
        advice = [
            f"{name} has gaps, so astropy would round it in Parquet. Use pandas, or write .fits." for name in rounded
        ]
        return [f"Wrote {self._rows:,} objects to {self._path}.", *advice]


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
