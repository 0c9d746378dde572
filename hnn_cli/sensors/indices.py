"""Spectral indices of a cube: their formulas, and which bands they take."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hnn_cli.cube import CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.messages import Message, listing
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import SeriesOptions
from hnn_cli.sensors.bands import band_names, channels, find_band, scaling_of, wavelengths_nm
from hnn_cli.sensors.providers import COMMON_NAMES, QaRule
from hnn_cli.sensors.reflectance import Conversion, conversion, describe, doubt_of, written


class Index(NamedTuple):
    """The definition of a spectral index."""

    bands: tuple[str, ...]
    """Keys of `INDEX_BANDS`, in the order of the formula's arguments."""
    formula: Callable[..., Any]
    """Of reflectances."""
    is_ratio: bool = True
    """Whether a common scale cancels, so that stored values with no offset will do."""


def _normalised_difference(one: Any, other: Any) -> Any:
    return (one - other) / (one + other)


def _evi(nir: Any, red: Any, blue: Any) -> Any:
    """With the coefficients of MODIS (Huete et al. 2002)."""
    return 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)


INDICES: Mapping[str, Index] = {
    "ndvi": Index(("nir", "red"), _normalised_difference),
    "evi": Index(("nir", "red", "blue"), _evi, is_ratio=False),
    "ndwi": Index(("green", "nir"), _normalised_difference),
    "ndmi": Index(("nir", "swir16"), _normalised_difference),
    "nbr": Index(("nir", "swir22"), _normalised_difference),
}
INDEX_BANDS = {
    "blue": (450, 515),
    "green": (530, 590),
    "red": (630, 690),
    "nir": (790, 900),
    "swir16": (1550, 1750),
    "swir22": (2080, 2350),
}
"""The wavelengths in nm within which a band may stand for each."""


@dataclass(frozen=True)
class Indices:
    """The indices that a run is to write, matched to the bands of its input."""

    names: tuple[str, ...]
    bands: dict[str, int]
    """The band of the cube for each that the formulas name."""
    note: str
    conversion: Conversion
    """It is empty until `settled` has seen the values."""

    @classmethod
    def of(cls, info: CubeInfo, options: SeriesOptions) -> "Indices":
        """Finds the bands that the indices need, or refuses."""
        names = tuple(dict.fromkeys(options.index))
        given = dict(choice.split("=", 1) for choice in options.index_bands)
        roles = dict.fromkeys(role for name in names for role in INDICES[name].bands)
        bands = {role: _given(info, given[role]) if role in given else _found(info, role) for role in roles}
        if lacking := [role for role, band in bands.items() if band is None]:
            raise InputError(
                Message(
                    "{index} needs the bands {}, which no name or wavelength among {} tells. "
                    "If they are there, say which with {index_bands}",
                    ", ".join(lacking),
                    listing(band_names(info), 15),
                    index=",".join(names),
                    index_bands=",".join(f"{role}=N" for role in lacking),
                )
            )
        known = {role: band for role, band in bands.items() if band is not None}
        if len(set(known.values())) < len(known):
            raise InputError(
                Message("{index_bands} gives one band two meanings: name a different one for each")
            )
        if not options.reflectance:
            _require_sun(info, known.values(), _needy(names))
        used = ", ".join(f"{role} is band {band_names(info)[band]}" for role, band in known.items())
        return cls(names, known, f"For {', '.join(names)}: {used}.", Conversion({}, ""))

    def settled(
        self, info: CubeInfo, settings: Settings, sample: np.ndarray, rule: QaRule | None
    ) -> "Indices":
        """Adds the conversion to reflectance, or refuses if none is sure.

        `sample` holds clear (pixels, bands, dates) values, and `rule` is that of the quality band.
        """
        bands, options = list(self.bands.values()), settings.series
        if not options.reflectance:
            return replace(self, conversion=conversion(info, bands, sample, rule, _needy(self.names)))
        given = dict.fromkeys(bands, (options.reflectance[0], options.reflectance[1]))
        if not (doubt := doubt_of(sample, given)):
            return replace(self, conversion=Conversion(given, describe(given)))
        text = Message(
            "Much of the reflectance is negative, since {}. If it is taken off already, give {reflectance}.",
            doubt,
            reflectance=written((options.reflectance[0], 0.0)),
        )
        if settings.scene.offsets:  # It would be taken off twice.
            raise InputError(text)
        return replace(self, conversion=Conversion(given, describe(given), doubt=text))

    def values(self, stored: np.ndarray) -> np.ndarray:
        """Turns (rows, cols, bands, dates) stored values into (rows, cols, indices, dates) float32.

        An index that is not defined is NaN.
        """
        reflectance = {}
        for role, band in self.bands.items():
            scale, offset = self.conversion.scalings[band]
            # Dark water comes out a little below 0, where a ratio would have no bounds.
            reflectance[role] = np.maximum(stored[:, :, band] * scale + offset, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = [INDICES[name].formula(*map(reflectance.get, INDICES[name].bands)) for name in self.names]
        indices = np.stack(found, 2, dtype=np.float32)
        indices[np.isinf(indices)] = np.nan
        return indices

    def errors(self, stored: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Carries the bands' standard errors through the formulas, as if they were independent.

        The shapes are those of `values`.
        """
        variance, moved = np.zeros(1, np.float32), stored.copy()
        for band in self.bands.values():
            moved[:, :, band] += errors[:, :, band] / 2
            upper = self.values(moved)
            moved[:, :, band] -= errors[:, :, band]
            variance = variance + np.square(upper - self.values(moved))
            moved[:, :, band] = stored[:, :, band]
        return np.sqrt(variance)


def bands_to_find(options: SeriesOptions) -> list[str]:
    """Returns the common names of the bands that the indices need, and that the user has not pointed out."""
    given = {choice.partition("=")[0] for choice in options.index_bands}
    roles = dict.fromkeys(role for name in options.index for role in INDICES[name].bands)
    return [role for role in roles if role not in given]


def _given(info: CubeInfo, wanted: str) -> int:
    if (band := find_band(info, wanted)) is None:
        raise InputError(
            Message(
                "There is no band {} for {index_bands}. Give one of: {}.",
                wanted,
                listing(band_names(info), 15),
            )
        )
    return band


def _found(info: CubeInfo, role: str) -> int | None:
    """Finds a band by its common name, or else takes the good band whose wavelength is nearest."""
    for band, channel in enumerate(channels(info)):
        if channel and channel.common_name == role:
            return band
    centres, (low, high) = wavelengths_nm(info), INDEX_BANDS[role]
    fitting = [
        band for band, centre in enumerate(centres) if low <= centre <= high and not info.bands[band].bad
    ]
    return min(fitting, key=lambda band: abs(centres[band] - COMMON_NAMES[role]), default=None)


def _require_sun(info: CubeInfo, bands: Iterable[int], needy: str | None) -> None:
    """Refuses Landsat's Level-1, unless it has its scaling and the sun's elevation cancels."""
    level_1 = [info.bands[band] for band in bands if info.bands[band].lacks_sun]
    if not all(map(scaling_of, level_1)):
        text = (
            "Landsat's Level-1 values need each band's gain and bias for {index}. Keep the MTL files "
            "beside the scenes, or give {reflectance} if one scaling fits all bands."
        )
        raise InputError(Message(text, reflectance="SCALE,OFFSET"))
    if level_1 and needy:
        text = (
            "{} needs reflectance, and the scaling of Landsat's Level-1 leaves out the sun. Use Level-2, or "
            "divide its scale and offset by the sine of the sun's elevation: at 53°, give {reflectance}."
        )
        scale, offset = scaling_of(level_1[0]) or (1, 0)
        raise InputError(Message(text, needy, reflectance=written((scale / 0.8, offset / 0.8))))


def _needy(names: Iterable[str]) -> str | None:
    """Returns the first index that needs true reflectance."""
    return next((name for name in names if not INDICES[name].is_ratio), None)
