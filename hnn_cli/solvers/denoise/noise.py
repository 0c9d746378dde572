"""Estimates the covariance of the Gaussian noise, and the spectral subspace that stands out of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import FEW_CHANNELS, SHORTEST_LINE
from hnn_cli.solvers.denoise.lines import Lines, central_window
from hnn_cli.solvers.haar import block_sums, box_mean
from hnn_cli.solvers.numerics import (
    LEAST_SIGMA,
    LONGEST_RUN,
    diagonally_loaded,
    matrix_power,
    noise_edge,
    principal_axes,
    regression_variances,
)
from hnn_cli.solvers.problem import MAX_LAG, NoiseModel

STRIP_PIXELS, DRAFT_PIXELS, NOISE_IMAGES = 1024, 16384, 8
"""Limits on cost: pixels in a strip and in a draft, and components that give the correlation of pixels."""

Covariances = tuple[np.ndarray, np.ndarray]
"""The covariance of single pixels, and that of 2×2 blocks, scaled so that white noise has the same."""


@dataclass(frozen=True)
class Tuning:
    """Numbers that were set by hand on the benchmark cubes. Those with a known origin state it."""

    edge_margin: float = 1.03
    """A finite sample of white noise passes the Marchenko–Pastur edge by about this factor."""
    correlated_edge_margin: float = 1.2
    """Noise that channels share passes it by this factor, since its autoregression fits only roughly."""
    most_rank_share: float = 0.7
    """Channels whose rank exceeds this share of their number, as dates do, do not predict each other."""
    most_correlated_share: float = 0.5
    """Above this share, what pixels have in common outside the subspace is more likely signal than noise."""
    spare_axes: int = 8
    """A run of channels hands on this many axes below its edge, where all runs together may show signal."""
    weakest_signal: float = 0.01
    """Each component is given at least this variance of signal, over that of the noise."""
    most_leverage: float = 0.7
    """A larger correction for leverage could drive a channel's noise to zero, as in a Heywood case."""
    smooth_width: int = 5
    """Once the stripes are gone, the lines' means are signal where they are smooth over this many pixels."""
    axis_error: float = 0.8
    """Smoothing is to remove this share of an axis's first-order error. It was set on the paper's cases."""
    fewest_correlated: int = 24
    """With fewer channels, the signal's correlation between neighbours cannot be told from the noise's."""
    least_partial: float = 0.15
    """Channels share noise if their partial correlation is larger by this at lag 1 than at lag 2."""
    order: int = 6
    """The highest order of the autoregression across channels."""
    em_steps: int = 10
    """It is fitted in this many steps."""
    loading: float = 1e-7
    """This diagonal loading keeps it solvable where channels are copies of each other."""
    most_excess_smoothness: float = 0.15
    """The limit in `_is_separable`. On the test cubes shared noise gave up to 0.11, and signal from 0.38."""
    least_pixel_correlation: float = 0.06
    """Noise with no larger correlation between pixels counts as white."""
    most_far_correlation: float = 0.15
    """A larger correlation at `MAX_LAG` in both directions comes from the scene, and not from resampling."""
    flattest_share: float = 0.2
    """With few channels, the noise is measured in this share of the image that has the least texture."""
    required_share: float = 0.7
    """The tests for shared noise in few channels ask for this share. Set on 4 to 28 bands of five scenes."""
    signal_growth: float = 2
    """Optics give a scene at least this many times more power in the first difference than in the third."""


TUNING = Tuning()


@dataclass(frozen=True)
class Subspace:
    """The principal axes of a cube after whitening its `noise`."""

    noise: NoiseModel
    analysis: np.ndarray
    """The (channels, rank) matrix that gives components whose noise is independent and has variance 1."""
    synthesis: np.ndarray
    """The (rank, channels) matrix that turns them back."""
    variances: np.ndarray
    """The variance of the signal in each component."""

    @property
    def leverage(self) -> np.ndarray:
        """Returns the share of each channel's own noise that a fit in the subspace follows."""
        return np.clip(self.analysis * self.synthesis.T @ (self.variances / (1 + self.variances)), 0, 1)

    def leading(self, rank: int | None) -> "Subspace":
        """Returns the subspace of the first `rank` axes, or of all."""
        return Subspace(self.noise, self.analysis[:, :rank], self.synthesis[:rank], self.variances[:rank])

    def smoothed_synthesis(self, pixels: float) -> np.ndarray:
        """Returns `synthesis` with each axis smoothed across channels, as far as Stein's risk estimate says.

        The axes are noisy too, since they come from only so many `pixels`.
        """
        if len(self.variances) == len(self.analysis) or self.noise.channels is not None:
            return self.synthesis
        axes = self.synthesis.T / self.noise.sigma[:, None]
        # A scene is smooth, so the noise's lowest spatial frequencies disturb its axes most.
        pixels /= self.noise.power[0, 0]
        error = TUNING.axis_error * (self.variances + 1) / self.variances**2 / pixels
        for run in _runs(len(axes)):
            strength = np.sqrt(axes[run] ** 2 @ self.variances)
            gradient = np.diff(np.eye(len(strength)), axis=0) / np.maximum(strength, 1e-3 * strength.max())
            roughness, modes = principal_axes(gradient.T @ gradient)
            coefficients = modes.T @ axes[run]
            gains = 1 / (1 + np.outer([0, *np.geomspace(0.01, 1e3, 30)], roughness / np.median(roughness)))
            risk = (1 - gains) ** 2 @ coefficients**2 + 2 * np.outer(gains.sum(1), error)
            axes[run] = modes @ (gains[risk.argmin(0)].T * coefficients)
        return axes.T * self.noise.sigma


def _runs(channels: int) -> list[slice]:
    cuts = np.linspace(0, channels, -(-channels // LONGEST_RUN) + 1).astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _whitened_pca(
    noise: NoiseModel, covariance: np.ndarray, ranked_by: np.ndarray | None = None
) -> tuple[Subspace, np.ndarray]:
    """Returns all axes of the whitened covariance, or of `ranked_by`, and its variances along them."""
    matrix = covariance if ranked_by is None else ranked_by
    if noise.channels is None:
        variances, axes = principal_axes(matrix / np.outer(noise.sigma, noise.sigma))
        analysis, synthesis = axes / noise.sigma[:, None], axes.T * noise.sigma
    else:
        colourer = np.linalg.cholesky(noise.channels) * noise.sigma[:, None]
        whitener = np.linalg.inv(colourer)
        variances, axes = principal_axes(whitener @ matrix @ whitener.T)
        analysis, synthesis = whitener.T @ axes, (colourer @ axes).T
    signal = np.maximum((analysis * (covariance @ analysis)).sum(0) - 1, TUNING.weakest_signal)
    return Subspace(noise, analysis, synthesis, signal), variances


class SubspaceFinder:
    """Splits the covariance of a centred cube into signal and noise: C = S + N, where S has low rank.

    σ is what multiple regression on the other channels leaves, as in HySime (Bioucas-Dias and Nascimento
    2008). We also correct it for the noise of those channels, and test for noise that channels or pixels
    share. The rank counts the whitened variances above the upper edge of the Marchenko–Pastur (1967) law.
    Where the channels do not predict each other, all axes are kept, and the noise comes from fine detail.

    `families` are the lines that may hold stripes, each with flags of those that belong to the scene.
    """

    def __init__(
        self,
        seen: np.ndarray,
        families: Sequence[tuple[Lines, np.ndarray]],
        is_series: bool,
        backend: Backend,
    ) -> None:
        self.seen, self._families, self.is_series, self.backend = seen, families, is_series, backend
        self.pixels, self._redundancy = max(1, int(seen.sum())), 1.0
        height = 2 * max(1, STRIP_PIXELS // (2 * seen.shape[1]))
        strips = (slice(top, top + height) for top in range(0, len(seen), height))
        self._all_strips = [rows for rows in strips if seen[rows].any()] or [slice(0, 1)]

    def find(self, cube: Array, known: NoiseModel | None, is_draft: bool, is_destriped: bool) -> Subspace:
        """Returns the signal's subspace in a centred (rows, cols, channels) cube with Gaussian noise.

        `known` is the noise of the whole scene, if the cube is a tile of it. A draft reads only some rows.
        """
        size, self._is_destriped = cube.shape[2], is_destriped
        self._strips = self._all_strips[:: max(1, self.pixels // DRAFT_PIXELS) if is_draft else 1]
        self._counted = max(1, sum(int(self.seen[rows].sum()) for rows in self._strips))
        if not self.seen.all():
            cube = cube * self.backend.put(self.seen[..., None])
        if size > FEW_CHANNELS:
            all_axes, rank = (self._in_one_run if size <= LONGEST_RUN else self._in_runs)(cube, known)
            if rank <= TUNING.most_rank_share * size:
                return all_axes.leading(rank)
        covariance = self._covariances(cube)[0]
        if known is None or np.isnan(known.sigma).any():
            known = _noise_from_detail(self.backend.get(cube), self.seen, covariance)
        return _whitened_pca(replace(known, growth=None), covariance)[0]

    def _covariances(self, cube: Array) -> Covariances:
        """Returns the covariances of the seen pixels, without the means along lines, where stripes lie."""
        backend, seen, values, width = self.backend, self.seen, self.backend.get(cube), TUNING.smooth_width

        def along(family: tuple[Lines, np.ndarray]) -> tuple[Lines, Array]:
            lines, is_feature = family
            sums, counts = lines.sums(values), lines.lengths.sum(0)
            mean = sums / np.maximum(counts, 1)
            if self._is_destriped:
                # A shore that runs along the lines puts most of the signal into their means.
                mean -= lines.smoothed(sums, width) / np.maximum(lines.smoothed(counts, width), 1e-3)
            return lines, backend.put(mean * ~is_feature[:, None])

        means = backend.map(along, self._families if min(seen.shape) >= SHORTEST_LINE else ())

        def moments(rows: slice) -> Array:
            strip = cube[rows]
            for lines, mean in means:
                strip = strip - lines.spread(mean, rows, backend)
            if not seen[rows].all():
                strip = strip * backend.put(seen[rows, :, None])
            fine, coarse = (part.reshape(-1, cube.shape[2]) for part in (strip, block_sums(strip)))
            return backend.xp.stack([fine.T @ fine, coarse.T @ coarse * (len(fine) / len(coarse))])

        lines_share = min(sum(lines.count for lines, _ in means) / self.pixels, 0.5)
        fine, coarse = backend.total(moments, self._strips) / (self._counted * (1 - lines_share))
        return fine, coarse

    def _in_one_run(self, cube: Array, known: NoiseModel | None) -> tuple[Subspace, int]:
        """Returns all axes of the cube, and how many of them hold signal."""
        covariances, size = self._covariances(cube), cube.shape[2]
        samples = max(1.0, self._counted / self._redundancy)
        noise = _channel_noise(covariances, samples, known, self.is_series)
        pixels = None if known is None else known.pixels
        if known is None and not self.is_series:
            # Neither signal nor chance has picked the components of middling variance.
            middling = _whitened_pca(noise, covariances[0])[0].analysis[:, size // 2 :][:, :NOISE_IMAGES]
            window = central_window(self.seen)
            images = self.backend.get(self.backend.product(cube[window], middling))
            pixels = _pixel_correlation(images, self.seen[window])
        all_axes, rank = self._axes_and_rank(replace(noise, pixels=pixels), covariances, size)
        if pixels is not None and rank > TUNING.most_correlated_share * size:
            all_axes, rank = self._axes_and_rank(replace(noise, pixels=None), covariances, size)
        self._redundancy = all_axes.noise.redundancy
        return all_axes, rank

    def _in_runs(self, cube: Array, known: NoiseModel | None) -> tuple[Subspace, int]:
        """Does the same for many channels, from the leading components of each run of them."""
        from scipy.linalg import block_diag

        size, parts = cube.shape[2], []
        for run in _runs(size):
            all_axes, rank = self._in_one_run(cube[..., run], known and known.select(np.arange(size)[run]))
            if rank > TUNING.most_rank_share * len(all_axes.variances):
                return all_axes, size
            parts.append(all_axes.leading(rank + TUNING.spare_axes))
        models = [part.noise for part in parts]
        blocks = [np.eye(len(model.sigma)) if model.channels is None else model.channels for model in models]
        channels = block_diag(*blocks) if any(model.channels is not None for model in models) else None
        sigma, pixels = np.concatenate([model.sigma for model in models]), models[len(models) // 2].pixels
        analysis = block_diag(*(part.analysis for part in parts))
        unit = NoiseModel(np.ones(analysis.shape[1]), pixels=pixels)
        inner, rank = self._axes_and_rank(unit, self._covariances(self.backend.product(cube, analysis)), size)
        synthesis = inner.synthesis @ block_diag(*(part.synthesis for part in parts))
        noise = NoiseModel(sigma, channels, pixels)
        return Subspace(noise, analysis @ inner.analysis, synthesis, inner.variances), rank

    def _axes_and_rank(self, noise: NoiseModel, covariances: Covariances, size: int) -> tuple[Subspace, int]:
        """Ranks the axes by the mean of both covariances, since a weak signal stands out more in blocks."""
        fine, coarse = covariances
        mean = (fine + coarse / (4 * noise.subband_shares(1)[-1])) / 2
        all_axes, variances = _whitened_pca(noise, fine, mean)
        # For white noise, the mean of the two covariances scatters as one from 4/7 as many pixels does.
        edge = noise_edge(size, self._counted / (noise.redundancy + 3 / 4))
        return all_axes, max(2, int((variances > TUNING.edge_margin * edge).sum()))


def _channel_noise(
    covariances: Covariances, samples: float, known: NoiseModel | None, is_series: bool
) -> NoiseModel:
    """Returns σ and the correlation between channels. `samples` counts independent pixels."""
    covariance, size = covariances[0], len(covariances[0])
    if known is not None and known.channels is not None and not np.isnan(known.sigma).any():
        excess = np.median(_whitened_pca(known, covariance)[1])
        return known.times(np.sqrt(max(excess, 1)))
    unexplained = regression_variances(covariance, samples)
    noise = NoiseModel(np.sqrt(unexplained))
    if known is None and not is_series and size >= TUNING.fewest_correlated and samples > 4 * size:
        shared = _autoregressive_noise(covariance + LEAST_SIGMA**2 * np.eye(size), samples, noise.sigma)
        if shared and _is_separable(shared, covariances, samples):
            return shared
    for _ in range(3):
        # The other channels predict with their own noise, which the regression blames on this one.
        all_axes, variances = _whitened_pca(noise, covariance)
        leverage = all_axes.leading(max(2, (variances > noise_edge(size, samples)).sum())).leverage
        noise = NoiseModel(np.sqrt(unexplained * (1 - np.minimum(leverage, TUNING.most_leverage))))
    # A tile that is noisier than its scene would otherwise keep the excess as signal.
    return noise if known is None else NoiseModel(np.fmax(noise.sigma, known.sigma))


def _autoregressive_noise(covariance: np.ndarray, samples: float, sigma: np.ndarray) -> NoiseModel | None:
    """Fits noise that neighbouring channels share, starting from a rough σ; None if they share none.

    An autoregression across channels is covariance selection (Dempster 1972) with a banded precision matrix.
    We fit it by EM beside a signal of low rank, as in factor analysis.
    """
    size, precision = len(covariance), np.linalg.inv(covariance)
    scale = np.sqrt(np.abs(precision.diagonal()))
    partial = -precision / np.outer(scale, scale)
    # Signal of low rank raises the partial correlations at all small lags alike; shared noise only the first.
    if not np.median(partial.diagonal(1)[1:] - partial.diagonal(2)) > TUNING.least_partial:
        return None
    whitener, edge = np.diag(1 / sigma), TUNING.correlated_edge_margin * noise_edge(size, samples)
    for step in range(TUNING.em_steps):
        variances, axes = principal_axes(whitener @ covariance @ whitener.T)
        rank = min(size // (4 if step else 10), int((variances > edge).sum()))
        # Along the signal's axes the noise is hidden, and is expected to be as the model says.
        variances[:rank] = 1 if step else variances[rank]
        coloured = np.linalg.solve(whitener, axes)
        whitener = _autoregressive_whitener(coloured * variances @ coloured.T)
    return NoiseModel.from_covariance(np.linalg.inv(whitener.T @ whitener))


def _autoregressive_whitener(covariance: np.ndarray) -> np.ndarray:
    """Returns the matrix that subtracts from each channel what the few before it predict, and scales to 1."""
    size = len(covariance)
    order = min(TUNING.order, size // 8)
    padded = np.eye(size + order)
    padded[order:, order:] = diagonally_loaded(covariance, TUNING.loading)
    windows = np.arange(size)[:, None] + np.arange(order + 1)
    rows = np.linalg.inv(padded[windows[:, :, None], windows[:, None]])[:, -1]
    whitener = np.zeros((size, size + order))
    np.put_along_axis(whitener, windows, rows / np.sqrt(rows[:, -1:]), 1)
    return whitener[:, order:]


def _is_separable(noise: NoiseModel, covariances: Covariances, samples: float) -> bool:
    """Tells whether the noise is equally smooth in all spectral directions.

    Signal smooths the strong ones.
    """
    all_axes, variances = _whitened_pca(noise, covariances[0])
    rank = int((variances > TUNING.correlated_edge_margin * noise_edge(len(variances), samples)).sum())
    analysis, synthesis = all_axes.analysis[:, rank:], all_axes.synthesis[rank:] / noise.sigma
    fine, coarse = (analysis.T @ covariance @ analysis for covariance in covariances)
    power = synthesis @ synthesis.T
    typical = np.median(coarse.diagonal() / fine.diagonal()) if rank < len(variances) else 0
    return bool((coarse * power).sum() < (typical + TUNING.most_excess_smoothness) * (fine * power).sum())


def _pixel_correlation(noise: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """Returns the autocorrelation of (rows, cols, few) noise that is 0 where unseen; None if it is white."""
    if min(seen.shape) < 4 * MAX_LAG:
        return None
    shape, lags = [-(-(side + MAX_LAG) // 16) * 16 for side in seen.shape], np.arange(-MAX_LAG, MAX_LAG + 1)

    def products(images: np.ndarray) -> np.ndarray:
        power = np.square(np.abs(np.fft.rfft2(images, shape))).sum(0)
        return np.fft.irfft2(power, shape)[np.ix_(lags, lags)]

    covariance = products(np.moveaxis(noise, 2, 0)) / np.maximum(products(seen[None] * 1.0), 1)
    correlation = covariance / (covariance[MAX_LAG, MAX_LAG] + 1e-30)
    if min(correlation[0, MAX_LAG], correlation[MAX_LAG, 0]) > TUNING.most_far_correlation:
        return None
    return correlation if np.sort(np.abs(correlation), None)[-2] > TUNING.least_pixel_correlation else None


def _noise_from_detail(cube: np.ndarray, seen: np.ndarray, covariance: np.ndarray) -> NoiseModel:
    """Measures the noise of few channels in the finest detail of the flattest part of a centred cube.

    Noise that channels or pixels share looks much like signal there, so each kind has a test of its own.
    """
    flat = flattest(cube, seen)
    finest = Backend().moments(_diagonal_differences(cube, 3)[flat])
    white = NoiseModel(np.sqrt(regression_variances(finest, flat.sum())))
    if len(covariance) < 3 or min(seen.shape) < SHORTEST_LINE or flat.sum() < 10 * len(covariance):
        return white
    fine = Backend().moments(_diagonal_differences(cube, 1)[1:-1, 1:-1][flat])
    shared = _shared_by_channels(finest, fine) or _shared_by_pixels(cube, seen, flat, covariance, finest)
    return shared or white


def flattest(cube: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Flags the (rows − 3, cols − 3) windows of 4 × 4 pixels with the least texture; all in a small image."""
    everywhere = np.ones([max(length - 3, 1) for length in seen.shape], bool)
    if min(seen.shape) < SHORTEST_LINE:
        return everywhere
    smooth = block_sums(block_sums(cube, 1), 1)
    texture = (np.diff(smooth, axis=0)[:, 1:] ** 2 + np.diff(smooth, axis=1)[1:] ** 2).sum(2)
    # Filled holes and constant borders are flat, but say nothing of the noise.
    if not (valid := seen[1:-2, 1:-2] & (texture > 0)).any():
        return everywhere
    texture = box_mean(np.pad(texture, 2, "reflect"), 2)[2:-2, 2:-2]
    return valid & (texture <= np.quantile(texture[valid], TUNING.flattest_share))


def _diagonal_differences(cube: np.ndarray, order: int) -> np.ndarray:
    """Returns differences of this order along both axes, scaled so that white noise keeps its variance."""
    down, across = (min(order, length - 1) for length in cube.shape[:2])
    detail = np.diff(np.diff(cube, down, 0), across, 1)
    return detail / math.sqrt(math.comb(2 * down, down) * math.comb(2 * across, across))


def _shared_by_channels(finest: np.ndarray, fine: np.ndarray) -> NoiseModel | None:
    """Returns the noise in two covariances of detail, if channels share it and pixels do not."""
    finest, fine = (each + LEAST_SIGMA**2 * np.eye(len(each)) for each in (finest, fine))
    whitener, colourer = matrix_power(finest, -0.5), matrix_power(finest, 0.5)
    growth, axes = principal_axes(whitener @ fine @ whitener)
    shares = np.clip((TUNING.signal_growth - growth) / (TUNING.signal_growth - 1), 0, 1)
    shared = (colourer @ axes * shares) @ (colourer @ axes).T
    if np.median(shared.diagonal() / finest.diagonal()) < TUNING.required_share or shares.min() == 0:
        return None
    model = NoiseModel.from_covariance(shared)
    unpredictable = np.median(regression_variances(shared, math.inf) / model.sigma**2)
    return model if unpredictable < TUNING.required_share else None


def _shared_by_pixels(
    cube: np.ndarray, seen: np.ndarray, flat: np.ndarray, covariance: np.ndarray, finest: np.ndarray
) -> NoiseModel | None:
    """Returns noise that near pixels share, if the weakest components are as strong in flat places."""
    window, sigma = central_window(seen), np.sqrt(regression_variances(covariance, seen.sum()))
    (variances, axes), count = principal_axes(covariance / np.outer(sigma, sigma)), max(2, len(sigma) // 4)
    # The texture of a forest passes the tests below, but it does not make a floor of equal variances.
    if len(sigma) < 3 * count or variances[-1] < TUNING.required_share * variances[-2]:
        return None
    weakest = axes[:, -count:] / sigma[:, None]
    whole, white = ((weakest * (each @ weakest)).sum(0).mean() for each in (covariance, finest))
    on_flat = (cube[1:-2, 1:-2][flat] @ weakest).var(0).mean()
    if on_flat < TUNING.required_share * whole or white > (1 - TUNING.required_share) * on_flat:
        return None
    pixels = _pixel_correlation(cube[window] @ weakest, seen[window])
    # Regression also blames on each channel the noise of the others.
    return None if pixels is None else NoiseModel(sigma * np.sqrt(on_flat), pixels=pixels)
