"""Finds stripes from the differences between neighbouring lines, with no fit of the scene.

A stripe shifts those differences alike all the way along its line, and the scene does not. This finds even
the stripes whose spectrum looks like the scene's, which no other channel can reveal. Summing the differences
gives a profile: one value for each line and channel. In its Fourier spectrum, independent detectors are flat,
a readout that repeats makes sharp peaks, and the scene's power falls with frequency.

The functions are written for columns. Rows are the columns of the transposed cube.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise import FEW_CHANNELS, MEDIAN_SQUARE, SHORTEST_LINE
from hnn_cli.solvers.numerics import matrix_power, principal_axes, sorted_median

SAMPLED_ROWS, GAIN_CHANNELS = 96, 64
"""Limits on cost: how many rows are read, and in how many channels shared gains are measured."""


@dataclass(frozen=True)
class Tuning:
    """Thresholds that were set by hand on the benchmark cubes. Which cube decided each is not recorded."""

    segments: int = 4
    """A column is cut into this many segments, whose scatter gives the error of its estimate."""
    components: int = 3
    """Stripes that the channels share are sought in this many principal components."""
    fewest_runs: int = 3
    """Fewer runs of lines that stand out in all channels are roads, since a sensor has many stripes."""
    widest_run: int = 4
    """A wider run of such lines is a panel."""
    rough_ratio: float = 1.8
    """Differences that scatter this many times more than usual border a road, which hides what is below."""
    least_offset: float = 3
    """An offset counts from this many standard deviations between the segments."""
    least_striped_share: float = 0.03
    """A channel has stripes only if this share of its columns do."""
    variance_inflation: float = 4
    """Edges run on between segments, so a gain has this many times the variance that the segments show."""
    least_gain: float = 3
    """A ratio of neighbouring columns counts from this many standard errors."""
    most_unshared: float = 0.4
    """Shared gains leave at most this share of the differences' energy; unshared stripes nearly all."""
    offset_advantage: float = 0.05
    """Offsets have more parameters than a gain, so by chance they leave residuals shorter by this share."""
    chance_agreement: float = 15
    """By chance, the halves of n columns agree more than they differ by less than this over √n."""
    edge_ratio: float = 6
    """A mean difference of this many times the median one is an edge in the scene."""
    student_floor: float = 0.1
    """Differences weigh 1 / (this + their relative squared length), so flat parts of a scene count most."""
    scene_slope: int = 3
    """The power of the scene's profile falls as frequency to this power."""
    peak_ratio: float = 30
    """A peak has this many times the median power around it. Noise passes that in one profile of 100."""
    fewest_cycles: int = 6
    """A pattern that repeats less often across the image may belong to the scene."""
    longest_period: int = 24
    """So may a pattern with a longer period, in pixels."""


TUNING = Tuning()


class InitialStripes(NamedTuple):
    """What the neighbouring lines show of each line, before any fit."""

    offsets: np.ndarray
    """The (lines, channels) stripes. Each fit estimates them again."""
    fixed: np.ndarray
    """The part of the offsets that a fit could not tell from the scene, and so leaves as it is."""
    is_feature: np.ndarray
    """Flags of the lines that belong to the scene, such as roads, however much they stand out."""
    near_rough: np.ndarray
    """Flags of the lines near one whose texture does not match that of its neighbours."""

    @classmethod
    def none(cls, lines: int, channels: int) -> "InitialStripes":
        """Returns the record for lines that show nothing."""
        offsets, flags = np.zeros((lines, channels), np.float32), np.zeros(lines, bool)
        return cls(offsets, offsets.copy(), flags, flags.copy())


def initial_stripes(cube: np.ndarray, seen: np.ndarray) -> InitialStripes:
    """Returns the offsets by which columns stand out over their whole length, and the columns that are roads.

    In each segment of rows, a column's profile is compared with the median of the seven around it. The mean
    over the segments is an offset if it is large against their scatter. `dense_offsets` gives the rest.
    """
    rows, cols, channels = cube.shape
    if min(rows, cols) < SHORTEST_LINE:
        return InitialStripes.none(cols, channels)
    is_few, chosen = channels <= FEW_CHANNELS, _segment_rows(rows)
    if is_few:
        dense = dense_offsets(cube, seen)
    else:
        # Periodic stripes must go first, or they would move the median of each column's neighbours.
        axes = principal_axes(np.cov(cube[chosen, ::7].reshape(-1, channels).T))[1][:, : TUNING.components]
        leading = cube[chosen.ravel()] @ axes.astype(np.float32)
        dense = (dense_offsets(leading, seen[chosen.ravel()], 0) @ axes.T).astype(np.float32)
    differences = np.diff(cube[chosen] - dense, axis=2)
    medians = sorted_median(differences, 1)
    profiles = np.pad(medians.cumsum(1), [(0, 0), (1, 0), (0, 0)])
    around = np.pad(profiles, [(0, 0), (3, 3), (0, 0)], "reflect")
    offsets = profiles - sorted_median(sliding_window_view(around, 7, 1), -1)
    offset, spread = offsets.mean(0), offsets.std(0, ddof=1)
    stands_out = np.abs(offset) > TUNING.least_offset * np.maximum(spread, sorted_median(spread, 0))
    few = np.s_[..., :: 1 + channels // 16]
    scatter = np.abs(differences[few] - medians.mean(0)[few]).mean((0, 1, 3))
    usual = np.median(sliding_window_view(np.pad(scatter, 5, "reflect"), 11), 1)
    near_rough = np.asarray(sliding_window_view(np.pad(scatter > TUNING.rough_ratio * usual, 2), 4).any(1))
    shared = stands_out.mean(1) > (0.9 if is_few else 0.5)
    is_feature = if_too_few(shared & ~near_rough) | in_wide_runs(shared) | ((shared | is_few) & near_rough)
    stands_out[is_feature | near_rough] = False
    offsets = offset * stands_out * (stands_out.mean(0) > TUNING.least_striped_share)
    is_fixed = ((offsets != 0).mean(1, keepdims=True) > 0.5) & (not is_few)
    return InitialStripes(offsets + dense, dense + offsets * is_fixed, is_feature, near_rough)


def if_too_few(flagged: np.ndarray) -> np.ndarray:
    """Keeps the flags of lines if they are too few to be a sensor's stripes, and else clears them."""
    return flagged & (_run_labels(flagged).max(initial=0) < TUNING.fewest_runs)


def in_wide_runs(flagged: np.ndarray) -> np.ndarray:
    """Keeps the flags of the lines that lie in runs too wide to be a sensor's stripes."""
    runs = _run_labels(flagged)
    return flagged & (np.bincount(runs)[runs] > TUNING.widest_run)


def _run_labels(flagged: np.ndarray) -> np.ndarray:
    """Numbers each run of flagged lines from 1; the others get 0."""
    return np.cumsum(np.diff(flagged, prepend=False) & flagged) * flagged


def _segment_rows(rows: int) -> np.ndarray:
    """Returns the (segments, rows in each) indices of the sampled rows."""
    count = min(rows, SAMPLED_ROWS) // TUNING.segments * TUNING.segments
    return np.linspace(0, rows - 1, count).astype(int).reshape(TUNING.segments, -1)


def _tyler_step(misfit: np.ndarray, weights: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the whitening matrix and new weights, from one step of Tyler's robust covariance estimator."""
    flat = misfit.reshape(-1, misfit.shape[-1])
    covariance = (flat.T * weights.ravel()) @ flat / (weights.sum() + 1e-20)
    whitener = matrix_power(covariance, -0.5).astype(flat.dtype)
    lengths = np.square(misfit @ whitener).mean(-1)
    return whitener, valid / (TUNING.student_floor * np.median(lengths[valid]) + lengths + 1e-20)


def shared_gains(cube: np.ndarray, seen: np.ndarray, zero: np.ndarray) -> np.ndarray | None:
    """Returns the (cols,) gains that all channels share, as from dust on a slit; None if there are none.

    The model is y − zero = gain · (x − zero), where `zero` is each channel's float32 value without light. A
    robust regression gives the ratio of each pair of neighbouring columns. The gains are the profile, mostly
    1, that fits those ratios.
    """
    if min(cube.shape[:2]) < SHORTEST_LINE:
        return None
    chosen, few = _segment_rows(len(cube)), np.s_[:: 1 + len(zero) // GAIN_CHANNELS]
    valid = seen[chosen, 1:] & seen[chosen, :-1]
    usable = valid.any(1).all(0)
    if usable.sum() < SHORTEST_LINE:
        return None
    levels = cube[chosen, :, few] - zero[few]
    axes = principal_axes(Backend().moments(levels[:, ::4]))[1][:, : TUNING.components]
    leading = (levels @ axes.astype(np.float32)).astype(np.float64)
    differences, middle = np.diff(leading, axis=2), (leading[:, :, 1:] + leading[:, :, :-1]) / 2
    misfit, weights = differences, valid * 1.0
    for _ in range(5):
        whitener, weights = _tyler_step(misfit, weights, valid)
        regressor = middle @ (whitener @ whitener) * weights[..., None]
        cross, square = (np.einsum("syxc,syxc->sx", regressor, a) + 1e-20 for a in (differences, middle))
        ratio = cross.sum(0) / square.sum(0)
        misfit = differences - ratio[:, None] * middle

    def log_length(residual: np.ndarray) -> np.ndarray:
        logs = np.log(np.square(residual @ whitener).sum(-1) + 1e-12) * valid
        return logs.sum((0, 1)) / np.maximum(valid.sum((0, 1)), 1) / 2

    as_gain, segments = log_length(misfit), TUNING.segments
    usable &= (as_gain < np.median(as_gain[usable]) + np.log(2 * TUNING.rough_ratio)) & (np.abs(ratio) < 1)
    ratio *= usable
    variance = np.square(cross - ratio * square).sum(0) / square.sum(0) ** 2 * segments / (segments - 1)
    typical = np.median(variance[usable]) + 1e-12 if usable.any() else 1
    variance = TUNING.variance_inflation * (np.where(usable, variance, typical) + typical) / 2
    jumps = ratio**2 > TUNING.least_gain**2 * variance
    # A stripe jumps up and straight down again, while an edge in the scene does not.
    spikes = jumps[1:] & jumps[:-1] & (np.abs(ratio[1:] + ratio[:-1]) < np.abs(np.diff(ratio)) / 3)
    if spikes.sum() < max(TUNING.fewest_runs + 1, TUNING.least_striped_share * usable.sum()):
        return None
    # One ratio must explain the jumps in all channels, and an offset must not explain them better.
    shares = (weights / (weights.sum((0, 1)) + 1e-20))[..., jumps]
    left = np.einsum("syxc,syx->xc", levels[:, :, :-1][:, :, jumps], shares)
    right = np.einsum("syxc,syx->xc", levels[:, :, 1:][:, :, jumps], shares)
    unexplained = right - left - ratio[jumps, None] * (left + right) / 2
    if np.square(unexplained).sum() > TUNING.most_unshared * np.square(right - left).sum():
        return None
    offset = (differences * weights[..., None]).sum((0, 1)) / (weights.sum((0, 1))[:, None] + 1e-20)
    if np.mean((as_gain - log_length(differences - offset))[jumps]) > TUNING.offset_advantage:
        return None
    return np.exp(_sparse_profile(2 * np.arctanh(ratio / 2), variance)).astype(np.float32)


def _sparse_profile(differences: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Fits a mostly zero profile to noisy differences, by iteratively reweighted least squares."""
    from scipy.linalg import solveh_banded

    weights = np.pad(1 / variance, 1)
    right_side = -np.diff(weights * np.pad(differences, 1))
    prior = np.full(len(right_side), np.mean(differences**2) / 2)
    for floor in np.geomspace(prior[0], 0.3 * np.median(variance), 12):
        profile = solveh_banded([-weights[:-1], weights[:-1] + weights[1:] + 1 / prior], right_side)
        prior = (profile**2 + floor) / 2
    return profile


def dense_offsets(image: np.ndarray, seen: np.ndarray, most_variance: float = np.inf) -> np.ndarray:
    """Returns the Wiener estimate of the (cols, channels) offsets of stripes that most columns have.

    They are periodic, or independent from column to column. The latter have at most `most_variance` in any
    spectral direction; any more is taken for a scene that runs along the columns.
    """
    count = min(len(image), 2 * SAMPLED_ROWS) // 2 * 2
    rows = np.linspace(0, len(image) - 1, count).astype(int).reshape(2, -1)
    differences, valid = np.diff(image[rows], axis=2), seen[rows, 1:] & seen[rows, :-1]
    if not valid.any():
        return np.zeros(image.shape[1:], np.float32)
    # Each half is weighted about its own mean, so that only stripes can make the two agree.
    halves, weights = sorted_median(differences, 1), valid.astype(np.float32)
    for _ in range(3):
        weights = _tyler_step(differences - halves[:, None], weights, valid)[1].astype(np.float32)
        totals, counts = np.einsum("hyxc,hyx->hxc", differences, weights), weights.sum(1)[..., None] + 1e-20
        halves, mean = totals / counts, totals.sum(0) / counts.sum(0)
    # The upper and the lower half share their stripes, but not their scene.
    usable, sizes = valid.any(1).all(0), np.linalg.norm(mean, axis=1)
    usable &= sizes < TUNING.edge_ratio * np.median(sizes[valid.any((0, 1))])
    upper, lower = (halves * usable[:, None]).astype(np.float64)
    mean *= usable[:, None]
    error = (upper - lower).T @ (upper - lower) / (4 * len(mean))
    whitener, colourer = matrix_power(error, -0.5), matrix_power(error, 0.5)
    upper, lower = upper @ whitener, lower @ whitener
    axes = np.linalg.eigh(upper.T @ lower + lower.T @ upper)[1]
    upper, lower = upper @ axes, lower @ axes
    mean = mean @ whitener @ axes
    waves = _periodic_part(mean, (upper - lower) / 2)
    # Third differences hold little of the scene's slopes, and their median ignores a few roads.
    fine = np.diff([upper - waves, lower - waves], 2, axis=1)
    same, differs = (np.median(np.square(fine[0] + sign * fine[1]), 0) + 1e-20 for sign in (1, -1))
    confidence = np.clip(same / differs / (1 + TUNING.chance_agreement / np.sqrt(len(upper))) - 1, 0, 1)
    # The sum of two third differences has 80 times the variance of a stripe.
    variance = same / (80 * MEDIAN_SQUARE) * np.square(colourer @ axes).sum(0)
    share = confidence * np.clip(1 - differs / same, 0, 1) * np.minimum(most_variance / variance, 1)
    offsets = _integrated(waves) + share * _white_part(_integrated(mean - waves))
    return (offsets @ axes.T @ colourer).astype(np.float32)


def smooth_part(offsets: np.ndarray) -> np.ndarray:
    """Returns the part of (lines, channels) offsets that is too smooth for detectors, and so is scene."""
    differences = np.diff(offsets, axis=0)
    rest = offsets - _integrated(_periodic_part(differences, 0 * differences))
    smooth = (rest - _white_part(rest, least_chi_square=9)).astype(np.float32)
    # A few strong stripes, with nothing between them, have no smooth part.
    return smooth * (np.abs(offsets - smooth).mean(0) < np.abs(offsets).mean(0))


def _integrated(differences: np.ndarray) -> np.ndarray:
    """Returns the profiles that have these differences, and a mean of 0."""
    profiles = np.pad(differences.cumsum(0), [(1, 0), (0, 0)])
    return profiles - profiles.mean(0)


def _periodic_part(differences: np.ndarray, unshared: np.ndarray) -> np.ndarray:
    """Returns the periodic part of the differences between lines, by subtracting one peak after another.

    `unshared` is what two halves of the image disagree on. A peak that shows there too is not a stripe.
    """
    length, left = 2 * len(differences), differences.astype(np.float64)
    frequency, chance = np.fft.rfftfreq(length), np.abs(np.fft.rfft(unshared, length, axis=0)) ** 2
    may_peak = frequency[:, None] > max(TUNING.fewest_cycles / len(differences), 1 / TUNING.longest_period)
    active = np.arange(differences.shape[1])
    for _ in range(TUNING.longest_period // 2):
        power = np.abs(np.fft.rfft(left[:, active], length, axis=0)) ** 2
        around = sliding_window_view(np.pad(power, [(16, 16), (0, 0)], "reflect"), 33, 0)[..., ::2]
        least = np.maximum(TUNING.peak_ratio * sorted_median(around, -1), 4 * chance[:, active])
        peaks = power * (may_peak & (power > least))
        found = peaks.any(0)
        if not len(active := active[found]):
            break
        for channel, best in zip(active, peaks.argmax(0)[found], strict=True):
            left[:, channel] -= _sinusoid(left[:, channel], frequency[best])
    # A few strong stripes at even distances make peaks too, but sinusoids would spread them over all lines.
    return (differences - left) * (np.abs(left).mean(0) < np.abs(differences).mean(0))


def _sinusoid(values: np.ndarray, frequency: float) -> np.ndarray:
    """Returns the sinusoid that fits best, within half a cycle of this frequency over the profile."""
    frequencies = frequency + np.linspace(-0.5, 0.5, 33) / len(values)
    phases = 2 * np.pi * np.outer(frequencies, np.arange(len(values)))
    waves = np.stack([np.cos(phases), np.sin(phases)], 2)
    fits = (waves @ (np.linalg.pinv(waves, 1e-6) @ values)[..., None])[..., 0]
    return fits[np.square(fits).sum(1).argmax()]


def _white_part(profiles: np.ndarray, least_chi_square: float = 0) -> np.ndarray:
    """Returns the Wiener estimate of the part with a flat spectrum, fitted by Whittle's (1953) likelihood.

    A scene is assumed beside it only if that lowers χ² by more than `least_chi_square`.
    """
    count = len(profiles)
    spectrum = np.fft.rfft(np.concatenate([profiles, profiles[::-1]]), axis=0)[:-1]
    frequency = np.arange(1, count) / (2 * count)
    corners = np.append(0, np.geomspace(frequency[0] / 2, 1, 15))
    gains = 1 / (1 + (corners[:, None] / frequency) ** TUNING.scene_slope)
    levels = gains @ np.abs(spectrum[1:]) ** 2 + 1e-30
    costs = np.log(levels) + (least_chi_square * (corners > 0) / count - np.log(gains).mean(1))[:, None]
    spectrum *= np.pad(gains[costs.argmin(0)].T, [(1, 0), (0, 0)], "edge")
    return np.fft.irfft(spectrum, 2 * count, axis=0)[:count]
