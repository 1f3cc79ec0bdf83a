"""A finished match in memory: each detection with its object, and how far it lies from its partners."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from stream_xmatch._arrays import Array, Bools, Floats, Ints, join
from stream_xmatch._model import arrow
from stream_xmatch._model.records import ARCSEC, DUPLICATE, ROW
from stream_xmatch._model.settings import Model
from stream_xmatch._model.sky import DAYS_IN_A_YEAR, covariances, unit_vectors
from stream_xmatch._store.queries import histories
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_table, in_reading_order, object_tables

_SHOWS_MOTION = 4  # exposures. A line through fewer would hide how far apart they are


@dataclass(frozen=True)
class Partners:
    """Each matched row, against the mean of its object's rows from other catalogs."""

    rows: Ints
    offsets: Floats  # (2, rows), arcsec east and north
    covariances: Floats  # (rows, 2, 2): what the errors predict for those

    @property
    def separations(self) -> Floats:
        return np.asarray(np.hypot(*self.offsets))

    def __getitem__(self, chosen: Bools) -> "Partners":
        return Partners(self.rows[chosen], self.offsets[:, chosen], self.covariances[chosen])

    def predicted_separations(self, draws: int = 20_000) -> Floats:
        """A sample of those that Gaussian errors would give."""
        root = np.linalg.cholesky(self.covariances[np.linspace(0, len(self.rows) - 1, draws).astype(int)])
        # Evenly spread over the two-dimensional Gaussian, so that the result needs no seed.
        order = np.arange(draws)
        radius = np.sqrt(-2 * np.log((order * 0.7548776662466927 + 0.25) % 1 + 1e-12).clip(max=0))
        angle = 2 * np.pi * order * 0.5698402909980532
        return np.asarray(np.hypot(*np.einsum("nij,jn->in", root, [radius * np.cos(angle), radius * np.sin(angle)])))


class Partition:
    """`rows` and `detections` are the same detections in the same order. `objects` is in order of id."""

    def __init__(self, store: Store) -> None:
        self.model: Model = store.model
        self.rows: Array = join([in_reading_order(rows) for _, rows, _ in histories(store)], ROW)
        self.detections = detection_table(store, self.rows, store.totals.text_columns)
        objects = pa.concat_tables(object_tables(store))
        self.objects = objects.take(arrow.from_ints(np.argsort(arrow.to_ints(arrow.plain(objects["object_id"])))))
        self.owner: Ints = np.searchsorted(arrow.to_ints(arrow.plain(self.objects["object_id"])), self.rows["object"])
        self.is_duplicate: Bools = self.rows["flags"] & DUPLICATE != 0

    def of_survey(self, name: str) -> Bools:
        surveys = list(self.model.surveys)
        return np.asarray(
            self.rows["survey"] == surveys.index(name) if name in surveys else np.zeros(len(self.rows), bool)
        )

    def _of_owner(self, column: str) -> Floats:
        return arrow.to_floats(arrow.plain(self.objects[column]))[self.owner]

    @cached_property
    def vectors(self) -> Floats:
        return unit_vectors(self.rows["ra"], self.rows["dec"])

    @cached_property
    def offsets(self) -> Floats:
        """Arcsec east and north from where its object was at the time, for each row."""
        ra, dec = self._of_owner("ra"), self._of_owner("dec")
        axes = unit_vectors(ra + 90, np.zeros(len(ra))), unit_vectors(ra, dec + 90)
        offsets = np.array([(self.vectors * axis).sum(axis=0) for axis in axes]) / ARCSEC
        quotes_motion = np.bincount(self.owner, self.rows["pmra_err"] != 0)[self.owner] > 0
        moves = quotes_motion | (self._of_owner("n_exposures") >= _SHOWS_MOTION)
        years = (self.rows["mjd"] - self._of_owner("ref_mjd")) / DAYS_IN_A_YEAR
        travel = np.array([self._of_owner("pmra"), self._of_owner("pmdec")]) / 1000 * years
        return np.asarray(offsets - np.nan_to_num(travel) * moves)

    @cached_property
    def partners(self) -> Partners:
        """Where there is one catalog, a row's partners are its object's other rows."""
        rows = np.flatnonzero(~self.is_duplicate)
        group = np.arange(len(rows))
        if len(self.model.surveys) > 1:
            group = np.unique(
                self.owner[rows] * len(self.model.surveys) + self.rows["survey"][rows], return_inverse=True
            )[1]
        matched = np.bincount(self.owner[rows])[self.owner[rows]] > np.bincount(group)[group]
        rows, group = rows[matched], group[matched]

        def of_partners(values: Floats) -> Floats:
            flat = values.reshape(len(rows), int(np.prod(values.shape[1:]))).T
            sums = [
                np.bincount(self.owner[rows], own)[self.owner[rows]] - np.bincount(group, own)[group] for own in flat
            ]
            return np.transpose(sums).reshape(values.shape)

        xx, xy, yy = covariances(self.rows.take(rows), self.model)
        covariance, offsets = np.array([[xx, xy], [xy, yy]]).T, self.offsets[:, rows]
        precision = _inverse(covariance)
        # Rounding can lose partners that weigh a million billion times less than the row itself.
        floor = 1e-14 * (precision[:, 0, 0] + precision[:, 1, 1])[:, None, None] * np.eye(2)
        of_mean = _inverse(of_partners(precision) + floor)
        mean = np.einsum("nij,nj->in", of_mean, of_partners(np.einsum("nij,jn->ni", precision, offsets)))
        return Partners(rows, offsets - mean, covariance + of_mean)


def _inverse(matrices: Floats) -> Floats:
    xx, xy, yy = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
    return np.asarray((np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy**2)).T)
