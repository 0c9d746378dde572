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


def noise_edge(channels: int, samples: float) -> float:
    """The largest principal variance that white noise of variance 1 gives (Marchenko and Pastur)."""
    return float((1 + np.sqrt(channels / samples)) ** 2)
