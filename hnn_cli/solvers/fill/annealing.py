"""Completion for any pattern of gaps: ADMM whose prior shrinks Haar subbands across channels, ever less.

The falling threshold is continuation (Hale, Yin and Zhang 2008). Ours falls on a fixed schedule, and the
shrinkage is milder than their soft threshold. The tuned numbers were set on the cubes of
docs/methods/measurements.md.
"""

from collections.abc import Iterator

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.haar import Frame
from hnn_cli.solvers.linalg import principal_axes

THRESHOLDS = np.geomspace(2.5, 0.008, 40)
"""Tuned, in standard deviations of a band."""
SPECTRAL_THRESHOLDS = np.geomspace(1, 0.02, 30)
"""Tuned: the same, where each pixel is completed alone."""
ROUNDS = len(THRESHOLDS)
RELAXATION = 1.5
"""Within the 1.5 to 1.8 that Boyd et al. (2011) suggest."""
GAIN_POWER = 0.75
"""Tuned, between soft thresholding (½) and Wiener's gain (1): strong components lose little."""
SPATIAL_COMPONENTS = (3, 40)
"""Tuned: the least and the most that are shrunk by subband. The faint rest is too noisy to gain from that."""
APPROXIMATION_GAIN = 4
"""Derived: a Haar level can raise a smooth component's variance against the noise's by this factor."""
MOST_EXACT_CHANNELS = 256
TRACKED_COMPONENTS = 96
"""Chosen: with more channels only so many components are followed, so that time stays linear in them."""
PROBED_PIXELS = 2500
FAINT_SHARE = 1e-4
"""Tuned: the most variance in the weaker half of the components. Real series have several times as much."""
SEAMLESS = 1.5
"""Tuned: the largest ratio of squared steps across a gap's rim to those on clear ground."""


def _gains(variances: np.ndarray, threshold: float) -> np.ndarray:
    return np.maximum(1 - (threshold / variances) ** GAIN_POWER, 0)


def _shrink_subbands(image: Array, threshold: float, backend: Backend) -> Array:
    frame, alone = Frame(2, backend), backend.alone()
    subbands = frame.analyse(image)

    def shrink(index: int) -> None:
        variances, axes = principal_axes(alone.moments(subbands[index]))
        gains = _gains(variances, threshold * frame.shares[index])
        subbands[index] = alone.product(subbands[index], axes * gains @ axes.T)

    backend.map(shrink, range(len(subbands)))
    return frame.synthesise(subbands)


class _Admm:
    """`point` is the estimate less the scaled dual: what the prior shrinks. The dual is 0 in the gaps."""

    def __init__(self, cube: np.ndarray, missing: np.ndarray, backend: Backend) -> None:
        self.backend, self.cube = backend, cube
        self.estimate, self.observed = backend.put(cube), backend.put(~missing)
        self.point = self.estimate + 0
        self.strips = backend.spans(len(cube), cube[0].size)
        self.components: Array = None
        if cube.shape[2] > MOST_EXACT_CHANNELS:
            probes = np.random.default_rng(0).normal(size=(cube.shape[2], TRACKED_COMPONENTS))
            self.components = backend.product(self.point, probes)
        self.moments = backend.total(self._moments, self.strips)

    def _moments(self, rows: slice) -> Array:
        """Of the channels with each other, or with the tracked components."""
        point = _flat(self.point[rows])
        return point.T @ (point if self.components is None else _flat(self.components[rows]))

    def _decompose(self, threshold: float) -> tuple[np.ndarray, np.ndarray, Array]:
        """The variances, axes and images of the principal components that may pass the threshold."""
        backend = self.backend
        if self.components is None:
            variances, axes = principal_axes(self.moments / self.cube[..., 0].size)
            kept = max(SPATIAL_COMPONENTS[0], int((variances > threshold / APPROXIMATION_GAIN).sum()))
            return variances[:kept], axes[:, :kept], backend.product(self.point, axes[:, :kept])
        # One step of subspace iteration a round keeps up with the slowly changing point.
        basis = np.linalg.qr(self.moments).Q
        projected = backend.product(self.point, basis)
        variances, rotation = principal_axes(backend.moments(projected))
        self.components = backend.product(projected, rotation)
        return variances, basis @ rotation, self.components + 0

    def _tail_gain(self, variances: np.ndarray, threshold: float) -> float:
        """The components that are not followed share one variance, as in probabilistic PCA."""
        if self.components is None:
            return 0.0
        total = float(self.point.ravel() @ self.point.ravel()) / self.cube[..., 0].size
        mean = (total - variances.sum()) / (self.cube.shape[2] - len(variances))
        return float(_gains(np.array(max(mean, threshold)), threshold))

    def step(self, threshold: float, cooling: float, spatial: bool) -> None:
        """`threshold` is a variance, and `cooling` the factor by which its root falls in each round."""
        backend = self.backend
        variances, axes, images = self._decompose(threshold)
        gains, tail_gain = _gains(variances, threshold), self._tail_gain(variances, threshold)
        weights = gains - tail_gain
        if spatial:
            rank = int(np.clip((variances > threshold / APPROXIMATION_GAIN).sum(), *SPATIAL_COMPONENTS))
            leading = images[..., :rank]
            leading[:], weights[:rank] = (
                _shrink_subbands(leading, threshold, backend) - tail_gain * leading,
                1,
            )
        kept = 1 + int(np.flatnonzero(weights).max(initial=0))
        synthesis = backend.put(RELAXATION * (axes * weights)[:, :kept].T, np.float32)

        def advance(rows: slice) -> Array:
            estimate, point = self.estimate[rows], self.point[rows]
            move = (_flat(images[rows])[:, :kept] @ synthesis).reshape(point.shape)
            move -= RELAXATION * estimate
            if tail_gain:
                move += RELAXATION * tail_gain * point
            held = move * self.observed[rows]
            point -= estimate
            point -= held
            point *= cooling
            move -= held
            estimate += move
            point += estimate
            if backend.device != "cpu":
                self.cube[rows] = backend.get(estimate)
            return self._moments(rows)

        self.moments = backend.total(advance, self.strips)


def _flat(cube: Array) -> Array:
    return cube.reshape(-1, cube.shape[-1])


def _anneal(
    cube: np.ndarray, missing: np.ndarray, thresholds: np.ndarray, spatial: bool, backend: Backend
) -> Iterator[None]:
    admm = _Admm(cube, missing, backend)
    for threshold in thresholds:
        admm.step(threshold**2, float(thresholds[1] / thresholds[0]), spatial)
        yield


def fill(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the missing entries of a cube, in place."""
    return _anneal(cube, missing, THRESHOLDS, True, backend)


def _fill_spectra(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> None:
    partial = missing & ~missing.all(2, keepdims=True)
    for _ in _anneal(cube, partial, SPECTRAL_THRESHOLDS, False, backend):
        pass


def fill_if_low_rank(cube: np.ndarray, gaps: np.ndarray, widths: np.ndarray, backend: Backend) -> bool:
    """Completes each pixel from its own entries, in place, if that leaves no seams in a sample of rows.

    Real series leave seams. Those that do not are so close to low rank that smoothing converges slowly.
    Each of the (rows, cols, blocks) `gaps` holds for so many channels.
    """
    rows = np.s_[:: 1 + cube[..., 0].size // PROBED_PIXELS]
    probe, missing = cube[rows].copy(), gaps[rows].repeat(widths, 2)
    _fill_spectra(probe, missing, backend.alone())
    steps, ends = np.square(np.diff(probe, axis=1)), missing[:, 1:].astype(np.int8) + missing[:, :-1]
    clear, across = (steps[ends == count].mean() if (ends == count).any() else np.nan for count in range(2))
    # Rough ground and noise hide seams too, but leave much of their variance to the faint components.
    variances = principal_axes(Backend().moments(probe))[0]
    faint = variances[len(variances) // 2 :].sum() / variances.sum()
    if is_seamless := bool(across < SEAMLESS * clear and faint < FAINT_SHARE):
        _fill_spectra(cube, gaps.repeat(widths, 2), backend)
    return is_seamless
