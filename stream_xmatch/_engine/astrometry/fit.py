"""The likeliest floor and scale of each survey, from pairs of which an unknown share are chance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stream_xmatch._base.arrays import Bools, Floats
from stream_xmatch._base.limits import MIN_ERROR_ARCSEC
from stream_xmatch._engine.astrometry.pairs import Pairs

GAUSSIAN, HEAVY = 1e6, 4.0  # degrees of freedom
_ROUNDS, _SETTLED = 40, 0.02  # the second is in ln of the likelihood, as are the next two
_WORTH_A_TERM, _WORTH_TAILS = 4.0, 8.0


@dataclass(frozen=True)
class Fit:
    """A Student t for the true pairs."""

    pairs: Pairs
    floors: Floats  # squared, for each survey
    scales: Floats  # squared
    freedom: float = GAUSSIAN
    share: float = 0.9  # of the pairs that are true

    @cached_property
    def variance(self) -> Floats:
        pairs = self.pairs
        scaled = (self.scales[pairs.survey][:, None] * pairs.quoted).sum(axis=0)
        return np.asarray(self.floors[pairs.survey].sum(axis=0) + pairs.drift + scaled + MIN_ERROR_ARCSEC**2)

    @cached_property
    def misfit(self) -> Floats:
        """The square of each pair's separation in sigma."""
        return np.asarray((self.pairs.squares / self.variance).sum(axis=0))

    @cached_property
    def _odds(self) -> Floats:
        shape = np.exp(-(self.freedom / 2 + 1) * np.log1p(self.misfit / self.freedom))
        return np.asarray(shape / (2 * np.pi * np.sqrt(self.variance[0] * self.variance[1]) * self.pairs.chance))

    @cached_property
    def truth(self) -> Floats:
        """The probability that each pair is of one source."""
        return self.share * self._odds / (1 - self.share + self.share * self._odds)

    @cached_property
    def evidence(self) -> Floats:
        """For each pair, ln of its likelihood over that of chance."""
        return np.log(1 - self.share + self.share * self._odds)

    @cached_property
    def total(self) -> float:
        return float(self.evidence.sum())

    def _better(self, free_floor: Bools, free_scale: Bools) -> "Fit":
        """One round of expectation and maximisation. Each term grows by what is seen over what it predicts."""
        pairs, predicted = self.pairs, self.truth / self.variance
        seen = predicted * (self.freedom + 2) / (self.freedom + self.misfit) * pairs.squares / self.variance

        def growth(term: Floats, free: Bools) -> Floats:
            sums = ((term * each).sum(axis=1).ravel() for each in (seen, predicted))
            above, below = (np.bincount(pairs.survey.ravel(), each, len(free)) for each in sums)
            return np.where(free & (below > 0), above / np.maximum(below, 1e-300), 1)

        floors = self.floors * growth(np.ones((2, 1, 1)), free_floor) if free_floor.any() else self.floors
        scales = self.scales * growth(pairs.quoted, free_scale) if free_scale.any() else self.scales
        share = (self.truth.sum() + 0.5) / (len(pairs) + 1)
        return replace(self, floors=floors, scales=scales, share=float(share))

    def improved(self, free_floor: Bools, free_scale: Bools) -> "Fit":
        fit = self
        for _ in range(_ROUNDS):
            before, fit = fit, fit._better(free_floor, free_scale)
            if abs(fit.total - before.total) < _SETTLED:
                break
        return fit

    def as_it_is(self) -> "Fit":
        """With only the share fitted."""
        fixed = np.zeros(len(self.floors), bool)
        return self.improved(fixed, fixed)


def typical_quoted(pairs: Pairs, surveys: int) -> Floats:
    """The variance that each survey quotes."""
    survey, ln_quoted = pairs.survey.ravel(), np.log(pairs.quoted).mean(axis=1).ravel()
    counts = np.bincount(survey, minlength=surveys)
    return np.exp(np.bincount(survey, ln_quoted, surveys) / np.maximum(counts, 1))


def widest_start(quoted: Fit, free: Bools) -> Fit:
    """The best of ever wider floors. A fit that starts narrow sees only the core, and stays narrow."""
    pairs = quoted.pairs
    typical = typical_quoted(pairs, len(free)) * free
    farthest = np.quantile(pairs.squares.sum(axis=0), 0.95) / np.median(typical[pairs.survey].sum(axis=0) + 1e-30)
    factors = 0.25 * 6.0 ** np.arange(min(max(np.log(4 * farthest + 1e-30) / np.log(6), 1), 20))
    starts = (replace(quoted, floors=quoted.floors + factor * typical, freedom=HEAVY, share=0.5) for factor in factors)
    return max(starts, key=lambda fit: fit.total)


def best_fit(start: Fit, quoted: Fit, free_floor: Bools, free_scale: Bools) -> Fit:
    """Tails, and a floor as well as a scale, are kept only if they fit plainly better."""
    heavy = start.improved(free_floor, free_scale)
    gaussian = replace(heavy, freedom=GAUSSIAN).improved(free_floor, free_scale)
    both = heavy if heavy.total > gaussian.total + _WORTH_TAILS else gaussian
    free, typical, none = free_floor & free_scale, typical_quoted(both.pairs, len(free_floor)), free_floor & False
    variance = both.floors + both.scales * typical
    scaled = replace(
        both, floors=np.where(free, quoted.floors, both.floors), scales=np.where(free, variance / typical, both.scales)
    )
    floored = replace(
        both, floors=np.where(free, variance, both.floors), scales=np.where(free, quoted.scales, both.scales)
    )
    simpler = max(scaled.improved(none, free_scale), floored.improved(free_floor, none), key=lambda fit: fit.total)
    return both if both.total > simpler.total + _WORTH_A_TERM else simpler
