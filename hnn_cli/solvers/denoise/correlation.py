"""Noise that neighbouring channels or pixels share, and noise that grows with brightness.

Across channels it is an autoregression of low order, which is covariance selection (Dempster 1972) for a
banded precision matrix. It is fitted by EM beside a signal of low rank, as in factor analysis.
"""

import math
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.linalg import noise_edge, principal_axes, steadied
from hnn_cli.solvers.noise_model import REACH

LONGEST_RUN = 320
"""More channels are taken in runs, so that time grows with their number and not with its cube."""
QUIETEST = 1e-3
"""The least deviation of noise, in deviations of its channel."""
FEWEST_CHANNELS = 24
"""With fewer, the signal's own likeness between neighbours cannot be told from the noise's."""
ORDER, EM_STEPS = 6, 10
EDGE_MARGIN = 1.2
"""The autoregression fits only roughly, so noise passes the Marchenko–Pastur edge by so much."""
LOADING = 1e-7
"""Keeps the autoregression solvable where channels are copies of each other."""
LEAST_PARTIAL = 0.15
"""Of the partial correlation with the next channel, less that with the one after. White noise gives 0."""
LEAST_PIXEL_CORRELATION = 0.06
MOST_AT_REACH = 0.15
"""Resampling does not reach so far in both directions; ground does."""
SPECTRUM_SIDE, SPECTRUM_FLOOR = 32, 0.02
GROWTH_PROOF = 3
"""In standard errors, in the median channel."""
DARKEST = 0.05
"""The least variance of an entry, as a share of its channel's mean variance."""


def regression_variances(covariance: np.ndarray, samples: float) -> np.ndarray:
    """The variance left of each channel after regression on as many others as the samples allow."""
    size = len(covariance)
    left = np.empty(size)
    for run in np.array_split(
        np.arange(size), min(size, math.ceil(max(3 * size / samples, size / LONGEST_RUN)))
    ):
        variances, axes = principal_axes(covariance[np.ix_(run, run)])
        precision = axes**2 @ (1 / (variances + QUIETEST**2))
        left[run] = 1 / max(1 - len(run) / samples, 1 / samples) / precision
    return left


def are_channels_correlated(covariance: np.ndarray) -> bool:
    """Signal of low rank raises the partial correlations at all small lags alike; shared noise the first."""
    precision = np.linalg.inv(covariance)
    scale = np.sqrt(np.abs(precision.diagonal()))
    partial = -precision / np.outer(scale, scale)
    return bool(np.median(partial.diagonal(1)[1:] - partial.diagonal(2)) > LEAST_PARTIAL)


def _autoregressive_whitener(covariance: np.ndarray) -> np.ndarray:
    """The rows take from each channel what the few before it predict, and scale the rest to variance 1."""
    size = len(covariance)
    order = min(ORDER, size // 8)
    padded = np.eye(size + order)
    padded[order:, order:] = steadied(covariance, LOADING)
    windows = np.arange(size)[:, None] + np.arange(order + 1)
    rows = np.linalg.inv(padded[windows[:, :, None], windows[:, None]])[:, -1]
    whitener = np.zeros((size, size + order))
    np.put_along_axis(whitener, windows, rows / np.sqrt(rows[:, -1:]), 1)
    return whitener[:, order:]


def channel_covariance(covariance: np.ndarray, samples: float, start: np.ndarray) -> np.ndarray:
    """The noise's part of a covariance. `start` holds rough deviations."""
    size = len(covariance)
    whitener, edge = np.diag(1 / start), noise_edge(size, samples)
    for step in range(EM_STEPS):
        variances, axes = principal_axes(whitener @ covariance @ whitener.T)
        most = size // (4 if step else 10)
        rank = min(most, int((variances > EDGE_MARGIN * edge).sum()))
        # Along the signal's axes the noise is hidden, and is expected to be as the model says.
        variances[:rank] = 1 if step else variances[rank]
        coloured = np.linalg.solve(whitener, axes)
        whitener = _autoregressive_whitener(coloured * variances @ coloured.T)
    return np.linalg.inv(whitener.T @ whitener)


def pixel_correlation(noise: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """The autocorrelation of (rows, cols, few) images of noise, 0 where unseen; None if there is none."""
    if min(seen.shape) < 4 * REACH:
        return None
    shape, lags = [-(-(side + REACH) // 16) * 16 for side in seen.shape], np.arange(-REACH, REACH + 1)

    def products(images: np.ndarray) -> np.ndarray:
        power = np.square(np.abs(np.fft.rfft2(images, shape))).sum(0)
        return np.fft.irfft2(power, shape)[np.ix_(lags, lags)]

    covariance = products(np.moveaxis(noise, 2, 0)) / np.maximum(products(seen[None] * 1.0), 1)
    correlation = covariance / (covariance[REACH, REACH] + 1e-30)
    if min(correlation[0, REACH], correlation[REACH, 0]) > MOST_AT_REACH:
        return None
    return correlation if np.sort(np.abs(correlation), None)[-2] > LEAST_PIXEL_CORRELATION else None


@dataclass(frozen=True)
class PixelSpectrum:
    """The power of the noise by spatial frequency, with mean 1."""

    power: np.ndarray

    @classmethod
    def of(cls, correlation: np.ndarray | None) -> "PixelSpectrum":
        if correlation is None:
            return cls(np.ones((SPECTRUM_SIDE, SPECTRUM_SIDE)))
        centred = np.roll(np.pad(correlation, (0, SPECTRUM_SIDE - len(correlation))), -REACH, (0, 1))
        power = np.maximum(np.fft.fft2(centred).real, SPECTRUM_FLOOR)
        return cls(power / power.mean())

    @property
    def redundancy(self) -> float:
        """So many pixels tell as much about a covariance as one independent pixel."""
        return float(np.mean(self.power**2))

    def subband_shares(self, levels: int) -> list[float]:
        """The share of the variance in each subband of the undecimated Haar transform, in its order."""
        frequency, left, shares = np.arange(SPECTRUM_SIDE) * np.pi / SPECTRUM_SIDE, self.power, []
        for level in range(levels):
            low = np.cos(frequency * 2**level) ** 2
            high = 1 - low
            shares += [
                float(down @ left @ across) for down, across in ((low, high), (high, low), (high, high))
            ]
            left = left * np.outer(low, low)
        return [share / self.power.size for share in (*shares, float(left.sum()))]

    def in_patch(self, side: int) -> np.ndarray:
        """The covariance between the pixels of a square, row by row."""
        y, x = np.divmod(np.arange(side * side), side)
        return np.fft.ifft2(self.power).real[y[:, None] - y, x[:, None] - x]


def variance_growth(misfit: np.ndarray, fit: np.ndarray, valid: np.ndarray) -> np.ndarray | None:
    """The slope of variance against brightness, from (samples, channels); None unless most show it."""
    squares = np.square(misfit, dtype=np.float64) * valid
    squares /= squares.sum(0) / np.maximum(valid.sum(0), 1) + 1e-30
    level, slope = np.ones(fit.shape[1]), np.zeros(fit.shape[1])
    for _ in range(4):
        expected = np.maximum(level + slope * fit, DARKEST)
        weights, capped = valid / expected**2, np.minimum(squares, 16 * expected)
        count = weights.sum(0) + 1e-30
        centre = (weights * fit).sum(0) / count
        inertia = (weights * (fit - centre) ** 2).sum(0) + 1e-30
        slope = np.maximum((weights * (fit - centre) * capped).sum(0) / inertia, 0)
        level = (weights * capped).sum(0) / count - slope * centre
    # A squared Gaussian has twice its mean squared as its variance.
    if np.median(slope * np.sqrt(inertia / 2)) < GROWTH_PROOF:
        return None
    return slope / np.maximum(level, DARKEST)
