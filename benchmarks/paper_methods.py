"""The greedy method that the paper compares with, and its measure of a result."""

import numpy as np
from scipy.spatial import KDTree

from stream_xmatch._base.arrays import Array, Ints, find, order_by, ranges
from stream_xmatch._tools.simulate.baselines import take_greedily
from stream_xmatch._tools.simulate.mocks import Mock


def greedy_tuples(mock: Mock, radius_arcsec: float) -> Ints:
    """The paper's greedy method for three catalogs: of the tuples whose members all lie within a radius of each
    other, take the one with the least mean distance, and repeat.

    Triples go before pairs. The paper does not say so, but a triple's closest pair would always beat it otherwise.
    """
    size = len(mock)
    pairs = KDTree(mock.xy).query_pairs(radius_arcsec, output_type="ndarray")
    pairs = pairs[mock.exposure[pairs[:, 0]] != mock.exposure[pairs[:, 1]]]
    i, j = pairs[np.argsort(pairs[:, 0] * size + pairs[:, 1])].T
    length = np.hypot(*(mock.xy[i] - mock.xy[j]).T)
    # A triple is a pair (i, j), a pair (j, k), and the pair (i, k) that closes them.
    starts = np.searchsorted(i, j)
    counts = np.searchsorted(i, j, side="right") - starts
    ij, jk = np.repeat(np.arange(len(i)), counts), ranges(starts, counts)
    ik = find(i * size + j, i[ij] * size + j[jk])
    ij, jk, ik = ij[ik >= 0], jk[ik >= 0], ik[ik >= 0]
    triples = np.column_stack([i[ij], j[ij], j[jk]])[order_by(length[ij] + length[jk] + length[ik])]
    labels = np.arange(size)
    taken = take_greedily(np.concatenate([triples, np.column_stack([i, j, j])[order_by(length)]]), size)
    labels[taken] = taken[:, :1]
    return labels


def missed_matches(truth: Array, labels: Array) -> Ints:
    """Element n counts the true objects of n detections that were not found exactly. This is the paper's measure."""
    truth, labels = (np.unique(each, return_inverse=True)[1] for each in (truth, labels))
    true_size, found_size = np.bincount(truth), np.bincount(labels)
    pairs, shared = np.unique(truth << 32 | labels, return_counts=True)
    exact = (shared == true_size[pairs >> 32]) & (shared == found_size[pairs & (2**32 - 1)])
    return np.bincount(true_size) - np.bincount(shared[exact], minlength=true_size.max() + 1)
