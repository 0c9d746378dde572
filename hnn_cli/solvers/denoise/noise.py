"""How much Gaussian noise each channel has, and which spectral directions stand out of it.

The noise is what multiple regression on the other channels leaves, as in HySime (Bioucas-Dias and Nascimento
2008). The rank counts the whitened variances above the upper edge of the Marchenko–Pastur law.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.denoise import correlation, few_channels
from hnn_cli.solvers.denoise.correlation import LONGEST_RUN, QUIETEST, PixelSpectrum, regression_variances
from hnn_cli.solvers.denoise.defects import FEW_CHANNELS
from hnn_cli.solvers.denoise.lines import SEARCH_SIDE, SHORTEST_LINE, Lines, fullest_window
from hnn_cli.solvers.haar import block_sums
from hnn_cli.solvers.linalg import noise_edge, principal_axes
from hnn_cli.solvers.noise_model import NoiseModel

MOST_RANK_SHARE = 0.7
"""Channels that span nearly as many directions as they number, as dates do, do not predict each other."""
MOST_CORRELATED_SHARE = 0.5
"""With a higher rank, what pixels share in the remaining directions is more likely ground than noise."""
SPARE_AXES = 8
"""A run hands on so many axes below its edge, because all runs together may show signal there."""
EDGE_MARGIN = 1.03
"""A finite sample passes the edge by about so much."""
WEAKEST_SIGNAL = 0.01
SMOOTHER = 0.15
"""In the ratio of the two covariances. On our test cubes shared noise gave up to 0.11, ground from 0.38."""
SHORE = 5
"""Once the stripes are gone, the lines' means count as signal where they are smooth over so many pixels."""
MOST_LEVERAGE = 0.7
"""Beyond it, the correction could drive a channel's noise to zero, as in a Heywood case."""
NOISE_IMAGES = 8
STRIP_PIXELS, DRAFT_PIXELS = 1024, 16384
AXIS_ERROR = 0.8
"""Tuned on the paper's cases: the share of an axis's first-order error that smoothing is to remove."""

Covariances = tuple[np.ndarray, np.ndarray]
"""Of single pixels, and of 2×2 blocks scaled so that white noise has the same."""


@dataclass(frozen=True)
class Subspace:
    noise: NoiseModel
    analysis: np.ndarray
    """(channels, rank): gives components whose noise is independent and has variance 1."""
    synthesis: np.ndarray
    """(rank, channels): turns them back."""
    variances: np.ndarray
    """Of the signal in each component."""

    @property
    def leverage(self) -> np.ndarray:
        """The share of each channel's own noise that the fit follows."""
        return np.clip(self.analysis * self.synthesis.T @ (self.variances / (1 + self.variances)), 0, 1)

    def leading(self, rank: int | None) -> "Subspace":
        return Subspace(self.noise, self.analysis[:, :rank], self.synthesis[:rank], self.variances[:rank])

    def smoothed(self, pixels: float) -> "Subspace":
        """The axes are noisy too. Each is smoothed across channels as far as Stein's risk estimate says."""
        if len(self.variances) == len(self.analysis) or self.noise.channels is not None:
            return self
        axes = self.synthesis.T / self.noise.sigma[:, None]
        # The ground is smooth, so the noise's lowest frequencies disturb its axes most.
        pixels /= PixelSpectrum.of(self.noise.pixels).power[0, 0]
        error = AXIS_ERROR * (self.variances + 1) / self.variances**2 / pixels
        for run in _runs(len(axes)):
            strength = np.sqrt(axes[run] ** 2 @ self.variances)
            steps = np.diff(np.eye(len(strength)), axis=0) / np.maximum(strength, 1e-3 * strength.max())
            roughness, modes = principal_axes(steps.T @ steps)
            coefficients = modes.T @ axes[run]
            gains = 1 / (1 + np.outer([0, *np.geomspace(0.01, 1e3, 30)], roughness / np.median(roughness)))
            risk = (1 - gains) ** 2 @ coefficients**2 + 2 * np.outer(gains.sum(1), error)
            axes[run] = modes @ (gains[risk.argmin(0)].T * coefficients)
        return replace(self, synthesis=axes.T * self.noise.sigma)


def _runs(channels: int) -> list[slice]:
    cuts = np.linspace(0, channels, -(-channels // LONGEST_RUN) + 1).astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def _principal(noise: NoiseModel, covariance: np.ndarray, judge: np.ndarray) -> tuple[Subspace, np.ndarray]:
    """All whitened principal axes of `judge` with their variances; the signal's are from `covariance`."""
    whitener = np.diag(1 / noise.sigma)
    if noise.channels is None:
        variances, axes = principal_axes(judge / np.outer(noise.sigma, noise.sigma))
        analysis, synthesis = axes / noise.sigma[:, None], axes.T * noise.sigma
    else:
        colourer = np.linalg.cholesky(noise.channels) * noise.sigma[:, None]
        whitener = np.linalg.inv(colourer)
        variances, axes = principal_axes(whitener @ judge @ whitener.T)
        analysis, synthesis = whitener.T @ axes, (colourer @ axes).T
    signal = np.maximum((analysis * (covariance @ analysis)).sum(0) - 1, WEAKEST_SIGNAL)
    return Subspace(noise, analysis, synthesis, signal), variances


class SubspaceFinder:
    """Finds noise and signal in centred cubes whose `seen` pixels hold Gaussian noise."""

    def __init__(
        self,
        seen: np.ndarray,
        families: Sequence[tuple[Lines, np.ndarray]],
        is_series: bool,
        backend: Backend,
    ) -> None:
        """`families` are the lines that may hold stripes, each with flags of those that are ground."""
        self.seen, self._families, self.is_series, self.backend = seen, families, is_series, backend
        self.pixels = max(1, int(seen.sum()))
        height = 2 * max(1, STRIP_PIXELS // (2 * seen.shape[1]))
        strips = (slice(top, top + height) for top in range(0, len(seen), height))
        self._all_strips = [rows for rows in strips if seen[rows].any()] or [slice(0, 1)]
        self._strips, self._counted, self._redundancy = self._all_strips, self.pixels, 1.0
        self._is_destriped = False
        self._window = fullest_window(seen, SEARCH_SIDE)

    @property
    def samples(self) -> float:
        """How many independent pixels the latest covariance is worth."""
        return max(1.0, self._counted / self._redundancy)

    def _covariances(self, cube: Array) -> Covariances:
        """Of the seen pixels and of 2×2 blocks, without the means along lines, where stripes lie."""
        backend, seen, values = self.backend, self.seen, self.backend.get(cube)

        def along(family: tuple[Lines, np.ndarray]) -> tuple[Lines, Array]:
            lines, is_ground = family
            sums, counts = lines.sums(values), lines.lengths.sum(0)
            mean = sums / np.maximum(counts, 1)
            if self._is_destriped:
                # A shore that runs along the lines puts most of the signal into their means.
                mean -= lines.smoothed(sums, SHORE) / np.maximum(lines.smoothed(counts, SHORE), 1e-3)
            return lines, backend.put(mean * ~is_ground[:, None])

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

    def _pixel_correlation(self, cube: Array, everything: Subspace) -> np.ndarray | None:
        """From the components of middling variance, which neither signal nor chance has picked."""
        middle = len(everything.variances) // 2
        images = self.backend.product(
            cube[self._window], everything.analysis[:, middle : middle + NOISE_IMAGES]
        )
        return correlation.pixel_correlation(self.backend.get(images), self.seen[self._window])

    def _is_separable(self, noise: NoiseModel, covariances: Covariances) -> bool:
        """Noise is equally smooth in all its spectral directions. Ground makes the loud ones smoother."""
        everything, variances = _principal(noise, covariances[0], covariances[0])
        rank = int((variances > correlation.EDGE_MARGIN * noise_edge(len(variances), self.samples)).sum())
        analysis, synthesis = everything.analysis[:, rank:], everything.synthesis[rank:] / noise.sigma
        fine, coarse = (analysis.T @ covariance @ analysis for covariance in covariances)
        loudness = synthesis @ synthesis.T
        typical = np.median(coarse.diagonal() / fine.diagonal()) if rank < len(variances) else 0
        return bool((coarse * loudness).sum() < (typical + SMOOTHER) * (fine * loudness).sum())

    def _channel_noise(self, covariances: Covariances, known: NoiseModel | None) -> NoiseModel:
        covariance, size = covariances[0], len(covariances[0])
        if known is not None and known.channels is not None and not np.isnan(known.sigma).any():
            excess = np.median(_principal(known, covariance, covariance)[1])
            return known.times(np.sqrt(max(excess, 1)))
        unexplained = regression_variances(covariance, self.samples)
        noise = NoiseModel(np.sqrt(unexplained))
        loaded = covariance + QUIETEST**2 * np.eye(size)
        has_enough = size >= correlation.FEWEST_CHANNELS and self.samples > 4 * size
        may_correlate = known is None and not self.is_series and has_enough
        if may_correlate and correlation.are_channels_correlated(loaded):
            shared = correlation.channel_covariance(loaded, self.samples, noise.sigma)
            sigma = np.sqrt(shared.diagonal())
            model = NoiseModel(sigma, shared / np.outer(sigma, sigma))
            if self._is_separable(model, covariances):
                return model
        for _ in range(3):
            # The other channels predict with their own noise, which the regression blames on this one.
            everything, variances = _principal(noise, covariance, covariance)
            leverage = everything.leading(max(2, (variances > noise_edge(size, self.samples)).sum())).leverage
            noise = NoiseModel(np.sqrt(unexplained * (1 - np.minimum(leverage, MOST_LEVERAGE))))
        # A tile that is noisier than its scene would otherwise keep the excess as signal.
        return noise if known is None else NoiseModel(np.fmax(noise.sigma, known.sigma))

    def _beyond_noise(
        self, noise: NoiseModel, covariances: Covariances, channels: int
    ) -> tuple[Subspace, int]:
        """Ground is smoother than noise, so the blocks help to judge. Returns all axes, and the rank."""
        fine, coarse = covariances
        spectrum = PixelSpectrum.of(noise.pixels)
        judge = (fine + coarse / (4 * spectrum.subband_shares(1)[-1])) / 2
        everything, variances = _principal(noise, fine, judge)
        # For white noise, the mean of the two covariances scatters as one from 4/7 as many pixels does.
        samples = self._counted / (spectrum.redundancy + 3 / 4)
        return everything, max(2, int((variances > EDGE_MARGIN * noise_edge(channels, samples)).sum()))

    def _in_run(self, cube: Array, known: NoiseModel | None) -> tuple[Subspace, int]:
        covariances = self._covariances(cube)
        noise = self._channel_noise(covariances, known)
        pixels = None if known is None else known.pixels
        if known is None and not self.is_series:
            pixels = self._pixel_correlation(cube, _principal(noise, covariances[0], covariances[0])[0])
        everything, rank = self._beyond_noise(replace(noise, pixels=pixels), covariances, cube.shape[2])
        if pixels is not None and rank > MOST_CORRELATED_SHARE * cube.shape[2]:
            everything, rank = self._beyond_noise(replace(noise, pixels=None), covariances, cube.shape[2])
        self._redundancy = PixelSpectrum.of(everything.noise.pixels).redundancy
        return everything, rank

    def _joined(self, cube: Array, known: NoiseModel | None) -> tuple[Subspace, int]:
        """The principal axes of the leading components of all runs. The rank is negative if a run is full."""
        from scipy.linalg import block_diag

        size, parts = cube.shape[2], []
        for run in _runs(size):
            everything, rank = self._in_run(cube[..., run], known and known.select(np.arange(size)[run]))
            if rank > MOST_RANK_SHARE * len(everything.variances):
                return everything, size
            parts.append(everything.leading(rank + SPARE_AXES))
        models = [part.noise for part in parts]
        blocks = [np.eye(len(model.sigma)) if model.channels is None else model.channels for model in models]
        noise = NoiseModel(
            np.concatenate([model.sigma for model in models]),
            block_diag(*blocks) if any(model.channels is not None for model in models) else None,
            models[len(models) // 2].pixels,
        )
        analysis = block_diag(*(part.analysis for part in parts))
        unit = NoiseModel(np.ones(analysis.shape[1]), pixels=noise.pixels)
        inner, rank = self._beyond_noise(unit, self._covariances(self.backend.product(cube, analysis)), size)
        synthesis = inner.synthesis @ block_diag(*(part.synthesis for part in parts))
        return Subspace(noise, analysis @ inner.analysis, synthesis, inner.variances), rank

    def find(self, cube: Array, known: NoiseModel | None, is_draft: bool, is_destriped: bool) -> Subspace:
        """`known` is the noise of the whole scene, if this is a tile of it. A draft reads only some rows."""
        size, self._is_destriped = cube.shape[2], is_destriped
        self._strips = self._all_strips[:: max(1, self.pixels // DRAFT_PIXELS) if is_draft else 1]
        self._counted = max(1, sum(int(self.seen[rows].sum()) for rows in self._strips))
        if not self.seen.all():
            cube = cube * self.backend.put(self.seen[..., None])
        if size > FEW_CHANNELS:
            everything, rank = (self._in_run if size <= LONGEST_RUN else self._joined)(cube, known)
            if rank <= MOST_RANK_SHARE * size:
                return everything.leading(rank)
        covariance = self._covariances(cube)[0]
        if known is None or np.isnan(known.sigma).any():
            known = few_channels.noise_of(self.backend.get(cube), self.seen, covariance)
        return _principal(replace(known, growth=None), covariance, covariance)[0]
