"""Finding the column of one field. Where that is in doubt, the error names the flag that settles it."""

import os
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.frames import Frame
from stream_xmatch._io.options import FIELDS, ReadOptions, choices
from stream_xmatch._io.problems import listed, shown, warn_once
from stream_xmatch._io.surveys.survey import Survey, unit_of
from stream_xmatch._io.surveys.tables import conventions_of
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.names import UCD_RANK, meaning, normalise

_PLAIN = {"detectionid", "exposureid", "ra", "dec"}
_ADVICE = re.compile(r"(?<!: )--column (\w+=(?:[^\s,;]*[^\s,;.])?)")
_MAY_SHARE = (
    {"exposure_id", "mjd"},
    {"sigma", "mag_err"},
    {"mag", "limit"},
    {"exposure_id", "band"},
    {"survey", "band"},
)
WORDS = {"ra": "right ascension", "dec": "declination"}


@dataclass(frozen=True)
class Pick:
    index: int
    column: Column
    key: str
    unit: str
    asked: bool = False  # by --column
    unit_asked: bool = False
    native: bool = False  # the survey's own column, with the survey's meaning
    vague: bool = False  # a name like "time" or "name", which counts only if the values suit the field
    frame: Frame | None = None  # of the pick for RA, unless it is ICRS

    def __str__(self) -> str:
        return self.column.name + (f" [{self.unit}]" if self.unit and f"[{self.unit}]" not in self.column.name else "")


def asked_for(columns: Sequence[Column], given: str | Sequence[str]) -> tuple[list[int], str] | None:
    """The columns that a --column value names, and the unit it gives. None if it names none of these."""
    for choice in choices(given):
        if choice == "":
            return [], ""
        stem, _, unit = choice.rpartition(":")
        for wanted, wanted_unit in ((choice, ""), (stem, unit)):
            found = [i for i, c in enumerate(columns) if wanted and c.name == wanted]
            found = found or [i for i, c in enumerate(columns) if wanted and c.name.lower() == wanted.lower()]
            if not found and wanted.isascii() and wanted.isdigit() and 1 <= int(wanted[:9]) <= len(columns):
                found = [int(wanted) - 1]
            if found:
                return found, wanted_unit
    return None


def flag_for(table: str, flag: str, value: str) -> str:
    """A flag for one input, as it would be typed. A table inside an archive goes by the archive's name."""
    path = Path(table)
    file = next((each for each in (path, *path.parents) if os.path.isfile(each)), path)
    return f"--{flag} {shlex.quote(f'{file}:{value}')}"


def aimed(message: str, read: ReadOptions, table: str) -> str:
    """Turns each --column that a message advises into one for this input alone, where another would refuse it."""
    return _ADVICE.sub(lambda found: flag_for(table, "column", found[1]), message) if read.among_others else message


class Finder:
    def __init__(self, columns: Sequence[Column], read: ReadOptions, name: str) -> None:
        self.columns, self.read, self.name = columns, read, name
        self.meanings = [meaning(column) for column in columns]
        self.keys = {m.key for m in self.meanings}
        self.plain = self.keys >= _PLAIN
        surveys = read.known_surveys
        named = (s for s in surveys if s.name == read.survey)
        evident = (
            s for s in surveys if self.keys >= {normalise(s._leaves[ours]) for ours in s._signature} and not self.plain
        )
        self.survey: Survey | None = next(evident, None) or next(named, None)
        if self.survey and read.survey != self.survey.name and any(s.name == read.survey for s in surveys):
            warn_once(f"a table has the columns of {self.survey.name}, but --survey gives it {read.survey}'s preset")
        self.conventions = [] if self.plain else conventions_of(self.keys)
        self._usual = {ours: given for each in reversed(self.conventions) for ours, given in each.columns.items()}
        self.asked = {field: self._asked(field, given) for field, given in read.columns.items()}

    def fail(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def all_names(self) -> str:
        return listed([column.name for column in self.columns], 20)

    def unit_problem(self, field: str, pick: Pick, examples: str) -> str:
        cause = f"has the unit {shown(pick.unit)}, which is not understood" if pick.unit else "has an unknown unit"
        flag = f"--column {field}={pick.column.name}:UNIT"
        return f"the column {shown(pick.column.name)} {cause}. State it with {flag}, where UNIT is {examples}"

    def pick(self, index: int, field: str) -> Pick:
        found = self.meanings[index]
        survey, (usual, _, usual_unit) = self.survey, self._usual.get(field, "").partition(":")
        native = survey is not None and field in survey.fields and normalise(survey._leaves[field]) == found.key
        unit = found.unit or usual_unit * (usual == found.key)
        if native and survey:
            declared = unit_of(survey.fields[field]).replace("jd", "")
            unit = declared if field == "sigma" and survey.sigma_decimals else unit or declared
        if field == "mjd" and usual == found.key and usual_unit:
            unit = usual_unit
        return Pick(index, self.columns[index], found.key, unit, native=native)

    def _asked(self, field: str, given: str | Sequence[str]) -> Pick | None:
        match = asked_for(self.columns, given)
        if match is None:
            raise self.fail(
                f"--column {field}={choices(given)[0]} names none of its columns, which are {self.all_names()}. "
                f"If it is meant for another input, say which: --column FILE:{field}={choices(given)[0]}"
            )
        found, unit = match
        if len(found) > 1:
            raise self._ambiguous(field, found)
        if not found:
            return None
        pick = self.pick(found[0], field)
        return replace(pick, unit=unit or pick.unit, asked=True, unit_asked=bool(unit))

    def _ambiguous(self, field: str, found: list[int]) -> InputError:
        names = [self.columns[i].name for i in found]
        example = names[0] if len(set(names)) == len(names) else f"{found[0] + 1} (a column's number)"
        return self.fail(
            f"more than one column could be the {WORDS.get(field, field)}: {listed(names)}. "
            f"Choose one, as with --column {field}={example}"
        )

    def _ranks(self, field: str, known_as: str) -> dict[int, int]:
        taken = {pick.index for f, pick in self.asked.items() if pick and {f, field} not in _MAY_SHARE}
        # A folder's name may tell a catalog's exposures apart. Anything more would change the ids in a store.
        if field != "exposure_id" or not self.read.catalog:
            taken |= {i for i, column in enumerate(self.columns) if column.from_folder}
        ranks = {i: m.ranks[known_as] for i, m in enumerate(self.meanings) if known_as in m.ranks and i not in taken}
        if self.survey is not None and known_as == field:
            own = {normalise(self.survey._leaves.get(field, "?")) or "?"}
            if not any(self.meanings[i].key == normalise(field) for i in ranks) or (field == "mjd" and not self.plain):
                ranks |= {i: -1 for i, m in enumerate(self.meanings) if m.key in own and i not in taken}
        if known_as == field and (usual := self._usual.get(field, "").partition(":")[0]):
            ranks |= {i: -2 for i, m in enumerate(self.meanings) if m.key == usual and i not in taken}
        return ranks

    def called(self, keys: Iterable[str], field: str) -> Pick | None:
        """The first of these columns that the table has."""
        places = (i for key in keys for i, m in enumerate(self.meanings) if m.key == key and self.columns[i].name)
        return next((self.pick(i, field) for i in places), None)

    def find(self, field: str, known_as: str | None = None) -> Pick | None:
        """The column that --column names, or else the likeliest of those with a name listed under `known_as`."""
        if field in self.asked:
            return self.asked[field]
        known_as = known_as or field
        ranks = self._ranks(field, known_as)
        # Of several positions, the declination that goes with a chosen RA is the one beside it.
        if field == "dec" and (ra := self.asked.get("ra")) and ra.index + 1 in ranks:
            return self.pick(ra.index + 1, field)
        main = [i for i in ranks if self.meanings[i].main]
        if len(main) == 1 and (field in WORDS or known_as == "label"):
            return self.pick(main[0], field)
        best = [i for i, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            best = [i for i in best if i in main] or best
        exact = [i for i in best if self.meanings[i].key == field]
        if len(best) > 1 and self.plain and len(exact) == 1:
            others = listed([self.columns[i].name for i in best if i not in exact])
            warn_once(f"the column {field!r} is used, and not {others}; --column {field}=NAME chooses another")
            best = exact
        if len(best) > 1 and (
            known_as == "label" or (known_as == "time" and (self.plain or ranks[best[0]] == UCD_RANK))
        ):
            return None
        if len(best) > 1:
            raise self._ambiguous(field, best)
        return self.pick(best[0], field) if best else None

    def only(self, field: str) -> Pick | None:
        """For a field that a table can be matched without."""
        try:
            return self.find(field)
        except InputError as doubt:
            if field in self.asked:
                raise
            several = f"{self.name}: several columns could be the {field}, so none is used"
            warn_once(aimed(f"{doubt}; until then none is used", self.read, self.name) if field in FIELDS else several)
            return None
