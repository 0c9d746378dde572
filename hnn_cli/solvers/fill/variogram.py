"""Fits a covariance in space and time to a single variable with gaps.

It is a linear model of coregionalisation (Goulard and Voltz 1992): a sum of products of a Matérn field in
space and an exponential correlation in time. So small eddies may last a day while the coast's pattern stays.
The weights are fitted to the cross-variograms of the dates, by least squares with none negative.
"""

from dataclasses import dataclass

import numpy as np

# Set on sea and land temperature and on NDVI: the fields of docs/methods/measurements.md.
LAGS = np.array([1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135])
"""In pixels. Those up to a quarter of the image's longer side are used."""
RANGES = 0.5 * 2.5 ** np.arange(7)
"""Of the Matérn fields, in pixels. Their smoothness is 1, as a thin plate's."""
MEMORIES = 1.0, 4.0, np.inf
"""Of the correlations in time, in usual steps between dates."""
PRIOR_PAIRS = 2000
"""A date's contrast is shrunk toward that of all dates as by so many pairs of pixels."""
LEAST_NUGGET = 1e-3
"""As a share of the variogram at its first lag."""
FREE_MEAN = 10.0
"""Multiplies the variance of a date's mean, which its clear part may not show well."""
MOST_PAIRS = 2**16


@dataclass(frozen=True)
class Covariance:
    """Diagonal in the cosine transform of each image, followed by a rotation across the dates."""

    contrast: np.ndarray
    """Each date's scale. The rest describes the dates after they are divided by it."""
    modes: np.ndarray
    """The orthogonal (dates, modes) rotation."""
    spectrum: np.ndarray
    """The (rows, cols, modes) variances."""


def _cross_variograms(cube: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (lags, dates, dates) mean products of differences between pixels, and their counts."""
    lines, sums, counts = np.s_[:: 1 + cube[..., 0].size // MOST_PAIRS], [], []
    for lag in lags:
        views = cube[lines], cube.swapaxes(0, 1)[lines]
        steps = np.vstack([(view[:, lag:] - view[:, :-lag]).reshape(-1, cube.shape[2]) for view in views])
        seen = np.isfinite(steps)
        steps, seen = np.where(seen, steps, 0), seen.astype(np.float32)
        sums.append(steps.T @ steps)
        counts.append(seen.T @ seen)
    pairs = np.array(counts, float)
    return np.array(sums) / np.maximum(pairs, 1), pairs


def _differences(lags: np.ndarray, length: int) -> np.ndarray:
    """Returns the (lags, frequencies) power that differences along an axis pass."""
    return 2 - 2 * np.cos(np.pi * np.outer(lags, np.arange(length)) / length)


def _spatial_models(shape: tuple[int, ...], lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (rows, cols, models) spectra of a nugget and the Matérn fields, and their variograms."""
    laplacian = _differences(LAGS[:1], shape[0]).T + _differences(LAGS[:1], shape[1])
    fields = [(1 + laplacian * reach**2) ** -2 for reach in RANGES[max(shape[:2]) >= RANGES]]
    spectra = np.stack([np.ones_like(laplacian), *fields], 2, dtype=np.float32)
    variograms = np.zeros((len(lags), spectra.shape[2]))
    pairs = np.array([(1 - lags / length).clip(0) for length in shape[:2]])
    for axis, share in enumerate(pairs / pairs.sum(0)):
        # The cosine of frequency 0 stands for half as many waves as the others.
        power = spectra.sum(1 - axis, float) - spectra.take(0, 1 - axis) / 2
        variograms += share[:, None] * _differences(lags, shape[axis]) @ power / laplacian.size
    return spectra, variograms


def fit_covariance(cube: np.ndarray, days: np.ndarray) -> Covariance | None:
    """Fits a (rows, cols, dates) cube with NaN in its gaps. Returns None if it shows no variation."""
    from scipy.optimize import nnls

    lags = LAGS[max(cube.shape[:2]) >= 4 * LAGS]
    found, pairs = _cross_variograms(cube, lags)
    own, own_pairs = (np.einsum("ltt->lt", each) for each in (found, pairs))
    usual = (own * own_pairs).sum(1) / np.maximum(own_pairs.sum(1), 1)
    if (shown := usual > 0).sum() < 2:
        return None
    lags, found, pairs, own, own_pairs, usual = (
        a[shown] for a in (lags, found, pairs, own, own_pairs, usual)
    )
    relative = (own / usual[:, None] * own_pairs).sum(0)
    contrast = np.sqrt((relative + PRIOR_PAIRS) / (own_pairs.sum(0) + PRIOR_PAIRS))
    found /= np.outer(contrast, contrast)

    steps = np.diff(np.unique(days))
    apart = np.abs(days[:, None] - days) / (np.median(steps) if len(steps) else 1)
    in_time = np.array([np.eye(len(days)), *(np.exp(-apart / memory) for memory in MEMORIES)])
    spectra, variograms = _spatial_models(cube.shape, lags)
    weights = np.sqrt(pairs / pairs.sum((1, 2), keepdims=True) / (1 + apart)) / usual[:, None, None]
    design = np.einsum("lj,kst,lst->lstjk", variograms, in_time, weights).reshape(weights.size, -1)
    norms = np.linalg.norm(design, axis=0)
    sills = nnls(design / norms, (found * weights).ravel(), maxiter=100 * len(norms))[0] / norms
    sills = sills.reshape(-1, len(in_time))

    # The eigenvectors of one exponential nearly diagonalise the others, as cosines do on regular dates.
    modes = np.linalg.eigh(in_time[2])[1]
    by_mode = sills @ np.einsum("si,kst,ti->ki", modes, in_time, modes)
    spectrum = spectra @ by_mode.astype(np.float32) + np.float32(LEAST_NUGGET * usual[0])
    spectrum[0, 0] *= FREE_MEAN
    return Covariance(contrast.astype(np.float32), modes.astype(np.float32), spectrum)
