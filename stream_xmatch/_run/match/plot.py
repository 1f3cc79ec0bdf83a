"""Draws the separations of matched rows against those that their errors predict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stream_xmatch._io.writers.figures import new_figure
from stream_xmatch._run.match.partition import Partition, Partners

_MOST_CATALOGS, _MOST_POINTS = 6, 5000


def plot_separations(partition: Partition, surveys: Sequence[str], path: Path) -> None:
    # Of two catalogs, the second would only mirror the first.
    shown = surveys[:1] if len(surveys) == 2 else surveys[:_MOST_CATALOGS]
    figure = new_figure(path, 11, 4.2 * len(shown))
    panels = figure.subplots(len(shown), 2, squeeze=False, width_ratios=(3, 2))
    for (left, right), survey in zip(panels, shown, strict=True):
        partners = partition.partners(survey)
        sampled = bool(len(partners) < partition.matched(survey).sum())
        others = {1: "its other exposures", 2: surveys[-1]}.get(len(surveys), "the other catalogs")
        left.set_title(f"{survey} against {others}: {partition.matched(survey).sum():,} matched rows", parse_math=False)
        left.set(xlabel="separation (arcsec)", ylabel="rows" + " of a sample" * sampled)
        right.set(xlabel="east (arcsec)", ylabel="north (arcsec)", title="Offsets", aspect="equal")
        if len(partners):
            _draw(left, right, partners)
    figure.savefig(path, dpi=120)


def _draw(left: Any, right: Any, partners: Partners) -> None:
    found, predicted = partners.separations, partners.predicted_separations()
    reach = 1.15 * max(np.quantile(found, 0.99), np.quantile(predicted, 0.99))
    edges = np.linspace(0, reach, int(np.clip(np.sqrt(len(found)) * 1.5, 8, 50)) + 1)
    beyond = f" ({count:,} lie farther out)" if (count := int((found > reach).sum())) else ""
    left.stairs(np.histogram(found, edges)[0], edges, fill=True, alpha=0.5, label="found" + beyond)
    expected = np.histogram(predicted, edges)[0] * len(found) / len(predicted)
    left.plot((edges[1:] + edges[:-1]) / 2, expected, color="C1", label="predicted by the errors")
    left.set_xlim(0, reach)
    left.legend()

    right.plot(
        *partners.offsets[:, :: len(found) // _MOST_POINTS + 1], ".", ms=3, alpha=min(0.8, 12 / len(found) ** 0.5 + 0.1)
    )
    turn, radius = np.linspace(0, 2 * np.pi, 100), np.quantile(predicted, 0.9)
    right.plot(radius * np.cos(turn), radius * np.sin(turn), color="C1", label="90% predicted")
    right.plot(*np.median(partners.offsets, axis=1), "k+", ms=12, label="median")
    right.set(xlim=(reach, -reach), ylim=(-reach, reach))
    right.legend(fontsize="small", loc="upper right")
