"""Finds opaque white clouds with hard edges and no shadow, which the networks can take for snow.

A white patch is cloud if it does not stay in place, lies amid green land, and has no sign of snow around it.
Together these tests look at most 30 cells away, which is within the screen's margin.
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.screen.calibration import BLUE, NIR, RED, SNOW, SWIR, Cells
from hnn_cli.solvers.screen.network import wide_mean


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the rule. Reflectance is as `Calibration` scales it, and lengths are in cells."""

    bright: float = 0.14
    """A cell is bright if its blue exceeds that of its darkest date by so much."""
    brightened: float = 0.04
    """So much added blue marks a cloud's rim, or else thin snow."""
    flatness: float = 1.35
    """In a white cell, blue, red and near infrared differ by less than this factor."""
    snow_swir: float = 0.5
    """Ice absorbs shortwave infrared, so snow has less than this share of its red there."""
    snow_nir: float = 0.98
    """The same share for the near infrared, which stands in where there is no shortwave band."""
    green_ratio: float = 2.5
    """On green land, the near infrared is at least so many times the red."""
    least_green: float = 0.3
    """At least this share of the land around a cloud must be green."""
    most_snow: float = 0.1
    """The most cells with a sign of snow around a cloud, as a share of the cloud's own cells."""
    most_lasting: float = 0.5
    """The same limit for cells of its patch that are bright on an adjacent date, as melting snow is."""
    roughness: float = 0.08
    """Within a cloud, blue differs by less than this share between cells. Snow shows the land's pattern."""
    overlap: int = 12
    """A cloud is followed so far into the place where the next or the previous date is bright too."""
    rim: int = 1
    """The width of a cloud's rim."""


TUNING = Tuning()


def opaque_clouds(cells: Cells, found: np.ndarray) -> np.ndarray:
    """Flags the cells of opaque white clouds over green land, with their rims.

    `found` flags the cells that are already known to be obscured. It and the result are (dates, rows, cols).
    """
    clouds = np.zeros_like(found)
    if not cells.traits[NIR]:
        return clouds
    blue = cells.reflectance[:, BLUE]
    darkest = blue.min(0, where=cells.seen, initial=np.inf)
    bright = cells.seen & (blue > darkest + TUNING.bright)
    if not (bright & ~found).any():
        return clouds
    brightened = cells.seen & (blue > darkest + TUNING.brightened)
    patches = _passing_patches(cells, bright)
    # Two clouds that overlap each have a part of their own. What is left of melting snow has none.
    lasting = _on_adjacent_dates(bright & ~found & ~_grown(patches, TUNING.rim), cells.seen)
    fleeting = brightened & ~found & ~_on_adjacent_dates(brightened, cells.seen)
    for date in np.flatnonzero(patches.any((1, 2))).tolist():
        reflectance = cells.reflectance[date]
        core = patches[date] & ~lasting[date]
        thin_snow = fleeting[date] & ~_grown(patches[date], TUNING.rim)
        snow = thin_snow | _rough(blue[date], core) | (bright[date] & _looks_like_snow(cells, date))
        green = ~brightened[date] & (reflectance[NIR] > TUNING.green_ratio * reflectance[RED])
        kinds = np.stack([core, patches[date] & ~core, snow, green, ~patches[date]])
        # From here on, each of these is a share of the surroundings.
        cloud, staying, snow, green, land = wide_mean(kinds, cells.seen[date].astype(np.float32))
        is_snow_free = (snow < TUNING.most_snow * cloud) & (staying < TUNING.most_lasting * cloud)
        with_rim = _grown(core, TUNING.rim) & brightened[date]
        clouds[date] = with_rim & is_snow_free & (green > TUNING.least_green * land)
    return clouds


def _passing_patches(cells: Cells, bright: np.ndarray) -> np.ndarray:
    """Flags the white patches of which some part is bright on neither adjacent date."""
    # The extra cell allows for a roof or a field that shifts a little between dates.
    patches = bright & ~_grown(_on_adjacent_dates(bright, cells.seen), 1)
    for date in np.flatnonzero(patches.any((1, 2))):
        bands = cells.reflectance[date, : NIR + 1]
        white = bright[date] & (bands.max(0) < TUNING.flatness * bands.min(0))
        patches[date] &= white
        for _ in range(TUNING.overlap):
            patches[date] = _grown(patches[date], 1) & white
    return patches


def _looks_like_snow(cells: Cells, date: int) -> np.ndarray:
    """Flags the cells of a date whose infrared is as dark as snow's, or that the provider calls snow."""
    reflectance = cells.reflectance[date]
    band, share = (SWIR, TUNING.snow_swir) if cells.traits[SWIR] else (NIR, TUNING.snow_nir)
    return (reflectance[band] < share * reflectance[RED]) | cells.states[date, SNOW]


def _rough(blue: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """Flags the inner cells of patches whose blue differs much from the next cell's, down or across."""
    steps = np.abs([np.diff(blue, axis=0, append=blue[-1:]), np.diff(blue, axis=1, append=blue[:, -1:])])
    inner = ~_grown(~patches, 1)
    return inner & (steps.max(0) > TUNING.roughness * blue)


def _on_adjacent_dates(flags: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Returns whether each cell is flagged on its nearest observed date before or after."""
    result = np.zeros_like(flags)
    for dates in range(len(flags)), reversed(range(len(flags))):
        latest = np.zeros_like(flags[0])
        for date in dates:
            result[date] |= latest
            latest = flags[date] | (latest & ~seen[date])
    return result


def _grown(flags: np.ndarray, steps: int) -> np.ndarray:
    """Dilates flags by so many cells in the last two axes."""
    for _ in range(steps):
        tall = flags.copy()
        tall[..., 1:, :] |= flags[..., :-1, :]
        tall[..., :-1, :] |= flags[..., 1:, :]
        flags = tall.copy()
        flags[..., 1:] |= tall[..., :-1]
        flags[..., :-1] |= tall[..., 1:]
    return flags
