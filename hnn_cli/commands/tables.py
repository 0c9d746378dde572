"""The files of a run whose output is a table by feature."""

from collections.abc import Mapping
from pathlib import Path

from hnn_cli.commands.report.features import FeatureCurves, write_csv
from hnn_cli.cube.zones import Zones
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.target import Target
from hnn_cli.engine.zonal import TableMaker
from hnn_cli.formats import Outputs
from hnn_cli.formats.writing import write_errors
from hnn_cli.inputs import Input
from hnn_cli.options.config import Settings


def zones_of(opened: Input, target: Target) -> Zones:
    """Returns the features' pixels on the output's grid. Without --aoi, the scene is one feature."""
    if not (opened.area and opened.atlas):
        return Zones.whole(target.info.whole)
    return opened.area.zones(target.info) if target.regridding else opened.atlas.zones


class TableWriter:
    """Collects a result's windows into the table, and writes it with its `extras`: its errors and preview."""

    def __init__(
        self, opened: Input, path: Path, extras: Mapping[str, Path], settings: Settings, target: Target
    ) -> None:
        zones, self._dates = zones_of(opened, target), target.info.dates
        self._path = path
        self._errors_path, self._preview_path = extras.get("uncertainty"), extras.get("preview")
        self._attributes = opened.area.attributes if opened.area else {}
        self._order = range(len(target.info.bands)) if target.indices else opened.band_order
        self._maker = TableMaker(zones, target, settings.with_uncertainty)
        bands = settings.preview_bands
        self._curves = FeatureCurves(opened.scene, zones, target, bands) if self._preview_path else None

    def claim(self, outputs: Outputs) -> None:
        """Claims the CSV files."""
        for path in filter(None, (self._path, self._errors_path)):
            outputs.claim(path)

    def take(self, piece: Piece) -> None:
        """Adds one window of the engine's result."""
        self._maker.take(piece)
        if self._curves:
            self._curves.take(piece)

    def save(self, outputs: Outputs) -> None:
        """Writes the files."""
        table = self._maker.table(self._attributes, self._order)
        for path, columns in (self._path, table.columns), (self._errors_path, table.errors | table.support):
            if path:
                staged = outputs.stage(path)
                with write_errors(path, staged.parent):
                    write_csv(staged, table.attributes, self._dates, columns)
        if self._curves and self._preview_path:
            self._curves.save(outputs.stage(self._preview_path), table, self._order)
