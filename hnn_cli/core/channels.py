"""What a solver may know about the third axis of a folded series."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.core.noise_model import NoiseModel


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
