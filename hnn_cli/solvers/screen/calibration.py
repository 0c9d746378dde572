"""Turns the stored values of any sensor into the networks' input: four reflectances, in 2 × 2 cells."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import halved, zero_missing
from hnn_cli.solvers.numerics import nan_quantile


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the calibration.

    The networks were trained on simulated series that were scaled with them, so a change needs new weights.
    """

    clear_share: float = 0.25
    """Even without a mask, a pixel is assumed to be clear on at least this share of its dates."""
    dark_share: float = 0.02
    """The quantile of the land that counts as black."""
    bright_share: float = 0.95
    """The quantile that counts as the brightest land."""
    bright_land: float = 0.35
    """The brightest land is scaled to this, about the near-infrared reflectance of vegetation or sand."""
    reflectance_range: tuple[float, float] = -0.015, 1.6
    """Reflectance above the black level is clipped to this range, so that a wild value is merely bright."""
    other_unit: int = 50
    """A band so many times as far above black as the median band is not reflectance. Infrared can pass 12."""
    plausible_index: tuple[float, float] = 0.05, 1.2
    """Values count as a vegetation index if their largest magnitude lies in this range."""
    usual_index: tuple[float, float] = 0.3, 0.8
    """Any other variable that falls under cloud is scaled to this range."""
    upward_odds: int = 3
    """An unnamed single band counts as reflectance if upward spikes outweigh downward ones by this factor."""
    index_brightness: float = 0.15
    """With this b, an index v enters as the red b·(1 − v) and near infrared b·(1 + v), whose NDVI is v."""


TUNING = Tuning()
ROLES = {"blue": (400, 700, 480), "red": (600, 700, 660), "nir": (720, 1000, 850), "swir": (1500, 2400, 1610)}
"""The lowest, highest and best wavelength of each input, in nanometres."""
BLUE, RED, NIR, SWIR = range(len(ROLES))
SEEN, MASKED, SNOW, WATER = range(4)
INDEX_SCALES = 1.0, 1e-4
"""The factors by which products turn their stored values into an index."""
FEWEST_DATES = 4
"""With fewer, most dates have a neighbour on one side only."""
FEWEST_PIXELS, MOST_PIXELS = 16, 2500
"""A date counts if the sample has the first number of its pixels. The second limits the sample."""


@dataclass(frozen=True)
class Calibration:
    """Maps a scene's bands to the four `ROLES`, as `gains × values[bands] + offsets`.

    Those three arrays are (roles,), and `days` is (dates,).
    """

    bands: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    traits: np.ndarray
    """Six flags for the networks: whether each role's wavelength is known, an index, and a single band."""
    days: np.ndarray

    def reflectance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scales the (dates, roles, rows, cols) values of the chosen bands to reflectance.

        Returns the reflectance, which is 0 where any band is missing, and the (dates, rows, cols) flags of
        where none is.
        """
        gains, offsets = (each.astype(np.float32)[:, None, None] for each in (self.gains, self.offsets))
        scaled = np.clip(values.astype(np.float32, copy=False) * gains + offsets, *TUNING.reflectance_range)
        seen = ~np.isnan(scaled).any(1)
        return zero_missing(scaled) * seen[:, None], seen


def calibrate(
    sample: np.ndarray, days: np.ndarray, wavelengths: np.ndarray, falls_under_cloud: bool | None = False
) -> Calibration | None:
    """Chooses the bands to screen by, and finds their scale and their black level.

    Args:
        sample: (pixels, bands, dates) values from all over the scene, NaN where not observed.
        days: The (dates,) time of each date in days, in any order.
        wavelengths: The (bands,) wavelengths in nanometres, NaN where unknown.
        falls_under_cloud: Whether clouds lower the values, as with a vegetation index or a temperature. Only
            the first band is then used. With None, the direction of that band's spikes decides.

    Returns:
        The calibration, or None if too few dates were observed to judge any of them.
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
    land = nan_quantile(sample[:, usable], TUNING.clear_share).T.astype(np.float64)
    dark, middle, bright = (nan_quantile(land, q) for q in (TUNING.dark_share, 0.5, TUNING.bright_share))
    chosen, known = _by_wavelength(wavelengths[usable])
    if not known.any():
        chosen = _by_brightness(middle - dark.min())
    bands = usable[chosen]
    black, top = dark[chosen].min(), bright[chosen].max()
    gain = TUNING.bright_land / ((top - black) or abs(top) or 1.0)
    traits = np.array([*known, False, len(set(bands)) == 1], np.float32)
    return Calibration(bands, np.full(len(ROLES), gain), np.full(len(ROLES), -gain * black), traits, days)


def _spikes_upward(values: np.ndarray, days: np.ndarray) -> bool:
    """Returns whether one band's (pixels, dates) values spike upward, as reflectance does under cloud."""
    series = values[:, np.argsort(days, kind="stable")].astype(np.float64)
    seen = np.isfinite(series)
    run, pixel = series[seen], np.nonzero(seen)[0]
    spikes = run[1:-1] - np.median([run[:-2], run[1:-1], run[2:]], 0)
    # Between two cloudy dates a clear one is a spike too, but it lies near the pixel's usual value.
    unusual = (run - nan_quantile(series, 0.5)[pixel])[1:-1]
    votes = (spikes * unusual**2)[pixel[2:] == pixel[:-2]]
    return bool(votes[votes > 0].sum() > -TUNING.upward_odds * votes[votes < 0].sum())


def _by_wavelength(wavelengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the band nearest to each role, and whether it lies in the role's range of wavelengths."""
    low, high, best = np.array(list(ROLES.values())).T
    distance = np.nan_to_num(np.abs(np.log(wavelengths / best[:, None])), nan=np.inf)
    fits = (low[:, None] <= wavelengths) & (wavelengths <= high[:, None])
    chosen = (distance + ~fits).argmin(1)
    known = fits.any(1)
    known[BLUE] &= chosen[BLUE] != chosen[RED]
    return chosen, known


def _by_brightness(levels: np.ndarray) -> np.ndarray:
    """Guesses the roles of unnamed bands: on land, visible bands are darkest and infrared ones brightest."""
    order = np.argsort(levels, kind="stable")
    usual = max(np.median(levels), levels[order[min(1, len(order) - 1)]])
    order = order[levels[order] <= TUNING.other_unit * usual]
    return order[[0, (len(order) - 1) // 2, -1, -1]]


def _of_index(values: np.ndarray, band: int, days: np.ndarray) -> Calibration:
    """Returns the calibration of one band that clouds lower, from its (pixels, dates) values."""
    low, high = (
        float(nan_quantile(values.ravel(), q)) for q in (1 - TUNING.bright_share, TUNING.bright_share)
    )
    (least, most), (bottom, top) = TUNING.plausible_index, TUNING.usual_index
    fitting = [scale for scale in INDEX_SCALES if least <= max(abs(low), abs(high)) * scale <= most]
    gain = fitting[0] if fitting else (top - bottom) / ((high - low) or 1.0)
    offset = 0.0 if fitting else top - gain * high
    signs = TUNING.index_brightness * np.array([-1, -1, 1, 1])
    traits = np.array([0] * len(ROLES) + [1, 1], np.float32)
    offsets = TUNING.index_brightness + signs * offset
    return Calibration(np.full(len(ROLES), band), signs * gain, offsets, traits, days)


class Rows(Protocol):
    """A (rows, cols, bands, dates) cube of floats that gives a few rows at a time, such as an array."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Returns the shape of the whole."""

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Cells:
    """Holds a series averaged over cells of 2 × 2 pixels, with the dates first and in order of time."""

    reflectance: np.ndarray
    """The (dates, roles, rows, cols) means, which are 0 where a cell was not observed."""
    states: np.ndarray
    """The (dates, 4, rows, cols) flags: observed, masked, and the provider's snow and water."""
    days: np.ndarray
    traits: np.ndarray
    """The flags of `Calibration.traits`."""
    observed: np.ndarray | None = None
    """The (rows, cols, dates) flags of the pixels that have a value, with the dates as they were given."""

    @classmethod
    def of(
        cls,
        values: Rows,
        masked: np.ndarray,
        surface: tuple[np.ndarray, ...],
        calibration: Calibration,
        backend: Backend,
    ) -> "Cells":
        """Averages the observed pixels of each cell. The arguments are those of `find_clouds`."""
        observed = np.empty(masked.shape, bool)
        order, masked = np.argsort(calibration.days, kind="stable"), halved(masked)
        reflectance = np.empty((len(order), len(calibration.bands), *masked.shape[:2]), np.float32)
        states = np.zeros((len(order), 4, *masked.shape[:2]), bool)

        def average(rows: slice) -> None:
            strip = values[pixels := slice(2 * rows.start, 2 * rows.stop)]
            finite = np.isfinite(strip)
            finite.any(2, out=observed[pixels])
            strip, finite = (array.take(calibration.bands, 2) for array in (strip, finite))
            with np.errstate(invalid="ignore", over="ignore"):
                means = halved(zero_missing(strip)) / halved(finite.view(np.uint8))
                means = np.ascontiguousarray(means.transpose(3, 2, 0, 1))[order]
                reflectance[:, :, rows], states[:, SEEN, rows] = calibration.reflectance(means)

        backend.map(average, backend.spans(len(masked), math.prod(values.shape[1:])))
        states[:, MASKED] = np.moveaxis(masked, 2, 0)[order] & ~states[:, SEEN]
        for state, flags in zip((SNOW, WATER), surface, strict=False):
            if flags.any():
                states[:, state] = np.moveaxis(halved(flags), 2, 0)[order] & states[:, SEEN]
        return cls(reflectance, states, calibration.days[order], calibration.traits, observed)

    @property
    def seen(self) -> np.ndarray:
        """Returns the (dates, rows, cols) flags of the cells that were observed."""
        return self.states[:, SEEN]

    @cached_property
    def dates_seen(self) -> list[int]:
        """Lists the dates on which any cell was observed."""
        return np.flatnonzero(self.seen.any((1, 2))).tolist()

    def coarser(self) -> "Cells":
        """Returns the series averaged over blocks of 2 × 2 cells."""
        counts = block_sums(self.states.view(np.uint8))
        states = counts > 0
        states[:, MASKED] &= ~states[:, SEEN]
        reflectance = block_sums(self.reflectance) / np.maximum(counts[:, SEEN, None], 1)
        return Cells(reflectance, states, self.days, self.traits)


def block_sums(images: np.ndarray) -> np.ndarray:
    """Sums blocks of 2 × 2 in the last two axes."""
    return halved(images, (-2, -1))


def repeated(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Enlarges images from the grid of `block_sums` to the rows and columns that end `shape`."""
    return images.repeat(2, -1).repeat(2, -2)[..., : shape[-2], : shape[-1]]
