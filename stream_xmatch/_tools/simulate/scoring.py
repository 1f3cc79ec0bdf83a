"""Measures a partition against the truth."""

import numpy as np
from scipy.sparse import coo_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from stream_xmatch._base.arrays import Array, Bools, Ints
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.records import POINT
from stream_xmatch._core.solve.search import Search
from stream_xmatch._tools.simulate.mocks import Mock


def _dense(labels: Array) -> Ints:
    return np.unique(labels, return_inverse=True)[1]


def correct(truth: Array, labels: Array) -> Bools:
    """Which detections are right, once found and true objects are paired one to one so that the most are."""
    truth, labels = _dense(truth), _dense(labels)
    shared = coo_array((np.ones(len(truth)), (truth, labels))).tocsr()
    shared.data += 1
    # The extra columns let a true object go unpaired.
    choices = hstack([shared, eye_array(shared.shape[0])], format="csr")
    partner = min_weight_full_bipartite_matching(choices, maximize=True)[1]
    result: Bools = partner[truth] == labels
    return result


def misassigned(truth: Array, labels: Array) -> int:
    return int((~correct(truth, labels)).sum())


def objective(mock: Mock, labels: Array, prior: Priors) -> float:
    """The sum of ln W over a partition."""
    points = np.zeros(len(labels), POINT)
    points["x"], points["y"] = mock.xy.T
    points["lxx"] = points["lyy"] = mock.sigma**-2
    points["ln_k"] = np.log(points["lxx"])
    return Search(len(points), prior).score(points, _dense(labels))
