"""Simulates the surface: parcels that follow the seasons, water, and the events that the screen must keep.

Series are surface reflectance, as (dates, bands, rows, cols). The spectra are round textbook values, and
the ranges are meant to be wider than nature's.
"""

from dataclasses import dataclass

import numpy as np

from training.fields import NIR, SIDE, SWIR1, Dice, blurred, ramp, spectrum

CROP, GRASS, BROADLEAF, CONIFER, BARE, TOWN = range(6)
LEAVES = spectrum(0.022, 0.05, 0.024, 0.42, 0.17, 0.07)
AUTUMN_LEAVES = spectrum(0.025, 0.07, 0.11, 0.3, 0.2, 0.1)
FLOWERS = spectrum(0.04, 0.15, 0.14, 0.52, 0.17, 0.08)
STRAW = spectrum(0.085, 0.13, 0.19, 0.31, 0.4, 0.27)
SOIL = spectrum(0.075, 0.105, 0.135, 0.21, 0.3, 0.25)
CHAR = spectrum(0.03, 0.036, 0.045, 0.075, 0.15, 0.16)
CLEAR_WATER = spectrum(0.022, 0.022, 0.01, 0.005, 0.003, 0.002)
MUDDY_WATER = spectrum(0.07, 0.11, 0.12, 0.06, 0.012, 0.008)
ALGAE = spectrum(0.03, 0.075, 0.04, 0.05, 0.008, 0.005)
FOAM = spectrum(0.55, 0.55, 0.53, 0.45, 0.15, 0.09)


@dataclass
class Land:
    """Holds a simulated surface: its (dates, bands, rows, cols) reflectance, and what covers it."""

    values: np.ndarray
    canopy: np.ndarray
    """The (rows, cols) share of the soil that trees or roofs hide."""
    height: np.ndarray
    water: np.ndarray
    """The (dates, rows, cols) share of water. The next two have the same shape."""
    snow: np.ndarray
    event: np.ndarray
    """Where something sudden and real happened. Erasing it costs more than erasing usual land."""

    def cover(self, date: int, share: np.ndarray, colour: np.ndarray) -> None:
        """Mixes a colour into the (rows, cols) share of one date, and marks that as an event."""
        self.values[date] += share * (colour - self.values[date])
        self.event[date] = np.maximum(self.event[date], share)


def plain_land(dice: Dice, days: np.ndarray) -> Land:
    """Mixes three arbitrary spectra smoothly, for surfaces that the parcels do not resemble."""
    shares = np.exp(dice.scale(0.1, 1.5) * np.stack([dice.field(dice.scale(2, 20), 3) for _ in range(3)]))
    colours = (LEAVES + SOIL)[:, 0] * np.exp(dice.between(0.1, 0.7) * dice.normal(6, 3)) / 2
    colours = colours if dice.chance(0.5) else dice.uniform(0.05, 0.4, 6, 3)
    image = np.tensordot(colours, shares / shares.sum(0), 1) * np.exp(dice.between(0, 0.2) * dice.field(4, 3))
    season = np.exp(dice.between(0, 0.25) * np.sin(days[:, None] / 58 + dice.between(0, 1) * dice.normal(6)))
    values, flat = np.float32(image * season[..., None, None]), np.zeros((SIDE, SIDE), np.float32)
    land = Land(values, flat, dice.field(10, 3), *np.zeros((3, len(days), SIDE, SIDE), np.float32))
    for event in _fire, _flood:
        if dice.chance(0.3):
            event(dice, land)
    return land


def simulate_land(dice: Dice, days: np.ndarray, with_brief_events: bool) -> Land:
    """Simulates farmland, woods and water. Floods and snow are the brief events."""
    rain = (dice.uniform(0, 1, len(days)) < dice.between(0, 0.4)) * dice.uniform(0.1, 0.55, len(days))
    values, canopy = _parcels(dice, days, rain)
    height = dice.field(dice.scale(4, 40), dice.between(1.8, 2.6))
    land = Land(values, canopy, height, *np.zeros((3, len(days), SIDE, SIDE), np.float32))
    land.event += rain[:, None, None] * (1 - canopy)
    sun = _sunlight(dice, days, height, canopy)
    land.values *= sun[:, None]
    for probability, event in (0.4, _fire), (0.3, _water_body), (0.27 * with_brief_events, _flood):
        if dice.chance(probability):
            event(dice, land)
    if dice.chance(0.3 * with_brief_events):
        _snow(dice, land, sun)
    return land


def _parcel_map(dice: Dice, size: float) -> np.ndarray:
    """Numbers the parcels, as rectangular fields or as irregular stands, on a grid twice as fine."""
    rows, cols = np.indices((2 * SIDE, 2 * SIDE), np.float32) / 2
    if dice.chance(0.45):
        rows, cols = (
            axis + dice.between(0, 0.5) * size * dice.field(size, whole=True) for axis in (rows, cols)
        )
    angle, aspect = dice.between(0, np.pi), dice.scale(1, 5) ** 0.5
    along, across = rows * np.cos(angle) + cols * np.sin(angle), cols * np.cos(angle) - rows * np.sin(angle)
    strip = np.floor(along / (size * aspect) + dice.between(0, 1)).astype(int) % 128
    width = (size / aspect * np.exp(0.4 * dice.normal(128)))[strip]
    return (37 * strip + np.floor(across / width + dice.uniform(0, 1, 128)[strip]).astype(int)) % 127


def _parcels(dice: Dice, days: np.ndarray, rain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mixes soil, green and dry plants in each parcel, and returns the series and the canopy."""
    count, dates = 128, len(days)
    odds = dice.rng.dirichlet(np.array([0.9, 0.35, 0.45, 0.35, 0.25, 0.12]) * dice.scale(0.2, 2)) + 1e-9
    kind = dice.rng.choice(6, count, p=odds / odds.sum())
    is_wood = (kind == BROADLEAF) | (kind == CONIFER)
    own = np.where(kind == CROP, dice.scale(5, 70), 4)
    start = 115 + own * dice.normal(count)
    end = start + np.where(kind == CROP, dice.uniform(60, 150, count), dice.between(140, 200))
    year = 365 if dice.chance(0.8) else 183
    age = (days[:, None] - start + 60) % year - 60
    rise, fall = dice.scale(3, 14), dice.scale(3, 12)
    grown = 1 / (1 + np.exp(-age / rise))
    ripe = 1 / (1 + np.exp(-(age - (end - start) * year / 365) / fall))
    least = np.array([0, dice.between(0.1, 0.6), 0.03, 0.8, 0, 0.15])[kind]
    most = np.array([0.97, dice.between(0.4, 1), 1, 1, dice.between(0, 0.25), 0.4])[kind]
    green = least + (most * dice.uniform(0.85, 1, count) - least) * grown * (1 - ripe)
    green *= 1 - 0.6 * (kind <= GRASS) * (dice.uniform(0, 1, dates, count) < dice.scale(0.002, 0.06))
    since_ripe = age - (end - start) * year / 365
    harvest = dice.uniform(0, 25, count)
    stubble = (kind == CROP) & (since_ripe > harvest)
    ploughed = (kind == CROP) & (since_ripe > harvest + dice.uniform(3, 60, count))
    dry = np.where(kind == CROP, ripe * ~ploughed, np.array([0, 0.7, 0.6, 0.3, 0.1, 0.1])[kind])
    green *= ~stubble

    def tinted(colour: np.ndarray, spread: float, tilt: float) -> np.ndarray:
        scene = np.exp(tilt * dice.normal(1) * np.linspace(-1, 1, 6) + 0.08 * dice.normal(6))[:, None]
        return colour[:, 0] * scene * np.exp(spread * dice.normal(count) + 0.04 * dice.normal(6, count))

    soil = tinted(SOIL, dice.between(0.03, 0.25), 0.2) * dice.scale(0.55, 2.1)
    soil *= np.where(is_wood, 0.55, 1) * np.where(kind == TOWN, np.linspace(1.5, 0.8, 6)[:, None], 1)
    straw = tinted(STRAW, 0.12, 0.1) * np.where(is_wood, 0.45, dice.between(0.6, 1.2))
    leaves = tinted(LEAVES, dice.between(0.04, 0.18), 0.12)
    leaves[NIR:] *= np.where(kind == CONIFER, dice.between(0.4, 0.8), 1)
    turning = (kind == BROADLEAF) * ramp(since_ripe, -35, -5)
    flowering = (kind == CROP) * (dice.uniform(0, 1, count) < 0.15) * np.exp(-(((age - 25) / 9) ** 2))
    leaves = (
        leaves
        + turning[:, None] * (AUTUMN_LEAVES[:, 0] - leaves)
        + flowering[:, None] * (FLOWERS[:, 0] - leaves)
    )
    litter = straw * np.where(stubble, dice.uniform(1, 1.5, count), 1)[:, None]
    background = soil + dry[:, None] * (litter - soil)
    background *= np.exp(dice.scale(0.01, 0.12) * (kind == CROP) * dice.normal(dates, 1, count))
    wet = rain[:, None] * np.where(is_wood, 0.4, dice.uniform(0.7, 1, dates, count)) * (1 - 0.3 * dry)
    background *= 1 - wet[:, None] * np.array([1, 1, 1, 0.92, 0.9, 1.05])[:, None]

    # A cell is a mixture of the parcels in its four quarters.
    parcels = _parcel_map(dice, dice.scale(2.5, 50))
    for _ in range(dice.rng.integers(4)):
        road = np.abs(dice.field(60, 3, whole=True) - dice.between(-1, 1)) < dice.between(0.01, 0.035)
        parcels[road] = count - 1
    background[..., -1], green[:, -1] = (SOIL[:, 0, 0] + 0.04) * dice.between(0.6, 1.8), 0.1

    def mapped(table: np.ndarray) -> np.ndarray:
        table = np.float32(table / 4)
        return sum(table.take(parcels[row::2, col::2], -1) for row in (0, 1) for col in (0, 1))

    cover, background, leaves = mapped(green), mapped(background), mapped(leaves)
    patchiness = dice.field(dice.scale(1, 12), 1.2) + 0.5 * _drifting(dice, dates, dice.scale(2, 20))
    cover = np.clip(cover + dice.scale(0.1, 0.9) * cover * (1.03 - cover) * patchiness, 0, 1)
    canopy = mapped(np.array([0, 0, dice.between(0.5, 0.9), dice.between(0.6, 0.95), 0, 0.4])[kind])
    gaps = (
        ramp(dice.field(dice.scale(0.7, 4), 2.2), edge := dice.between(0.2, 1.5), edge + 1)
        * min(dice.between(0, 2), 1)
        * (canopy > 0.3)
    )
    canopy, cover = canopy * (1 - gaps), cover * (1 - dice.between(0, 0.7) * gaps)
    background *= np.exp(dice.scale(0.02, 0.18) * dice.field(dice.scale(2, 30), 1.3) + 0.4 * gaps)
    background *= np.exp(dice.scale(0.005, 0.07) * _drifting(dice, dates, dice.scale(3, 40)))[:, None]
    roofs = mapped(kind == TOWN) * dice.between(0.2, 0.6)
    background *= np.exp(roofs * (dice.normal(SIDE, SIDE) + 0.3 * dice.normal(6, SIDE, SIDE)))
    return np.float32(background + cover[:, None] * (leaves - background)), canopy


def _drifting(dice: Dice, dates: int, size: float) -> np.ndarray:
    """Draws a field that changes from date to date."""
    fields = np.stack([dice.field(size, 1.4) for _ in range(3)])
    phase = np.cumsum(dice.scale(0.15, 1.2) * dice.normal(dates, 3), 0) + dice.uniform(0, 7, 3)
    return np.tensordot(np.cos(phase), fields, 1)


def _sunlight(dice: Dice, days: np.ndarray, height: np.ndarray, canopy: np.ndarray) -> np.ndarray:
    """Shades slopes and crowns, the more the lower the sun stands."""
    low_sun = np.float32(1 + dice.between(0, 0.7) * np.cos(2 * np.pi * days / 365))[:, None, None]
    slope = np.gradient(height)[dice.rng.integers(2)]
    relief = dice.scale(0.005, 0.3) * slope / slope.std()
    crowns = dice.scale(0.04, 0.22) * canopy * (dice.field(0.7, 1.5) + 0.4 * _drifting(dice, len(days), 0.7))
    return np.clip(1 + low_sun * (relief + crowns), 0.25, 1.8) * (1 - 0.3 * canopy * (low_sun - 1))


def _water_colour(dice: Dice) -> np.ndarray:
    """Draws the spectrum of water with some silt and algae."""
    shares = dice.rng.dirichlet([0.8, 0.6, 0.2])
    colour = shares[0] * CLEAR_WATER + shares[1] * MUDDY_WATER + shares[2] * ALGAE
    return np.float32(colour * dice.scale(0.6, 1.6) * np.exp(0.12 * dice.normal(6, 1, 1)))


def _water_body(dice: Dice, land: Land) -> None:
    """Adds a lake, a river or the sea, with changing level, silt and glint, and perhaps surf or ice."""
    depth = dice.field(dice.scale(6, 80), dice.between(2.2, 3.2))
    depth = -np.abs(depth) if dice.chance(0.2) else depth
    depth -= np.quantile(depth, 1 - min(dice.scale(0.03, 1.3), 1))
    distance = depth / np.abs(np.gradient(depth)).mean() / 1.5
    usual, tide, silt = _water_colour(dice), dice.scale(0.05, 2), dice.scale(0.03, 0.6)
    has_surf, surf_width, freezes = dice.chance(0.4), dice.scale(1, 6), dice.chance(0.12)
    sand = ramp(distance, -dice.between(1, 5), -0.5) * has_surf * dice.between(0.5, 1)
    land.values += sand * (SOIL * dice.between(1.8, 2.6) + 0.05 - land.values)
    land.canopy[distance > -1] = 0
    for date in range(len(land.values)):
        share = ramp(distance + tide * dice.between(-1, 1), -0.5, 0.5)
        plume = silt * ramp(dice.field(dice.scale(5, 50), 2.1), -1.5, 2)
        colour = usual + plume * (_water_colour(dice) - usual) + dice.scale(0.0003, 0.012) * (1 + 0.2 * plume)
        if has_surf:
            reach = surf_width * dice.scale(0.4, 2.5)
            foam = ramp(dice.field(dice.scale(1, 3)) + 2 - 2.2 * np.abs(distance / reach - 0.8), 0.5, 2.5)
            colour = colour + foam * dice.between(0.4, 1) * (FOAM - colour)
        if freezes and dice.chance(0.3):
            ice = ramp(dice.field(dice.scale(3, 20)) + dice.between(0, 3), 0, 0.2) * dice.between(0.2, 1)
            colour = colour + ice * (_snow_colour(dice) - colour)
            land.snow[date] = ice * share
        land.values[date] += share * (colour - land.values[date])
        land.water[date] = share * (land.snow[date] < 0.1)
        land.event[date] = np.maximum(land.event[date], land.snow[date])


def _flood(dice: Dice, land: Land) -> None:
    """Floods the low land for one to three dates."""
    first, colour = dice.rng.integers(len(land.values)), _water_colour(dice)
    height = land.height if dice.chance(0.5) else dice.field(dice.scale(5, 40), dice.between(1.8, 3))
    share, opacity = dice.scale(0.04, 0.9), min(dice.between(0.75, 1.15), 1)
    for date in range(first, min(first + dice.rng.choice([1, 1, 1, 2, 3]), len(land.values))):
        flooded = blurred(height < np.quantile(height, share), dice.between(0.3, 0.7))
        flooded *= opacity * (1 - land.canopy * dice.chance(0.4))
        land.cover(date, flooded, colour * np.exp(dice.between(0, 0.15) * dice.field(15)))
        land.water[date] = np.maximum(land.water[date], flooded)
        share *= dice.between(0.3, 1.1)


def _fire(dice: Dice, land: Land) -> None:
    """Burns or clears an area for good. It often happens on the last date, when nothing confirms it."""
    dates = len(land.values)
    first = dates - 1 if dice.chance(0.35) else dice.rng.integers(1, dates)
    area = blurred(dice.patch(dice.scale(0.06, 0.7), dice.scale(3, 30), dice.between(1.7, 3)), 0.5)
    area *= 1 - dice.between(0, 0.4) * ramp(dice.field(3), -1, 2)
    is_cut, keeps_pattern = dice.chance(0.2), dice.between(0, 1.3)
    factor = spectrum(1, 0.85, 1, dice.between(0.25, 0.65), 1, 1.4) * np.exp(
        0.08 * dice.normal(6, 1, 1) - dice.between(0, 0.1)
    )
    after = (SOIL * dice.between(0.7, 1.5) if is_cut else CHAR * dice.between(0.7, 1.4)) * np.exp(
        0.1 * dice.field(2)
    )
    for date in range(first, dates):
        scorched = land.values[date] * factor
        burnt = scorched if keeps_pattern > 0.5 else after + keeps_pattern * (scorched - after)
        land.cover(date, area, after if is_cut else burnt)
        land.event[date] *= date == first
        area = area * dice.between(0.85, 1)


def _snow_colour(dice: Dice) -> np.ndarray:
    """Draws the spectrum of snow."""
    swir = dice.between(0.04, 0.18)
    colour = spectrum(
        1, dice.between(0.95, 1.03), dice.between(0.92, 1.05), dice.between(0.78, 1), swir, 0.9 * swir
    )
    return colour * dice.between(0.5, 1)


def _snow(dice: Dice, land: Land, sun: np.ndarray) -> None:
    """Lays snow for one date or for a season. Trees stand out of it, and it melts in patches."""
    dates = len(land.values)
    length = 1 if dice.chance(0.4) else dice.rng.integers(2, max(3, 2 * dates // 3))
    first = dice.rng.integers(dates - length + 1)
    visible = land.values[first, :NIR].mean(0)
    # Where no trees are mapped, hedges and scrub show as the darker land.
    dark, bright = np.quantile(visible, [dice.between(0, 0.2), dice.between(0.3, 0.7)])
    scrub = 1 - ramp(visible, dark, bright + 1e-3)
    hidden = np.maximum(land.canopy, scrub * dice.between(0, 0.8) * dice.chance(0.6))
    hidden = np.clip(hidden * np.exp(dice.between(0, 0.4) * dice.field(dice.scale(0.7, 4), 2)), 0, 0.95)
    lasting = 0.5 * land.height + dice.field(dice.scale(1, 8), 1.5) - dice.between(0, 3) * hidden
    lasting = (lasting - lasting.mean()) / lasting.std()
    grain, relief = dice.field(dice.scale(0.7, 4), 2, dice.scale(1, 3)), dice.between(0.7, 1.8)
    hills = ramp(dice.field(dice.scale(4, 25), 2.2), -1.5, 0.5)
    for date in range(first, first + length):
        line = -4.0 if dice.chance(0.55) else dice.between(-1.5, 2.3)
        share = ramp(lasting + 0.2 * dice.field(2), line, line + dice.scale(0.2, 1))
        share *= (
            (1 - hidden ** (dice.scale(0.6, 1.6) * np.exp(0.25 * dice.field(10, 2))))
            * (1 - land.water[date])
            * min(dice.between(0.5, 2.5), 1)
        )
        # Under a low sun, hills and trees cast long shadows, which move from date to date.
        shadows = grain + dice.between(0, 1) * dice.field(dice.scale(1, 4), 2, dice.scale(1, 3))
        light = np.exp(dice.scale(0.02, 0.3) * np.minimum(shadows, 1) * ramp(hidden + 0.1, 0, 0.4))
        light *= 1 - dice.between(0, 0.6) * dice.chance(0.5) * (1 - hills)
        land.values[date] *= light * dice.between(0.6, 1.1) ** ramp(share, 0, 0.1)
        light = light * sun[date] ** relief
        # Shaded snow is lit by the blue sky.
        light = light + np.maximum(1 - light, 0) * spectrum(0.35, 0.2, 0.1, 0, 0, 0)
        land.values[date, SWIR1:] *= 1 - 0.4 * ramp(share, 0, 0.2)
        land.cover(date, share, _snow_colour(dice) * light)
        land.snow[date] = np.maximum(land.snow[date], share)
        land.event[date] = np.maximum(land.event[date], ramp(share, 0, 0.15))
