"""Carries out `hnn info`: reports an input's headers, and counts its entries window by window."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.commands.report.scores import date_cell
from hnn_cli.cube import CubeInfo
from hnn_cli.cube.windows import windows
from hnn_cli.engine.series import TOO_FEW_DATES, calibrate_screen, read_lattice, read_screened
from hnn_cli.errors import InputError
from hnn_cli.inputs import open_input
from hnn_cli.masking.diagnose import Diagnosis
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import Text, advance
from hnn_cli.options.config import Settings


@dataclass(frozen=True)
class Counts:
    """Counts entries. Each is observed, to fill or outside, and the missing ones are among the last two."""

    missing: int
    observed: int
    to_fill: int
    outside: int
    screened: int | None = None
    """Those among the observed ones that look like cloud, if screening was asked for."""

    @property
    def entries(self) -> int:
        """Returns the number of all entries."""
        return self.observed + self.to_fill + self.outside


@dataclass(frozen=True)
class Description:
    """Holds what `hnn info` says of one input."""

    name: str
    info: CubeInfo
    total: Counts
    by_date: tuple[Counts, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def describe(name: str, inputs: Sequence[str], settings: Settings, series: bool) -> Description:
    """Describes an input. One with several dates is read as decloud would read it, with its own masks."""
    doubts = []
    try:
        scene = open_input(inputs, settings.scene, series=True).scene
    except InputError as error:
        # Unclear masks stop decloud, but they are what a user comes to info to learn about.
        scene = open_input(inputs, settings.scene, series=False).scene
        doubts = [f"Its masks are not counted. {error}"] * (series or len(scene.info.dates) > 1)
    else:
        if not series and len(scene.info.dates) == 1:
            scene = open_input(inputs, settings.scene, series=False).scene
    counts, warnings = _count(name, scene, settings)
    by_date, total = tuple(Counts(*column) for column in counts.T.tolist()), Counts(*counts.sum(1).tolist())
    notes = tuple(map(str, scene.notes))
    return Description(name, scene.info, total, by_date, notes, tuple(map(str, (*doubts, *warnings))))


def _count(name: str, scene: Scene, settings: Settings) -> tuple[np.ndarray, list[Text]]:
    """Returns the fields of `Counts` as a (fields, dates) array, and the warnings about the scene."""
    info, diagnoses = scene.info, []
    parts, counts = windows(info.shape), np.zeros((5, len(info.dates)), int)
    lattice = (read_lattice(scene, window) for window in parts)
    calibration = calibrate_screen(scene, lattice) if settings.screen else None
    for window in parts:
        advance(name, window.top / info.rows)
        if calibration:
            patch, _, suspect = read_screened(scene, window, calibration, settings.solver.threads)
            counts[4] += _count_by_date(patch.observed & suspect)
        else:
            patch = scene.read(window)
        diagnoses.append(Diagnosis.of(scene, window, patch))
        to_fill = ~(patch.observed | patch.outside)
        counts[:3] += [_count_by_date(mask) for mask in (patch.missing, patch.observed, to_fill)]
    counts[3] = info.rows * info.cols * len(info.bands) - counts[1] - counts[2]
    warnings = [fault.text for fault in reduce(add, diagnoses).faults(scene, settings)]
    if settings.screen and not calibration:
        warnings.append(TOO_FEW_DATES)
    return counts if calibration else counts[:4], warnings


def _count_by_date(mask: np.ndarray) -> np.ndarray:
    return mask.sum(0, np.uint32).sum((0, 1), int)


def as_record(description: Description) -> dict[str, Any]:
    """Returns the fields of `hnn info --json`."""
    info = description.info
    nodata = info.nodata if info.nodata is None or np.isfinite(info.nodata) else str(info.nodata)
    return {
        "file": description.name,
        "format": info.format,
        "variable": info.variable,
        "axes": info.axes,
        **dict(zip(("rows", "cols", "bands", "dates"), info.shape, strict=True)),
        "dtype": info.dtype.name,
        "nodata": nodata,
        **asdict(description.total),
        "crs": _crs_code(info.grid.crs),
        "transform": info.grid.transform and info.grid.transform[:6],
        "gcps": len(info.grid.gcps),
        "rpcs": info.grid.rpcs is not None,
        "wavelength_unit": info.wavelength_unit,
        "by_band": [
            {key: getattr(band, key) for key in ("name", "wavelength", "scale", "offset", "unit", "bad")}
            for band in info.bands
        ],
        "by_date": [
            {"date": date_cell(date, index), **asdict(counts)}
            for index, (date, counts) in enumerate(zip(info.dates, description.by_date, strict=True))
        ],
        "notes": description.notes,
        "warnings": description.warnings,
    }


def as_tables(description: Description) -> list[Table]:
    """Returns the tables of `hnn info`: the facts, and for a series the shares of each date."""
    facts = [{"fact": fact, "value": value} for fact, value in _facts(description) if value]
    tables = [
        Table([Column("fact", "File"), Column("value", description.name)], facts, notes=description.notes)
    ]
    if len(description.by_date) > 1:
        kinds = {"observed": "Observed", "to_fill": "To fill", "outside": "Outside"}
        kinds |= {} if description.total.screened is None else {"screened": "Screened"}
        rows = [
            {"date": date_cell(description.info.dates[index], index)}
            | {kind: getattr(counts, kind) / counts.entries for kind in kinds}
            for index, counts in enumerate(description.by_date)
        ]
        tables.append(
            Table([Column("date", "Date"), *(Column(*kind, ".1%") for kind in kinds.items())], rows)
        )
    return tables


def _facts(description: Description) -> Iterator[tuple[str, str | None]]:
    info, total = description.info, description.total
    yield "Format", info.format
    yield "Variable", info.variable
    yield "Stored axes", info.axes
    yield "Size", "rows {}, cols {}, bands {}, dates {}".format(*info.shape)
    yield "Type", info.dtype.name
    yield "Nodata", "none" if info.nodata is None else f"{info.nodata:.17g}"
    yield "Missing", f"{total.missing:,} of {total.entries:,} entries ({total.missing / total.entries:.1%})"
    yield "Entries", f"{total.observed:,} observed, {total.to_fill:,} to fill, {total.outside:,} outside"
    if total.screened is not None:
        yield "Screened", f"{total.screened:,} of the observed entries look like cloud, haze or shadow"
    yield "Dates", _abridged([str(date_cell(date, 0)) for date in info.dates if date])
    yield from _band_facts(info)
    yield "CRS", _crs_name(info.grid.crs) or "none"
    yield "Transform", ", ".join(f"{term:z.10g}" for term in (info.grid.transform or ())[:6])
    yield "GCPs", str(len(info.grid.gcps) or "")
    yield "RPCs", "yes" if info.grid.rpcs else None


def _band_facts(info: CubeInfo) -> Iterator[tuple[str, str]]:
    yield "Band names", _abridged([band.name for band in info.bands if band.name])
    if wavelengths := [band.wavelength for band in info.bands if band.wavelength is not None]:
        yield "Wavelengths", f"{min(wavelengths):g} to {max(wavelengths):g} {info.wavelength_unit or ''}"
    yield "Bad bands", _abridged([str(index + 1) for index, band in enumerate(info.bands) if band.bad])
    scalings = dict.fromkeys(f"stored × {band.scale:g} + {band.offset:g}" for band in info.bands)
    if any((band.scale, band.offset) != (1, 0) for band in info.bands):
        yield "Physical value", _abridged(list(scalings))


def _abridged(items: list[str]) -> str:
    """Joins items into one line, or gives only the ends of a long list."""
    whole = ", ".join(items)
    return whole if len(whole) <= 72 or len(items) <= 2 else f"{items[0]} ... {items[-1]} ({len(items)})"


def _crs_code(wkt: str | None) -> str | None:
    """Returns the CRS as EPSG:N if it is exactly such a one, and otherwise as WKT."""
    if not wkt:
        return None
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        code = CRS.from_user_input(wkt).to_epsg(confidence_threshold=90)
    except CRSError:
        return wkt
    return f"EPSG:{code}" if code else wkt


def _crs_name(wkt: str | None) -> str | None:
    code = _crs_code(wkt)
    name = re.match(r'\w+\["([^"]*)"', code or "")
    return f"{name[1]} (no EPSG code; --json gives the WKT)" if name else code
