"""Measures the noise of channels that are too few to predict each other, from their finest detail.

Noise that channels or pixels share looks much like ground there, so each kind needs a proof of its own.
"""

import math

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise import correlation
from hnn_cli.solvers.denoise.correlation import QUIETEST, regression_variances
from hnn_cli.solvers.denoise.lines import SEARCH_SIDE, SHORTEST_LINE, fullest_window
from hnn_cli.solvers.haar import block_sums, box_mean
from hnn_cli.solvers.linalg import matrix_power, principal_axes
from hnn_cli.solvers.noise_model import NoiseModel

FLATTEST_SHARE = 0.2
MOSTLY = 0.7
"""The share of a variance that each proof asks for. Set on 4 to 28 bands of five real scenes."""
GROUND_GROWTH = 2
"""Optics give ground at least so many times more power in the first diagonal difference than in the third."""


def flattest(cube: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Flags the windows of 4 × 4 pixels with the least texture. In a small image it flags all."""
    everywhere = np.ones([max(length - 3, 1) for length in seen.shape], bool)
    if min(seen.shape) < SHORTEST_LINE:
        return everywhere
    smooth = block_sums(block_sums(cube, 1), 1)
    texture = (np.diff(smooth, axis=0)[:, 1:] ** 2 + np.diff(smooth, axis=1)[1:] ** 2).sum(2)
    # Filled holes and constant borders are flat, but say nothing of the noise.
    valid = seen[1:-2, 1:-2] & (texture > 0)
    texture = box_mean(np.pad(texture, 2, "reflect"), 2)[2:-2, 2:-2]
    return valid & (texture <= np.quantile(texture[valid], FLATTEST_SHARE)) if valid.any() else everywhere


def _detail(cube: np.ndarray, order: int) -> np.ndarray:
    """Returns the diagonal differences of this order, scaled so that white noise keeps its variance."""
    down, across = (min(order, length - 1) for length in cube.shape[:2])
    detail = np.diff(np.diff(cube, down, 0), across, 1)
    return detail / math.sqrt(math.comb(2 * down, down) * math.comb(2 * across, across))


def _shared_by_channels(finest: np.ndarray, fine: np.ndarray) -> NoiseModel | None:
    """Returns the noise in two covariances of detail, if channels share it and pixels do not."""
    finest, fine = (each + QUIETEST**2 * np.eye(len(each)) for each in (finest, fine))
    whitener, colourer = matrix_power(finest, -0.5), matrix_power(finest, 0.5)
    growth, axes = principal_axes(whitener @ fine @ whitener)
    shares = np.clip((GROUND_GROWTH - growth) / (GROUND_GROWTH - 1), 0, 1)
    shared = (colourer @ axes * shares) @ (colourer @ axes).T
    if np.median(shared.diagonal() / finest.diagonal()) < MOSTLY or shares.min() == 0:
        return None
    sigma = np.sqrt(shared.diagonal())
    model = NoiseModel(sigma, shared / np.outer(sigma, sigma))
    return model if np.median(regression_variances(shared, math.inf) / sigma**2) < MOSTLY else None


def _shared_by_pixels(
    cube: np.ndarray, seen: np.ndarray, flat: np.ndarray, covariance: np.ndarray, finest: np.ndarray
) -> NoiseModel | None:
    """Returns the noise, if the weakest components are as strong on flat ground, and briefly correlated."""
    window, sigma = fullest_window(seen, SEARCH_SIDE), np.sqrt(regression_variances(covariance, seen.sum()))
    (variances, axes), count = principal_axes(covariance / np.outer(sigma, sigma)), max(2, len(sigma) // 4)
    # The texture of a forest passes the tests below, but it does not make a floor of equal variances.
    if len(sigma) < 3 * count or variances[-1] < MOSTLY * variances[-2]:
        return None
    weakest = axes[:, -count:] / sigma[:, None]
    whole, white = ((weakest * (each @ weakest)).sum(0).mean() for each in (covariance, finest))
    on_flat = (cube[1:-2, 1:-2][flat] @ weakest).var(0).mean()
    if on_flat < MOSTLY * whole or white > (1 - MOSTLY) * on_flat:
        return None
    pixels = correlation.pixel_correlation(cube[window] @ weakest, seen[window])
    # Regression also blames on each channel the noise of the others.
    return None if pixels is None else NoiseModel(sigma * np.sqrt(on_flat), pixels=pixels)


def noise_of(cube: np.ndarray, seen: np.ndarray, covariance: np.ndarray) -> NoiseModel:
    """Returns the noise of a centred cube that is 0 where it is not seen, and has this covariance."""
    where = flattest(cube, seen)
    finest = Backend().moments(_detail(cube, 3)[where])
    white = NoiseModel(np.sqrt(regression_variances(finest, where.sum())))
    if len(covariance) < 3 or min(seen.shape) < SHORTEST_LINE or where.sum() < 10 * len(covariance):
        return white
    fine = Backend().moments(_detail(cube, 1)[1:-1, 1:-1][where])
    return (
        _shared_by_channels(finest, fine) or _shared_by_pixels(cube, seen, where, covariance, finest) or white
    )
