"""What solvers are given and what they return, followed by their helpers for masks and order statistics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.noise_model import Findings, NoiseModel, Replaced


@dataclass(frozen=True)
class Channels:
    """Says what each channel of a cube is. A channel is one band on one date; arrays are (channels,)."""

    band: np.ndarray
    date: np.ndarray
    """The index of the acquisition; two can share a day."""
    day: np.ndarray
    noise: NoiseModel | None = None
    """The noise, where a whole scene has shown it."""
    zero: np.ndarray | None = None
    """The scaled value of a stored 0, about which a sensor's gains act."""
    screened: np.ndarray | None = None
    """The (rows, cols, dates) pixels in which the screen found cloud. Their neighbours are doubtful."""

    @classmethod
    def of(cls, bands: int, days: np.ndarray) -> "Channels":
        """Returns the channels of a (rows, cols, bands, dates) array whose last two axes are merged."""
        band, date = np.divmod(np.arange(bands * len(days)), len(days))
        return cls(band, date, np.asarray(days, np.float64)[date])

    def select(self, chosen: np.ndarray) -> "Channels":
        """Returns the channels that these indices or flags pick."""
        noise = None if self.noise is None else self.noise.select(chosen)
        zero = None if self.zero is None else self.zero[chosen]
        return Channels(self.band[chosen], self.date[chosen], self.day[chosen], noise, zero, self.screened)

    @property
    def is_series(self) -> bool:
        """Tells whether there is more than one date."""
        return bool(self.date.min() != self.date.max())


@dataclass(frozen=True)
class Step:
    """Tells a caller how far a solver has come, after each iteration."""

    iteration: int
    """It counts from 1."""
    expected: int
    """The solver's present guess of how many iterations it will take."""
    estimate: Callable[[], np.ndarray]
    """Builds the current estimate. It costs a copy, and is valid only during the callback."""


OnStep = Callable[[Step], None]


def ignore_step(step: Step) -> None:
    """Serves as the callback of a caller that wants no progress."""


@dataclass(frozen=True)
class Stage:
    """Holds some rounds of hnn-plus, which follows a fixed schedule."""

    rounds: int
    run: Iterator[Callable[[], np.ndarray] | None]
    """Yields after each round: None if the cube holds the estimate, or else a function that builds it."""


@dataclass(frozen=True)
class SolveRequest:
    """Holds what every method is given."""

    data: np.ndarray
    """The (rows, cols, channels) cube, with NaN where it is missing. A method may overwrite it."""
    robust: bool
    """True to remove noise, and False to fill the gaps and keep the observed entries."""
    channels: Channels
    settings: SolverSettings
    on_step: OnStep


@dataclass(frozen=True)
class SolveResult:
    """Holds what every method returns. Only denoisers give the fields from `noise` on."""

    estimate: np.ndarray
    """The restored (rows, cols, channels) cube."""
    iterations: int
    converged: bool
    residuals: tuple[float, ...] = ()
    """What the solver compared with its tolerance, after each iteration."""
    noise: NoiseModel | None = None
    rank: int | None = None
    findings: Findings | None = None
    replaced: Replaced | None = None


def equal_masks(masks: np.ndarray) -> list[list[int]]:
    """Returns lists of the channels whose masks are equal, given (rows, cols, channels) flags."""
    groups: dict[bytes, list[int]] = {}
    for channel, packed in enumerate(np.moveaxis(np.packbits(masks, 1), 2, 0)):
        groups.setdefault(packed.tobytes(), []).append(channel)
    return list(groups.values())


def is_scattered(gaps: np.ndarray, among: np.ndarray) -> bool:
    """Tells whether (rows, cols, channels) gaps are nearly independent of their neighbours, along both axes.

    Only the pixels that the (rows, cols) flags `among` pick count.
    """
    rows = np.unique(np.linspace(0, len(gaps) - 1, 64).astype(int))
    beside = np.roll(gaps[rows], 1, 1), np.roll(among[rows], 1, 1)
    for other, valid in beside, (gaps[rows - 1], among[rows - 1]):
        pairs = valid & among[rows]
        share = gaps[rows][pairs].sum(0) / max(1, pairs.sum())
        if (gaps[rows] != other)[pairs].sum() <= 0.6 * pairs.sum() * (2 * share * (1 - share)).sum():
            return False
    return True


def sample(among: np.ndarray, count: int) -> np.ndarray:
    """Returns the sorted flat indices of at most `count` true entries, drawn with a fixed seed."""
    indices = np.flatnonzero(among)
    return np.sort(np.random.default_rng(0).choice(indices, min(count, len(indices)), replace=False))


def sample_links(among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the flat indices of both ends of at most `count` edges between true (rows, cols) pixels.

    An edge joins horizontal or vertical neighbours. If there is none, each pixel is paired with itself.
    """
    pairs = np.zeros((*among.shape, 2), bool)
    pairs[:, :-1, 0], pairs[:-1, :, 1] = among[:, :-1] & among[:, 1:], among[:-1] & among[1:]
    if not pairs.any():
        return sample(among, count), sample(among, count)
    start, is_vertical = np.divmod(sample(pairs, count), 2)
    return start, start + np.where(is_vertical, among.shape[1], 1)


def nan_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Returns `np.nanquantile` along the last axis, to the nearest entry and many times faster."""
    ordered = np.sort(np.ascontiguousarray(values))
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, (share * last + 0.5).astype(np.intp), -1)[..., 0]


def sorted_median(values: np.ndarray, axis: int) -> np.ndarray:
    """Returns `np.median` along an axis, several times faster where that axis is short."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    length = ordered.shape[-1]
    return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2


def put_rows(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Sets `array[rows] = values` in a contiguous 2-D array, several times faster where rows are short."""
    record = f"V{array.shape[1] * array.itemsize}"
    array.view(record)[:, 0][rows] = np.ascontiguousarray(values, array.dtype).view(record)[:, 0]
