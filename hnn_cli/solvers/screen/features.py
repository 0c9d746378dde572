"""What the classifier is told about a cell: its colour, and how its colour and texture differ from usual.

A cell is compared with its nearest trusted dates before and after. Trust is a weight from 0 to 1, so a
doubtful date counts in part, and no single decision can flip the verdict on its neighbours.
"""

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.screen.calibration import BLUE, NIR, ROLES
from hnn_cli.solvers.screen.cells import Cells, block_sums, repeated

# These only bring the features to a size of about 1. The weights were trained with them.
LOG_OFFSET = 0.04
"""Added to reflectance before its logarithm is taken, so that noise on water stays small."""
FAINT_HAZE = 0.01
FAINT_TEXTURE = 0.01
MEMORY_DAYS = 30
CLOUDY_RUN = 5
"""The first guess looks so many dates ahead and back for a clear view."""
FIRST_GUESS_HAZE = 0.04
LEAST_TRUST = 1e-3
"""With it, a cell that is doubted on every date still has a mean."""

FINE_FEATURES, COARSE_FEATURES = 29, 10
_RECENCY = len(ROLES)
_VISIBLE_AND_INFRARED = np.s_[BLUE : NIR + 1 : NIR - BLUE]


def first_trust(cells: Cells) -> np.ndarray:
    """Trusts a cell as far as its blue is no brighter than on the darkest dates before it or after it."""
    blue = np.where(cells.seen, cells.reflectance[:, BLUE], np.float32(np.nan))
    before, after = np.full((2, *blue.shape), np.nan, np.float32)
    dates = cells.dates_seen
    for place, date in enumerate(dates):
        for lowest, others in (before, dates[:place][-CLOUDY_RUN:]), (after, dates[place + 1 :][:CLOUDY_RUN]):
            if len(others):
                lowest[date] = np.fmin.reduce(blue[others])
    excess = np.fmax(blue - np.fmax(before, after), 0) / np.float32(FIRST_GUESS_HAZE)
    return cells.seen / (1 + np.square(np.square(excess)))


def trust_of(odds: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Turns log-odds of cloud into a weight, which falls from 1 at a probability of 0.1 to 0 at 0.6."""
    return seen * np.square(np.clip(0.2 - np.tanh(odds / 2), 0, 1))


class Features:
    """The references of every date, from which `of` computes one date's features."""

    def __init__(self, cells: Cells, trust: np.ndarray, backend: Backend) -> None:
        """`trust` is (dates, rows, cols), and 0 where a cell is not seen."""
        self._cells, self._trust = cells, trust
        dates, roles, rows, cols = cells.reflectance.shape
        self._logs = np.empty_like(cells.reflectance)
        self._sides = np.empty((2, dates, roles + 1, rows, cols), np.float32)
        """Before and after: the logarithms on the nearest trusted dates, and how recent those are."""
        self._adjacent = np.empty((2, dates, rows, cols), np.float32)
        """The logarithm of blue on the nearest seen dates, trusted or not. Snow lasts, and cloud does not."""
        self._mean = np.empty((roles, rows, cols), np.float32)
        self._variability = np.zeros((2, rows, cols), np.float32)
        backend.map(lambda strip: self._sweep(strip, trust[:, strip]), backend.spans(rows, 16 * cols))

    def _sweep(self, strip: slice, trust: np.ndarray) -> None:
        cells = self._cells
        seen, logs = cells.seen[:, strip], self._logs[:, :, strip]
        dates = cells.dates_seen
        np.log(cells.reflectance[:, :, strip] + np.float32(LOG_OFFSET), out=logs)
        weights = trust + np.float32(LEAST_TRUST) * seen
        total = weights.sum(0) + np.float32(1e-9)
        self._mean[:, strip] = mean = np.einsum("tbyx,tyx->byx", logs, weights) / total
        for side, order in enumerate((dates, dates[::-1])):
            state, adjacent = np.concatenate([mean, np.zeros_like(mean[:1])]), mean[BLUE].copy()
            for date, previous in zip(order, [*order[:1], *order], strict=False):
                state[_RECENCY] *= np.float32(
                    np.exp(-abs(cells.days[date] - cells.days[previous]) / MEMORY_DAYS)
                )
                self._sides[side, date, :, strip], self._adjacent[side, date, strip] = state, adjacent
                step = logs[date] - state[:_RECENCY]
                step *= trust[date]
                state[:_RECENCY] += step
                state[_RECENCY] += trust[date] * (1 - state[_RECENCY])
                np.copyto(adjacent, logs[date, BLUE], where=seen[date])
                self._variability[:, strip] += np.abs(step[_VISIBLE_AND_INFRARED])
        self._variability[:, strip] = np.sqrt(self._variability[:, strip] / (total + 0.5))

    def of(self, date: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the (features, rows, cols) of a date's cells, and those of its blocks of 2 × 2 cells."""
        cells, logs, (before, after) = self._cells, self._logs[date], self._sides[:, date]
        seen = cells.seen[date].astype(np.float32)
        fine = np.empty((FINE_FEATURES, *seen.shape), np.float32)
        np.add(logs, 2, out=fine[:4])
        np.subtract(logs, before[:_RECENCY], out=fine[4:8])
        np.subtract(logs, after[:_RECENCY], out=fine[8:12])
        np.subtract(logs[_VISIBLE_AND_INFRARED], self._mean[_VISIBLE_AND_INFRARED], out=fine[12:14])
        np.subtract(logs[BLUE], self._adjacent[:, date], out=fine[14:16])
        fine[4:16] *= 2
        # Haze adds light, so it also shows in a difference, on a scale that does not saturate.
        blue = cells.reflectance[date, BLUE] + np.float32(LOG_OFFSET)
        added = (blue - np.exp(np.maximum(before[BLUE], after[BLUE]))) / np.float32(FAINT_HAZE)
        darkening = -np.maximum(fine[4 + NIR], fine[8 + NIR])
        fine[16], fine[17] = _compressed(added), 2 * darkening.clip(0, 1)
        fine[18], fine[19] = before[_RECENCY], after[_RECENCY]
        fine[20:22] = 2 * self._variability
        fine[22] = 4 * _detail(logs[BLUE][None], seen)[0]
        # Air and light change a whole date evenly, and a cloud does not.
        usual = (before[_VISIBLE_AND_INFRARED] + after[_VISIBLE_AND_INFRARED]) / 2
        changes = np.stack([(blue - np.exp(usual[0])) / np.float32(FAINT_HAZE), 10 * (logs[NIR] - usual[1])])
        weights = self._trust[date] + np.float32(0.02) * seen
        fine[23:25] = _compressed(2 * (changes - wide_mean(changes, weights)))
        fine[:25] *= seen
        fine[25:] = cells.states[date]
        return fine, self._texture(date, seen)

    def added_light(self, date: int) -> np.ndarray:
        """Returns by how much each band of a date exceeds the brighter of its two references."""
        brighter = np.exp(self._sides[:, date, :_RECENCY].max(0)) - np.float32(LOG_OFFSET)
        return self._cells.reflectance[date] - brighter

    def references(self, date: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns how far a date's two references differ in log near infrared, and how recent both are."""
        before, after = self._sides[:, date]
        return np.abs(before[NIR] - after[NIR]), before[_RECENCY] * after[_RECENCY]

    def _texture(self, date: int, seen: np.ndarray) -> np.ndarray:
        """Compares the date's fine pattern with the references': cloud weakens it, snow strengthens it."""
        own, before, after = (
            logs[_VISIBLE_AND_INFRARED] for logs in (self._logs[date], *self._sides[:, date])
        )
        details = _detail(np.concatenate([own, (before + after) / 2, self._adjacent[:, date]]), seen)
        own, others = details[[0, 1, 0, 0]], details[2:]
        moments = _smoothed(block_sums(np.concatenate([np.square(details), own * others])))
        energies, shared = moments[:6] + np.float32(64 * FAINT_TEXTURE**2), moments[6:]
        correlations = 2 * shared / np.sqrt(energies[[0, 1, 0, 0]] * energies[2:])
        levels = np.log(energies / np.float32(64 * FAINT_TEXTURE**2)) / 2
        return np.concatenate([correlations, levels[:2] / 2, levels[[0, 1, 0, 0]] - levels[2:]])


def _compressed(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log(1 + np.abs(values)), values)


def wide_mean(images: np.ndarray, weights: np.ndarray, blurs: int = 3) -> np.ndarray:
    """Returns the weighted mean around each cell, over a width of about 11 cells × the root of `blurs`."""
    sums = block_sums(block_sums(np.concatenate([images * weights, weights[None]])))
    for _ in range(blurs):
        sums = _smoothed(sums)
    return repeated(
        repeated(sums[:-1] / (sums[-1] + np.float32(1e-6)), block_sums(weights).shape), weights.shape
    )


def _smoothed(images: np.ndarray) -> np.ndarray:
    """Filters the last two axes by [1, 2, 1], with zeros beyond the border."""
    tall = 2 * images
    tall[..., 1:, :] += images[..., :-1, :]
    tall[..., :-1, :] += images[..., 1:, :]
    wide = 2 * tall
    wide[..., 1:] += tall[..., :-1]
    wide[..., :-1] += tall[..., 1:]
    return wide


def _detail(images: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Subtracts from each seen cell the mean of the seen cells around it."""
    images = images * seen
    return images - _smoothed(images) * (seen / np.maximum(_smoothed(seen), 1))
