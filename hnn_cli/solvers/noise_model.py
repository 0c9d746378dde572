"""What denoising learns about a sensor, in a form that tiles can share and reports can print."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

REACH = 3
"""The noise of pixels further apart than this counts as independent."""
SAME_ANGLE = 1.0
"""In degrees."""


@dataclass(frozen=True)
class NoiseModel:
    """Gaussian noise whose covariance is a product: one factor across channels, one across pixels."""

    sigma: np.ndarray
    """The deviation in each channel; NaN where it is not known."""
    channels: np.ndarray | None = None
    """The matrix of correlations between channels; None if there are none."""
    pixels: np.ndarray | None = None
    """The correlation of a pixel with those within `REACH` of it, as an image; None if there is none."""
    growth: np.ndarray | None = None
    """For each channel: the variance at scaled value x is proportional to 1 + growth · x."""

    def select(self, chosen: np.ndarray) -> "NoiseModel":
        channels = None if self.channels is None else self.channels[np.ix_(chosen, chosen)]
        growth = None if self.growth is None else self.growth[chosen]
        return NoiseModel(self.sigma[chosen], channels, self.pixels, growth)

    def placed(self, chosen: np.ndarray) -> "NoiseModel":
        """Undoes `select` by a boolean mask. The other channels have unknown, independent noise."""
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
        return replace(self, sigma=self.sigma * factor)

    @classmethod
    def pooled(cls, models: Sequence["NoiseModel"]) -> "NoiseModel":
        """The median σ of several parts of a scene, and the mean of what at least half of them show."""

        def mean(name: str) -> np.ndarray | None:
            found = [value for model in models if (value := getattr(model, name)) is not None]
            return np.mean(found, 0) if 2 * len(found) >= len(models) else None

        sigma = np.ma.median(np.ma.masked_invalid([model.sigma for model in models]), axis=0).filled(np.nan)
        return cls(sigma, mean("channels"), mean("pixels"), mean("growth"))

    @property
    def next_channel(self) -> float:
        """The median correlation of neighbouring channels."""
        return 0.0 if self.channels is None else float(np.median(self.channels.diagonal(1)))

    @property
    def next_pixel(self) -> tuple[float, float]:
        """The correlation with the pixel below, and with the one beside."""
        if self.pixels is None:
            return 0.0, 0.0
        return float(self.pixels[REACH + 1, REACH]), float(self.pixels[REACH, REACH + 1])


@dataclass(frozen=True)
class Controls:
    """What is to be removed.

    Up to a `strength` of 1, that share of the Gaussian noise and the outliers goes. Beyond, the filters take
    the noise for so many times larger. A kind of defect that is kept is still modelled, and then given back.
    """

    strength: float = 1.0
    keep_stripes: bool = False
    keep_dead: bool = False
    keep_outliers: bool = False


class Replaced(NamedTuple):
    """Flags of the observed entries whose own value played no part in the result."""

    outliers: np.ndarray
    dead: np.ndarray


@dataclass(frozen=True)
class FoundStripes:
    angle: float
    """In degrees from the columns, positive when they lean like a backslash. Rows are 90."""
    kinds: list[str]
    """Of "offset", "gain", "partial" and "shared"."""
    channels: list[int]


@dataclass(frozen=True)
class Findings:
    """What a run found beside σ, and how its result looks. It holds only what JSON can."""

    channel_correlation: float
    pixel_correlation: list[float]
    grows_with_brightness: bool
    stripes: list[FoundStripes]
    dead_share: float
    """Of all entries, those on dead lines or in dead blocks."""
    dead_channels: list[int]
    ground_share: float
    """Of what was removed, stripes aside."""
    shows_ground: bool
    noisy_channels: list[int]
    """Those of the result that plainly hold noise."""
    grainy_channels: list[int]
    """Those of the result with a fine grain, which is either texture or noise that is shared."""
    faded_channels: list[int]
    """Those that lost contrast, by anything that was removed."""
    bent_share: float
    """Of the pixels, those whose spectrum moved over a run of bands."""
    outlier_share: float
    """Of all entries, those that were taken for impulses."""

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Findings":
        stripes = [FoundStripes(**found) for found in fields["stripes"]]
        return replace(cls(**fields), stripes=stripes)

    def renumbered(self, numbers: np.ndarray) -> "Findings":
        """With each channel replaced by its entry in `numbers`."""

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
