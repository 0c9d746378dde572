"""Separates stripes from ground in a profile across the lines, by their spectra.

Independent detectors give a flat spectrum, and a readout that repeats gives sharp peaks. The power of the
ground falls with frequency.
"""

import numpy as np

GROUND_SLOPE = 3
"""The ground's power falls as frequency to this power."""
PEAK = 25
"""A peak has so many times the power of the fitted spectrum: five deviations."""
FEWEST_CYCLES, LONGEST_PERIOD = 6, 32
"""A slower pattern may be the ground's."""


def _spectrum(profiles: np.ndarray) -> np.ndarray:
    """Returns the Fourier transform of (lines, channels) profiles, mirrored so that their ends meet."""
    return np.fft.rfft(np.concatenate([profiles, profiles[::-1]]), axis=0)[:-1]


def _profiles(spectrum: np.ndarray) -> np.ndarray:
    return np.fft.irfft(spectrum, 2 * len(spectrum), axis=0)[: len(spectrum)].astype(np.float32)


def _fitted_spectrum(power: np.ndarray, frequency: np.ndarray, proof: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the flat level and the whole fit of (frequencies, profiles) powers, by Whittle's likelihood."""
    corners = np.append(0, np.geomspace(frequency[0] / 2, 1, 15))
    shapes = 1 + (corners[:, None] / frequency) ** GROUND_SLOPE
    levels = (1 / shapes) @ power / len(power) + 1e-30
    best = (np.log(levels) + (np.log(shapes).mean(1) + proof * (corners > 0) / len(power))[:, None]).argmin(0)
    level = np.take_along_axis(levels, best[None], 0)[0]
    return level, level * shapes[best].T


def _stripe_gains(spectrum: np.ndarray, proof: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Returns Wiener's gains for the flat part and for the peaks of a `_spectrum`.

    Ground is assumed only if it lowers χ² by more than `proof`.
    """
    frequency, power = np.arange(1, len(spectrum)) / (2 * len(spectrum)), np.abs(spectrum[1:]) ** 2
    may_peak = (frequency > max(FEWEST_CYCLES / len(spectrum), 1 / LONGEST_PERIOD))[:, None]
    # The first fit must not follow the peaks, so it caps each power by those a few bins away.
    padded = np.pad(power, [(4, 4), (0, 0)], "reflect")
    around = (padded[:-8] + padded[1:-7] + padded[7:-1] + padded[8:]) / 4
    _, fit = _fitted_spectrum(np.where(may_peak, np.minimum(power, PEAK * around), power), frequency, proof)
    for _ in range(3):
        level, fit = _fitted_spectrum(np.where(may_peak & (power > PEAK * fit), fit, power), frequency, proof)
    # A peak leaks into the bins beside it.
    strongest = np.maximum(np.maximum(padded[3:-5], padded[5:-3]), power)
    peaks = may_peak * (strongest > PEAK * fit) * np.clip(1 - fit / (power + 1e-30), 0, 1)
    flat, peaks = np.pad([level / fit, peaks], [(0, 0), (1, 0), (0, 0)], "edge")
    return flat, peaks


def trend(offsets: np.ndarray) -> np.ndarray:
    """Returns the part of (lines, channels) offsets that is too smooth for detectors, and so is ground."""
    spectrum = _spectrum(offsets)
    gains = np.maximum(*_stripe_gains(spectrum, proof=9))
    return _profiles(spectrum * (1 - gains))


def stripes_of_halves(mean: np.ndarray, difference: np.ndarray, flat_share: np.ndarray) -> np.ndarray:
    """Returns the stripes in the (lines, channels) profiles of the two halves of an image.

    Args:
        mean: Of the two profiles.
        difference: Half of their difference, which holds no stripes. A peak that it shows too is ground.
        flat_share: For each channel, the share of the flat part of the spectrum that is stripes.
    """
    spectrum, unshared = _spectrum(mean), _spectrum(difference)
    flat, peaks = _stripe_gains(spectrum)
    gains = np.maximum(flat * flat_share, peaks * (np.abs(unshared) < np.abs(spectrum) / 2))
    gains[0] = 0
    return _profiles(spectrum * gains)
