"""Finds the shift of each date against the common frame of a series, to a fraction of a pixel."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from hnn_cli.solvers.interpolate import zero_missing
from hnn_cli.solvers.numerics import nan_quantile


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the registration.

    They were set on shifts planted in the ten series of docs/methods/measurements.md. Widths are those of
    Gaussian filters, in pixels.
    """

    gradient_width: float = 0.5
    """The width of the smoothing before gradients are taken."""
    detail_width: float = 1.5
    """The width of the local mean that is subtracted to leave the detail."""
    contrast_width: float = 4.0
    """The width over which the local contrast is measured."""
    least_contrast: float = 0.3
    """The floor on the contrast, as a share of its median. It keeps the noise of water from counting."""
    detail_weight: float = 0.7
    """The weight of the bands' signed detail against their edges."""
    softening: float = 0.5
    """The width that damps the highest frequencies, which are aliased and so do not shift."""
    largest_error: float = 0.07
    """A shift with a larger standard error, in pixels, is rejected."""
    least_peak: float = 6.0
    """So is one whose peak is fewer standard deviations of the correlation's noise."""
    least_lead: float = 1.3
    """So is one whose peak is not so many times as high as the deepest trough is low."""


TUNING = Tuning()

# Limits on cost
ROUNDS = 2
_GRID_STEP = 0.025


def _local_mean(image: np.ndarray, seen: np.ndarray, width: float) -> np.ndarray:
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant", axes=(0, 1), truncate=3)
    return blur(image * seen) / np.maximum(blur(seen.astype(np.float32)), 1e-6)


def _local_energy(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    energy = _local_mean(squares, seen, TUNING.contrast_width)
    usual = nan_quantile(np.where(seen, energy, np.nan).reshape(-1, *seen.shape[2:]).T, 0.5).T
    return energy + TUNING.least_contrast * zero_missing(usual) + np.float32(1e-10)


def pattern(values: np.ndarray) -> np.ndarray:
    """Returns the (rows, cols, bands + 2, dates) fine pattern of a window, which is 0 in its gaps.

    `values` is (rows, cols, bands, dates), with NaN in its gaps. The first bands of the result are each
    band's detail at unit contrast, which tells a tree from the far edge of its shadow. The last two are the
    squared complex gradient, in which an edge looks the same whichever side is brighter.
    """
    seen, values = np.isfinite(values), zero_missing(values)
    values /= np.abs(values).max((0, 1)) + np.float32(1e-30)
    detail = values - _local_mean(values, seen, TUNING.detail_width)
    smooth = _local_mean(values, seen, TUNING.gradient_width)
    seen = ndimage.minimum_filter(seen, 3, mode="constant", axes=(0, 1))
    detail *= TUNING.detail_weight * seen / np.sqrt(_local_energy(np.square(detail), seen))

    down, across = (ndimage.correlate1d(smooth, [-1, 0, 1], axis) for axis in (0, 1))
    weight = seen / _local_energy(down**2 + across**2, seen) / seen.shape[2] ** 0.5
    edges = np.stack([((down**2 - across**2) * weight).sum(2), (2 * down * across * weight).sum(2)], 2)
    seen = np.asarray(seen.any(2, keepdims=True))
    edges = (edges - _local_mean(edges, seen, TUNING.detail_width)) * seen
    return np.concatenate([detail, edges], 2, dtype=np.float32)


class _Correlation:
    """Evaluates the correlation of two images at any lag, from their cross-spectrum."""

    def __init__(self, shape: tuple[int, int], reach: int) -> None:
        self.shape, self._reach = shape, reach
        self._down, self._across = 2 * np.pi * fft.fftfreq(shape[0]), 2 * np.pi * fft.rfftfreq(shape[1])
        self._waves = np.stack(np.meshgrid(self._down, self._across, indexing="ij"))
        self._softening = np.exp(-np.square(TUNING.softening * self._waves).sum(0))
        # Each column of a real transform but the first stands for two.
        self._softening[:, 1:] *= 2

    def phase_ramp(self, shift: np.ndarray) -> np.ndarray:
        """Returns the factor that turns the spectrum of image(x) into that of image(x + shift)."""
        return np.exp(1j * np.tensordot(shift, self._waves, 1)).astype(np.complex64)

    def _surface(self, cross: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        left, right = np.exp(1j * np.outer(rows, self._down)), np.exp(1j * np.outer(self._across, cols))
        return (left @ cross @ right).real

    def peak(self, own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns the lag in rows and columns between two stacks of spectra, and whether it is reliable."""
        cross = np.einsum("iyx,iyx->yx", own, others.conj()) * self._softening
        lags = np.arange(-self._reach, self._reach + 0.1, 0.25)
        coarse = self._surface(cross, lags, lags)
        lag = lags[list(np.unravel_index(coarse.argmax(), coarse.shape))]
        lags = np.arange(-0.25, 0.26, _GRID_STEP)
        fine = self._surface(cross * self.phase_ramp(lag), lags, lags)
        lag += lags[list(np.unravel_index(fine.argmax(), fine.shape))]
        if fine.max() <= -TUNING.least_lead * coarse.min() or np.abs(lag).max() >= self._reach:
            return lag, False

        cross *= self.phase_ramp(lag)
        curvature = np.linalg.eigvalsh(np.einsum("iyx,jyx,yx->ij", self._waves, self._waves, cross.real))[0]
        shared = np.einsum("iyx,iyx->yx", others, others.conj()).real * self._softening
        # By Parseval's theorem, this gives the deviations that the unshared pattern adds to the correlation.
        power = np.square(np.abs(cross - shared * fine.max() / shared.sum())) / 2
        noise, slope = np.sqrt(power.sum()), np.sqrt((power * np.square(self._waves)).sum((1, 2)).max())
        is_high = fine.max() > TUNING.least_peak * noise
        return lag, bool(is_high and slope < TUNING.largest_error * curvature)


def find_shifts(patterns: list[np.ndarray], reach: int) -> np.ndarray:
    """Finds the shift of each date, by correlating its pattern p with the sum of all other dates.

        shift[date] = argmax over s of Σ p[date](x + s) · p[other](x + shift[other]),

    summed over the pixels x and the other dates, which are aligned in turn. The peak is located on a fine
    grid by a matrix Fourier transform (Guizar-Sicairos, Thurman and Fienup 2008). Unlike theirs, ours has no
    single reference image, correlates contrast-normalised patterns, and rejects unreliable peaks. A cloud
    that the mask missed shares no pattern with the land, so it lowers the peak without moving it.

    Args:
        patterns: The results of `pattern` for windows of one shape. The list is emptied, to save memory.
        reach: The largest shift to look for, in pixels.

    Returns:
        The (dates, 2) rows and columns by which each date lies further down and right than the median date.
        They are NaN where the shift is unreliable or exceeds `reach`.
    """
    rows, cols, bands, dates = patterns[0].shape
    correlation = _Correlation((rows + reach, cols + reach), reach)
    spectra = np.empty((dates, len(patterns) * bands, rows + reach, (cols + reach) // 2 + 1), np.complex64)
    for first in range(0, spectra.shape[1], bands):
        spectra[:, first : first + bands] = fft.rfft2(patterns.pop().transpose(3, 2, 0, 1), correlation.shape)

    # The sum starts from the date that agrees best with its neighbours, and grows outward from it.
    agreement = [np.abs(np.einsum("iyx,iyx->yx", a, b.conj())).sum() for a, b in pairwise(spectra)]
    order = np.argsort(np.abs(np.arange(dates) - np.argmax(agreement or [0])), kind="stable")
    shifts, reliable, total = np.zeros((dates, 2)), np.zeros(dates, bool), spectra[order[0]].copy()
    for date in order[1:]:
        shifts[date], _ = correlation.peak(spectra[date], total)
        total += spectra[date] * correlation.phase_ramp(shifts[date])
    for _ in range(ROUNDS):
        for date in order:
            total -= spectra[date] * correlation.phase_ramp(shifts[date])
            shifts[date], reliable[date] = correlation.peak(spectra[date], total)
            total += spectra[date] * correlation.phase_ramp(shifts[date])
        if reliable.sum() < 2:
            continue
        frame = np.median(shifts[reliable], 0)
        shifts, total = shifts - frame, total * correlation.phase_ramp(-frame)
    reliable &= (reliable.sum() >= 2) & (np.abs(shifts).max(1) <= reach)
    return np.where(reliable[:, None], shifts, np.nan)
