"""Finds stored detections by id, many at a time, and turns stored rows back into detections."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, distinct, join
from stream_xmatch._base.errors import StoreError
from stream_xmatch._core.detections import KEPT_FLAGS, Detections
from stream_xmatch._core.ids import INTEGER, MISSING, TEXT, Ids
from stream_xmatch._core.photometry import photometry_in
from stream_xmatch._core.records import HAS_ALIAS, OBJECT, RECENT_EXPOSURES, ROW, TEXT_ALIAS, TEXT_EXPOSURE, TEXT_ID
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import quoted_motions, unit_vectors
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.summary import anchors
from stream_xmatch._store.history import read_history
from stream_xmatch._store.index import POSITION_ERROR_ARCSEC, IdLookup
from stream_xmatch._store.names import Names, namespace
from stream_xmatch._store.pages import Pages, next_pages
from stream_xmatch._store.store import Store

_PART_DETECTIONS = 500_000


def places_among(rows: Array, wanted: Array) -> Ints:
    """For each wanted ROW, the last of `rows` with its survey and id, or -1."""
    both = [np.concatenate([own[name] for own in (rows, wanted)]) for name in ("survey", "flags", "id")]
    space = namespace(both[0], both[1] & TEXT_ID)
    identity = np.unique(np.unique(both[2], return_inverse=True)[1] << 20 | space, return_inverse=True)[1]
    place = np.full(len(identity), -1)
    place[identity[: len(rows)]] = np.arange(len(rows))
    return place[identity[len(rows) :]]


def covering(objects: Array, vectors: Floats, radius_arcsec: Floats) -> Ints:
    """The living objects that may have a member in one of these discs."""
    slots = np.flatnonzero(objects["members"] > 0)
    vectors = np.concatenate([anchors(objects, slots), vectors], axis=1)
    radius = np.concatenate([objects["extent"][slots], radius_arcsec])
    pairs = np.sort(overlaps(vectors, radius, np.arange(len(radius)) < len(slots))[0], axis=1)
    return distinct(slots[pairs[(pairs[:, 0] < len(slots)) & (pairs[:, 1] >= len(slots)), 0]])


def may_hold(objects: Array, exposure: Array | int) -> Array:
    """Whether each summary allows that its object has a detection in the exposure of that number."""
    behind = objects["last_exposure"].astype(np.int64) - exposure
    is_recent = objects["recent"] >> np.clip(behind, 0, RECENT_EXPOSURES - 1).astype(np.uint64) & np.uint64(1) != 0
    return np.asarray((behind >= RECENT_EXPOSURES) | ((behind >= 0) & is_recent))


@dataclass(frozen=True)
class Held:
    """Those of some wanted detections that are stored."""

    places: Ints  # among the wanted
    rows: Array
    objects: Array  # the one that holds each


def held_in(store: Store, wanted: Array) -> Held:
    """`wanted` are ROW records, of which only the survey and the id count."""
    lookup = IdLookup(store.db, wanted)
    if not len(found := np.flatnonzero(lookup.found)):
        return Held(found, np.empty(0, ROW), np.empty(0, OBJECT))
    pages, vectors = Pages(store.db, store.totals.reach), unit_vectors(*lookup.positions(found))
    radius = np.full(len(found), POSITION_ERROR_ARCSEC + store.totals.most_offset)
    objects, home = pages.load_near(vectors, radius)
    near = covering(objects, vectors, radius)
    rows, owner = read_history(pages, objects.take(near), home[near])
    if ((at := places_among(rows, wanted.take(found))) < 0).any():
        raise StoreError(f"the store at {store.path} has lost a detection that it lists; run `stream-xmatch verify`")
    return Held(found, rows.take(at), objects.take(near[owner[at]]))


def rows_with_ids(store: Store, ids: Ids) -> Array:
    """ROW records with nothing else. A text that the store has never met gets the code 0, which nothing has."""
    rows, is_text = np.zeros(len(ids), ROW), ids.kinds == TEXT
    rows["id"], rows["flags"] = ids.numbers, is_text * TEXT_ID
    rows["id"][is_text] = store.names.codes_of(map(str, ids[is_text].values()))
    return rows


def rows_naming(store: Store, detections: Detections) -> tuple[Array, Ints]:
    """ROW records with the survey and id of each detection that the store may have, and their places."""
    numbers = {name: number for number, name in enumerate(store.model.surveys)}
    survey = np.array([numbers.get(name, -1) for name in detections.surveys], np.int64)[detections.survey]
    rows = rows_with_ids(store, ids := detections.detection_id)
    rows["survey"] = np.maximum(survey, 0)
    places = np.flatnonzero((survey >= 0) & (ids.kinds != MISSING))
    return rows.take(places), places


def members_of_exposures(store: Store, numbers: Ints) -> Array:
    """There is no index for this. It reads every summary, and the histories that those do not rule out."""
    found, after = [np.empty(0, ROW)], -1
    while len(numbers) and len(names := next_pages(store.db, after, _PART_DETECTIONS)):
        pages, after = Pages(store.db, store.totals.reach), int(names[-1])
        objects, home = pages.load(names)
        likely = np.any([may_hold(objects, number) for number in numbers.tolist()], axis=0)
        rows = read_history(pages, objects.compress(likely), home[likely])[0]
        found.append(rows.compress(np.isin(rows["exposure"], numbers)))
    return join(found, ROW)


def _ids(rows: Array, name: str, text_flag: int, names: Names, present: Array | bool = True) -> Ids:
    is_text = rows["flags"] & text_flag != 0
    kinds = np.where(present, np.where(is_text, TEXT, INTEGER), MISSING).astype(np.uint8)
    text = None
    if is_text.any():
        text = np.full(len(rows), None, object)
        text[is_text] = [value.decode() for value in names.decode(rows[name][is_text])]
    return Ids(kinds, np.where(is_text, 0, rows[name]), text)


def _carried(rows: Array, names: Names) -> Ids:
    codes = rows["carried"]
    if not codes.any():
        return Ids.missing(len(rows))
    texts = iter(names.decode(codes[codes > 0]))
    return Ids.from_values(next(texts).decode() if code else None for code in codes)


def detections_of(rows: Array, model: Model, names: Names) -> Detections:
    """Stored rows as they came, free of one store's numbering."""
    return Detections(
        tuple(model.surveys),
        rows["survey"].astype(np.int64),
        _ids(rows, "id", TEXT_ID, names),
        _ids(rows, "exposure_id", TEXT_EXPOSURE, names),
        _ids(rows, "alias", TEXT_ALIAS, names, rows["flags"] & HAS_ALIAS != 0),
        **{name: rows[name].copy() for name in ("ra", "dec", "ra_err", "dec_err", "corr", "mjd")},
        flags=(rows["flags"] & KEPT_FLAGS).astype(np.uint8),
        motion=quoted_motions(rows),
        photometry=photometry_in(rows).copy(),
        carried=_carried(rows, names),
    )
