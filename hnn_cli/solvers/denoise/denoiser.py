"""Runs the rounds of the denoiser, and reviews their result without a reference."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import (
    CAUTIOUS_RANK,
    FEW_CHANNELS,
    LEAST_VARIANCE_SHARE,
    MEDIAN_SQUARE,
    SHORTEST_LINE,
    filters,
)
from hnn_cli.solvers.denoise.defects import find_defects, first_fill
from hnn_cli.solvers.denoise.lines import central_window
from hnn_cli.solvers.denoise.noise import Subspace, SubspaceFinder, flattest
from hnn_cli.solvers.denoise.profiles import shared_gains
from hnn_cli.solvers.denoise.sensor import Sensor
from hnn_cli.solvers.denoise.stripes import Stripes, find_stripes
from hnn_cli.solvers.haar import block_sums, box_mean
from hnn_cli.solvers.problem import Channels, Findings, FoundStripes, NoiseModel, Replaced

REVIEWED_CHANNELS = 64
"""A limit on cost: the review looks for signal in the residual of at most this many channels."""


@dataclass(frozen=True)
class Tuning:
    """The first five numbers were tuned on Reno and Jasper Ridge.

    The others only decide when the review warns.
    """

    rounds: int = 4
    """This many rounds run, and two more where stripes have a dominant direction."""
    filtered_components: int = 24
    """This many components are filtered together. Only the last round filters the others too."""
    patch_components: int = 12
    """The last round also filters this many components in patches."""
    patch_strides: tuple[int, ...] = (2, 1)
    """It makes one such pass for each stride."""
    most_for_median: int = 64
    """With up to this many channels, the first fit, a median filter, shows stripes better than a subspace."""
    most_excess: float = 0.2
    """The residual's energy may exceed the noise by this share. Good results on test cubes stay under 0.1."""
    most_likeness: float = 0.05
    """This share of the residual may follow the result's detail. Good results stay under 0.03."""
    noisy_share: float = 0.5
    """A channel is noisy if its finest detail holds this share of what white noise would put there."""
    bent_run: int = 7
    """A spectrum is bent if this many neighbouring bands all moved one way."""
    bent_sigmas: float = 4
    """Each of them must have moved by more than this many σ."""


TUNING = Tuning()


class Round(NamedTuple):
    """One alternation between the sensor's model and the filter."""

    stripes: Sequence[Stripes]
    """The families that it estimates again."""
    is_lenient: bool = False
    """Strong stripes look like outliers until they are known, so the first rounds reject hardly any."""
    rank: int | None = None
    """A limit on the rank of the subspace."""
    is_late: bool = False
    """Whether all families have been estimated before."""
    is_last: bool = False


class Denoiser:
    """Estimates the clean cube x from the observed y. An entry is dead, or an outlier, or else

        y = clip((1 + g) · x + c + n),

    where g and c are the gain and the offset of its line, and n is Gaussian noise as in `NoiseModel`. The
    spectra of x lie near a subspace. Each round lets `Sensor` remove all but n, lets `SubspaceFinder`
    estimate n and the subspace, and filters the whitened principal components as images.

    Filtering the few images of a learned subspace follows FastHyDe (Zhuang and Bioucas-Dias 2018). We differ
    in the filters, in modelling stripes, outliers and clipping, and in giving back rare features afterwards.

    Args:
        data: The float32 (rows, cols, channels) cube y, with NaN where it is missing. It is not changed.
        layout: The band and date of each channel, and the noise if the whole scene has shown it.
        backend: Where the arithmetic runs.
        settings: Its `strength`, `stripes_only` and `keep_*` say what is removed. Up to a strength of 1, that
            share of the noise and outliers goes. Above, the filters multiply σ by it.

    When `run` has ended, `cube` is the estimate, and `noise`, `rank` and `findings` hold what was found.
    """

    def __init__(
        self, data: np.ndarray, layout: Channels, backend: Backend, settings: SolverSettings
    ) -> None:
        self._data, self._layout, self.backend, self._settings = data, layout, backend, settings
        strength = 1.0 if settings.strength is None else settings.strength
        self._strength = 0.0 if settings.stripes_only else strength
        self.defects, host = find_defects(data), Backend(pool=backend.pool)
        self.seen = np.asarray(~self.defects.invalid.all(2))
        filled, predicted = first_fill(data, self.defects.invalid, self.seen, host)
        filled, self._shared_angles = _without_shared_gains(filled, self.seen, layout.zero, host)
        stripes = find_stripes(filled, self.seen, layout, host)
        self._sensor = Sensor(filled, self.defects, stripes, layout, backend)
        families = [(family.lines, family.initial.is_feature) for family in stripes]
        self._finder = SubspaceFinder(self.seen, families, layout.is_series, backend)
        self.rounds = TUNING.rounds + 2 * len(self._dominant())
        self.noise, self.rank = NoiseModel(np.full(data.shape[2], np.nan)), 0
        self.findings: Findings | None = None
        self._subspace: Subspace | None = None
        self._fit, self.cube = self._sensor.first_fit(predicted), np.empty_like(data)

    def _dominant(self) -> list[Stripes]:
        """Returns the one family along which the search has found stripes, or none."""
        return [family for family in self._sensor.stripes if family.is_dominant]

    def run(self) -> Iterator[Callable[[], np.ndarray] | None]:
        """Runs the rounds, and yields after each as a `Stage` does."""
        sensor, defects, dominant = self._sensor, self.defects, self._dominant()

        def after(step: Round) -> Callable[[], np.ndarray]:
            self._refit(step)
            return lambda: np.clip(self.backend.get(self._fit), defects.low, defects.high, out=self.cube)

        first = [family for family in sensor.stripes if family.stands_out.any()]
        first = first if len(sensor.sigma) <= TUNING.most_for_median else []
        yield after(Round(first, is_lenient=True, rank=CAUTIOUS_RANK if dominant else None))
        if dominant:
            yield after(Round(dominant, is_lenient=True, rank=CAUTIOUS_RANK))
            sensor.measure(self._fit, is_lenient=False)
            dominant[0].look_for_breaks(self.backend.get(sensor.scores), self.backend.get(sensor.weights))
            yield after(Round(dominant))
        for index in range(TUNING.rounds - 2):
            yield after(Round(sensor.stripes, is_late=index > 0))
        self._refit(Round(sensor.stripes, is_late=True, is_last=True))
        self._finish()
        yield None

    def _by_rows(self, work: Callable[[slice], Array]) -> list[Array]:
        return self.backend.map(work, self._sensor.spans)

    def _refit(self, step: Round) -> None:
        """Replaces the fit by the next one. Until the last round, that happens in place."""
        backend, sensor, cube, known = self.backend, self._sensor, self._fit, self._layout.noise
        growth = None
        if step.is_last and not sensor.is_full_rank:
            growth = sensor.variance_growth(cube) if known is None else known.growth
        gain = sensor.scoring_step(cube, self._subspace, step.stripes, step.is_lenient, step.is_late)
        seen = backend.put(self.seen / self._finder.pixels, np.float32)
        mean = sum(self._by_rows(lambda rows: seen[rows].reshape(-1) @ cube[rows].reshape(-1, cube.shape[2])))
        self._by_rows(lambda rows: backend.xp.subtract(cube[rows], mean, out=cube[rows]))

        is_destriped = step.is_late or not self._dominant()
        subspace = self._finder.find(cube, known and known.times(gain), not step.is_last, is_destriped)
        self._subspace = subspace = subspace.leading(step.rank)
        self.noise = replace(subspace.noise.times(1 / gain), growth=growth)
        self.rank = len(subspace.variances)
        sensor.sigma, sensor.is_full_rank = self.noise.sigma, self.rank == cube.shape[2]
        slope = 0 * gain
        if growth is not None:
            slope = growth / np.maximum(1 + growth * backend.get(mean), LEAST_VARIANCE_SHARE)

        components = backend.product(cube, subspace.analysis)
        if not step.is_last:
            filtered = self._filtered(components, slope, subspace, is_last=False)
            synthesis = backend.put(subspace.synthesis, np.float32)
            self._by_rows(lambda rows: backend.xp.add(filtered[rows] @ synthesis, mean, out=cube[rows]))
            return
        for family in self._dominant():
            self._destripe_components(family, cube, components, subspace)
        filtered = self._filtered(components, slope, subspace, is_last=True)
        fit = self._fit = backend.product(filtered, subspace.smoothed_synthesis(self._finder.pixels))
        filters.keep_materials(fit, cube, components, subspace, slope, backend)
        if not self._layout.is_series:
            filters.keep_features(fit, cube, subspace, slope, backend)
        self._by_rows(lambda rows: backend.xp.add(fit[rows], mean, out=fit[rows]))

    def _destripe_components(
        self, family: Stripes, cube: Array, components: Array, subspace: Subspace
    ) -> None:
        """Removes from cube and components the stripes within the subspace, which no residual can show."""
        if family.lines.axis is None:
            return
        backend, images = self.backend, self.backend.get(components)[..., : TUNING.filtered_components]
        offsets = family.in_components(images, self.seen, self.noise.sigma)
        few = offsets.shape[1]
        components[..., :few] -= family.lines.spread(backend.put(offsets), slice(None), backend)
        offsets = (offsets @ subspace.synthesis[:few]).astype(np.float32)
        cube -= family.lines.spread(backend.put(offsets), slice(None), backend)
        family.add(offsets)

    def _filtered(self, components: Array, slope: np.ndarray, subspace: Subspace, is_last: bool) -> Array:
        """Returns the denoised (rows, cols, rank) components. Those that no filter takes are only scaled."""
        backend, noise, variance = self.backend, subspace.noise, None
        if slope.any():
            shares = (subspace.analysis * noise.sigma[:, None]) ** 2
            change = backend.product(components, subspace.synthesis * slope @ (shares / shares.sum(0)))
            variance = backend.xp.clip(1 + change, LEAST_VARIANCE_SHARE, None)
        excess = max(1.0, self._strength) if is_last else 1.0
        noisy = components / excess
        out = noisy * backend.put(subspace.variances / (excess**2 + subspace.variances), np.float32)
        # The last round filters all components, in groups that fit in memory.
        size = max(TUNING.filtered_components, len(slope) // 3 if is_last else 0)
        for first in range(0, self.rank if is_last else 1, size):
            group = np.s_[..., first : first + size]
            own = None if variance is None else variance[group]
            out[group] = filters.shrink_subbands(noisy[group], noise, own, backend)
        leading = np.s_[..., : TUNING.patch_components]
        own = None if variance is None else variance[leading]
        for stride in TUNING.patch_strides if is_last else ():
            out[leading] = filters.filter_patches(noisy[leading], out[leading], noise, own, stride, backend)
        return out * excess

    def _finish(self) -> None:
        """Sets `cube` to the fit, plus the stripes' smooth trends, plus whatever the settings keep."""
        backend, data, defects = self.backend, self._data, self.defects
        keeps_stripes = self._settings.keep_stripes
        fit, destriped = backend.get(self._fit), backend.get(self._sensor.destriped(self._fit))
        trends = [] if keeps_stripes else [(family.lines, family.trend()) for family in self._sensor.stripes]

        def finish(rows: slice) -> None:
            part = self.cube[rows]
            part[:] = fit[rows]
            if self._strength < 1:
                noisy = np.where(defects.invalid[rows], part, destriped[rows])
                np.copyto(noisy, data[rows], where=defects.stuck[rows])
                part += (noisy - part) * np.float32(1 - self._strength)
            if keeps_stripes:
                part += np.where(defects.invalid[rows], 0, data[rows] - destriped[rows])
            for lines, trend in trends:
                part += lines.spread(trend, rows, Backend())
            np.minimum(np.maximum(part, defects.low, out=part), defects.high, out=part)

        self._by_rows(finish)
        self.findings = self._review(fit, destriped)

    def _review(self, fit: np.ndarray, destriped: np.ndarray) -> Findings:
        """Lists the defects, and judges the result in the middle of the image."""
        sigma, defects, sensor = self.noise.sigma, self.defects, self._sensor
        window = central_window(self.seen)
        few = *window, slice(None, None, 1 + len(sigma) // REVIEWED_CHANNELS)
        removed, is_gaussian = destriped[few] - fit[few], self.backend.get(sensor.weights)[few] == 1
        # Signal that was removed makes the residual larger than the noise, or else resemble the result. At
        # full rank it always resembles it, since the filters shrink all detail.
        excess = _excess_energy(removed, is_gaussian, sigma[few[2]])
        likeness = 0.0 if sensor.is_full_rank else _likeness(removed, fit[few], is_gaussian)
        result, seen, valid = self.cube[window], self.seen[window], ~defects.invalid[window]
        faded = lost_contrast(np.where(valid, self._data[window] - result, 0), result, valid)
        stripes = [FoundStripes(angle, ["shared"], list(range(len(sigma)))) for angle in self._shared_angles]
        stripes += [family.summary(sigma) for family in sensor.stripes]
        return Findings(
            channel_correlation=self.noise.next_channel,
            pixel_correlation=self.noise.next_pixel,
            grows_with_brightness=self.noise.growth is not None,
            stripes=[found for found in stripes if found.channels],
            dead_share=np.count_nonzero(defects.dead) / fit.size,
            dead_channels=np.flatnonzero(defects.dead.any(0).any(0)).tolist(),
            ground_share=max(excess, likeness),
            shows_ground=excess > TUNING.most_excess or likeness > TUNING.most_likeness,
            noisy_channels=_noisy_channels(fit[window], seen),
            grainy_channels=_grainy_channels(fit[window], seen, sigma) if sensor.is_full_rank else [],
            faded_channels=np.flatnonzero(faded).tolist(),
            bent_share=float(bent_spectra((destriped[window] - fit[window]) * valid, sigma).mean()),
            outlier_share=(np.count_nonzero(defects.stuck) + len(sensor.outliers)) / fit.size,
        )

    def restore_kept(self, estimate: np.ndarray) -> Replaced:
        """Copies into the estimate the entries that stay as they came. Returns those that were replaced."""
        defects, settings, nothing = self.defects, self._settings, np.zeros(estimate.shape, bool)
        outliers, kept = defects.stuck.copy(), defects.clipped | defects.constant[..., None]
        outliers.ravel()[self._sensor.outliers] = True
        outliers &= ~kept
        if settings.keep_outliers:
            kept |= outliers
        if settings.keep_dead:
            kept |= defects.dead
        np.copyto(estimate, self._data, where=kept)
        outliers = nothing if settings.keep_outliers or not self._strength else outliers
        return Replaced(outliers, nothing if settings.keep_dead else defects.dead)


def _without_shared_gains(
    cube: np.ndarray, seen: np.ndarray, zero: np.ndarray | None, backend: Backend
) -> tuple[np.ndarray, list[float]]:
    """Divides out the gains that all channels share. Also returns the angles of the lines that had any."""
    if zero is None or len(zero) <= FEW_CHANNELS:
        return cube, []
    zero, angles = zero.astype(np.float32), []
    views = [(cube.swapaxes(0, axis), seen.swapaxes(0, axis), zero) for axis in (0, 1)]
    for axis, gains in enumerate(backend.map(lambda view: shared_gains(*view), views)):
        if gains is not None:
            cube = (cube - zero) / np.expand_dims(gains[:, None], axis) + zero
            angles.append(90.0 * axis)
    return cube, angles


def _products(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Returns each channel's inner product of two cubes, and of each with itself."""
    return [(a * b).sum((0, 1), np.float64) for a, b in ((first, second), (first, first), (second, second))]


def _excess_energy(removed: np.ndarray, valid: np.ndarray, sigma: np.ndarray) -> float:
    """Returns the share of the removed energy that exceeds the noise, in the median channel."""
    energy = np.square(removed * valid).sum((0, 1), np.float64) / np.maximum(valid.sum((0, 1)), 1)
    return float(np.median(1 - sigma**2 / np.maximum(energy, sigma**2)))


def _likeness(removed: np.ndarray, result: np.ndarray, valid: np.ndarray) -> float:
    """Returns the share of the removed energy that follows the result's detail, in the median channel."""
    inner = valid[1:-1, 1:-1] & valid[2:, 1:-1] & valid[:-2, 1:-1] & valid[1:-1, 2:] & valid[1:-1, :-2]
    around = result[2:, 1:-1] + result[:-2, 1:-1] + result[1:-1, 2:] + result[1:-1, :-2]
    along, first, second = _products(removed[1:-1, 1:-1] * inner, (result[1:-1, 1:-1] - around / 4) * inner)
    return float(np.median(along**2 / (first * second + 1e-30)))


def lost_contrast(removed: np.ndarray, result: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Flags the channels that lost a tenth of their contrast: what was removed is largely their own image."""
    count = np.maximum(valid.sum((0, 1)), 1).astype(np.float32)
    removed, result = ((each - (each * valid).sum((0, 1)) / count) * valid for each in (removed, result))
    along, first, second = _products(removed, result)
    return (along > 0.1 * second) & (along**2 > TUNING.most_excess * first * second)


def bent_spectra(removed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Flags the pixels whose spectrum moved over a run of bands, which neither noise nor impulses explain."""
    found = np.zeros(removed.shape[:2], bool)
    for run in removed > TUNING.bent_sigmas * sigma, removed < -TUNING.bent_sigmas * sigma:
        for _ in range(TUNING.bent_run - 1):
            run = run[..., 1:] & run[..., :-1]
        found |= run.any(2)
    return found


def _grainy_channels(result: np.ndarray, seen: np.ndarray, sigma: np.ndarray) -> list[int]:
    """Lists the channels whose flattest part varies well above σ over 3 pixels, and little more over 6."""
    if min(seen.shape) <= SHORTEST_LINE:
        return []
    # The blur keeps the grain itself from choosing the places.
    blurred = box_mean(np.pad(result * seen[..., None], [(3, 3), (3, 3), (0, 0)], "reflect"), 3)[3:-3, 3:-3]
    flat = np.pad(flattest(blurred, seen), (1, 2))[6:-6, 6:-6]
    if flat.sum() < SHORTEST_LINE**2:
        return []
    y, x = np.add(np.nonzero(flat), 6)

    def variance(lag: int) -> np.ndarray:
        down = result[y - lag, x] - 2 * result[y, x] + result[y + lag, x]
        across = result[y, x - lag] - 2 * result[y, x] + result[y, x + lag]
        return np.median(np.square([down, across]), (0, 1)) / (6 * MEDIAN_SQUARE)

    near, far = variance(3), variance(6)
    return np.flatnonzero((far < 1.5 * near) & (near > 4 * sigma**2)).tolist()


def _noisy_channels(result: np.ndarray, seen: np.ndarray) -> list[int]:
    """Lists the channels in which neighbouring pixels hardly resemble each other."""
    whole = block_sums(seen.astype(np.float32)) == 2
    if min(seen.shape) < SHORTEST_LINE or not whole.any():
        return []
    down = result[1::2] - result[:-1:2]
    diagonal = (down[:, 1::2] - down[:, :-1:2])[whole] / 2
    return np.flatnonzero(diagonal.var(0) > TUNING.noisy_share * result[:-1:2, :-1:2][whole].var(0)).tolist()
