"""Finds how stored values become reflectance, and holds what is stated against the clear values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.messages import Message, Text
from hnn_cli.sensors.bands import scaling_of
from hnn_cli.sensors.providers import QA_RULES, SENSORS, SENTINEL_2_OFFSET, SENTINEL_2_SCALE, QaRule, band_key
from hnn_cli.sensors.quantities import OPTICAL, Quantity, quantities

Scaling = tuple[float, float]
SENTINEL_2, _LANDSAT = "Sentinel-2", "Landsat"
_AS_STORED, _OF_SENTINEL_2 = (1.0, 0.0), (SENTINEL_2_SCALE, SENTINEL_2_OFFSET)
_LEVEL_2, _LEVEL_1 = (0.0000275, -0.2), (0.00002, -0.1)
_FAMILIES_BY_BAND = {_LANDSAT: r"s[rt]_b\d+", "MODIS": r"sur_refl_b\d+"}
_FAMILIES_BY_QA = {"landsat": _LANDSAT, "s2": SENTINEL_2, "modis": "MODIS"}
_DARK_SHARE, _WELL_BELOW = 0.02, 0.85
"""Water and shadow come out a little below the stored value of zero reflectance, but not by so much."""
_LOW_SHARE, _TOO_LOW = 0.1, 0.7
"""A tenth of a band does not lie below this share of the stored value of zero reflectance."""
_FEWEST_DARK_DATES = 0.1
"""Snow and haze brighten many dates of a series, so this share of dark ones is enough."""
_REFLECTANCES = (0.002, 1.5)
"""The bounds of a scene's typical reflectance in its brighter band."""
_LEAST_OFFSET = -0.05
"""Packing may leave a smaller offset, which tells nothing about the values."""
LEAST_DIVISOR = 100
"""So large a scale is meant to be divided by."""


class Conversion(NamedTuple):
    """Says how the bands of an index become reflectance, or something proportional to it."""

    scalings: dict[int, Scaling]
    """By the number of the band."""
    note: Text
    is_assumed: bool = False
    """Whether it rests on the values, rather than on what the input or the user states."""
    doubt: Text | None = None
    """What the user is to be warned of."""


def family_of(info: CubeInfo, rule: QaRule | None) -> str | None:
    """Returns the family of sensors that the bands or else the quality band's `rule` point to, if any."""
    families = {SENSORS[band.sensor].family for band in info.bands if band.sensor}
    names = [(band.name or "").lower() for band in info.bands]
    families = families or {
        family for family, form in _FAMILIES_BY_BAND.items() if any(re.fullmatch(form, n) for n in names)
    }
    presets = [name for name, own in QA_RULES.items() if rule and own.names == rule.names]
    families = families or {_FAMILIES_BY_QA.get(name.partition("-")[0], "") for name in presets}
    families = families - {""} or ({SENTINEL_2} if "b8a" in map(band_key, names) else set())
    return SENTINEL_2 if SENTINEL_2 in families else min(families, default=None)


def reflective_bands(info: CubeInfo) -> np.ndarray:
    """Flags the bands that count as reflectance."""
    return np.array([quantity is Quantity.REFLECTANCE for quantity in quantities(info)])


def has_sentinel_2_offset(scaling: Scaling | None) -> bool:
    """Says whether a scale and offset are those of Sentinel-2 since baseline 04.00."""
    return bool(np.allclose(scaling or 0, _OF_SENTINEL_2, 1e-6, 0))


def without_offset(band: Band, taken_off: np.ndarray) -> Band:
    """Returns a band that no longer states Sentinel-2's offset, nor one among those that are `taken_off`."""

    def left(scaling: Scaling) -> Scaling:
        is_gone = (
            has_sentinel_2_offset(scaling) or np.isclose(-taken_off * scaling[0], scaling[1], 1e-3).any()
        )
        return (scaling[0], 0.0) if is_gone else scaling

    own = band.product_scaling
    return replace(band, offset=left((band.scale, band.offset))[1], product_scaling=own and left(own))


def physical_scalings(info: CubeInfo, sample: np.ndarray, given: Sequence[float] = ()) -> tuple[Scaling, ...]:
    """Returns what turns each band into physical units, given a (pixels, bands, dates) sample of it.

    A `given` scale and offset hold for all bands but those that are known to be something else than light.
    """

    def scaling(index: int, quantity: Quantity | None) -> Scaling:
        band = info.bands[index]
        if given and quantity is not Quantity.OTHER:
            return given[0], given[1]
        return _unit(band, sample[:, index]) if quantity in OPTICAL else scaling_of(band) or _AS_STORED

    return tuple(starmap(scaling, enumerate(quantities(info))))


def conversion(
    info: CubeInfo, bands: list[int], sample: np.ndarray, rule: QaRule | None, needy: str | None
) -> Conversion:
    """Returns the conversion of some bands, or refuses if neither the input nor its values tell one.

    `sample` holds clear (pixels, bands, dates) stored values, and NaN elsewhere. `needy` names an index that
    needs true reflectance, because it is no plain ratio.
    """
    sample = np.where(sample == 0, np.nan, sample)  # Untagged nodata would pass for dark ground.
    stated = {band: scaling for band in bands if (scaling := scaling_of(info.bands[band]))}
    if len(stated) == len(bands):
        typical = _typical(_scaled(sample, stated))
        if typical < _REFLECTANCES[1] and (typical > _REFLECTANCES[0] or _is_too_low(sample, stated)):
            return _as_stated(sample, stated)
    elif stated:
        raise InputError(
            Message(
                "Only some of the bands for {index} state a scale. If it holds for all, give {reflectance}.",
                reflectance=written(next(iter(stated.values()))),
            )
        )
    units = {band: _unit(own, sample[:, band]) for band, own in enumerate(info.bands)}
    own, values = {band: units[band] for band in bands}, _scaled(sample, units)
    is_level_2 = all(re.fullmatch(r"(?i)sr_b\d", info.bands[band].name or "") for band in bands)
    is_level_2 &= set(own.values()) == {_AS_STORED} and not (values[:, bands] % 1 > 0).any()
    if is_level_2 and not _is_too_low(sample, named := dict.fromkeys(bands, _LEVEL_2)):
        return Conversion(
            named, f"{describe(named)[:-1]}, as for Landsat Collection 2 Level-2, by the names."
        )

    def flag(scaling: Scaling) -> Message:
        """Names a scaling of the physical values as one of the stored values."""
        (scale, offset), (gain, shift) = own[bands[0]], scaling
        return Message("{reflectance}", reflectance=written((scale * gain, offset * gain + shift)))

    cause = "The stated scale gives no reflectance" if stated else "Nothing states a scale"
    typical, family = _typical(values[:, bands]), family_of(info, rule)
    dark = _dark_level(values, reflective_bands(info), bands)
    name, likely, plain = _likely_product(family, typical, dark)
    if not (likely[1] and dark >= -_WELL_BELOW * likely[1] / likely[0]):
        if not needy:
            reason = "They are too dark to carry an offset" if likely[1] else f"{name} adds no offset"
            return Conversion(own, f"{cause}, so the stored values are used. {reason}.", True)
        raise InputError(
            Message("{} needs reflectance. {}: give {}, which the values suggest.", needy, cause, flag(plain))
        )
    other = f", and its Level-1 takes {written(_LEVEL_1)}" * (likely == _LEVEL_2)
    other += f", and its Level-2 takes {written(_LEVEL_2)}" * (likely == _LEVEL_1)
    text = (
        "{}, and the dark pixels lie near {:.4g}, so the values may carry an offset. "
        "Give {} if they are {}{}; give {} if they carry none."
    )
    raise InputError(Message(text, cause, dark, flag(likely), name, other, flag(plain)))


def describe(scalings: Mapping[int, Scaling], subject: str = "Reflectance") -> str:
    """Returns a sentence that gives the scalings."""
    forms = dict.fromkeys(f"stored × {scale:g} + {offset:g}" for scale, offset in scalings.values())
    return f"{subject} is {' or '.join(forms)}."


def doubt_of(sample: np.ndarray, scalings: Mapping[int, Scaling]) -> str | None:
    """Says in words that a (pixels, bands, dates) sample cannot carry these offsets, or returns None."""
    if not _is_too_low(np.where(sample == 0, np.nan, sample), scalings):
        return None
    return f"the values are too low to carry an offset of {min(offset for _, offset in scalings.values()):g}"


def _as_stated(sample: np.ndarray, stated: dict[int, Scaling]) -> Conversion:
    """Accepts a stated scaling, less Sentinel-2's offset if that is plainly gone."""
    if not (doubt := doubt_of(sample, stated)):
        return Conversion(stated, describe(stated))
    plain = _plain(_typical(sample[:, list(stated)]))
    if not all(map(has_sentinel_2_offset, stated.values())):
        text = "The input states an offset, but {}. If it was taken off already, give {reflectance}."
        raise InputError(Message(text, doubt, reflectance=written(plain)))
    stated = dict.fromkeys(stated, plain)
    return Conversion(
        stated, describe(stated), doubt=f"The input states an offset, but {doubt}, so it counts as taken off."
    )


def _likely_product(family: str | None, typical: float, dark: float) -> tuple[str, Scaling, Scaling]:
    """Returns the product whose offset the values would carry, its scaling, and the one without an offset."""
    plain = _plain(typical)
    zero_1, zero_2 = (-offset / scale for scale, offset in (_LEVEL_1, _LEVEL_2))
    if family == _LANDSAT and plain == _AS_STORED:
        return "Landsat's with only the scale applied", (1.0, _LEVEL_2[1]), plain
    if family == _LANDSAT or (family is None and dark > zero_1):
        is_level_2 = dark > 0.97 * zero_2
        name = "of Landsat Collection 2 Level-2" if is_level_2 else "of Landsat's Level-1"
        return name, _LEVEL_2 if is_level_2 else _LEVEL_1, plain
    if family in (None, SENTINEL_2):
        scale = 1.0 if plain == _AS_STORED else SENTINEL_2_SCALE
        return "of Sentinel-2 since baseline 04.00", (scale, SENTINEL_2_OFFSET), plain
    return str(family), plain, plain


def _plain(typical: float) -> Scaling:
    """Returns the usual scaling without an offset at this level: that of fractions, percent or 10,000."""
    return 1.0 if typical < _REFLECTANCES[1] else 0.01 if typical < 100 else SENTINEL_2_SCALE, 0.0


def _unit(band: Band, stored: np.ndarray) -> Scaling:
    """Returns what gives a band's physical values, but for a divisor or a scale that was applied already."""
    scale, offset = scaling_of(band) or _AS_STORED
    is_applied = np.fmax.reduce(stored, None) * scale < _REFLECTANCES[0]
    return _AS_STORED if not offset and (scale >= LEAST_DIVISOR or is_applied) else (scale, offset)


def written(scaling: Scaling) -> str:
    """Returns a scaling as the option `reflectance` takes it."""
    terms = scaling if scaling[1] else scaling[:1]
    return ",".join(np.format_float_positional(term, 7, fractional=False, trim="-") for term in terms)


def _scaled(sample: np.ndarray, scalings: Mapping[int, Scaling]) -> np.ndarray:
    return np.stack([sample[:, band] * scale + offset for band, (scale, offset) in scalings.items()], 1)


def _quantiles(values: np.ndarray, share: float) -> np.ndarray:
    """Returns a quantile of the finite values along the first axis, and NaN where there is none."""
    ranks = (share * np.isfinite(values).sum(0)).astype(int)
    return np.asarray(np.take_along_axis(np.sort(values, 0), ranks[None], 0)[0])


def _typical(values: np.ndarray) -> float:
    """Returns the median of the brightest band."""
    return float(np.fmax.reduce(_quantiles(_quantiles(values, 0.5).T, 0.5)))


def _dark_level(values: np.ndarray, is_reflective: np.ndarray, bands: list[int]) -> float:
    """Returns the level of the dark pixels in the darkest band, on the darker dates."""
    highest = np.fmax.reduce(values, (0, 2))
    # Beside digital numbers, an unnamed band of bytes may be a quality band.
    counts = is_reflective & ((highest > 255) | ~(highest[bands] > 255).any())
    counts[bands] = True
    return float(_quantiles(np.fmin.reduce(_quantiles(values[:, counts], _DARK_SHARE)), _FEWEST_DARK_DATES))


def _is_too_low(sample: np.ndarray, scalings: Mapping[int, Scaling]) -> bool:
    """Says whether some band lies well below the stored value of zero reflectance on most dates."""
    lows = _quantiles(_quantiles(sample[:, list(scalings)], _LOW_SHARE).T, 0.5)
    return any(
        scale > 0 and offset < _LEAST_OFFSET and low * scale + offset < (1 - _TOO_LOW) * offset
        for low, (scale, offset) in zip(lows, scalings.values(), strict=True)
    )
