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


def soft_threshold(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """sign(x) · max(|x| − t, 0)"""
    return values - np.clip(values, -threshold, threshold)


def singular_pairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of A, largest first, and its right singular vectors as columns, from AᵀA."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[..., ::-1], 0)), vectors[..., ::-1]


def threshold_gains(singular_values: np.ndarray, threshold: float) -> np.ndarray:
    """The factors by which soft thresholding scales each singular value."""
    return 1 - threshold / np.maximum(singular_values, threshold)


def singular_value_threshold(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """U · soft(s, t) · Vᴴ, for one matrix or a stack, through the Gram matrix of the shorter side."""
    if matrix.shape[-2] < matrix.shape[-1]:
        return singular_value_threshold(matrix.mT, threshold).mT
    values, vectors = singular_pairs(matrix.conj().mT @ matrix)
    return matrix @ (vectors * threshold_gains(values, threshold)[..., None, :] @ vectors.conj().mT)
