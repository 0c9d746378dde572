"""Low-rank completion for any pattern of gaps, by ADMM with continuation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.haar import Frame
from hnn_cli.solvers.numerics import principal_axes


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the ADMM, set on the cubes of docs/methods/measurements.md."""

    thresholds: tuple[float, float] = 2.5, 0.008
    """The first and the last threshold, in standard deviations of a band."""
    relaxation: float = 1.5
    """The over-relaxation, within the 1.5 to 1.8 that Boyd et al. (2011) suggest."""
    gain_power: float = 0.75
    """The exponent of the shrinkage, between soft thresholding (½) and the Wiener gain (1)."""
    spatial_components: tuple[int, int] = 3, 40
    """The fewest and the most components that are shrunk by subband. The rest are too noisy to gain."""


TUNING = Tuning()
APPROXIMATION_GAIN = 4
"""A Haar level can raise the variance of a smooth component, against that of noise, by this factor."""

# Limits on cost
ROUNDS = 40
MOST_EXACT_CHANNELS, TRACKED_COMPONENTS = 256, 96
"""With more channels than the first, only so many components are tracked, so that the time stays linear."""


def fill(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the missing entries of a cube in place, and yields after each of `ROUNDS` iterations.

    ADMM (Boyd et al. 2011) alternates between resetting the observed entries and shrinking the cube. The
    shrinkage acts on each subband of a two-level undecimated Haar frame, where it multiplies the
    principal component of variance v by

        max(1 − (t / v)^¾, 0).

    The threshold t falls in each round, which is continuation (Hale, Yin and Zhang 2008). Ours falls on a
    fixed geometric schedule, and shrinks strong components less than their soft threshold does.

    Args:
        cube: (rows, cols, channels) float32, standardised by band, with a first guess in its gaps.
        missing: (rows, cols, channels) flags of the entries that may change.
        backend: Where the arithmetic runs.
    """
    admm, thresholds = _Admm(cube, missing, backend), np.geomspace(*TUNING.thresholds, ROUNDS)
    for threshold in thresholds:
        admm.step(threshold**2, float(thresholds[1] / thresholds[0]))
        yield


def _gains(variances: np.ndarray, threshold: float) -> np.ndarray:
    return np.maximum(1 - (threshold / variances) ** TUNING.gain_power, 0)


def _shrink_subbands(image: Array, threshold: float, backend: Backend) -> Array:
    """Shrinks the principal components of each Haar subband of a (rows, cols, channels) image."""
    frame, alone = Frame(2, backend), backend.alone()
    subbands = frame.analyse(image)

    def shrink(index: int) -> None:
        variances, axes = principal_axes(alone.moments(subbands[index]))
        gains = _gains(variances, threshold * frame.shares[index])
        subbands[index] = alone.product(subbands[index], axes * gains @ axes.T)

    backend.map(shrink, range(len(subbands)))
    return frame.synthesise(subbands)


class _Admm:
    """Holds the iterates.

    `point` is what gets shrunk: the estimate minus the scaled dual variable, which is 0 in the gaps.
    """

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
        """Returns the summed products of the channels with each other, or with the tracked components."""
        point = _flat(self.point[rows])
        return point.T @ (point if self.components is None else _flat(self.components[rows]))

    def _decompose(self, threshold: float) -> tuple[np.ndarray, np.ndarray, Array]:
        """Returns the variances, axes and images of the principal components that may pass the threshold."""
        backend = self.backend
        if self.components is None:
            variances, axes = principal_axes(self.moments / self.cube[..., 0].size)
            kept = max(TUNING.spatial_components[0], int((variances > threshold / APPROXIMATION_GAIN).sum()))
            return variances[:kept], axes[:, :kept], backend.product(self.point, axes[:, :kept])
        # One step of subspace iteration a round keeps up with the slowly changing point.
        basis = np.linalg.qr(self.moments).Q
        projected = backend.product(self.point, basis)
        variances, rotation = principal_axes(backend.moments(projected))
        self.components = backend.product(projected, rotation)
        return variances, basis @ rotation, self.components + 0

    def _tail_gain(self, variances: np.ndarray, threshold: float) -> float:
        """Returns the gain of the untracked components. They share a variance, as in probabilistic PCA."""
        if self.components is None:
            return 0.0
        total = float(self.point.ravel() @ self.point.ravel()) / self.cube[..., 0].size
        mean = (total - variances.sum()) / (self.cube.shape[2] - len(variances))
        return float(_gains(np.array(max(mean, threshold)), threshold))

    def step(self, threshold: float, decay: float) -> None:
        """Runs one iteration. `threshold` is a variance, whose root falls by the factor `decay` a round."""
        backend = self.backend
        variances, axes, images = self._decompose(threshold)
        gains, tail_gain = _gains(variances, threshold), self._tail_gain(variances, threshold)
        weights = gains - tail_gain
        rank = int(np.clip((variances > threshold / APPROXIMATION_GAIN).sum(), *TUNING.spatial_components))
        leading = images[..., :rank]
        leading[:] = _shrink_subbands(leading, threshold, backend) - tail_gain * leading
        weights[:rank] = 1
        kept = 1 + int(np.flatnonzero(weights).max(initial=0))
        synthesis = backend.put(TUNING.relaxation * (axes * weights)[:, :kept].T, np.float32)

        def advance(rows: slice) -> Array:
            estimate, point = self.estimate[rows], self.point[rows]
            move = (_flat(images[rows])[:, :kept] @ synthesis).reshape(point.shape)
            move -= TUNING.relaxation * estimate
            if tail_gain:
                move += TUNING.relaxation * tail_gain * point
            at_observed = move * self.observed[rows]
            point -= estimate
            point -= at_observed
            point *= decay
            move -= at_observed
            estimate += move
            point += estimate
            if backend.device != "cpu":
                self.cube[rows] = backend.get(estimate)
            return self._moments(rows)

        self.moments = backend.total(advance, self.strips)


def _flat(cube: Array) -> Array:
    return cube.reshape(-1, cube.shape[-1])
