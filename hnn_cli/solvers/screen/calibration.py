"""Turns the stored values of any sensor into the four reflectances that the classifier was trained on."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.interpolate import zero_missing
from hnn_cli.solvers.problem import nan_quantile

ROLES = {"blue": (400, 700, 480), "red": (600, 700, 660), "nir": (720, 1000, 850), "swir": (1500, 2400, 1610)}
"""The lowest, highest and best wavelength of each input, in nanometres."""
BLUE, RED, NIR, SWIR = range(len(ROLES))
FEWEST_DATES = 4
"""With fewer, most dates have a neighbour on one side only."""
FEWEST_PIXELS, MOST_PIXELS = 16, 2500
CLEAR_SHARE = 0.25
"""Even with no mask, a pixel is taken to be clear on at least this share of its dates."""
DARK_SHARE, BRIGHT_SHARE = 0.02, 0.95
BRIGHT_LAND = 0.35
"""About the near-infrared reflectance of vegetation or sand. The brightest land is scaled to it."""
LOWEST, HIGHEST = -0.015, 1.6
"""Reflectance above the black level is clipped to this range, so that a wild value is only a bright one."""
OTHER_UNIT = 50
"""A band so many times the median band's height above black is no reflectance. Infrared can pass 12."""
INDEX_SCALES = 1.0, 1e-4
"""What products multiply their stored values by, to give an index."""
PLAUSIBLE_INDEX, USUAL_INDEX = (0.05, 1.2), (0.3, 0.8)
"""The largest magnitude that an index may have, and the range to which any other variable is brought."""
UPWARD_ODDS = 3
"""A lone band with no name is more often an index or a temperature than a reflectance."""
INDEX_BRIGHTNESS = 0.15
"""An index v enters as the red b·(1 − v) and the near infrared b·(1 + v), whose NDVI it is."""


@dataclass(frozen=True)
class Calibration:
    """Each of the `ROLES` is `gains × values[bands] + offsets`."""

    bands: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    traits: np.ndarray
    """For each role, 1 if a band is known to have its wavelength; then 1 for an index, and 1 for one band."""
    days: np.ndarray

    def reflectance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scales the chosen bands, given as (dates, roles, rows, cols).

        Returns them with 0 in the cells that lack any, and the (dates, rows, cols) flags of the others.
        """
        gains, offsets = (each.astype(np.float32)[:, None, None] for each in (self.gains, self.offsets))
        scaled = np.clip(values.astype(np.float32, copy=False) * gains + offsets, LOWEST, HIGHEST)
        seen = ~np.isnan(scaled).any(1)
        return zero_missing(scaled) * seen[:, None], seen


def calibrate(
    sample: np.ndarray,
    days: np.ndarray,
    wavelengths: np.ndarray,
    falls_under_cloud: bool | None = False,
) -> Calibration | None:
    """Chooses the bands to screen by, and finds their scale and their black level.

    Args:
        sample: (pixels, bands, dates) from all over the scene, NaN where not observed.
        days: (dates,), in any order.
        wavelengths: (bands,) in nanometres, NaN where unknown.
        falls_under_cloud: The values are a vegetation index or a temperature. The first band is then used.
            With None, the spikes of that band decide.

    Returns:
        None if too few dates were observed to judge any of them.
    """
    if len(sample) > MOST_PIXELS:
        sample = sample[np.random.default_rng(0).choice(len(sample), MOST_PIXELS, replace=False)]
    dates_seen = (np.isfinite(sample).sum(0) >= min(FEWEST_PIXELS, len(sample))).sum(1)
    varies = np.fmax.reduce(sample, (0, 2)) > np.fmin.reduce(sample, (0, 2))
    usable = np.flatnonzero((dates_seen >= FEWEST_DATES) & varies)
    if not len(usable):
        return None
    if falls_under_cloud or (falls_under_cloud is None and not _spikes_upward(sample[:, usable[0]], days)):
        return _of_index(sample[:, usable[0]], usable[0], days)
    # A low quantile in time leaves out clouds, and the quantiles in space leave out wild values.
    land = nan_quantile(sample[:, usable], CLEAR_SHARE).T.astype(np.float64)
    dark, middle, bright = (nan_quantile(land, share) for share in (DARK_SHARE, 0.5, BRIGHT_SHARE))
    chosen, known = _by_wavelength(wavelengths[usable])
    if not known.any():
        chosen = _by_brightness(middle - dark.min())
    bands = usable[chosen]
    black, top = dark[chosen].min(), bright[chosen].max()
    gain = BRIGHT_LAND / ((top - black) or abs(top) or 1.0)
    traits = np.array([*known, False, len(set(bands)) == 1], np.float32)
    return Calibration(bands, np.full(len(ROLES), gain), np.full(len(ROLES), -gain * black), traits, days)


def _spikes_upward(values: np.ndarray, days: np.ndarray) -> bool:
    """Says whether the (pixels, dates) of one band stand out upward, as a reflectance does under cloud."""
    series = values[:, np.argsort(days, kind="stable")].astype(np.float64)
    seen = np.isfinite(series)
    run, pixel = series[seen], np.nonzero(seen)[0]
    spikes = run[1:-1] - np.median([run[:-2], run[1:-1], run[2:]], 0)
    # Between two cloudy dates a clear one is a spike too, but it lies near the pixel's usual value.
    unusual = (run - nan_quantile(series, 0.5)[pixel])[1:-1]
    votes = (spikes * unusual**2)[pixel[2:] == pixel[:-2]]
    return bool(votes[votes > 0].sum() > -UPWARD_ODDS * votes[votes < 0].sum())


def _by_wavelength(wavelengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives each role the band nearest to it, and says whether that band lies in the role's range."""
    low, high, best = np.array(list(ROLES.values())).T
    distance = np.nan_to_num(np.abs(np.log(wavelengths / best[:, None])), nan=np.inf)
    fits = (low[:, None] <= wavelengths) & (wavelengths <= high[:, None])
    chosen = (distance + ~fits).argmin(1)
    known = fits.any(1)
    known[BLUE] &= chosen[BLUE] != chosen[RED]
    return chosen, known


def _by_brightness(levels: np.ndarray) -> np.ndarray:
    """Guesses the roles of unnamed bands: on land, the visible are darkest and the infrared brightest."""
    order = np.argsort(levels, kind="stable")
    order = order[levels[order] <= OTHER_UNIT * max(np.median(levels), levels[order[min(1, len(order) - 1)]])]
    return order[[0, (len(order) - 1) // 2, -1, -1]]


def _of_index(values: np.ndarray, band: int, days: np.ndarray) -> Calibration:
    low, high = (float(nan_quantile(values.ravel(), share)) for share in (1 - BRIGHT_SHARE, BRIGHT_SHARE))
    largest = max(abs(low), abs(high))
    fitting = [s for s in INDEX_SCALES if PLAUSIBLE_INDEX[0] <= largest * s <= PLAUSIBLE_INDEX[1]]
    gain = fitting[0] if fitting else (USUAL_INDEX[1] - USUAL_INDEX[0]) / ((high - low) or 1.0)
    offset = 0.0 if fitting else USUAL_INDEX[1] - gain * high
    signs = INDEX_BRIGHTNESS * np.array([-1, -1, 1, 1])
    traits = np.array([0] * len(ROLES) + [1, 1], np.float32)
    return Calibration(
        np.full(len(ROLES), band), signs * gain, INDEX_BRIGHTNESS + signs * offset, traits, days
    )
