"""Denoising: alternates between the sensor's model and a filter in the subspace of the signal.

Filtering the few images of a learned subspace follows FastHyDe (Zhuang and Bioucas-Dias 2018).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import defects, rare, review, wiener
from hnn_cli.solvers.denoise.correlation import DARKEST, PixelSpectrum
from hnn_cli.solvers.denoise.lines import SEARCH_SIDE, fullest_window
from hnn_cli.solvers.denoise.noise import Subspace, SubspaceFinder
from hnn_cli.solvers.denoise.sensor import Sensor
from hnn_cli.solvers.denoise.stripes import search
from hnn_cli.solvers.denoise.stripes.families import Stripes
from hnn_cli.solvers.denoise.stripes.search import CAUTIOUS_RANK
from hnn_cli.solvers.noise_model import Controls, Findings, FoundStripes, NoiseModel, Replaced
from hnn_cli.solvers.problem import Channels

# Tuned on Reno and Jasper Ridge.
ROUNDS = 4
"""Two more come before them where there are stripes."""
SPATIAL_COMPONENTS = 24
"""So many are filtered together in a draft. The last round filters all, in groups that fit in memory."""
PATCH_COMPONENTS = 12
PATCH_STRIDES = (2, 1)
"""One for each pass."""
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
    """`cube` becomes the estimate as the rounds run; `noise`, `rank` and `findings` hold what they found."""

    def __init__(self, data: np.ndarray, layout: Channels, backend: Backend, controls: Controls) -> None:
        host = Backend(pool=backend.pool)
        self._data, self.backend, self.controls, self.known = data, backend, controls, layout.noise
        self.defects = defects.find(data)
        self.seen = np.asarray(~self.defects.blind.all(2))
        filled, predicted = defects.first_fill(data, self.defects.blind, self.seen, host)
        filled, self._shared = search.without_shared_gains(filled, self.seen, layout.zero, host)
        stripes, self._suspect = search.families(filled, self.seen, layout, host)
        self.sensor = Sensor(filled, self.defects, stripes, layout, backend)
        self.finder = SubspaceFinder(
            self.seen, [(family.lines, family.ground) for family in stripes], layout.is_series, backend
        )
        self.rounds = ROUNDS + 2 * bool(self._suspect)
        self.noise, self.rank = NoiseModel(np.full(data.shape[2], np.nan)), 0
        self.findings: Findings | None = None
        self._fit = self.sensor.first_fit(predicted)
        self._subspace: Subspace | None = None
        self.cube = np.empty_like(data)

    def estimate(self) -> np.ndarray:
        return np.clip(self.backend.get(self._fit), self.defects.low, self.defects.high, out=self.cube)

    def _schedule(self) -> Iterator[Round]:
        stripes = self.sensor.stripes if len(self.noise.sigma) <= MOST_FOR_MEDIAN else ()
        evident = [family for family in stripes if family.stands_out.any()]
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
        backend, noise = self.backend, self._component_noise(components, slope, subspace)
        excess = max(1.0, self.controls.strength * is_last)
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
        """Removes from both the stripes with the spectrum of ground, which only the next lines reveal."""
        backend, family = self.backend, self._suspect
        if family is None or family.lines.axis is None:
            return
        images = backend.get(components)[..., :SPATIAL_COMPONENTS]
        offsets = family.in_components(images, self.seen, self.noise.sigma)
        few = offsets.shape[1]
        components[..., :few] -= family.lines.spread(backend.put(offsets), slice(None), backend)
        offsets = (offsets @ subspace.synthesis[:few]).astype(np.float32)
        cube -= family.lines.spread(backend.put(offsets), slice(None), backend)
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
        sensor.sigma = self.noise.sigma
        sensor.is_full_rank = self.rank == cube.shape[2]
        self._subspace = subspace
        slope = 0 * gain if growth is None else growth / np.maximum(1 + growth * backend.get(mean), DARKEST)
        components = backend.product(cube, subspace.analysis)
        if step.is_last:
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
        """Gives back the trends of the stripes, and what the controls spare of noise and stripes."""
        backend, data, defects, controls = self.backend, self._data, self.defects, self.controls
        fit, destriped = backend.get(self._fit), backend.get(self.sensor.destriped(self._fit))
        trends = [(family.lines, family.trend()) for family in self.sensor.stripes]

        def finish(rows: slice) -> None:
            part = self.cube[rows]
            part[:] = fit[rows]
            if controls.strength < 1:
                noisy = np.where(defects.blind[rows], part, destriped[rows])
                np.copyto(noisy, data[rows], where=defects.stuck[rows])
                part += (noisy - part) * np.float32(1 - controls.strength)
            if controls.keep_stripes:
                part += np.where(defects.blind[rows], 0, data[rows] - destriped[rows])
            for lines, trend in () if controls.keep_stripes else trends:
                part += lines.spread(trend, rows, Backend())
            np.minimum(np.maximum(part, defects.low, out=part), defects.high, out=part)

        self._by_rows(finish)
        self.findings = self._review(fit, destriped)

    def _review(self, fit: np.ndarray, destriped: np.ndarray) -> Findings:
        """Lists the defects, and judges the middle of the image."""
        sigma, defects, is_few = self.noise.sigma, self.defects, self.sensor.is_full_rank
        window = fullest_window(self.seen, SEARCH_SIDE)
        few = *window, slice(None, None, 1 + len(sigma) // review.REVIEWED_CHANNELS)
        gaussian = self.backend.get(self.sensor.weights)[few] == 1
        ground_share, shows_ground = review.ground_in_residual(
            destriped[few] - fit[few], fit[few], gaussian, sigma[few[2]], is_few
        )
        result, seen, valid = self.cube[window], self.seen[window], ~defects.blind[window]
        faded = review.faded(np.where(valid, self._data[window] - result, 0), result, valid)
        shared = (FoundStripes(angle, ["shared"], list(range(len(sigma)))) for angle in self._shared)
        stripes = (*shared, *(family.found(sigma) for family in self.sensor.stripes))
        return Findings(
            channel_correlation=self.noise.next_channel,
            pixel_correlation=list(self.noise.next_pixel),
            grows_with_brightness=self.noise.growth is not None,
            stripes=[found for found in stripes if found.channels],
            dead_share=np.count_nonzero(defects.dead) / fit.size,
            dead_channels=np.flatnonzero(defects.dead.any(0).any(0)).tolist(),
            ground_share=ground_share,
            shows_ground=shows_ground,
            noisy_channels=np.flatnonzero(review.still_noisy(fit[window], seen)).tolist(),
            grainy_channels=np.flatnonzero(review.grainy(fit[window], seen, sigma)).tolist()
            if is_few
            else [],
            faded_channels=np.flatnonzero(faded).tolist(),
            bent_share=float(review.bent((destriped[window] - fit[window]) * valid, sigma).mean()),
            outlier_share=(np.count_nonzero(defects.stuck) + len(self.sensor.outliers)) / fit.size,
        )

    def give_back(self, estimate: np.ndarray) -> Replaced:
        """Copies into the estimate the entries that stay as they came. Returns those that were replaced."""
        defects, controls, nothing = self.defects, self.controls, np.zeros(estimate.shape, bool)
        outliers, kept = defects.stuck.copy(), defects.clipped | defects.constant[..., None]
        outliers.ravel()[self.sensor.outliers] = True
        outliers &= ~kept
        if controls.keep_outliers:
            kept |= outliers
        if controls.keep_dead:
            kept |= defects.dead
        np.copyto(estimate, self._data, where=kept)
        are_outliers_kept = controls.keep_outliers or not controls.strength
        return Replaced(
            nothing if are_outliers_kept else outliers, nothing if controls.keep_dead else defects.dead
        )

    def run(self) -> Iterator[Callable[[], np.ndarray] | None]:
        for step in self._schedule():
            self._refit(step)
            if step.is_last:
                self._finish()
            yield None if step.is_last else self.estimate
