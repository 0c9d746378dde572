"""What the bands of a cube measure, as far as its metadata and their names tell."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.sensors.providers import COMMON_NAMES, SENSORS, Channel, band_key, common_name

_NM_PER_UNIT = {
    r"nm|nanomet(er|re)s?": 1.0,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1e3,
    r"mm|millimet(er|re)s?": 1e6,
    r"cm|centimet(er|re)s?": 1e7,
    r"m|met(er|re)s?": 1e9,
    r"angstroms?|å": 0.1,
}
_WAVENUMBER = r"wavenumbers?|cm\^?-1|1/cm"
# Optical and thermal bands lie in this range of micrometres, so that numbers without a unit still tell.
_OPTICAL_UM = (0.2, 20.0)
# Sensors agree on a band if their centres are this close, as a ratio. Green is 560 nm and red 660 nm.
_ALIKE = 1.06


def wavelengths_nm(info: CubeInfo) -> np.ndarray:
    """Returns each band's centre, as stated or else by its name. It is NaN where neither tells."""
    named = [channel.centre_nm if channel else np.nan for channel in channels(info)]
    stated = stated_nm(info)
    return np.where(np.isfinite(stated), stated, named)


def channels(info: CubeInfo) -> list[Channel | None]:
    """Returns what each band measures by its name. A number counts only if all likely sensors agree on it."""
    likely = _likely_sensors(info)
    found = [_channel(band, [band.sensor] if band.sensor else likely) for band in info.bands]
    # Digital Earth Australia's Sentinel-2 has swir_2 and swir_3, and two near-infrared bands.
    names = [(band.name or "").lower() for band in info.bands]
    if any(re.search(r"swir_?3$|^nbart?_(nir_\d|red_edge)", name) for name in names):
        swir16 = Channel("swir16", COMMON_NAMES["swir16"])
        found = [
            swir16 if re.search("swir_?2$", name) else own for name, own in zip(names, found, strict=True)
        ]
    return found


def reflectance_scaling(info: CubeInfo) -> list[tuple[float, float] | None]:
    """Returns `scaling_of` each band."""
    return [scaling_of(band) for band in info.bands]


def scaling_of(band: Band) -> tuple[float, float] | None:
    """Returns a band's scale and offset, from its product or else its metadata. None if neither has any."""
    return band.product_scaling or (
        None if (band.scale, band.offset) == (1, 0) else (band.scale, band.offset)
    )


def is_packed_alike(bands: Sequence[Band]) -> bool:
    """Says whether the bands are tagged with one scale and offset."""
    return len({(band.scale, band.offset) for band in bands}) == 1


def stated_nm(info: CubeInfo) -> np.ndarray:
    """Returns the wavelengths in the metadata. It is NaN where there is none, or its unit is not known."""
    stated = np.array([band.wavelength or np.nan for band in info.bands], float)
    stated[stated <= 0] = np.nan
    unit = (info.wavelength_unit or "").strip().lower()
    if re.fullmatch(_WAVENUMBER, unit):
        return 1e7 / stated
    factors = [factor for pattern, factor in _NM_PER_UNIT.items() if re.fullmatch(pattern, unit)]
    known = stated[np.isfinite(stated)]
    # Band numbers are often stored in the place of wavelengths.
    if unit in ("", "unknown") and not np.array_equal(known, np.arange(1, len(known) + 1)):
        low, high = _OPTICAL_UM
        factors = [f for f in (1.0, 1e3) if ((low <= known * f / 1e3) & (known * f / 1e3 <= high)).all()]
    return stated * (factors[0] if factors else np.nan)


def _likely_sensors(info: CubeInfo) -> list[str]:
    """Returns the sensors that have every numbered band, and spell their numbers that way."""
    names = [band.name.lower() for band in info.bands if band.name and re.match(r"b\d", band_key(band.name))]
    keys = set(map(band_key, names))
    fitting = [key for key, sensor in SENSORS.items() if keys <= sensor.bands.keys()]
    # Many programs call the layers of any file Band1, Band2 and so on.
    if any(name.startswith("band") for name in names):
        return []
    for spelling, sensors in (
        ("sur_refl", ("modis",)),
        ("s[rt]_", ("oli", "tm")),
        ("[fs]re_", ("msi",)),
        (r"b0\d", ("msi", "hls-s30", "hls-l30")),
    ):
        if any(re.match(spelling, name) for name in names):
            fitting = [key for key in fitting if key in sensors]
            break
    # Landsat's band 8 is panchromatic, on a grid of its own, and is not stacked with the others.
    if "b8" in keys and len(keys) > 1:
        fitting = [key for key in fitting if SENSORS[key].bands["b8"].common_name != "pan"]
    return fitting


def _channel(band: Band, sensors: list[str]) -> Channel | None:
    if common := common_name(band.name or "", band.sensor):
        return Channel(common, COMMON_NAMES[common])
    found = [SENSORS[sensor].bands.get(band_key(band.name or "")) for sensor in sensors]
    centres = [channel.centre_nm for channel in found if channel]
    if centres and all(found) and max(centres) < _ALIKE * min(centres):
        return found[0]
    return Channel(band.common_name, COMMON_NAMES[band.common_name]) if band.common_name else None


def common_names(info: CubeInfo) -> list[str | None]:
    """Returns what each band measures, such as "red", where that is known."""
    return [channel.common_name if channel else None for channel in channels(info)]


def with_common_names(info: CubeInfo) -> CubeInfo:
    """Returns a cube whose bands keep what they measure, also when the others are dropped."""
    pairs = zip(info.bands, common_names(info), strict=True)
    return replace(info, bands=tuple(replace(band, common_name=name) for band, name in pairs))


def band_names(info: CubeInfo) -> list[str]:
    """Returns each band's name, or its number from 1 if it has none."""
    return [band.name or str(number) for number, band in enumerate(info.bands, 1)]


def own_names(info: CubeInfo) -> list[str]:
    """Returns what formulas and tables call the bands.

    One with no name is its variable, or b1, b2 and so on.
    """
    variable = info.variable if len(info.bands) == 1 else None
    return [band.name or variable or f"b{number}" for number, band in enumerate(info.bands, 1)]


def find_band(info: CubeInfo, wanted: str) -> int | None:
    """Returns the index of a band given by its name, however it is spelt, or by its number from 1."""
    names = [band.name or "" for band in info.bands]
    keys = [band_key(name) for name in names]
    if wanted in names:
        return names.index(wanted)
    if wanted.strip() and band_key(wanted) in keys:
        return keys.index(band_key(wanted))
    return int(wanted) - 1 if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(names) else None
