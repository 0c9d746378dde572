"""Completion from few observed entries in each pixel, by expectation propagation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.haar import Frame, block_sums, mirrored
from hnn_cli.solvers.numerics import noise_edge, principal_axes


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of expectation propagation, set on the cubes of docs/methods/measurements.md.

    Variances are multiples of the variance of a band.
    """

    damping: tuple[float, float] = 0.75, 0.4
    """The weight of a new message against the previous one, in the first and the last round that has one.

    With a constant weight, the late rounds overshoot on cubes that have a few very noisy channels.
    """
    first_components: int = 4
    """The rank of the first round's model, which comes from the interpolated cube."""
    first_noise: float = 0.1
    """The noise variance of the first round."""
    noise_step: float = 0.7
    """A noise variance is multiplied by the ratio of found to expected innovations, to this power."""
    least_noise: float = 1e-5
    """The floor on a noise variance, which keeps each pixel's system regular."""
    least_components: int = 2
    """The lowest rank of the signal subspace."""
    edge_margin: float = 1.01
    """A component counts as signal if it exceeds the Marchenko–Pastur edge by this factor."""
    heavy_tails: float = 0.22
    """That factor grows by this over the entries of a pixel, since few entries give heavy tails."""
    free_components: int = 3
    """The rank that is allowed however sparse the samples are."""
    components_per_pair: float = 2.5
    """The further rank allowed for each pixel that sees a given pair of channels. More would fit noise."""
    most_cavity_share: float = 0.7
    """The largest cavity variance of a channel, as a share of its whole variance."""
    least_variance: float = 1e-3
    """The floor on that whole variance."""
    local_components: int = 12
    """In the last round, so many components of the cavity get a covariance of each pixel's own."""
    local_share: float = 0.7
    """The share of their covariance that then comes from the eight neighbours."""
    smooth_share: float = 0.8
    """What the subspace leaves out is not all white. Its correlated part has this variance, relatively."""
    smooth_length: float = 5.0
    """The correlation length of that part, in channels."""


TUNING = Tuning()

# Limits on cost
ROUNDS = 12
MOST_COMPONENTS = 24
_MIXED_SAMPLES = 4001
_LONG_RUNS = 128
"""A pixel counts as at most so many entries when work is split, so that batches outweigh their overhead."""


def fill(
    cube: np.ndarray, missing: np.ndarray, backend: Backend
) -> Iterator[Callable[[], np.ndarray] | None]:
    """Replaces the missing entries of a cube in place, in the last of `ROUNDS` rounds.

    Expectation propagation (Minka 2001) alternates between a spectral and a spatial step. The spectral
    step starts from a pixel's cavity: the Gaussian N(m, C) that the rest of the cube implies for it. It
    conditions that exactly on the pixel's observed entries y, at the channels o, whose noise has the
    covariance N (Rasmussen and Williams 2006, chapter 2):

        x = m + (C + S)[:, o] K⁻¹ (y − m[o]),    K = C[o, o] + N[o, o],    N = diag(σ²) + S.

    S is the part of the noise that neighbouring channels share, which the fill predicts too. The rounds use
    one C for all pixels, and the final fill a C of each pixel's own.

    The spatial step applies a Wiener filter to the Haar subbands of the leading components, which gives
    the next m and C. Each step passes on an extrinsic estimate, which leaves out what the other already
    knew (Rangan, Schniter and Fletcher 2019). Unlike theirs, our messages carry a covariance across
    channels, which all pixels share and which is learned along the way.

    Args:
        cube: (rows, cols, channels) float32, standardised by band, with a first guess in its gaps.
        missing: (rows, cols, channels) flags of the entries to replace.
        backend: Where the arithmetic runs.

    Yields:
        After each round but the last, a function that builds the (rows, cols, channels) estimate so far.
    """
    state = _Propagation(cube, missing, backend)
    information = state.condition_pixels()
    for damping in 1.0, *np.linspace(*TUNING.damping, ROUNDS - 2).tolist():
        state.update_cavities(information, damping)
        information = state.condition_pixels()
        yield state.estimate
    np.copyto(cube, state.local_estimate(), where=missing)
    yield None


@dataclass(frozen=True)
class _Batch:
    """Holds pixels with equally many observed entries, so that their systems stack along the last axis."""

    pixels: Array
    channels: Array
    """The (entries, pixels) channel of each of the `values`, ascending within a pixel."""
    values: Array


def _batches(flat: np.ndarray, observed: np.ndarray, backend: Backend) -> list[_Batch]:
    """Sorts the rows of a (pixels, channels) array into batches, by their number of observed entries."""
    counts = observed.sum(1)

    def batch(pixels: np.ndarray) -> _Batch:
        channels = (np.flatnonzero(observed[pixels]) % flat.shape[1]).reshape(len(pixels), -1).T
        return _Batch(*map(backend.put, (pixels, channels, flat[pixels, channels])))

    alike = [(np.flatnonzero(counts == count), count) for count in np.unique(counts[counts > 0])]
    runs = [
        pixels[run]
        for pixels, count in alike
        for run in backend.spans(len(pixels), min(count * max(count, 8), _LONG_RUNS))
    ]
    return backend.map(batch, runs)


def _inverse_cholesky(rows: list[Array], backend: Backend) -> Array:
    """Returns the lower triangular R with RᵀR = K⁻¹ for a stack of K, given their rows up to the diagonal.

    On such small matrices, LAPACK's overhead exceeds the whole cost of these vectorised loops.
    """
    xp, (size, stack) = backend.xp, rows[-1].shape
    factor = xp.zeros((size, size, stack), dtype=rows[0].dtype, device=backend.device)
    for index, row in enumerate(rows):
        block = factor[:index, :index]
        below = xp.einsum("ijp,jp->ip", block, row[:index])
        pivot = (row[index] - xp.einsum("ip,ip->p", below, below)).clip(TUNING.least_noise / 2, None) ** -0.5
        factor[index, :index] = xp.einsum("ijp,ip->jp", block, below * -pivot)
        factor[index, index] = pivot
    return factor


def _solve(factor: Array, vectors: Array, backend: Backend) -> Array:
    """Returns K⁻¹ times the vectors, given the factor from `_inverse_cholesky`."""
    xp = backend.xp
    halfway = xp.einsum("ijp,jp->ip", factor, xp.asarray(vectors, dtype=factor.dtype))
    return xp.asarray(xp.einsum("ijp,ip->jp", factor, halfway), dtype=xp.float32)


def _leading_axes(covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    variances, axes = principal_axes(covariance)
    return variances[:count], axes[:, :count]


class _Propagation:
    """Holds the cavities of all pixels, and their innovations weighted by K⁻¹.

    A pixel's cavity has the mean `loadings @ coefficients` and the covariance `cavity_covariance`. Its
    innovation is K⁻¹(y − m) at the observed entries, and 0 elsewhere. Every estimate is linear in the
    innovation and the coefficients, so `state` holds them side by side.
    """

    def __init__(self, cube: np.ndarray, missing: np.ndarray, backend: Backend) -> None:
        self.backend, self.shape, self.size = backend, cube.shape, cube.shape[2]
        self.batches = _batches(cube.reshape(-1, self.size), ~missing.reshape(-1, self.size), backend)
        self.seen = sum(len(batch.pixels) for batch in self.batches)
        channels = np.concatenate([backend.get(batch.channels).ravel() for batch in self.batches])
        values = np.concatenate([backend.get(batch.values).ravel() for batch in self.batches])
        self.entries = len(values) / self.seen
        counts, squares = (np.bincount(channels, weights, self.size) for weights in (None, values**2))
        mean_squares = np.maximum(squares / counts.clip(1), TUNING.least_variance)
        self.most_cavity_variance = TUNING.most_cavity_share * mean_squares
        moments = Backend(pool=backend.pool).moments(cube)
        variances, axes = _leading_axes(moments, TUNING.first_components)
        self.cavity_covariance, self.noise = axes * variances @ axes.T, np.full(self.size, TUNING.first_noise)
        distance = np.abs(np.subtract.outer(*2 * [np.arange(self.size)]))
        self.smooth_correlation = TUNING.smooth_share * np.exp(-distance / TUNING.smooth_length)
        self.loadings = np.zeros((self.size, MOST_COMPONENTS))
        self.state = backend.zeros(cube.size // self.size, self.size + MOST_COMPONENTS)
        self.innovation, self.coefficients = self.state[:, : self.size], self.state[:, self.size :]

    def shared_covariance(self) -> np.ndarray:
        """Returns the covariance of a pixel about its cavity mean, without the white noise."""
        deviations = np.sqrt(self.noise)
        return self.cavity_covariance + np.outer(deviations, deviations) * self.smooth_correlation

    def _readout(self, weights: np.ndarray) -> np.ndarray:
        """Returns the matrix that maps the state to the cavity mean plus the innovation times `weights`."""
        return np.concatenate([weights, self.loadings.T])

    def _image(self, readout: np.ndarray) -> Array:
        return self.backend.product(self.state, readout).reshape(*self.shape[:2], -1)

    def _residuals(self, batch: _Batch, loadings: Array) -> Array:
        gathered = self.backend.rows(loadings, batch.channels)
        return batch.values - self.backend.xp.einsum("epc,pc->ep", gathered, self.coefficients[batch.pixels])

    def _pairs(self, batch: _Batch) -> list[Array]:
        """Returns, for each row of K up to the diagonal, its indices in a flattened covariance."""
        return [channel * self.size + batch.channels[: row + 1] for row, channel in enumerate(batch.channels)]

    def condition_pixels(self) -> np.ndarray:
        """Runs the spectral step. Returns the expected covariance of the innovations: the mean K⁻¹."""
        backend, xp, size = self.backend, self.backend.xp, self.size
        covariance = backend.put((self.shared_covariance() + np.diag(self.noise)).ravel(), np.float32)
        loadings = backend.put(self.loadings, np.float32)

        def condition(batch: _Batch) -> Array:
            pairs = self._pairs(batch)
            factor = _inverse_cholesky([backend.rows(covariance, row) for row in pairs], backend)
            residuals = self._residuals(batch, loadings)
            self.innovation[batch.pixels, batch.channels] = _solve(factor, residuals, backend)
            inverse = [xp.einsum("ip,ijp->jp", factor[k:, k], factor[k:, : k + 1]) for k in range(len(pairs))]
            return backend.sums(xp.concatenate(pairs).ravel(), xp.concatenate(inverse).ravel(), size * size)

        lower = backend.total(condition, self.batches).reshape(size, size) / self.seen
        return lower + np.tril(lower, -1).T

    def _state_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the second moments of the state, by pixel and by 2 × 2 block. Blocks show weak signals."""
        backend, image = self.backend, self.state.reshape(*self.shape[:2], -1)

        def moments(double_rows: slice) -> Array:
            strip = image[2 * double_rows.start : 2 * double_rows.stop]
            blocks = block_sums(strip) if len(strip) > 1 else strip[:0]
            flats = (part.reshape(-1, image.shape[2]) for part in (strip, blocks))
            return backend.xp.stack([flat.T @ flat for flat in flats])

        strips = backend.spans((len(image) + 1) // 2, 2 * self.shape[1] * _LONG_RUNS)
        pixels, blocks = backend.total(moments, strips) / self.seen
        return pixels, blocks * len(self.state) / ((self.shape[0] // 2) * (self.shape[1] // 2))

    def _rank(self, variances: np.ndarray) -> int:
        """Returns how many components exceed the noise and are supported by enough samples."""
        edge = (TUNING.edge_margin + TUNING.heavy_tails / self.entries) * noise_edge(self.size, self.seen)
        supported = int(TUNING.components_per_pair * self.seen * (self.entries / self.size) ** 2)
        rank = min(int((variances > edge).sum()), MOST_COMPONENTS, TUNING.free_components + supported)
        return max(TUNING.least_components, rank)

    def update_cavities(self, information: np.ndarray, damping: float) -> None:
        """Runs the spatial step on the evidence: the extrinsic estimate, a pixel plus Gaussian noise."""
        gain = np.linalg.inv(information)
        evidence = self._readout(gain)
        noise_variances, noise_axes = principal_axes(gain - self.cavity_covariance)
        whiten, colour = (noise_axes * noise_variances**power for power in (-0.5, 0.5))
        pixels, blocks = self._state_moments()
        whitened = evidence @ whiten
        variances, axes = principal_axes(whitened.T @ (pixels + blocks) @ whitened / 2)
        axes = axes[:, : self._rank(variances)]
        rank, per_seen = axes.shape[1], len(self.state) / self.seen
        mean, covariance = _extrinsic_estimate(self._image(whitened @ axes), per_seen, self.backend)

        loadings = colour @ axes
        # A noisy channel that is rarely seen would become a component of its own, and feed on itself.
        by_channel = (loadings @ covariance * loadings).sum(1)
        loadings /= np.maximum(by_channel / self.most_cavity_variance, 1)[:, None]
        self._mix_means(mean.reshape(-1, rank), loadings, damping, whiten, colour)
        self.cavity_covariance += damping * (loadings @ covariance @ loadings.T - self.cavity_covariance)
        excess = pixels.diagonal()[: self.size] / information.diagonal()
        self.noise = np.maximum(self.noise * excess**TUNING.noise_step, TUNING.least_noise)

    def _mix_means(
        self, new: Array, loadings: np.ndarray, share: float, whiten: np.ndarray, colour: np.ndarray
    ) -> None:
        """Moves the cavity means toward `new` coefficients, and keeps the leading components of the mixture.

        The old means lie in another subspace. Dropping what the new one lacks would cost up to 3 dB.
        """
        backend, step = self.backend, 1 + len(new) // _MIXED_SAMPLES
        both = whiten.T @ np.hstack([(1 - share) * self.loadings, share * loadings])
        sample = np.hstack([backend.get(self.coefficients[::step]), backend.get(new[::step])])
        basis, factor = np.linalg.qr(both)
        axes = basis @ _leading_axes(factor @ (sample.T @ sample) @ factor.T, MOST_COMPONENTS)[1]
        axes = np.pad(axes, [(0, 0), (0, MOST_COMPONENTS - axes.shape[1])])
        of_old, of_new = (
            backend.put(part, np.float32) for part in np.split(both.T @ axes, [MOST_COMPONENTS])
        )

        def mix(run: slice) -> None:
            self.coefficients[run] = self.coefficients[run] @ of_old + new[run] @ of_new

        backend.map(mix, backend.spans(len(new), 2 * MOST_COMPONENTS))
        self.loadings = colour @ axes

    def estimate(self) -> np.ndarray:
        """Returns the (rows, cols, channels) conditional mean."""
        return self.backend.get(self._image(self._readout(self.shared_covariance())))

    def local_estimate(self) -> np.ndarray:
        """Returns the conditional mean, with part of each pixel's covariance taken from its neighbours."""
        backend, xp = self.backend, self.backend.xp
        variances, axes = _leading_axes(self.cavity_covariance, TUNING.local_components)
        around = mirrored(self._image(self._readout(self.shared_covariance()) @ axes), 1, backend)
        width, around = around.shape[1], around.reshape(-1, len(variances))
        centre = backend.product(self.coefficients, self.loadings.T @ axes)
        steps = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
        offsets = backend.put(np.array([(y + 1) * width + x + 1 for y, x in steps]))
        weights = backend.put(np.hypot(*np.transpose(steps))[:, None] ** -0.5, np.float32)

        def differences(batch: _Batch) -> Array:
            corner = batch.pixels // self.shape[1] * width + batch.pixels % self.shape[1]
            return (backend.rows(around, corner[:, None] + offsets) - centre[batch.pixels][:, None]) * weights

        spread = backend.total(lambda batch: (differences(batch) ** 2).sum().reshape(1), self.batches)
        weights *= float(np.sqrt(TUNING.local_share * variances.sum() * self.seen / (spread[0] + 1e-20)))
        shared = self.shared_covariance() - TUNING.local_share * axes * variances @ axes.T
        covariance = backend.put((shared + np.diag(self.noise)).ravel())
        loadings, device_axes = (backend.put(matrix, np.float32) for matrix in (self.loadings, axes))
        local = backend.zeros(*centre.shape)

        def condition(batch: _Batch) -> None:
            spanning = differences(batch)
            at_entries = backend.rows(device_axes, batch.channels.T) @ spanning.mT
            own = xp.moveaxis(at_entries @ at_entries.mT, 0, -1)
            pairs = self._pairs(batch)
            rows = [backend.rows(covariance, row) + own[k, : k + 1] for k, row in enumerate(pairs)]
            innovation = _solve(_inverse_cholesky(rows, backend), self._residuals(batch, loadings), backend)
            self.innovation[batch.pixels, batch.channels] = innovation
            local[batch.pixels] = (innovation.T[:, None] @ at_entries @ spanning)[:, 0]

        backend.map(condition, self.batches)
        estimate = backend.product(self.state, self._readout(shared))

        def add_local(run: slice) -> None:
            estimate[run] += local[run] @ device_axes.T

        backend.map(add_local, backend.spans(*estimate.shape))
        return backend.get(estimate).reshape(self.shape)


def _extrinsic_estimate(image: Array, per_seen: float, backend: Backend) -> tuple[Array, np.ndarray]:
    """Returns each pixel as its neighbours predict it, and the error covariance, under unit white noise."""
    frame, alone = Frame(2, backend), backend.alone()
    subbands = frame.analyse(image)

    def wiener(index: int) -> np.ndarray:
        variances, axes = principal_axes(alone.moments(frame.inside(subbands[index])) * per_seen)
        gain = axes * np.maximum(1 - frame.shares[index] / variances, 0) @ axes.T
        subbands[index] = alone.product(subbands[index], gain)
        return frame.shares[index] * gain

    own_weight = np.sum(backend.map(wiener, range(len(subbands))), 0)
    without_own = np.linalg.inv(np.eye(len(own_weight)) * (1 + 1e-6) - own_weight)
    return image - backend.product(image - frame.synthesise(subbands), without_own), without_own @ own_weight
