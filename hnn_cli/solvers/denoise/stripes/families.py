"""Stripes of single channels: an offset or a gain for each line, or offsets along parts of it.

They are read from what the fit leaves. The ends of partial stripes are found by binary segmentation.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise.defects import MEDIAN_SQUARE, sorted_median
from hnn_cli.solvers.denoise.lines import SHORTEST_LINE, Lines
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.denoise.stripes import profiles
from hnn_cli.solvers.denoise.stripes.neighbours import Evident, dense_offsets, lone, wide
from hnn_cli.solvers.denoise.stripes.offsets import Ground, LineMeans, sparse_offsets
from hnn_cli.solvers.noise_model import FoundStripes

LINE_VARIANCE = 0.4
"""The ground's means along lines have at most this share of its variance within them.

A direction in which neighbouring lines differ by more holds stripes. On the ten real cubes of
docs/methods/measurements.md, the roughest direction had up to 0.6 without such stripes, and from 5 with them.
"""
GROUND_LINE = 10
"""A line that is off by so many times the usual energy, in most channels, may be a road or a panel."""
SMOOTH = 0.5
"""Its steps from channel to channel hold less than this share of its energy; those of stripes twice all."""
MISSED_GAIN = 0.04
"""The share of the gains' variance that the lines' means miss. Tuned on Reno and Jasper Ridge."""
BREAK = 25
"""The χ² of a step along a line. Noise passes it at one place in two million."""
BREAK_CONTRAST, FEWEST_BROKEN = 4, 0.002
"""Stripes are partial if so many times more lines break than across them, and at least this share."""
MOST_BREAKS, SHORTEST_PART = 6, 4
LINES_PER_COMPONENT = 6
"""The stripes of so many lines tell the covariance of one more component."""
VISIBLE = 0.15
"""Stripes are reported from this root mean square, in units of the Gaussian noise."""


@dataclass(frozen=True)
class Pattern:
    """What stripes add to a cube."""

    lines: Lines
    offsets: Array
    """(lines, channels), as are the gains, less 1."""
    gains: Array | None = None
    parts: Array | None = None
    """A whole cube."""

    def on(self, backend: Backend) -> "Pattern":
        arrays = self.offsets, self.gains, self.parts
        return Pattern(self.lines, *(a if a is None else backend.put(a, np.float32) for a in arrays))

    def at(self, rows: slice, ground: Array, backend: Backend) -> Array:
        """The stripes in some rows, whose clean values are `ground`."""
        total = self.lines.spread(self.offsets, rows, backend)
        if self.gains is not None:
            total = total + self.lines.spread(self.gains, rows, backend) * ground
        return total if self.parts is None else total + self.parts[rows]


def _step_energy(total: np.ndarray, count: np.ndarray, whole: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The χ² of a step after `count` of `length` entries, which sum to `total` of `whole`."""
    rest = length - count
    energy = (total * length - whole * count) ** 2 / np.maximum(count * rest * length, 1)
    return energy * (np.minimum(count, rest) >= SHORTEST_PART)


def piecewise_constant(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fits steps to (lines, length) weighted values with noise of variance 1. Parts near zero become zero."""
    total, count = (np.pad(array.cumsum(1), [(0, 0), (1, 0)]) for array in (values, weights))
    length = values.shape[1]
    place = np.arange(length)
    start, stop = np.zeros(values.shape, np.intp), np.full(values.shape, length)
    active = np.arange(len(values))
    for _ in range(MOST_BREAKS):
        line, first, last = active[:, None], start[active], stop[active]
        sums = [(a[active, :-1] - (base := a[line, first]), a[line, last] - base) for a in (total, count)]
        energy = _step_energy(sums[0][0], sums[1][0], sums[0][1], sums[1][1])
        # A line that breaks at all needs less proof of each further break.
        breaks = energy.max(1) > BREAK / 2
        active, cut = active[breaks], energy.argmax(1)[breaks, None]
        start[active] = np.where(place >= cut, np.maximum(start[active], cut), start[active])
        stop[active] = np.where(place < cut, np.minimum(stop[active], cut), stop[active])
    line = np.arange(len(values))[:, None]
    sum_of_part, size = (array[line, stop] - array[line, start] for array in (total, count))
    size = np.maximum(size, 1)
    return sum_of_part / size * (sum_of_part**2 > BREAK / 2 * size)


def _break_energy(scores: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """The (lines, channels) χ² of the best step, among a few places."""
    length = scores.shape[axis]
    cuts = np.linspace(0, length, min(length // SHORTEST_PART, 12) + 1).astype(int)
    total, count = (
        np.cumsum([cube.swapaxes(0, axis)[top:end].sum(0) for top, end in pairwise(cuts)], 0)
        for cube in (scores, weights)
    )
    return _step_energy(total, count, total[-1], count[-1]).max(0)


def _mean_and_difference(totals: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each line's mean and half the difference of its halves, from their (2, lines, …) sums."""
    whole = totals.sum(0) / np.maximum(counts.sum(0), 1)
    return whole, (totals[1] - whole * counts[1]) / np.maximum(counts.min(0), 1)


class Stripes:
    """Those of one family of lines. Its methods take the misfit times its weight, over σ, as `scores`.

    All arrays are NumPy's. `zero` is each channel's value of no light, about which gains act.
    """

    def __init__(self, lines: Lines, evident: Evident, zero: np.ndarray | None) -> None:
        self.lines, self.pattern, self._evident = lines, Pattern(lines, evident.offsets), evident
        self.offsets = evident.offsets
        """The (lines, channels) means of the stripes of whole lines."""
        self.ground = evident.ground
        self.stands_out = (evident.offsets != evident.settled).any(0)
        """Flags of the channels in which single lines plainly have stripes."""
        self.has_gains = np.zeros(evident.offsets.shape[1], bool)
        self.broken: np.ndarray | None = None
        self._zero, self._are_shared = zero, False
        self.is_evident = False
        """Whether the search has shown that these lines have stripes. Only then may they be gains."""

    def look_for_breaks(self, scores: np.ndarray, weights: np.ndarray) -> None:
        """Turns on partial stripes if these lines show them and the lines across do not."""
        # Where the ground changes along a line, gains look like breaks.
        if (axis := self.lines.axis) is None or self.has_gains.mean() > 0.5:
            return
        # The offsets would pass for noise along the lines across.
        means = self.lines.sums(scores) / np.maximum(self.lines.sums(weights), 1)
        scores = scores - weights * self.lines.spread(means, slice(None), Backend())
        breaks, across = (_break_energy(scores, weights, along) > BREAK for along in (axis, 1 - axis))
        if breaks.mean() > max(FEWEST_BROKEN, BREAK_CONTRAST * across.mean()):
            self.broken = breaks

    def _find_roads(self, means: LineMeans, measured: np.ndarray) -> None:
        """Adds to the ground the lines that stand out with a spectrum of their own, or in a wide run."""
        energy = sorted_median(np.square(means.whole) / means.variance, 1)
        stands_out = energy > GROUND_LINE * max(np.median(energy), 1)
        is_spectrum = np.square(np.diff(means.whole)).sum(1) < SMOOTH * np.square(means.whole).sum(1)
        road = stands_out & is_spectrum
        self.ground[measured] |= wide(stands_out) | lone(road) | (road & self._evident.rough[measured])

    def _ground_prior(
        self, means: LineMeans, fit: np.ndarray, sigma: np.ndarray, subspace: Subspace, chosen: np.ndarray
    ) -> Ground:
        """Returns the subspace as a prior for the chosen lines, without the directions that hold stripes."""
        lengths, lag = self.lines.lengths[:, chosen], self.lines.fineness
        whole, difference = _mean_and_difference(
            self.lines.halves(fit)[:, chosen] @ subspace.analysis, lengths
        )
        whole -= np.median(whole, 0)
        observed = (whole + means.whole * sigma @ subspace.analysis) / np.sqrt(subspace.variances + 1)
        steps, weights = observed[lag:] - observed[:-lag], np.minimum(lengths[0, lag:], lengths[0, :-lag])
        roughness, axes = np.linalg.eigh((steps * weights).T @ steps / (2 * weights.sum() + 1))
        self._are_shared = self.is_evident and roughness.max() > 4 * LINE_VARIANCE
        kept = 1 / np.sqrt(1 + (roughness / LINE_VARIANCE) ** 4)
        spread = np.sqrt(LINE_VARIANCE * subspace.variances)
        spectra = (axes * kept).T @ (subspace.synthesis * spread[:, None] / sigma)
        return Ground(spectra, np.array([whole, difference]) / spread @ axes / kept)

    def _line_means(self, scores: np.ndarray, weights: np.ndarray, sigma: np.ndarray) -> LineMeans:
        """Returns the mean misfits, with the stripes that are to be estimated anew put back."""
        counts = self.lines.halves(weights)
        whole, difference = _mean_and_difference(self.lines.halves(scores), counts)
        whole += (self.offsets - self._evident.settled) / sigma
        return LineMeans(whole, difference, 1 / np.maximum(counts.sum(0), 1))

    def _offsets(
        self, means: LineMeans, fit: np.ndarray, sigma: np.ndarray, subspace: Subspace | None
    ) -> np.ndarray:
        offsets, measured = self._evident.settled.copy(), self.lines.lengths.sum((0, 2)) > 0
        means = means._replace(whole=means.whole - sorted_median(means.whole[measured], 0))
        if subspace and self.lines.axis is not None:
            self._find_roads(LineMeans(*(each[measured] for each in means)), measured)
        if (chosen := measured & ~self.ground).any():
            means = LineMeans(*(each[chosen] for each in means))
            prior = self._ground_prior(means, fit, sigma, subspace, chosen) if subspace else None
            offsets[chosen] += sparse_offsets(means, prior, self.is_evident) * sigma
        if self.lines.axis is None and chosen.any():
            # Slanted lines hold few pixels, so detail finer than a pixel stays only where it is above noise.
            detail = offsets - self.lines.smoothed(offsets, 1)
            scores = np.square(detail[chosen] / sigma) / means.variance
            energy = np.average(scores, 0, np.abs(offsets[chosen]) + 1e-9)
            offsets -= detail * 2 / np.maximum(energy, 2)
        return offsets

    def _with_gains(
        self, scores: np.ndarray, weights: np.ndarray, fit: np.ndarray, sigma: np.ndarray
    ) -> Pattern:
        """Returns the offsets as gains, as far as the misfit within the lines bears that out.

        The offsets come from the lines' means, so this is a test on data that they have not seen. It has one
        unknown for each channel, as Tukey's test for additivity has.
        """
        lines, weighted = self.lines, weights * fit
        count = np.maximum(lines.sums(weights), 1)
        level = lines.sums(weighted) / count
        inertia = np.maximum(lines.sums(weighted * fit) - count * level**2, 0)
        moment = (lines.sums(scores * fit) - lines.sums(scores) * level) * sigma
        if self.pattern.gains is not None:
            moment += self.pattern.gains * inertia
        # On a line that is dark on average, the mean says little of the gain.
        gains = self.offsets / np.maximum(level - self._zero, np.sqrt(inertia / count) / 2 + 1e-3)
        evidence, energy = gains * moment, gains**2 * inertia
        share = evidence.sum(0) / (energy.sum(0) + 1e-20)
        scatter = np.maximum(np.square(evidence - share * energy).sum(0), sigma**2 * energy.sum(0))
        variance = scatter / (np.square(energy.sum(0)) + 1e-30)
        share = np.sqrt(np.clip(share.clip(0) ** 2 - 9 * variance, 0, 1))
        self.has_gains, gains = share > 0.5, gains * share
        # The means miss the part of the gains that looks like ground. The slopes show some of it, except on
        # slanted lines, which hold too few pixels.
        missed = MISSED_GAIN * np.median(share) ** 4 * np.mean(gains**2, 0) * (lines.axis is not None)
        more = missed * (moment - gains * inertia) / (missed * inertia + sigma**2)
        gains, self.offsets = gains + more, self.offsets + more * (level - self._zero).astype(np.float32)
        return Pattern(lines, self.offsets - gains * level, gains)

    def _with_parts(
        self, whole: Pattern, scores: np.ndarray, weights: np.ndarray, sigma: np.ndarray
    ) -> Pattern:
        axis, before = self.lines.axis or 0, self.pattern
        line, channel = np.nonzero(np.asarray(self.broken) & ~self.ground[:, None])

        def picked(cube: np.ndarray) -> np.ndarray:
            return cube.swapaxes(0, axis)[:, line, channel].T

        removed = before.offsets[line, channel, None] + (0 if before.parts is None else picked(before.parts))
        scale, own_weights = sigma[channel, None], picked(weights)
        parts = np.zeros_like(scores)
        steps = piecewise_constant(picked(scores) + own_weights * removed / scale, own_weights)
        parts.swapaxes(0, axis)[:, line, channel] = (steps * scale).T
        whole.offsets[line, channel] = self.offsets[line, channel] = 0
        if whole.gains is not None:
            whole.gains[line, channel] = 0
        return replace(whole, parts=parts)

    def update(
        self,
        scores: np.ndarray,
        weights: np.ndarray,
        fit: np.ndarray,
        sigma: np.ndarray,
        subspace: Subspace | None,
        is_first: bool,
    ) -> None:
        """Estimates the stripes anew. `subspace` is that of the fit, unless that spans all channels."""
        if min(fit.shape[:2]) < SHORTEST_LINE:
            return
        before, sigma = self.pattern, sigma.astype(np.float32)
        self.offsets = self._offsets(self._line_means(scores, weights, sigma), fit, sigma, subspace)
        if is_first:
            # Against the blurred first fit, the scene's own lines would pass for stripes, and never return.
            self.offsets = np.where(self.stands_out, self.offsets, before.offsets)
        after = (
            self._with_gains(scores, weights, fit, sigma)
            if self.is_evident and self._zero is not None
            else Pattern(self.lines, self.offsets)
        )
        if self.broken is not None:
            self.broken |= _break_energy(scores, weights, self.lines.axis or 0) > BREAK
            after = self._with_parts(after, scores, weights, sigma)
        self.pattern = after

    def trend(self) -> np.ndarray:
        """The part of the offsets that is too smooth for independent detectors, and so is ground."""
        if self.lines.axis is None or self.lines.count < SHORTEST_LINE:
            return np.zeros_like(self.offsets)
        return profiles.trend(self.offsets - self._evident.settled)

    def add(self, offsets: np.ndarray) -> None:
        """Takes in further (lines, channels) offsets."""
        self.offsets = self.offsets + offsets
        self.pattern = replace(self.pattern, offsets=self.pattern.offsets + offsets)

    def in_components(self, images: np.ndarray, seen: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Returns the (lines, few) stripes that are left in the leading whitened components.

        Independent detectors put about as much there as in the usual channel. More needs a proof that the
        channels share their stripes.
        """
        usual = np.median(np.square((self.offsets - self.trend()) / sigma)) / MEDIAN_SQUARE
        most, axis = np.inf if self._are_shared else 10 * usual, self.lines.axis or 0
        few = images[..., : self.lines.count // LINES_PER_COMPONENT]
        return dense_offsets(few.swapaxes(0, axis), seen.swapaxes(0, axis), most)

    def size(self, sigma: np.ndarray) -> np.ndarray:
        """The root mean square in each channel, over σ."""
        pattern = self.pattern
        energy = np.mean(self.offsets**2, 0)
        if pattern.parts is not None:
            energy += np.mean(pattern.parts[::2, ::2] ** 2, (0, 1))
        return np.sqrt(energy) / sigma

    def found(self, sigma: np.ndarray) -> FoundStripes:
        kinds = {
            "offset": not self.has_gains.all(),
            "gain": self.has_gains.any(),
            "partial": self.broken is not None,
        }
        present = [kind for kind, is_there in kinds.items() if is_there]
        return FoundStripes(
            round(self.lines.angle, 2), present, np.flatnonzero(self.size(sigma) > VISIBLE).tolist()
        )
