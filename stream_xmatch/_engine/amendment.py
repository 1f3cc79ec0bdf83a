"""Gives stored detections the fluxes that they have come again with.

It reads the objects that hold them, and changes nothing but their photometry.
"""

import numpy as np

from stream_xmatch._arrays import Array, Ints, distinct
from stream_xmatch._engine.draft import Draft
from stream_xmatch._model.photometry import photometry_in
from stream_xmatch._model.records import TEXT_ID
from stream_xmatch._model.sky import unit_vectors
from stream_xmatch._model.summary import anchors
from stream_xmatch._solve.links import overlaps
from stream_xmatch._store.dictionary import namespace

_SLACK_ARCSEC = 1e-3


def _identities(rows: Array) -> Array:
    return np.column_stack([namespace(rows["survey"], rows["flags"] & TEXT_ID), rows["id"]])


def late_photometry(rows: Array, repeats: Array) -> tuple[Ints, Array]:
    """Which of `rows` are among the repeats, and the photometry that those bring."""
    both = np.concatenate([_identities(repeats), _identities(rows)])
    identity = np.unique(both, axis=0, return_inverse=True)[1]
    repeat_of = np.full(len(identity), -1)
    repeat_of[identity[: len(repeats)]] = np.arange(len(repeats))
    source = repeat_of[identity[len(repeats) :]]
    repeated = np.flatnonzero(source >= 0)
    return repeated, photometry_in(repeats)[source[repeated]]


def amend(draft: Draft, repeats: Array) -> None:
    """`repeats` are ROW records, at the very places of those that are stored."""
    vectors, radius = unit_vectors(repeats["ra"], repeats["dec"]), np.full(len(repeats), _SLACK_ARCSEC)
    draft.load_near(vectors, radius)
    slots = np.flatnonzero(draft.objects["members"] > 0)
    vectors = np.concatenate([anchors(draft.objects, slots), vectors], axis=1)
    radius = np.concatenate([draft.objects["extent"][slots], radius])
    pairs = np.sort(overlaps(vectors, radius, np.arange(len(radius)) < len(slots))[0], axis=1)
    draft.open(distinct(slots[pairs[pairs[:, 1] >= len(slots), 0]]))
    draft.set_photometry(*late_photometry(draft.rows, repeats))
