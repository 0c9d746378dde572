"""Completion for any pattern of gaps: ADMM whose prior shrinks Haar subbands across channels, ever less."""

from collections.abc import Callable, Iterator

import numpy as np

from hnn_cli.core.backend import Array, Backend
from hnn_cli.core.interpolate import local_average
from hnn_cli.core.plus.frame import Frame, box_mean
from hnn_cli.core.plus.spectrum import principal_axes

ITERATIONS = 40
RELAXATION = 1.5
SPATIAL_COMPONENTS = 32
FIRST, LAST, POWER = 1.0, 0.006, 0.75


def _gains(variances: np.ndarray, threshold: float) -> np.ndarray:
    """Between soft thresholding (power ½) and Wiener's gain (power 1): strong components lose almost nothing."""
    return np.maximum(1 - (threshold / variances) ** POWER, 0)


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


def complete(data: np.ndarray, backend: Backend) -> Iterator[Callable[[], np.ndarray]]:
    estimate, observed = backend.put(local_average(data, backend)), backend.put(np.isfinite(data))
    dual = backend.zeros(*data.shape)
    cooling = (LAST / FIRST) ** (1 / (ITERATIONS - 1))
    for iteration in range(ITERATIONS):
        step = _shrink(estimate - dual, (FIRST * cooling**iteration) ** 2, backend)

        def advance(rows: slice, step: Array = step) -> None:
            move = RELAXATION * (step[rows] - estimate[rows])
            held = move * observed[rows]
            estimate[rows] += move - held
            dual[rows] = (dual[rows] + held) * cooling

        backend.map(advance, backend.spans(len(data), data[0].size))
        yield lambda: backend.get(estimate)
