"""Shifts a date's log-odds of cloud by the weather around each cell, which is wider than the networks see."""

import numpy as np

from hnn_cli.solvers.screen.calibration import BLUE
from hnn_cli.solvers.screen.features import wide_mean

# All were set on the development series that docs/methods/screening.md names.
WEATHER_BLURS = 12
"""For `wide_mean`: the weather is that of about 40 × 40 cells."""

VEIL_ODDS = 10.0
FAINTEST_VEIL, PLAIN_VEIL, THICKEST_VEIL = 0.036, 0.056, 0.15
"""In added blue. Cloudless dates reach the first, and snow on an even field exceeds the last."""
VEIL_SPREAD, VEIL_IN_OTHER_BANDS = 0.25, 0.75
"""The most that a veil's blue varies, and that it changes the other bands, as shares of that blue."""

CROWDING_ODDS, CROWDED, OVERCAST = 3.8, 0.33, 0.6
"""Land among clouds is lit and veiled by them. Its log-odds rise by so much between these obscured shares."""
MASKED_WEIGHT = 0.3
"""Of a masked cell in that share. Masks also hide snow and clear land."""
DISAGREEMENT, RECENT = 0.23, 0.1
"""The rise is halved where the references differ so much, and fades where they are less recent than this."""
FAIR_WEATHER_ODDS, SOME_CLOUD = 1.2, 0.03
"""The log-odds fall by the first where less than the second share is masked or surely obscured."""
SURE_OF_HAZE, SURE_OF_SHADOW = 2.3, 1.0
"""The log-odds that make a brighter cell, or a darker one, surely obscured. Clear air often mimics haze."""


def veil_odds(added: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Returns the evidence for haze so even that it has no shape, from the light added to each band.

    Unlike snow such a veil is even, unlike an offset in the data it is blue, and unlike a flood it leaves
    the infrared.
    """
    images = np.concatenate([added, added[BLUE, None] ** 2])
    blue, *others, square = wide_mean(images, seen, WEATHER_BLURS)
    is_even = square < (1 + VEIL_SPREAD**2) * blue**2
    is_blue = np.abs(others).max(0) < VEIL_IN_OTHER_BANDS * blue
    return (is_even & is_blue & (blue < THICKEST_VEIL)) * VEIL_ODDS * _ramp(blue, FAINTEST_VEIL, PLAIN_VEIL)


def neighbourhood_odds(
    odds: np.ndarray,
    seen: np.ndarray,
    masked: np.ndarray,
    added: np.ndarray,
    references: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Returns the evidence of the cells around: up among clouds, and down under a fair sky.

    It rises only where the dates before and after can stand in for the cell. `added` and `references` come
    from `Features`, and the other arguments are (rows, cols).
    """
    is_sure = odds > np.where(added[BLUE] > 0, SURE_OF_HAZE, SURE_OF_SHADOW)
    images = np.stack([masked | (odds > 0), masked | is_sure, *references])
    weights = seen + np.float32(MASKED_WEIGHT) * masked
    obscured, surely_obscured, disagreement, recency = wide_mean(images, weights, WEATHER_BLURS)
    replaceable = _ramp(recency, 0, RECENT) / (1 + np.square(np.square(disagreement / DISAGREEMENT)))
    rise = CROWDING_ODDS * _ramp(obscured, CROWDED, OVERCAST) * replaceable
    is_cloudy = _ramp(surely_obscured, 0, SOME_CLOUD)
    return is_cloudy * rise - (1 - is_cloudy) * FAIR_WEATHER_ODDS


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1)
