"""Simulates one date's cloud, haze and shadow, and the provider's imperfect mask of them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from training.fields import COLS, NIR, ROWS, SIDE, WAVELENGTHS, Dice, blurred, ramp, spectrum

RELATIVE_WAVELENGTHS = (WAVELENGTHS / WAVELENGTHS[0])[:, None, None]
VISIBLE_VEIL, VISIBLE_SHADE, VISIBLE_GLOW = (0.008, 0.022), (0.07, 0.18), (0.1, 0.22)
"""Over these ranges a cell turns from clear to obscured: by added blue, and by lost or gained sunlight."""
VISIBLE_EVEN_HAZE = 0.042, 0.058
"""Haze that covers all alike must exceed what atmospheric correction leaves on clear dates."""


@dataclass(frozen=True)
class Sky:
    """Holds one date as seen from above, with what obscures it. Images are (rows, cols) unless stated."""

    seen: np.ndarray
    """The (bands, rows, cols) reflectance from above."""
    obscured: np.ndarray
    """From 0 to 1: the truth that the screen learns."""
    cloud: np.ndarray
    """The reflectance of the cloud alone."""
    shade: np.ndarray
    """The share of the direct sunlight that is lost."""


def clear_sky(land: np.ndarray) -> Sky:
    """Returns the (bands, rows, cols) land under a cloud-free sky."""
    return Sky(land, *np.zeros((3, SIDE, SIDE), np.float32))


def cloudy_sky(dice: Dice, land: np.ndarray, inside: np.ndarray, detail: float) -> Sky:
    """Adds clouds, or haze, or both. `detail` is the size of a small cloud in cells."""
    kind = dice.rng.choice(["broken", "overcast", "haze", "both", "shadow"], p=[0.48, 0.1, 0.13, 0.17, 0.12])
    depth, overhead = np.zeros((2, SIDE, SIDE), np.float32)
    if kind != "haze":
        depth, overhead = _optical_depth(dice, detail * (1 + (kind == "shadow")), kind == "overcast")
        depth = depth * (kind != "shadow")
    cloud, shade = depth / (depth + 7), 1 - np.exp(-overhead / 2)
    # Shadows are lit by the sky, which is blue, and by the clouds around.
    diffuse = np.minimum(dice.between(0.1, 0.4) + dice.between(0.1, 0.45) * RELATIVE_WAVELENGTHS**-3, 0.95)
    nearby = blurred(ramp(cloud, 0, 0.4), min(detail * dice.scale(1, 4), 12))
    around = 0.5 * (nearby + max(nearby.mean(), dice.between(0, 0.3) * shade.mean()))
    # Clouds beyond the scene also light it, and swell the aerosol.
    around = (around + dice.between(0, 0.4) * dice.chance(0.3)) * np.exp(0.2 * dice.field(4 * detail, 2.5))
    around *= dice.chance(0.85)
    glow, spill = dice.between(0, 0.7) * around, dice.scale(0.008, 0.07) * around
    light = (1 - shade * (1 - diffuse)) * (1 + glow)
    below = land * light + spill * RELATIVE_WAVELENGTHS ** -dice.between(0, 2)
    below -= dice.between(0, 0.012) * shade * RELATIVE_WAVELENGTHS**-3
    swir = dice.between(0.6, 1.05) if dice.chance(0.85) else dice.between(0.3, 0.6)
    colour = spectrum(
        1, dice.between(0.9, 1.02), dice.between(0.85, 1.03), dice.between(0.88, 1.15), swir, 0.78 * swir
    )
    top = colour * dice.between(0.6, 1.5) * np.exp(dice.between(0, 0.25) * dice.field(detail, 1.8))
    # Where a cloud shades itself, the sky lights it.
    top = top * (
        1 - dice.between(0, 0.6) * dice.chance(0.3) * ramp(dice.field(3 * detail, 2), -1, 1) * (1 - diffuse)
    )
    # The bands are taken a moment apart, so high cloud has coloured fringes.
    lag = dice.normal(2) * dice.scale(0.05, 1)
    late = ndimage.shift(cloud, lag, order=1, mode="nearest")
    layers = cloud + spectrum(0, 0.5, 1, dice.between(0, 1.5), 1, 1).clip(max=1) * (late - cloud)
    seen = layers * top + (1 - layers) ** 2 * below / (1 - layers * below.clip(0, 0.9))
    veil, sunlight, haze = cloud * top[0] + spill, light[NIR], np.zeros_like(cloud)
    if kind in ("haze", "both"):
        haze, dimming = _haze(dice, detail)
        tinted = haze * RELATIVE_WAVELENGTHS ** -dice.between(0, 1.3)
        seen = seen * (1 - dimming) * np.exp(-dice.between(0.8, 3) * tinted) + tinted
        veil, sunlight = veil + haze, sunlight * (1 - dimming)
    is_cloud_in_view = ((cloud > 0.06) | (shade > 0.5))[inside].any()
    return Sky(np.float32(seen), _obscured(veil, sunlight, inside, is_cloud_in_view), cloud + haze, shade)


def _obscured(
    veil: np.ndarray, sunlight: np.ndarray, inside: np.ndarray, is_cloud_in_view: bool
) -> np.ndarray:
    """Labels each cell by the blue that was added to it, and by the share of the sunlight that it got.

    With no cloud in view, a small change that all cells share is the jitter of a clear date.
    """
    uneven = veil
    if not is_cloud_in_view:
        uneven = veil - np.quantile(veil[inside], 0.3)
        sunlight = sunlight / np.clip(np.median(sunlight[inside]), 0.8, 1.25)
    causes = [
        ramp(uneven, *VISIBLE_VEIL),
        ramp(veil, *VISIBLE_EVEN_HAZE),
        ramp(1 - sunlight, *VISIBLE_SHADE),
        ramp(sunlight - 1, *VISIBLE_GLOW),
    ]
    return np.maximum.reduce(causes) * inside


def plain_sky(dice: Dice, land: np.ndarray) -> Sky:
    """Adds a featureless cloud with a plain outline, as composites, saturation and mosaics leave them."""
    if dice.chance(0.4):
        outline = dice.patch(dice.between(0.03, 0.5), dice.scale(4, 20), dice.between(1.8, 3))
    else:
        down, across = (np.abs(axis - dice.between(0, 50)) / dice.scale(3, 22) for axis in (ROWS, COLS))
        outline = (np.hypot(down, across) if dice.chance(0.5) else np.maximum(down, across)) < 1
    cloud = blurred(outline, dice.scale(0.2, 2)) * min(dice.between(0.3, 2), 1)
    shade = np.roll(
        blurred(outline, dice.scale(0.2, 1)),
        dice.rng.integers(8, 30, 2) * dice.rng.choice([-1, 1], 2),
        (0, 1),
    )
    shade *= dice.between(0.35, 0.75) * dice.chance(0.5)
    top = dice.between(0.35, 1.1) * RELATIVE_WAVELENGTHS ** -dice.between(-0.05, 0.2)
    seen = land * (1 - shade) * (1 - cloud * dice.chance(0.8)) + cloud * top
    obscured = np.maximum(ramp(cloud * top[0], *VISIBLE_VEIL), ramp(shade, *VISIBLE_SHADE))
    return Sky(seen, obscured, cloud, shade)


def _optical_depth(dice: Dice, detail: float, is_overcast: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the depth along the line of sight, and along the sun's rays."""
    field = dice.field(detail * dice.scale(0.7, 10), dice.between(1.6, 2.4), dice.scale(1, 2), whole=True)
    cover = 1 - dice.scale(1e-5, 0.1) if is_overcast else dice.between(0.05, 0.97) ** 2.3
    depth = dice.scale(1, 50) * np.maximum(field - float(special.ndtri(1 - cover)), 0) ** dice.between(1, 1.8)
    reach = min(int(detail * dice.scale(2, 20)), SIDE)
    overhead = np.roll(depth, dice.rng.integers(-reach, reach + 1, 2), (0, 1))[:SIDE, :SIDE]
    return depth[:SIDE, :SIDE], blurred(overhead, max(0.5, detail * dice.scale(0.05, 0.4)))


def _haze(dice: Dice, detail: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the blue reflectance of smoke or cirrus, and the sunlight that it takes away."""
    size, stretch = detail * dice.scale(3, 30), dice.scale(1, 5)
    field, other = (dice.field(size, dice.between(1.7, 2.7), stretch) for _ in range(2))
    level, contrast = dice.scale(0.018, 0.2), dice.scale(0.15, 1.2)
    haze = level * np.maximum(dice.between(0.2, 1) + contrast * field, 0)
    dimming = dice.chance(0.5) * np.minimum(
        dice.between(0, 3) * level * np.maximum(1 + contrast * other, 0), 0.5
    )
    return haze, dimming


@dataclass(frozen=True)
class Provider:
    """Describes how well a product's cloud mask works. It is drawn once for a series."""

    least_cloud: float
    finds_shadow: bool
    dilation: int
    block: int
    false_alarms: float

    @classmethod
    def draw(cls, dice: Dice) -> "Provider":
        """Draws a provider at random."""
        dilation, block = int(dice.rng.choice([0, 0, 0, 1, 2, 4])), int(dice.rng.choice([1, 1, 1, 1, 2, 8]))
        return cls(dice.scale(0.03, 0.3), dice.chance(0.7), dilation, block, dice.between(0, 0.4))

    def mask(self, dice: Dice, sky: Sky, snow: np.ndarray) -> np.ndarray:
        """Returns the provider's (rows, cols) mask of one date, with its misses and false alarms."""
        doubt = np.exp(0.35 * dice.field(dice.scale(1, 10)))
        mask = sky.cloud * doubt > self.least_cloud * dice.scale(0.5, 2)
        if dice.chance(0.5):  # The thickest cloud passes for snow.
            mask &= (sky.cloud < 0.3) | ~dice.patch(dice.scale(0.01, 0.4), dice.scale(2, 15))
        if self.finds_shadow:
            mask |= sky.shade * doubt > dice.between(0.5, 1.3)
        is_winter = snow.mean() > 0.02
        if dice.chance(0.6 if is_winter else self.false_alarms):
            level = sky.seen[0] if dice.chance(0.3) else -sky.seen[3]
            level = blurred(level, 0.7) + dice.between(0.1, 1) * level.std() * doubt
            mask |= level > np.quantile(
                level, 1 - (dice.between(0, 0.75) if is_winter else dice.scale(0.002, 0.7))
            )
        if is_winter and dice.chance(0.6):
            low = dice.between(0.02, 0.4)
            mask |= (snow * doubt > low) & (snow * doubt < low + dice.between(0.05, 0.3))
        if dice.chance(0.06):
            mask |= dice.patch(dice.scale(0.01, 0.7), dice.scale(2, 20))
        if self.dilation:
            mask = ndimage.maximum_filter(mask, 2 * self.dilation + 1)
        return mask[:: self.block, :: self.block].repeat(self.block, 0).repeat(self.block, 1)
