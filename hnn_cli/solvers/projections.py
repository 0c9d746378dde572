"""Two classic denoisers, as baselines. Each projects every spectrum onto a few leading axes."""

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.numerics import matrix_power, principal_axes
from hnn_cli.solvers.problem import SolveRequest, SolveResult

LEAST_MNF_VARIANCE = 1.5
"""Pure noise has variance 1 after whitening, so a component that stays is at least a third signal."""


def pca(problem: SolveRequest) -> SolveResult:
    """Denoises a (rows, cols, channels) cube by principal component analysis: x = m + V Vᵀ (y − m).

    m is the mean spectrum, and V holds the leading eigenvectors of the covariance. Unless the settings give
    their number, it comes from the hard threshold of Gavish and Donoho (2014) for unknown noise. Gaps are
    interpolated first. The result holds the estimate and the rank.
    """
    cube, mean, seen = _centred(problem.data)
    variances, axes = principal_axes(_moments(cube, seen))
    short, long = sorted((len(variances), int(seen.sum())))
    threshold = np.polyval([0.56, -0.95, 1.82, 1.43], short / long) ** 2 * np.median(variances[:short])
    axes = axes[:, : problem.settings.rank or max(1, int((variances > threshold).sum()))]
    return _projected(cube, mean, axes, axes.T)


def mnf(problem: SolveRequest) -> SolveResult:
    """Denoises a (rows, cols, channels) cube by the minimum noise fraction (Green et al. 1988).

    This is `pca` after whitening: x = m + N^½ V Vᵀ N^−½ (y − m). The noise's covariance N is half that of the
    differences between neighbouring pixels, averaged over both axes. The default rank is our own rule.
    """
    cube, mean, seen = _centred(problem.data)
    down = _moments(np.diff(cube, axis=0), seen[1:] & seen[:-1])
    across = _moments(np.diff(cube, axis=1), seen[:, 1:] & seen[:, :-1])
    whitener, colourer = (matrix_power((down + across) / 4, power) for power in (-0.5, 0.5))
    variances, axes = principal_axes(whitener @ _moments(cube, seen) @ whitener)
    axes = axes[:, : problem.settings.rank or max(1, int((variances > LEAST_MNF_VARIANCE).sum()))]
    return _projected(cube, mean, whitener @ axes, axes.T @ colourer)


def _centred(data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the interpolated cube less its mean, that mean, and flags of the pixels that have any data."""
    seen, cube = np.asarray(np.isfinite(data).any(2)), local_average(data)
    mean = cube[seen].mean(0, np.float64).astype(np.float32)
    return cube - mean, mean, seen


def _moments(vectors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    chosen = vectors[valid] if valid.any() and not valid.all() else vectors
    return Backend().moments(chosen) if chosen.size else np.zeros(2 * vectors.shape[-1:])


def _projected(cube: np.ndarray, mean: np.ndarray, axes: np.ndarray, back: np.ndarray) -> SolveResult:
    components = Backend().product(cube, axes)
    return SolveResult(Backend().product(components, back) + mean, 0, True, rank=len(back))
