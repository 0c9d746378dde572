"""Stripes that have the spectrum of ground, so that only the neighbouring columns reveal them.

Everything here is for columns; rows are the columns of the transposed cube. The estimates rest on the steps
from one column to the next, which a stripe shifts alike all the way down and the ground does not.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise.defects import FEW_CHANNELS, MEDIAN_SQUARE, sorted_median
from hnn_cli.solvers.denoise.lines import SHORTEST_LINE
from hnn_cli.solvers.denoise.stripes.profiles import flat_part, periodic, summed
from hnn_cli.solvers.linalg import matrix_power, principal_axes

SEGMENTS, SAMPLED_ROWS = 4, 96
FEWEST_RUNS, WIDEST_RUN = 3, 4
"""A sensor has many thin stripes. Fewer or wider lines that all channels show are roads or panels."""
ROUGH = 1.8
"""A stripe lets the ground show through. Steps that scatter so many times more than usual border a road."""
STANDS_OUT = 3
"""In deviations between the segments of a column."""
FEWEST_STRIPED = 0.03
GAIN_CHANNELS, LEADING_COMPONENTS = 64, 3
GROUND_ERROR = 4
"""Edges of the ground run on between segments, so a step has so many times the variance they show."""
GAIN_PROOF = 3
"""In standard errors of a step."""
MOST_UNSHARED = 0.4
"""Of the energy of the steps in all channels. Stripes of single channels leave nearly all."""
OFFSET_ADVANTAGE = 0.05
"""An offset has a value for each component, so by chance it leaves steps that are shorter by this share."""
AGREEMENT = 15
"""By chance, the halves of n columns agree more than they differ by less than this over √n."""
EDGE = 6
"""A mean step of so many times the median one is an edge of the ground."""
TAIL = 0.1
"""Steps are weighed by 1 / (TAIL + squared length), as in a Student law, so flat ground counts most."""


class Evident(NamedTuple):
    """What the neighbouring lines show of each line, before any fit."""

    offsets: np.ndarray
    """The (lines, channels) stripes. A fit estimates them anew."""
    settled: np.ndarray
    """The part of them that a fit could not tell from the ground, and so leaves as it is."""
    ground: np.ndarray
    """Flags of the lines that are part of the scene, however much they stand out."""
    rough: np.ndarray
    """Flags of the lines near one that the ground does not show through."""

    @classmethod
    def none(cls, lines: int, channels: int) -> "Evident":
        offsets, flags = np.zeros((lines, channels), np.float32), np.zeros(lines, bool)
        return cls(offsets, offsets.copy(), flags, flags.copy())


def _runs(flagged: np.ndarray) -> np.ndarray:
    """Numbers each run of flagged lines from 1; the others get 0."""
    return np.cumsum(np.diff(flagged, prepend=False) & flagged) * flagged


def lone(flagged: np.ndarray) -> np.ndarray:
    """The flagged lines, if they are too few to be a sensor's."""
    return flagged & (_runs(flagged).max(initial=0) < FEWEST_RUNS)


def wide(flagged: np.ndarray) -> np.ndarray:
    """The flagged lines that lie in runs too wide to be a sensor's."""
    runs = _runs(flagged)
    return flagged & (np.bincount(runs)[runs] > WIDEST_RUN)


def _segments(rows: int) -> np.ndarray:
    count = min(rows, SAMPLED_ROWS) // SEGMENTS * SEGMENTS
    return np.linspace(0, rows - 1, count).astype(int).reshape(SEGMENTS, -1)


def evident_offsets(cube: np.ndarray, seen: np.ndarray) -> Evident:
    """Finds the offsets by which columns stand out all along, and the columns that are ground."""
    rows, cols, channels = cube.shape
    if min(rows, cols) < SHORTEST_LINE:
        return Evident.none(cols, channels)
    is_few = channels <= FEW_CHANNELS
    chosen = _segments(rows)
    if is_few:
        dense = dense_offsets(cube, seen)
    else:
        # Periodic stripes must go first: below, each column is held against the median of its neighbours.
        axes = principal_axes(np.cov(cube[chosen, ::7].reshape(-1, channels).T))[1][:, :LEADING_COMPONENTS]
        leading = cube[chosen.ravel()] @ axes.astype(np.float32)
        dense = (dense_offsets(leading, seen[chosen.ravel()], 0) @ axes.T).astype(np.float32)
    steps = np.diff(cube[chosen] - dense, axis=2)
    medians = sorted_median(steps, 1)
    profiles = np.pad(medians.cumsum(1), [(0, 0), (1, 0), (0, 0)])
    around = np.pad(profiles, [(0, 0), (3, 3), (0, 0)], "reflect")
    offsets = profiles - sorted_median(sliding_window_view(around, 7, 1), -1)
    offset, spread = offsets.mean(0), offsets.std(0, ddof=1)
    stands_out = np.abs(offset) > STANDS_OUT * np.maximum(spread, sorted_median(spread, 0))
    few = np.s_[..., :: 1 + channels // 16]
    scatter = np.abs(steps[few] - medians.mean(0)[few]).mean((0, 1, 3))
    usual = np.median(sliding_window_view(np.pad(scatter, 5, "reflect"), 11), 1)
    beside_rough = sliding_window_view(np.pad(scatter > ROUGH * usual, 2), 4).any(1)
    shared = stands_out.mean(1) > (0.9 if is_few else 0.5)
    ground = lone(shared & ~beside_rough) | wide(shared) | ((shared | is_few) & beside_rough)
    stands_out[ground | beside_rough] = False
    offsets = offset * stands_out * (stands_out.mean(0) > FEWEST_STRIPED)
    is_settled = (offsets != 0).mean(1, keepdims=True) > 0.5
    return Evident(
        offsets + dense, dense + offsets * (is_settled & (not is_few)), ground, np.asarray(beside_rough)
    )


def _student_weights(
    misfit: np.ndarray, weights: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One step of Tyler's iteration for vectors along the last axis: the whitener, and new weights."""
    flat = misfit.reshape(-1, misfit.shape[-1])
    whitener = matrix_power((flat.T * weights.ravel()) @ flat / (weights.sum() + 1e-20), -0.5).astype(
        flat.dtype
    )
    lengths = np.square(misfit @ whitener).mean(-1)
    return whitener, valid / (TAIL * np.median(lengths[valid]) + lengths + 1e-20)


def _sparse_profile(steps: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mostly zero profile that has these noisy steps, by iteratively reweighted least squares."""
    from scipy.linalg import solveh_banded

    links = np.pad(1 / variance, 1)
    pull = -np.diff(links * np.pad(steps, 1))
    prior = np.full(len(pull), np.mean(steps**2) / 2)
    for floor in np.geomspace(prior[0], 0.3 * np.median(variance), 12):
        profile = solveh_banded([-links[:-1], links[:-1] + links[1:] + 1 / prior], pull)
        prior = (profile**2 + floor) / 2
    return profile


def shared_gains(cube: np.ndarray, seen: np.ndarray, zero: np.ndarray) -> np.ndarray | None:
    """The gain of each column that all channels share, as dust on a slit makes it; None if there are none."""
    if min(cube.shape[:2]) < SHORTEST_LINE:
        return None
    chosen, few = _segments(len(cube)), np.s_[:: 1 + len(zero) // GAIN_CHANNELS]
    valid = seen[chosen, 1:] & seen[chosen, :-1]
    usable = valid.any(1).all(0)
    if usable.sum() < SHORTEST_LINE:
        return None
    levels = cube[chosen, :, few] - zero[few].astype(np.float32)
    axes = principal_axes(Backend().moments(levels[:, ::4]))[1][:, :LEADING_COMPONENTS]
    leading = (levels @ axes.astype(np.float32)).astype(np.float64)
    steps, middle = np.diff(leading, axis=2), (leading[:, :, 1:] + leading[:, :, :-1]) / 2
    misfit, weights = steps, valid * 1.0
    for _ in range(5):
        whitener, weights = _student_weights(misfit, weights, valid)
        lever = middle @ (whitener @ whitener) * weights[..., None]
        moment, inertia = (np.einsum("syxc,syxc->sx", lever, a) + 1e-20 for a in (steps, middle))
        ratio = moment.sum(0) / inertia.sum(0)
        misfit = steps - ratio[:, None] * middle

    def roughness(left: np.ndarray) -> np.ndarray:
        logs = np.log(np.square(left @ whitener).sum(-1) + 1e-12) * valid
        return logs.sum((0, 1)) / np.maximum(valid.sum((0, 1)), 1) / 2

    as_gain = roughness(misfit)
    usable &= (as_gain < np.median(as_gain[usable]) + np.log(2 * ROUGH)) & (np.abs(ratio) < 1)
    ratio *= usable
    variance = np.square(moment - ratio * inertia).sum(0) / inertia.sum(0) ** 2 * SEGMENTS / (SEGMENTS - 1)
    typical = np.median(variance[usable]) + 1e-12 if usable.any() else 1
    variance = GROUND_ERROR * (np.where(usable, variance, typical) + typical) / 2
    proven = ratio**2 > GAIN_PROOF**2 * variance
    # A stripe steps up and straight down again, while an edge of the ground does not.
    spikes = proven[1:] & proven[:-1] & (np.abs(ratio[1:] + ratio[:-1]) < np.abs(np.diff(ratio)) / 3)
    if spikes.sum() < max(FEWEST_RUNS + 1, FEWEST_STRIPED * usable.sum()):
        return None
    shares = (weights / (weights.sum((0, 1)) + 1e-20))[..., proven]
    left, right = (
        np.einsum("syxc,syx->xc", side[:, :, proven], shares)
        for side in (levels[:, :, :-1], levels[:, :, 1:])
    )
    unexplained = right - left - ratio[proven, None] * (left + right) / 2
    if np.square(unexplained).sum() > MOST_UNSHARED * np.square(right - left).sum():
        return None
    offset = (steps * weights[..., None]).sum((0, 1)) / (weights.sum((0, 1))[:, None] + 1e-20)
    if np.mean((as_gain - roughness(steps - offset))[proven]) > OFFSET_ADVANTAGE:
        return None
    return np.exp(_sparse_profile(2 * np.arctanh(ratio / 2), variance)).astype(np.float32)


def dense_offsets(image: np.ndarray, seen: np.ndarray, most_variance: float = np.inf) -> np.ndarray:
    """Returns Wiener's estimate of the (cols, channels) stripes that most columns have.

    They are periodic, or independent from column to column. The latter have at most `most_variance` in any
    spectral direction; what lies beyond it is ground that runs along the columns.
    """
    rows = (
        np.linspace(0, len(image) - 1, min(len(image), 2 * SAMPLED_ROWS) // 2 * 2).astype(int).reshape(2, -1)
    )
    steps, valid = np.diff(image[rows], axis=2), seen[rows, 1:] & seen[rows, :-1]
    if not valid.any():
        return np.zeros(image.shape[1:], np.float32)
    # Each half is weighed about its own mean, so that only stripes can make the two agree.
    halves, weights = sorted_median(steps, 1), valid.astype(np.float32)
    for _ in range(3):
        weights = _student_weights(steps - halves[:, None], weights, valid)[1].astype(np.float32)
        totals, counts = np.einsum("hyxc,hyx->hxc", steps, weights), weights.sum(1)[..., None] + 1e-20
        halves, mean = totals / counts, totals.sum(0) / counts.sum(0)
    # The upper and the lower half share their stripes, but not their ground.
    usable, sizes = valid.any(1).all(0), np.linalg.norm(mean, axis=1)
    usable &= sizes < EDGE * np.median(sizes[valid.any((0, 1))])
    upper, lower = (halves * usable[:, None]).astype(np.float64)
    mean *= usable[:, None]
    error = (upper - lower).T @ (upper - lower) / (4 * len(mean))
    whitener, colourer = matrix_power(error, -0.5), matrix_power(error, 0.5)
    upper, lower = upper @ whitener, lower @ whitener
    axes = np.linalg.eigh(upper.T @ lower + lower.T @ upper)[1]
    upper, lower = upper @ axes, lower @ axes
    mean = mean @ whitener @ axes
    waves = periodic(mean, (upper - lower) / 2)
    # Third differences hold little of the ground's slopes, and their median is blind to a few roads.
    fine = np.diff([upper - waves, lower - waves], 2, axis=1)
    same, differs = (np.median(np.square(fine[0] + sign * fine[1]), 0) + 1e-20 for sign in (1, -1))
    proof = np.clip(same / differs / (1 + AGREEMENT / np.sqrt(len(upper))) - 1, 0, 1)
    # The sum of two third differences has 80 times the variance of a stripe.
    variance = same / (80 * MEDIAN_SQUARE) * np.square(colourer @ axes).sum(0)
    share = proof * np.clip(1 - differs / same, 0, 1) * np.minimum(most_variance / variance, 1)
    offsets = summed(waves) + share * flat_part(summed(mean - waves))
    return (offsets @ axes.T @ colourer).astype(np.float32)
