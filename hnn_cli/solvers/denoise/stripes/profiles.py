"""Separates stripes from ground in (lines, channels) profiles across the lines, by their spectra.

Independent detectors give a flat spectrum, and a readout that repeats gives sharp peaks. The power of the
ground falls with frequency.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hnn_cli.solvers.denoise.defects import sorted_median

GROUND_SLOPE = 3
"""The ground's power falls as frequency to this power."""
PEAK = 30
"""A peak has so many times the median power around it. Noise passes it in one profile of 100."""
FEWEST_CYCLES, LONGEST_PERIOD = 6, 24
"""A slower pattern may be the ground's."""


def _sinusoid(steps: np.ndarray, frequency: float) -> np.ndarray:
    """Returns the sinusoid that fits best, within half a cycle of this frequency over the profile."""
    frequencies = frequency + np.linspace(-0.5, 0.5, 33) / len(steps)
    phases = 2 * np.pi * np.outer(frequencies, np.arange(len(steps)))
    waves = np.stack([np.cos(phases), np.sin(phases)], 2)
    fits = (waves @ (np.linalg.pinv(waves, 1e-6) @ steps)[..., None])[..., 0]
    return fits[np.square(fits).sum(1).argmax()]


def periodic(steps: np.ndarray, unshared: np.ndarray) -> np.ndarray:
    """Returns the periodic part of the steps between lines, by taking off one peak after another.

    `unshared` is half of the difference between the steps in two halves of the image. It holds no stripes,
    so a peak that it shows too is ground.
    """
    length, left = 2 * len(steps), steps.astype(np.float64)
    frequency, chance = np.fft.rfftfreq(length), np.abs(np.fft.rfft(unshared, length, axis=0)) ** 2
    may_peak = frequency[:, None] > max(FEWEST_CYCLES / len(steps), 1 / LONGEST_PERIOD)
    active = np.arange(steps.shape[1])
    for _ in range(LONGEST_PERIOD // 2):
        power = np.abs(np.fft.rfft(left[:, active], length, axis=0)) ** 2
        around = sliding_window_view(np.pad(power, [(16, 16), (0, 0)], "reflect"), 33, 0)[..., ::2]
        peaks = power * (
            may_peak & (power > PEAK * sorted_median(around, -1)) & (power > 4 * chance[:, active])
        )
        found = peaks.any(0)
        if not len(active := active[found]):
            break
        for channel, best in zip(active, peaks.argmax(0)[found], strict=True):
            left[:, channel] -= _sinusoid(left[:, channel], frequency[best])
    # A few strong stripes at even distances make peaks too, but sinusoids would spread them over all lines.
    return (steps - left) * (np.abs(left).mean(0) < np.abs(steps).mean(0))


def summed(steps: np.ndarray) -> np.ndarray:
    """Returns the profiles with these steps, and a mean of 0."""
    profiles = np.pad(steps.cumsum(0), [(1, 0), (0, 0)])
    return profiles - profiles.mean(0)


def flat_part(profiles: np.ndarray, proof: float = 0) -> np.ndarray:
    """Returns Wiener's estimate of the part with a flat spectrum, fitted by Whittle's likelihood.

    Ground is assumed only if it lowers χ² by more than `proof`.
    """
    count = len(profiles)
    spectrum = np.fft.rfft(np.concatenate([profiles, profiles[::-1]]), axis=0)[:-1]
    frequency = np.arange(1, count) / (2 * count)
    corners = np.append(0, np.geomspace(frequency[0] / 2, 1, 15))
    gains = 1 / (1 + (corners[:, None] / frequency) ** GROUND_SLOPE)
    levels = gains @ np.abs(spectrum[1:]) ** 2 + 1e-30
    costs = np.log(levels) + (proof * (corners > 0) / count - np.log(gains).mean(1))[:, None]
    spectrum *= np.pad(gains[costs.argmin(0)].T, [(1, 0), (0, 0)], "edge")
    return np.fft.irfft(spectrum, 2 * count, axis=0)[:count]


def trend(offsets: np.ndarray) -> np.ndarray:
    """Returns the part of the offsets that is too smooth for detectors, and so is ground."""
    steps = np.diff(offsets, axis=0)
    rest = offsets - summed(periodic(steps, 0 * steps))
    smooth = (rest - flat_part(rest, proof=9)).astype(np.float32)
    # A few strong stripes, with nothing between them, have no trend.
    return smooth * (np.abs(offsets - smooth).mean(0) < np.abs(offsets).mean(0))
