"""Decides which acquisitions each mask belongs to."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from hnn_cli.cube import CubeInfo
from hnn_cli.cube.axes import describe_shape
from hnn_cli.cube.dates import date_in_tags
from hnn_cli.cube.grids import GridError, Placement, describe_grid
from hnn_cli.errors import InputError
from hnn_cli.inputs.assets import Asset, Basis
from hnn_cli.inputs.names import are_numbered
from hnn_cli.inputs.stack import Frame
from hnn_cli.sensors.names import natural_order
from hnn_cli.sensors.providers import QA_RULES


class Pairing:
    """Pairs opened masks with the acquisitions of a frame, and refuses those that do not fit."""

    def __init__(self, frame: Frame, option: str = "mask") -> None:
        """`option` is what messages call the masks: "mask" or "footprint"."""
        self._groups, self._info, self._option = frame.groups, frame.whole, option
        self._images = [first for first, *_ in frame.groups]
        self._has_dates = all(image.time for image in self._images)
        self._is_files = len({image.path for image in self._images}) > 1

    def rows(self, masks: Sequence[Asset]) -> tuple[list[Asset], str]:
        """Returns a row for each mask and acquisition, and how they were paired in words that end a sentence.

        A mask goes with the item or the file that it is known to belong to, or else by date, or by order.
        """
        is_aligned = [self._placement(mask, self._info).is_same for mask in masks]
        dated: list[Asset] = []
        loose: list[Asset] = []
        rows, is_by_date = [], False
        for mask in masks:
            if not (scope := [index for index, group in enumerate(self._groups) if _may_own(group, mask)]):
                continue
            mask = self._shaped(mask, len(scope))
            own, times = mask.info.dates, [self._images[index].time for index in scope]
            if len(own) > 1 and self._has_dates and list(own) == times:
                rows += _linked(mask, enumerate(scope))
            elif len(own) > 1 and not (self._has_dates and all(own)):
                self._require(len(own) == len(scope), mask)
                rows += _linked(mask, enumerate(scope if all(own) else self._as_stored(scope)))
            elif len(own) == 1 and (mask.partner or mask.found_by is Basis.CATALOG):
                rows += _linked(mask, ((0, index) for index in scope))
                is_by_date |= mask.found_by is Basis.CATALOG
            else:
                (dated if self._has_dates and all(_times(mask)) else loose).append(mask)
        by_date = self._by_likeness(dated)
        if len(dated) == 1 and len(dated[0].info.dates) == 1 and not by_date:
            loose.append(dated.pop())
        rows += by_date + self._without_dates(loose)
        covered = {row.index for row in rows} - {None}
        if covered or dated:
            self._require_every_date(
                [image for index, image in enumerate(self._images) if index not in covered]
            )
        self._require_cover(rows)
        how = ", paired by date" if by_date or is_by_date else ", one for each date"
        how = "" if len(self._images) == 1 else how if covered else ", the same on every date"
        return rows, how + ", aligned by georeferencing" * (not all(is_aligned))

    def _placement(self, mask: Asset, info: CubeInfo) -> Placement:
        try:
            return Placement.between(mask.info, info)
        except GridError as error:
            other_way = ", or the input's order with --axes" * bool(info.variable and not info.grid.transform)
            raise InputError(
                f"The {self._option} {mask.path} {error}. Give --{self._option} one on the input's "
                f"grid{other_way}."
            ) from None

    def _require_cover(self, rows: Sequence[Asset]) -> None:
        pairs = {
            (row.path, row.layer, image.path): (row, image)
            for row in rows
            for group in (self._groups if row.index is None else [self._groups[row.index]])
            for image in group
        }
        for mask, image in pairs.values():
            if not self._placement(mask, image.info).is_covered:
                raise InputError(
                    f"The {self._option} {mask.path} does not cover {image.path}: by shape and transform, "
                    f"its grid is {describe_grid(mask.info)}, not {describe_grid(image.info)}. "
                    f"Give --{self._option} one that does."
                )

    def _require(self, fits: bool, mask: Asset) -> None:
        if fits:
            return
        own, wanted = (
            describe_shape([cube.rows, cube.cols, *(length for length in cube.shape[2:] if length > 1)])
            for cube in (mask.info, self._info)
        )
        presets = [name for name, rule in QA_RULES.items() if len(rule.layers) == len(mask.bands)]
        raise InputError(
            f"The {self._option} {mask.path} has the shape {own} and the input {wanted}. "
            f"Give --{self._option} one layer, one for each date, or the input's full shape."
            + "".join(f" For one layer a class, add --qa {name}." for name in presets)
        )

    def _require_every_date(self, lacking: Sequence[Asset]) -> None:
        if lacking:
            first = lacking[0]
            which = f"{first.time:%Y-%m-%d} ({first.path})" if first.time else str(first.path)
            more = f", nor for {len(lacking) - 1} more" * (len(lacking) > 1)
            way_out = ", or leave the date out with --exclude" * self._is_files
            raise InputError(f"There is no mask for {which}{more}. Give one with --{self._option}{way_out}.")

    def _shaped(self, mask: Asset, dates: int) -> Asset:
        """Tells by their number whether a mask's layers are bands or dates, as most formats cannot say."""
        bands, steps = mask.info.shape[2:]
        are_dates = steps == 1 and bands == dates > 1
        are_bands = bands == dates == 1 and steps == len(self._info.bands) > 1
        if are_dates or are_bands:
            return mask.showing(mask.image.transposed())
        self._require(bands in (1, len(self._info.bands)), mask)
        return mask

    def _as_stored(self, indices: Iterable[int]) -> list[int]:
        """Sorts acquisitions as their file stores them, which is the order of a mask that has no dates."""

        def place(index: int) -> int:
            image = self._images[index]
            return int(image.image.layers[0, image.step]) if len(image.info.dates) > 1 else 0

        return sorted(indices, key=place)

    def _by_likeness(self, masks: Sequence[Asset]) -> list[Asset]:
        """Gives each mask to the images of its day that are most like it. Several on one image add up."""
        by_day, offers = defaultdict(list), defaultdict(list)
        for index, image in enumerate(self._images):
            by_day[image.time and image.time.date()].append(index)
        for mask in masks:
            for step, time in enumerate(_times(mask)):
                indices = by_day.get(None) or by_day[time and time.date()]
                scores = {index: _likeness(mask, time, self._images[index]) for index in indices}
                best = max(scores.values(), default=None)
                for index in (index for index, score in scores.items() if score == best):
                    offers[index].append((scores[index][:3], replace(mask, step=step, index=index)))
        # A mask of the day's other acquisition, whose image is not here, yields to the image's own.
        return [row for own in offers.values() for score, row in own if score == max(s for s, _ in own)]

    def _without_dates(self, masks: list[Asset]) -> list[Asset]:
        """Pairs single layers that have no date to go by: a sequence, or a few that hold on every date."""
        paths, count = [mask.path for mask in masks], len(self._images)
        is_sequence = are_numbered(paths) or all(mask.time for mask in masks)
        if min(len(masks), count) < 2 or not (is_sequence or len(masks) == count):
            return masks
        if self._is_files:
            rows = [] if self._images[0].time else self._by_likeness(masks)
            if rows and len({row.path for row in rows}) == len(rows):
                return rows
            raise InputError(
                f"Masks such as {paths[0]} cannot be paired with the images by date or name. Put the "
                'dates in the names given to --mask, or pair the files in a CSV list headed "file,date,mask".'
            )
        if len(masks) != count:
            raise InputError(
                f"There are {len(masks)} masks for {count} dates, and no dates to pair them by. "
                "Give --mask one for each date."
            )
        if all(mask.time for mask in masks):
            masks = sorted(masks, key=lambda mask: str(mask.time))
        elif is_sequence:
            masks = sorted(masks, key=lambda mask: natural_order(mask.path))
        return [replace(mask, index=i) for mask, i in zip(masks, self._as_stored(range(count)), strict=True)]


def _may_own(group: Sequence[Asset], mask: Asset) -> bool:
    if mask.found_by is Basis.CATALOG:
        return group[0].scene == mask.scene
    return mask.partner is None or any(row.path == mask.partner for row in group)


def _linked(mask: Asset, links: Iterable[tuple[int, int]]) -> list[Asset]:
    return [replace(mask, step=step, index=index) for step, index in links]


def _times(mask: Asset) -> Sequence[datetime | None]:
    dates = mask.info.dates
    return dates if len(dates) > 1 else [mask.time or dates[0] or date_in_tags(mask.info.tags)]


def _likeness(mask: Asset, time: datetime | None, image: Asset) -> tuple[bool, bool, bool, int]:
    """Scores a pair by place, then by time, then by satellite, then by the parts that their names share."""

    def parts(row: Asset) -> set[str]:
        return {part.lstrip("0") for word in row.words for part in re.findall(r"\d+|\D+", word)}

    return (
        _lies_on(mask, image),
        time == image.time,
        mask.platform == image.platform,
        len(parts(mask) & parts(image)),
    )


def _lies_on(mask: Asset, image: Asset) -> bool:
    """Says whether a mask covers an image. The tiles of one pass share a date, and each has its own mask."""
    own, other = mask.info, image.info
    if mask.is_on_other_tile(image):
        return False
    try:
        return (own.grid, own.whole) == (other.grid, other.whole) or Placement.between(own, other).is_covered
    except GridError:
        return False
