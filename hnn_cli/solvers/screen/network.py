"""The features of each cell, and the small U-Net that turns them into log-odds of cloud.

A cell is compared with its nearest trusted dates before and after, which are its references. Trust is a
weight from 0 to 1, so a doubtful date counts in part, and no single decision flips the verdict on its
neighbours. The weights were trained on these features: after any change here, run `training.train`.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.screen.calibration import BLUE, NIR, ROLES, Cells, block_sums, repeated

# These belong to the definition of the features. They mostly bring them to a size of about 1.
LOG_OFFSET = 0.04
"""This is added to reflectance before its logarithm is taken, so that noise on water stays small."""
FAINT_HAZE, FAINT_TEXTURE = 0.01, 0.01
"""The units of added blue reflectance, and of the fine detail of log reflectance."""
MEMORY_DAYS = 30
"""The time constant with which a reference counts as less recent."""
CLOUDY_RUN, FIRST_GUESS_HAZE = 5, 0.04
"""`first_trust` looks so many dates ahead and back, and halves the trust at so much added blue."""
LEAST_TRUST = 1e-3
"""This floor gives a mean even to a cell that is distrusted on every date."""

FINE_FEATURES, COARSE_FEATURES, TRAITS = 29, 10, 6
_RECENCY = len(ROLES)
_VISIBLE_AND_INFRARED = np.s_[BLUE : NIR + 1 : NIR - BLUE]

WEIGHTS_FILE = "weights.npz"
PASSES = "first", "second"
STRIDE = 8
"""The network halves its grid three times, so rows and cols must be multiples of this."""
LAYERS = {
    "traits": (TRAITS, 32, 1),
    "colour": (FINE_FEATURES, 32, 1),
    "cell": (32, 16, 1),
    "texture": (COARSE_FEATURES, 24, 1),
    "down1": (16, 24, 3),
    "mix1": (24, 24, 1),
    "down2": (24, 32, 3),
    "down3": (32, 40, 3),
    "wide1": (40, 40, 3),
    "wide2": (40, 32, 3),
    "up2": (32, 24, 3),
    "up1": (24, 16, 3),
    "up0": (16, 16, 1),
    "odds": (16, 1, 3),
}
"""The inputs, outputs and kernel side of each convolution."""


def first_trust(cells: Cells) -> np.ndarray:
    """Returns the (dates, rows, cols) trust for the first pass.

    A cell is trusted as far as its blue is no brighter than on the darkest dates before it or after it.
    """
    blue = np.where(cells.seen, cells.reflectance[:, BLUE], np.float32(np.nan))
    before, after = np.full((2, *blue.shape), np.nan, np.float32)
    dates = cells.dates_seen
    for place, date in enumerate(dates):
        for lowest, others in (before, dates[:place][-CLOUDY_RUN:]), (after, dates[place + 1 :][:CLOUDY_RUN]):
            if len(others):
                lowest[date] = np.fmin.reduce(blue[others])
    excess = np.fmax(blue - np.fmax(before, after), 0) / np.float32(FIRST_GUESS_HAZE)
    return cells.seen / (1 + np.square(np.square(excess)))


def trust_of(odds: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Turns log-odds of cloud into trust, which falls from 1 at a probability of 0.1 to 0 at 0.6."""
    return seen * np.square(np.clip(0.2 - np.tanh(odds / 2), 0, 1))


class Features:
    """Finds the references of every date, from which `of` computes the features of one.

    `trust` is (dates, rows, cols), and 0 where a cell was not observed.
    """

    def __init__(self, cells: Cells, trust: np.ndarray, backend: Backend) -> None:
        self._cells, self._trust = cells, trust
        dates, roles, rows, cols = cells.reflectance.shape
        self._logs = np.empty_like(cells.reflectance)
        self._sides = np.empty((2, dates, roles + 1, rows, cols), np.float32)
        """The references before and after each date: their log reflectance, and how recent they are."""
        self._adjacent = np.empty((2, dates, rows, cols), np.float32)
        """The log of blue on the nearest observed dates, trusted or not. Snow lasts, and cloud does not."""
        self._mean = np.empty((roles, rows, cols), np.float32)
        self._variability = np.zeros((2, rows, cols), np.float32)
        backend.map(self._sweep, backend.spans(rows, 16 * cols))

    def _sweep(self, strip: slice) -> None:
        """Carries the references forward and backward through time, for one strip of rows."""
        cells, trust = self._cells, self._trust[:, strip]
        seen, logs = cells.seen[:, strip], self._logs[:, :, strip]
        dates = cells.dates_seen
        np.log(cells.reflectance[:, :, strip] + np.float32(LOG_OFFSET), out=logs)
        weights = trust + np.float32(LEAST_TRUST) * seen
        total = weights.sum(0) + np.float32(1e-9)
        self._mean[:, strip] = mean = np.einsum("tbyx,tyx->byx", logs, weights) / total
        for side, order in enumerate((dates, dates[::-1])):
            state, adjacent = np.concatenate([mean, np.zeros_like(mean[:1])]), mean[BLUE].copy()
            for date, previous in zip(order, [*order[:1], *order], strict=False):
                elapsed = abs(cells.days[date] - cells.days[previous])
                state[_RECENCY] *= np.float32(np.exp(-elapsed / MEMORY_DAYS))
                self._sides[side, date, :, strip], self._adjacent[side, date, strip] = state, adjacent
                step = logs[date] - state[:_RECENCY]
                step *= trust[date]
                state[:_RECENCY] += step
                state[_RECENCY] += trust[date] * (1 - state[_RECENCY])
                np.copyto(adjacent, logs[date, BLUE], where=seen[date])
                self._variability[:, strip] += np.abs(step[_VISIBLE_AND_INFRARED])
        self._variability[:, strip] = np.sqrt(self._variability[:, strip] / (total + 0.5))

    def of(self, date: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the (features, rows, cols) of a date's cells, and those of its blocks of 2 × 2 cells."""
        cells, logs, (before, after) = self._cells, self._logs[date], self._sides[:, date]
        seen = cells.seen[date].astype(np.float32)
        fine = np.empty((FINE_FEATURES, *seen.shape), np.float32)
        np.add(logs, 2, out=fine[:4])
        np.subtract(logs, before[:_RECENCY], out=fine[4:8])
        np.subtract(logs, after[:_RECENCY], out=fine[8:12])
        np.subtract(logs[_VISIBLE_AND_INFRARED], self._mean[_VISIBLE_AND_INFRARED], out=fine[12:14])
        np.subtract(logs[BLUE], self._adjacent[:, date], out=fine[14:16])
        fine[4:16] *= 2
        # Haze adds light, so it also shows in a difference, on a scale that does not saturate.
        blue = cells.reflectance[date, BLUE] + np.float32(LOG_OFFSET)
        added = (blue - np.exp(np.maximum(before[BLUE], after[BLUE]))) / np.float32(FAINT_HAZE)
        darkening = -np.maximum(fine[4 + NIR], fine[8 + NIR])
        fine[16], fine[17] = _compressed(added), 2 * darkening.clip(0, 1)
        fine[18], fine[19] = before[_RECENCY], after[_RECENCY]
        fine[20:22] = 2 * self._variability
        fine[22] = 4 * _detail(logs[BLUE][None], seen)[0]
        # The atmosphere and the sun change a whole date evenly, and a cloud does not.
        usual = (before[_VISIBLE_AND_INFRARED] + after[_VISIBLE_AND_INFRARED]) / 2
        changes = np.stack([(blue - np.exp(usual[0])) / np.float32(FAINT_HAZE), 10 * (logs[NIR] - usual[1])])
        weights = self._trust[date] + np.float32(0.02) * seen
        fine[23:25] = _compressed(2 * (changes - wide_mean(changes, weights)))
        fine[:25] *= seen
        fine[25:] = cells.states[date]
        return fine, self._texture(date, seen)

    def added_light(self, date: int) -> np.ndarray:
        """Returns by how much the (roles, rows, cols) reflectance exceeds the brighter of its references."""
        brighter = np.exp(self._sides[:, date, :_RECENCY].max(0)) - np.float32(LOG_OFFSET)
        return self._cells.reflectance[date] - brighter

    def references(self, date: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns two (rows, cols) images: how far the references differ in log NIR, and their recency."""
        before, after = self._sides[:, date]
        return np.abs(before[NIR] - after[NIR]), before[_RECENCY] * after[_RECENCY]

    def _texture(self, date: int, seen: np.ndarray) -> np.ndarray:
        """Compares the date's fine detail with the references'. Cloud weakens it, and snow strengthens it."""
        own = self._logs[date, _VISIBLE_AND_INFRARED]
        before, after = self._sides[:, date, _VISIBLE_AND_INFRARED]
        details = _detail(np.concatenate([own, (before + after) / 2, self._adjacent[:, date]]), seen)
        own, others = details[[0, 1, 0, 0]], details[2:]
        moments = _smoothed(block_sums(np.concatenate([np.square(details), own * others])))
        energies, shared = moments[:6] + np.float32(64 * FAINT_TEXTURE**2), moments[6:]
        correlations = 2 * shared / np.sqrt(energies[[0, 1, 0, 0]] * energies[2:])
        levels = np.log(energies / np.float32(64 * FAINT_TEXTURE**2)) / 2
        return np.concatenate([correlations, levels[:2] / 2, levels[[0, 1, 0, 0]] - levels[2:]])


def _compressed(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log(1 + np.abs(values)), values)


def wide_mean(images: np.ndarray, weights: np.ndarray, blurs: int = 3) -> np.ndarray:
    """Returns the weighted mean of (images, rows, cols) around each cell, over about 11·√blurs cells."""
    sums = block_sums(block_sums(np.concatenate([images * weights, weights[None]])))
    for _ in range(blurs):
        sums = _smoothed(sums)
    means = sums[:-1] / (sums[-1] + np.float32(1e-6))
    return repeated(repeated(means, block_sums(weights).shape), weights.shape)


def _smoothed(images: np.ndarray) -> np.ndarray:
    """Filters the last two axes by [1, 2, 1], with zeros beyond the border."""
    tall = np.multiply(images, 2, order="C")
    tall[..., 1:, :] += images[..., :-1, :]
    tall[..., :-1, :] += images[..., 1:, :]
    wide = 2 * tall
    if wide.shape[-1] > 1:
        # One long run is several times faster than short rows. Its sums across their ends are then replaced.
        ends = wide[..., [0, -1]] + tall[..., [1, -2]]
        wide.ravel()[1:] += tall.ravel()[:-1]
        wide.ravel()[:-1] += tall.ravel()[1:]
        wide[..., [0, -1]] = ends
    return wide


def _detail(images: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Subtracts from each seen cell the mean of the seen cells around it."""
    images = images * seen
    return images - _smoothed(images) * (seen / np.maximum(_smoothed(seen), 1))


def forward(ops: "Network", fine: Array, coarse: Array, traits: Array) -> Array:
    """Runs the U-Net (Ronneberger, Fischer and Brox 2015), and returns (outputs, rows, cols) log-odds.

    Ours is far smaller than theirs, and adds its skip connections instead of concatenating them. `ops` is a
    `Network`, or the PyTorch model with the same five operations, so NumPy runs the very code that was
    trained. `fine` and `coarse` come from `Features.of`, and `traits` is an image of one pixel.
    """

    def layer(name: str, images: Array) -> Array:
        return ops.rectify(ops.convolve(name, images))

    shift = ops.convolve("traits", traits)
    cells = ops.by_cell(lambda part: layer("cell", ops.rectify(ops.convolve("colour", part, shift))), fine)
    half = ops.convolve("down1", ops.halve(cells)) + ops.convolve("texture", coarse)
    half = layer("mix1", ops.rectify(half))
    quarter = layer("down2", ops.halve(half))
    eighth = layer("down3", ops.halve(quarter))
    eighth = eighth + layer("wide1", eighth)
    quarter = ops.join(quarter, ops.convolve("wide2", eighth))
    half = ops.join(half, ops.convolve("up2", quarter))
    cells = ops.join(cells, ops.convolve("up1", half))
    return ops.convolve("odds", ops.by_cell(lambda part: layer("up0", part), cells))


class Network:
    """Runs the operations of `forward` in NumPy, on the (channels, rows, cols) images of one date.

    Each layer's weights are (outputs, inputs × side × side + 1), with the bias last.
    """

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        self._weights = {name: np.asarray(weights[name], np.float32) for name in LAYERS}

    def log_odds(self, fine: np.ndarray, coarse: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """Returns the (rows, cols) log-odds of cloud, for the features of one date of any size."""
        rows, cols = fine.shape[1:]
        if rows % STRIDE or cols % STRIDE:
            fine = np.pad(fine, [(0, 0), (0, -rows % STRIDE), (0, -cols % STRIDE)])
            coarse = np.pad(coarse, [(0, 0), *((0, -length % (STRIDE // 2)) for length in coarse.shape[1:])])
        return forward(self, fine, coarse, traits[:, None, None])[0, :rows, :cols]

    def convolve(self, layer: str, images: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Applies a layer's kernels and bias, with the border repeated. `shift` is added to the bias."""
        inputs, outputs, side = LAYERS[layer]
        kernels, bias = self._weights[layer][:, :-1], self._weights[layer][:, -1:, None] + shift
        if side == 1:
            result = _mixed(kernels, images)
            return np.add(result, bias, out=result)
        if outputs == 1:
            # Mixing the channels first leaves far less to shift.
            by_tap = np.pad(_mixed(kernels.reshape(inputs, -1).T, images), [(0, 0), (1, 1), (1, 1)], "edge")
            shifted = np.lib.stride_tricks.sliding_window_view(by_tap, images.shape[1:], (1, 2))
            return np.einsum("ijijyx->yx", shifted.reshape(3, 3, *shifted.shape[1:])) + bias
        # The three taps across are stacked as inputs, and the three taps down as outputs.
        kernels = kernels.reshape(outputs, inputs, 3, 3).transpose(2, 0, 3, 1).reshape(3 * outputs, -1)
        result = np.empty((outputs, *images.shape[1:]), np.float32)
        for rows in Backend().spans(result.shape[1], 2 * images[:, 0].size):
            above, level, below = np.split(_mixed(kernels, _taps_across(images, rows)), 3)
            part = above[:, :-2] + level[:, 1:-1]
            part += below[:, 2:]
            np.add(part, bias, out=result[:, rows])
        return result

    def by_cell(self, function: Callable[[np.ndarray], np.ndarray], images: np.ndarray) -> np.ndarray:
        """Applies a function that treats each cell alone, strip by strip so that it stays in the cache."""
        strips = Backend().spans(images.shape[1], 2 * images[:, 0].size)
        return np.concatenate([function(images[:, rows]) for rows in strips], 1)

    def halve(self, images: np.ndarray) -> np.ndarray:
        """Averages blocks of 2 × 2 cells."""
        return block_sums(images) / 4

    def join(self, images: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Adds images from the halved grid, and rectifies the sum, in place."""
        wide = coarse.repeat(2, 2)
        images[:, ::2] += wide
        images[:, 1::2] += wide
        return self.rectify(images)

    def rectify(self, images: np.ndarray) -> np.ndarray:
        """Sets negative values to 0, in place."""
        # NumPy compares with an array twice as fast as with a number.
        return np.maximum(images, np.zeros(images.shape[1:], np.float32), out=images)


def _mixed(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Multiplies each cell's channels by a matrix."""
    return (matrix @ images.reshape(matrix.shape[1], -1)).reshape(-1, *images.shape[-2:])


def _taps_across(images: np.ndarray, rows: slice) -> np.ndarray:
    """Returns some rows and one more on each side, shifted by -1, 0 and 1 cols, with the border repeated."""
    taps = np.empty((3, len(images), rows.stop - rows.start + 2, images.shape[2]), np.float32)
    left, middle, right = taps
    images.take(np.arange(rows.start - 1, rows.stop + 1), 1, middle, "clip")
    left.ravel()[1:], right.ravel()[:-1] = middle.ravel()[:-1], middle.ravel()[1:]
    left[..., 0], right[..., -1] = middle[..., 0], middle[..., -1]
    return taps


@cache
def trained_networks() -> tuple[Network, ...]:
    """Loads the network of each of the `PASSES`."""
    with files(__package__).joinpath(WEIGHTS_FILE).open("rb") as file, np.load(file) as stored:
        return tuple(Network({layer: stored[f"{name}.{layer}"] for layer in LAYERS}) for name in PASSES)
