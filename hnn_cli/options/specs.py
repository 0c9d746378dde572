"""What a user may ask of reading, of a time series and of a simulation. Free of NumPy."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import Any

from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options import values
from hnn_cli.options.formulas import BAND_RANGES

QA_PRESETS = (
    "landsat-c2", "landsat-c1-bqa", "landsat-c1-pixel-qa", "s2-scl", "s2-qa60", "s2-msk-classi", "dea-fmask",
    "fmask-classes", "hls-fmask", "modis-state", "modis-reliability", "theia-clm", "planet-udm2",
)  # fmt: skip
"""The names of the quality-band presets. `hnn_cli.sensors` defines the rule of each."""
NO_QA = "none"
QA_CHOICES = (*QA_PRESETS, NO_QA)
MOST_DILATION = 200
"""In pixels."""
_MOST_CLASSES, _LONGEST_LISTED_RUN = 2**16, 16


@dataclass(frozen=True)
class SceneOptions:
    """The options that say which part of an input to read, and which of its entries are missing or cloudy."""

    variable: str | None = None
    axes: str | None = None
    nodata: tuple[float, ...] = ()
    """These count as missing, besides the file's own nodata value."""
    masks: tuple[str, ...] = ()
    """Files, folders or globs."""
    mask_variable: str | None = None
    """The mask's variable in the mask files; without them, a variable or band of the input itself."""
    invert_mask: bool = False
    qa: str | None = None
    """One of QA_CHOICES. "none" ignores the masks that come with the input."""
    qa_bits: tuple[int, ...] = ()
    qa_classes: tuple[int, ...] = ()
    """Given bits and classes replace what a preset hides, but keep what it marks as outside the footprint."""
    dilate: int = 0
    """A radius in pixels of the image."""
    fill_outside: bool = False
    footprint: str | None = None
    """A file or variable that is nonzero where the scene is."""
    bands: tuple[str, ...] = ()
    """Names, or numbers from 1."""
    offsets: tuple[str, ...] = ()
    """Each is DATE=VALUE, FIRST..LAST=VALUE or FIRST..=VALUE."""
    hide_dates: tuple[str, ...] = ()
    """Dates that count as wholly cloudy. Each is DATE or FIRST..LAST."""
    exclude: tuple[str, ...] = ()
    """Leaves out the files of a series whose path holds this text or matches this glob."""
    align: bool = False
    """Lets the files of a series differ in extent and pixel size."""
    period: str | None = None
    bbox: str | None = None
    aoi: str | None = None
    collection: str | None = None

    def __post_init__(self) -> None:
        if not all(0 <= bit < 64 for bit in self.qa_bits):
            raise InputError(
                Message(
                    "{qa_bits} takes the numbers of bits, from 0 to 63. For whole values use {qa_classes}."
                )
            )
        if self.invert_mask and self.wants_quality:
            raise InputError(
                Message(
                    "{invert_mask} is for plain masks. For a quality band, list what to hide with "
                    "{qa_classes}."
                )
            )

    @property
    def wants_quality(self) -> bool:
        """Returns whether the masks are to be read as quality bands, by a preset, bits or classes."""
        return self.qa in QA_PRESETS or bool(self.qa_bits or self.qa_classes)


def classes(value: Any) -> tuple[int, ...]:
    """Parses classes and ranges of them, such as 3,8..10, into single classes."""
    spans = values.comma_separated(_span)(value)
    if sum(span.stop - span.start for span in spans) > _MOST_CLASSES:
        raise ValueError(f"give at most {_MOST_CLASSES:,} classes")
    return tuple(number for span in spans for number in span)


def _span(value: Any) -> range:
    first, dots, last = values.text(value).partition("..")
    low = values.integer(0)(first)
    return range(low, values.integer(low)(last if dots else first) + 1)


def as_ranges(numbers: Sequence[int]) -> tuple[int | str, ...]:
    """Returns classes as `classes` reads them, with each long run written as FIRST..LAST."""
    written: list[int | str] = []
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        written += [f"{run[0]}..{run[-1]}"] if len(run) > _LONGEST_LISTED_RUN else run
    return tuple(written)


DEKAD = "dekad"
MONTHS_IN_STEP = {"month": 1, "quarter": 3, "year": 12}
REDUCTIONS = ("median", "mean", "min", "max")


@dataclass(frozen=True)
class SeriesOptions:
    """The options that say which dates to estimate, which indices to compute, and on which grid."""

    every: str | None = None
    """The step between the dates: days such as "10d", `DEKAD`, or a key of `MONTHS_IN_STEP`."""
    at: tuple[str, ...] = ()
    """The dates, in ISO form."""
    index: tuple[str, ...] = ()
    """Each is what `formulas.Formula.of` takes."""
    index_bands: tuple[str, ...] = ()
    """Each is a key of `formulas.BAND_RANGES`, "=", and a band's name or number."""
    reflectance: tuple[float, ...] = ()
    """The scale and offset that turn stored values into reflectance."""
    composite: str | None = None
    """One of `REDUCTIONS`."""
    max_gap: str | None = None
    """Days, such as "30d"."""
    crs: str | None = None
    resolution: str | None = None
    """A number in the units of the CRS, or one of metres that ends in "m"."""


def step(value: Any) -> str:
    """Parses a step between dates into the form of `SeriesOptions.every`."""
    if named := re.fullmatch(
        r"(?:1 ?)?(week|dekad|month|quarter|year)(?:ly|al|s)?", values.text(value).lower()
    ):
        return "7d" if named[1] == "week" else named[1]
    try:
        return whole_days(value)
    except ValueError as error:
        raise ValueError(f"{error}, or week, dekad, month, quarter or year") from None


def whole_days(value: Any) -> str:
    """Parses a number of days into a text such as "10d"."""
    if not (match := re.fullmatch(r"0*([1-9]\d{0,4}) ?(d|days?)?", values.text(value).lower())):
        raise ValueError("give whole days, such as 10d")
    return f"{match[1]}d"


def pixel_size(value: Any) -> str:
    """Parses a size into the form of `SeriesOptions.resolution`."""
    written = values.text(value).lower()
    size = values.positive(re.sub(r"k?m$", "", written)) * (1000 if written.endswith("km") else 1)
    return repr(size).removesuffix(".0") + "m" * written.endswith("m")


def iso_date(value: Any) -> str:
    """Parses an ISO date, with or without a time, into ISO text in UTC."""
    try:
        date = datetime.fromisoformat(values.text(value))
        date = date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    except (ValueError, OverflowError):
        raise ValueError("give a date as YYYY-MM-DD") from None
    return date.isoformat().removesuffix("T00:00:00")


def band_choices(value: Any) -> tuple[str, ...]:
    """Parses red=3,nir=4, or the same as a mapping, into ("red=3", "nir=4")."""
    if isinstance(value, Mapping):
        value = [f"{role}={values.text(band)}" for role, band in value.items()]
    return values.comma_separated(_band_choice)(value)


def _band_choice(value: Any) -> str:
    role, _, band = values.text(value).partition("=")
    if not band.strip():
        raise ValueError("give what a band is and its name or number, such as red=3")
    return f"{values.one_of(*BAND_RANGES)(role)}={band.strip()}"


def scaling(value: Any) -> tuple[float, float]:
    """Parses SCALE or SCALE,OFFSET into both numbers."""
    scale, *offset = values.comma_separated(values.number)(value) or (0,)
    if len(offset) > 1 or not 0 < scale < 1e30 or not all(abs(each) < 1e30 for each in offset):
        raise ValueError("give SCALE or SCALE,OFFSET with a decimal point, such as 0.0001,-0.1")
    return scale, sum(offset, 0.0)


Interval = tuple[float, float]
"""Each band draws its own value uniformly from it."""


@dataclass(frozen=True)
class NoiseSpec:
    """The noise to add to bands that are scaled to [0, 1]. None turns a kind of noise off."""

    sigma: Interval | None = None
    """The standard deviation of Gaussian noise, on a 0–255 scale."""
    impulse: Interval | None = None
    """The share of pixels that become 0 or 1."""
    stripes: Interval | None = None
    """The share of columns that get an offset."""
    dead_lines: Interval | None = None
    """The share of columns that become 0."""
    stripe_offset: float = 0.25
    band_share: float = 1 / 3
    """The share of bands that each of impulses, stripes and dead lines hits."""
    clip: bool = True
    band_blur: float | None = None
    """The σ, in bands, of a Gaussian kernel that correlates the Gaussian noise and keeps its variance."""
    pixel_blur: float | None = None
    """The same, in pixels."""
    photons: float | None = None
    """The count at each band's highest value, which sets the shot noise."""
    gains: float | None = None
    """The standard deviation of each column's gain in each band."""
    slit: float | None = None
    """The share of columns with the same gain error in all bands, as dust on the slit causes."""
    slit_gain: float = 0.15
    stripe_length: Interval | None = None
    """The share of its column that each stripe covers; None is all."""
    stripe_angle: float | None = None
    """The direction of stripes, gains and dead lines, in degrees anticlockwise from the columns."""
    dead_block: int | None = None
    """The width of one block of columns that becomes 0 in adjacent bands."""


MOST_BLUR = 5
NOISE_KEYS = {
    "sigma": values.interval(values.non_negative),
    "impulse": values.interval(values.share),
    "stripes": values.interval(values.share),
    "dead_lines": values.interval(values.share),
    "stripe_offset": values.non_negative,
    "band_share": values.rate,
    "band_blur": values.up_to(MOST_BLUR),
    "pixel_blur": values.up_to(MOST_BLUR),
    "photons": values.positive,
    "gains": values.share,
    "slit": values.share,
    "slit_gain": values.share,
    "stripe_length": values.interval(values.share),
    "stripe_angle": values.up_to(180),
    "dead_block": values.integer(1),
}
"""The parser of each key in a config's `noise` section."""

_SIGMA, _SHARE = (30.0, 100.0), (0.05, 0.2)
CASES = {
    1: NoiseSpec(sigma=(75.0, 75.0)),
    2: NoiseSpec(_SIGMA),
    3: NoiseSpec(_SIGMA, impulse=_SHARE),
    4: NoiseSpec(_SIGMA, stripes=_SHARE),
    5: NoiseSpec(_SIGMA, dead_lines=_SHARE),
    6: NoiseSpec(_SIGMA, impulse=_SHARE, stripes=_SHARE, dead_lines=_SHARE),
}

GAP_KINDS = ("entries", "pixels", "stripes", "blocks", "clouds")


@dataclass(frozen=True)
class GapSpec:
    """The gaps to cut into a cube. Its `kind` is one of `GAP_KINDS`."""

    kept: float
    """The sampling rate: the share that stays observed."""
    kind: str = "entries"
    size: int | None = None
    """In pixels: the width of a stripe, the side of a block, or the typical width of a cloud."""
