"""Takes stripes, outliers and clipping out of the observations, so that only Gaussian noise is left."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import FEW_CHANNELS, LEAST_VARIANCE_SHARE, MEDIAN_SQUARE, SAMPLED_PIXELS
from hnn_cli.solvers.denoise.defects import Defects
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.denoise.stripes import Stripes
from hnn_cli.solvers.numerics import LEAST_SIGMA, sample
from hnn_cli.solvers.problem import Channels

TAIL_LINEAR, TAIL_CUBIC = 1.5976, 0.070566
"""Page's logistic approximation of the normal tail is good to 1.4e-4, and far faster than erfc."""
NEIGHBOURS = 4
"""An entry is compared with this many bands around it. `OutlierTest` relies on there being four."""

Censored = tuple[slice, Array, Array, Array]
"""Some rows, and for their censored entries: flat indices, sides, and flat indices into (side, channel)."""


@dataclass(frozen=True)
class Tuning:
    """The first four numbers were tuned on the paper's noise cases, on Reno and Jasper Ridge.

    The others were set by hand on the benchmark cubes.
    """

    lenient_factor: float = 100
    """The first fits are blurred, so they raise the limit on an outlier's squared residual by this factor."""
    least_scale: float = 0.375
    """With few channels, residuals are measured against at least this, or fine detail would be outliers."""
    first_impulse_share: float = 0.01
    """The share of entries that are first assumed to jump to each end of their channel's range."""
    impulse_share_range: tuple[float, float] = (1e-4, 0.4)
    """The estimate of that share stays within these bounds."""
    far_square: float = 16
    """Lone entries whose squared residual exceeds this many σ² measure a channel's share of impulses."""
    common_share: float = 0.01
    """From this share on, impulses are common in a channel."""
    rare_caution: float = 4
    """Scenes have heavy tails too. Where impulses are rare, their limit rises by this many times itself."""
    fewest_alike: int = 5
    """An outlier is real if this many of its 3×3 entries resemble it.

    A line has three, a patch's rim five.
    """
    least_growth: float = 3
    """Noise grows with brightness if the median channel shows it by this many standard errors."""


TUNING = Tuning()


class Sensor:
    """Turns a fit x into a pseudo-observation that holds only Gaussian noise, by one step of Fisher scoring.

    That is x + σ · score / information. The score of an ordinary entry is (y − stripes − x) / σ, and that of
    an outlier or an invalid entry is 0. An entry at either end of its channel's range is censored, as in
    Tobin (1958), but here it may also be an impulse. Each step updates the stripes and the shares of
    impulses.

    `data` is the (rows, cols, channels) cube y with its invalid entries filled. The caller sets `sigma` and
    `is_full_rank` after each fit.
    """

    def __init__(
        self, data: np.ndarray, defects: Defects, stripes: list[Stripes], layout: Channels, backend: Backend
    ) -> None:
        channels, valid = data.shape[2], ~defects.invalid
        self.backend, self.data, self.seen = backend, backend.put(data), np.asarray(valid.any(2))
        self.stripes, self.spans = stripes, backend.spans(len(data), 2 * data[0].size)
        self.sigma, self.is_full_rank = np.ones(channels), channels <= FEW_CHANNELS
        self.outliers = np.zeros(0, np.intp)
        """Flat indices of the entries that the latest round took for impulses."""
        self.scores, self.weights = backend.xp.empty_like(self.data), backend.xp.empty_like(self.data)
        """`measure` sets each entry's score and its Fisher information."""
        self._valid_counts = np.maximum(valid.sum(0, np.int32).sum(0), 1)
        self._censored = backend.map(lambda rows: self._censored_in(defects.side, rows), self.spans)
        counts = (np.bincount(backend.get(kind), minlength=2 * channels) for *_, kind in self._censored)
        self._censored_counts = sum(counts, np.zeros(2 * channels)).reshape(2, channels)
        self._impulse_shares = np.full((2, channels), TUNING.first_impulse_share)
        if defects.side is not None:
            valid &= defects.side == 0
        self._ordinary, self._neighbours = backend.put(valid), spectral_neighbours(layout)
        self._sample = np.divmod(sample(self.seen.ravel(), SAMPLED_PIXELS), data.shape[1])
        self._sample_ordinary = valid[self._sample]

    def _censored_in(self, side: np.ndarray | None, rows: slice) -> Censored:
        sides, channels = np.zeros(0, np.int8) if side is None else side[rows].ravel(), self.data.shape[2]
        places = np.flatnonzero(sides != 0)
        sides, put = sides[places], self.backend.put
        kinds = places.astype(np.int32) % channels + channels * (sides > 0)
        # NumPy takes narrow indices, which save memory where most entries are censored.
        index = np.int32 if self.backend.xp is np else np.int64
        return rows, put(places, index), put(sides), put(kinds, index)

    def destriped(self, fit: Array) -> Array:
        """Returns the observations without their stripes. They share their memory with `scores`."""
        backend, out = self.backend, self.scores
        first, *others = (family.pattern.on(backend) for family in self.stripes)

        def destripe(rows: slice) -> None:
            backend.xp.subtract(self.data[rows], first.at(rows, fit[rows], backend), out=out[rows])
            for pattern in others:
                out[rows] -= pattern.at(rows, fit[rows], backend)

        backend.map(destripe, self.spans)
        return out

    def first_fit(self, predicted: np.ndarray) -> Array:
        """Returns the median-filtered cube, but for the `predicted` entries, and sets a first σ."""
        backend, destriped = self.backend, self.destriped(self.data)
        fit = _median_filtered(backend.get(destriped), backend)
        if predicted.any():
            np.copyto(fit, backend.get(destriped), where=predicted)
        fit = backend.put(fit)
        self.sigma = self._robust_sigma(self._sampled(destriped) - self._sampled(fit))
        return fit

    def _sampled(self, cube: Array) -> np.ndarray:
        return self.backend.get(cube[tuple(map(self.backend.put, self._sample))])

    def _robust_sigma(self, misfit: np.ndarray) -> np.ndarray:
        """Returns each channel's standard deviation from the median of its absolute sampled residuals."""
        sizes = np.sort(np.where(self._sample_ordinary, np.abs(misfit), np.inf).T.copy())
        found = sizes[np.arange(len(sizes)), self._sample_ordinary.sum(0) // 2] / math.sqrt(MEDIAN_SQUARE)
        return np.where(np.isfinite(found), np.maximum(found, LEAST_SIGMA), 1).astype(np.float64)

    def variance_growth(self, fit: Array) -> np.ndarray | None:
        """Returns each channel's g in variance ∝ 1 + g · fit; None unless most channels show such growth.

        The squared residuals are fitted by reweighted least squares. Clipped channels would hide the growth.
        """
        is_unclipped = self._censored_counts.sum(0) < 2 * TUNING.common_share * self._valid_counts
        valid = self._sample_ordinary & is_unclipped
        if valid.any(0).mean() < 0.5:
            return None
        signal = self._sampled(fit)
        residual = self._sampled(self.destriped(fit)) - signal
        runs = Backend().spans(signal.shape[1], len(signal))
        level, slope, scatter = np.hstack(
            [_variance_line(signal[:, run], residual[:, run], valid[:, run]) for run in runs]
        )
        # A squared Gaussian has twice its mean squared as its variance.
        if np.median(slope * np.sqrt(scatter / 2)) < TUNING.least_growth:
            return None
        return slope / np.maximum(level, LEAST_VARIANCE_SHARE)

    def measure(self, fit: Array, is_lenient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Sets `scores` and `weights`. Returns the flat indices of uncensored outliers, and their residuals.

        The residuals are over σ. Censored entries that are probably impulses go into `outliers`.
        """
        backend, size, scores = self.backend, len(self.sigma), self.destriped(fit)
        misfit = self._sampled(scores) - self._sampled(fit)
        scale = np.maximum(self._robust_sigma(misfit), self.sigma)
        if self.is_full_rank:
            scale = np.maximum(scale, TUNING.least_scale)
        squares = np.square(misfit / scale.astype(np.float32))
        test = OutlierTest(squares, self._sample_ordinary, self._neighbours)
        if is_lenient and size > FEW_CHANNELS:
            test.limits *= TUNING.lenient_factor
        rescale = ((self.sigma / scale) ** 2).astype(np.float32)
        small = 1 / self.sigma, np.sqrt(test.limits / rescale), self._impulse_shares.ravel()
        inverse_sigma, limit, shares = (backend.put(array, np.float32) for array in small)
        found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

        def measure_rows(span: Censored) -> np.ndarray:
            rows, censored, side, kind = span
            score, weight = scores[rows].reshape(-1, size), self.weights[rows].reshape(-1, size)
            score -= fit[rows].reshape(score.shape)
            score *= inverse_sigma
            at_ends = score.take(censored)
            slope, information, impulse = _censored_terms(at_ends, side, shares.take(kind), backend)
            weight[:] = self._ordinary[rows].reshape(-1, size)
            score *= weight
            misfits, first = backend.get(score), rows.start * math.prod(fit.shape[1:])
            places = test.among(misfits, np.flatnonzero(backend.get(abs(score) > limit)), rescale)
            impulses = backend.get(censored[impulse > 0.5]).astype(np.intp)
            found.append((first + places, misfits.ravel()[places], first + impulses))
            score.reshape(-1)[backend.put(places)] = weight.reshape(-1)[backend.put(places)] = 0
            score.reshape(-1)[censored], weight.reshape(-1)[censored] = slope, information
            return backend.sums(kind, impulse, 2 * size)

        expected = backend.total(measure_rows, self._censored).reshape(2, size)
        # Where clipping hides the impulses at one end of the range, that end follows the other.
        trust = ((expected + 1) / (self._censored_counts + 1)) ** 2
        shared = (trust * expected).sum(0) / trust.sum(0)
        expected = np.minimum(trust * expected + (1 - trust) * shared, self._censored_counts)
        self._impulse_shares = np.clip(expected / self._valid_counts, *TUNING.impulse_share_range)
        places, misfits, self.outliers = map(np.concatenate, zip(*found, strict=True))
        return places, misfits

    def scoring_step(
        self,
        fit: Array,
        subspace: Subspace | None,
        stripes: Sequence[Stripes],
        is_lenient: bool,
        is_late: bool,
    ) -> np.ndarray:
        """Turns the fit into the pseudo-observation, in place. Returns the deviation of its noise, over σ.

        `subspace` is that of the fit; the first fit has none. The given `stripes` are updated. In a late
        round they are known well enough that a patch of outliers counts as signal.
        """
        backend, host = self.backend, Backend()
        places, misfits = self.measure(fit, is_lenient)
        scores, weights, signal = map(backend.get, (self.scores, self.weights, fit))
        is_real = np.zeros(len(places), bool)
        if is_late:
            is_real = _resemble_surroundings(places, misfits, scores, self.is_full_rank)
        is_first, subspace = subspace is None, None if self.is_full_rank else subspace
        before = [family.pattern for family in stripes]
        backend.map(lambda one: one.update(scores, weights, signal, self.sigma, subspace, is_first), stripes)
        scores.ravel()[places[is_real]] = misfits[is_real]
        self.outliers = np.append(self.outliers, places[~is_real])
        total = backend.total(lambda rows: self.weights[rows].sum(0), self.spans).sum(0)
        information = np.clip(total / self.seen.sum(), 1e-3, 1)
        # A full step would overshoot in a channel that the fit follows closely.
        length = 1 / np.maximum(information, 0.5 + 0.5 * subspace.leverage if subspace else 1)
        step = (self.sigma * length).astype(np.float32)

        def advance(rows: slice) -> None:
            move = scores[rows] * step
            if stripes:
                change = sum(
                    family.pattern.at(rows, signal[rows], host) - old.at(rows, signal[rows], host)
                    for family, old in zip(stripes, before, strict=True)
                )
                move -= weights[rows] * (change * length.astype(np.float32))
            fit[rows] += backend.put(move)

        backend.map(advance, self.spans)
        return length * np.sqrt(information)


def _censored_terms(misfit: Array, side: Array, share: Array, backend: Backend) -> tuple[Array, Array, Array]:
    """Returns the score, the information and the probability of an impulse, at the low (−1) or high (+1) end.

    The likelihood of such an entry is the normal tail, if it was clipped, plus the `share` of impulses.
    """
    xp = backend.xp
    distance = xp.clip(misfit * side, -6, 6)
    square = distance * distance
    likelihood = 1 / (1 + xp.exp(distance * (TAIL_LINEAR + TAIL_CUBIC * square))) + share
    slope = xp.exp(-0.5 * (square + math.log(2 * math.pi))) / likelihood
    return slope * side, slope * (slope - distance), share / likelihood


def _median_filtered(cube: np.ndarray, backend: Backend) -> np.ndarray:
    """Takes the median of three along each image axis: nearly the 3×3 median, at a fraction of its cost."""
    out = np.empty_like(cube)
    rows, cols = (np.pad(np.arange(length), 1, "reflect") for length in cube.shape[:2])

    def median(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))

    def strip(run: slice) -> None:
        part = cube[rows[run.start : run.stop + 2]]
        part = median(part[:-2], part[1:-1], part[2:]).take(cols, 1)
        out[run] = median(part[:, :-2], part[:, 1:-1], part[:, 2:])

    backend.map(strip, backend.spans(len(cube), cube[0].size))
    return out


class OutlierTest:
    """Tells impulses, which strike one entry, from materials, which differ over a run of bands.

    It learns each channel's share of impulses from (samples, channels) squared residuals over σ², of which
    the `valid` ones count. `neighbours` comes from `spectral_neighbours`.
    """

    def __init__(self, squares: np.ndarray, valid: np.ndarray, neighbours: np.ndarray) -> None:
        self._neighbours, self._is_common = neighbours, np.ones(len(neighbours), bool)
        pixel, channel = np.nonzero((squares > TUNING.far_square) & valid)
        level = self._level(squares[pixel[:, None], neighbours[channel]], channel)
        lone = squares[pixel, channel] > TUNING.far_square * level
        share = np.maximum(np.bincount(channel[lone], minlength=len(neighbours)) / len(squares), 1e-5)
        self._is_common = share > TUNING.common_share
        caution = 1 + TUNING.rare_caution / (1 + (share / TUNING.common_share) ** 4)
        self.limits = (2 - 2 * np.log(share / 2)) * caution
        """The squared residual above which an entry is more likely an impulse than Gaussian noise."""
        # In a lone band, a fire looks just like an impulse. Only a crowd of them is a defect.
        self.limits[(neighbours[:, 0] == np.arange(len(share))) & (share < TUNING.common_share / 5)] = np.inf

    def _level(self, around: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """Returns the neighbours' typical squared residual. Where impulses are common, one may be hit too."""
        around = np.sort(around)
        level = np.where(self._is_common[channel], around[:, 1:3].mean(1), around[:, 3] / NEIGHBOURS)
        return np.maximum(level * (self._neighbours[channel, 0] != channel), 1)

    def among(self, misfits: np.ndarray, places: np.ndarray, rescale: np.ndarray) -> np.ndarray:
        """Returns those flat `places` in (pixels, channels) residuals that hold outliers.

        `rescale` brings each channel's squared residuals to the scale of the test.
        """
        pixel, channel = np.divmod(places, len(rescale))
        near = self._neighbours[channel]
        level = self._level(misfits[pixel[:, None], near] ** 2 * rescale[near], channel)
        return places[misfits[pixel, channel] ** 2 * rescale[channel] > self.limits[channel] * level]


def spectral_neighbours(layout: Channels) -> np.ndarray:
    """Returns the (channels, 4) nearest bands of the same date. A lone band gets itself."""
    table = np.empty((len(layout.band), NEIGHBOURS), np.intp)
    for date in np.unique(layout.date):
        own = np.flatnonzero(layout.date == date)
        width, place = min(NEIGHBOURS, len(own) - 1), np.arange(len(own))[:, None]
        others = (place - width // 2).clip(0, len(own) - 1 - width) + np.arange(NEIGHBOURS) % max(width, 1)
        table[own] = own[np.minimum(others + (others >= place), len(own) - 1)]
    return table


def _resemble_surroundings(
    places: np.ndarray, misfits: np.ndarray, scores: np.ndarray, are_lines_real: bool
) -> np.ndarray:
    """Flags the outliers that the pixels around them resemble, as in a plume. `scores` is 0 at all outliers.

    With `are_lines_real`, two opposite neighbours are enough, since few channels cannot confirm a thin road.
    """
    flat, (_, cols, channels) = scores.ravel(), scores.shape
    shifts = [((down - 1) * cols + right - 1) * channels for down, right in np.ndindex(3, 3)]
    flat[places] = misfits
    alike = np.array([flat.take(places + shift, mode="wrap") / misfits > 1 / 3 for shift in shifts])
    flat[places] = 0
    return (alike.sum(0) >= TUNING.fewest_alike) | (are_lines_real & (alike[:4] & alike[:4:-1]).any(0))


def _variance_line(signal: np.ndarray, residual: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Fits a line in the signal to the squared residuals, which are (samples, channels) like the others.

    Returns the (3, channels) level and slope, and the signal's weighted sum of squares.
    """
    squares = np.square(residual, dtype=np.float64) * valid
    squares /= squares.sum(0) / np.maximum(valid.sum(0), 1) + 1e-30
    level, slope = np.ones(signal.shape[1]), np.zeros(signal.shape[1])
    for _ in range(4):
        expected = np.maximum(level + slope * signal, LEAST_VARIANCE_SHARE)
        weights, capped = valid / expected**2, np.minimum(squares, 16 * expected)
        count = weights.sum(0) + 1e-30
        centre = (weights * signal).sum(0) / count
        scatter = (weights * (signal - centre) ** 2).sum(0) + 1e-30
        slope = np.maximum((weights * (signal - centre) * capped).sum(0) / scatter, 0)
        level = (weights * capped).sum(0) / count - slope * centre
    return np.array([level, slope, scatter])
