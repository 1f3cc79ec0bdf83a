"""The rows of a catalog of context in memory, and the search for those near some detections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from stream_xmatch._base.arrays import Array, Floats, Groups, Ints, distinct
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_CONTEXT_ARCSEC, MAX_COUNTERPARTS, MAX_MOTION_MAS
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, separation_arcsec, unit_vectors
from stream_xmatch._events import fields
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.files import read_pieces
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.packing import Part, joined, strings
from stream_xmatch._io.problems import listed, log, warn_once
from stream_xmatch._io.tables.blocks import Faults
from stream_xmatch._io.tables.names import normalise
from stream_xmatch._io.tables.originals import whole_table
from stream_xmatch._io.tables.values import as_text, numbers
from stream_xmatch._run.context.columns import maps_of
from stream_xmatch._run.context.spec import Spec

_LONGEST_YEARS = 200.0  # that a row is moved for
_DENSITY_NEIGHBOURS = 20
_RADIUS = "radius_arcsec"


@dataclass(frozen=True)
class Near:
    """Pairs of a detection and a row."""

    detection: Ints
    row: Ints
    separation: Floats  # arcsec
    likelihood: Floats  # of the detection's position if it is of that row, per square arcsec. NaN without errors


def _wanted(piece: Piece, spec: Spec) -> pa.Table:
    """Under the names that were asked for, which may differ from the file's in case and punctuation."""
    have = [] if piece.original is None else piece.original.column_names
    spelt = {normalise(name): name for name in have}
    asked = (*spec.columns, spec.radius_column or _RADIUS)
    own = {name: name if name in have else spelt.get(normalise(name)) for name in asked}
    if absent := [name for name in (*spec.columns, spec.radius_column) if name and own[name] is None]:
        raise InputError(f"{spec.path} has no column {listed(absent)}; its columns are {listed(have, 30)}")
    if own[asked[-1]] is None and "radius" in spelt:
        warn_once(f"context {spec.name}: to use its column {spelt['radius']} as arcseconds, name it in radius_column")
    kept = [piece.original.field(theirs).with_name(name) for name, theirs in own.items() if theirs is not None]
    return pa.table([piece.original[own[field.name]] for field in kept], schema=pa.schema(kept))


def _read(paths: Sequence[Path], spec: Spec) -> tuple[Detections, pa.Table]:
    read = ReadOptions(
        catalog=True, keep_columns=True, needs_errors=False, sigma=spec.sigma, epoch=spec.epoch, columns=spec.column
    )
    parts, tables, done, unread = [], [], 0, 0
    for piece in (piece for path in paths for piece in read_pieces(path, read.for_file(path))):
        if len(own := piece.batch.detections):
            places = Ids.from_integers(done + 1 + piece.detection_records)
            parts.append(replace(own, detection_id=places) if piece.numbered else own)
            tables.append(_wanted(piece, spec))
        done, unread = done + piece.records, unread + len(piece.batch.rejects)
    d, table = Detections.concat(parts), whole_table(tables)
    placed = np.flatnonzero(np.isfinite(d.ra) & (np.abs(d.dec) <= 90))
    if unread := unread + len(d) - len(placed):
        log.warning("context %s: %d of its %d rows cannot be read, and are left out", spec.name, unread, done)
        d, table = d[placed], table.take(arrow.from_ints(placed)) if table.num_columns else table
    return d, table


def _radii(table: pa.Table, spec: Spec, size: int) -> Floats:
    if (name := spec.radius_column or _RADIUS) not in table.column_names:
        return np.full(size, float(spec.radius_arcsec))
    faults: Faults = {}
    own = numbers(as_text(arrow.plain(table[name])), name, ".", faults)
    if faults or ((own <= 0) | (own > MAX_CONTEXT_ARCSEC)).any():
        raise InputError(f"{spec.path}: {name} must be blank, or above 0 and at most {MAX_CONTEXT_ARCSEC:,.0f} arcsec")
    return np.where(np.isnan(own), spec.radius_arcsec, own)


def _east_and_north(ra: Floats, dec: Floats) -> Floats:
    return np.array([unit_vectors(ra + 90, np.zeros(len(ra))), unit_vectors(ra, dec + 90)])


class Rows:
    def __init__(self, paths: Sequence[Path], spec: Spec) -> None:
        d, table = _read(paths, spec)
        self._ids, self._table = (
            d.detection_id,
            table.select(list(dict.fromkeys(spec.columns)) if len(d) else []).combine_chunks(),
        )
        self._radius, self._ra, self._dec, self._mjd = _radii(table, spec, len(d)), d.ra, d.dec, d.mjd
        has_errors = np.minimum(d.ra_err, d.dec_err) >= 0
        self._errors = np.where(
            has_errors, [d.ra_err**2, np.nan_to_num(d.corr) * d.ra_err * d.dec_err, d.dec_err**2], np.nan
        )
        moves = (np.abs(d.motion[:, :2]) <= MAX_MOTION_MAS).all(axis=1) & np.isfinite(d.mjd)
        self._motion = np.nan_to_num(np.where(moves[:, None], d.motion, 0)).T / np.float32(1000)  # arcsec a year
        # A few wide or fast rows must not widen the search for all the others, so each kind has a tree.
        speed, vectors = np.hypot(*self._motion[:2]), unit_vectors(d.ra, d.dec).T
        kind = (np.log2(np.maximum(self._radius, 1)).astype(np.int64) << 8) + np.log2(1 + 10 * speed).astype(np.int64)
        self._trees = [
            (KDTree(vectors[rows], balanced_tree=False), rows, self._radius[rows].max(), speed[rows].max())
            for rows in Groups.by(kind)
        ]
        self._density = np.zeros(len(d))
        self._epochs = (d.mjd[moves].min(), d.mjd[moves].max()) if moves.any() else (0.0, 0.0)

    def __len__(self) -> int:
        return len(self._ra)

    def near(self, detections: Array, errors: Floats) -> Near:
        """Of ROW records, with their covariances. In a crowd only the nearest rows of each kind are looked at."""
        vectors = unit_vectors(detections["ra"], detections["dec"])
        days = np.nanmax(np.abs(np.append(detections["mjd"][:, None] - self._epochs, 0)))
        pairs = [np.empty((2, 0), np.int64)]
        for tree, rows, radius, speed in self._trees:
            reach = (radius + speed * min(days / DAYS_IN_A_YEAR, _LONGEST_YEARS)) * ARCSEC
            pairs.append(_nearest(tree, rows, vectors.T, reach))
        detection, row = np.concatenate(pairs, axis=1)
        years = np.nan_to_num((detections["mjd"][detection] - self._mjd[row]) / DAYS_IN_A_YEAR).clip(
            -_LONGEST_YEARS, _LONGEST_YEARS
        )
        axes = _east_and_north(self._ra[row], self._dec[row])
        place = unit_vectors(self._ra[row], self._dec[row]) + (
            axes * (self._motion[:2, row] * years * ARCSEC)[:, None]
        ).sum(axis=0)
        place /= np.linalg.norm(place, axis=0)
        separation = separation_arcsec(vectors[:, detection], place)
        x, y = (axes * (vectors[:, detection] - place)).sum(axis=1) / ARCSEC
        xx, xy, yy = errors[:, detection] + self._errors[:, row]
        xx, yy = np.array([xx, yy]) + (self._motion[2:, row] * years) ** 2
        det = xx * yy - xy**2
        likelihood = np.exp(-(yy * x * x - 2 * xy * x * y + xx * y * y) / (2 * det)) / (2 * np.pi * np.sqrt(det))
        within = separation <= self._radius[row]
        return Near(detection[within], row[within], separation[within], likelihood[within])

    def density(self, rows: Ints) -> Floats:
        """Of all its rows around each of these, per square arcsec. It is remembered, since sources come again."""
        unknown = distinct(rows[self._density[rows] == 0])
        vectors, density = unit_vectors(self._ra[unknown], self._dec[unknown]).T, np.zeros(len(unknown))
        for tree, own, _, _ in self._trees if len(unknown) else ():
            # The nearest may be the row itself.
            if (count := min(_DENSITY_NEIGHBOURS, len(own))) > 2:
                chord = np.ravel(tree.query(vectors, [count])[0]) / ARCSEC
                density += (count - 2) / (np.pi * np.maximum(chord, 1e-3) ** 2)
        self._density[unknown] = np.maximum(density, len(self) * ARCSEC**2 / (4 * np.pi))
        return self._density[rows]

    def described(self, rows: Ints) -> tuple[Part, Part]:
        """Their ids and their chosen columns, in Avro."""
        table = self._table.take(arrow.from_ints(rows)) if self._table.num_columns else self._table
        return joined(strings(fields.spelt(self._ids[rows]))), joined(maps_of(table, len(rows)))


def _nearest(tree: KDTree, rows: Ints, vectors: Floats, reach: float) -> Ints:
    """Pairs of a vector and a row. Most have one row at most, so only the others are asked for more."""
    found = np.asarray(tree.query(vectors, [1, 2], distance_upper_bound=reach)[1])
    lone, crowded = (
        np.flatnonzero((found[:, 0] < len(rows)) & (found[:, 1] == len(rows))),
        np.flatnonzero(found[:, 1] < len(rows)),
    )
    more = np.asarray(tree.query(vectors[crowded], 4 * MAX_COUNTERPARTS, distance_upper_bound=reach)[1])
    which, place = np.nonzero(more < len(rows))
    return np.array([np.append(lone, crowded[which]), rows[np.append(found[lone, 0], more[which, place])]])
