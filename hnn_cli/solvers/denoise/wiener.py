"""Filters for a few images that share their edges, and whose noise is independent between them.

`in_patches` is the second step of the non-local Bayes filter (Lebrun, Buades and Morel 2013), on clusters of
patches in place of each patch's nearest neighbours.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise.correlation import PixelSpectrum
from hnn_cli.solvers.haar import Frame, box_mean, mirrored
from hnn_cli.solvers.linalg import matrix_power, principal_axes

# All of these are tuned on the paper's noise cases, on Reno and Jasper Ridge.
LEVELS = 3
THRESHOLD = 1.7
"""A coefficient vanishes where the energy nearby is less than so many times the noise's."""
PATCH = 4
BLOCK = 128
"""Similar patches are sought within about so many pixels."""
CLUSTER = 72
"""The fewest patches in a cluster; the most are twice that."""
GUIDES = 24
"""The principal axes of the patches by which they are clustered."""
WEAKEST_AXIS = 0.03
"""Along axes of the patches where the pilot has less variance, it is kept as it is."""
CAUTION = 1.1
"""The pilot holds some noise, so the filter reckons with so many times the true variance."""


@dataclass(frozen=True)
class ComponentNoise:
    spectrum: PixelSpectrum
    variance: Array | None = None
    """At each entry of the images; None if it is 1 everywhere."""

    def of(self, images: slice) -> "ComponentNoise":
        return ComponentNoise(self.spectrum, None if self.variance is None else self.variance[..., images])


def in_subbands(image: Array, noise: ComponentNoise, backend: Backend) -> Array:
    """Turns each Haar subband to its own principal axes, and scales it by the energy nearby."""
    frame, alone = Frame(LEVELS, backend), backend.alone()
    subbands, shares = frame.analyse(image), noise.spectrum.subband_shares(LEVELS)
    variance = (
        None if noise.variance is None else box_mean(mirrored(noise.variance, frame.margin, backend), 1)
    )

    def shrink(index: int) -> None:
        axes = principal_axes(alone.moments(subbands[index][::2, ::2]))[1]
        turned = alone.product(subbands[index], axes)
        energy = box_mean(turned * turned, 1 + index // 3)
        limit = THRESHOLD * shares[index] * (1 if variance is None else alone.product(variance, axes**2))
        turned *= backend.xp.clip(1 - limit / (energy + 1e-12), 0, None)
        subbands[index] = alone.product(turned, axes.T)

    backend.map(shrink, range(len(subbands) - 1))
    return frame.synthesise(subbands)


def _clusters(points: np.ndarray, fewest: int) -> np.ndarray:
    """Rows of indices, from halving the points along their widest axis again and again. A few repeat."""
    halvings = max(0, int(np.log2(len(points) / fewest)))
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
    """What Wiener's filter adds to the pilot's (clusters, patches, axes), with their mean and covariance."""
    xp, mean = backend.xp, pilot.mean(1)[:, None]
    pilot -= mean
    noisy -= mean
    scatter = xp.asarray(pilot.swapaxes(1, 2) @ pilot, dtype=xp.float64)
    noise = CAUTION * pilot.shape[1] * xp.asarray(noise, dtype=xp.float64)
    # The loading covers the rounding of the scatter to single precision.
    loading = 1 + 1e-5 * xp.eye(pilot.shape[2], dtype=xp.float64, device=backend.device)
    removed = xp.linalg.solve(scatter * loading + noise, noise)
    return noisy - noisy @ xp.asarray(removed, dtype=xp.float32) - pilot


def _filter_block(
    noisy: Array, pilot: Array, variance: Array, between: np.ndarray, stride: int, backend: Backend
) -> Array:
    """The images have a margin of one patch less a pixel, which the result lacks."""
    (rows, cols, depth), margin = noisy.shape, PATCH - 1
    tall, wide = rows - margin, cols - margin
    index = np.arange(rows * cols).reshape(rows, cols)
    corners = index[:tall:stride, :wide:stride]
    members = backend.put(corners.reshape(-1, 1) + index[:PATCH, :PATCH].ravel())

    def patches(image: Array) -> Array:
        return backend.rows((image + 0).reshape(-1, depth), members).reshape(len(members), -1)

    centred = patches(pilot - pilot.mean(0).mean(0))
    covariance = backend.moments(centred[:: 5 // stride])
    whitener, colourer = (np.kron(matrix_power(between, power), np.eye(depth)) for power in (-0.5, 0.5))
    variances, axes = principal_axes(whitener @ covariance @ whitener)
    axes = axes[:, : max(1, int((variances > WEAKEST_AXIS).sum()))]
    analysis = whitener @ axes
    guides = backend.get(backend.product(centred, principal_axes(covariance)[1][:, :GUIDES]))
    clusters = backend.put(_clusters(guides, CLUSTER // stride))
    clean = backend.product(centred, analysis)
    observed = backend.product(patches(noisy - pilot), analysis) + clean
    by_image = axes.reshape(PATCH * PATCH, depth, -1)
    noise_by_image = backend.put(np.einsum("pia,pib->iab", by_image, by_image, optimize=True), np.float32)
    if variance is not None:
        variance = box_mean(variance, 1)[1 : tall + 1 : stride, 1 : wide + 1 : stride].reshape(-1, depth)
    change = backend.zeros(*clean.shape)
    for run in backend.spans(len(clusters), 2 * clusters.shape[1] * clean.shape[1]):
        chosen = clusters[run]
        if variance is None:
            noise = noise_by_image.sum(0)[None]
        else:
            noise = backend.xp.tensordot(backend.rows(variance, chosen).mean(1), noise_by_image, 1)
        change[chosen] = _wiener_change(
            backend.rows(observed, chosen), backend.rows(clean, chosen), noise, backend
        )
    window = np.hanning(PATCH + 2)[1:-1] ** 1.5
    window *= stride / window.sum()
    synthesis = (colourer @ axes).T * np.outer(window, window).repeat(depth)
    change = backend.product(change, synthesis).reshape(*corners.shape, PATCH, PATCH, depth)
    out = pilot + 0
    for y, x in np.ndindex(PATCH, PATCH):
        out[y : tall + y : stride, x : wide + x : stride] += change[:, :, y, x]
    return out[margin:tall, margin:wide]


def in_patches(image: Array, pilot: Array, noise: ComponentNoise, stride: int, backend: Backend) -> Array:
    """Filters each cluster of similar patches with the covariance that the pilot shows there.

    Patches start at every pixel or at every second. Either way, the windows at a pixel sum to 1.
    """
    out, alone, margin = backend.zeros(*image.shape), backend.alone(), PATCH - 1
    images = [a if a is None else mirrored(a, margin, backend) for a in (image, pilot, noise.variance)]
    between = noise.spectrum.in_patch(PATCH)

    def block(corners: tuple[tuple[int, int], ...]) -> None:
        (top, bottom), (left, right) = corners
        around = slice(top, bottom + 2 * margin), slice(left, right + 2 * margin)
        noisy, clean, variance = (a if a is None else a[around] for a in images)
        out[top:bottom, left:right] = _filter_block(noisy, clean, variance, between, stride, alone)

    cuts = (np.linspace(0, length, max(1, round(length / BLOCK)) + 1).astype(int) for length in out.shape[:2])
    backend.map(block, product(*(pairwise(cut.tolist()) for cut in cuts)))
    return out
