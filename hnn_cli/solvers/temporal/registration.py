"""Finds how far each date lies off the common frame of a series, to a fraction of a pixel.

Each date's fine pattern is correlated with the sum of all others, which are aligned in turn. The peak is
found on a fine grid by a matrix Fourier transform (Guizar-Sicairos, Thurman and Fienup 2008). A cloud that
the mask missed has no pattern in common with the land, so it lowers the peak without moving it.
"""

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from hnn_cli.solvers.interpolate import zero_missing
from hnn_cli.solvers.problem import nan_quantile

# Set on shifts planted in the ten series of docs/methods/measurements.md.
GRADIENT, DETAIL, CONTRAST = 0.5, 1.5, 4.0
"""Gaussian widths in pixels: of the gradients, of the blur that is taken off, and of the local contrast."""
LEAST_CONTRAST = 0.3
"""As a share of the window's median. It keeps the noise of flat water from counting as much as land."""
DETAIL_WEIGHT = 0.7
"""Of the bands' signed detail, against their edges."""
SOFTENING = 0.5
"""The Gaussian width that damps the highest frequencies, which are aliased and so do not shift."""
ROUNDS = 2
MOST_ERROR = 0.07
"""A shift with a larger standard error, in pixels, is unsure."""
LEAST_PEAK = 6.0
"""So is one whose peak rises fewer deviations above the correlation at all lags."""
LEAST_LEAD = 1.3
"""So is one whose peak is not so many times its deepest trough."""

_GRID_STEP = 0.025


def _local_mean(image: np.ndarray, seen: np.ndarray, width: float) -> np.ndarray:
    total, weight = (
        ndimage.gaussian_filter(each, width, mode="constant", axes=(0, 1), truncate=3)
        for each in (image * seen, seen.astype(np.float32))
    )
    return total / np.maximum(weight, 1e-6)


def _local_energy(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    energy = _local_mean(squares, seen, CONTRAST)
    usual = nan_quantile(np.where(seen, energy, np.nan).reshape(-1, *seen.shape[2:]).T, 0.5).T
    return energy + LEAST_CONTRAST * zero_missing(usual) + np.float32(1e-10)


def pattern(values: np.ndarray) -> np.ndarray:
    """Returns the fine pattern of a (rows, cols, bands, dates) window, with two more bands. Gaps become 0.

    The first are each band's detail at unit contrast, which tells a tree from the far edge of its shadow.
    The last two are the squared complex gradient, in which an edge is alike whichever side is brighter.
    """
    seen, values = np.isfinite(values), zero_missing(values)
    values /= np.abs(values).max((0, 1)) + np.float32(1e-30)
    detail, smooth = values - _local_mean(values, seen, DETAIL), _local_mean(values, seen, GRADIENT)
    seen = ndimage.minimum_filter(seen, 3, mode="constant", axes=(0, 1))
    detail *= DETAIL_WEIGHT * seen / np.sqrt(_local_energy(np.square(detail), seen))

    down, across = (ndimage.correlate1d(smooth, [-1, 0, 1], axis) for axis in (0, 1))
    weight = seen / _local_energy(down**2 + across**2, seen) / seen.shape[2] ** 0.5
    edges = np.stack([((down**2 - across**2) * weight).sum(2), (2 * down * across * weight).sum(2)], 2)
    seen = np.asarray(seen.any(2, keepdims=True))
    return np.concatenate([detail, (edges - _local_mean(edges, seen, DETAIL)) * seen], 2, dtype=np.float32)


class _Correlation:
    """Evaluates the correlation of two images at any lag, from their cross-spectrum."""

    def __init__(self, shape: tuple[int, int], reach: int) -> None:
        self.shape, self._reach = shape, reach
        self._down, self._across = 2 * np.pi * fft.fftfreq(shape[0]), 2 * np.pi * fft.rfftfreq(shape[1])
        self._waves = np.stack(np.meshgrid(self._down, self._across, indexing="ij"))
        self._softening = np.exp(-np.square(SOFTENING * self._waves).sum(0))
        # Each column of a real transform but the first stands for two.
        self._softening[:, 1:] *= 2

    def ramp(self, shift: np.ndarray) -> np.ndarray:
        """Returns the factor by which a spectrum becomes that of image(place + shift)."""
        return np.exp(1j * np.tensordot(shift, self._waves, 1)).astype(np.complex64)

    def _surface(self, cross: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        left, right = np.exp(1j * np.outer(rows, self._down)), np.exp(1j * np.outer(self._across, cols))
        return (left @ cross @ right).real

    def peak(self, own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns the (rows, cols) lag between two stacks of spectra, and whether it is sure."""
        cross = np.einsum("iyx,iyx->yx", own, others.conj()) * self._softening
        lags = np.arange(-self._reach, self._reach + 0.1, 0.25)
        coarse = self._surface(cross, lags, lags)
        lag = lags[list(np.unravel_index(coarse.argmax(), coarse.shape))]
        lags = np.arange(-0.25, 0.26, _GRID_STEP)
        fine = self._surface(cross * self.ramp(lag), lags, lags)
        lag += lags[list(np.unravel_index(fine.argmax(), fine.shape))]
        if fine.max() <= -LEAST_LEAD * coarse.min() or np.abs(lag).max() >= self._reach:
            return lag, False

        cross *= self.ramp(lag)
        curvature = np.linalg.eigvalsh(np.einsum("iyx,jyx,yx->ij", self._waves, self._waves, cross.real))[0]
        shared = np.einsum("iyx,iyx->yx", others, others.conj()).real * self._softening
        # By Parseval's theorem, this gives the deviations that the unshared pattern adds to the correlation.
        power = np.square(np.abs(cross - shared * fine.max() / shared.sum())) / 2
        noise, slope = np.sqrt(power.sum()), np.sqrt((power * np.square(self._waves)).sum((1, 2)).max())
        return lag, bool(fine.max() > LEAST_PEAK * noise and slope < MOST_ERROR * curvature)


def find_shifts(patterns: list[np.ndarray], reach: int) -> np.ndarray:
    """Returns the (dates, 2) rows and columns by which each date's land lies further down and right.

    The common frame is the median of the dates. A date is NaN if its shift is unsure, or beyond `reach`.

    Args:
        patterns: From `pattern`, of windows of one shape. The list is emptied, to save memory.
    """
    rows, cols, bands, dates = patterns[0].shape
    correlation = _Correlation((rows + reach, cols + reach), reach)
    spectra = np.empty((dates, len(patterns) * bands, rows + reach, (cols + reach) // 2 + 1), np.complex64)
    for first in range(0, spectra.shape[1], bands):
        spectra[:, first : first + bands] = fft.rfft2(patterns.pop().transpose(3, 2, 0, 1), correlation.shape)

    # The sum starts from the date that agrees best with its neighbours, and grows outward from it.
    agreement = [np.abs(np.einsum("iyx,iyx->yx", a, b.conj())).sum() for a, b in pairwise(spectra)]
    order = np.argsort(np.abs(np.arange(dates) - np.argmax(agreement or [0])), kind="stable")
    shifts, sure, total = np.zeros((dates, 2)), np.zeros(dates, bool), spectra[order[0]].copy()
    for date in order[1:]:
        shifts[date], _ = correlation.peak(spectra[date], total)
        total += spectra[date] * correlation.ramp(shifts[date])
    for _ in range(ROUNDS):
        for date in order:
            total -= spectra[date] * correlation.ramp(shifts[date])
            shifts[date], sure[date] = correlation.peak(spectra[date], total)
            total += spectra[date] * correlation.ramp(shifts[date])
        if sure.sum() < 2:
            continue
        frame = np.median(shifts[sure], 0)
        shifts, total = shifts - frame, total * correlation.ramp(-frame)
    sure &= (sure.sum() >= 2) & (np.abs(shifts).max(1) <= reach)
    return np.where(sure[:, None], shifts, np.nan)
