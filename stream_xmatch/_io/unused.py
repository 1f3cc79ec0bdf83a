"""Warnings about options that changed nothing, which are usually not the ones that the user needed."""

import shlex
from collections.abc import Callable, Iterable, Iterator

from stream_xmatch._core.settings import Settings
from stream_xmatch._io.options import BY_FILE, ReadOptions, choices, scoped, table_scope
from stream_xmatch._io.problems import listed, log

_WHY = {
    "sigma": "each table has errors of its own. To replace those of one, give --sigma FILE:{value}",
    "epoch": "each table has times of its own. To replace those of one, give --epoch FILE:{value}",
    "frame": "each table declares a frame, or names its columns after one. To overrule one, give --frame FILE:{value}",
    "error_kind": "the convention of each input is known. To overrule one, give --error-kind FILE:{value}",
    "name": "the input names its own survey",
    "column": "no table took that field from it",
    "table": "no FITS file or VOTable has such a table",
    "encoding": "no input is text without a byte-order mark",
    "with_history": "no input holds whole alerts",
    "carry": "no table has such a column",
    "zero_point": "no table has fluxes in counts that lack one. --column flux=NAME:counts names them",
    "exposure_table": "it has no time, band or zero point that an input lacks",
}


def _given(read: ReadOptions) -> Iterator[tuple[str, str, str, str]]:
    """For each option that is set: its name, the key of its effect, its FILE and its value."""
    for option in BY_FILE:
        yield from ((option, option, scope, str(value)) for scope, value in read.by_file(option).items())
    for key, names in read.columns.items():
        scope, field = scoped(key)
        yield "column", f"column {field}", scope, f"{field}={next(iter(choices(names)), '')}"
    for scope, name in map(table_scope, choices(read.table)):
        yield "table", f"table {name}", scope, name
    yield from (("carry", f"carry {name}", "", name) for name in read.carry)
    for option in ("zero_point", "exposure_table"):
        if (value := getattr(read, option)) is not None:
            yield option, option, "", str(value)
    if read.encoding:
        yield "encoding", "encoding", "", read.encoding
    if read.with_history:
        yield "with_history", "with_history", "", ""


def warn_of_unused_options(read: ReadOptions, typed: Callable[[str], bool] = lambda _: True) -> None:
    """Call it once every input has been read. `typed` is false of options from a file, which may serve other runs."""
    for option, key, scope, value in _given(read):
        if (key, scope) not in read.effects and typed(option):
            words = ["--" + option.replace("_", "-"), *filter(None, [f"{scope}:" * bool(scope) + value])]
            why = "it applies to no table" if scope and option in BY_FILE and option != "name" else _WHY[option]
            log.warning("%s had no effect: %s", shlex.join(words), why.format(value=shlex.quote(value)))


def warn_of_unused_surveys(settings: Settings, present: Iterable[str]) -> None:
    names = list(present)
    for name in sorted(settings.surveys.keys() - set(names)):
        log.warning("[surveys.%s] had no effect: the surveys here are %s", name, listed(names))
    if settings.survey and names and settings.survey not in names:
        log.warning("--survey %s had no effect: the inputs name their own, %s", settings.survey, listed(names))
