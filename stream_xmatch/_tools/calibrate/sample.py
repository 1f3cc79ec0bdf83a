"""A bounded sample of each survey's detections, from a store or from files."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import hpgeom
import numpy as np

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._base.hashing import scramble
from stream_xmatch._core.detections import SOLAR_SYSTEM, Batch
from stream_xmatch._core.ids import TEXT, Ids
from stream_xmatch._core.records import DUPLICATE
from stream_xmatch._core.settings import Model, Settings
from stream_xmatch._engine import points
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.screening import quoted_rows, unusable_rows
from stream_xmatch._io.files import read_file
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._run.match.catalog import gather
from stream_xmatch._run.match.reading import catalog_pieces, options_for
from stream_xmatch._store.queries import histories
from stream_xmatch._store.store import Store

CAPACITY = 200_000
_MOST_CATALOGS = 6
_NSIDE = 4096  # cells of 52", so that few objects straddle an edge


class Sample:
    """One survey's ROW records in a random set of sky cells, so that an object comes with all its detections."""

    def __init__(self) -> None:
        self.seen = 0
        self.exposures: set[int] = set()  # enough to tell whether it has several
        self._parts: list[tuple[Array, Ints]] = []
        self._held, self.last_rank = 0, np.iinfo(np.int64).max

    def add(self, rows: Array) -> None:
        self.seen += len(rows)
        if len(self.exposures) < 2:
            self.exposures.update(np.unique(rows["exposure_id"])[:2].tolist())
        rank = scramble(hpgeom.angle_to_pixel(_NSIDE, rows["ra"], rows["dec"]))
        wanted = rank <= self.last_rank
        self._parts.append((rows[wanted], rank[wanted]))
        self._held += int(wanted.sum())
        if self._held > 2 * CAPACITY:
            self.rows()

    def rows_up_to(self, last_rank: int) -> Array:
        """Those in the cells that another sample has kept too."""
        return self.rows()[self._parts[0][1] <= last_rank]

    def rows(self) -> Array:
        rows, rank = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        if len(rows) > CAPACITY:
            kept = np.argsort(rank, kind="stable")[:CAPACITY]
            rows, rank, self.last_rank = rows[kept], rank[kept], int(rank[kept[-1]])
        self._parts, self._held = [(rows, rank)], len(rows)
        return rows


@dataclass
class Samples:
    model: Model  # the settings in use
    surveys: dict[str, Sample] = field(default_factory=dict)
    unusable: int = 0
    first_reason: str = ""
    left_out: int = 0  # usable, but they say nothing about quoted errors

    def add(self, rows: Array) -> None:
        telling = (rows["flags"] & (SOLAR_SYSTEM | DUPLICATE) == 0) & np.isfinite(rows["ra_err"] + rows["dec_err"])
        self.left_out += int((~telling).sum())
        names = list(self.model.surveys)
        for number in np.unique(rows["survey"][telling]).tolist():
            self.surveys.setdefault(names[number], Sample()).add(rows[telling & (rows["survey"] == number)])

    def catalogs(self, least: int) -> dict[str, Array]:
        """Each survey's rows, if these are a few catalogs of one exposure each, and too few for any to be deep."""
        samples = self.surveys.values()
        if not 2 <= len(samples) <= max(3, min(least - 1, _MOST_CATALOGS)) or any(
            len(s.exposures) > 1 for s in samples
        ):
            return {}
        for sample in samples:
            sample.rows()
        last_rank = min(sample.last_rank for sample in samples)
        return {name: rows for name, sample in self.surveys.items() if len(rows := sample.rows_up_to(last_rank))}


def sample_store(store: Store, settings: Settings) -> Samples:
    samples = Samples(store.model.changed_to(settings))
    for _, rows, _ in histories(store):
        samples.add(rows)
    return samples


def _codes(ids: Ids) -> Ints:
    """Text ids become hashes, which need no dictionary that would grow with the input."""
    codes = ids.numbers.copy()
    if ids.text is not None:
        digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in ids.text[ids.kinds == TEXT])
        codes[ids.kinds == TEXT] = np.frombuffer(b"".join(digests), "<i8")
    return codes


def sample_batches(batches: Iterable[Batch], settings: Settings) -> Samples:
    samples = Samples(Model.new(settings))
    for batch in batches:
        batch = points.part(batch, lambda _: True).detections
        detections, rejects = batch.detections, batch.rejects
        samples.model = Calibration(settings).covering(samples.model, detections)
        reasons = [f"{reject.origin}: {reject.reason}" for reject in rejects[:1]]
        usable = np.ones(len(detections), bool)
        for faulty, _, reason in unusable_rows(detections, samples.model):
            usable &= ~faulty
            for row in np.flatnonzero(faulty)[:1].tolist():
                reasons.append(f"{batch.trace(row)[0] if batch.trace else 'a row'}: {reason(row)}")
        samples.unusable += len(rejects) + int((~usable).sum())
        samples.first_reason = samples.first_reason or next(iter(reasons), "")
        detections = detections[usable]
        rows = quoted_rows(detections, samples.model)
        rows["id"], rows["exposure_id"] = _codes(detections.detection_id), _codes(detections.exposure_id)
        rows["alias"] = _codes(detections.survey_object_id)
        samples.add(rows)
    return samples


def sample_files(paths: Sequence[Path], read: ReadOptions, settings: Settings, least: int) -> Samples:
    """A few plain tables of one exposure each are catalogs, named as `match` names them. Other files are pooled."""
    if settings.survey is None and 2 <= len(paths) <= _MOST_CATALOGS and all(path.is_file() for path in paths):
        catalogs = gather(paths, read)
        as_catalogs = options_for(catalogs, None, read)
        batches = (piece.batch for catalog in catalogs for piece in catalog_pieces(catalog, as_catalogs))
        apart = sample_batches(_while_single(batches), settings)
        if len(apart.catalogs(least)) == len(paths):
            return apart
    return sample_batches((chunk.batch for path in paths for chunk in read_file(path, read, 50_000)), settings)


def _while_single(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Stops after the first batch of several exposures, so that an archive is not read twice."""
    for batch in batches:
        yield batch
        if len(np.unique(_codes(batch.detections.exposure_id))) > 1:
            return
