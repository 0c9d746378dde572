"""Random numbers and random images for the simulations."""

import numpy as np
from scipy import fft, ndimage

SIDE = 64
"""The side of a simulated scene, in the screen's cells."""
WAVELENGTHS = np.array([485, 560, 660, 845, 1610, 2200], np.float32)
BLUE, GREEN, RED, NIR, SWIR1, SWIR2 = range(6)
ROWS, COLS = np.indices((SIDE, SIDE), np.float32)
_FREQUENCIES = np.meshgrid(
    np.float32(fft.fftfreq(2 * SIDE)), np.float32(fft.rfftfreq(2 * SIDE)), indexing="ij"
)


class Dice:
    """Draws the random numbers and images of one simulation, from a seed."""

    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self._spectra = self.normal(2, 6, 2 * SIDE, SIDE + 1)

    def chance(self, probability: float) -> bool:
        """Returns True with this probability."""
        return self.rng.random() < probability

    def between(self, low: float, high: float) -> float:
        """Draws one number uniformly from a range."""
        return float(self.rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Draws a number whose logarithm is uniform."""
        return float(low * (high / low) ** self.rng.random())

    def normal(self, *shape: int) -> np.ndarray:
        """Draws a float32 array of standard normal numbers."""
        return self.rng.standard_normal(shape, np.float32)

    def uniform(self, low: float, high: float, *shape: int) -> np.ndarray:
        """Draws a float32 array uniformly from a range."""
        return low + (high - low) * self.rng.random(shape, np.float32)

    def field(self, size: float, slope: float = 1.7, stretch: float = 1.0, whole: bool = False) -> np.ndarray:
        """Draws a Gaussian random field of unit variance, whose features are about `size` cells wide.

        Its amplitude falls as the frequency to the power `-slope`. The `whole` field has twice the side.
        """
        down, across = _FREQUENCIES
        if stretch != 1:
            angle = self.between(0, np.pi)
            cosine, sine = float(np.cos(angle)), float(np.sin(angle))
            down, across = (cosine * down + sine * across) * stretch, cosine * across - sine * down
        amplitude = (down * down + across * across + (0.25 / size) ** 2) ** (-slope / 2)
        # Two stored spectra, shuffled by a random shift, are far cheaper than fresh random numbers.
        real, imaginary = (
            np.roll(part[self.rng.integers(6)], self.rng.integers(8000)) for part in self._spectra
        )
        amplitude[0, 0] = 0
        image = fft.irfft2(amplitude * real + 1j * (amplitude * imaginary))
        image /= image.std()
        return image if whole else image[:SIDE, :SIDE]

    def patch(self, share: float, size: float, slope: float = 1.9) -> np.ndarray:
        """Draws an irregular area that covers this share of the scene."""
        field = self.field(size, slope)
        return field > np.quantile(field, 1 - share)


def blurred(image: np.ndarray, width: float) -> np.ndarray:
    """Applies a Gaussian filter to the last two axes."""
    return ndimage.gaussian_filter(
        np.asarray(image, np.float32), width, mode="nearest", truncate=2.5, axes=(-2, -1)
    )


def ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Returns a weight that rises linearly from 0 at `low` to 1 at `high`."""
    return np.clip((values - low) / (high - low), 0, 1)


def spectrum(*reflectances: float) -> np.ndarray:
    """Returns the reflectances as a (bands, 1, 1) array."""
    return np.array(reflectances, np.float32)[:, None, None]
