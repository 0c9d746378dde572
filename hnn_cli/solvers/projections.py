"""Two classic denoisers, as baselines: each projects every spectrum onto a few leading axes.

`pca` takes the axes of most variance. `mnf`, the minimum noise fraction (Green, Berman, Switzer and Craig
1988), first whitens the noise, which it reads from the differences between neighbouring pixels.
"""

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.linalg import matrix_power, principal_axes
from hnn_cli.solvers.methods import SolveRequest
from hnn_cli.solvers.problem import SolveResult

LEAST_MNF_VARIANCE = 1.5
"""Pure noise has variance 1 after the transform, so those that stay are a third signal or more."""


def _moments(vectors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    chosen = vectors[valid] if valid.any() and not valid.all() else vectors
    return Backend().moments(chosen) if chosen.size else np.zeros(2 * vectors.shape[-1:])


def _centred(problem: SolveRequest) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cube with its gaps interpolated, less its mean; that mean; and the pixels that have any data."""
    seen, cube = np.asarray(np.isfinite(problem.data).any(2)), local_average(problem.data)
    mean = cube[seen].mean(0, np.float64).astype(np.float32)
    return cube - mean, mean, seen


def _projected(
    cube: np.ndarray, mean: np.ndarray, analysis: np.ndarray, synthesis: np.ndarray
) -> SolveResult:
    components = Backend().product(cube, analysis)
    return SolveResult(Backend().product(components, synthesis) + mean, 0, True, rank=len(synthesis))


def pca(problem: SolveRequest) -> SolveResult:
    """Without a rank it takes the hard threshold of Gavish and Donoho (2014) for unknown noise."""
    cube, mean, seen = _centred(problem)
    variances, axes = principal_axes(_moments(cube, seen))
    short, long = sorted((len(variances), int(seen.sum())))
    threshold = np.polyval([0.56, -0.95, 1.82, 1.43], short / long) ** 2 * np.median(variances[:short])
    axes = axes[:, : problem.settings.rank or max(1, int((variances > threshold).sum()))]
    return _projected(cube, mean, axes, axes.T)


def mnf(problem: SolveRequest) -> SolveResult:
    cube, mean, seen = _centred(problem)
    down = _moments(np.diff(cube, axis=0), seen[1:] & seen[:-1])
    across = _moments(np.diff(cube, axis=1), seen[:, 1:] & seen[:, :-1])
    whitener, colourer = (matrix_power((down + across) / 4, power) for power in (-0.5, 0.5))
    variances, axes = principal_axes(whitener @ _moments(cube, seen) @ whitener)
    axes = axes[:, : problem.settings.rank or max(1, int((variances > LEAST_MNF_VARIANCE).sum()))]
    return _projected(cube, mean, whitener @ axes, axes.T @ colourer)
