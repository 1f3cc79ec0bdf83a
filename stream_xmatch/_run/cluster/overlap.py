"""Finds what two partitions of a sharded sky both hold."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from stream_xmatch._base.arrays import Array
from stream_xmatch._store import keys
from stream_xmatch._store.index import ENTRY, is_indexed
from stream_xmatch._store.pages import walk
from stream_xmatch._store.store import Store

Entries = list[tuple[int, bytes]]  # each partition that has a key, with its value there


def _shared(stores: Sequence[Store], prefixes: dict[int, bytes]) -> Iterator[tuple[bytes, Entries]]:
    """The keys, less each partition's prefix, that several have. The scans are merged, so memory stays flat."""

    def entries(partition: int, prefix: bytes) -> Iterator[tuple[bytes, int, bytes]]:
        return ((key[len(prefix) :], partition, value) for key, value in stores[partition].db.scan(prefix))

    for key, group in groupby(heapq.merge(*(entries(*each) for each in prefixes.items())), itemgetter(0)):
        if len(found := [(partition, value) for _, partition, value in group]) > 1:
            yield key, found


def _twice(numbers: list[Array], partitions: Sequence[int]) -> Iterator[tuple[int, str]]:
    """The numbers in more than one of the arrays, and the partitions of those."""
    values, counts = np.unique(np.concatenate(numbers), return_counts=True)
    for value in values[counts > 1].tolist():
        if len(holders := [p for p, own in zip(partitions, numbers, strict=True) if value in own]) > 1:
            yield value, _named(holders)


def _named(partitions: Sequence[int]) -> str:
    return f"partitions {' and '.join(map(str, partitions))}"


def held_twice(stores: Sequence[Store]) -> Iterator[str]:
    """One line for each object or detection with more than one owner. `stores` are in the order of their partitions."""
    if len(stores) < 2:
        return
    living = [np.concatenate([np.empty(0, np.int64), *(page["id"].copy() for _, page in walk(s.db))]) for s in stores]
    for object_id, holders in _twice(living, range(len(stores))):
        yield f"object {object_id} is in {holders}"

    # Each store numbers its surveys and its text ids in its own way.
    surveys: dict[str, dict[int, int]] = {}
    for partition, store in enumerate(stores):
        for number, name in enumerate(store.model.surveys):
            surveys.setdefault(name, {})[partition] = number
    for name, numbers in surveys.items():
        prefixes = {partition: keys.key(keys.DETECTION, 2 * number) for partition, number in numbers.items()}
        for bucket, found in _shared(stores, prefixes):
            for low, holders in _twice([np.frombuffer(v, ENTRY)["low"] for _, v in found], [p for p, _ in found]):
                yield f"detection {int.from_bytes(bucket, signed=True) << 8 | low} of survey {name} is in {holders}"
    for text, found in _shared(stores, dict.fromkeys(range(len(stores)), keys.CODE)):
        for name, numbers in surveys.items():
            having = [
                p
                for p, code in found
                if p in numbers and is_indexed(stores[p].db, numbers[p], int.from_bytes(code), is_text=True)
            ]
            if len(having) > 1:
                yield f"detection {text.decode()} of survey {name} is in {_named(having)}"
