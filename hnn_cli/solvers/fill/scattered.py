"""Completion from few entries a pixel, by expectation propagation (Minka 2001) between two views of the cube.

The spectral view conditions each pixel exactly on its entries (Rasmussen and Williams 2006, chapter 2), given
its cavity: the Gaussian that the rest of the cube implies for it. The spatial view filters the Haar subbands
of the signal's subspace. Each hands the other an extrinsic estimate, which leaves out what that one already
knew (Rangan, Schniter and Fletcher 2019). Unlike theirs, our messages carry a covariance across channels,
which all pixels share and which is learned on the way.

The tuned numbers were set on the cubes of docs/methods/measurements.md. Variances are in units of a band's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.haar import Frame, block_sums, mirrored
from hnn_cli.solvers.linalg import noise_edge, principal_axes

ROUNDS = 11
DAMPING = 0.7
"""Tuned: the weight of a new message against the last."""
FIRST_COMPONENTS, FIRST_NOISE = 4, 0.1
"""Tuned: the model that the first round takes from the interpolated cube."""
NOISE_STEP, LEAST_NOISE = 0.7, 1e-5
"""Tuned: the power of the ratio that corrects a noise variance, and a floor that keeps K regular."""
LEAST_COMPONENTS, MOST_COMPONENTS = 2, 24
EDGE_MARGIN, HEAVY_TAILS = 1.01, 0.22
"""Tuned: few entries a pixel give the evidence heavy tails, which lift its noise past the usual edge."""
FREE_COMPONENTS, COMPONENTS_PER_PAIR = 3, 2.5
"""Tuned: the rank allowed for each pixel that sees a given pair of channels. More would fit noise."""
MOST_CAVITY_SHARE, LEAST_VARIANCE = 0.7, 1e-3
"""Tuned: the share of a channel's variance, or of this floor, that its neighbours may leave open."""
LOCAL_COMPONENTS, LOCAL_SHARE = 12, 0.7
"""Tuned: in the last round, this share of so many of the cavity's components comes from the neighbours."""
SMOOTH_SHARE, SMOOTH_LENGTH = 0.8, 5.0
"""Tuned: what the subspace leaves out is not all noise. A share of it is smooth over so many channels."""
_LONG_RUNS = 128
"""Measured: counting a pixel as at most so many entries keeps runs long enough to outweigh their calls."""


@dataclass(frozen=True)
class _Batch:
    """Pixels with equally many observed entries, so that their systems stack along the last axis."""

    pixels: Array
    channels: Array
    """(entries, pixels), rising along the entries"""
    values: Array


def _batches(flat: np.ndarray, observed: np.ndarray, backend: Backend) -> list[_Batch]:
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
    """The lower triangular R with RᵀR = K⁻¹, from the rows of K up to the diagonal, for a stack of K.

    LAPACK takes longer to start on such small matrices than these loops along the stack take in all.
    """
    xp, (size, stack) = backend.xp, rows[-1].shape
    factor = xp.zeros((size, size, stack), dtype=rows[0].dtype, device=backend.device)
    for index, row in enumerate(rows):
        block = factor[:index, :index]
        below = xp.einsum("ijp,jp->ip", block, row[:index])
        pivot = (row[index] - xp.einsum("ip,ip->p", below, below)).clip(LEAST_NOISE / 2, None) ** -0.5
        factor[index, :index] = xp.einsum("ijp,ip->jp", block, below * -pivot)
        factor[index, index] = pivot
    return factor


def _solve(factor: Array, vectors: Array, backend: Backend) -> Array:
    """K⁻¹ times the vectors, from the factor of `_inverse_cholesky`."""
    xp = backend.xp
    halfway = xp.einsum("ijp,jp->ip", factor, xp.asarray(vectors, dtype=factor.dtype))
    return xp.asarray(xp.einsum("ijp,ip->jp", factor, halfway), dtype=xp.float32)


class _Propagation:
    """A pixel's cavity has the mean `loadings @ coefficients`, and the covariance `cavity_covariance`.

    Its innovation is K⁻¹(observed − cavity mean) at the observed entries, where K is their covariance, and 0
    elsewhere. Every estimate is linear in the two, so `state` holds them side by side.
    """

    def __init__(self, cube: np.ndarray, missing: np.ndarray, backend: Backend) -> None:
        self.backend, self.shape, self.size = backend, cube.shape, cube.shape[2]
        self.batches = _batches(cube.reshape(-1, self.size), ~missing.reshape(-1, self.size), backend)
        self.seen = sum(len(batch.pixels) for batch in self.batches)
        channels, values = (
            np.concatenate([backend.get(getattr(batch, name)).ravel() for batch in self.batches])
            for name in ("channels", "values")
        )
        self.entries = len(values) / self.seen
        counts, squares = (np.bincount(channels, weights, self.size) for weights in (None, values**2))
        self.most_cavity_variance = MOST_CAVITY_SHARE * np.maximum(squares / counts.clip(1), LEAST_VARIANCE)
        moments = Backend(pool=backend.pool).moments(cube)
        variances, axes = (part[..., :FIRST_COMPONENTS] for part in principal_axes(moments))
        self.cavity_covariance, self.noise = axes * variances @ axes.T, np.full(self.size, FIRST_NOISE)
        distance = np.abs(np.subtract.outer(*2 * [np.arange(self.size)]))
        self.smooth_correlation = SMOOTH_SHARE * np.exp(-distance / SMOOTH_LENGTH)
        self.loadings = np.zeros((self.size, MOST_COMPONENTS))
        self.state = backend.zeros(cube.size // self.size, self.size + MOST_COMPONENTS)
        self.innovation, self.coefficients = self.state[:, : self.size], self.state[:, self.size :]

    def shared_covariance(self) -> np.ndarray:
        deviations = np.sqrt(self.noise)
        return self.cavity_covariance + np.outer(deviations, deviations) * self.smooth_correlation

    def _readout(self, weights: np.ndarray) -> np.ndarray:
        """The matrix that turns the state into the cavity mean plus the innovation times `weights`."""
        return np.concatenate([weights, self.loadings.T])

    def _image(self, readout: np.ndarray) -> Array:
        return self.backend.product(self.state, readout).reshape(*self.shape[:2], -1)

    def _residuals(self, batch: _Batch, loadings: Array) -> Array:
        gathered = self.backend.rows(loadings, batch.channels)
        return batch.values - self.backend.xp.einsum("epc,pc->ep", gathered, self.coefficients[batch.pixels])

    def _pairs(self, batch: _Batch) -> list[Array]:
        """For each row of K up to the diagonal, its places in a flat covariance."""
        return [channel * self.size + batch.channels[: row + 1] for row, channel in enumerate(batch.channels)]

    def condition_pixels(self) -> np.ndarray:
        """Updates the innovation, and returns the covariance that it should have: the mean of the K⁻¹."""
        backend, xp, size = self.backend, self.backend.xp, self.size
        covariance = backend.put((self.shared_covariance() + np.diag(self.noise)).ravel(), np.float32)
        loadings = backend.put(self.loadings, np.float32)

        def condition(batch: _Batch) -> Array:
            pairs = self._pairs(batch)
            factor = _inverse_cholesky([backend.rows(covariance, row) for row in pairs], backend)
            residuals = self._residuals(batch, loadings)
            self.innovation[batch.pixels, batch.channels] = _solve(factor, residuals, backend)
            inverse = [xp.einsum("ip,ijp->jp", factor[k:, k], factor[k:, : k + 1]) for k in range(len(pairs))]
            return xp.bincount(xp.concatenate(pairs).ravel(), xp.concatenate(inverse).ravel(), size * size)

        lower = backend.total(condition, self.batches).reshape(size, size) / self.seen
        return lower + np.tril(lower, -1).T

    def _state_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the pixels that were seen, and of the sums of 2×2 blocks, in which weak signals stand out."""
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
        edge = (EDGE_MARGIN + HEAVY_TAILS / self.entries) * noise_edge(self.size, self.seen)
        affordable = FREE_COMPONENTS + int(COMPONENTS_PER_PAIR * self.seen * (self.entries / self.size) ** 2)
        return max(LEAST_COMPONENTS, min(int((variances > edge).sum()), MOST_COMPONENTS, affordable))

    def update_cavities(self, information: np.ndarray, damping: float) -> None:
        """The evidence is the spectral view's extrinsic estimate: the pixel plus Gaussian noise."""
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
        loadings /= np.maximum((loadings @ covariance * loadings).sum(1) / self.most_cavity_variance, 1)[
            :, None
        ]
        damped = self.backend.product(self.coefficients, (1 - damping) * self.loadings.T @ whiten @ axes)
        damped += damping * mean.reshape(damped.shape)
        self.coefficients[:, :rank] = damped
        self.loadings = np.pad(loadings, [(0, 0), (0, MOST_COMPONENTS - rank)])
        self.cavity_covariance += damping * (loadings @ covariance @ loadings.T - self.cavity_covariance)
        excess = pixels.diagonal()[: self.size] / information.diagonal()
        self.noise = np.maximum(self.noise * excess**NOISE_STEP, LEAST_NOISE)

    def estimate(self) -> np.ndarray:
        return self.backend.get(self._image(self._readout(self.shared_covariance())))

    def local_estimate(self) -> np.ndarray:
        """Conditions each pixel again, with part of its covariance from how its neighbours differ."""
        backend, xp = self.backend, self.backend.xp
        variances, axes = (part[..., :LOCAL_COMPONENTS] for part in principal_axes(self.cavity_covariance))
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
        weights *= float(np.sqrt(LOCAL_SHARE * variances.sum() * self.seen / (spread[0] + 1e-20)))
        shared = self.shared_covariance() - LOCAL_SHARE * axes * variances @ axes.T
        covariance = backend.put((shared + np.diag(self.noise)).ravel())
        loadings, device_axes = (backend.put(matrix, np.float32) for matrix in (self.loadings, axes))
        local = backend.zeros(*centre.shape)

        def condition(batch: _Batch) -> None:
            spanning = differences(batch)
            at_entries = backend.rows(device_axes, batch.channels.T) @ spanning.mT
            own = xp.moveaxis(at_entries @ at_entries.mT, 0, -1)
            rows = [
                backend.rows(covariance, row) + own[k, : k + 1] for k, row in enumerate(self._pairs(batch))
            ]
            innovation = _solve(_inverse_cholesky(rows, backend), self._residuals(batch, loadings), backend)
            self.innovation[batch.pixels, batch.channels] = innovation
            local[batch.pixels] = (innovation.T[:, None] @ at_entries @ spanning)[:, 0]

        backend.map(condition, self.batches)
        estimate = self._image(self._readout(shared))
        estimate += backend.product(local, axes.T).reshape(self.shape)
        return backend.get(estimate)


def _extrinsic_estimate(image: Array, per_seen: float, backend: Backend) -> tuple[Array, np.ndarray]:
    """What its neighbours say of each pixel of an image with unit white noise, and with what covariance."""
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


def fill(
    cube: np.ndarray, missing: np.ndarray, backend: Backend
) -> Iterator[Callable[[], np.ndarray] | None]:
    """Replaces the missing entries of a cube at the end; until then, each round yields its own estimate."""
    state = _Propagation(cube, missing, backend)
    information = state.condition_pixels()
    for round_ in range(ROUNDS - 1):
        state.update_cavities(information, DAMPING if round_ else 1.0)
        information = state.condition_pixels()
        yield state.estimate
    np.copyto(cube, state.local_estimate(), where=missing)
    yield None
