"""Completion for any pattern of gaps: ADMM whose prior shrinks Haar subbands across channels, ever less."""

from collections.abc import Iterator

import numpy as np

from hnn_cli.core.backend import Array, Backend
from hnn_cli.core.plus.frame import Frame
from hnn_cli.core.plus.spectrum import principal_axes

ROUNDS = 40
RELAXATION = 1.5
SPATIAL_COMPONENTS = 40
FIRST_THRESHOLD, LAST_THRESHOLD = 2.5, 0.008


def _gains(variances: np.ndarray, threshold: float) -> np.ndarray:
    """Between soft thresholding (power ½) and Wiener's gain (power 1): strong components lose little."""
    return np.maximum(1 - (threshold / variances) ** 0.75, 0)


def _shrink(cube: Array, threshold: float, backend: Backend) -> Array:
    """The leading components are shrunk subband by subband; the faint rest is too noisy to gain from that."""
    variances, axes = principal_axes(backend.moments(cube))
    rank = int(np.clip((variances > threshold / 4).sum(), 3, SPATIAL_COMPONENTS))
    leading, rest = axes[:, :rank], axes[:, rank:]
    frame, alone = Frame(2, backend), backend.alone()

    def shrink(job: tuple[Array, float]) -> Array:
        subband, share = job
        variances, axes = principal_axes(alone.moments(subband))
        return alone.product(subband, axes * _gains(variances, threshold * share) @ axes.T)

    subbands = frame.analyse(backend.product(cube, leading))
    subbands = backend.map(shrink, zip(subbands, frame.shares, strict=True))
    shrunk = backend.product(frame.synthesise(subbands), leading.T)
    if (gains := _gains(variances[rank:], threshold)).any():
        shrunk += backend.product(cube, rest * gains @ rest.T)
    return shrunk


def fill(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the missing entries of a cube, in place."""
    estimate, observed, dual = backend.put(cube), backend.put(~missing), backend.zeros(*cube.shape)
    cooling = (LAST_THRESHOLD / FIRST_THRESHOLD) ** (1 / (ROUNDS - 1))
    for round_ in range(ROUNDS):
        shrunk = _shrink(estimate - dual, (FIRST_THRESHOLD * cooling**round_) ** 2, backend)

        def advance(rows: slice, shrunk: Array = shrunk) -> None:
            move = RELAXATION * (shrunk[rows] - estimate[rows])
            held = move * observed[rows]
            estimate[rows] += move - held
            dual[rows] = (dual[rows] + held) * cooling
            if backend.device != "cpu":
                cube[rows] = backend.get(estimate[rows])

        backend.map(advance, backend.spans(len(cube), cube[0].size))
        yield
