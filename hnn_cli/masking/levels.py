"""Compares the brightness of the dates of a series, to find an added offset or a cloud that a mask missed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Sentinel-2 has added 1000 since processing baseline 04.00, which is 0.1 in reflectance.
_OFFSET, _REFLECTANCE_OFFSET = 1000.0, 0.1
_FEWEST_PIXELS = 20
_MOST_CUTS = 30


@dataclass(frozen=True)
class LevelStep:
    dates: np.ndarray
    """Those with the higher level."""
    size: float

    def spans(self, names: Sequence[str]) -> list[str]:
        """Each run of dates as FIRST..LAST, given the name of each of `dates`."""
        runs = np.split(np.arange(len(self.dates)), np.flatnonzero(np.diff(self.dates) > 1) + 1)
        return [names[run[0]] if len(run) == 1 else f"{names[run[0]]}..{names[run[-1]]}" for run in runs]


class Levels:
    def __init__(self, sample: np.ndarray) -> None:
        """`sample` is (pixels, bands, dates), NaN where not observed. Mostly hidden dates are not judged."""
        counts = np.count_nonzero(np.isfinite(sample), axis=0).min(axis=0, initial=len(sample))
        self._all_dates = sample.shape[2]
        self._clear = counts / max(1, counts.max())
        self._dates = np.flatnonzero((self._clear > 0.2) & (counts >= _FEWEST_PIXELS) & bool(sample.shape[1]))
        ordered = np.sort(sample[:, :, self._dates], axis=0)
        finite = np.count_nonzero(np.isfinite(ordered), axis=0)
        self._dark, self._middle, self._bright = (
            np.take_along_axis(ordered, (share * finite).astype(int)[None], 0)[0]
            for share in (0.02, 0.5, 0.9)
        )

    def step(self) -> LevelStep | None:
        if len(self._dates) < 2:
            return None
        typical = np.median(self._middle)
        if not (0 < typical < 1.5 or 100 < typical < 20_000):
            return None
        size = _OFFSET if typical > 100 else _REFLECTANCE_OFFSET
        # The darkest ground in the darkest band hardly follows the seasons.
        floor = self._dark.min(axis=0)
        dates = self._lasting_step(floor, size)
        if dates is None:
            raised = floor - np.percentile(floor, 10, method="lower") > 0.7 * size
            shifted = [i for i in np.flatnonzero(raised).tolist() if self._is_shifted(i, raised, size)]
            dates = self._dates[shifted]
        return LevelStep(dates, size) if len(dates) else None

    def overcast(self) -> np.ndarray:
        """The dates that are nearly all marked clear, and far brighter than the others in every band."""
        if len(self._dates) < 3:
            return self._dates[:0]
        usual = np.percentile(self._middle, 50, axis=1, method="lower", keepdims=True)
        scatter = np.median(np.abs(self._middle - usual), axis=1, keepdims=True)
        excess, darkest = self._middle - usual, usual.argmin()
        return self._dates[
            (self._clear[self._dates] > 0.9)
            & (excess > 0).all(axis=0)
            & (excess[darkest] > np.maximum(np.abs(usual[darkest]), 6 * scatter[darkest]))
            & (excess.mean(axis=0) > 0.6 * np.abs(usual).mean())
        ]

    def _lasting_step(self, floor: np.ndarray, size: float) -> np.ndarray | None:
        """All dates after, or before, a moment at which the level changes by `size` for good."""
        upper, jumps = self._likeliest_step(floor, size)
        higher, lower = (np.median(self._middle[:, side], axis=1) for side in (upper, ~upper))
        base = np.median(floor[~upper])
        lasts = upper.sum() > 1 and np.mean(floor[upper] > base + size / 2) > 0.9
        is_sharp = _is_near(jumps, size, 0.3)
        is_even = _is_near(np.median(floor[upper]) - base, size, 0.35) and _is_near(
            np.median(higher - lower), size, 0.5
        )
        if not (lasts and (is_sharp or is_even)):
            return None
        inner = self._dates[upper]
        return np.arange(inner[0], self._all_dates) if upper[-1] else np.arange(inner[-1] + 1)

    def _likeliest_step(self, floor: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The dates on its upper side, and each band's jump. Taking it off best evens out the levels."""
        jumps = np.diff(self._dark + self._middle) / 2
        found = []
        for sign in 1, -1:
            roughening = (np.abs(sign * jumps - size) - np.abs(jumps)).mean(axis=0)
            for cut in np.argsort(roughening, kind="stable")[:_MOST_CUTS]:
                upper = (np.arange(len(floor)) > cut) == (sign == 1)
                left = floor - size * upper
                unevenness = np.abs(left - np.median(left)).clip(max=0.6 * size).sum()
                found.append((unevenness + roughening[cut], upper, sign * jumps[:, cut]))
        return min(found, key=lambda step: step[0])[1:]

    def _is_shifted(self, index: int, raised: np.ndarray, size: float) -> bool:
        """Whether a date is a neighbour plus the offset, on dark and bright ground and in most bands."""
        others = np.flatnonzero(~raised)
        for other in others[np.argsort(np.abs(others - index), kind="stable")[:2]]:
            rises = np.array(
                [level[:, index] - level[:, other] for level in (self._dark, self._middle, self._bright)]
            )
            if np.mean(np.abs(rises / size - 1) < 0.2) >= 0.7:
                return True
        return False


def _is_near(values: np.ndarray, size: float, share: float) -> bool:
    return bool(np.abs(values / size - 1).max() < share)
