"""A calibration as text."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from stream_xmatch._tools.calibrate.calibration import Calibration
from stream_xmatch._tools.calibrate.catalogs import CatalogFit
from stream_xmatch._tools.calibrate.fit import MOST_FREEDOM
from stream_xmatch._tools.calibrate.residuals import MEDIAN_RADIUS, Errors

_TAILS = (3, 5, 8)
_BINS = 6
_FAR_SIGMAS, _MOST_FAR = 25.0, 0.005


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()


def _tails(result: Calibration) -> Iterator[str]:
    rows = [["", "floor", "scale", *(f"> {sigma} sigma" for sigma in _TAILS), "objects cut"]]
    in_use = Errors(result.in_use.error_floor, result.in_use.error_scale)
    choices = {"As quoted": Errors(0.0, 1.0), "In use": in_use, "Fit": result.fit.errors}
    for name, errors in (choices if result.tails else choices | {"Advised": result.advised}).items():
        # The columns are of Gaussians, and say nothing of settings that have tails.
        if name == "In use" and (errors in (choices["As quoted"], (0, 0)) or result.in_use.tails):
            continue
        radii = result.fit.residuals.radii(errors)
        shares = (f"{np.mean(radii > sigma):.2%}" for sigma in _TAILS)
        floor, scale = (f"{value:.3g}" if value > 1e-3 * max(errors) else f"{value:.1g}" for value in errors)
        rows.append([name, floor + '"', scale, *shares, f"{result.cuts.find(errors).sum():,}"])
    rows.append(["A Gaussian", "", "", *(f"{np.exp(-(sigma**2) / 2):.2%}" for sigma in _TAILS), ""])
    return _table(rows)


def _trend(result: Calibration) -> Iterator[str]:
    quoted, errors = result.tracks.quoted, result.fit.errors
    radii = result.fit.residuals.radii(errors)
    rows = [["Quoted error"], ["Core scatter"], ["Fit"]]
    for part in np.array_split(np.argsort(quoted), _BINS):
        middle = np.array(np.median(quoted[part]))
        values = middle, errors.of(middle) * np.median(radii[part]) / MEDIAN_RADIUS, errors.of(middle)
        for row, value in zip(rows, values, strict=True):
            row.append(f'{value:#.3g}"')
    return _table(rows)


def _toml_key(name: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9_-]+", name):
        return name
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")


def _shell_word(text: str) -> str:
    """Control characters are spelled out, so that a name from a file cannot drive the terminal."""
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in text.encode(errors="surrogateescape")) + "'"


def lines(result: Calibration, state: Path | None) -> Iterator[str]:
    tracks, fit, advised = result.tracks, result.fit, result.advised
    sample = f"a sample of {result.sampled:,} of " if result.sampled < result.seen else ""
    yield f"Survey {result.survey!r}: {sample}{result.seen:,} detections, " + (
        "grouped afresh by position." if result.regrouped else "grouped by the survey's object ids."
    )
    yield f"{len(tracks):,} belong to the {tracks.objects:,} objects seen in {result.least} or more exposures."
    if len(result.speeds):
        yield (
            f"{len(result.speeds):,} of them move, by {np.median(result.speeds):.3g} mas a year in the median and "
            f"{result.speeds.max():.0f} at most. Their motions are taken out."
        )
    yield ""
    scale = f"scale {fit.errors.scale:.3f} +- {fit.uncertainty.scale:.3f}"
    if fit.has_floor:
        digits = max(0, 2 - int(np.floor(np.log10(np.median(fit.errors.of(tracks.quoted)) / 3))))
        yield f'The core fits floor {fit.errors.floor:.{digits}f}" +- {fit.uncertainty.floor:.{digits}f}", {scale}.'
        yield from _trend(result)
    else:
        yield f"The core fits {scale}. The quoted errors are too much alike to fit a floor as well."
    yield ""
    heavy = f"like a Student t with {fit.freedom:.1f} degrees of freedom"
    yield f"The tails are {heavy if fit.freedom < MOST_FREEDOM / 3 else 'close to Gaussian'}."
    yield from _tails(result)
    yield ""
    if result.tails:
        yield "The advice is what matching learns with no flags: errors with tails, wide enough to keep objects whole."
    else:
        yield "The advice has no tails, so it keeps the speed and the proofs of Gaussian errors."
    if not result.regrouped and np.mean(fit.residuals.radii(fit.errors) > _FAR_SIGMAS) > _MOST_FAR:
        yield "Many detections lie far from their objects. Does one id cover several? --regroup ignores the ids."
    advice: dict[str, float] = {"error_floor": advised.floor, "error_scale": advised.scale}
    if result.tails or result.in_use.tails:
        advice["tails"] = result.tails
    if len(result.speeds):
        advice["motion"] = True
    yield from ("", "As flags:", f"  {_flags(result.survey, advice)}", "In a --config file:")
    yield from _toml(result.survey, advice)
    if state is not None:
        yield from ("To apply them to the store:", _refine(state, result.survey, advice))


def _flags(survey: str, advice: Mapping[str, float]) -> str:
    words = [f"--survey{'=' if survey.startswith('-') else ' '}{_shell_word(survey)}"]
    words += [f"--{key.replace('_', '-')}" + f" {value:g}" * (value is not True) for key, value in advice.items()]
    return " ".join(words)


def _toml(survey: str, advice: Mapping[str, float]) -> Iterator[str]:
    yield f"  [surveys.{_toml_key(survey)}]"
    yield from (f"  {key} = {json.dumps(value)}" for key, value in advice.items())


def _refine(state: Path, survey: str, advice: Mapping[str, float]) -> str:
    return f"  stream-xmatch refine --state {_shell_word(str(state))} {_flags(survey, advice)}"


def catalog_lines(result: CatalogFit, state: Path | None) -> Iterator[str]:
    for (first, second), count in result.pairs.items():
        yield f"Catalogs {first!r} and {second!r} share about {count:,.0f} sources."
    yield from (f"Catalog {name!r} shares too few with the others to be fitted." for name in result.unrelated)
    heavy = f"like a Student t with {result.tails:g} degrees of freedom"
    yield from (f"The tails of their distances are {heavy if result.tails else 'close to Gaussian'}.", "")
    rows = [[repr(name), f'{errors.floor:g}"', f"{errors.scale:g}"] for name, errors in result.errors.items()]
    yield from _table([["", "floor", "scale"], *rows])
    if len(result.pairs) < 3:
        yield "Two catalogs show only the sum of their variances, which is all that their match depends on."
    tails = {"tails": result.tails} if result.tails else {}
    advice = {name: {"error_floor": e.floor, "error_scale": e.scale, **tails} for name, e in result.errors.items()}
    yield from ("", "In a --config file:")
    yield from (line for name, own in advice.items() for line in _toml(name, own))
    if state is not None:
        yield from ("To apply them to the store:", *(_refine(state, name, own) for name, own in advice.items()))
