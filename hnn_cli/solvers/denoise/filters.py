"""Spatial filters for the whitened principal components, and the return of rare features that they lack.

The components are (rows, cols, few) images that share their edges. Their noise is independent between them,
and correlated across pixels as `noise` says. `variance` gives its variance at each entry, or is None for 1.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.haar import Frame, box_mean, mirrored
from hnn_cli.solvers.numerics import matrix_power, principal_axes
from hnn_cli.solvers.problem import NoiseModel

KERNEL = np.array([1, 3, 1]) / 5
"""This kernel smooths the residual in the search for narrow features."""
STRIP_ROWS = 8
"""That search works on this many rows at a time, to stay in cache."""


@dataclass(frozen=True)
class Tuning:
    """The numbers up to `noise_inflation` were tuned on the paper's noise cases, on Reno and Jasper Ridge.

    The others were set by hand on the benchmark cubes.
    """

    levels: int = 3
    """The Haar transform has this many levels."""
    threshold: float = 1.7
    """A coefficient vanishes where the energy nearby is less than this many times the noise's."""
    patch_side: int = 4
    """Patches are squares of this many pixels a side."""
    block_side: int = 128
    """Similar patches are sought within blocks of about this side."""
    smallest_cluster: int = 72
    """A cluster has from this many patches to twice as many."""
    cluster_axes: int = 24
    """Patches are clustered by this many of their principal components."""
    weakest_axis: float = 0.03
    """Along axes of the patches where the pilot has less variance, it is kept as it is."""
    noise_inflation: float = 1.1
    """The pilot holds some noise, so the Wiener filter assumes this many times the true variance."""
    fewest_spare_channels: int = 8
    """Rare features are sought only if this many dimensions lie outside the subspace."""
    material_energy: float = 3.0
    """A pixel whose residual has this many times the noise's energy is a rare material."""
    feature_energy: float = 12
    """A residual that has this many times the noise's energy after smoothing is a feature: 3.5 deviations."""
    absorption_passes: int = 4
    """A single pixel's residual is smoothed this often across channels, to a width of about 3.5."""
    absorption_energy: float = 16
    """It then is a feature from this many times the noise's energy."""
    faintest: float = 0.008
    """Where the smoothed noise is below this, in deviations of its channel, the smooth residual is kept.

    That keeps 3 % absorptions over dark water in Jasper Ridge, and costs under 0.05 dB with added noise.
    """


TUNING = Tuning()


def shrink_subbands(images: Array, noise: NoiseModel, variance: Array | None, backend: Backend) -> Array:
    """Returns the images after shrinkage in the undecimated Haar transform (Nason and Silverman 1995).

    Each subband is rotated to its own principal axes, and scaled by max(1 − threshold · s / e, 0), where s is
    the noise's variance there and e the mean energy nearby.
    """
    frame, alone = Frame(TUNING.levels, backend), backend.alone()
    subbands, shares = frame.analyse(images), noise.subband_shares(TUNING.levels)
    if variance is not None:
        variance = box_mean(mirrored(variance, frame.margin, backend), 1)

    def shrink(index: int) -> None:
        axes = principal_axes(alone.moments(subbands[index][::2, ::2]))[1]
        turned = alone.product(subbands[index], axes)
        energy = box_mean(turned * turned, 1 + index // 3)
        local = 1 if variance is None else alone.product(variance, axes**2)
        limit = TUNING.threshold * shares[index] * local
        turned *= backend.xp.clip(1 - limit / (energy + 1e-12), 0, None)
        subbands[index] = alone.product(turned, axes.T)

    backend.map(shrink, range(len(subbands) - 1))
    return frame.synthesise(subbands)


def filter_patches(
    images: Array, pilot: Array, noise: NoiseModel, variance: Array | None, stride: int, backend: Backend
) -> Array:
    """Returns the images after Wiener filtering of similar patches, given a first estimate, the `pilot`.

    A patch y becomes m + C (C + N)⁻¹ (y − m), where m and C are the mean and covariance of the pilot's
    similar patches, and N is the noise's. This is the second step of non-local Bayes (Lebrun, Buades and
    Morel 2013), but on clusters of patches in place of each patch's nearest neighbours. Patches start every
    `stride` pixels, which is 1 or 2.
    """
    out, alone, margin = backend.zeros(*images.shape), backend.alone(), TUNING.patch_side - 1
    padded = [a if a is None else mirrored(a, margin, backend) for a in (images, pilot, variance)]
    between = noise.patch_covariance(TUNING.patch_side)

    def block(corners: tuple[tuple[int, int], ...]) -> None:
        (top, bottom), (left, right) = corners
        around = slice(top, bottom + 2 * margin), slice(left, right + 2 * margin)
        noisy, clean, local = (a if a is None else a[around] for a in padded)
        out[top:bottom, left:right] = _filter_block(noisy, clean, local, between, stride, alone)

    cuts = (np.linspace(0, n, max(1, round(n / TUNING.block_side)) + 1).astype(int) for n in out.shape[:2])
    backend.map(block, product(*(pairwise(cut.tolist()) for cut in cuts)))
    return out


def _filter_block(
    noisy: Array, pilot: Array, variance: Array, between: np.ndarray, stride: int, backend: Backend
) -> Array:
    """Filters one block, and cuts off its margin. `between` is the noise's covariance within a patch."""
    (rows, cols, depth), side, margin = noisy.shape, TUNING.patch_side, TUNING.patch_side - 1
    tall, wide = rows - margin, cols - margin
    index = np.arange(rows * cols).reshape(rows, cols)
    corners = index[:tall:stride, :wide:stride]
    members = backend.put(corners.reshape(-1, 1) + index[:side, :side].ravel())

    def patches(image: Array) -> Array:
        return backend.rows((image + 0).reshape(-1, depth), members).reshape(len(members), -1)

    centred = patches(pilot - pilot.mean(0).mean(0))
    covariance = backend.moments(centred[:: 5 // stride])
    whitener, colourer = (np.kron(matrix_power(between, power), np.eye(depth)) for power in (-0.5, 0.5))
    variances, axes = principal_axes(whitener @ covariance @ whitener)
    axes = axes[:, : max(1, int((variances > TUNING.weakest_axis).sum()))]
    analysis = whitener @ axes
    points = backend.get(backend.product(centred, principal_axes(covariance)[1][:, : TUNING.cluster_axes]))
    clusters = _clusters(points, TUNING.smallest_cluster // stride)
    clusters, targets = backend.put(clusters), backend.put(_without_repeats(clusters, len(points)))
    clean = backend.product(centred, analysis)
    observed = backend.product(patches(noisy - pilot), analysis) + clean
    by_image = axes.reshape(side * side, depth, -1)
    noise_by_image = backend.put(np.einsum("pia,pib->iab", by_image, by_image, optimize=True), np.float32)
    if variance is not None:
        variance = box_mean(variance, 1)[1 : tall + 1 : stride, 1 : wide + 1 : stride].reshape(-1, depth)
    change, noise = backend.zeros(len(clean) + 1, clean.shape[1]), noise_by_image.sum(0)[None]
    for run in backend.spans(len(clusters), 2 * clusters.shape[1] * clean.shape[1]):
        own = clusters[run]
        if variance is not None:
            noise = backend.xp.tensordot(backend.rows(variance, own).mean(1), noise_by_image, 1)
        change[targets[run]] = _wiener_change(
            backend.rows(observed, own), backend.rows(clean, own), noise, backend
        )
    # At either stride, the windows that cover a pixel sum to 1.
    window = np.hanning(side + 2)[1:-1] ** 1.5
    window *= stride / window.sum()
    synthesis = (colourer @ axes).T * np.outer(window, window).repeat(depth)
    change = backend.product(change[:-1], synthesis).reshape(*corners.shape, side, side, depth)
    out = pilot + 0
    for y, x in np.ndindex(side, side):
        out[y : tall + y : stride, x : wide + x : stride] += change[:, :, y, x]
    return out[margin:tall, margin:wide]


def _without_repeats(indices: np.ndarray, spare: int) -> np.ndarray:
    """Replaces all but the last of equal indices with `spare`.

    On a GPU, two writes to one place would race.
    """
    order, last = np.arange(indices.size).reshape(indices.shape), np.empty(spare, np.intp)
    last[indices] = order
    return np.where(last[indices] == order, indices, spare)


def _clusters(points: np.ndarray, fewest: int) -> np.ndarray:
    """Returns (clusters, size) indices, by halving the points along their widest axis again and again."""
    halvings = max(0, int(np.log2(len(points) / fewest)))
    # A few points repeat, so that all clusters have one size.
    size = -(-len(points) // 2**halvings) * 2**halvings
    groups = np.linspace(0, len(points) - 1, size).round().astype(np.intp)[None]
    for _ in range(halvings):
        own = points.take(groups, 0)
        own -= own.mean(1, keepdims=True)
        scatter = own.swapaxes(1, 2) @ own
        axis = scatter[np.arange(len(own)), scatter.diagonal(0, 1, 2).argmax(1), :, None]
        for _ in range(4):
            axis = scatter @ (axis / (np.abs(axis).max(1, keepdims=True) + 1e-20))
        order = np.argpartition((own @ axis)[..., 0], own.shape[1] // 2)
        groups = np.take_along_axis(groups, order, 1).reshape(2 * len(groups), -1)
    return groups


def _wiener_change(noisy: Array, pilot: Array, noise: Array, backend: Backend) -> Array:
    """Returns the Wiener estimate less the pilot, for (clusters, patches, axes). Both are overwritten."""
    xp, mean = backend.xp, pilot.mean(1)[:, None]
    pilot -= mean
    noisy -= mean
    scatter = xp.asarray(pilot.swapaxes(1, 2) @ pilot, dtype=xp.float64)
    noise = TUNING.noise_inflation * pilot.shape[1] * xp.asarray(noise, dtype=xp.float64)
    # The diagonal loading covers the rounding of the scatter to single precision.
    loading = 1 + 1e-5 * xp.eye(pilot.shape[2], dtype=xp.float64, device=backend.device)
    removed = xp.linalg.solve(scatter * loading + noise, noise)
    return noisy - noisy @ xp.asarray(removed, dtype=xp.float32) - pilot


def keep_materials(
    fit: Array, cube: Array, components: Array, subspace: Subspace, slope: np.ndarray, backend: Backend
) -> None:
    """Moves the fit toward the cube at pixels far from the subspace, which hold rare materials.

    Both are centred (rows, cols, channels) arrays, and `components` are the cube's. The noise's variance is
    σ² · (1 + `slope` · fit).
    """
    channels, rank = subspace.analysis.shape
    if channels - rank < TUNING.fewest_spare_channels:
        return
    small = subspace.synthesis, subspace.noise.sigma**-2 / (channels - rank), slope / channels
    synthesis, weights, growth = (backend.put(array, np.float32) for array in small)

    def keep(rows: slice) -> None:
        left = cube[rows] - components[rows] @ synthesis
        energy = (left * left) @ weights / backend.xp.clip(1 + fit[rows] @ growth, 1, None)
        rare = energy > TUNING.material_energy
        fit[rows][rare] += left[rare] * (1 - TUNING.material_energy / energy[rare])[:, None]

    backend.map(keep, backend.spans(len(fit), 2 * fit.shape[1] * channels))


def keep_features(fit: Array, cube: Array, subspace: Subspace, slope: np.ndarray, backend: Backend) -> None:
    """Moves the fit toward the cube where the smoothed residual stands out, as at a plume or an absorption.

    The arguments are those of `keep_materials`. The cube is overwritten by the residual.
    """
    (rows, cols, channels), noise = fit.shape, subspace.noise
    if channels - len(subspace.variances) < TUNING.fewest_spare_channels or min(rows, cols) < 4:
        return
    faint_share = 1 / (1 + (_smoothed_variance(noise, 1) / TUNING.faintest**2) ** 2)
    small = noise.sigma, faint_share, 1 / (TUNING.feature_energy * 16 * _smoothed_variance(noise, 2)), slope
    sigma, faint, inverse_limit, growth = (backend.put(array, np.float32) for array in small)
    cube -= fit
    _keep_absorptions(fit, cube, noise, growth, backend)
    blocks = cube[:-1:2] + cube[1::2]
    blocks = blocks[:, :-1:2] + blocks[:, 1::2]

    def keep_significant(top: int) -> None:
        ratio = _smoothed_strip(blocks, top, sigma, backend) ** 2 * inverse_limit
        y, x, channel = _nonzero(ratio > 1, backend)
        ratio, y, x = ratio[y, x, channel], 2 * (y + top), 2 * x
        ratio /= backend.xp.clip(1 + fit[y, x, channel] * growth[channel], 1, None)
        share = backend.xp.clip(1 - ratio**-2, 0, None)
        for down, right in np.ndindex(2, 2):
            place = y + down, x + right, channel
            fit[place] += share * cube[place]
            cube[place] *= 1 - share

    def keep_faint(top: int) -> None:
        fit[top : top + STRIP_ROWS] += _smoothed_strip(cube, top, sigma, backend) * faint

    backend.map(keep_significant, range(0, len(blocks), STRIP_ROWS))
    if faint_share.max() > 0.05:
        backend.map(keep_faint, range(0, rows, STRIP_ROWS))


def _keep_absorptions(
    fit: Array, residual: Array, noise: NoiseModel, growth: Array, backend: Backend
) -> None:
    """Moves from the residual to the fit what a single pixel shows over a run of neighbouring channels."""

    def smoothed(spectra: Array) -> Array:
        for _ in range(TUNING.absorption_passes):
            spectra = _convolved(spectra, spectra.ndim - 1)
        return spectra

    weights = smoothed(np.eye(len(noise.sigma)))
    variance = (weights * (weights if noise.channels is None else noise.channels @ weights)).sum(0)
    inverse_sigma = backend.put(1 / noise.sigma, np.float32)
    limit = backend.put(TUNING.absorption_energy * variance, np.float32)

    def keep(rows: slice) -> None:
        ratio = smoothed(residual[rows] * inverse_sigma) ** 2 / limit
        place = _nonzero(ratio > 1, backend)
        ratio = ratio[place] / backend.xp.clip(1 + fit[rows][place] * growth[place[2]], 1, None)
        kept = residual[rows][place] * backend.xp.clip(1 - ratio**-2, 0, None)
        fit[rows][place] += kept
        residual[rows][place] -= kept

    backend.map(keep, backend.spans(len(fit), 2 * fit.shape[1] * fit.shape[2]))


def _nonzero(flags: Array, backend: Backend) -> tuple[Array, ...]:
    return tuple(map(backend.put, np.unravel_index(np.flatnonzero(backend.get(flags)), flags.shape)))


def _convolved(array: Array, axis: int) -> Array:
    """Applies the kernel along one axis, scaled so that its outer weights are 1."""
    source, array = array.swapaxes(0, axis), array * float(KERNEL[1] / KERNEL[0])
    target = array.swapaxes(0, axis)
    target[1:] += source[:-1]
    target[:-1] += source[1:]
    target[0] += source[1]
    target[-1] += source[-2]
    return array


def _smoothed_strip(cube: Array, top: int, sigma: Array, backend: Backend) -> Array:
    """Applies the kernel along all three axes of a strip of rows, weighting the channels by 1 / σ."""
    rows = np.pad(np.arange(len(cube)), 1, "reflect")[top : top + STRIP_ROWS + 2]
    strip = backend.rows(cube, backend.put(rows)) / sigma
    strip = _convolved(_convolved(strip[1:-1] * float(KERNEL[1] / KERNEL[0]) + strip[2:] + strip[:-2], 1), 2)
    strip *= sigma * float(KERNEL[0] ** 3)
    return strip


def _smoothed_variance(noise: NoiseModel, block: int) -> np.ndarray:
    """Returns each channel's noise variance after `_smoothed_strip`, on the means of blocks of this side."""
    taps = KERNEL.repeat(block) / block
    in_plane = np.outer(taps, taps).ravel()
    across_channels = KERNEL @ KERNEL
    if noise.channels is not None:
        around = sliding_window_view(np.pad(np.arange(len(noise.sigma)), 1, "reflect"), 3)
        across_channels = noise.channels[around[:, :, None], around[:, None]] @ KERNEL @ KERNEL
    return in_plane @ noise.patch_covariance(len(taps)) @ in_plane * across_channels * noise.sigma**2
