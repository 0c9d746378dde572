"""Guesses from the path of a file what it holds: its date, satellite, tile and band, and its role."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from hnn_cli.cube.dates import (
    AmbiguousDateError,
    parse_dates,
    sensing_date,
    split_date,
    without_date,
    year_last_date,
)
from hnn_cli.errors import InputError
from hnn_cli.formats.table import names_a_format
from hnn_cli.inputs.assets import Asset, Basis, absolute, common_folder
from hnn_cli.locations import Location, name_of
from hnn_cli.sensors.names import (
    BAND,
    MASK,
    PLATFORM,
    PRESETS,
    SIDE,
    SIDE_OF_BANDS,
    Role,
    platform_in,
    preset_in,
    tile_in,
    whole_word,
)
from hnn_cli.sensors.providers import product_in

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_RESOLUTION = whole_word(r"r?(\d\d)m|(?<=clm_)r(\d)")


def read_names(locations: Sequence[Location], among: Sequence[Path] = ()) -> list[Asset]:
    """Returns an asset for each file, from its path below the folder that all files share.

    A word that all `locations` and `among` have, as in cloud_2020.tif, does not make a file a mask.
    """
    paths = [name_of(location) for location in locations]
    root = common_folder([*paths, *among])
    texts = [_relative_text(path, root) for path in (*paths, *among)]
    shared = frozenset.intersection(*map(words_in, texts))
    texts = texts[: len(paths)]
    rows = [_asset(*named, shared) for named in zip(locations, texts, _dates(paths, texts), strict=True)]
    if not any(row.layer for row in rows):
        return rows

    def is_side(row: Asset) -> bool:
        is_unnamed = row.role is Role.IMAGE and not row.layer
        return is_unnamed and any(map(SIDE_OF_BANDS.fullmatch, row.words - shared))

    return [replace(row, role=Role.SIDE) if is_side(row) else row for row in rows]


def finest(rows: Sequence[Asset]) -> list[Asset]:
    """Drops the coarser copies of layers that come at several resolutions."""
    best: dict[object, float] = {}
    for row in rows:
        key = row.time, row.layer, row.words
        best[key] = min(row.resolution, best.get(key, row.resolution))
    return [row for row in rows if row.resolution == best[row.time, row.layer, row.words]]


def are_numbered(paths: Sequence[Path]) -> bool:
    """Says whether the paths differ in their numbers and satellites alone."""
    return len({re.sub(r"\d+", "0", PLATFORM.sub("", str(path))) for path in paths}) == 1


def month_in(words: frozenset[str]) -> int:
    """Returns the number of the one month that is named among the words, in English, or else 0."""
    found = {number for number, name in enumerate(_MONTHS, 1) if words & {name, name[:3], name[:4]}}
    return found.pop() if len(found) == 1 else 0


def words_in(text: str) -> frozenset[str]:
    """Returns the runs of letters and digits in a text, in lower case."""
    return frozenset(re.findall(r"[^\W_]+", text.lower()))


def _relative_text(path: Path, root: Path) -> str:
    relative = absolute(path).relative_to(root)
    # ENVI files need no suffix, and the dots in such names as HLS.S30.T15SWD.2023153 separate words.
    return (relative.with_suffix("") if names_a_format(relative) else relative).as_posix()


def _dates(paths: Sequence[Path], texts: Sequence[str]) -> list[datetime | None]:
    """Takes a date that is marked as that of sensing, or else that in the file's name, or in its folders."""
    year_first = [
        sensing_date(text) or split_date(path.name)[0] or split_date(text)[0]
        for path, text in zip(paths, texts, strict=True)
    ]
    if any(year_first):
        return _varying_dates(paths, texts) or year_first
    # In folders such as 2020/03/15, the year may lie above the folder that the files share.
    if len(set(nested := [split_date(absolute(path).as_posix())[0] for path in paths])) > 1:
        return nested
    spelt = [year_last_date(text) or "" for text in texts]
    try:
        year_last = parse_dates(spelt) if any(spelt) else []
    except AmbiguousDateError as error:
        raise InputError(
            f"The date {error} in a file name can be read day first or month first. "
            "List the files with their dates, as YYYY-MM-DD, in a CSV file."
        ) from None
    return (
        year_last
        if any(year_last)
        else [split_date(text, months=True)[0] or _named_month(text) for text in texts]
    )


def _named_month(text: str) -> datetime | None:
    """Returns the first day of a month that is written as Mar2020, 2020_march or 03-2020."""
    parts = frozenset(re.findall(r"[a-z]+|\d+", text.lower()))
    years = [int(part) for part in parts if re.fullmatch(r"19[6-9]\d|20\d\d", part)]
    numbered = re.search(r"(?<!\d)(0[1-9]|1[0-2])[-_.](19|20)\d\d(?!\d)", text)
    month = month_in(parts) or (int(numbered[1]) if numbered else 0)
    return datetime(years[0], month, 1) if month and len(years) == 1 else None


def _varying_dates(paths: Sequence[Path], texts: Sequence[str]) -> list[datetime | None]:
    """Returns the second dates of names that all lead with one date, such as that of an export.

    It returns none for providers' IDs, whose second date is that of processing.
    """
    firsts, rests = zip(*(split_date(path.name) for path in paths), strict=True)
    if len(set(firsts)) > 1 or any(map(platform_in, texts)):
        return []
    others = [
        split_date(rest)[0] or split_date(text.rpartition("/")[0])[0]
        for rest, text in zip(rests, texts, strict=True)
    ]
    return others if all(others) and len({date.date() for date in others if date}) > 1 else []


def _asset(location: Location, text: str, time: datetime | None, shared: frozenset[str]) -> Asset:
    folders, _, name = text.rpartition("/")
    stem, folders = without_date(name), without_date(folders)

    def last(pattern: re.Pattern[str], unshared: bool = False) -> re.Match[str] | None:
        matches = [*pattern.finditer(folders), *pattern.finditer(stem)][::-1]
        return next((match for match in matches if not (unshared and words_in(match[0]) <= shared)), None)

    qa = preset_in(stem) or preset_in(folders)
    product = product_in(absolute(name_of(location)).as_posix())
    is_by_product = product is not None and product.qa is not None and qa == "hls-fmask"
    mask = last(MASK, unshared=True) or (last(PRESETS[qa], unshared=True) if qa else None)
    band, resolution, (tile, orbit) = last(BAND), last(_RESOLUTION), tile_in(text)
    layer = band[0] if band else ""
    return Asset(
        location,
        Role.SIDE if last(SIDE, unshared=True) else Role.MASK if mask else Role.IMAGE,
        layer,
        time=time,
        scene=_RESOLUTION.sub("", name).replace(mask[0] if mask else layer, "").strip("_-. ") or folders,
        platform=platform_in(f"{stem} {folders}"),
        product=product,
        tile=tile,
        orbit=orbit,
        resolution=int(resolution[1] or resolution[2]) if resolution else 0,
        qa=product.qa if product and is_by_product else qa,
        basis={"qa": Basis.PRODUCT if is_by_product else Basis.NAME} if qa else {},
        words=words_in(_RESOLUTION.sub("", f"{folders} {stem}")) - words_in(layer),
    )
