"""The screen works on cells of 2 × 2 pixels, with the dates first and in order of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import halved, zero_missing
from hnn_cli.solvers.screen.calibration import Calibration

SEEN, MASKED, SNOW, WATER = range(4)


@dataclass(frozen=True)
class Cells:
    reflectance: np.ndarray
    """(dates, roles, rows, cols), 0 where not seen."""
    states: np.ndarray
    """(dates, 4, rows, cols) flags: seen, hidden by the given mask, and the provider's snow and water."""
    days: np.ndarray
    traits: np.ndarray
    """Those of the `Calibration`."""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        masked: np.ndarray,
        surface: tuple[np.ndarray, ...],
        calibration: Calibration,
        backend: Backend,
    ) -> "Cells":
        """Averages the observed pixels of each cell. The arguments are those of `find_clouds`."""
        order, masked = np.argsort(calibration.days, kind="stable"), halved(masked)
        reflectance = np.empty((len(order), len(calibration.bands), *masked.shape[:2]), np.float32)
        states = np.zeros((len(order), 4, *masked.shape[:2]), bool)

        def average(rows: slice) -> None:
            strip = values[2 * rows.start : 2 * rows.stop].take(calibration.bands, 2)
            with np.errstate(invalid="ignore", over="ignore"):
                means = halved(zero_missing(strip)) / halved(np.isfinite(strip).view(np.uint8))
                means = np.ascontiguousarray(means.transpose(3, 2, 0, 1))[order]
                reflectance[:, :, rows], states[:, SEEN, rows] = calibration.reflectance(means)

        backend.map(average, backend.spans(len(masked), values[0].size))
        states[:, MASKED] = np.moveaxis(masked, 2, 0)[order] & ~states[:, SEEN]
        for state, flags in zip((SNOW, WATER), surface, strict=False):
            states[:, state] = block_sums(np.moveaxis(flags, 2, 0))[order] & states[:, SEEN]
        return cls(reflectance, states, calibration.days[order], calibration.traits)

    @property
    def seen(self) -> np.ndarray:
        return self.states[:, SEEN]

    @cached_property
    def dates_seen(self) -> list[int]:
        """Lists the dates that show any cell."""
        return np.flatnonzero(self.seen.any((1, 2))).tolist()

    def coarser(self) -> "Cells":
        """Joins the cells two by two."""
        counts = block_sums(self.states.view(np.uint8))
        states = counts > 0
        states[:, MASKED] &= ~states[:, SEEN]
        reflectance = block_sums(self.reflectance) / np.maximum(counts[:, SEEN, None], 1)
        return Cells(reflectance, states, self.days, self.traits)


def block_sums(images: np.ndarray) -> np.ndarray:
    """Sums blocks of 2 × 2 in the last two axes."""
    return halved(images, (-2, -1))


def repeated(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns from the grid of `block_sums` to the one whose last two lengths end `shape`."""
    return images.repeat(2, -1).repeat(2, -2)[..., : shape[-2], : shape[-1]]
