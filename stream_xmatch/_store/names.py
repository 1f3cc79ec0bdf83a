"""Numbers for text ids and for exposures, so that everything else can stay in arrays of integers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, distinct, order_by, runs
from stream_xmatch._base.limits import MAX_ID_BYTES
from stream_xmatch._core.carried import kinds_in, widen
from stream_xmatch._core.ids import TEXT, Ids
from stream_xmatch._core.photometry import DIFFERENCE
from stream_xmatch._core.records import TEXT_ALIAS, TEXT_EXPOSURE, TEXT_ID
from stream_xmatch._store import keys

if TYPE_CHECKING:
    from stream_xmatch._store.database import Database, Writes
    from stream_xmatch._store.store import Totals


def namespace(survey: Array, is_text: Array) -> Ints:
    """Ids are distinct between surveys, and codes are distinct from integer ids."""
    result: Ints = survey.astype(np.int64) * 2 + (is_text != 0)
    return result


class Names:
    """Those that one step or one `match` has met. A store has the earlier ones in `db`, and new ones go to `writes`."""

    def __init__(self, totals: Totals, db: Database | None = None, writes: Writes | None = None) -> None:
        self.totals, self._db, self._writes = totals, db, writes
        self._numbers: dict[bytes, int] = {}  # by the key of a text or an exposure
        self._texts: dict[int, bytes] = {}

    def _look_up(self, names: list[bytes]) -> Ints:
        """0 for one that has no number yet."""
        if self._db:
            unknown = [name for name in names if name not in self._numbers]
            stored = zip(unknown, self._db.get_all(unknown), strict=True)
            self._numbers |= {name: int.from_bytes(value) for name, value in stored if value}
        return np.array([self._numbers.get(name, 0) for name in names], np.int64)

    def _give(self, names: list[bytes], last: int) -> Ints:
        """The next numbers after `last`."""
        numbers = last + 1 + np.arange(len(names))
        self._numbers.update(zip(names, numbers.tolist(), strict=True))
        if self._writes:
            self._writes.put_all(names, numbers.astype(">i8").view("V8").tolist())
        return numbers

    def code_of(self, text: str) -> int | None:
        return int(self.codes_of([text])[0]) or None

    def codes_of(self, texts: Iterable[str]) -> Ints:
        """0 for one that has none."""
        return self._look_up([keys.CODE + text.encode(errors="replace") for text in texts])

    def codes_in_any_case(self, text: str) -> list[int]:
        """Texts are filed in order, so a spelling that begins none of them is given up at once."""
        assert self._db
        begun = [keys.CODE]
        for letter in text[:MAX_ID_BYTES]:
            longer = {
                head + own.encode(errors="replace")
                for head in begun
                for own in (letter, letter.lower(), letter.upper())
            }
            begun = [head for head in sorted(longer) if next(self._db.scan(head), None)]
        return [code for code in self._look_up(begun).tolist() if code]

    def encode(self, ids: Ids) -> Ints:
        """Each id as a number: itself, or the code of its text."""
        if ids.text is None:
            return ids.numbers
        is_text, places = ids.kinds == TEXT, dict[str, int]()
        index = [places.setdefault(text, len(places)) for text in ids.text[is_text].tolist()]
        texts = [text.encode() for text in places]
        codes = self._look_up([keys.CODE + text for text in texts])
        new = [texts[i] for i in np.flatnonzero(codes == 0).tolist()]
        codes[codes == 0] = given = self._give([keys.CODE + text for text in new], self.totals.texts)
        self.totals.texts += len(new)
        if self._writes:
            self._writes.put_all(keys.pack(keys.TEXT, given), new)
        self._texts.update(zip(codes.tolist(), texts, strict=True))
        numbers = ids.numbers.copy()
        numbers[is_text] = codes[index]
        return numbers

    def decode(self, codes: Ints) -> list[bytes]:
        if self._db:
            unknown = [code for code in dict.fromkeys(codes.tolist()) if code not in self._texts]
            values = self._db.require_all(keys.pack(keys.TEXT, np.array(unknown, np.int64)))
            self._texts.update(zip(unknown, values, strict=True))
        return [self._texts[code] for code in codes.tolist()]

    def exposures_of(self, rows: Array, chosen: Ints) -> Ints:
        """The exposure numbers of some rows. New exposures are numbered in order of time, and else of appearance."""
        space = namespace(rows["survey"][chosen], rows["flags"][chosen] & TEXT_EXPOSURE)
        ids = rows["exposure_id"][chosen]
        order = order_by(space, ids)
        bounds = runs(space[order], ids[order])
        first = order[bounds[:-1]]
        names = keys.pack(keys.EXPOSURE, space[first], ids[first])
        numbers = self._look_up(names)
        new = np.flatnonzero(numbers == 0)
        new = new[order_by(rows["mjd"][chosen[first[new]]], first[new])]
        numbers[new] = self._give([names[i] for i in new.tolist()], self.totals.exposures)
        self.totals.exposures += len(new)
        result = np.empty(len(ids), np.int64)
        result[order] = np.repeat(numbers, np.diff(bounds))
        return result

    def note_columns(self, rows: Array, kept: Ints | slice = slice(None)) -> None:
        """Notes what the rows that are kept mean for the columns of tables."""
        totals, marks = self.totals, rows["marks"][kept]
        totals.text_columns |= int(np.bitwise_or.reduce(rows["flags"][kept])) & (TEXT_ID | TEXT_EXPOSURE | TEXT_ALIAS)
        totals.may_blend |= bool(((rows["flux"][kept] > 0) & (marks & DIFFERENCE == 0)).any())
        if (codes := rows["carried"][kept]).any():
            widen(totals.carried, kinds_in(self.decode(distinct(codes[codes > 0]))).items())
