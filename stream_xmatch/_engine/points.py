"""Takes a batch's forced photometry and limits apart from its detections, and finds the objects that announce them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._core.detections import Batch, Detections
from stream_xmatch._core.ids import MISSING, Ids
from stream_xmatch._core.photometry import FORCED
from stream_xmatch._engine.identity import commonest
from stream_xmatch._engine.writable_set import WritableSet
from stream_xmatch._store import directory
from stream_xmatch._store.queries import holdings
from stream_xmatch._store.series import Source, counts_of, sources_of
from stream_xmatch._store.store import Store

_LAST_RESORT_ARCSEC = 1.0  # the error of a series' position, if nothing in its batch has one

Name = tuple[str, int | str | None]  # a survey, and its id for a source


@dataclass(frozen=True)
class Parted:
    detections: Batch  # with the position of each series that has no detection to lead to
    places: Ints  # of those, in the whole batch
    points: Batch


def _named(points: Detections) -> Detections:
    """A series that its table does not name goes by its position."""
    unnamed = (points.survey_object_id.kinds == MISSING) & np.isfinite(points.ra + points.dec)
    if not unnamed.any():
        return points
    places, index = np.unique(points.ra + 1j * points.dec, return_inverse=True)
    names = Ids.from_values(f"{place.real:.7f}{place.imag:+.7f}" for place in places.tolist())[index].only(unnamed)
    return replace(points, survey_object_id=points.survey_object_id.or_else(names))


def _names(d: Detections) -> list[Name]:
    return list(zip((d.surveys[number] for number in d.survey.tolist()), d.survey_object_id.values(), strict=True))


def _positions(series: Detections, all_errors: Floats) -> Detections:
    """Each is a detection with no time and no flux, in an exposure of its own."""
    names = Ids.from_values(f"series:{name}" for name in series.survey_object_id.values())
    known = all_errors[all_errors > 0]
    typical, quoted = (
        np.median(known) if len(known) else _LAST_RESORT_ARCSEC,
        (series.ra_err > 0) & (series.dec_err > 0),
    )
    errors = (np.where(quoted, own, typical) for own in (series.ra_err, series.dec_err))
    built = Detections.build(names, names, series.ra, series.dec, *errors, corr=np.where(quoted, series.corr, 0))
    built.photometry["marks"] = FORCED
    return replace(built, surveys=series.surveys, survey=series.survey, survey_object_id=series.survey_object_id)


def part(batch: Batch, is_known: Callable[[Name], bool]) -> Parted:
    """`is_known` says whether an earlier batch had a source."""
    d, are_points = batch.detections, batch.detections.are_points
    if not are_points.any():
        return Parted(batch, np.arange(len(d)), Batch(d[:0]))
    places, at = np.flatnonzero(~are_points), np.flatnonzero(are_points)
    points, measured, first = _named(d[at]), d[places], dict[Name, int]()
    placed = np.flatnonzero((np.abs(points.ra) <= 720) & (np.abs(points.dec) <= 90))
    for row, name in zip(placed.tolist(), _names(points[placed]), strict=True):
        first.setdefault(name, row)
    present = set(_names(measured))
    if lone := [row for name, row in first.items() if name not in present and not is_known(name)]:
        places = np.append(places, at[lone])
        order = np.argsort(places)
        measured, places = (
            Detections.concat([measured, _positions(points[np.array(lone)], d.ra_err)])[order],
            places[order],
        )
    own = replace(batch.at(at), detections=points, rejects=())
    return Parted(replace(batch.at(places), detections=measured), places, own)


def is_stored(store: Store, name: Name) -> bool:
    source = store.source_called(*name)
    return source is not None and bool(counts_of(store.db, [source])[0] or holdings(store, source))


def _holders_among(work: WritableSet, sources: list[Source]) -> Ints:
    held, index = sources_of(work.rows)
    number = {source: at for at, source in enumerate(sources)}
    wanted = np.array([*(number.get(source, -1) for source in held), -1])[index]
    holders, rows = np.full(len(sources), -1), np.flatnonzero(wanted >= 0)
    found, slots = commonest(wanted[rows], work.owner[rows], np.arange(len(work.objects)))
    holders[found] = slots
    return holders


def announce(work: WritableSet, points: Array) -> Ints:
    """Gives each new point to an object that holds a detection of its source. Returns the slots, or -1 for none."""
    sources, source = sources_of(points)
    holders, db = _holders_among(work, sources), work.pages.db
    absent = (sources[at] for at in np.flatnonzero(holders < 0))
    if called := [each for space, alias in absent for each in directory.objects_called(db, alias, space % 2 == 1)]:
        anchors = np.hstack([anchor for each in called if (anchor := directory.anchor_of(db, each)) is not None])
        work.load_near(anchors, np.full(anchors.shape[1], 1e-3))
        work.open(np.flatnonzero(np.isin(work.objects["id"], called) & (work.objects["members"] > 0)))
        holders = _holders_among(work, sources)
    slots = holders[source]
    work.announce(points.compress(slots >= 0), slots[slots >= 0])
    return np.asarray(slots)
