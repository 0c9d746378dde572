"""Matches the bands of a series by what they measure: B5 is near-infrared here and red edge there."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hnn_cli.cube import Band
from hnn_cli.cube.dates import without_date
from hnn_cli.errors import InputError
from hnn_cli.inputs.assets import Asset, required_band
from hnn_cli.messages import listing, note, warn
from hnn_cli.sensors.bands import stated_nm, with_common_names
from hnn_cli.sensors.names import band_in, natural_order
from hnn_cli.sensors.providers import SENSORS, band_key, common_name, measured_by

_NEAR_INFRARED = {"nir", "nir08"}
_SAME_WAVELENGTH = 0.04
"""The centres of one band differ by less than this share between sensors: near-infrared is 835 or 865 nm."""


class Numbering:
    """Gives each part of the spectrum one label in a series, by the sensor that `SENSORS` lists first."""

    def __init__(self, rows: Sequence[Asset]) -> None:
        names = defaultdict(set)
        for row in rows:
            for name in filter(None, _names(row)):
                names[row.sensor].add(name)
        self._leader = next((sensor for sensor in SENSORS if sensor in names), None)
        # Files that hold a number which their sensor lacks, such as B8A of Landsat, were renumbered already.
        self._tables = {
            sensor: sensor
            for sensor, held in names.items()
            if sensor and not _numbers(self._leader) - _numbers(sensor) & set(map(band_key, held))
        }
        meanings = [{self._exact(sensor, name) for name in held} for sensor, held in names.items()]
        self._has_one_nir = not any(held >= _NEAR_INFRARED for held in meanings)
        # Where one sensor has two near-infrared bands and another only the narrow one, that is the match.
        self._has_narrow_nir = all("nir08" in held for held in meanings) and not all(
            "nir" in held for held in meanings
        )
        self._labels: dict[str, str] = {}
        for sensor in sorted(names, key=lambda sensor: (sensor != self._leader, sensor or "")):
            for name in sorted(names[sensor], key=lambda name: (natural_order(name), name)):
                self._labels.setdefault(self._meaning(sensor, name), self._as_leader(sensor, name))
        # With no sensor known, a number has the meaning on which all likely sensors agree.
        unknown = () if self._leader else tuple(map(Band, sorted(names[None])))
        self._agreed = {
            band.name: band.common_name
            for band in with_common_names(replace(rows[0].info, bands=unknown)).bands
        }
        for number, common in self._agreed.items():
            if number and common:
                self._labels.setdefault(self._meaning(None, common), number)

    def with_common_name(self, row: Asset) -> Asset:
        """Returns the file of a single band, which keeps what it measures when the others are dropped."""
        bands = tuple(replace(band, common_name=self._agreed.get(row.layer)) for band in row.file.info.bands)
        return row.showing(replace(row.file, info=replace(row.file.info, bands=bands)), row.chosen)

    def meanings(self, row: Asset) -> tuple[str, ...]:
        """Returns the common name of each band, where one is known, and else its name in one spelling."""
        return tuple(self._meaning(row.sensor, name) for name in _names(row))

    def labels(self, row: Asset) -> list[str]:
        """Returns the series' label of each band, or an empty text for one whose name tells nothing."""
        pairs = ((name, name and self._labels[self._meaning(row.sensor, name)]) for name in _names(row))
        return [name if band_key(label) == band_key(name) else label for name, label in pairs]

    def wanted(self, name: str) -> str:
        """Returns the label of a band that the user names."""
        is_narrow = self._has_narrow_nir and common_name(name) == "nir"
        label = self._labels.get(self._meaning(self._leader, "nir08" if is_narrow else name), name)
        is_other_number = re.match(r"b\d", band_key(name)) and re.match(r"b\d", band_key(label))
        return name if is_other_number else label

    def relabelled(self, rows: Sequence[Asset]) -> list[Asset]:
        """Gives the files of single bands the series' labels, and says what was matched across sensors."""
        if len(families := sorted({SENSORS[row.sensor].family for row in rows if row.sensor})) > 1:
            warn(
                f"The series joins {' and '.join(families)}, whose sensors are not calibrated alike, and "
                "their difference may show in the fills. --exclude leaves one of them out."
            )
        changes, labelled = set(), []
        for row in rows:
            pairs = zip(_names(row), labels := self.labels(row), strict=True)
            changes |= {f"{row.platform} {old} as {new}".strip() for old, new in pairs if old != new}
            is_changed = row.layer and labels[0] != row.layer
            labelled.append(replace(row, layer=labels[0], sensor=self._leader) if is_changed else row)
        if changes:
            listed = listing(sorted(sorted(changes), key=natural_order))
            note(f"Bands are matched across sensors, by what they measure: {listed}.")
        return labelled

    def advice(self, groups: Sequence[Sequence[Asset]]) -> str:
        """Says how to choose the bands that all acquisitions have."""
        labels = (
            [label for row in rows for label in ([row.layer] if row.layer else self.labels(row))]
            for rows in groups
        )
        held = [{band_key(label): label for label in own if label} for own in labels]
        if shared := [label for key, label in held[0].items() if all(key in own for own in held)]:
            return f"Choose what all dates have with --bands {shlex.quote(','.join(shared))}"
        return "Choose bands by number with --bands"

    def _meaning(self, sensor: str | None, name: str) -> str:
        exact = self._exact(sensor, name)
        return "nir" if self._has_one_nir and exact in _NEAR_INFRARED else exact

    def _exact(self, sensor: str | None, name: str) -> str:
        table = self._tables.get(sensor or "", self._leader)
        return measured_by(name, table) or band_key(name)

    def _as_leader(self, sensor: str | None, name: str) -> str:
        if not self._leader or self._exact(self._leader, name) == (exact := self._exact(sensor, name)):
            return name
        numbers = SENSORS[self._leader].bands.items()
        return next((number.upper() for number, channel in numbers if channel.common_name == exact), exact)


def in_one_order(groups: list[list[Asset]], numbering: Numbering, by_position: bool) -> list[list[Asset]]:
    """Puts the bands inside multi-band files into one order, and refuses files whose bands differ.

    With `by_position`, those are joined all the same, with a warning.
    """
    stacks = [first for first, *others in groups if not (others or first.layer)]
    meanings = {row.path: numbering.meanings(row) for row in stacks}
    if not (counts := Counter(meanings.values())):
        return groups
    usual = max(counts, key=lambda names: (sum(map(bool, names)), counts[names]))
    model = next(row for row in stacks if meanings[row.path] == usual)
    # Names that no two files share, such as january and february, may well be those of the dates.
    uses = Counter(name for names in meanings.values() for name in set(names) if name)
    has_wavelengths = np.isfinite(stated_nm(model.info)).any()
    are_bands = has_wavelengths or any(count > 1 or band_in(name) for name, count in uses.items())
    orders, doubts = {}, []
    for row in {row.path: row for row in stacks}.values():
        own = meanings[row.path]
        if own != usual and sorted(own) == sorted(set(usual)) and all(own):
            orders[row.path] = [row.chosen[own.index(meaning)] for meaning in usual]
        elif odd := _odd_band(row, model, list(map(_may_be_one, own, usual))):
            if are_bands and not by_position:
                advice = numbering.advice(groups)
                raise InputError(
                    f"The band names differ: {odd}. {advice}, or leave the file out with --exclude."
                )
            doubts.append(odd)
    if doubts:
        warn(f"Bands are joined by position, though {doubts[0]}.")
    return [
        [row.showing(row.file, orders[row.path]) if row.path in orders else row for row in rows]
        for rows in groups
    ]


def order_named(groups: Sequence[Sequence[Asset]], bands: Sequence[str]) -> list[int]:
    """Returns the indices of a series' chosen bands, in the order in which `bands` names them."""
    numbering, rows = Numbering([row for rows in groups for row in rows]), groups[-1]
    labels, order = [band_key(label) for row in rows for label in numbering.labels(row)], []
    common = [band.common_name for row in rows for band in row.bands]
    for band in bands:
        with suppress(InputError, ValueError):  # A quality band may be named, and is not among them.
            if (key := band_key(numbering.wanted(band))) in labels:
                order.append(labels.index(key))
            elif common_name(band) and common_name(band) in common:
                order.append(common.index(common_name(band)))
            else:
                order.append(rows[0].chosen.index(required_band(rows[0].file.info, band, rows[0].path)))
    return list(dict.fromkeys([*order, *range(len(labels))]))


def _odd_band(row: Asset, model: Asset, names_fit: Sequence[bool]) -> str | None:
    """Describes the first band that is not the model's. Stated wavelengths count for more than names."""
    own, usual = stated_nm(row.info), stated_nm(model.info)
    for index, fits in enumerate(names_fit):
        is_stated = np.isfinite(ratio := own[index] / usual[index])
        if abs(ratio - 1) < _SAME_WAVELENGTH if is_stated else fits:
            continue
        one, other = (
            f"{nm[index]:g} nm" if is_stated else f"{each.platform} {_names(each)[index]}".strip()
            for each, nm in ((row, own), (model, usual))
        )
        return f"band {index + 1} is {one} in {row.path} and {other} in {model.path}"
    return None


def _names(row: Asset) -> list[str]:
    """Returns what each band's name says of its content: nothing, for Band 3, a date or a scene's ID."""

    def telling(name: str, number: int) -> str:
        text = without_date(name).strip(" _-")
        band = text if common_name(text) else band_in(text)
        if band and not band.lower().startswith("band"):
            return band
        is_counter = re.search(rf"(?<!\d)0*({number}|{number - 1})$", text)
        return "" if is_counter or re.search(r"\d{3}", text) or text.lower() in ("band", "layer") else text

    if row.layer:
        return [row.layer]
    unnamed = band_in(row.info.variable or "") if len(row.bands) == 1 else ""
    return [telling(band.name or unnamed, number) for number, band in enumerate(row.bands, 1)]


def _may_be_one(first: str, second: str) -> bool:
    """Says whether two meanings can be one band: B4 may be red, unless a known sensor has made it another."""
    one, other = (set(re.findall(r"[^\W_]+", meaning)) for meaning in (first, second))
    if one <= other or other <= one or {first, second} == _NEAR_INFRARED:
        return True
    return any(
        number in sensor.bands and _may_be_one(sensor.bands[number].common_name, name)
        for number, name in ((first, second), (second, first))
        if common_name(name)
        for sensor in SENSORS.values()
    )


def _numbers(sensor: str | None) -> set[str]:
    return set(SENSORS[sensor].bands) if sensor else set()
