"""Which rows are admitted must not depend on how they are cut into batches, nor on whether they are streamed."""

import numpy as np
import pytest

import stream_xmatch as sx
from stream_xmatch._base.limits import MAX_CROWDED_ROWS, MAX_PILED
from stream_xmatch._run.match import run
from tests.support.skies import Run, sky


def rows_of(rng, count):
    """Few ids, so that most rows come again: the same, with a flux or another, moved, or unusable."""
    ids = rng.integers(8, size=count)
    return {
        "survey": ["one"] * count,
        "detection_id": ids,
        "exposure_id": ids % 3,
        "ra": 10.0 + ids + 1e-4 * (rng.random(count) < 0.2),
        "dec": np.where(rng.random(count) < 0.1, 91.0, 0.0),
        "sigma": np.full(count, 0.1),
        "flux_njy": np.where(rng.random(count) < 0.5, np.nan, 100.0 + np.arange(count)),
    }


def expected(table):
    """By the rule itself, a row at a time."""
    kept, rejected = {}, 0
    for name, ra, dec, flux in zip(*(table[key] for key in ("detection_id", "ra", "dec", "flux_njy")), strict=True):
        if dec > 90 or kept.setdefault(name, [ra, None])[0] != ra:
            rejected += 1
        elif kept[name][1] is None and not np.isnan(flux):
            kept[name][1] = flux
        elif not np.isnan(flux):
            rejected += flux != kept[name][1]
    return kept, rejected


def admitted(detections):
    return {row["detection_id"]: [row["ra"], row["flux_njy"]] for row in detections.to_pylist()}


@pytest.mark.parametrize("seed", range(8))
def test_the_first_row_and_the_first_flux_stand_in_any_batches(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    table = rows_of(rng, 40)
    cuts = np.unique(rng.integers(1, 40, [0, 1, 4, 100][seed % 4]))
    parts = [{key: np.asarray(column)[rows] for key, column in table.items()} for rows in np.split(np.arange(40), cuts)]
    with sx.Matcher(tmp_path) as matcher:
        rejected = sum(len(matcher.add(part).rejects) for part in parts)
        assert (admitted(matcher.detections()), rejected) == expected(table)
    monkeypatch.setattr(run, "steps_of", lambda pieces: (piece.batch for piece in pieces))
    result = sx.match(parts)
    assert (admitted(result.detections), len(result.rejects)) == expected(table)


def pile(count, sources, first=0):
    ids = first + np.arange(count)
    return sky(np.zeros((count, 2)), (ids // sources).tolist(), ids=ids.tolist())


@pytest.mark.parametrize("sources", [20, 1000])
def test_many_exposures_of_sources_on_one_another_are_set_aside(tmp_path, sources):
    with Run(tmp_path) as stream:
        stream.feed(pile(2 * MAX_PILED, sources))
        assert (stream.counters.stored, {reject.code for reject in stream.rejects}) == (0, {"crowded"})


def test_what_is_stored_counts_towards_a_pile_and_a_deep_star_does_not(tmp_path):
    with Run(tmp_path / "pile") as stream:
        stream.feed(pile(1000, 100))
        stream.feed(pile(MAX_PILED + 500, 100, first=1000))
        assert stream.counters.stored == 1000
    with Run(tmp_path / "star") as stream:
        stream.feed(pile(2 * MAX_PILED, 1), pile(6, 6, first=6 * MAX_PILED))
        assert stream.counters.rejected == 0


def test_a_match_of_mostly_overcrowded_rows_is_refused_as_a_whole():
    with pytest.raises(sx.InputError, match=r"overcrowded spots, such as RA 10\.00000, declination -5\.00000"):
        sx.match({"ra": np.full(MAX_CROWDED_ROWS + 1, 10.0), "dec": -5.0, "sigma": 0.1})
