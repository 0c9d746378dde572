"""Sorts the images of a series into acquisitions and satellite passes, and names what does not fit."""

import filecmp
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import combinations
from pathlib import Path

import numpy as np

from hnn_cli.cube.dates import date_in_tags, tiff_date
from hnn_cli.cube.grids import GridError, Placement
from hnn_cli.errors import InputError
from hnn_cli.inputs.assets import Asset, Basis, in_period
from hnn_cli.inputs.bands import Numbering, in_one_order
from hnn_cli.inputs.names import are_numbered, month_in
from hnn_cli.messages import listing, note
from hnn_cli.options.values import Period
from hnn_cli.sensors.names import band_order, natural_order
from hnn_cli.sensors.providers import band_key, measured_by

SAME_EXTENT = 0.9
"""Scenes that share this much of their extent are one tile. Neighbouring Landsat rows share far less."""
_PASS_LENGTH = timedelta(minutes=30)
"""The longest time between two tiles of one pass. A polar orbit takes about 100 minutes."""
_TWO_REFLECTANCES = ("FRE_", "SRE_"), ("nbart_", "nbar_")
"""THEIA and Digital Earth Australia ship each band twice. The first of each pair is corrected for slopes."""


def group(
    files: Sequence[Asset],
    bands: Sequence[str],
    aside: Sequence[str],
    period: Period | None,
    needed: Sequence[str],
) -> list[list[Asset]]:
    """Returns the acquisitions of several opened files in order of time, each with its rows by band.

    `bands` chooses among the files, or else inside each, where the bands `aside` are never restored.
    Bands that some dates lack are left out, if all dates have those that are `needed`.
    """
    left_out: list[str] = []
    rows = _with_layer_names(in_period(_dated(files), period))
    originals = {row.time for row in rows if _is_original(row)}
    kept = [
        row
        for row in rows
        if _is_original(row) or not (row.time in originals or (originals and _is_estimate(row)))
    ]
    rows = _leave_out(rows, kept, "written by hnn, and the originals are here too", left_out)
    for better, other in _TWO_REFLECTANCES:
        if all(any(row.layer.startswith(kind) for row in rows) for kind in (better, other)):
            unwanted = better if any(band.lower().startswith(other.lower()) for band in bands) else other
            kept = [row for row in rows if not row.layer.startswith(unwanted)]
            rows = _leave_out(rows, kept, "the other kind of reflectance; --bands chooses it", left_out)
    if any(row.layer and row.info.dtype.itemsize > 1 for row in rows):
        kept = [row for row in rows if not (len(row.bands) in (3, 4) and row.info.dtype == np.uint8)]
        rows = _leave_out(rows, kept, "pictures of 8 bits beside the bands", left_out)
    numbering = Numbering(rows)
    groups = _acquisitions(_chosen_bands(numbering.relabelled(rows), bands, aside, numbering, left_out))
    groups = _without_partial_bands(groups, needed) if needed and not bands else groups
    _check_bands(groups, numbering, left_out)
    groups = in_one_order(groups, numbering, bool(bands) and all(band.strip().isdecimal() for band in bands))
    days = Counter(f"{first:%Y-%m-%d}" for parts in passes_of(groups) if (first := groups[parts[0]][0].time))
    if shared := [day for day, count in days.items() if count > 1]:
        note(f"Several acquisitions share a day, and all are kept: {listing(shared)}.")
    return groups


def passes_of(groups: Sequence[Sequence[Asset]]) -> list[list[int]]:
    """Returns the indices of the acquisitions in each pass: of one satellite and orbit, on different tiles.

    The acquisitions come in order of time. Most passes have only one.
    """
    firsts = [first for first, *_ in groups]
    passes: list[list[int]] = []
    recent: list[list[int]] = []
    for index, row in enumerate(firsts):
        recent = [parts for parts in recent if _are_close(firsts[parts[0]].time, row.time)]
        own = next((parts for parts in recent if all(_adjoin(row, firsts[part]) for part in parts)), None)
        if own is None:
            passes.append(own := [])
            recent.append(own)
        own.append(index)
    return passes


def _are_close(one: datetime | None, other: datetime | None) -> bool:
    return one is not None and other is not None and abs(one - other) <= _PASS_LENGTH


def _adjoin(one: Asset, other: Asset) -> bool:
    is_same_orbit = one.orbit == other.orbit or not (one.orbit and other.orbit)
    return one.platform == other.platform and is_same_orbit and _lie_apart(one, other)


def _lie_apart(one: Asset, other: Asset) -> bool:
    """Says whether two images are different tiles, by their names or by their extents."""
    own, theirs = one.info, other.info
    if one.is_on_other_tile(other):
        return True
    if (own.grid, own.whole) == (theirs.grid, theirs.whole) or not (
        own.grid.transform and theirs.grid.transform
    ):
        return False
    try:
        return Placement.between(own, theirs).overlap < SAME_EXTENT
    except GridError:
        return True


def _tile_numbers(rows: Sequence[Asset]) -> list[int]:
    """Numbers the tiles among the files of each time and satellite that hold a band more than once."""
    moments, numbers = defaultdict(list), [0] * len(rows)
    for index, row in enumerate(rows):
        moments[row.time or index, row.platform].append(index)
    for indices in moments.values():
        if len({band_key(rows[index].layer) for index in indices}) == len(indices):
            continue
        tiles: list[Asset] = []
        for index in indices:
            alike = (number for number, tile in enumerate(tiles) if not _lie_apart(rows[index], tile))
            numbers[index] = next(alike, len(tiles))
            tiles += [rows[index]] * (numbers[index] == len(tiles))
    return numbers


def _is_original(row: Asset) -> bool:
    return row.found_by is not Basis.NAME or not row.is_result


def _is_estimate(row: Asset) -> bool:
    """Says whether a file is from `hnn timeseries`, and so shows a date on which nothing was acquired."""
    return '"command": "timeseries"' in row.info.tags.get("hnn_settings", "")


def _dated(files: Sequence[Asset]) -> list[Asset]:
    """Returns a row for each date of each file."""
    # One date in every name is that of the download, if the files themselves know better.
    names_differ, rows = len({file.time for file in files}) > 1, []
    for file in files:
        times = file.info.dates
        if len(times) == 1:
            stored = times[0] or date_in_tags(file.info.tags)
            is_sure = names_differ or file.found_by is not Basis.NAME
            times = ((file.time or stored) if is_sure else (stored or file.time),)
        rows += file.by_time(times)
    undated = [row.path for row in rows if row.time is None]
    if 0 < len(undated) < len(rows):
        raise InputError(
            f"{undated[0]} has no date in its name or metadata, unlike the other files. "
            "Leave it out with --exclude, or give the dates in a CSV list."
        )
    if not undated:
        return rows
    # TIFF's own tag is mostly the time of writing. It dates nothing, but it may cast doubt on the order.
    stamps = list({row.words: tiff_date(row.info.tags) for row in rows}.values())
    days = [stamp.date() for stamp in stamps if stamp]
    if len(set(days)) == len(stamps) and days != sorted(days) and rows[0].found_by is Basis.NAME:
        raise InputError(
            "The files have no dates, and TIFFTAG_DATETIME, which may be the time of writing, orders them "
            "otherwise than their names. Put the dates in the names, or in a CSV list."
        )
    note("No dates in names or metadata: the files count as evenly spaced. A CSV list can date them.")
    return rows


def _with_layer_names(rows: list[Asset]) -> list[Asset]:
    """Names bands that are not known, such as ndvi and evi, by the words that recur on most dates."""
    tiles, by_date = _tile_numbers(rows), defaultdict(list)
    rows = [row if len(row.bands) == 1 else replace(row, layer="") for row in rows]
    for index, row in enumerate(rows):
        if row.time and len(row.bands) == 1:
            by_date[row.time, row.platform, tiles[index]].append(index)
    labels: dict[int, str] = {}
    for indices in by_date.values():
        common = frozenset.intersection(*(rows[index].words for index in indices))
        labels |= {i: "_".join(sorted(rows[i].words - common)) for i in indices if not rows[i].layer}
    counts = Counter(labels.values())
    recurring = {label for label, count in counts.items() if label and 2 * count > len(by_date)}
    if len(recurring) + any(row.layer for row in rows) < 2 or 2 * counts[""] > len(by_date):
        return rows
    return [
        replace(row, layer=labels[i]) if labels.get(i) in recurring else row for i, row in enumerate(rows)
    ]


def _leave_out(rows: list[Asset], kept: list[Asset], reason: str, left_out: list[str]) -> list[Asset]:
    """Returns `kept`, and notes why the others go. The note also joins `left_out`."""
    paths = {row.path for row in kept}
    if left := list(dict.fromkeys(row.path for row in rows if row.path not in paths)):
        left_out.append(f"Left out {listing([path.name for path in left], 1)}: {reason}.")
        note(left_out[-1])
    return kept


def _chosen_bands(
    rows: list[Asset], bands: Sequence[str], aside: Sequence[str], numbering: Numbering, left_out: list[str]
) -> list[Asset]:
    stacked = {row.time for row in rows if len(row.bands) > 1}
    layers, wanted = _layers(rows), {band_key(numbering.wanted(band)): band for band in bands}
    if wanted and layers and (not stacked or wanted.keys() <= layers.keys()):
        if unknown := [band for key, band in wanted.items() if key not in layers]:
            offered = ",".join(layers.values())
            raise InputError(f"No file holds the band {unknown[0]}. Give --bands some of: {offered}.")
        return [numbering.with_common_name(row) for row in rows if band_key(row.layer) in wanted]
    kept = [row for row in rows if not (row.layer and row.time in stacked)]
    kept = _leave_out(rows, kept, "single bands beside the multi-band files; --bands chooses them", left_out)

    def chosen(row: Asset) -> Asset:
        labels = [] if row.layer else numbering.labels(row)
        own = {band_key(label): band.name for label, band in zip(labels, row.bands, strict=False) if label}
        return row.arranged([own.get(key) or band for key, band in wanted.items()], aside)

    return list(map(chosen, kept)) if wanted else kept


def _layers(rows: Sequence[Asset]) -> dict[str, str]:
    """Returns the names of the single bands, in order and by their keys."""
    return {band_key(layer): layer for layer in sorted({row.layer for row in rows} - {""}, key=band_order)}


def _acquisitions(rows: list[Asset]) -> list[list[Asset]]:
    groups = defaultdict(list)
    for row, tile in zip(rows, _tile_numbers(rows), strict=True):
        # A file with a date axis may itself hold two acquisitions of one moment.
        repeat = row.info.dates[: row.step].count(row.time)
        guess = row.platform if row.time else row.words, tile
        groups[row.time, repeat, row.scene if row.found_by is Basis.CATALOG else guess].append(row)
    parts = (part for alike in groups.values() for part in _split(alike))
    found = [sorted(part, key=lambda row: band_order(row.layer)) for part in parts]
    first = found[0][0]
    if first.time is None and first.found_by is Basis.NAME and all(month_in(each[0].words) for each in found):
        return sorted(found, key=lambda each: month_in(each[0].words))
    if first.time is None and first.found_by is Basis.NAME and are_numbered([each[0].path for each in found]):
        return sorted(found, key=lambda each: natural_order(each[0].path))
    return sorted(found, key=lambda each: each[0].time or datetime.min)


def _split(rows: list[Asset]) -> list[list[Asset]]:
    """Splits the files of one time and satellite into several acquisitions, if a band is there twice."""
    twice = [(a, b) for a, b in combinations(rows, 2) if band_key(a.layer) == band_key(b.layer)]
    for one, other in twice:
        if not _are_distinct(one, other):
            raise InputError(
                f"{one.path} and {other.path} are the same acquisition twice. Leave one out with --exclude, "
                "give it to --mask if it is a mask, or, to keep both, list the files in a CSV file."
            )
    parts = defaultdict(list)
    for row in rows:
        parts[row.words if twice else None].append(row)
    return list(parts.values())


def _are_distinct(one: Asset, other: Asset) -> bool:
    """Says whether two files of one band are two acquisitions. The names "x" and "x copy" are one."""
    # Only a name with a bare day leaves room for a second pass.
    is_vague = one.time is not None and one.time.time() == time.min and not one.platform
    named_apart = is_vague and not (one.words <= other.words or other.words <= one.words)
    listed_apart = one.found_by is not Basis.NAME and one.words != other.words
    are_local = isinstance(one.location, Path) and isinstance(other.location, Path)
    return (named_apart or listed_apart) and not (are_local and filecmp.cmp(one.path, other.path, False))


def _without_partial_bands(groups: list[list[Asset]], needed: Sequence[str]) -> list[list[Asset]]:
    """Drops the single bands that some dates lack, unless that would drop what is needed."""
    shared = set.intersection(*({band_key(row.layer) for row in rows} for rows in groups))
    kept = [[row for row in rows if band_key(row.layer) in shared] for rows in groups]
    held = {measured_by(row.layer, row.sensor) for row in kept[0]} | shared
    if not set(needed) <= held | ({"nir"} if "nir08" in held else set()):
        return groups
    if partial := [
        layer for key, layer in _layers([row for rows in groups for row in rows]).items() if key not in shared
    ]:
        note(f"Left out {listing(partial)}: some dates lack them, and the index does not need them.")
    return kept


def _check_bands(groups: list[list[Asset]], numbering: Numbering, left_out: Sequence[str]) -> None:
    """Refuses acquisitions that differ in their bands. The notes in `left_out` may explain why."""
    layers = _layers([row for rows in groups for row in rows])
    held = [{band_key(row.layer) for row in rows} for rows in groups]
    counts = [sum(len(row.bands) for row in rows) for rows in groups]
    usual = Counter(counts).most_common(1)[0][0]
    common = ",".join(layer for key, layer in layers.items() if all(key in keys for keys in held))
    for (first, *_), keys, count in zip(groups, held, counts, strict=True):
        if "" not in keys and (lacking := [layer for key, layer in layers.items() if key not in keys]):
            choose = f"choose what all dates have with --bands {common}, or " if common else ""
            raise InputError(
                f"The acquisition of {first.path} has no file for the band {listing(lacking)}, "
                f"which other dates have. Add it, {choose}leave the date out with --exclude."
                + "".join(f" {reason}" for reason in left_out)
            )
        if count == usual and "" in keys and layers:
            raise InputError(
                f"{first.path} has no band in its name, unlike the files of {','.join(layers.values())}. "
                "Choose those with --bands, or name the bands in a CSV list."
            )
        if count != usual:
            raise InputError(
                f"The band counts differ: {first.path} has {count} and {groups[counts.index(usual)][0].path} "
                f"has {usual}. {numbering.advice(groups)}, leave a file out with --exclude, "
                "or give masks to --mask."
            )
