"""Small skies, an independent statement of the objective, and a store driven the way the commands drive it."""

import itertools
import math
from functools import cache

import numpy as np
import pyarrow as pa

from stream_xmatch._core.detections import Batch, Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.engine import Engine
from stream_xmatch._events.decode import decode_events
from stream_xmatch._events.fold import Fold
from stream_xmatch._store.check import check_store
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_tables, object_tables

ARCSEC = math.radians(1 / 3600)
# An ordinary place, RA 0, both poles, and a corner of the coarsest HEALPix cells.
CENTRES = [(150.0, 2.0), (0.0, -30.0), (77.0, 90.0), (200.0, -89.99999), (90.0, math.degrees(math.asin(2 / 3)))]


def basis(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    up = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.array([-np.sin(ra), np.cos(ra), 0 * ra])
    return up, east, np.cross(up, east, axis=0)


def sky(xy, exposures, sigma=0.1, *, centre=(150.0, 2.0), ids=None, covariance=None, **more):
    """Detections at offsets in arcsec. `covariance` is (n, 2, 2), in the plane of the centre."""
    x, y = np.asarray(xy, float).reshape(-1, 2).T * ARCSEC
    up, east, north = (axis[:, None] for axis in basis(*centre))
    vectors = up * np.sqrt(1 - x * x - y * y) + east * x + north * y
    ra = np.degrees(np.arctan2(vectors[1], vectors[0]))
    dec = np.degrees(np.arctan2(vectors[2], np.hypot(vectors[0], vectors[1])))
    errors = (sigma,)
    if covariance is not None:
        turn = np.einsum("akn,bk->nab", np.array(basis(ra, dec)[1:]), np.array([east[:, 0], north[:, 0]]))
        local = turn @ covariance @ turn.transpose(0, 2, 1)
        errors = np.sqrt(local[:, 0, 0]), np.sqrt(local[:, 1, 1])
        more["corr"] = local[:, 0, 1] / errors[0] / errors[1]
    ids = Ids.from_values(range(1, len(x) + 1) if ids is None else ids)
    return Detections.build(ids, Ids.from_values(exposures), ra, dec, *errors, **more)


def ln_weight(xy, covariance, prior="size", density=0.0):
    """ln W of one object, from the definition."""
    n, inverse = len(xy), np.linalg.inv(covariance * ARCSEC**2)
    total = inverse.sum(axis=0)
    offsets = xy * ARCSEC - np.linalg.solve(total, np.einsum("nab,nb->a", inverse, xy * ARCSEC))
    chi2 = np.einsum("na,nab,nb->", offsets, inverse, offsets)
    ln_b = (n - 1) * math.log(2) + (np.log(np.linalg.det(inverse)).sum() - math.log(np.linalg.det(total)) - chi2) / 2
    ln_n = math.log(density * 129600 / math.pi) if density else 0.0
    return ln_b + (math.lgamma(n) if prior == "size" else 0.0) - (n - 1) * ln_n


def brute_force(xy, covariance, exposures, *, without_whole=False, weigh=None, **model):
    """The greatest objective over all valid partitions. `weigh` gives the ln W of some rows, in place of `model`."""

    @cache
    def weight(group):
        return weigh(list(group)) if weigh else ln_weight(xy[list(group)], covariance[list(group)], **model)

    @cache
    def best(rest):
        if not rest:
            return 0.0
        groups = ((rest[0], *more) for size in range(len(rest)) for more in itertools.combinations(rest[1:], size))
        return max(
            weight(group) + best(tuple(i for i in rest if i not in group))
            for group in groups
            if len({exposures[i] for i in group}) == len(group) and not (without_whole and len(group) == len(xy))
        )

    return best(tuple(range(len(xy))))


def random_errors(rng, n, sigma, ellipses):
    axes = sigma * rng.uniform(0.5, 2, (n, 1)) * (rng.uniform(0.4, 1.6, (n, 2)) if ellipses else np.ones(2))
    angle = rng.uniform(0, math.pi, n)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    return turn * axes[:, None, :] ** 2 @ turn.transpose(0, 2, 1)


def random_batches(rng, detections, most):
    order = rng.permutation(len(detections))
    cuts = np.sort(rng.integers(0, len(order) + 1, rng.integers(0, most)))
    return [detections[rows] for rows in np.split(order, cuts)]


class Run:
    """Feeds a store and follows its events."""

    def __init__(self, path, **settings):
        self.path, self.settings = path, Settings(**settings)
        self.fold, self.latest, self.scores, self.counters = Fold(), {}, {}, Counters()
        self.store = Store.open(path, create=True)
        self.engine = Engine(self.store, self.settings)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.store.close()

    def restart(self):
        self.store.close()
        self.store = Store.open(self.path)
        self.engine = Engine(self.store, self.settings)

    def follow(self, step):
        self.rejects, self.counters = step.entry.rejects, self.counters + step.counters
        self.store.acknowledge(step.entry.step)
        events = decode_events(step.entry.events)
        for event in events:
            self.fold.apply(event)
            self.latest[event["object_id"]] = event
            assert event["n_detections"] == len(self.fold.objects.get(event["object_id"], ()))
            for entry in event["added"] + event["rescored"]:
                self.scores[entry["survey"], entry["detection_id"]] = entry
        return events

    def feed(self, *batches):
        return [event for batch in batches for step in self.engine.steps(Batch(batch)) for event in self.follow(step)]

    def refine(self, cone=None, **settings):
        engine = Engine(self.store, Settings(**settings), refining=True)
        return [event for step in engine.refine(cone) for event in self.follow(step)]

    def detections(self):
        return pa.concat_tables(detection_tables(self.store))

    def objects(self):
        return pa.concat_tables(object_tables(self.store))

    def labels(self):
        return self.detections().sort_by("detection_id")["object_id"].to_numpy()

    def groups(self):
        return sorted(sorted(name for _, name in members) for members in self.fold.objects.values())

    def objective(self):
        return self.objects()["ln_weight"].to_numpy().sum()

    def proved(self):
        return self.objects()["proved"].to_numpy().all()

    def check(self):
        """The store is sound, and the events say exactly what it holds."""
        assert list(check_store(self.store)) == []
        stored = {}
        for row in self.detections().to_pylist():
            key = row["survey"], str(row["detection_id"])
            stored.setdefault(str(row["object_id"]), set()).add(key)
            row["runner_up"] = row["runner_up"] and str(row["runner_up"])
            for name in ("probability", "runner_up", "runner_up_probability", "duplicate"):
                assert self.scores[key][name] == row[name]
        assert stored == self.fold.objects
        for row in self.objects().to_pylist():
            event = self.latest[str(row["object_id"])]
            for name in ("version", "proved", "proof", "n_detections", "n_exposures", "first_mjd", "last_mjd"):
                assert event[name] == row[name]
            assert math.isclose(event["ln_weight"], row["ln_weight"], rel_tol=1e-5, abs_tol=1e-3)
