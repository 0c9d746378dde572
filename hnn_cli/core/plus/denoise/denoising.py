"""Denoising: alternates between the sensor's model and a filter in the subspace of the signal.

Filtering the few images of a learned subspace follows FastHyDe (Zhuang and Bioucas-Dias 2018).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.core.backend import Array, Backend
from hnn_cli.core.channels import Channels
from hnn_cli.core.noise_model import Findings, FoundStripes, NoiseModel
from hnn_cli.core.plus.denoise import defects, rare, review, shared_stripes, stripe_search, wiener
from hnn_cli.core.plus.denoise.correlation import DARKEST, PixelSpectrum
from hnn_cli.core.plus.denoise.lines import SEARCH_SIDE, SHORTEST_LINE, fullest_window
from hnn_cli.core.plus.denoise.noise import Subspace, SubspaceFinder
from hnn_cli.core.plus.denoise.sensor import Sensor
from hnn_cli.core.plus.denoise.stripe_search import CAUTIOUS_RANK
from hnn_cli.core.plus.denoise.stripes import Stripes

# Tuned on Reno and Jasper Ridge.
ROUNDS = 4
STRIPE_ROUNDS = 2
"""These come on top where there are stripes."""
SPATIAL_COMPONENTS = 24
"""So many are filtered together in a draft. The last round filters all, in groups that fit in memory."""
PATCH_COMPONENTS = 12
PATCH_STRIDES = (2, 1)
"""One for each pass."""
LINES_PER_COMPONENT = 6
MOST_FOR_MEDIAN = 64
"""With up to so many channels, the first fit by a median filter shows stripes better than the subspace."""


@dataclass(frozen=True)
class Round:
    stripes: Sequence[Stripes] = ()
    """Those that it estimates anew."""
    is_lenient: bool = False
    """Strong stripes look like outliers until they are known, so the first rounds reject hardly any."""
    rank: int | None = None
    is_settled: bool = False
    is_last: bool = False


class Denoiser:
    """`cube` becomes the estimate as the rounds run; `noise`, `rank` and `findings` hold what they found.

    Up to a `strength` of 1, that share of the Gaussian noise and the outliers is removed. Beyond, the filters
    take the noise for so many times larger. Stripes and dead lines are removed at any strength.
    """

    def __init__(self, data: np.ndarray, layout: Channels, backend: Backend, strength: float = 1.0) -> None:
        host = Backend(pool=backend.pool)
        self.backend, self.strength, self.known = backend, strength, layout.noise
        self.defects = defects.find(data)
        self.seen = np.asarray(~self.defects.blind.all(2))
        filled, predicted = defects.first_fill(data, self.defects.blind, self.seen, host)
        filled, self._shared = stripe_search.without_shared_gains(filled, self.seen, layout.zero, host)
        stripes, self._suspect = stripe_search.families(filled, self.seen, layout, host)
        self.sensor = Sensor(filled, self.defects, stripes, layout, backend)
        self.finder = SubspaceFinder(self.seen, [(family.lines, family.ground) for family in stripes], layout.is_series, backend)
        self.rounds = ROUNDS + (STRIPE_ROUNDS if self._suspect else 0)
        self.noise, self.rank = NoiseModel(np.full(data.shape[2], np.nan)), 0
        self.findings: Findings | None = None
        self._fit = self.sensor.first_fit(predicted)
        self._subspace: Subspace | None = None
        self.cube = np.empty_like(data)

    def estimate(self) -> np.ndarray:
        return np.clip(self.backend.get(self._fit), self.defects.low, self.defects.high, out=self.cube)

    def _schedule(self) -> Iterator[Round]:
        stripes = self.sensor.stripes if len(self.noise.sigma) <= MOST_FOR_MEDIAN else ()
        evident = [family for family in stripes if family.pattern.offsets.any()]
        yield Round(evident, True, CAUTIOUS_RANK if self._suspect else None)
        if suspect := self._suspect:
            suspect.is_evident = True
            yield Round([suspect], True, CAUTIOUS_RANK)
            self.sensor.inspect(self._fit, suspect)
            yield Round([suspect])
        for index in range(1, ROUNDS):
            yield Round(self.sensor.stripes, is_settled=index > 1, is_last=index == ROUNDS - 1)

    def _component_noise(
        self, components: Array, slope: np.ndarray, subspace: Subspace
    ) -> wiener.ComponentNoise:
        spectrum = PixelSpectrum.of(subspace.noise.pixels)
        if not slope.any():
            return wiener.ComponentNoise(spectrum)
        shares = (subspace.analysis * subspace.noise.sigma[:, None]) ** 2
        change = self.backend.product(components, subspace.synthesis * slope @ (shares / shares.sum(0)))
        return wiener.ComponentNoise(spectrum, self.backend.xp.clip(1 + change, DARKEST, None))

    def _filtered(self, components: Array, slope: np.ndarray, subspace: Subspace, is_last: bool) -> Array:
        backend = self.backend
        noise, excess = self._component_noise(components, slope, subspace), max(1.0, self.strength * is_last)
        noisy = components / excess
        filtered = noisy * backend.put(subspace.variances / (excess**2 + subspace.variances), np.float32)
        size = max(SPATIAL_COMPONENTS, len(slope) // 3 * is_last)
        for first in range(0, self.rank if is_last else 1, size):
            group = slice(first, first + size)
            filtered[..., group] = wiener.in_subbands(noisy[..., group], noise.of(group), backend)
        leading, noise = np.s_[..., :PATCH_COMPONENTS], noise.of(slice(PATCH_COMPONENTS))
        for stride in PATCH_STRIDES if is_last else ():
            filtered[leading] = wiener.in_patches(noisy[leading], filtered[leading], noise, stride, backend)
        return filtered * excess

    def _by_rows(self, work: Callable[[slice], Array]) -> list[Array]:
        return self.backend.map(work, self.sensor.spans)

    def _centre(self, cube: Array) -> Array:
        """Takes the mean of the seen pixels off the cube, and returns it."""
        seen = self.backend.put(self.seen / self.finder.pixels, np.float32)
        mean = sum(self._by_rows(lambda rows: seen[rows].reshape(-1) @ cube[rows].reshape(-1, cube.shape[2])))
        self._by_rows(lambda rows: self.backend.xp.subtract(cube[rows], mean, out=cube[rows]))
        return mean

    def _destripe_components(self, cube: Array, components: Array, subspace: Subspace) -> None:
        """Takes off both the stripes that have the spectrum of ground, which only the next lines reveal."""
        backend = self.backend
        for family in self.sensor.stripes if min(self.seen.shape) >= SHORTEST_LINE else ():
            if (axis := family.lines.axis) is None:
                continue
            few = min(SPATIAL_COMPONENTS, family.lines.count // LINES_PER_COMPONENT, self.rank)
            image, seen = backend.get(components)[..., :few].swapaxes(0, axis), self.seen.swapaxes(0, axis)
            is_dense = family is self._suspect and family.is_dense(self.noise.sigma)
            if (offsets := shared_stripes.dense_offsets(image, seen, is_dense)).any():
                components[..., :few] -= backend.put(np.expand_dims(offsets, axis))
                offsets = (offsets @ subspace.synthesis[:few]).astype(np.float32)
                cube -= backend.put(np.expand_dims(offsets, axis))
                family.add(offsets)

    def _refit(self, step: Round) -> None:
        backend, sensor, cube = self.backend, self.sensor, self._fit
        growth = None
        if step.is_last and not sensor.is_full_rank:
            growth = sensor.growth(cube) if self.known is None else self.known.growth
        gain = sensor.observe(cube, self._subspace, step.stripes, step.is_lenient, step.is_settled)
        mean = self._centre(cube)
        known, is_destriped = self.known and self.known.times(gain), step.is_settled or not self._suspect
        subspace = self.finder.find(cube, known, not step.is_last, is_destriped).leading(step.rank)
        self.noise = replace(subspace.noise.times(1 / gain), growth=growth)
        self.rank = len(subspace.variances)
        sensor.learn_sigma(self.noise.sigma)
        sensor.is_full_rank = self.rank == cube.shape[2]
        self._subspace = subspace
        slope = 0 * gain if growth is None else growth / np.maximum(1 + growth * backend.get(mean), DARKEST)
        components = backend.product(cube, subspace.analysis)
        if step.is_last and cube.shape[2] > defects.FEW_CHANNELS:
            self._destripe_components(cube, components, subspace)
        filtered = self._filtered(components, slope, subspace, step.is_last)
        synthesis = (subspace.smoothed(self.finder.pixels) if step.is_last else subspace).synthesis
        if not step.is_last:
            back = backend.put(synthesis, np.float32)
            self._by_rows(lambda rows: backend.xp.add(filtered[rows] @ back, mean, out=cube[rows]))
            return
        fit = self._fit = backend.product(filtered, synthesis)
        rare.keep_materials(fit, cube, components, subspace, slope, backend)
        if not self.finder.is_series:
            rare.keep_features(fit, cube, subspace, slope, backend)
        self._by_rows(lambda rows: backend.xp.add(fit[rows], mean, out=fit[rows]))

    def _finish(self) -> None:
        """Reviews the fit, and gives back the trends of the stripes and what the strength spares."""
        backend, blind, sigma = self.backend, self.defects.blind, self.noise.sigma
        fit, destriped = backend.get(self._fit), backend.get(self.sensor.destriped(self._fit))
        window = fullest_window(self.seen, SEARCH_SIDE)
        few = *window, slice(None, None, 1 + len(sigma) // review.REVIEWED_CHANNELS)
        shared = (FoundStripes(angle, ["shared"], list(range(len(sigma)))) for angle in self._shared)
        found = (*shared, *(family.found(sigma) for family in self.sensor.stripes))
        valid = backend.get(self.sensor.weights)[few] == 1
        removed = destriped[few] - fit[few]
        ground = review.ground_in_residual(removed, fit[few], valid, sigma[few[2]], self.sensor.is_full_rank)
        self.findings = Findings(
            self.noise.next_channel,
            list(self.noise.next_pixel),
            self.noise.growth is not None,
            [stripes for stripes in found if stripes.channels],
            float(self.defects.dead.mean()),
            np.flatnonzero(self.defects.dead.any((0, 1))).tolist(),
            *ground,
            np.flatnonzero(review.still_noisy(fit[window], self.seen[window])).tolist(),
        )
        trends = [(family.lines, family.trend()) for family in self.sensor.stripes]

        def finish(rows: slice) -> None:
            part = fit[rows]
            if self.strength < 1:
                part += (destriped[rows] - part) * ~blind[rows] * np.float32(1 - self.strength)
            for lines, trend in trends:
                part += lines.spread(trend, rows, Backend())
            np.minimum(np.maximum(part, self.defects.low, out=part), self.defects.high, out=self.cube[rows])

        self._by_rows(finish)

    def run(self) -> Iterator[Callable[[], np.ndarray] | None]:
        for step in self._schedule():
            self._refit(step)
            if step.is_last:
                self._finish()
            yield None if step.is_last else self.estimate
