"""Gives stored detections the fluxes that they have come again with.

It reads the objects that hold them, and changes nothing but their photometry.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, distinct
from stream_xmatch._core.photometry import photometry_in
from stream_xmatch._core.records import TEXT_ID
from stream_xmatch._core.sky import unit_vectors
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine.writable_set import WritableSet
from stream_xmatch._store.names import namespace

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


def open_holders(work: WritableSet, reported: Array, most_offset: float) -> None:
    """Opens at least the objects that hold the detections which were reported at these `ra` and `dec`."""
    vectors = unit_vectors(reported["ra"], reported["dec"])
    radius = np.full(len(reported), _SLACK_ARCSEC + most_offset)
    work.load_near(vectors, radius)
    slots = np.flatnonzero(work.objects["members"] > 0)
    vectors = np.concatenate([anchors(work.objects, slots), vectors], axis=1)
    radius = np.concatenate([work.objects["extent"][slots], radius])
    pairs = np.sort(overlaps(vectors, radius, np.arange(len(radius)) < len(slots))[0], axis=1)
    work.open(distinct(slots[pairs[pairs[:, 1] >= len(slots), 0]]))


def amend(work: WritableSet, repeats: Array, most_offset: float) -> None:
    """`repeats` are ROW records, at the very places of those that are stored."""
    open_holders(work, repeats, most_offset)
    rows, photometry = late_photometry(work.rows, repeats)
    edited = work.rows.take(rows)
    photometry_in(edited)[:] = photometry
    work.edit(rows, edited)
