"""Draws objects among their rivals, and their light curves."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stream_xmatch._core.objective import place, priors_of
from stream_xmatch._core.summary import project_groups
from stream_xmatch._io.writers.figures import new_figure
from stream_xmatch._store.history import read_history
from stream_xmatch._store.queries import linked_objects
from stream_xmatch._store.store import Store
from stream_xmatch._tools.inspect.lookup import light_curve_table
from stream_xmatch._tools.inspect.report import living

_PANELS, _OBJECTS = 4, 10
_DOUBTFUL = 0.9
_DRAWN = ("mjd", "flux_njy", "flux_err_njy", "limit_njy", "forced")


def _draw(axes: Any, stores: Sequence[Store], object_id: int) -> None:
    from matplotlib.collections import EllipseCollection

    store, own, _, centre = living(stores, object_id)
    objects, home, pages = linked_objects(store, own)
    nearest = np.argsort(centre.separations(objects, priors_of(store.model)))[:_OBJECTS]
    rows, owner = read_history(pages, objects.take(nearest), home[nearest])
    points = project_groups(place(rows, store.model), np.array([0, len(rows)]), centre.vector)
    for index, obj in enumerate(objects.take(nearest)):
        mine, colour = points[owner == index], f"C{index}"
        inverse = np.array([[mine["lxx"], mine["lxy"]], [mine["lxy"], mine["lyy"]]]).transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(inverse)
        widths, heights = (2 / np.sqrt(values)).T
        turn = np.degrees(np.arctan2(vectors[:, 1, 0], vectors[:, 0, 0]))
        xy = np.column_stack([mine["x"], mine["y"]])
        style = {"facecolors": "none", "edgecolors": colour, "alpha": max(0.08, len(mine) ** -0.4)}
        axes.add_collection(
            EllipseCollection(widths, heights, turn, units="xy", offsets=xy, offset_transform=axes.transData, **style)
        )
        margin = np.median(widths) / 2
        axes.update_datalim([xy.min(axis=0) - margin, xy.max(axis=0) + margin])
        axes.plot(*xy.T, ".", color=colour, label=f"object {obj['id']} ({obj['members']})")
    doubtful = points[rows["probability"] < _DOUBTFUL]
    if len(doubtful):
        axes.plot(doubtful["x"], doubtful["y"], "ko", mfc="none", label=f"probability under {_DOUBTFUL}")
    axes.set(xlabel="east (arcsec)", ylabel="north (arcsec)", title=f"Object {object_id}: 1-sigma errors")
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_xaxis()
    axes.legend(fontsize="small")


def _draw_light_curve(axes: Any, points: list[dict[str, Any]]) -> None:
    """Forced points are hollow, and upper limits are triangles."""
    series = defaultdict(list)
    for point in points:
        series[" ".join(filter(None, (point["survey"], point["band"], point["flux_kind"])))].append(point)
    for number, (name, own) in enumerate(sorted(series.items())):
        label, colour = name.replace("$", r"\$").lstrip("_"), f"C{number}"
        mjd, flux, error, limit, forced = np.array([[p[key] for key in _DRAWN] for p in own], float).T
        for is_forced in (0, 1):
            shown = (each[forced == is_forced] for each in (mjd, flux, np.nan_to_num(error)))
            style = {"fmt": "o", "mfc": "none", "ms": 4} if is_forced else {"fmt": ".", "label": label}
            axes.errorbar(*shown, color=colour, **style)
        axes.plot(mjd, limit, "v", color=colour, alpha=0.4, ms=4)
    axes.set(xlabel="MJD", ylabel="flux (nJy)")
    if points:
        axes.legend(fontsize="small")


def plot_components(stores: Sequence[Store], object_ids: list[int], path: Path) -> None:
    shown = object_ids[:_PANELS]
    tables = (light_curve_table(stores, [object_id]).to_pylist() for object_id in shown)
    curves = [[p for p in own if p["mjd"] is not None and (p["flux_njy"] or p["limit_njy"])] for own in tables]
    heights = [6, 3] if any(curves) else [6]
    figure = new_figure(path, 6 * len(shown), sum(heights))
    panels = figure.subplots(len(heights), len(shown), squeeze=False, height_ratios=heights)
    for column, object_id, curve in zip(panels.T, shown, curves, strict=True):
        _draw(column[0], stores, object_id)
        for axes in column[1:]:
            _draw_light_curve(axes, curve)
    figure.savefig(path, dpi=120)
