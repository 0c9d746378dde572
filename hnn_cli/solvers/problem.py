"""The records that solvers are given and return. Those of denoising come first: the noise and findings."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hnn_cli.options.settings import SolverSettings

MAX_LAG = 3
"""The noise of pixels further apart than this counts as independent."""
SPECTRUM_SIDE, SPECTRUM_FLOOR = 32, 0.02
"""The noise's power spectrum has this many frequencies along each axis, and at least this power at each."""
SAME_ANGLE = 1.0
"""Stripes in two tiles are reported as one family if their angles differ by fewer degrees than this."""


@dataclass(frozen=True)
class NoiseModel:
    """Describes Gaussian noise with a separable covariance: one factor for channels, and one for pixels."""

    sigma: np.ndarray
    """The (channels,) standard deviations; NaN where it is not known."""
    channels: np.ndarray | None = None
    """The (channels, channels) correlations; None if there are none."""
    pixels: np.ndarray | None = None
    """The correlation of a pixel with those within `MAX_LAG` of it, as an image; None if there is none."""
    growth: np.ndarray | None = None
    """The variance at a scaled value x is proportional to 1 + growth[channel] · x; None if it is constant."""

    @classmethod
    def from_covariance(cls, covariance: np.ndarray) -> "NoiseModel":
        """Returns the noise with this (channels, channels) covariance, which is white across pixels."""
        sigma = np.sqrt(covariance.diagonal())
        return cls(sigma, covariance / np.outer(sigma, sigma))

    def select(self, chosen: np.ndarray) -> "NoiseModel":
        """Returns the noise of the channels that these indices or flags pick."""
        channels = None if self.channels is None else self.channels[np.ix_(chosen, chosen)]
        growth = None if self.growth is None else self.growth[chosen]
        return NoiseModel(self.sigma[chosen], channels, self.pixels, growth)

    def placed(self, chosen: np.ndarray) -> "NoiseModel":
        """Undoes `select` by flags. The other channels get unknown, independent noise."""
        sigma, channels, growth = np.full(len(chosen), np.nan), None, None
        sigma[chosen] = self.sigma
        if self.channels is not None:
            channels = np.eye(len(chosen))
            channels[np.ix_(chosen, chosen)] = self.channels
        if self.growth is not None:
            growth = np.zeros(len(chosen))
            growth[chosen] = self.growth
        return NoiseModel(sigma, channels, self.pixels, growth)

    def times(self, factor: np.ndarray) -> "NoiseModel":
        """Returns the noise with σ multiplied by a (channels,) factor."""
        return replace(self, sigma=self.sigma * factor)

    @classmethod
    def pooled(cls, models: Sequence["NoiseModel"]) -> "NoiseModel":
        """Joins the noise of parts of a scene: the median σ, and the mean of what at least half show."""

        def mean(name: str) -> np.ndarray | None:
            found = [value for model in models if (value := getattr(model, name)) is not None]
            return np.mean(found, 0) if 2 * len(found) >= len(models) else None

        sigma = np.ma.median(np.ma.masked_invalid([model.sigma for model in models]), axis=0).filled(np.nan)
        return cls(sigma, mean("channels"), mean("pixels"), mean("growth"))

    @property
    def next_channel(self) -> float:
        """Returns the median correlation of neighbouring channels."""
        return 0.0 if self.channels is None else float(np.median(self.channels.diagonal(1)))

    @property
    def next_pixel(self) -> list[float]:
        """Returns the correlation with the pixel below, and with the one beside."""
        if self.pixels is None:
            return [0.0, 0.0]
        return [float(self.pixels[MAX_LAG + 1, MAX_LAG]), float(self.pixels[MAX_LAG, MAX_LAG + 1])]

    @property
    def power(self) -> np.ndarray:
        """Returns the 2-D power spectrum across pixels, with mean 1."""
        if self.pixels is None:
            return np.ones((SPECTRUM_SIDE, SPECTRUM_SIDE))
        centred = np.roll(np.pad(self.pixels, (0, SPECTRUM_SIDE - len(self.pixels))), -MAX_LAG, (0, 1))
        power = np.maximum(np.fft.fft2(centred).real, SPECTRUM_FLOOR)
        return power / power.mean()

    @property
    def redundancy(self) -> float:
        """Returns how many pixels tell as much about a covariance as one independent pixel does."""
        return float(np.mean(self.power**2))

    def subband_shares(self, levels: int) -> list[float]:
        """Returns the share of the variance that falls in each subband of a `haar.Frame`."""
        frequency, left, shares = np.arange(SPECTRUM_SIDE) * np.pi / SPECTRUM_SIDE, self.power, []
        for level in range(levels):
            low = np.cos(frequency * 2**level) ** 2
            high = 1 - low
            shares += [low @ left @ high, high @ left @ low, high @ left @ high]
            left = left * np.outer(low, low)
        return [float(share) / left.size for share in (*shares, left.sum())]

    def patch_covariance(self, side: int) -> np.ndarray:
        """Returns the (side², side²) covariance between the pixels of a square, over σ², row by row."""
        y, x = np.divmod(np.arange(side * side), side)
        return np.fft.ifft2(self.power).real[y[:, None] - y, x[:, None] - x]


class Replaced(NamedTuple):
    """Flags the (rows, cols, channels) observed entries whose own value played no part in the result."""

    outliers: np.ndarray
    dead: np.ndarray


@dataclass(frozen=True)
class FoundStripes:
    """Describes the stripes along one family of lines. Its fields are keys of the JSON report."""

    angle: float
    """It is in degrees from the columns, and positive when they lean like a backslash. Rows are 90."""
    kinds: list[str]
    """Each is "offset", "gain", "partial" or "shared"."""
    channels: list[int]


@dataclass(frozen=True)
class Findings:
    """Holds what denoising found beside σ, and how its result looks. Its fields become JSON keys."""

    channel_correlation: float
    pixel_correlation: list[float]
    grows_with_brightness: bool
    stripes: list[FoundStripes]
    dead_share: float
    """The share of all entries that lie on dead lines or in dead blocks."""
    dead_channels: list[int]
    ground_share: float
    """The share of what was removed, stripes aside, that is signal."""
    shows_ground: bool
    """Whether that share calls for a warning."""
    noisy_channels: list[int]
    """The channels of the result that plainly hold noise."""
    grainy_channels: list[int]
    """The channels of the result with a fine grain, which is either texture or correlated noise."""
    faded_channels: list[int]
    """The channels that lost contrast to anything that was removed."""
    bent_share: float
    """The share of the pixels whose spectrum moved over a run of bands."""
    outlier_share: float
    """The share of all entries that were taken for impulses."""

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Findings":
        """Undoes `dataclasses.asdict`."""
        stripes = [FoundStripes(**found) for found in fields["stripes"]]
        return replace(cls(**fields), stripes=stripes)

    def renumbered(self, numbers: np.ndarray) -> "Findings":
        """Returns the findings with each channel replaced by its entry in `numbers`."""

        def new(channels: list[int]) -> list[int]:
            return sorted(set(numbers[channels].tolist()))

        stripes = [replace(found, channels=new(found.channels)) for found in self.stripes]
        return replace(
            self,
            stripes=stripes,
            dead_channels=new(self.dead_channels),
            noisy_channels=new(self.noisy_channels),
            grainy_channels=new(self.grainy_channels),
            faded_channels=new(self.faded_channels),
        )

    @classmethod
    def pooled(cls, tiles: Sequence["Findings"]) -> "Findings":
        """Joins the findings of tiles. A channel is noisy or grainy if it is so in at least half of them."""
        by_angle: dict[float, FoundStripes] = {}
        for found in (stripes for tile in tiles for stripes in tile.stripes):
            angle = next((known for known in by_angle if abs(known - found.angle) < SAME_ANGLE), found.angle)
            known = by_angle.get(angle, found)
            by_angle[angle] = FoundStripes(
                angle, sorted({*known.kinds, *found.kinds}), sorted({*known.channels, *found.channels})
            )

        def in_most(lists: Iterable[list[int]]) -> list[int]:
            counts = Counter(channel for channels in lists for channel in channels)
            return sorted(channel for channel, count in counts.items() if 2 * count >= len(tiles))

        return cls(
            float(np.median([tile.channel_correlation for tile in tiles])),
            np.median([tile.pixel_correlation for tile in tiles], 0).tolist(),
            any(tile.grows_with_brightness for tile in tiles),
            list(by_angle.values()),
            float(np.mean([tile.dead_share for tile in tiles])),
            sorted({channel for tile in tiles for channel in tile.dead_channels}),
            float(np.median([tile.ground_share for tile in tiles])),
            2 * sum(tile.shows_ground for tile in tiles) >= len(tiles),
            in_most(tile.noisy_channels for tile in tiles),
            in_most(tile.grainy_channels for tile in tiles),
            sorted({channel for tile in tiles for channel in tile.faded_channels}),
            float(np.mean([tile.bent_share for tile in tiles])),
            float(np.mean([tile.outlier_share for tile in tiles])),
        )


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
