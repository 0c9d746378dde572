"""Tells reflectance and vegetation indices, which the screen knows, from other variables."""

import re
from collections.abc import Iterable
from enum import Enum, auto
from pathlib import Path

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.sensors.bands import wavelengths_nm
from hnn_cli.sensors.providers import common_name

LONGEST_REFLECTED_NM = 2600


class Quantity(Enum):
    """What a band measures, as far as screening is concerned."""

    REFLECTANCE = auto()
    VEGETATION_INDEX = auto()
    OTHER = auto()


OPTICAL = frozenset({Quantity.REFLECTANCE, Quantity.VEGETATION_INDEX})
"""What the screen was trained on."""
# Each is matched against the words of a name, in lower case and with digits and signs between them.
_WORDS = {
    Quantity.VEGETATION_INDEX: r"[gkw]?ndvi|evi|[mot]?savi|arvi|ndre|nirv|wdrvi",
    Quantity.OTHER: (
        r"lst[dn]?|sst|skt|bt|t[bs]|temp\w*|t(?:min|max|mean|avg|as\w*)|t2m|thermal|tirs?|lwir|emis\w*"
        r"|vv|vh|hh|hv|sigma|gamma|backscatter|coherence|m?ndwi|nd[mstb]i|nbr|lai|fa?par|fcover|[gn]pp|p?et"
        r"|chl\w*|turbidity|salinity|ss[sh]|sla|precip\w*|prcp|ppt|pr|tp|rain\w*|moisture|sm|swe|snow\w*"
        r"|humidity|pressure|wind\w*|[uv]10|ao[dt]|no2|so2|ch4|elevation|dem|depth|height"
    ),
    Quantity.REFLECTANCE: r"refl\w*|rrs|rhos?|[bt]oa|nbart?",
}
_UNITS_OF_LIGHT = re.compile(
    r"(?i)|[-\d.e ]+|%|percent|dn|dl|counts?|digital.*|n/?a|none|unknown"
    r"|.*less|.*refl.*|.*index|[a-z]*vi|.*sr\b.*"
)
"""No unit, or that of a reflectance, a radiance or an index."""


def quantities(info: CubeInfo, files: Iterable[Path] = ()) -> list[Quantity | None]:
    """Says what each band measures, by its name, unit and wavelength.

    Several bands are reflectance unless those say otherwise. A lone band may also be named by its
    variable or its files, and is None if nothing names it.
    """
    pairs = zip(info.bands, wavelengths_nm(info), strict=True)
    found = [_of_band(band, wavelength, info.variable) for band, wavelength in pairs]
    if len(found) > 1:
        return [quantity or Quantity.REFLECTANCE for quantity in found]
    by_files = {_of_name(path.stem) for path in files}
    return [found[0] or (by_files.pop() if len(by_files) == 1 else None)]


def _of_band(band: Band, wavelength: float, variable: str | None) -> Quantity | None:
    # Where several variables are joined, each band has the name of its own.
    named = _of_name(band.name or "") or (_of_name(variable) if variable and "," not in variable else None)
    if named is Quantity.VEGETATION_INDEX:
        return named
    if wavelength > 0:
        return Quantity.REFLECTANCE if wavelength <= LONGEST_REFLECTED_NM else Quantity.OTHER
    if not _UNITS_OF_LIGHT.fullmatch((band.unit or "").strip()):
        return Quantity.OTHER
    return named


def _of_name(name: str) -> Quantity | None:
    words = {*re.findall(r"[a-z]+", name.lower()), *re.findall(r"[a-z\d]+", name.lower())}
    for quantity, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return quantity
    return Quantity.REFLECTANCE if any(map(common_name, words)) else None
