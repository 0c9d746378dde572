"""Kriges a single variable in space and time, from all of its observed pixels at once.

The estimate is the conditional mean of a Gaussian field: it minimises xᵀC⁻¹x over the missing entries, with
C from `variogram`. Conjugate gradients solve that from coarse grids to fine ones, with the multilevel
preconditioner of Bramble, Pasciak and Xu (1990).
"""

from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from hnn_cli.solvers.fill.variogram import fit_covariance
from hnn_cli.solvers.interpolate import doubled, halved, zero_missing

# Set on sea and land temperature and on NDVI: the fields of docs/methods/measurements.md.
STEPS, MOST_STEPS = 20, 40
"""Of conjugate gradients on the finest grid. Each coarser one takes twice as many."""
TOLERANCE = 1e-7
"""Of the squared residual, against the first."""
CUT_POWER = 16
"""A coarse correction counts as its share of missing pixels to this power, since the others cannot move."""
WINDOW, WINDOW_MARGIN = 32, 4
"""A long series is kriged in runs of so many dates, which each see so many more on both sides."""
COARSEST = 8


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
            self._scales.append(np.where(share > 0.1, share, 0) ** CUT_POWER / energy.astype(np.float32))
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
    total: np.ndarray, count: np.ndarray, precision: np.ndarray, modes: np.ndarray, steps: int, threads: int
) -> np.ndarray:
    """Returns a (rows, cols, dates) grid without gaps, from each cell's sum and count of observed values."""
    values, gap = total / np.maximum(count, 1), (count == 0).astype(np.float32)
    if min(gap.shape[:2]) >= COARSEST:
        total, count = halved(total), halved(count)
        # Means of 2 × 2 cells keep the lower half of the frequencies.
        coarse = 4 * precision[: total.shape[0], : total.shape[1]]
        more = min(2 * steps, MOST_STEPS)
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
    for _ in range(steps):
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


def _krige_window(cube: np.ndarray, days: np.ndarray, threads: int) -> np.ndarray:
    rows, cols = cube.shape[:2]
    mean = np.nanmean(cube, (0, 1), np.float64).astype(np.float32)
    # The padding is missing too. It gives the three finest grids lengths that transform quickly.
    padding = [(0, 4 * fft.next_fast_len(-(-length // 4), real=True) - length) for length in (rows, cols)]
    cube = np.pad(cube - mean, [*padding, (0, 0)], constant_values=np.nan)
    if (covariance := fit_covariance(cube, days)) is None:
        return np.full_like(cube[:rows, :cols], np.nan)
    count, total = np.isfinite(cube).astype(np.float32), zero_missing(cube) / covariance.contrast
    found = _conditional_mean(total, count, 1 / covariance.spectrum, covariance.modes, STEPS, threads)
    return found[:rows, :cols] * covariance.contrast + mean


def krige(cube: np.ndarray, days: np.ndarray, threads: int) -> np.ndarray:
    """Returns the estimate of a (rows, cols, dates) cube that has NaN in its gaps.

    It stays NaN on dates with no value, and where the values are too few or too even to fit a covariance.
    """
    order, estimate = np.argsort(days, kind="stable"), cube.copy()
    order = order[np.isfinite(cube).any((0, 1))[order]]
    for first, last in pairwise(np.linspace(0, len(order), -(-len(order) // WINDOW) + 1).astype(int)):
        start = max(first - WINDOW_MARGIN, 0)
        dates = order[start : last + WINDOW_MARGIN]
        found = _krige_window(cube[..., dates], days[dates], threads)
        estimate[..., order[first:last]] = found[..., first - start : last - start]
    return estimate
