"""Deciding which column holds which field. Where that is in doubt, the error names the flag that settles it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from stream_xmatch._errors import InputError
from stream_xmatch._inputs.options import FIELDS, ReadOptions, choices
from stream_xmatch._inputs.problems import listed, shown, warn_once
from stream_xmatch._inputs.surveys import RUBIN, SURVEYS, ZTF, Survey
from stream_xmatch._inputs.tables import motions
from stream_xmatch._inputs.tables.names import UCD_RANK, meaning, normalise
from stream_xmatch._inputs.tables.slab import Column
from stream_xmatch._inputs.tables.units import arcsec_in, seconds_of_time, square_arcsec_in

_PLAIN = {"detectionid", "exposureid", "ra", "dec"}
_ERROR_FORMS = (("ra_err", "dec_err"), ("err_major", "err_minor"), ("sigma",))
_WORDS = {"ra": "right ascension", "dec": "declination"}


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

    def __str__(self) -> str:
        return self.column.name + (f" [{self.unit}]" if self.unit else "")


@dataclass(frozen=True)
class ColumnMap:
    picks: dict[str, Pick]
    survey: Survey | None  # whose own column names the table has


def map_columns(columns: Sequence[Column], read: ReadOptions, name: str) -> ColumnMap:
    return _Mapper(columns, read, name).result()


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


class _Mapper:
    def __init__(self, columns: Sequence[Column], read: ReadOptions, name: str) -> None:
        self.columns, self.read, self.name = columns, read, name
        self.meanings = [meaning(column) for column in columns]
        keys = {m.key for m in self.meanings}
        self.plain = keys >= _PLAIN
        named = (s for s in SURVEYS if s.name == read.survey)
        evident = (s for s in SURVEYS if keys >= set(map(normalise, s.signature)) and not self.plain)
        self.survey = next(evident, None) or next(named, None)
        if self.survey and read.survey != self.survey.name and any(s.name == read.survey for s in SURVEYS):
            warn_once(f"a table has the columns of {self.survey.name}, but --survey gives it {read.survey}'s preset")
        self.asked = {field: self._asked(field, given) for field, given in read.columns.items()}

    def _fail(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def _pick(self, index: int, field: str) -> Pick:
        found = self.meanings[index]
        own = self.survey.fields.items() if self.survey else ()
        native = any(ours == field and normalise(theirs) == found.key for theirs, ours in own)
        unit = found.unit
        if native and self.survey is RUBIN:
            unit = unit or {"ra_err": "deg", "dec_err": "deg", "cov": "deg2"}.get(field, "")
        if field == "sigma" and native:
            unit = "arcsec"  # ZTF's preset scales this magnitude error into an angle
        return Pick(index, self.columns[index], found.key, unit, native=native)

    def _asked(self, field: str, given: str | Sequence[str]) -> Pick | None:
        match = asked_for(self.columns, given)
        if match is None:
            raise self._fail(
                f"--column {field}={choices(given)[0]} names none of its columns, which are {self._all()}. "
                f"If it is meant for another input, say which: --column FILE:{field}={choices(given)[0]}"
            )
        found, unit = match
        if len(found) > 1:
            raise self._ambiguous(field, found)
        if not found:
            return None
        pick = self._pick(found[0], field)
        return replace(pick, unit=unit or pick.unit, asked=True, unit_asked=bool(unit))

    def _all(self) -> str:
        return listed([column.name for column in self.columns], 20)

    def _ambiguous(self, field: str, found: list[int]) -> InputError:
        names = [self.columns[i].name for i in found]
        example = names[0] if len(set(names)) == len(names) else f"{found[0] + 1} (a column's number)"
        return self._fail(
            f"more than one column could be the {_WORDS.get(field, field)}: {listed(names)}. "
            f"Choose one, as with --column {field}={example}"
        )

    def _find(self, field: str, known_as: str | None = None) -> Pick | None:
        if field in self.asked:
            return self.asked[field]
        known_as = known_as or field
        taken = {pick.index for f, pick in self.asked.items() if pick and {f, field} != {"exposure_id", "mjd"}}
        ranks = {i: m.ranks[known_as] for i, m in enumerate(self.meanings) if known_as in m.ranks and i not in taken}
        if self.survey is not None and known_as == field and field not in _WORDS:
            own = {normalise(theirs) for theirs, ours in self.survey.fields.items() if ours == field}
            if not any(self.meanings[i].key == normalise(field) for i in ranks) or (field == "mjd" and not self.plain):
                ranks |= {i: -1 for i, m in enumerate(self.meanings) if m.key in own and i not in taken}
        main = [i for i in ranks if self.meanings[i].main]
        if len(main) == 1 and (field in _WORDS or known_as == "label"):
            return self._pick(main[0], field)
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
        return self._pick(best[0], field) if best else None

    def result(self) -> ColumnMap:
        picks = {field: self._coordinate(field) for field in ("ra", "dec")}
        if picks["ra"].index == picks["dec"].index:
            raise self._fail(f"ra and dec cannot both be the column {shown(picks['ra'].column.name)}")
        picks |= self._errors()
        time = self._time()
        exposure, detection = self._find("exposure_id"), self._find("detection_id")
        owner = self._find("survey_object_id")
        if detection is None and "detection_id" not in self.asked:
            label = self._find("detection_id", "label")
            # Where a table spans exposures, an object's name repeats.
            if label and exposure is None and (time is None or self.read.catalog):
                detection = replace(label, vague=True)
            elif "survey_object_id" not in self.asked:
                owner = owner or label
        elif detection and not detection.asked and detection.key in ("sourceid", "srcid"):
            detection = replace(detection, vague=True)
        if owner and not owner.asked and not owner.native and owner.key != "surveyobjectid":
            owner = replace(owner, vague=True)
        survey = self._find("survey")
        if self.read.catalog and not (detection and exposure) and not (survey and survey.asked):
            survey = None  # derived ids are distinct only within the catalog's own survey name
        found = {
            "detection_id": detection, "exposure_id": exposure, "survey_object_id": owner, "survey": survey,
            "mjd": time, "time_scale": self._find("time_scale") if time else None,
            "solar_system": self._find("solar_system"),
        }  # fmt: skip
        picks |= {field: pick for field, pick in found.items() if pick is not None}
        if time is None and "mjd" not in self.asked and (epoch := self._epoch()):
            picks["epoch"] = epoch
        picks |= self._motion(dated=bool(time or "epoch" in picks or self.read.default_epoch))
        if self.survey is ZTF and exposure is None and detection and detection.native:
            warn_once("a ZTF table has no pid column, so its exposures will not be those of ZTF's packets")
        return ColumnMap(picks, self.survey)

    def _time(self) -> Pick | None:
        time = self._find("mjd")
        # A plain table's other columns must do no harm, whatever they are called.
        if time and (time.asked or time.native or time.key == "mjd" or not self.plain):
            return time
        time = time or self._find("mjd", "time")
        return time and replace(time, vague=True)

    def _epoch(self) -> Pick | None:
        """When a catalog's positions hold. Unlike a time, it does not tell exposures apart."""
        pick = self._only("epoch")
        return pick and replace(pick, unit=pick.unit or ("mjd" if "mjd" in pick.key else "yr"))

    def _only(self, field: str) -> Pick | None:
        """For a field that a table can be matched without."""
        try:
            return self._find(field)
        except InputError as doubt:
            if field in self.asked:
                raise
            warn_once(f"{doubt}; until then none is used" if field in FIELDS else f"{self.name} has several epochs")
            return None

    def _motion(self, dated: bool) -> dict[str, Pick]:
        picks = {field: pick for field in motions.FIELDS if (pick := self._only(field))}
        if not picks.keys() >= {"pmra", "pmdec"}:
            return {}
        keys = {m.key for m in self.meanings}
        usual = any(keys >= known for known in motions.IN_MAS_A_YEAR)
        stated = next((pick.unit for pick in picks.values() if pick.unit_asked), "mas/yr" if usual else "")
        picks = {field: replace(pick, unit=pick.unit or stated) for field, pick in picks.items()}
        for field, pick in picks.items():
            if motions.mas_a_year_in(pick.unit) is None:
                problem = self._unit_problem(field, pick, "mas/yr or arcsec/yr")
                if pick.asked:
                    raise self._fail(problem)
                warn_once(f"proper motions are not used: {problem}; or give --column pmra= to do without them")
                return {}
        if not dated:
            flag = f"--epoch {shlex.quote(Path(self.name).name)}:YEAR"
            warn_once(f"the proper motions of {self.name} are not used, since it has no epoch; give {flag}")
            return {}
        return picks

    def _coordinate(self, field: str) -> Pick:
        pick = self._find(field)
        if pick is None:
            raise self._fail(
                f"no {_WORDS[field]} column is recognised among {self._all()}. Name it with --column {field}=NAME"
            )
        if pick.unit and arcsec_in(pick.unit) is None:
            raise self._fail(self._unit_problem(field, pick, "deg, rad or hourangle"))
        return pick

    def _unit_problem(self, field: str, pick: Pick, examples: str) -> str:
        cause = f"has the unit {shown(pick.unit)}, which is not understood" if pick.unit else "has an unknown unit"
        flag = f"--column {field}={pick.column.name}:UNIT"
        return f"the column {shown(pick.column.name)} {cause}. State it with {flag}, where UNIT is {examples}"

    def _errors(self) -> dict[str, Pick]:
        """A plain table's sigma, or else the fullest form of error that can be used as it stands."""
        asked = [form for form in _ERROR_FORMS if any(self.asked.get(field) for field in form)]
        problems = []
        has_sigma = self.plain and any(m.key == "sigma" for m in self.meanings)
        for form in asked or (_ERROR_FORMS[::-1] if has_sigma else _ERROR_FORMS):
            try:
                if picks := self._error_form(form):
                    return picks
            except InputError as problem:
                problems.append(problem)
        if self.read.default_sigma is not None and not asked:
            if problems:
                warn_once(f"--sigma stands in for the errors of {problems[0]}")
            return {}
        if problems:
            raise InputError(f"{problems[0]}" + ("" if asked else "; or give one error for all with --sigma ARCSEC"))
        raise self._fail(
            f"no position error is recognised among {self._all()}. "
            "Give --sigma ARCSEC, or name the column with --column sigma=NAME"
        )

    def _error_form(self, form: tuple[str, ...]) -> dict[str, Pick]:
        picks = {field: pick for field in form if (pick := self._find(field))}
        if not picks:
            return {}
        stated = next((pick.unit for pick in picks.values() if pick.unit_asked), "")
        for field, pick in picks.items():
            usual = "arcsec" if field == "sigma" and (pick.asked or pick.key == "sigma") else ""
            picks[field] = pick = replace(pick, unit=pick.unit or stated or usual)
            if not (field == "ra_err" and seconds_of_time(pick.unit)) and arcsec_in(pick.unit) is None:
                raise self._fail(self._unit_problem(field, pick, "deg, arcsec or mas"))
        if "err_major" in picks and (angle := self._find("err_angle")):
            if angle.unit and arcsec_in(angle.unit) is None:
                raise self._fail(self._unit_problem("err_angle", angle, "deg or rad"))
            picks["err_angle"] = angle
        for field in (*form, "err_angle") if "err_major" in form else form:
            if field not in picks:
                have = shown(next(iter(picks.values())).column.name)
                raise self._fail(f"the column {have} has no {field} to go with it. Give --column {field}=NAME")
        return picks | (self._tilt() if "ra_err" in picks else {})

    def _tilt(self) -> dict[str, Pick]:
        if not self.asked.get("cov") and (corr := self._find("corr")):
            return {"corr": corr}
        cov = self._find("cov")
        if cov is not None and cov.unit and square_arcsec_in(cov.unit) is None:
            raise self._fail(self._unit_problem("cov", cov, "deg2, arcsec2 or mas2"))
        return {} if cov is None else {"cov": cov}
