"""A first fill of all dates at once: the most likely state of an edge-aware Gaussian Markov field.

Steps between neighbouring pixels, and the pixels themselves, are Gaussian across bands and dates. So an edge
seen on a clear date is carried under the clouds of another, in the proportions that the scene shows.
"""

from collections.abc import Iterator

import numpy as np

from hnn_cli.core.backend import Array, Backend
from hnn_cli.core.plus.graph import Graph, Smoothness, conjugate_gradients
from hnn_cli.core.plus.spectrum import matrix_power, steadied

ROUNDS = 3
STEPS = 15
SAMPLES = 20_000
SWEEPS = 12
PIXEL_WEIGHT = 0.06
FST = 0.25
RIDGE = 3e-4
MIX = 0.3
Q0, S0 = 0.09, 0.3


def _covariance(samples: np.ndarray, missing: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """Stochastic EM: missing entries are drawn, block by block, from what the rest of their sample implies.

    The filled values alone would be too smooth, and too faithful to the dates that they came from.
    """
    rng = np.random.default_rng(0)
    lacking = [np.flatnonzero(missing[:, block].any(1)) for block in blocks]
    history = []
    for _ in range(SWEEPS):
        history.append((samples.T @ samples).astype(np.float64) / max(1, len(samples)))
        precision = np.linalg.inv(steadied(history[-1], RIDGE))
        for block, rows in zip(blocks, lacking, strict=True):
            root = matrix_power(precision[np.ix_(block, block)], -0.5)
            force = samples[rows] @ (precision[:, block] @ root).astype(np.float32)
            draw = (rng.standard_normal(force.shape, np.float32) - force) @ root.astype(np.float32)
            samples[rows[:, None], block] += draw * missing[rows[:, None], block]
    return np.mean(history[-3:], 0)


def edge_weights(graph: Graph, values: Array, seen: np.ndarray, steps: np.ndarray, backend: Backend) -> np.ndarray:
    """Low where the step is large for the covariance `steps`. `seen` is each pixel's share of observed entries."""
    whitened = backend.product(values, matrix_power(steadied(steps, RIDGE), -0.5))
    lengths = graph.lengths(whitened, backend) / len(steps)
    weights = (S0 + np.minimum(seen[graph.start], seen[graph.end])) / (Q0 + lengths)
    return (weights / weights.mean()).astype(np.float32)


def settle(
    values: np.ndarray, missing: np.ndarray, blocks: list[np.ndarray], graph: Graph, backend: Backend
) -> Iterator[np.ndarray]:
    """Moves the missing entries of (pixels, channels) values in place. Each round yields the edges' weights."""
    rng = np.random.default_rng(0)
    count = min(SAMPLES, 300 * values.shape[1] + 2000)
    straight = np.flatnonzero(graph.direction < 2)
    edges = rng.permutation(straight)[:count]
    start, end = graph.start[edges], graph.end[edges]
    pixels = np.flatnonzero(missing.any(1))
    movable, seen = backend.put(missing[pixels]), 1 - missing.mean(1, dtype=np.float32)
    weights = np.ones(len(graph.start), np.float32)
    for _ in range(ROUNDS):
        mean = values.mean(0, np.float64).astype(np.float32)
        jobs = (values[start] - values[end], missing[start] | missing[end]), (values[start] - mean, missing[start])
        steps, levels = backend.map(lambda job: _covariance(*job, blocks), jobs)
        mixed = steps + MIX * levels * steps.trace() / (levels.trace() + 1e-20)
        by_step, by_level = np.linalg.inv(steadied(mixed, RIDGE)), PIXEL_WEIGHT * np.linalg.inv(steadied(levels, RIDGE))
        values[pixels] += _change(
            Smoothness(graph.laplacian(weights), FST, pixels, backend), values - mean, pixels, movable, by_step, by_level, blocks, backend
        )
        weights = edge_weights(graph, backend.put(values), seen, mixed, backend)
        yield weights


def _change(plate, centred, pixels, movable, by_step, by_level, blocks, backend):
    inverse = np.zeros_like(by_step)
    for block in blocks:
        inverse[np.ix_(block, block)] = np.linalg.inv(by_step[np.ix_(block, block)])
    by_step, by_level, inverse = (backend.put(m, np.float32) for m in (by_step, by_level, inverse))
    scale = 1 / (plate.diagonal + 0.05)
    target = -(plate.of_all(backend.put(centred)) @ by_step + backend.put(centred[pixels]) @ by_level) * movable
    return backend.get(conjugate_gradients(
        lambda v: (plate.of_free(v) @ by_step + v @ by_level) * movable,
        target,
        lambda f: f @ inverse * scale * movable,
        STEPS,
    ))
