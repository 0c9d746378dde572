"""Linear algebra on covariances across channels, and the proximal operators of the ℓ1 and nuclear norms."""

import math

import numpy as np

LEAST_SIGMA = 1e-3
"""Noise is taken to have at least this standard deviation, in channels that are scaled to 1."""
LONGEST_RUN = 320
"""More channels than this are taken in runs, so that time grows with their number and not with its cube."""


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (n,) eigenvalues of an (n, n) covariance, largest first, and its eigenvectors as columns.

    The eigenvalues are kept above zero, and the vectors get a sign that rounding cannot flip.
    """
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = variances[::-1], axes[:, ::-1]
    signs = np.where(np.linspace(1, 2, len(axes)) @ axes < 0, -1, 1)
    return np.maximum(variances, 1e-10 * variances[0] + 1e-20), axes * signs


def matrix_power(covariance: np.ndarray, power: float) -> np.ndarray:
    """Returns an (n, n) covariance to a power: −0.5 whitens, and 0.5 colours again."""
    variances, axes = principal_axes(covariance)
    return axes * variances**power @ axes.T


def steadied(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """Returns an (n, n) covariance with diagonal loading by `ridge` times its mean variance."""
    return covariance + (ridge * covariance.diagonal().mean() + 1e-10) * np.eye(len(covariance))


def noise_edge(channels: int, samples: float) -> float:
    """Returns the largest sample eigenvalue of white noise of variance 1 (Marchenko and Pastur 1967)."""
    return float((1 + np.sqrt(channels / samples)) ** 2)


def regression_variances(covariance: np.ndarray, samples: float) -> np.ndarray:
    """Returns the (n,) variances that regression on the other channels leaves, from an (n, n) covariance.

    With few `samples` or very many channels, each is regressed only on a run of its neighbours.
    """
    size, left = len(covariance), np.empty(len(covariance))
    runs = min(size, math.ceil(max(3 * size / samples, size / LONGEST_RUN)))
    for run in np.array_split(np.arange(size), runs):
        variances, axes = principal_axes(covariance[np.ix_(run, run)])
        precision = axes**2 @ (1 / (variances + LEAST_SIGMA**2))
        left[run] = 1 / max(1 - len(run) / samples, 1 / samples) / precision
    return left


def soft_threshold(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Returns sign(x) · max(|x| − t, 0), the proximal operator of the ℓ1 norm."""
    return values - np.clip(values, -threshold, threshold)


def singular_pairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the singular values of A, largest first, and its right vectors, from (..., n, n) AᵀA."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[..., ::-1], 0)), vectors[..., ::-1]


def threshold_gains(singular_values: np.ndarray, threshold: float) -> np.ndarray:
    """Returns the factors by which soft thresholding scales each singular value."""
    return 1 - threshold / np.maximum(singular_values, threshold)


def singular_value_threshold(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Returns U · soft(s, t) · Vᴴ for (..., m, n) matrices, by way of the smaller Gram matrix.

    This is the proximal operator of the nuclear norm (Cai, Candès and Shen 2010).
    """
    if matrix.shape[-2] < matrix.shape[-1]:
        return singular_value_threshold(matrix.mT, threshold).mT
    values, vectors = singular_pairs(matrix.conj().mT @ matrix)
    return matrix @ (vectors * threshold_gains(values, threshold)[..., None, :] @ vectors.conj().mT)
