"""Matches the formulas of spectral indices to the bands of a cube, and computes them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.messages import Message, listing
from hnn_cli.options.config import Settings
from hnn_cli.options.formulas import BAND_RANGES, Formula
from hnn_cli.options.specs import SeriesOptions
from hnn_cli.sensors.bands import band_names, common_names, find_band, own_names, scaling_of, wavelengths_nm
from hnn_cli.sensors.providers import COMMON_NAMES, QaRule, band_key, common_name
from hnn_cli.sensors.reflectance import (
    Conversion,
    Scaling,
    conversion,
    describe,
    doubt_of,
    physical_scalings,
    reflective_bands,
    written,
)


@dataclass(frozen=True)
class Indices:
    """The indices that a run is to write, matched to the bands of its input."""

    formulas: tuple[Formula, ...]
    bands: dict[str, int]
    """The band of the cube for each name in the formulas."""
    reflective: tuple[int, ...]
    """Those of the bands that count as reflectance. The others, such as a temperature, keep their units."""
    note: str
    conversion: Conversion
    """That of the reflective bands. It is empty until `settled` has seen the values, like `units`."""
    units: tuple[Scaling, ...] = ()
    """What turns each band of the cube into physical units."""

    @classmethod
    def of(cls, info: CubeInfo, options: SeriesOptions) -> "Indices":
        """Finds the bands that the indices need, or refuses."""
        formulas = _formulas(options)
        bands = _bands_of(formulas, info, options)
        by_role = {_role(name): band for name, band in bands.items() if _role(name) in BAND_RANGES}
        if len(set(by_role.values())) < len(by_role):
            raise InputError(
                Message("{index_bands} gives one band two meanings: name a different one for each")
            )
        counted = {*by_role.values(), *np.flatnonzero(reflective_bands(info)).tolist()}
        reflective = tuple(band for band in dict.fromkeys(bands.values()) if band in counted)
        used = ", ".join(f"{name} is band {band_names(info)[band]}" for name, band in bands.items())
        note = f"For {', '.join(formula.name for formula in formulas)}: {used}."
        indices = cls(formulas, bands, reflective, note, Conversion({}, "The bands keep their units."))
        if not options.reflectance:
            _require_sun(info, reflective, indices._needy)
        return indices

    @property
    def names(self) -> tuple[str, ...]:
        """Returns the names of the indices."""
        return tuple(formula.name for formula in self.formulas)

    @property
    def _needy(self) -> str | None:
        """Returns the first index that needs true reflectance, since a common scale does not cancel in it."""
        trial = {name: np.sqrt(2.0 + band) for name, band in self.bands.items()}
        scaled = {
            name: trial[name] * (10 if band in self.reflective else 1) for name, band in self.bands.items()
        }
        with np.errstate(all="ignore"):
            for formula in self.formulas:
                if not np.isclose(formula.value(trial, np.float64), formula.value(scaled, np.float64)):
                    return formula.name
        return None

    def settled(
        self, info: CubeInfo, settings: Settings, sample: np.ndarray, rule: QaRule | None
    ) -> "Indices":
        """Adds the conversion to reflectance, or refuses if none is sure.

        `sample` holds clear (pixels, bands, dates) values, and `rule` is that of the quality band.
        """
        found = self._conversion(info, settings, sample, rule) if self.reflective else self.conversion
        return replace(self, conversion=found, units=physical_scalings(info, sample))

    def _conversion(
        self, info: CubeInfo, settings: Settings, sample: np.ndarray, rule: QaRule | None
    ) -> Conversion:
        bands, options = list(self.reflective), settings.series
        if not options.reflectance:
            return conversion(info, bands, sample, rule, self._needy)
        given = dict.fromkeys(bands, (options.reflectance[0], options.reflectance[1]))
        if not (doubt := doubt_of(sample, given)):
            return Conversion(given, describe(given))
        text = Message(
            "Much of the reflectance is negative, since {}. If it is taken off already, give {reflectance}.",
            doubt,
            reflectance=written((options.reflectance[0], 0.0)),
        )
        if settings.scene.offsets:  # It would be taken off twice.
            raise InputError(text)
        return Conversion(given, describe(given), doubt=text)

    def values(self, stored: np.ndarray) -> np.ndarray:
        """Turns (rows, cols, bands, dates) stored values into (rows, cols, indices, dates) float32.

        An index that is not defined is NaN.
        """
        physical = {}
        for name, band in self.bands.items():
            scale, offset = self.conversion.scalings.get(band, self.units[band])
            physical[name] = stored[:, :, band] * scale + offset
            if band in self.reflective:  # Dark water comes out a little below 0, where a ratio has no bounds.
                physical[name] = np.maximum(physical[name], 0)
        with np.errstate(all="ignore"):
            found = [formula.value(physical, np.float32) for formula in self.formulas]
            indices = np.stack(found, 2, dtype=np.float32)
        indices[np.isinf(indices)] = np.nan
        return indices

    def errors(self, stored: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Carries the bands' standard errors through the formulas, as if they were independent.

        The shapes are those of `values`.
        """
        variance, moved = np.zeros(1, np.float32), stored.copy()
        for band in dict.fromkeys(self.bands.values()):
            moved[:, :, band] += errors[:, :, band] / 2
            upper = self.values(moved)
            moved[:, :, band] -= errors[:, :, band]
            variance = variance + np.square(upper - self.values(moved))
            moved[:, :, band] = stored[:, :, band]
        return np.sqrt(variance)


def _formulas(options: SeriesOptions) -> tuple[Formula, ...]:
    return tuple(map(Formula.of, dict.fromkeys(options.index)))


def _role(name: str) -> str:
    """Returns the common name that a formula's name for a band stands for, or else that name."""
    common = common_name(name)
    return "rededge1" if common == "rededge" else common or name


def _pointed_out(options: SeriesOptions) -> Mapping[str, str]:
    return dict(choice.split("=", 1) for choice in options.index_bands)


def bands_to_find(options: SeriesOptions) -> list[str]:
    """Returns the names of the bands that the indices need, and that the user has not pointed out."""
    roles = dict.fromkeys(_role(name) for formula in _formulas(options) for name in formula.bands)
    return [band_key(role) for role in roles if role not in _pointed_out(options)]


def _bands_of(formulas: Iterable[Formula], info: CubeInfo, options: SeriesOptions) -> dict[str, int]:
    """Returns the band for each name in the formulas, or refuses."""
    given, offered = _pointed_out(options), listing(band_names(info), 15)
    bands = {
        name: _given(info, given[_role(name)]) if _role(name) in given else _found(info, name)
        for formula in formulas
        for name in formula.bands
    }
    lacking = list(dict.fromkeys(_role(name) for name, band in bands.items() if band is None))
    if unknown := [name for name in lacking if name not in BAND_RANGES]:
        text = "A formula of {index} names {}, which is no band. Use some of {}, or common names such as nir."
        raise InputError(Message(text, unknown[0], listing(own_names(info), 15)))
    if lacking:
        raise InputError(
            Message(
                "{index} needs the bands {}, which no name or wavelength among {} tells. "
                "If they are there, say which with {index_bands}",
                ", ".join(lacking),
                offered,
                index=",".join(formula.name for formula in formulas),
                index_bands=",".join(f"{role}=N" for role in lacking),
            )
        )
    return {name: band for name, band in bands.items() if band is not None}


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


def _found(info: CubeInfo, name: str) -> int | None:
    """Finds a band by its common name or its own, or else takes the good band whose wavelength is nearest."""
    role, measured = _role(name), common_names(info)
    if role in measured:
        return measured.index(role)
    if role not in BAND_RANGES:
        named = replace(info, bands=tuple(map(Band, own_names(info))))
        return find_band(named, name)
    centres, (low, high) = wavelengths_nm(info), BAND_RANGES[role]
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
