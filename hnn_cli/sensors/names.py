"""Tells from the name of a file, band or variable what it holds."""

import re
from collections.abc import Sequence
from enum import Enum

from hnn_cli.sensors.providers import QA_RULES, SENSORS, SIDE_LAYERS, SIDE_LAYERS_OF_BANDS, band_key


def whole_word(pattern: str) -> re.Pattern[str]:
    """Compiles a pattern that matches in any letter case, and never within a longer word."""
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", re.IGNORECASE)


_COLOURS = ("coastal", "blue", "green", "red", "rededge", "nir", "swir", "lwir", "tir", "thermal", "pan")
BAND = whole_word(
    rf"(?:(?:sr|st|toa|fre|sre|sur_refl)_)?b(?:and)?_?\d{{1,3}}a?(?:_vcid_\d)?|red_edge_?\d?"
    rf"|(?:{'|'.join(_COLOURS)})\d*"
)
PRESETS = {preset: whole_word("|".join(rule.names)) for preset, rule in QA_RULES.items()}
MASK = whole_word(
    r"(?:cloud|shadow|c)?masks?|msk|clouds?(?![-_ ](?:free|remov|masked|filled))|shadows?|cld|qai?|quality"
)
SIDE = whole_word("|".join(SIDE_LAYERS))
SIDE_OF_BANDS = whole_word(SIDE_LAYERS_OF_BANDS)
PLATFORM = re.compile(
    # In a Landsat scene ID, the path and row follow the satellite with no mark between.
    rf"(?i)(?<![a-z0-9])(?:{'|'.join(sensor.pattern for sensor in SENSORS.values())})(?=\d{{6}}|[^a-z0-9]|$)"
)
_TILE = re.compile(
    r"(?<![A-Za-z\d])(?:T?(?P<mgrs>\d\d?[C-HJ-NP-X][A-HJ-NP-Z][A-HJ-NP-V])"
    r"|L[COTEM]0\d_(?:L\w{3}_)?(?P<path>[0-2]\d\d)(?P<row>[0-2]\d\d))(?![A-Za-z\d])"
)
_RELATIVE_ORBIT = re.compile(r"(?<![A-Za-z\d])R(\d{3})(?![A-Za-z\d])")
_PERHAPS_MASK = re.compile(r"(?i)mask(?!ed)|cloud_?prob|clouds?$|quality|flag|(^|_)(scl|b?qa\d*|qc|clm)($|_)")


class Role(Enum):
    """What a layer is to a run."""

    IMAGE = "image"
    MASK = "mask"
    SIDE = "side"
    """Neither restored nor read as a mask, such as sun angles or a thumbnail."""


def role_of_layer(name: str) -> tuple[Role, str | None]:
    """Returns the role and the QA preset of a band or variable. Only a resolution may stand beside it."""
    name = re.sub(r"^_?\d+k?m_(?:\d+_days|monthly)_|_\d\dm$", "", name)
    preset = next((preset for preset, pattern in PRESETS.items() if pattern.fullmatch(name)), None)
    if preset or MASK.fullmatch(re.sub("[ _-]", "", name)):
        return Role.MASK, preset
    return Role.SIDE if SIDE.fullmatch(name) else Role.IMAGE, None


def may_be_mask(name: str) -> bool:
    """Says whether any part of a variable's name suggests a mask or a quality layer."""
    return bool(_PERHAPS_MASK.search(name))


def image_layers(names: Sequence[str]) -> list[int]:
    """Returns the indices of those bands of a file that are images, going by their names."""
    has_bands = any(map(BAND.fullmatch, names))
    return [
        index
        for index, name in enumerate(names)
        if role_of_layer(name)[0] is Role.IMAGE and not (has_bands and SIDE_OF_BANDS.fullmatch(name))
    ]


def layer_label(text: str) -> str:
    """Returns the band in the name of a stack's layer, which may also hold the whole name of its scene."""
    matches = [match for pattern in (BAND, SIDE, *PRESETS.values()) for match in pattern.finditer(text)]
    if matches:
        return max(matches, key=lambda match: match.end())[0]
    return "".join(re.findall(r"[^\W_]+", text)[-1:])


def band_in(text: str) -> str:
    """Returns the last name of a band within a text, or an empty text."""
    return "".join(BAND.findall(text)[-1:])


def preset_in(text: str) -> str | None:
    """Returns the QA preset whose band is named within a text."""
    return next((preset for preset, pattern in PRESETS.items() if pattern.search(text)), None)


def platform_in(text: str) -> str:
    """Returns the first satellite that is named within a text, in capitals, or an empty text."""
    return match[0].upper() if (match := PLATFORM.search(text)) else ""


def tile_in(text: str) -> tuple[str, str]:
    """Returns the tile and orbit in a scene's name: Sentinel-2's, or Landsat's path and row, and its path."""
    tile = [None, *_TILE.finditer(text)][-1]
    if tile and tile["path"]:
        return tile["path"] + tile["row"], tile["path"]
    return tile["mgrs"].lstrip("0") if tile else "", "".join(_RELATIVE_ORBIT.findall(text)[-1:])


def natural_order(text: object) -> list[tuple[int, str]]:
    """Returns a key that sorts t2 before t10."""
    parts = re.split(r"(\d+)", str(text).lower())
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def band_order(band: str) -> tuple[int, list[tuple[int, str]], str]:
    """Returns a key that sorts numbered bands first, then colours by wavelength, then the rest."""
    key = band_key(band)
    colour = re.sub(r"[\d_]", "", key)
    rank = -1 if re.match(r"b\d", key) else _COLOURS.index(colour) if colour in _COLOURS else len(_COLOURS)
    return rank, natural_order(key), band
