"""Finds out, before any fit, which way the stripes run, and removes the gains that all channels share."""

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise.correlation import regression_variances
from hnn_cli.solvers.denoise.defects import FEW_CHANNELS, SAMPLES
from hnn_cli.solvers.denoise.lines import SHORTEST_LINE, Lines, striped_lines
from hnn_cli.solvers.denoise.stripes import neighbours
from hnn_cli.solvers.denoise.stripes.families import Stripes
from hnn_cli.solvers.linalg import principal_axes
from hnn_cli.solvers.problem import Channels, sample

CAUTIOUS_RANK = 8
"""Strong stripes would enter a larger subspace, and stay there. So many axes hold most of any ground."""
PROBED_CHANNELS, SEARCHED_CHANNELS = 96, 24


def _evenly(length: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, most).astype(int))


def _striped_lines(cube: np.ndarray, seen: np.ndarray, backend: Backend) -> Lines | None:
    """Searches what the leading components leave of a few channels, and then what regression leaves."""
    if cube.shape[2] <= FEW_CHANNELS or min(seen.shape) < SHORTEST_LINE or seen.sum() < SHORTEST_LINE**2:
        return None
    probed = _evenly(cube.shape[2], PROBED_CHANNELS)
    pixels = cube.reshape(seen.size, -1)[sample(seen.ravel(), SAMPLES)].take(probed, 1)
    mean = pixels.mean(0)
    covariance = backend.moments(pixels - mean)
    sigma = np.sqrt(regression_variances(covariance, len(pixels)))
    variances, axes = principal_axes(covariance / np.outer(sigma, sigma))
    spare = np.arange(len(probed)) >= min(CAUTIOUS_RANK, len(probed) // 3)
    for gains in spare, 1 / variances:
        remainder = (axes * gains) @ axes[_evenly(len(probed), SEARCHED_CHANNELS)].T / sigma[:, None]
        remainder /= np.sqrt(np.maximum((remainder * (covariance @ remainder)).sum(0), 1e-6))
        matrix = np.zeros((cube.shape[2], remainder.shape[1]))
        matrix[probed] = remainder
        residual = backend.product(cube, matrix) - (mean @ remainder).astype(np.float32)
        # Impulses must not drown the stripes.
        if lines := striped_lines(residual.clip(-4, 4) * seen[..., None], seen):
            return lines
    return None


def without_shared_gains(
    cube: np.ndarray, seen: np.ndarray, zero: np.ndarray | None, backend: Backend
) -> tuple[np.ndarray, list[float]]:
    """The corrected cube, and the angles of the lines that had such gains."""
    angles: list[float] = []
    if zero is None or len(zero) <= FEW_CHANNELS:
        return cube, angles
    zero = zero.astype(np.float32)
    views = [(cube.swapaxes(0, axis), seen.swapaxes(0, axis), zero) for axis in (0, 1)]
    for axis, gains in enumerate(backend.map(lambda view: neighbours.shared_gains(*view), views)):
        if gains is not None:
            cube = (cube - zero) / np.expand_dims(gains[:, None], axis) + zero
            angles.append(90.0 * axis)
    return cube, angles


def families(
    cube: np.ndarray, seen: np.ndarray, layout: Channels, backend: Backend
) -> tuple[list[Stripes], Stripes | None]:
    """Slanted lines, or else the columns and the rows; and the one among them that plainly has stripes."""
    striped = None if layout.is_series else _striped_lines(cube, seen, backend)
    if striped and striped.axis is None:
        slanted = Stripes(striped, neighbours.Evident.none(striped.count, cube.shape[2]), layout.zero)
        return [slanted], slanted

    def straight(axis: int) -> Stripes:
        evident = neighbours.evident_offsets(cube.swapaxes(0, axis), seen.swapaxes(0, axis))
        return Stripes(Lines(seen, 90.0 * axis), evident, layout.zero)

    stripes = backend.map(straight, (0, 1))
    return stripes, stripes[striped.axis or 0] if striped else None
