"""What a user may ask of a simulation: the kinds of noise and gaps, and the paper's six noise cases."""

from dataclasses import dataclass

from hnn_cli.options import values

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
