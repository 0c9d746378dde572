"""Holds the offset that each Sentinel-2 scene states against its values.

Since baseline 04.00, stored reflectance carries 1000. Distributors take it off and leave names or metadata as
they were, scene by scene. So a stated offset is a claim, which the scene's dark pixels or its neighbours in
time can refute.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Window
from hnn_cli.inputs.assets import Asset, Basis, Groups
from hnn_cli.messages import listing, note, warn
from hnn_cli.sensors.bands import scaling_of, wavelengths_nm
from hnn_cli.sensors.providers import SENTINEL_2_OFFSET, SENTINEL_2_SCALE

_ADDED = -SENTINEL_2_OFFSET / SENTINEL_2_SCALE
_DARK_SHARE, _LOWEST = 0.1, 700
"""Dark water and shadow come out a little below 1000, but a tenth of a band does not lie below 700."""
_ALIKE = _ADDED / 2
"""Two scenes are alike if their levels differ by less in every band."""
_NEIGHBOURS = 4
_SAMPLED_NM = (660, 490, 840)
"""Red is the darkest band over vegetation and blue over soil. Near-infrared is the darkest over water."""
_SPOT_REACH, _ENOUGH_PIXELS = 128, 1000


def settled(groups: Groups, window_of: Callable[[CubeInfo], Window], own_offsets: bool) -> Groups:
    """Returns the acquisitions with the offset that each really carries.

    `window_of` gives the part of a file that the run uses. If the user gives `own_offsets`, those stand in
    for Sentinel-2's. A scene that states no scale, among Sentinel-2 scenes that do, gets theirs if its values
    tell the offset.
    """
    if own_offsets:
        return [[_with_offset(row, False, Basis.OPTION) for row in rows] for rows in groups]
    claims = [index for index, rows in enumerate(groups) if any(map(_is_raised, _bands(rows)))]
    if not claims:
        return groups
    plain = [i for i, rows in enumerate(groups) if i not in claims and any(map(_is_scaled, _bands(rows)))]
    silent = [i for i, rows in enumerate(groups) if not any(map(scaling_of, _bands(rows)))]

    @cache
    def levels(index: int, wavelength: float) -> np.ndarray:
        return _levels(groups[index], wavelength, window_of)

    def is_too_dark(index: int) -> bool:
        return any(levels(index, wavelength)[0] < _LOWEST for wavelength in _SAMPLED_NM[: 1 if remote else 3])

    doubtful, remote = [*claims, *silent], any(rows[0].is_remote for rows in groups)
    if remote:
        from hnn_cli.formats.download import in_parallel

        in_parallel(is_too_dark, doubtful, "Checking offsets")
    carries = {index: False for index in doubtful if is_too_dark(index)}
    known = dict.fromkeys(plain, False) | carries

    def misfit(index: int, added: float) -> float:
        nearest = sorted(known, key=lambda other: abs(other - index))[:_NEIGHBOURS]
        steps = [[levels(index, nm) - levels(other, nm) - added for nm in _SAMPLED_NM] for other in nearest]
        return float(np.fmin.reduce([np.abs(step).max() for step in steps], initial=np.inf))

    for index in set(doubtful) - known.keys():
        if min(without := misfit(index, 0), with_it := misfit(index, _ADDED)) < _ALIKE:
            carries[index] = with_it < without
    # A scene that is all cloud tells nothing. It goes with most of those that made the same claim.
    votes = [carries[index] for index in claims if index in carries]
    usual = 2 * sum(votes) >= len(votes)
    changed = {index: carries.get(index, usual) for index in claims if not carries.get(index, usual)}
    if changed:
        _say_refuted([groups[index][0] for index in changed], is_every_scene=len(changed) == len(groups))
    changed |= {index: carries[index] for index in silent if index in carries}
    by_path = {row.path: carried for index, carried in changed.items() for row in groups[index]}
    return [
        [_with_offset(row, by_path[row.path], Basis.VALUES) if row.path in by_path else row for row in rows]
        for rows in groups
    ]


def _bands(rows: Sequence[Asset]) -> list[Band]:
    return [band for row in rows for band in row.bands]


def _is_raised(band: Band) -> bool:
    return bool(np.allclose(scaling_of(band) or 0, (SENTINEL_2_SCALE, SENTINEL_2_OFFSET), 1e-6, 0))


def _is_scaled(band: Band) -> bool:
    return bool(np.allclose(scaling_of(band) or 0, (SENTINEL_2_SCALE, 0), 1e-6, 0))


def _levels(rows: Sequence[Asset], wavelength: float, window_of: Callable[[CubeInfo], Window]) -> np.ndarray:
    """Returns the dark and the median value of the band nearest to a wavelength, or NaN if it is empty."""
    bands = [(row, index) for row in rows for index in range(len(row.bands))]
    named = tuple(replace(row.bands[index], name=row.layer or row.bands[index].name) for row, index in bands)
    distances = np.abs(wavelengths_nm(replace(rows[0].info, bands=named)) - wavelength)
    # Unnamed bands are taken in turn.
    nearest = np.nanargmin(distances) if np.isfinite(distances).any() else _SAMPLED_NM.index(wavelength)
    row, band = bands[nearest % len(bands)]
    source, part = row.image.with_bands([band]).with_dates([row.step]), window_of(row.info)
    values = np.empty(0)
    # The middle of a tile may lie off the swath.
    for down, across in product((0.5, 0.1, 0.9), repeat=2):
        spot = Window(part.top + int(down * part.rows), part.left + int(across * part.cols), 1, 1)
        block = source.read(window := spot.grown(_SPOT_REACH, part))
        values = np.append(values, block.values[~block.missing & (block.values != 0)])
        if len(values) >= _ENOUGH_PIXELS or window == part:
            break
    return np.quantile(values, (_DARK_SHARE, 0.5)) if len(values) else np.full(2, np.nan)


def _with_offset(row: Asset, carries: bool, basis: Basis) -> Asset:
    # What only a catalog claimed, and the values refute, must not become a tag of the output.
    retag = basis is Basis.VALUES and row.found_by is Basis.CATALOG
    scaling = SENTINEL_2_SCALE, SENTINEL_2_OFFSET * carries + 0.0

    def corrected(band: Band) -> Band:
        if _is_raised(band) or (basis is Basis.VALUES and scaling_of(band) is None):
            return replace(band, product_scaling=scaling, offset=0.0 if retag else band.offset)
        return band

    bands = tuple(map(corrected, row.bands))
    return row if bands == row.bands else row.based_on(basis, "offset", bands=bands)


def _say_refuted(rows: Sequence[Asset], is_every_scene: bool) -> None:
    # A name alone is often kept by those who take the offset off every scene.
    is_usual = is_every_scene and not any(band.offset for band in _bands(rows))
    scenes = listing(list(dict.fromkeys(row.scene or row.path.name for row in rows)), 2)
    (note if is_usual else warn)(
        f"An offset of {SENTINEL_2_OFFSET} is stated for {scenes}, but the values are too low to carry "
        "it, so it counts as taken off there. --offset names the dates that carry it."
    )
