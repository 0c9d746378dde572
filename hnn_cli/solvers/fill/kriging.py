"""Kriging of a single variable in space and time, with a covariance fitted to its variograms."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from hnn_cli.solvers.interpolate import doubled, halved, zero_missing


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the kriging.

    They were set on sea and land temperature and on NDVI: the five fields of docs/methods/measurements.md.
    """

    lags: tuple[int, ...] = 1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135
    """The lags of the variograms, in pixels. Those up to a quarter of the image's longer side are used."""
    ranges: tuple[float, ...] = tuple(0.5 * 2.5 ** np.arange(7))
    """The ranges of the Matérn models, in pixels. Their smoothness is 1, like a thin-plate spline's."""
    time_scales: tuple[float, ...] = 1.0, 4.0, np.inf
    """The time scales of the exponential correlations, in median intervals between dates."""
    prior_pairs: int = 2000
    """A date's contrast is shrunk toward that of all dates, with the weight of so many pairs of pixels."""
    least_nugget: float = 1e-3
    """The floor on the nugget, as a share of the variogram at its first lag."""
    mean_inflation: float = 10.0
    """The factor on the variance of a date's mean, which its observed part may not show well."""
    gap_power: int = 16
    """The preconditioner weights a coarse cell by its share of missing pixels to this power."""


TUNING = Tuning()

# Limits on cost
ITERATIONS, MOST_ITERATIONS = 20, 40
"""Conjugate gradients run the first number on the finest grid, and twice as many on each coarser one."""
TOLERANCE = 1e-7
"""They stop at this share of the first squared residual."""
WINDOW, WINDOW_MARGIN = 32, 4
"""A long series is kriged in runs of so many dates, each with so many more on both sides."""
COARSEST = 8
MOST_PAIRS = 2**16


def krige(cube: np.ndarray, days: np.ndarray, threads: int) -> np.ndarray:
    """Returns the kriging estimate of a single variable, from all of its observed pixels at once.

    The estimate is the conditional mean of a Gaussian random field. It minimises xᵀC⁻¹x over the missing
    entries, where C is a linear model of coregionalisation (Goulard and Voltz 1992):

        C(distance, time) = Σ sill[j, k] · matern_j(distance) · exp(−|time| / scale_k).

    So small eddies may last for a day while the pattern of a coast stays. Ours ties the dates together
    through a few time scales, where theirs fits free matrices, and uses no search neighbourhood. Conjugate
    gradients solve the whole system from coarse grids to fine ones, with the multilevel preconditioner of
    Bramble, Pasciak and Xu (1990).

    Args:
        cube: (rows, cols, dates) float32, with NaN in its gaps.
        days: The (dates,) time of each date in days, in any order.
        threads: How many threads the cosine transforms may use.

    Returns:
        The (rows, cols, dates) estimate. It is NaN on dates without any value, and where the values are too
        few or too uniform to fit a covariance.
    """
    order, estimate = np.argsort(days, kind="stable"), cube.copy()
    order = order[np.isfinite(cube).any((0, 1))[order]]
    for first, last in pairwise(np.linspace(0, len(order), -(-len(order) // WINDOW) + 1).astype(int)):
        start = max(first - WINDOW_MARGIN, 0)
        dates = order[start : last + WINDOW_MARGIN]
        found = _krige_window(cube[..., dates], days[dates], threads)
        estimate[..., order[first:last]] = found[..., first - start : last - start]
    return estimate


def _krige_window(cube: np.ndarray, days: np.ndarray, threads: int) -> np.ndarray:
    """Kriges a run of dates with one covariance."""
    rows, cols = cube.shape[:2]
    mean = np.nanmean(cube, (0, 1), np.float64).astype(np.float32)
    # The padding is missing too. It gives the three finest grids lengths that transform quickly.
    padding = [(0, 4 * fft.next_fast_len(-(-length // 4), real=True) - length) for length in (rows, cols)]
    cube = np.pad(cube - mean, [*padding, (0, 0)], constant_values=np.nan)
    if (covariance := fit_covariance(cube, days)) is None:
        return np.full_like(cube[:rows, :cols], np.nan)
    count, total = np.isfinite(cube).astype(np.float32), zero_missing(cube) / covariance.contrast
    found = _conditional_mean(total, count, 1 / covariance.spectrum, covariance.modes, ITERATIONS, threads)
    return found[:rows, :cols] * covariance.contrast + mean


@dataclass(frozen=True)
class Covariance:
    """Describes a covariance that is diagonal after a 2-D cosine transform and a rotation of the dates."""

    contrast: np.ndarray
    """The (dates,) scale of each date. The other fields describe the dates after division by it."""
    modes: np.ndarray
    """The orthogonal (dates, modes) rotation."""
    spectrum: np.ndarray
    """The (rows, cols, modes) variances."""


def _cross_variograms(cube: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (lags, dates, dates) mean products of differences between pixels, and their counts."""
    lines, sums, counts = np.s_[:: 1 + cube[..., 0].size // MOST_PAIRS], [], []
    for lag in lags:
        views = cube[lines], cube.swapaxes(0, 1)[lines]
        changes = np.vstack([(view[:, lag:] - view[:, :-lag]).reshape(-1, cube.shape[2]) for view in views])
        seen = np.isfinite(changes)
        changes, seen = np.where(seen, changes, 0), seen.astype(np.float32)
        sums.append(changes.T @ changes)
        counts.append(seen.T @ seen)
    pairs = np.array(counts, float)
    return np.array(sums) / np.maximum(pairs, 1), pairs


def _differences(lags: np.ndarray, length: int) -> np.ndarray:
    """Returns the (lags, frequencies) power response of differencing along an axis of this length."""
    return 2 - 2 * np.cos(np.pi * np.outer(lags, np.arange(length)) / length)


def _spatial_models(shape: tuple[int, ...], lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (rows, cols, models) spectra of a nugget and the Matérn models, and their variograms."""
    laplacian = _differences(np.array([1]), shape[0]).T + _differences(np.array([1]), shape[1])
    matern = [(1 + laplacian * reach**2) ** -2 for reach in TUNING.ranges if reach <= max(shape[:2])]
    spectra = np.stack([np.ones_like(laplacian), *matern], 2, dtype=np.float32)
    variograms = np.zeros((len(lags), spectra.shape[2]))
    pairs = np.array([(1 - lags / length).clip(0) for length in shape[:2]])
    for axis, share in enumerate(pairs / pairs.sum(0)):
        # The cosine of frequency 0 stands for half as many waves as the others.
        power = spectra.sum(1 - axis, float) - spectra.take(0, 1 - axis) / 2
        variograms += share[:, None] * _differences(lags, shape[axis]) @ power / laplacian.size
    return spectra, variograms


def fit_covariance(cube: np.ndarray, days: np.ndarray) -> Covariance | None:
    """Fits the sills to the cross-variograms of the dates, by non-negative least squares.

    `cube` is (rows, cols, dates), with NaN in its gaps. Returns None if it shows no variation.
    """
    from scipy.optimize import nnls

    lags = np.array([lag for lag in TUNING.lags if 4 * lag <= max(cube.shape[:2])])
    found, pairs = _cross_variograms(cube, lags)
    own, own_pairs = (np.einsum("ltt->lt", each) for each in (found, pairs))
    pooled = (own * own_pairs).sum(1) / np.maximum(own_pairs.sum(1), 1)
    if (shown := pooled > 0).sum() < 2:
        return None
    lags, found, pairs = lags[shown], found[shown], pairs[shown]
    own, own_pairs, pooled = own[shown], own_pairs[shown], pooled[shown]
    relative = (own / pooled[:, None] * own_pairs).sum(0)
    contrast = np.sqrt((relative + TUNING.prior_pairs) / (own_pairs.sum(0) + TUNING.prior_pairs))
    found /= np.outer(contrast, contrast)

    intervals = np.diff(np.unique(days))
    apart = np.abs(days[:, None] - days) / (np.median(intervals) if len(intervals) else 1)
    in_time = np.array([np.eye(len(days)), *(np.exp(-apart / scale) for scale in TUNING.time_scales)])
    spectra, variograms = _spatial_models(cube.shape, lags)
    weights = np.sqrt(pairs / pairs.sum((1, 2), keepdims=True) / (1 + apart)) / pooled[:, None, None]
    design = np.einsum("lj,kst,lst->lstjk", variograms, in_time, weights).reshape(weights.size, -1)
    norms = np.linalg.norm(design, axis=0)
    sills = nnls(design / norms, (found * weights).ravel(), maxiter=100 * len(norms))[0] / norms
    sills = sills.reshape(-1, len(in_time))

    # The eigenvectors of one exponential nearly diagonalise the others, as cosines do on regular dates.
    modes = np.linalg.eigh(in_time[2])[1]
    by_mode = sills @ np.einsum("si,kst,ti->ki", modes, in_time, modes)
    spectrum = spectra @ by_mode.astype(np.float32) + np.float32(TUNING.least_nugget * pooled[0])
    spectrum[0, 0] *= TUNING.mean_inflation
    return Covariance(contrast.astype(np.float32), modes.astype(np.float32), spectrum)


def _doubling(length: int) -> sparse.csr_array:
    """Returns the matrix of `doubled` along one axis."""
    fine, last = np.arange(length), (length - 1) // 2
    columns = np.stack([fine // 2, (fine // 2 + 2 * (fine % 2) - 1).clip(0, last)], 1).ravel()
    weights = np.tile(np.array([0.75, 0.25], np.float32), length)
    return sparse.csr_array((weights, (fine.repeat(2), columns)), (length, last + 1))


class _Preconditioner:
    """Sums a Jacobi step on each grid of a pyramid of hat functions."""

    def __init__(self, gap: np.ndarray, precision: np.ndarray, modes: np.ndarray) -> None:
        share = gap.reshape(-1, gap.shape[2])
        hats = [sparse.eye_array(length, format="csr") for length in gap.shape[:2]]
        self._scales: list[np.ndarray] = []
        self._doublings: list[sparse.csr_array] = []
        while True:
            shape = [hat.shape[1] for hat in hats]
            down, across = (fft.dct(h[:, [h.shape[1] // 2]].toarray()[:, 0], norm="ortho") ** 2 for h in hats)
            energy = np.square(modes) @ (across @ np.tensordot(down.astype(np.float32), precision, 1))
            self._scales.append(
                np.where(share > 0.1, share, 0) ** TUNING.gap_power / energy.astype(np.float32)
            )
            if max(shape) <= 2:
                break
            by_axis = [_doubling(length) for length in shape]
            hats = [hat @ doubling for hat, doubling in zip(hats, by_axis, strict=True)]
            self._doublings.append(doubling := sparse.kron(*by_axis, format="csr"))
            share = doubling.T @ share / doubling.sum(0)[:, None]

    def __call__(self, residual: np.ndarray, level: int = 0) -> np.ndarray:
        flat = residual.reshape(-1, residual.shape[-1])
        step = self._scales[level] * flat
        if level < len(self._doublings):
            step += self._doublings[level] @ self(self._doublings[level].T @ flat, level + 1)
        return step.reshape(residual.shape)


def _conditional_mean(
    total: np.ndarray, count: np.ndarray, precision: np.ndarray, modes: np.ndarray, rounds: int, threads: int
) -> np.ndarray:
    """Returns the filled (rows, cols, dates) grid, given each cell's sum and count of observed values."""
    values, gap = total / np.maximum(count, 1), (count == 0).astype(np.float32)
    if min(gap.shape[:2]) >= COARSEST:
        total, count = halved(total), halved(count)
        # Means of 2 × 2 cells keep the lower half of the frequencies.
        coarse = 4 * precision[: total.shape[0], : total.shape[1]]
        more = min(2 * rounds, MOST_ITERATIONS)
        values += gap * doubled(_conditional_mean(total, count, coarse, modes, more, threads), gap.shape)

    def gradient(image: np.ndarray) -> np.ndarray:
        rotated = np.dot(image.reshape(-1, len(modes)), modes).reshape(gap.shape)
        waves = fft.dctn(rotated, axes=(0, 1), norm="ortho", overwrite_x=True, workers=threads)
        waves *= precision
        rotated = fft.idctn(waves, axes=(0, 1), norm="ortho", overwrite_x=True, workers=threads)
        return np.dot(rotated.reshape(-1, len(modes)), modes.T).reshape(gap.shape) * gap

    precondition, residual = _Preconditioner(gap, precision, modes), -gradient(values)
    direction = precondition(residual) * gap
    first = slope = float(np.vdot(residual, direction))
    for _ in range(rounds):
        if slope <= TOLERANCE * first:
            break
        change = gradient(direction)
        length = slope / float(np.vdot(direction, change))
        values += length * direction
        residual -= length * change
        step = precondition(residual) * gap
        slope, before = float(np.vdot(residual, step)), slope
        direction = step + slope / before * direction
    return values
