"""How an input was understood: its headers, and its entries counted window by window."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hnn_cli.commands.report import Column, Table
from hnn_cli.commands.report.scores import date_cell
from hnn_cli.cube import CubeInfo
from hnn_cli.cube.windows import windows
from hnn_cli.engine import screening
from hnn_cli.engine.survey import count_suspects
from hnn_cli.errors import InputError
from hnn_cli.inputs import open_input
from hnn_cli.masking.diagnose import Diagnosis
from hnn_cli.masking.feed import Feed
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import advance
from hnn_cli.options.config import Config


@dataclass(frozen=True)
class Counts:
    """Entries. Each is observed, to fill or outside; the missing ones are among the last two."""

    missing: int
    observed: int
    to_fill: int
    outside: int
    screened: int | None = None
    """Among the observed ones, if the screen was asked for."""

    @property
    def entries(self) -> int:
        return self.observed + self.to_fill + self.outside


@dataclass(frozen=True)
class Description:
    name: str
    info: CubeInfo
    total: Counts
    by_date: tuple[Counts, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def describe(
    name: str,
    inputs: Sequence[str],
    config: Config,
    series: bool,
) -> Description:
    """Whatever has several dates is read as decloud would read it, with the masks that it brings along."""
    doubts = []
    try:
        scene = open_input(inputs, config.scene, series=True).scene
    except InputError as error:
        # Unclear masks stop decloud, but they are what a user comes to info to learn about.
        scene = open_input(inputs, config.scene, series=False).scene
        doubts = [f"Its masks are not counted. {error}"] * (series or len(scene.info.dates) > 1)
    else:
        if not series and len(scene.info.dates) == 1:
            scene = open_input(inputs, config.scene, series=False).scene
    found = _survey(name, scene, config)
    return replace(found, warnings=(*doubts, *found.warnings))


def _survey(name: str, scene: Scene, config: Config) -> Description:
    info, diagnosis, feed = scene.info, Diagnosis(scene), Feed(scene, offsets=scene.offsets)
    parts, counts = windows(info.shape), np.zeros((5, len(info.dates)), int)
    lattice = (screening.on_lattice(feed, window) for window in parts)
    calibration = screening.calibrate(feed, lattice) if config.screen else None
    for window in parts:
        advance(name, window.top / info.rows)
        if calibration:
            patch, _, suspect = screening.read_screened(feed, window, calibration, config.solver.threads)
            counts[4] += count_suspects(patch, suspect).sum(0)
        else:
            patch = scene.read(window)
        diagnosis.add(window, patch)
        to_fill = ~(patch.observed | patch.outside)
        counts[:3] += [_count_by_date(mask) for mask in (patch.missing, patch.observed, to_fill)]
    counts[3] = info.rows * info.cols * len(info.bands) - counts[1] - counts[2]
    counts = counts if calibration else counts[:4]
    by_date, total = tuple(Counts(*column) for column in counts.T.tolist()), Counts(*counts.sum(1).tolist())
    unjudged = [screening.TOO_FEW_DATES] if config.screen and not calibration else []
    return Description(
        name,
        info,
        total,
        by_date,
        tuple(map(str, scene.notes)),
        tuple(map(str, (*diagnosis.warnings(), *unjudged))),
    )


def _count_by_date(mask: np.ndarray) -> np.ndarray:
    return mask.sum(0, np.uint32).sum((0, 1), int)


def as_record(description: Description) -> dict[str, Any]:
    """The fields of `hnn info --json`."""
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
    """What `hnn info` prints: the facts, and for a series the shares of each date."""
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
    """A list for one line: if it is long, only its ends."""
    whole = ", ".join(items)
    return whole if len(whole) <= 72 or len(items) <= 2 else f"{items[0]} ... {items[-1]} ({len(items)})"


def _crs_code(wkt: str | None) -> str | None:
    """The CRS as EPSG:N if it is exactly such a one, and otherwise as WKT."""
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
