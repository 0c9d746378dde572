"""Tells each line's stripes from its ground, given the line's mean spectrum.

The offsets of a channel have a spike-and-slab prior, fitted by EM. The ground lies in the signal's subspace,
so the other channels predict it. An offset is what that prediction leaves, shrunk by how sure it is. The two
halves of a line share its stripes but not its ground, so their difference shows how far to trust it.
"""

from typing import NamedTuple

import numpy as np

from hnn_cli.solvers.backend import Backend

EM_STEPS = 6
NARROWEST_SLAB = 6
"""In variances of a line's mean. A narrower slab could not be told from the spike."""


class LineMeans(NamedTuple):
    """(lines, channels) misfits over σ. Either has this `variance` from the Gaussian noise."""

    whole: np.ndarray
    difference: np.ndarray
    """Half of the difference between the halves of the line."""
    variance: np.ndarray


class Ground(NamedTuple):
    """The ground of a line is Gaussian: `spectra` times coefficients of variance 1."""

    spectra: np.ndarray
    """(rank, channels), over σ."""
    fitted: np.ndarray
    """The (2, lines, rank) coefficients that the fit already holds, in `whole` and in `difference`."""


def _doubt(means: LineMeans) -> np.ndarray:
    """Returns the variance of each mean. It is larger where the halves of the line disagree."""
    return np.maximum(means.variance, np.square(means.difference) / 4)


def _slab(means: LineMeans, is_evident: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each offset's chance to be a stripe, each channel's slab variance, and Wiener's gains."""
    variance, squares, share = _doubt(means), np.square(means.whole), np.float32(0.1)
    narrowest, scores = NARROWEST_SLAB * variance.min(0), squares / variance
    # This is minus twice the log-likelihood of no stripe. Student's law with four degrees of freedom lets
    # unusual ground pass, where nothing else has shown that these lines have stripes.
    spike = scores if is_evident else 5 * np.log1p(scores / 4)
    slab = np.maximum(np.maximum(squares - variance, -variance.min(0)).mean(0) / share, narrowest)
    for _ in range(EM_STEPS):
        kept = variance / (slab + variance)
        gain, odds = 1 - kept, np.exp(np.minimum(scores * kept - spike, 0) / 2) / np.sqrt(kept)
        striped = 1 / (1 + (1 - share) / share * odds)
        share = np.clip(striped.mean(0), 1e-4, 0.99)
        expected = (striped * gain * (gain * squares + variance)).sum(0) / (striped.sum(0) + 1e-12)
        slab = np.maximum(expected, narrowest)
    return striped, slab, gain


def _left_out(means: LineMeans, precision: np.ndarray, ground: Ground) -> LineMeans:
    """Returns what is left of each channel by the ground that the others predict, at these precisions."""
    spectra, rank = ground.spectra, len(ground.spectra)
    pairs = (spectra[:, None] * spectra).reshape(rank * rank, -1)
    left, leverage = np.array(means[:2], np.float64), np.empty(precision.shape)
    for lines in Backend().spans(len(precision), rank * rank):
        covariance = np.linalg.inv((precision[lines] @ pairs.T).reshape(-1, rank, rank) + np.eye(rank))
        evidence = (precision[lines] * left[:, lines]) @ spectra.T - ground.fitted[:, lines]
        left[:, lines] -= (covariance @ evidence[..., None])[..., 0] @ spectra
        leverage[lines] = covariance.reshape(-1, rank * rank) @ pairs * precision[lines]
    spare = np.maximum(1 - leverage, 1e-6)
    variance = means.variance + (1 - spare) / (spare * precision)
    return LineMeans(*np.array([*left / spare, variance], np.float32))


def sparse_offsets(means: LineMeans, ground: Ground | None, is_evident: bool) -> np.ndarray:
    """Returns the posterior means of the stripes. With no `ground`, the fit is taken as right."""
    left = means
    for _ in range(3):
        if ground is None:
            break
        striped, slab, _ = _slab(left, is_evident)
        weights = striped / (slab + left.variance) + (1 - striped) / left.variance
        means = means._replace(whole=means.whole - np.average(left.whole, 0, weights))
        variance = means.variance + _doubt(left) - left.variance
        precision = striped / (slab + variance) + (1 - striped) / variance
        left = _left_out(means, precision, ground)
    striped, _, gain = _slab(left, is_evident)
    return striped * gain * left.whole
