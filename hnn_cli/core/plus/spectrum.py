"""Small symmetric matrices across channels, in float64."""

import numpy as np


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances, largest first and never zero, and axes as columns with a sign that rounding cannot flip."""
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[::-1], axes[:, ::-1]
    signs = np.where(np.linspace(1, 2, len(axes)) @ axes < 0, -1, 1)
    return np.maximum(variances, 1e-10 * variances[0] + 1e-20), axes * signs


def matrix_power(covariance: np.ndarray, power: float) -> np.ndarray:
    variances, axes = principal_axes(covariance)
    return axes * variances**power @ axes.T


def steadied(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """Adds a share of the mean variance to the diagonal, so that the inverse exists."""
    return covariance + (ridge * covariance.diagonal().mean() + 1e-10) * np.eye(len(covariance))


def signal_subspace(full: np.ndarray, coarse: np.ndarray, pixels: int, fewest: int, most: int) -> np.ndarray:
    """The axes that stand out of white noise of variance 1, from covariances of pixels and of 2×2 blocks.

    Summing blocks lifts the signal and not the noise, so weak components are found more surely. The rank
    counts the variances beyond the Marchenko–Pastur edge, the largest that pure noise gives.
    """
    variances, axes = principal_axes((full + coarse) / 2)
    edge = (1 + np.sqrt(len(full) / pixels)) ** 2
    return axes[:, : np.clip((variances > EDGE * edge).sum(), fewest, most)]


EDGE = 1.1
