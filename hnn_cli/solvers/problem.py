"""What every solver reports, while it runs and when it ends."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.noise_model import Findings, NoiseModel, Replaced


@dataclass(frozen=True)
class Step:
    iteration: int
    """Counts from 1."""
    expected: int
    """The solver's present guess of how many iterations it will take."""
    estimate: Callable[[], np.ndarray]
    """Builds the current estimate. It costs a copy, and is valid only during the callback."""


@dataclass(frozen=True)
class Stage:
    """A part of a fixed schedule."""

    rounds: int
    run: Iterator[Callable[[], np.ndarray] | None]
    """Works on a cube in place. A round that does not yields the function that builds its estimate."""


OnStep = Callable[[Step], None]


def ignore_step(step: Step) -> None:
    """The callback of a caller that wants no progress."""


@dataclass(frozen=True)
class SolveResult:
    estimate: np.ndarray
    iterations: int
    converged: bool
    residuals: tuple[float, ...] = ()
    noise: NoiseModel | None = None
    """From a method that estimates it, as are the findings and what was replaced."""
    rank: int | None = None
    findings: Findings | None = None
    replaced: Replaced | None = None


@dataclass(frozen=True)
class Channels:
    """Each array has one value for each channel, unless it says otherwise."""

    band: np.ndarray
    date: np.ndarray
    """The index of the acquisition; two can share a day."""
    day: np.ndarray
    noise: NoiseModel | None = None
    """Where it is known from a whole scene."""
    zero: np.ndarray | None = None
    """The scaled value of a stored 0, about which a sensor's gains act."""
    screened: np.ndarray | None = None
    """The (rows, cols, dates) pixels in which the screen found cloud. Their neighbours are doubtful."""

    @classmethod
    def of(cls, bands: int, days: np.ndarray) -> "Channels":
        """The channels of a (rows, cols, bands, dates) array whose last two axes are merged."""
        band, date = np.divmod(np.arange(bands * len(days)), len(days))
        return cls(band, date, np.asarray(days, np.float64)[date])

    def select(self, chosen: np.ndarray) -> "Channels":
        noise = None if self.noise is None else self.noise.select(chosen)
        zero = None if self.zero is None else self.zero[chosen]
        return Channels(self.band[chosen], self.date[chosen], self.day[chosen], noise, zero, self.screened)

    @property
    def is_series(self) -> bool:
        return bool(self.date.min() != self.date.max())


def equal_masks(masks: np.ndarray) -> list[list[int]]:
    """The channels, grouped by their pattern."""
    groups: dict[bytes, list[int]] = {}
    for channel, packed in enumerate(np.moveaxis(np.packbits(masks, 1), 2, 0)):
        groups.setdefault(packed.tobytes(), []).append(channel)
    return list(groups.values())


def is_scattered(gaps: np.ndarray, among: np.ndarray) -> bool:
    """Whether a gap says little about its neighbours in both directions, among the given pixels."""
    rows = np.unique(np.linspace(0, len(gaps) - 1, 64).astype(int))
    beside = np.roll(gaps[rows], 1, 1), np.roll(among[rows], 1, 1)
    for other, valid in beside, (gaps[rows - 1], among[rows - 1]):
        pairs = valid & among[rows]
        share = gaps[rows][pairs].sum(0) / max(1, pairs.sum())
        if (gaps[rows] != other)[pairs].sum() <= 0.6 * pairs.sum() * (2 * share * (1 - share)).sum():
            return False
    return True


def sample(among: np.ndarray, count: int) -> np.ndarray:
    """The sorted indices of at most so many true entries, drawn with a fixed seed."""
    indices = np.flatnonzero(among)
    return np.sort(np.random.default_rng(0).choice(indices, min(count, len(indices)), replace=False))


def sample_links(among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of at most so many horizontal and vertical pairs of true pixels.

    If there is no pair, each pixel is paired with itself.
    """
    pairs = np.zeros((*among.shape, 2), bool)
    pairs[:, :-1, 0], pairs[:-1, :, 1] = among[:, :-1] & among[:, 1:], among[:-1] & among[1:]
    if not pairs.any():
        return sample(among, count), sample(among, count)
    start, is_vertical = np.divmod(sample(pairs, count), 2)
    return start, start + np.where(is_vertical, among.shape[1], 1)


def nan_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """`np.nanquantile` along the last axis, to the nearest entry and many times faster. NaN if all are."""
    ordered = np.sort(np.ascontiguousarray(values))
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, (share * last + 0.5).astype(np.intp), -1)[..., 0]


def put_rows(array: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """`array[rows] = values`. Short rows move several times faster as single records."""
    record = f"V{array.shape[1] * array.itemsize}"
    array.view(record)[:, 0][rows] = np.ascontiguousarray(values, array.dtype).view(record)[:, 0]
