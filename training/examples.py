"""Builds a labelled series as the screen would get it: land, sky, a sensor, and a product's mask."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hnn_cli.solvers.screen.calibration import Cells, calibrate
from training.fields import COLS, NIR, RED, ROWS, SIDE, WAVELENGTHS, Dice, blurred, ramp
from training.land import Land, plain_land, simulate_land
from training.sky import RELATIVE_WAVELENGTHS, Provider, Sky, clear_sky, cloudy_sky, plain_sky

BAND_SETS = {
    (0, 1, 2, 3): 0.38,
    (0, 1, 2, 3, 4): 0.3,
    (0, 2, 3, 5): 0.04,
    (1, 2, 3): 0.03,
    (2, 3): 0.05,
    (2, 3, 4): 0.03,
    (0, 1, 2): 0.04,
    (3, 4): 0.01,
    (0,): 0.01,
    (2,): 0.015,
    (3,): 0.015,
}
"""The sets of bands that a user may have, with their probabilities."""
INDEX_ODDS, PLAIN_LAND_ODDS, UNNAMED_ODDS = 0.14, 0.07, 0.22
MISSED_HAZE, MISSED_CLOUD = 1.0, 3.0
"""What it costs to leave the faintest haze, and what is added for plain cloud or shadow."""
ERASED_LAND, ERASED_CHANGE, ERASED_EVENT, ERASED_ON_A_CLOUDLESS_DATE = 0.4, 2.0, 2.0, 1.5
"""What it costs to replace land that the other dates predict, and what is added in three cases."""


@dataclass(frozen=True)
class Example:
    """Holds one simulated series as the screen sees it, with its labels."""

    cells: Cells
    truth: np.ndarray
    """The (dates, 4, rows, cols) labels from 0 to 1: obscured, cloud, shadow and snow."""
    cost: np.ndarray
    """The (dates, rows, cols) cost of an error in each cell, which is 0 where it was not observed."""


def simulate_example(*seed: int) -> Example | None:
    """Simulates a labelled series. Returns None if its masks leave too few dates for the screen."""
    dice = Dice(*seed)
    steps = dice.rng.geometric(dice.between(0.35, 1), dice.rng.integers(4, 15)) * dice.scale(3, 20)
    days = dice.between(0, 365) + np.cumsum(
        steps + dice.between(30, 150) * (dice.uniform(0, 1, len(steps)) < 0.05)
    )
    # An index cannot tell a flood or snow on one date from cloud, and there the cloud must go.
    is_index, is_plain = dice.chance(INDEX_ODDS), dice.chance(PLAIN_LAND_ODDS)
    land = plain_land(dice, days) if is_plain else simulate_land(dice, days, not is_index)
    inside = _footprint(dice)
    skies = _weather(dice, land, inside, 0.6 if is_plain else 0.25 if is_index else 0.05)
    values, masked = _sensed(dice, np.stack([sky.seen for sky in skies]), days), _mask(dice, skies, land)
    imaged = np.tile(inside, (len(days), 1, 1))
    if dice.chance(0.08):  # The edge of a swath.
        imaged[dice.rng.integers(2) :: 2] &= dice.between(5, 60) > COLS + 0.2 * ROWS
    seen = imaged & ~masked
    values, wavelengths = _index(dice, values) if is_index else _bands(dice, values)
    values = np.where(seen[:, None], values, np.float32(np.nan))
    sample = values[..., ::3, ::3].reshape(*values.shape[:2], -1).T
    if (calibration := calibrate(sample, days, wavelengths, is_index)) is None:
        return None
    reflectance, _ = calibration.reflectance(values[:, calibration.bands])
    states = np.stack([seen, masked & imaged, *(each & seen for each in _classes(dice, skies, land))], 1)
    obscured = np.stack([sky.obscured for sky in skies])
    # A cell beside a cloud holds some of it, in a pixel or in a band that lags.
    obscured = np.maximum(obscured, 0.8 * ndimage.maximum_filter(obscured, (1, 3, 3)))
    missing, erasing = _costs(skies, land, is_index)
    cost = obscured * missing + (1 - obscured) * erasing
    obscured = obscured * missing / cost
    causes = np.stack([[ramp(sky.cloud, 0.005, 0.04), ramp(sky.shade, 0.1, 0.4)] for sky in skies])
    truth = np.concatenate([obscured[:, None], causes, ramp(land.snow, 0, 0.2)[:, None]], 1)
    return Example(Cells(reflectance, states, days, calibration.traits), truth, np.float32(cost * seen))


def _weather(dice: Dice, land: Land, inside: np.ndarray, plain_odds: float) -> list[Sky]:
    """Draws the sky of each date."""
    detail, cloudiness = dice.scale(1, 12), dice.between(0.1, 0.75) * dice.chance(0.94)

    def sky(image: np.ndarray) -> Sky:
        if not dice.chance(cloudiness):
            return clear_sky(image)
        return plain_sky(dice, image) if dice.chance(plain_odds) else cloudy_sky(dice, image, inside, detail)

    return list(map(sky, land.values))


def _ndvi(values: np.ndarray) -> np.ndarray:
    red, nir = values[:, [RED, NIR]].clip(0.002).swapaxes(0, 1)
    return (nir - red) / (nir + red)


def _costs(skies: list[Sky], land: Land, is_index: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns what it costs to leave each cell if it is obscured, and to replace it if it is not."""
    surface = land.values[:, : NIR + 1]
    seen = np.stack([sky.seen[: NIR + 1] for sky in skies])
    missing = MISSED_HAZE + MISSED_CLOUD * ramp(
        np.abs(seen - surface).mean(1) / (1 + 3 * land.snow), 0.01, 0.08
    )
    if is_index:
        missing = 0.2 + (MISSED_HAZE + MISSED_CLOUD) * ramp(_ndvi(surface) - _ndvi(seen), 0.02, 0.2)
    neighbours = np.pad(surface, [(1, 1), (0, 0), (0, 0), (0, 0)], "reflect")
    change = np.abs(surface - (neighbours[:-2] + neighbours[2:]) / 2).mean(1)
    erasing = ERASED_LAND + ERASED_CHANGE * ramp(change, 0.005, 0.05) + ERASED_EVENT * land.event
    erasing[[not sky.obscured.any() for sky in skies]] += ERASED_ON_A_CLOUDLESS_DATE
    return missing, erasing


def _sensed(dice: Dice, values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Adds what differs between clear dates: atmosphere, view angle, registration, sharpness and noise."""
    dates = len(days)
    if dice.chance(0.3):  # Top of atmosphere.
        winter = ((1 + np.cos(2 * np.pi * days / 365)) / 2) ** dice.between(1, 3)
        air = dice.between(0.045, 0.08) * (1 + dice.between(0, 1.2) * winter)
        air = np.float32(air)[:, None, None, None] * RELATIVE_WAVELENGTHS**-3
        values = values * (1 - 2 * air) + air
    smog = (dice.uniform(0, 1, dates, 1, 1, 1) < 0.12) * dice.uniform(0.01, 0.038, dates, 1, 1, 1)
    slant = dice.between(0, 0.25) * (dice.normal(1) * ROWS + dice.normal(1) * COLS) / SIDE
    aerosol = dice.between(0.002, 0.012) * (
        dice.rng.gamma(3, 0.58, (dates, 1, 1, 1)).astype(np.float32) - 1.6
    ).clip(max=2.8)
    aerosol = (
        np.where(smog, smog, aerosol)
        * (1 + slant)
        * RELATIVE_WAVELENGTHS ** -dice.uniform(0, 2, dates, 1, 1, 1)
    )
    gain = dice.between(0.01, 0.09) * (dice.normal(dates, 1, 1, 1) + 0.4 * dice.normal(dates, 6, 1, 1))
    values = values * np.exp(gain - dice.between(0, 3) * aerosol) + aerosol
    if dice.chance(0.08):  # A composite is a patchwork of dates.
        for image in values:
            image *= 1 + dice.patch(dice.between(0.1, 0.9), dice.scale(2, 15), 1.3) * 0.08 * dice.normal(1)
    shift, blur = dice.scale(0.03, 0.35), dice.between(0.2, 0.8)
    for date, image in enumerate(values):
        for axis in 1, 2:
            move = float(np.clip(shift * dice.normal(1)[0], -0.9, 0.9))
            spread = min(blur**2 / 2 * dice.between(0.7, 1.3), (1 - abs(move)) / 3)
            taps = [spread + max(move, 0), 1 - 2 * spread - abs(move), spread + max(-move, 0)]
            image = ndimage.correlate1d(image, taps, axis, mode="nearest")
        values[date] = image
    if dice.chance(0.3):  # The product was resampled to a finer grid.
        values = blurred(values, dice.between(0.5, 1))
    noise = dice.scale(0.0003, 0.003) * dice.normal(dates + 5, SIDE, SIDE)
    values += np.stack([noise[band : band + dates] for band in range(6)], 1)
    return values


def _mask(dice: Dice, skies: list[Sky], land: Land) -> np.ndarray:
    """Returns the (dates, rows, cols) flags of what is masked as cloud or as a gap."""
    masked = np.zeros((len(skies), SIDE, SIDE), bool)
    if dice.chance(0.7):
        provider = Provider.draw(dice)
        masked[:] = [provider.mask(dice, sky, snow) for sky, snow in zip(skies, land.snow, strict=True)]
    elif dice.chance(0.3):  # Gaps that no cloud made, or a mask that is exact.
        masked[:] = [
            (sky.obscured > 0) | dice.patch(dice.between(0, 0.8) ** 2, dice.scale(2, 20)) for sky in skies
        ]
    if dice.chance(0.04):  # Scan-line gaps.
        masked |= (ROWS + 0.15 * COLS + dice.uniform(0, 16, len(skies), 1, 1)) % 16 < dice.between(1, 5)
    return masked


def _footprint(dice: Dice) -> np.ndarray:
    """Flags the cells inside the footprint, which is the whole scene, a small crop or an outline."""
    inside = np.ones((SIDE, SIDE), bool)
    if dice.chance(0.25):
        inside[int(dice.scale(10, SIDE)) :] = inside[:, int(dice.scale(10, SIDE)) :] = False
    outline = inside & dice.patch(dice.between(0.2, 0.8), 20, 3)
    return outline if dice.chance(0.12) and outline.any() else inside


def _index(dice: Dice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns NDVI or the two-band EVI as the only band, and its unknown wavelength."""
    red, nir = values[:, RED], values[:, NIR]
    index = _ndvi(values) if dice.chance(0.8) else 2.5 * (nir - red) / (nir + 2.4 * red + 1)
    return index[:, None], np.full(1, np.nan)


def _bands(dice: Dice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bands that a user has, and their wavelengths if they are known."""
    odds = np.array(list(BAND_SETS.values()))
    bands = list(list(BAND_SETS)[dice.rng.choice(len(odds), p=odds / odds.sum())])
    values = values[:, bands]
    if dice.chance(0.06):  # Some dates carry Sentinel-2's offset.
        values[dice.uniform(0, 1, len(values)) < dice.between(0.1, 0.7)] += 0.1
    return values, np.full(len(bands), np.nan) if dice.chance(UNNAMED_ODDS) else WAVELENGTHS[bands]


def _classes(dice: Dice, skies: list[Sky], land: Land) -> tuple[np.ndarray, np.ndarray]:
    """Returns the provider's snow and water, which also hold some thick cloud and some shadow."""
    snow, water = np.zeros((2, *land.snow.shape), bool)
    if dice.chance(0.35):
        for date, sky in enumerate(skies):
            snow[date] = (land.snow[date] > dice.between(0.08, 0.45)) & (sky.cloud < 0.15)
            snow[date] |= (sky.cloud > dice.between(0.3, 0.7)) & dice.chance(0.1)
            water[date] = (land.water[date] > 0.7) & (sky.cloud < 0.08) & dice.chance(0.85)
            water[date] |= (blurred(sky.shade, 1) > 0.9) & (sky.cloud < 0.03) & dice.chance(0.08)
    return snow, water
