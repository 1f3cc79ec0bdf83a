"""The paper's use: match some catalogs once, with no state to manage."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from stream_xmatch._api.arguments import Epochs, Sigma, read_options, settings_or_default
from stream_xmatch._api.results import as_html, in_words
from stream_xmatch._api.wording import for_python
from stream_xmatch._base.errors import InputError, SettingsError
from stream_xmatch._core.detections import Reject
from stream_xmatch._core.proofs import PROOFS
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.astrometry.report import calibration_of
from stream_xmatch._io.options import JOINS, ReadOptions
from stream_xmatch._io.surveys.survey import Survey
from stream_xmatch._io.unused import warn_of_unused_options
from stream_xmatch._run.match.catalog import Catalog, gather
from stream_xmatch._run.match.given import Given
from stream_xmatch._run.match.joined import detection_tables, joined_tables
from stream_xmatch._run.match.partition import Partition
from stream_xmatch._run.match.reading import catalog_pieces
from stream_xmatch._run.match.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Join:
    """What the joined table is made from. Reading all of a file can cost more than matching it, so that waits."""

    partition: Partition
    catalogs: list[Given | Catalog]
    read: ReadOptions
    surveys: list[str]
    join: str

    def table(self) -> pa.Table:
        given = Given(self._with_columns(each) if isinstance(each, Catalog) else each for each in self.catalogs)
        given.check(self.partition.places, self.partition.rows["dec"])
        return pa.concat_tables(joined_tables(self.partition, given, self.surveys, self.join))

    def _with_columns(self, catalog: Catalog) -> Given:
        given = Given()
        for piece in catalog_pieces(catalog, replace(self.read, keep_columns=True)):
            given.add(piece)
        return given


@dataclass(frozen=True, repr=False)
class Match:
    """The result of `match`. Its tables are Arrow's, which `to_astropy` and `to_pandas` convert.

    `detections` is in the order given, less rejects and repeats, and `objects` is in order of id. `rejects` has the
    records that were set aside, and `counts` has the run's counters by name.
    """

    detections: pa.Table
    objects: pa.Table
    rejects: list[Reject]
    counts: dict[str, int]
    _join: _Join | None = field(default=None, repr=False, compare=False)

    def _facts(self) -> dict[str, object]:
        sizes = {name: len(getattr(self, name)) for name in ("objects", "detections", "rejects")}
        return {**sizes, "proof": self.proof}

    def __repr__(self) -> str:
        return f"<Match: {in_words(self._facts())}>"

    def _repr_html_(self) -> str:
        return as_html("Match", self._facts(), self.objects)

    @property
    def objective(self) -> float:
        """The sum of ln W over the objects."""
        return float(self.objects["ln_weight"].to_numpy().sum())

    @property
    def proved(self) -> bool:
        """Whether every object has a proof, of either kind."""
        return self.proof != "none"

    @property
    def proof(self) -> str:
        """The weakest of the objects' proofs: "global", "restricted" or "none"."""
        return min(self.objects["proof"].unique().to_pylist(), key=PROOFS.index, default="global")

    @property
    def _made(self) -> _Join:
        if self._join is None:
            raise InputError("only a result of `match` has catalogs to join or describe")
        return self._join

    @cached_property
    @for_python
    def joined(self) -> pa.Table:
        """One row for each object, with each catalog's own columns. Its first use reads the files again."""
        return self._made.table()

    @cached_property
    def exposures(self) -> pa.Table:
        """Each exposure's offset, as `export --exposures` lists them."""
        return self._made.partition.exposures()

    @property
    def calibration(self) -> dict[str, dict[str, Any]]:
        """For each catalog, the errors that were used, and which of them were learnt."""
        return calibration_of(self._made.partition.model)


@for_python
def match(
    *catalogs: Any,
    settings: Settings | None = None,
    columns: Mapping[str, str] | None = None,
    sigma: Sigma | Mapping[str, Sigma] | None = None,
    epoch: Epochs | Mapping[str, Epochs] | None = None,
    frame: str | Mapping[str, str] | None = None,
    error_kind: str | Mapping[str, str] | None = None,
    table: str | Sequence[str] = (),
    names: Sequence[str] | None = None,
    join: str = "all",
    with_columns: bool = False,
    prove: bool = False,
    surveys: Sequence[Survey] = (),
    carry: str | Sequence[str] = (),
    zero_point: float | None = None,
    encoding: str | None = None,
    forced: bool = False,
    exposure_table: str | os.PathLike[str] | None = None,
) -> Match:
    """Finds the best partition of the catalogs' detections into objects.

    A catalog is a mapping of columns, a SkyCoord, an astropy, pandas, polars or Arrow table, the path of a file, or a
    list of such pieces; or an LSDB catalog. A folder stands for its files. A catalog with no exposure column is one
    exposure, and one with no id column is numbered from 1. Catalogs in memory are called "catalog1", "catalog2" and so
    on, unless `names` has a name for each. All is held in memory, and `match_archive` is for more than fits.

    `columns` names the column of a field, as in `{"ra": "RAJ2000", "catalog2:ra_err": "e_RA:mas"}`. `sigma` (arcseconds
    or a Quantity), `epoch` (a year or a Time), `frame` and `error_kind` are for catalogs that do not say. As a mapping
    from a catalog's name or file, each overrules what that catalog says. For a table in memory, `sigma` and `epoch` may
    have a value for each row. `table` chooses among a file's tables, and `encoding` is that of text files.

    `join` chooses the objects of `Match.joined`: "all", those "shared" by every catalog, or those of the "first".
    With `with_columns`, `Match.detections` has the catalogs' own columns too. With `prove`, far more time may go
    into proofs. `surveys`, `carry`, `zero_point`, `forced` and `exposure_table` are as for a `Matcher`.
    """
    if not catalogs:
        raise InputError("match needs at least one catalog")
    if join not in JOINS:
        raise SettingsError(f"join must be one of {', '.join(JOINS)}, not {join!r}")
    settings = settings_or_default(settings)
    read = read_options(
        carry,
        columns,
        surveys=surveys,
        sigma=sigma,
        epoch=epoch,
        frame=frame,
        error_kind=error_kind,
        table=table,
        zero_point=zero_point,
        encoding=encoding,
        forced=forced,
        exposure_table=exposure_table,
    )
    gathered = gather(catalogs, read, names)
    run = Run(gathered, settings, read, [with_columns or not catalog.can_be_read_again for catalog in gathered], prove)
    rejects: list[Reject] = []
    partition = run.match(rejects.extend)
    if rejects and not len(partition.rows):
        raise InputError(f"nothing is usable; {run.reasons.commonest()}")
    if rejects:
        log.warning("%s", run.reasons.summary())
    warn_of_unused_options(read)
    [detections] = detection_tables(partition, Given(run.given) if with_columns else None, run.surveys, by_object=False)
    later = _Join(partition, run.kept, run.read, run.surveys, join)
    return Match(detections, partition.objects, rejects, asdict(run.counters), later)
