"""How a clean cube becomes the observed one: stripes, Gaussian noise, outliers and clipping.

Given a fit, the sensor turns the observations into a cube that holds only Gaussian noise, by one step of
Fisher scoring, and learns its own parameters on the way. Clipped entries are censored, as in Tobin (1958).
Numbers without a stated origin are tuned on the paper's noise cases, on Reno and Jasper Ridge.
"""

import math
from collections.abc import Sequence

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise.correlation import QUIETEST, variance_growth
from hnn_cli.solvers.denoise.defects import (
    FEW_CHANNELS,
    MEDIAN_SQUARE,
    SAMPLES,
    Defects,
    median_of_neighbours,
)
from hnn_cli.solvers.denoise.noise import Subspace
from hnn_cli.solvers.denoise.outliers import COMMON, Outliers, OutlierTest, in_patches, spectral_neighbours
from hnn_cli.solvers.denoise.stripes.families import Stripes
from hnn_cli.solvers.problem import Channels, sample

FIRST_CAUTION = 100
"""The first fit is blurred. Many channels will soon give a better one, without the outliers' removal."""
LEAST_SCALE = 0.375
"""With few channels to vouch for it, fine detail would pass for small outliers."""
FIRST_IMPULSES, IMPULSE_RANGE = 0.01, (1e-4, 0.4)
TAIL_LINEAR, TAIL_CUBIC = 1.5976, 0.070566
"""Page's logistic approximation of the normal tail is good to 1.4e-4, and far faster than erfc."""

Censored = tuple[Array, Array, Array]
"""Flat indices into some rows, the sides there, and flat indices into (side, channel)."""


def _censored_terms(
    misfit: Array, side: Array, chance: Array, backend: Backend
) -> tuple[Array, Array, Array]:
    """The score, the information and the chance of an impulse, for entries at the low (−1) or high (+1) side.

    Such an entry was clipped, with the normal tail's probability, or is an impulse, with the given chance.
    """
    xp = backend.xp
    distance = xp.clip(misfit * side, -6, 6)
    square = distance * distance
    likelihood = 1 / (1 + xp.exp(distance * (TAIL_LINEAR + TAIL_CUBIC * square))) + chance
    slope = xp.exp(-0.5 * (square + math.log(2 * math.pi))) / likelihood
    return slope * side, slope * (slope - distance), chance / likelihood


class Sensor:
    def __init__(
        self, data: np.ndarray, defects: Defects, stripes: list[Stripes], layout: Channels, backend: Backend
    ) -> None:
        """`data` has been filled where it is blind."""
        channels, informative = data.shape[2], ~defects.blind
        self.backend, self.data, self.seen = backend, backend.put(data), np.asarray(informative.any(2))
        self.stripes, self.spans = stripes, backend.spans(len(data), 2 * data[0].size)
        self.counts = np.maximum(informative.sum(0, np.int32).sum(0), 1)
        self._censored = backend.map(lambda rows: (rows, self._censored_in(defects.side, rows)), self.spans)
        kinds = (np.bincount(backend.get(kind), minlength=2 * channels) for _, (*_, kind) in self._censored)
        self.censored = sum(kinds, np.zeros(2 * channels)).reshape(2, channels)
        if defects.side is not None:
            informative &= defects.side == 0
        self.plain = backend.put(informative)
        self.impulses = np.full((2, channels), FIRST_IMPULSES)
        """The share of each channel's entries that jump to its lowest and to its highest value."""
        self.sigma = np.ones(channels)
        self.is_full_rank = channels <= FEW_CHANNELS
        self._neighbours = spectral_neighbours(layout)
        self.outliers = np.zeros(0, np.intp)
        """Flat indices of the entries that the latest round took for impulses."""
        self._sample = np.divmod(sample(self.seen.ravel(), SAMPLES), data.shape[1])
        self._sample_plain = informative[self._sample]
        self._scores, self.weights = backend.xp.empty_like(self.data), backend.xp.empty_like(self.data)

    def _censored_in(self, side: np.ndarray | None, rows: slice) -> Censored:
        sides, channels = np.zeros(0, np.int8) if side is None else side[rows].ravel(), self.data.shape[2]
        places = np.flatnonzero(sides != 0)
        sides, put = sides[places], self.backend.put
        kinds = places.astype(np.int32) % channels + channels * (sides > 0)
        # NumPy takes narrow indices, which save memory where most entries are censored.
        index = np.int32 if self.backend.xp is np else np.int64
        return put(places, index), put(sides), put(kinds, index)

    def destriped(self, fit: Array) -> Array:
        """The observations without their stripes. The next call overwrites them."""
        backend, out = self.backend, self._scores
        patterns = [family.pattern.on(backend) for family in self.stripes]

        def destripe(rows: slice) -> None:
            backend.xp.subtract(self.data[rows], patterns[0].at(rows, fit[rows], backend), out=out[rows])
            for pattern in patterns[1:]:
                out[rows] -= pattern.at(rows, fit[rows], backend)

        backend.map(destripe, self.spans)
        return out

    def first_fit(self, predicted: np.ndarray) -> Array:
        """A median filter, except for the entries that other channels have predicted."""
        backend = self.backend
        destriped = self.destriped(self.data)
        fit = median_of_neighbours(backend.get(destriped), backend)
        if predicted.any():
            np.copyto(fit, backend.get(destriped), where=predicted)
        fit = backend.put(fit)
        self.sigma = self._spread(self._sampled(destriped) - self._sampled(fit))
        return fit

    def _sampled(self, cube: Array) -> np.ndarray:
        return self.backend.get(cube[tuple(map(self.backend.put, self._sample))])

    def growth(self, fit: Array) -> np.ndarray | None:
        """Returns how the variance around this fit grows with brightness, which clipping would hide."""
        valid = self._sample_plain & (self.censored.sum(0) < 2 * COMMON * self.counts)
        if valid.any(0).mean() < 0.5:
            return None
        ground = self._sampled(fit)
        return variance_growth(self._sampled(self.destriped(fit)) - ground, ground, valid)

    def _spread(self, misfit: np.ndarray) -> np.ndarray:
        """The deviation of each channel, from a median, which outliers hardly move."""
        sizes = np.sort(np.where(self._sample_plain, np.abs(misfit), np.inf).T.copy())
        found = sizes[np.arange(len(sizes)), self._sample_plain.sum(0) // 2] / math.sqrt(MEDIAN_SQUARE)
        return np.where(np.isfinite(found), np.maximum(found, QUIETEST), 1).astype(np.float64)

    def _outlier_test(self, misfit: np.ndarray, is_lenient: bool) -> tuple[OutlierTest, np.ndarray]:
        """Returns the test, and the factor that brings each channel's squared scores to its scale."""
        scale = np.maximum(self._spread(misfit), self.sigma)
        if self.is_full_rank:
            scale = np.maximum(scale, LEAST_SCALE)
        test = OutlierTest(np.square(misfit / scale.astype(np.float32)), self._sample_plain, self._neighbours)
        if is_lenient and len(scale) > FEW_CHANNELS:
            test.limits *= FIRST_CAUTION
        return test, ((self.sigma / scale) ** 2).astype(np.float32)

    def _measure(self, fit: Array, is_lenient: bool) -> Outliers:
        """Sets the scores, which are the log-likelihood's slope at each entry times σ, and their weights.

        Returns the outliers that are not censored. Those that are go into `outliers`.
        """
        backend, xp = self.backend, self.backend.xp
        scores, weights = self.destriped(fit), self.weights
        test, rescale = self._outlier_test(self._sampled(scores) - self._sampled(fit), is_lenient)
        inverse, limit = (
            backend.put(array, np.float32) for array in (1 / self.sigma, np.sqrt(test.limits / rescale))
        )
        chances, size = backend.put(self.impulses.ravel(), np.float32), len(self.sigma)
        found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

        def measure(span: tuple[slice, Censored]) -> np.ndarray:
            rows, (censored, side, kind) = span
            score, weight, plain = (cube[rows].reshape(-1, size) for cube in (scores, weights, self.plain))
            score -= fit[rows].reshape(score.shape)
            score *= inverse
            slope, information, impulse = _censored_terms(
                score.take(censored), side, chances.take(kind), backend
            )
            weight[:] = plain
            score *= weight
            misfits, first = backend.get(score), rows.start * math.prod(fit.shape[1:])
            places = test.among(misfits, np.flatnonzero(backend.get(abs(score) > limit)), rescale)
            struck = backend.get(censored[impulse > 0.5]).astype(np.intp)
            found.append((first + places, misfits.ravel()[places], first + struck))
            score.reshape(-1)[backend.put(places)] = weight.reshape(-1)[backend.put(places)] = 0
            score.reshape(-1)[censored], weight.reshape(-1)[censored] = slope, information
            return xp.bincount(kind, impulse, 2 * size)

        self._learn_impulses(backend.total(measure, self._censored).reshape(2, size))
        places, misfits, self.outliers = map(np.concatenate, zip(*found, strict=True))
        return places, misfits

    def _learn_impulses(self, expected: np.ndarray) -> None:
        """Where clipping hides the impulses of one side, that side takes after the other."""
        evident = ((expected + 1) / (self.censored + 1)) ** 2
        shared = (evident * expected).sum(0) / evident.sum(0)
        expected = np.minimum(evident * expected + (1 - evident) * shared, self.censored)
        self.impulses = np.clip(expected / self.counts, *IMPULSE_RANGE)

    def inspect(self, fit: Array, stripes: Stripes) -> None:
        """Searches the misfit along these lines for partial stripes."""
        self._measure(fit, is_lenient=False)
        stripes.look_for_breaks(*map(self.backend.get, (self._scores, self.weights)))

    def observe(
        self,
        fit: Array,
        subspace: Subspace | None,
        stripes: Sequence[Stripes],
        is_lenient: bool,
        is_settled: bool,
    ) -> np.ndarray:
        """Turns the fit into the Gaussian cube, in place. Returns the deviation of its noise, over σ.

        `subspace` is that of the fit; the first fit has none. It updates the given stripes. Once all have
        settled, patches of outliers count as ground.
        """
        backend = self.backend
        places, misfits = self._measure(fit, is_lenient)
        scores, weights, ground = map(backend.get, (self._scores, self.weights, fit))
        is_real = np.zeros(len(places), bool)
        if is_settled:
            is_real = in_patches((places, misfits), scores, self.is_full_rank)
        is_first, subspace = subspace is None, None if self.is_full_rank else subspace
        before = [family.pattern for family in stripes]
        backend.map(
            lambda family: family.update(scores, weights, ground, self.sigma, subspace, is_first), stripes
        )
        scores.ravel()[places[is_real]] = misfits[is_real]
        self.outliers = np.append(self.outliers, places[~is_real])
        total = backend.total(lambda rows: self.weights[rows].sum(0), self.spans).sum(0)
        information = np.clip(total / self.seen.sum(), 1e-3, 1)
        # A full step would overshoot in a channel that the fit follows closely.
        stride = 1 / np.maximum(information, 0.5 + 0.5 * subspace.leverage if subspace else 1)
        step, host = (self.sigma * stride).astype(np.float32), Backend()

        def advance(rows: slice) -> None:
            move = scores[rows] * step
            if stripes:
                change = sum(
                    family.pattern.at(rows, ground[rows], host) - old.at(rows, ground[rows], host)
                    for family, old in zip(stripes, before, strict=True)
                )
                move -= weights[rows] * (change * stride.astype(np.float32))
            fit[rows] += backend.put(move)

        backend.map(advance, self.spans)
        return stride * np.sqrt(information)
