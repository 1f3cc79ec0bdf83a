"""The paper's use: match some catalogs once, with no state to manage."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from stream_xmatch._api.sources import batches_of, is_path, steps_of
from stream_xmatch._engine.engine import Engine, Step
from stream_xmatch._errors import InputError
from stream_xmatch._inputs.files import list_inputs
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._model.detections import DEFAULT_SURVEY, Batch, Reject
from stream_xmatch._model.settings import PRESETS, Settings
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import detection_tables, object_tables

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Match:
    """The result of `match`. The tables are Arrow tables, with the columns of `stream-xmatch export`."""

    detections: pa.Table  # in the order given, less rejects and repeats
    objects: pa.Table  # in order of id
    rejects: list[Reject]
    counts: dict[str, int]

    @property
    def objective(self) -> float:
        """The sum of ln W over the objects."""
        return float(self.objects["ln_weight"].to_numpy().sum())

    @property
    def proved(self) -> bool:
        """Whether the whole partition is proved optimal."""
        return bool(self.objects["proved"].to_numpy().all())


def each_file(catalogs: Sequence[Any]) -> list[Any]:
    return [each for catalog in catalogs for each in (list_inputs([catalog]) if is_path(catalog) else [catalog])]


def catalog_names(catalogs: Sequence[Any]) -> list[str]:
    """Each catalog is a survey of its own, since different catalogs reuse ids."""
    paths = [Path(catalog).resolve() for catalog in catalogs if is_path(catalog)]
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{repeated[0]} is given twice, so it would be matched with itself")
    stems = [Path(Path(c).name.removesuffix(".gz")).stem if is_path(c) else "" for c in catalogs]
    stems = [stem.encode(errors="backslashreplace").decode() for stem in stems]
    if len(set(filter(None, stems))) == len(stems):
        # A file's name must not choose a preset.
        return [f"{stem}#{number}" if stem in PRESETS else stem for number, stem in enumerate(stems, 1)]
    return [f"{stem or 'catalog'}{'#' * bool(stem)}{number}" for number, stem in enumerate(stems, 1)]


def catalog_batches(catalogs: Sequence[Any], settings: Settings, read: ReadOptions) -> Iterator[Batch]:
    """With a named survey, the catalogs are parts of it, and share its ids."""
    read = replace(read, survey=settings.survey, catalog=settings.survey is None or len(catalogs) == 1)
    for catalog, name in zip(catalogs, catalog_names(catalogs), strict=True):
        records = 0
        for batch in batches_of(catalog, read, name):
            records += len(batch.detections) + len(batch.rejects)
            surveys = tuple(name if survey == DEFAULT_SURVEY else survey for survey in batch.detections.surveys)
            yield replace(batch, detections=replace(batch.detections, surveys=surveys))
        if not records:
            log.warning("%s holds no detections", catalog if is_path(catalog) else name)


def solve_once(engine: Engine, batches: Iterable[Batch]) -> Iterator[Step]:
    """The steps that match all the batches, and then solve the whole again."""
    for batch in steps_of(batches):
        yield engine.step(batch)
    yield from engine.finish()


def _in_input_order(table: pa.Table, given: Iterable[tuple[str, str]]) -> pa.Table:
    keys = zip(table["survey"].to_pylist(), map(str, table["detection_id"].to_pylist()), strict=True)
    rows = {key: row for row, key in enumerate(keys)}
    return table.take(pa.array([rows[key] for key in dict.fromkeys(given) if key in rows], pa.int64()))


def match(
    *catalogs: Any,
    settings: Settings | None = None,
    columns: Mapping[str, str] | None = None,
    sigma: float | None = None,
    epoch: float | None = None,
) -> Match:
    """Finds the best partition of the catalogs' detections into objects.

    A catalog is a mapping of columns, an astropy, pandas or Arrow table, or the path of a file. A folder stands for
    its files. A catalog with no exposure column is one exposure, and one with no id column is numbered from 1.
    `columns` names the column of a field, as in `{"ra": "RAJ2000"}`, and `sigma` is the error in arcseconds of a
    catalog that quotes none. `epoch` is the year at which the positions hold, of a catalog with no times.
    """
    if not catalogs:
        raise InputError("match needs at least one catalog")
    settings = settings or Settings()
    given: list[tuple[str, str]] = []

    def noted(batch: Batch) -> Batch:
        d = batch.detections
        given.extend(zip((d.surveys[i] for i in d.survey.tolist()), map(str, d.detection_id.values()), strict=True))
        return batch

    read = ReadOptions(columns=columns or {}, sigma=sigma, epoch=epoch)
    batches = map(noted, catalog_batches(each_file(catalogs), settings, read))
    with scratch_store() as store:
        engine = Engine(store, settings, keep_events=False, learns=False)
        rejects = [reject for step in solve_once(engine, batches) for reject in step.parcel.rejects]
        if rejects and not store.totals.detections:
            raise InputError(f"nothing is usable; {rejects[0].origin}: {rejects[0].reason}")
        if rejects:
            log.warning("%d records were set aside, the first because %s", len(rejects), rejects[0].reason)
        detections = _in_input_order(pa.concat_tables(detection_tables(store)), given)
        objects = pa.concat_tables(object_tables(store)).sort_by("object_id")
    return Match(detections, objects, rejects, asdict(engine.counters))
