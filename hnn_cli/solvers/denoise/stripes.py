"""Estimates the stripes of single channels from the residual of a fit: offsets, gains and partial stripes.

Throughout, `scores` are standardised residuals, and a gain is that of a detector.

`scores` is that residual over σ, times `weights`; both come from `Sensor`. All arrays are NumPy's.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import MEDIAN_SQUARE, SHORTEST_LINE, profiles
from hnn_cli.solvers.denoise.lines import Lines, stripe_angle
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.numerics import sorted_median
from hnn_cli.solvers.problem import Channels, FoundStripes


@dataclass(frozen=True)
class Tuning:
    """Numbers that were set by hand on the benchmark cubes. Those with a known origin state it."""

    line_variance: float = 0.4
    """The signal's means along lines have at most this share of its variance; a rougher direction is striped.

    On ten real cubes, the roughest direction had up to 0.6 without such stripes, and from 5 with them.
    """
    feature_energy: float = 10
    """A line whose residual has this many times the usual energy, in most channels, may be a road."""
    feature_roughness: float = 0.5
    """A road's differences between channels hold less than this share of that energy; a stripe's twice it."""
    missed_gain: float = 0.04
    """The lines' means miss this share of the gains' variance. It was set on Reno and Jasper Ridge."""
    break_chi_square: float = 25
    """A jump along a line counts from this χ². Noise passes it at one place in two million."""
    break_contrast: float = 4
    """Stripes are partial if this many times more lines jump along them than across them."""
    least_broken_share: float = 0.002
    """At least this share of the lines must jump."""
    most_breaks: int = 6
    """A line is cut in at most this many places."""
    shortest_part: int = 4
    """Each part of it has at least this many pixels."""
    lines_per_component: int = 6
    """It takes this many lines to estimate the stripes' covariance in one more principal component."""
    em_steps: int = 6
    """The spike-and-slab prior is fitted in this many steps."""
    narrowest_slab: float = 6
    """The slab has at least this many times the variance of a line's mean, to tell it from the spike."""
    least_reported: float = 0.15
    """Stripes are reported from this root mean square, over σ."""


TUNING = Tuning()


@dataclass(frozen=True)
class Pattern:
    """What stripes add to a cube x: offsets + gains · x + parts."""

    lines: Lines
    offsets: Array
    """They are (lines, channels), as are the gains."""
    gains: Array | None = None
    parts: Array | None = None
    """The partial stripes, as a whole cube."""

    def on(self, backend: Backend) -> "Pattern":
        """Returns the pattern on the backend's device."""
        arrays = self.offsets, self.gains, self.parts
        return Pattern(self.lines, *(a if a is None else backend.put(a, np.float32) for a in arrays))

    def at(self, rows: slice, signal: Array, backend: Backend) -> Array:
        """Returns the stripes in some rows of the cube, whose clean values are `signal`."""
        total = self.lines.spread(self.offsets, rows, backend)
        if self.gains is not None:
            total = total + self.lines.spread(self.gains, rows, backend) * signal
        return total if self.parts is None else total + self.parts[rows]


class LineMeans(NamedTuple):
    """The (lines, channels) means of the residual over σ."""

    whole: np.ndarray
    difference: np.ndarray
    """Half of the difference between the two halves of the line. They share its stripe, but not its scene."""
    variance: np.ndarray
    """What the Gaussian noise gives to either."""


class SignalPrior(NamedTuple):
    """A Gaussian prior for the mean signal of a line: `spectra` times coefficients of variance 1."""

    spectra: np.ndarray
    """They are (rank, channels), over σ."""
    fitted: np.ndarray
    """The (2, lines, rank) coefficients that the fit already holds, in `whole` and in `difference`."""


class Stripes:
    """The stripes along one family of lines, which `update` estimates again after each fit.

    On line l of channel c, the sensor adds offset[l, c] + gain[l, c] · x to the signal x. The offsets have a
    spike-and-slab prior, and the other channels predict each line's signal (`_posterior_offsets`). Gains and
    partial stripes are tried only if `is_dominant`, that is, if `stripe_angle` found these very lines. Gains
    also need `zero`, each channel's value without light.
    """

    def __init__(
        self, lines: Lines, initial: profiles.InitialStripes, zero: np.ndarray | None, is_dominant: bool
    ) -> None:
        self.lines, self.initial, self._zero, self.is_dominant = lines, initial, zero, is_dominant
        self.pattern, self.offsets = Pattern(lines, initial.offsets), initial.offsets
        """Each line's mean stripe, as (lines, channels): its `Pattern.offsets` plus gain × mean signal."""
        self.stands_out = (initial.offsets != initial.fixed).any(0)
        """Flags of the channels in which single lines plainly have stripes."""
        self._has_gains, self._are_shared = np.zeros(initial.offsets.shape[1], bool), False
        self._broken: np.ndarray | None = None

    def update(
        self,
        scores: np.ndarray,
        weights: np.ndarray,
        fit: np.ndarray,
        sigma: np.ndarray,
        subspace: Subspace | None,
        is_first: bool,
    ) -> None:
        """Sets `pattern` from the residual of a fit. `subspace` is the fit's, unless that has full rank."""
        if min(fit.shape[:2]) < SHORTEST_LINE:
            return
        sigma, is_expected = sigma.astype(np.float32), self.is_dominant and not is_first
        counts = self.lines.halves(weights)
        whole, difference = _mean_and_difference(self.lines.halves(scores), counts)
        # The scores are those of the destriped cube, so the stripes that we estimate again are put back.
        whole += (self.offsets - self.initial.fixed) / sigma
        means = LineMeans(whole, difference, 1 / np.maximum(counts.sum(0), 1))
        self.offsets = self._new_offsets(means, fit, sigma, subspace, is_expected)
        if is_first:
            # Against the blurred first fit, the scene's own lines would pass for stripes, and never return.
            self.offsets = np.where(self.stands_out, self.offsets, self.pattern.offsets)
        pattern = Pattern(self.lines, self.offsets)
        if is_expected and self._zero is not None:
            pattern = self._with_gains(scores, weights, fit, sigma)
        if self._broken is not None:
            self._broken |= _has_break(scores, weights, self.lines.axis or 0)
            pattern = self._with_parts(pattern, scores, weights, sigma)
        self.pattern = pattern

    def _new_offsets(
        self,
        means: LineMeans,
        fit: np.ndarray,
        sigma: np.ndarray,
        subspace: Subspace | None,
        is_expected: bool,
    ) -> np.ndarray:
        """Returns the (lines, channels) offsets. Lines that belong to the scene keep only the fixed part."""
        offsets, measured = self.initial.fixed.copy(), self.lines.lengths.sum((0, 2)) > 0
        means = means._replace(whole=means.whole - sorted_median(means.whole[measured], 0))
        if subspace and self.lines.axis is not None:
            self._flag_features(means.whole[measured], means.variance[measured], measured)
        if not (chosen := measured & ~self.initial.is_feature).any():
            return offsets
        means = LineMeans(*(each[chosen] for each in means))
        prior = self._signal_prior(means, fit, sigma, subspace, chosen) if subspace else None
        offsets[chosen] += _posterior_offsets(means, prior, is_expected) * sigma
        if self.lines.axis is None:
            # Slanted lines hold few pixels, so detail finer than a pixel stays only where it is above noise.
            detail = offsets - self.lines.smoothed(offsets, 1)
            scores = np.square(detail[chosen] / sigma) / means.variance
            energy = np.average(scores, 0, np.abs(offsets[chosen]) + 1e-9)
            offsets -= detail * 2 / np.maximum(energy, 2)
        return offsets

    def _flag_features(self, means: np.ndarray, variance: np.ndarray, measured: np.ndarray) -> None:
        """Counts as scene the lines that stand out with a smooth spectrum, or in a wide run."""
        energy = sorted_median(np.square(means) / variance, 1)
        stands_out = energy > TUNING.feature_energy * max(np.median(energy), 1)
        is_smooth = np.square(np.diff(means)).sum(1) < TUNING.feature_roughness * np.square(means).sum(1)
        road = stands_out & is_smooth
        road = profiles.if_too_few(road) | (road & self.initial.near_rough[measured])
        self.initial.is_feature[measured] |= road | profiles.in_wide_runs(stands_out)

    def _signal_prior(
        self, means: LineMeans, fit: np.ndarray, sigma: np.ndarray, subspace: Subspace, chosen: np.ndarray
    ) -> SignalPrior:
        """Returns the subspace as a prior for the chosen lines, without the directions that hold stripes.

        The signal's line means change slowly from line to line. So the eigenvectors of the covariance of
        those changes, in whitened components, are damped where their eigenvalue passes `line_variance`.
        """
        lengths, lag = self.lines.lengths[:, chosen], self.lines.per_pixel
        sums = self.lines.halves(fit)[:, chosen] @ subspace.analysis
        whole, difference = _mean_and_difference(sums, lengths)
        whole -= np.median(whole, 0)
        observed = (whole + means.whole * sigma @ subspace.analysis) / np.sqrt(subspace.variances + 1)
        jumps, weights = observed[lag:] - observed[:-lag], np.minimum(lengths[0, lag:], lengths[0, :-lag])
        roughness, axes = np.linalg.eigh((jumps * weights).T @ jumps / (2 * weights.sum() + 1))
        self._are_shared = roughness.max() > 4 * TUNING.line_variance
        kept = 1 / np.sqrt(1 + (roughness / TUNING.line_variance) ** 4)
        spread = np.sqrt(TUNING.line_variance * subspace.variances)
        spectra = (axes * kept).T @ (subspace.synthesis * spread[:, None] / sigma)
        return SignalPrior(spectra, np.array([whole, difference]) / spread @ axes / kept)

    def _with_gains(
        self, scores: np.ndarray, weights: np.ndarray, fit: np.ndarray, sigma: np.ndarray
    ) -> Pattern:
        """Turns the offsets into gains, as far as the residual within each line grows with brightness.

        The offsets come from the lines' means, so this tests them on data that they have not seen. Like
        Tukey's (1949) test for additivity, it has one unknown for each channel.
        """
        lines, weighted = self.lines, weights * fit
        count = np.maximum(lines.sums(weights), 1)
        level = lines.sums(weighted) / count
        square = np.maximum(lines.sums(weighted * fit) - count * level**2, 0)
        cross = (lines.sums(scores * fit) - lines.sums(scores) * level) * sigma
        if self.pattern.gains is not None:
            cross += self.pattern.gains * square
        # On a line that is dark on average, the mean says little of the gain.
        gains = self.offsets / np.maximum(level - self._zero, np.sqrt(square / count) / 2 + 1e-3)
        evidence, energy = gains * cross, gains**2 * square
        share = evidence.sum(0) / (energy.sum(0) + 1e-20)
        scatter = np.maximum(np.square(evidence - share * energy).sum(0), sigma**2 * energy.sum(0))
        variance = scatter / (np.square(energy.sum(0)) + 1e-30)
        share = np.sqrt(np.clip(share.clip(0) ** 2 - 9 * variance, 0, 1))
        self._has_gains, gains = share > 0.5, gains * share
        # The means miss the part of the gains that looks like signal. The slopes within the lines show some
        # of it, except on slanted lines, which hold too few pixels.
        missed = TUNING.missed_gain * np.median(share) ** 4 * np.mean(gains**2, 0) * (lines.axis is not None)
        more = missed * (cross - gains * square) / (missed * square + sigma**2)
        gains, self.offsets = gains + more, self.offsets + more * (level - self._zero).astype(np.float32)
        return Pattern(lines, self.offsets - gains * level, gains)

    def look_for_breaks(self, scores: np.ndarray, weights: np.ndarray) -> None:
        """Turns on partial stripes if the residual jumps along these lines, and not along those across."""
        # Where the scene changes along a line, gains look like jumps.
        if (axis := self.lines.axis) is None or self._has_gains.mean() > 0.5:
            return
        # The offsets would pass for noise along the lines across.
        means = self.lines.sums(scores) / np.maximum(self.lines.sums(weights), 1)
        scores = scores - weights * self.lines.spread(means, slice(None), Backend())
        breaks, across = _has_break(scores, weights, axis), _has_break(scores, weights, 1 - axis)
        if breaks.mean() > max(TUNING.least_broken_share, TUNING.break_contrast * across.mean()):
            self._broken = breaks

    def _with_parts(
        self, whole: Pattern, scores: np.ndarray, weights: np.ndarray, sigma: np.ndarray
    ) -> Pattern:
        """Replaces the stripe of each broken line by one that is piecewise constant."""
        axis, before = self.lines.axis or 0, self.pattern
        line, channel = np.nonzero(np.asarray(self._broken) & ~self.initial.is_feature[:, None])

        def picked(cube: np.ndarray) -> np.ndarray:
            return cube.swapaxes(0, axis)[:, line, channel].T

        removed = before.offsets[line, channel, None] + (0 if before.parts is None else picked(before.parts))
        scale, own_weights = sigma[channel, None], picked(weights)
        parts = np.zeros_like(scores)
        levels = piecewise_constant(picked(scores) + own_weights * removed / scale, own_weights)
        parts.swapaxes(0, axis)[:, line, channel] = (levels * scale).T
        whole.offsets[line, channel] = self.offsets[line, channel] = 0
        if whole.gains is not None:
            whole.gains[line, channel] = 0
        return replace(whole, parts=parts)

    def trend(self) -> np.ndarray:
        """Returns the part of the offsets that is too smooth for independent detectors, and so is scene."""
        if self.lines.axis is None or self.lines.count < SHORTEST_LINE:
            return np.zeros_like(self.offsets)
        return profiles.smooth_part(self.offsets - self.initial.fixed)

    def in_components(self, images: np.ndarray, seen: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Returns the (lines, few) offsets that are left in the leading (rows, cols, rank) components.

        Independent detectors put about as much there as in the median channel. More is removed only if the
        channels have been seen to share their stripes.
        """
        usual = np.median(np.square((self.offsets - self.trend()) / sigma)) / MEDIAN_SQUARE
        most, axis = np.inf if self._are_shared else 10 * usual, self.lines.axis or 0
        few = images[..., : self.lines.count // TUNING.lines_per_component]
        return profiles.dense_offsets(few.swapaxes(0, axis), seen.swapaxes(0, axis), most)

    def add(self, offsets: np.ndarray) -> None:
        """Adds (lines, channels) offsets to the stripes."""
        self.offsets = self.offsets + offsets
        self.pattern = replace(self.pattern, offsets=self.pattern.offsets + offsets)

    def summary(self, sigma: np.ndarray) -> FoundStripes:
        """Returns the kinds of the stripes, and the channels in which they are large enough to report."""
        energy, has_gains = np.mean(self.offsets**2, 0), self._has_gains
        if self.pattern.parts is not None:
            energy += np.mean(self.pattern.parts[::2, ::2] ** 2, (0, 1))
        channels = np.flatnonzero(np.sqrt(energy) / sigma > TUNING.least_reported).tolist()
        kinds = {"offset": not has_gains.all(), "gain": has_gains.any(), "partial": self._broken is not None}
        return FoundStripes(round(self.lines.angle, 2), [kind for kind in kinds if kinds[kind]], channels)


def find_stripes(cube: np.ndarray, seen: np.ndarray, layout: Channels, backend: Backend) -> list[Stripes]:
    """Returns the families to fit in a filled cube: slanted lines if found, or else columns and rows."""
    angle = None if layout.is_series else stripe_angle(cube, seen, backend)
    if angle is not None and angle not in (0, 90):
        lines = Lines(seen, angle)
        return [Stripes(lines, profiles.InitialStripes.none(lines.count, cube.shape[2]), layout.zero, True)]

    def straight(axis: int) -> Stripes:
        initial = profiles.initial_stripes(cube.swapaxes(0, axis), seen.swapaxes(0, axis))
        return Stripes(Lines(seen, 90.0 * axis), initial, layout.zero, angle == 90 * axis)

    return backend.map(straight, (0, 1))


def _mean_and_difference(totals: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each line's mean and half the difference of its halves, from their (2, lines, …) sums."""
    whole = totals.sum(0) / np.maximum(counts.sum(0), 1)
    return whole, (totals[1] - whole * counts[1]) / np.maximum(counts.min(0), 1)


def _posterior_offsets(means: LineMeans, prior: SignalPrior | None, is_expected: bool) -> np.ndarray:
    """Returns the posterior means of the (lines, channels) offsets, over σ.

    An offset is what the other channels' prediction leaves of a line's mean, shrunk by how uncertain that
    prediction is. Without a `prior`, the fit is taken as right.
    """
    left = means
    if prior is not None:
        for _ in range(3):
            striped, slab, _ = _spike_and_slab(left, is_expected)
            weights = striped / (slab + left.variance) + (1 - striped) / left.variance
            means = means._replace(whole=means.whole - np.average(left.whole, 0, weights))
            variance = means.variance + _inflated_variance(left) - left.variance
            precision = striped / (slab + variance) + (1 - striped) / variance
            left = _leave_one_channel_out(means, precision, prior)
    striped, _, gain = _spike_and_slab(left, is_expected)
    return striped * gain * left.whole


def _inflated_variance(means: LineMeans) -> np.ndarray:
    """Returns the variance of each mean, raised where the halves of the line disagree."""
    return np.maximum(means.variance, np.square(means.difference) / 4)


def _spike_and_slab(means: LineMeans, is_expected: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns each line's stripe probability, each channel's slab variance, and Wiener factors, by EM."""
    variance, squares, share = _inflated_variance(means), np.square(means.whole), np.float32(0.1)
    narrowest, scores = TUNING.narrowest_slab * variance.min(0), squares / variance
    # This is minus twice the log-likelihood of no stripe. Where no stripes are expected, Student's
    # distribution with four degrees of freedom lets unusual lines of the scene pass.
    spike = scores if is_expected else 5 * np.log1p(scores / 4)
    slab = np.maximum(np.maximum(squares - variance, -variance.min(0)).mean(0) / share, narrowest)
    for _ in range(TUNING.em_steps):
        kept = variance / (slab + variance)
        gain, odds = 1 - kept, np.exp(np.minimum(scores * kept - spike, 0) / 2) / np.sqrt(kept)
        striped = 1 / (1 + (1 - share) / share * odds)
        share = np.clip(striped.mean(0), 1e-4, 0.99)
        expected = (striped * gain * (gain * squares + variance)).sum(0) / (striped.sum(0) + 1e-12)
        slab = np.maximum(expected, narrowest)
    return striped, slab, gain


def _leave_one_channel_out(means: LineMeans, precision: np.ndarray, prior: SignalPrior) -> LineMeans:
    """Returns each channel's mean less the signal that the others, with these precisions, predict for it."""
    spectra, rank = prior.spectra, len(prior.spectra)
    left, leverage = np.array(means[:2], np.float64), np.empty(precision.shape)
    for lines in Backend().spans(len(precision), 2 * spectra.size):
        covariance = np.linalg.inv((precision[lines, None] * spectra) @ spectra.T + np.eye(rank))
        evidence = (precision[lines] * left[:, lines]) @ spectra.T - prior.fitted[:, lines]
        left[:, lines] -= (covariance @ evidence[..., None])[..., 0] @ spectra
        leverage[lines] = np.einsum("lrc,rc->lc", covariance @ spectra, spectra) * precision[lines]
    spare = np.maximum(1 - leverage, 1e-6)
    variance = means.variance + (1 - spare) / (spare * precision)
    return LineMeans(*np.array([*left / spare, variance], np.float32))


def piecewise_constant(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fits constant parts to (lines, length) values by binary segmentation, and zeroes those near zero.

    The values are already multiplied by their `weights`, and their noise has variance 1.
    """
    total, count = (np.pad(array.cumsum(1), [(0, 0), (1, 0)]) for array in (values, weights))
    # A line that breaks at all needs less evidence for each further break.
    length, least = values.shape[1], TUNING.break_chi_square / 2
    place, active = np.arange(length), np.arange(len(values))
    start, stop = np.zeros(values.shape, np.intp), np.full(values.shape, length)
    for _ in range(TUNING.most_breaks):
        line, first, last = active[:, None], start[active], stop[active]
        sums = [(a[active, :-1] - (base := a[line, first]), a[line, last] - base) for a in (total, count)]
        chi_square = _jump_chi_square(*sums[0], *sums[1])
        breaks = chi_square.max(1) > least
        active, cut = active[breaks], chi_square.argmax(1)[breaks, None]
        start[active] = np.where(place >= cut, np.maximum(start[active], cut), start[active])
        stop[active] = np.where(place < cut, np.minimum(stop[active], cut), stop[active])
    line = np.arange(len(values))[:, None]
    sum_of_part, size = (array[line, stop] - array[line, start] for array in (total, count))
    size = np.maximum(size, 1)
    return sum_of_part / size * (sum_of_part**2 > least * size)


def _has_break(scores: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Flags the (lines, channels) whose residual jumps at one of a few places along this axis."""
    length = scores.shape[axis]
    cuts = np.linspace(0, length, min(length // TUNING.shortest_part, 12) + 1).astype(int)
    total, count = (
        np.cumsum([cube.swapaxes(0, axis)[top:end].sum(0) for top, end in pairwise(cuts)], 0)
        for cube in (scores, weights)
    )
    return _jump_chi_square(total, total[-1], count, count[-1]).max(0) > TUNING.break_chi_square


def _jump_chi_square(part: np.ndarray, whole: np.ndarray, count: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Returns the χ² of a jump after `count` of `size` entries, which sum to `part` of `whole`."""
    rest = size - count
    chi_square = (part * size - whole * count) ** 2 / np.maximum(count * rest * size, 1)
    return chi_square * (np.minimum(count, rest) >= TUNING.shortest_part)
