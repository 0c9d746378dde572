"""A small U-Net (Ronneberger, Fischer and Brox 2015) that turns one date's features into log-odds of cloud.

`forward` is written against a few operations, so that NumPy runs the very code that PyTorch trained.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from typing import Protocol

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.screen.cells import block_sums
from hnn_cli.solvers.screen.features import COARSE_FEATURES, FINE_FEATURES

WEIGHTS_FILE = "weights.npz"
PASSES = "first", "second"
STRIDE = 8
"""The network halves its grid three times, so rows and cols must be multiples of this."""
TRAITS = 6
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


class Operations(Protocol):
    """Each takes and gives arrays that end in (channels, rows, cols)."""

    def convolve(self, layer: str, images: Array) -> Array:
        """Applies a layer's kernels and bias, with the border repeated."""

    def halve(self, images: Array) -> Array: ...

    def join(self, images: Array, coarse: Array) -> Array:
        """Adds images on the halved grid, and rectifies the sum. It may work in place."""

    def rectify(self, images: Array) -> Array: ...

    def by_cell(self, function: Callable[[Array], Array], images: Array) -> Array:
        """Applies a function that treats each cell alone, perhaps to one part at a time."""


def forward(ops: Operations, fine: Array, coarse: Array, traits: Array) -> Array:
    """Runs the network on the two arrays of `Features.of`, and the traits as an image of one pixel."""

    def layer(name: str, images: Array) -> Array:
        return ops.rectify(ops.convolve(name, images))

    shift = ops.convolve("traits", traits)
    cells = ops.by_cell(lambda part: layer("cell", ops.rectify(ops.convolve("colour", part) + shift)), fine)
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
    """The operations in NumPy, for one date at a time."""

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        """Each layer's weights are (outputs, inputs × side × side + 1), with the bias last."""
        self._weights = {name: np.asarray(weights[name], np.float32) for name in LAYERS}

    def log_odds(self, fine: np.ndarray, coarse: np.ndarray, traits: np.ndarray) -> np.ndarray:
        """Runs the network on one date of any size."""
        rows, cols = fine.shape[1:]
        if rows % STRIDE or cols % STRIDE:
            fine = np.pad(fine, [(0, 0), (0, -rows % STRIDE), (0, -cols % STRIDE)])
            coarse = np.pad(coarse, [(0, 0), *((0, -length % (STRIDE // 2)) for length in coarse.shape[1:])])
        return forward(self, fine, coarse, traits[:, None, None])[0, :rows, :cols]

    def convolve(self, layer: str, images: np.ndarray) -> np.ndarray:
        inputs, outputs, side = LAYERS[layer]
        kernels, bias = self._weights[layer][:, :-1], self._weights[layer][:, -1:, None]
        if side == 1:
            result = _mixed(kernels, images)
        elif outputs == 1:
            # Mixing the channels first leaves far less to shift.
            by_tap = _shifted(_mixed(kernels.reshape(inputs, -1).T, images))
            result = np.einsum("ijijyx->yx", by_tap.reshape(side, side, *by_tap.shape[1:]))[None]
        else:
            patches, result = _shifted(images), np.empty((outputs, *images.shape[1:]), np.float32)
            for rows in Backend().spans(result.shape[1], 2 * patches[..., 0, :].size):
                result[:, rows] = _mixed(kernels, patches[..., rows, :])
        result += bias
        return result

    def by_cell(self, function: Callable[[np.ndarray], np.ndarray], images: np.ndarray) -> np.ndarray:
        strips = Backend().spans(images.shape[1], 4 * images[:, 0].size)
        return np.concatenate([function(images[:, rows]) for rows in strips], 1)

    def halve(self, images: np.ndarray) -> np.ndarray:
        return block_sums(images) / 4

    def join(self, images: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        wide = coarse.repeat(2, 2)
        images[:, ::2] += wide
        images[:, 1::2] += wide
        return self.rectify(images)

    def rectify(self, images: np.ndarray) -> np.ndarray:
        # NumPy compares with an array twice as fast as with a number.
        return np.maximum(images, np.zeros(images.shape[1:], np.float32), out=images)


def _mixed(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Multiplies each cell's channels by a matrix."""
    return (matrix @ images.reshape(matrix.shape[1], -1)).reshape(-1, *images.shape[-2:])


def _shifted(images: np.ndarray) -> np.ndarray:
    """Returns the nine shifts of each channel by up to one cell, as (channels, 3, 3, rows, cols)."""
    padded = np.pad(images, [(0, 0), (1, 1), (1, 1)], "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, images.shape[1:], (1, 2))


@cache
def trained_networks() -> tuple[Network, ...]:
    """Loads the network of each of the `PASSES`."""
    with files(__package__).joinpath(WEIGHTS_FILE).open("rb") as file, np.load(file) as stored:
        return tuple(Network({layer: stored[f"{name}.{layer}"] for layer in LAYERS}) for name in PASSES)
