"""Reads the area that `--bbox` and `--aoi` ask for, and crops an input to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hnn_cli.cube import Window
from hnn_cli.cube.grids import pixel_area
from hnn_cli.cube.region import Region, may_be_in_degrees
from hnn_cli.errors import InputError
from hnn_cli.formats.vectors import read_features
from hnn_cli.inputs.assets import Asset
from hnn_cli.inputs.stack import Frame
from hnn_cli.locations.urls import locate
from hnn_cli.masking.atlas import Atlas
from hnn_cli.messages import note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import parse_bbox


@dataclass(frozen=True)
class Area(Region):
    """A region that chooses among the files of an input, and crops them."""

    def select(self, images: Sequence[Asset]) -> list[Asset]:
        """Returns the opened images that the area meets, and refuses those without a place on Earth."""
        keys = [(row.info.whole, row.info.grid.crs, row.info.grid.transform) for row in images]
        grids = dict(zip(keys, images, strict=True))
        for row in grids.values():
            self._require_place(row)
        if not all(row.info.grid.crs for row in images):
            note("The input has no CRS, so its coordinates count as longitudes and latitudes.")
        meeting = {key for key, row in grids.items() if self.touches(row.info)}
        if not (kept := [row for row, key in zip(images, keys, strict=True) if key in meeting]):
            raise self.missed(images[0].info, images[0].path)
        if left := len(images) - len(kept):
            note(f"Left out {left} of {len(images)} files, which {self.option} misses.")
        return kept

    def crop(self, frame: Frame) -> Frame:
        """Narrows a frame to the pixels that the area touches."""
        window, outside = self.pixels(frame.whole)
        self._tell(window, frame)
        return replace(frame, window=window, outside_area=outside)

    def crop_around(self, frame: Frame, may_pack: bool) -> tuple[Frame, Atlas]:
        """Narrows a frame to the features and the land around them, for a table."""
        atlas = Atlas.around(self.zones(frame.whole), frame.window, may_pack)
        self._tell(atlas.crop, frame)
        self.warn_of_empty(atlas.zones)
        return replace(frame, window=atlas.crop, patches=atlas.patches), atlas

    def _tell(self, window: Window, frame: Frame) -> None:
        note(
            f"{self.option} keeps {window.rows} × {window.cols} of {frame.whole.rows} × {frame.whole.cols} "
            f"pixels, from row {window.top} and col {window.left}."
        )

    def _require_place(self, row: Asset) -> None:
        info = row.info
        if not (info.grid.transform and pixel_area(info) > 0):
            raise InputError(
                f"{self.option} needs a map grid, and {row.path} has none. Georeference it with gdalwarp."
            )
        if not (info.grid.crs or may_be_in_degrees(info)):
            raise InputError(
                f"{self.option} needs a CRS, and {row.path} has none. Give it one with gdal_edit -a_srs."
            )


def read_area(options: SceneOptions) -> Area:
    """Returns the box of `--bbox`, the features of `--aoi`, or their parts in the box."""
    box = None if options.bbox is None else parse_bbox(options.bbox)
    if options.aoi is None:
        return Area.of(box, None)
    location = locate(options.aoi)
    return Area.of(box, read_features(location), f"--aoi {location}")
