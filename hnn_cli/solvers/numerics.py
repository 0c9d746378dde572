"""Small shared routines: linear algebra across channels, thresholding, masks, and order statistics."""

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


def diagonally_loaded(covariance: np.ndarray, ridge: float) -> np.ndarray:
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


def equal_masks(masks: np.ndarray) -> list[list[int]]:
    """Returns lists of the channels whose masks are equal, given (rows, cols, channels) flags."""
    groups: dict[bytes, list[int]] = {}
    for channel, packed in enumerate(np.moveaxis(np.packbits(masks, 1), 2, 0)):
        groups.setdefault(packed.tobytes(), []).append(channel)
    return list(groups.values())


def is_scattered(gaps: np.ndarray, among: np.ndarray) -> bool:
    """Tells whether (rows, cols, channels) gaps are nearly independent of their neighbours, along both axes.

    Only the pixels that the (rows, cols) flags `among` pick count.
    """
    rows = np.unique(np.linspace(0, len(gaps) - 1, 64).astype(int))
    beside = np.roll(gaps[rows], 1, 1), np.roll(among[rows], 1, 1)
    for other, valid in beside, (gaps[rows - 1], among[rows - 1]):
        pairs = valid & among[rows]
        share = gaps[rows][pairs].sum(0) / max(1, pairs.sum())
        if (gaps[rows] != other)[pairs].sum() <= 0.6 * pairs.sum() * (2 * share * (1 - share)).sum():
            return False
    return True


def sample(among: np.ndarray, count: int) -> np.ndarray:
    """Returns the sorted flat indices of at most `count` true entries, drawn with a fixed seed."""
    indices = np.flatnonzero(among)
    return np.sort(np.random.default_rng(0).choice(indices, min(count, len(indices)), replace=False))


def sample_edges(among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the flat indices of both ends of at most `count` edges between true (rows, cols) pixels.

    An edge joins horizontal or vertical neighbours. If there is none, each pixel is paired with itself.
    """
    pairs = np.zeros((*among.shape, 2), bool)
    pairs[:, :-1, 0], pairs[:-1, :, 1] = among[:, :-1] & among[:, 1:], among[:-1] & among[1:]
    if not pairs.any():
        return sample(among, count), sample(among, count)
    start, is_vertical = np.divmod(sample(pairs, count), 2)
    return start, start + np.where(is_vertical, among.shape[1], 1)


def nan_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Returns `np.nanquantile` along the last axis, to the nearest entry and many times faster."""
    ordered = np.sort(np.ascontiguousarray(values))
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, (share * last + 0.5).astype(np.intp), -1)[..., 0]


def sorted_median(values: np.ndarray, axis: int) -> np.ndarray:
    """Returns `np.median` along an axis, several times faster where that axis is short."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    length = ordered.shape[-1]
    return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2


def put_rows(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Sets `array[rows] = values` in a contiguous 2-D array, several times faster where rows are short."""
    record = f"V{array.shape[1] * array.itemsize}"
    array.view(record)[:, 0][rows] = np.ascontiguousarray(values, array.dtype).view(record)[:, 0]
