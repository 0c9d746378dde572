"""Gives back what the subspace of the common ground has no room for: rare materials and narrow features."""

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise.correlation import PixelSpectrum
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.noise_model import NoiseModel

FEWEST_SPARE_CHANNELS = 8
RARE = 3.0
"""A pixel whose misfit has so many times the noise's energy is a rare material, and keeps the excess."""
PROOF = 12
"""Where the smoothed residual has so many times the noise's energy, it is a feature: 3.5 deviations."""
FAINTEST = 0.008
"""Features of this size, in deviations of their channel, are kept unproven if the smoothed noise is smaller.

Tuned: it keeps 3 % absorptions over dark water in Jasper Ridge, and costs under 0.05 dB with added noise.
"""
KERNEL = np.array([1, 3, 1]) / 5
RUN_PASSES, RUN_PROOF = 4, 16
"""A lone pixel's residual is smoothed so often across channels, and is a feature from four deviations."""
STRIP_ROWS = 8


def _smoothed_variance(noise: NoiseModel, block: int) -> np.ndarray:
    """What `_smoothed` leaves of each channel's variance, in the means of blocks of this side."""
    taps = KERNEL.repeat(block) / block
    in_plane = np.outer(taps, taps).ravel()
    across_pixels = in_plane @ PixelSpectrum.of(noise.pixels).in_patch(len(taps)) @ in_plane
    if noise.channels is None:
        return across_pixels * (KERNEL @ KERNEL) * noise.sigma**2
    around = np.lib.stride_tricks.sliding_window_view(np.pad(np.arange(len(noise.sigma)), 1, "reflect"), 3)
    return (
        across_pixels
        * (noise.channels[around[:, :, None], around[:, None]] @ KERNEL @ KERNEL)
        * noise.sigma**2
    )


def _along(strip: Array, axis: int) -> Array:
    """Returns the strip after the kernel has run along one axis, with weights of 1 beside its centre."""
    source, strip = strip.swapaxes(0, axis), strip * float(KERNEL[1] / KERNEL[0])
    target = strip.swapaxes(0, axis)
    target[1:] += source[:-1]
    target[:-1] += source[1:]
    target[0] += source[1]
    target[-1] += source[-2]
    return strip


def _over_run(spectra: Array) -> Array:
    """Returns weighted sums over a run of about three and a half channels."""
    for _ in range(RUN_PASSES):
        spectra = _along(spectra, spectra.ndim - 1)
    return spectra


def _smoothed(cube: Array, top: int, sigma: Array, backend: Backend) -> Array:
    """A strip of the cube after the kernel has run along all three axes, with channels in units of σ."""
    rows = np.pad(np.arange(len(cube)), 1, "reflect")[top : top + STRIP_ROWS + 2]
    strip = backend.rows(cube, backend.put(rows)) / sigma
    strip = _along(_along(strip[1:-1] * float(KERNEL[1] / KERNEL[0]) + strip[2:] + strip[:-2], 1), 2)
    strip *= sigma * float(KERNEL[0] ** 3)
    return strip


def keep_materials(
    fit: Array, cube: Array, components: Array, subspace: Subspace, slope: np.ndarray, backend: Backend
) -> None:
    """Moves the centred fit toward the cube at pixels far from the subspace.

    The noise's variance is 1 + `slope` · fit times its mean.
    """
    channels, rank = subspace.analysis.shape
    if channels - rank < FEWEST_SPARE_CHANNELS:
        return
    small = subspace.synthesis, subspace.noise.sigma**-2 / (channels - rank), slope / channels
    synthesis, weights, growth = (backend.put(array, np.float32) for array in small)

    def keep(rows: slice) -> None:
        left = cube[rows] - components[rows] @ synthesis
        energy = (left * left) @ weights / backend.xp.clip(1 + fit[rows] @ growth, 1, None)
        rare = energy > RARE
        fit[rows][rare] += left[rare] * (1 - RARE / energy[rare])[:, None]

    backend.map(keep, backend.spans(len(fit), 2 * fit.shape[1] * channels))


def _keep_runs(fit: Array, residual: Array, noise: NoiseModel, growth: Array, backend: Backend) -> None:
    """Moves from the residual to the fit what a single pixel shows over a run of neighbouring channels."""
    weights = _over_run(np.eye(len(noise.sigma)))
    variance = (weights * (weights if noise.channels is None else noise.channels @ weights)).sum(0)
    inverse_sigma, limit = (backend.put(a, np.float32) for a in (1 / noise.sigma, RUN_PROOF * variance))

    def keep(rows: slice) -> None:
        ratio = _over_run(residual[rows] * inverse_sigma) ** 2 / limit
        place = tuple(map(backend.put, np.unravel_index(np.flatnonzero(backend.get(ratio > 1)), ratio.shape)))
        ratio = ratio[place] / backend.xp.clip(1 + fit[rows][place] * growth[place[2]], 1, None)
        kept = residual[rows][place] * backend.xp.clip(1 - ratio**-2, 0, None)
        fit[rows][place] += kept
        residual[rows][place] -= kept

    backend.map(keep, backend.spans(len(fit), 2 * fit.shape[1] * fit.shape[2]))


def keep_features(fit: Array, cube: Array, subspace: Subspace, slope: np.ndarray, backend: Backend) -> None:
    """Moves it toward the cube where the two differ alike over some channels. The cube is overwritten."""
    (rows, cols, channels), noise = fit.shape, subspace.noise
    if channels - len(subspace.variances) < FEWEST_SPARE_CHANNELS or min(rows, cols) < 4:
        return
    unproven = 1 / (1 + (_smoothed_variance(noise, 1) / FAINTEST**2) ** 2)
    small = noise.sigma, unproven, 1 / (PROOF * 16 * _smoothed_variance(noise, 2)), slope
    sigma, faint, inverse_limit, growth = (backend.put(array, np.float32) for array in small)
    cube -= fit
    _keep_runs(fit, cube, noise, growth, backend)
    blocks = cube[:-1:2] + cube[1::2]
    blocks = blocks[:, :-1:2] + blocks[:, 1::2]

    def keep_proven(top: int) -> None:
        ratio = _smoothed(blocks, top, sigma, backend) ** 2 * inverse_limit
        y, x, channel = map(
            backend.put, np.unravel_index(np.flatnonzero(backend.get(ratio > 1)), ratio.shape)
        )
        ratio, y, x = ratio[y, x, channel], 2 * (y + top), 2 * x
        ratio /= backend.xp.clip(1 + fit[y, x, channel] * growth[channel], 1, None)
        share = backend.xp.clip(1 - ratio**-2, 0, None)
        for down, right in np.ndindex(2, 2):
            place = y + down, x + right, channel
            fit[place] += share * cube[place]
            cube[place] *= 1 - share

    def keep_faint(top: int) -> None:
        fit[top : top + STRIP_ROWS] += _smoothed(cube, top, sigma, backend) * faint

    backend.map(keep_proven, range(0, len(blocks), STRIP_ROWS))
    if unproven.max() > 0.05:
        backend.map(keep_faint, range(0, rows, STRIP_ROWS))
