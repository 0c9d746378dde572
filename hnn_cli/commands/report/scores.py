"""The table of scores, with notes on the conventions behind them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, time
from typing import Any

from hnn_cli.commands.report import Column, Table
from hnn_cli.cube import CubeInfo
from hnn_cli.scoring.metrics import Scores

_CONVENTIONS = {
    "standard": "Standard convention: ERGAS and SAM use the values as stored; SAM is in degrees.",
    "paper": "Paper convention: bands are scaled to [0, 1]; ERGAS divides by the band mean, "
    "on a 0–255 scale; SAM is in radians.",
}


def score_table(results: Sequence[tuple[str, Scores]], info: CubeInfo, by: str | None = None) -> Table:
    """Returns a table with a row for each named result, or for each of its bands or dates.

    `info` describes the reference, and `by` is "band", "date" or None.
    """
    rows = [
        {"file": name, **row, "convention": scores.convention, "data_range": scores.data_range or "band"}
        for name, scores in results
        for row in _rows(scores, info, by)
    ]
    exact, unscored = (any(row[key] for row in rows) for key in ("exact_bands", "unscored"))
    first = results[0][1]
    angle_unit = "rad" if first.convention == "paper" else "deg"
    columns = [
        Column("file", "File"),
        *label_columns([info], by),
        Column("psnr", "PSNR (dB)", ".2f"),
        Column("ssim", "SSIM", ".4f"),
        Column("ergas", "ERGAS", ".3f"),
        Column("sam", None if by == "band" else f"SAM ({angle_unit})", ".4f"),
        Column("rmse", "RMSE", ".4g"),
        Column("exact_bands", "Exact bands" if exact else None, "d"),
        Column("unscored", "Unscored" if unscored else None, "d"),
        Column("convention", None),
        Column("data_range", None),
    ]
    return Table(columns, rows, notes=tuple(_notes(first, exact, unscored)))


def date_cell(date: datetime | None, index: int) -> str | int:
    """Returns a date in ISO form, with its time if it has one. An unknown date gives its number from 1."""
    if date is None:
        return index + 1
    return date.date().isoformat() if date.time() == time() else date.isoformat(timespec="seconds")


def labels(info: CubeInfo, band: int | None = None, date: int | None = None) -> dict[str, Any]:
    """Returns the cells that name the row of a band or a date."""
    cells = {} if band is None else {"band": band + 1, "name": info.bands[band].name}
    return cells if date is None else cells | {"date": date_cell(info.dates[date], date)}


def label_columns(infos: Sequence[CubeInfo], by: str | None) -> list[Column]:
    """Returns the columns for the cells of `labels`."""
    if by == "band":
        named = any(band.name for info in infos for band in info.bands)
        return [Column("band", "Band", "d"), Column("name", "Name" if named else None)]
    return [Column("date", "Date")] if by == "date" else []


def _rows(scores: Scores, info: CubeInfo, by: str | None) -> Iterator[dict[str, Any]]:
    if by in ("band", "date"):
        for index, score in enumerate(scores.by_band if by == "band" else scores.by_date):
            yield labels(info, **{by: index}) | asdict(score)
    else:
        yield asdict(scores.overall)


def _notes(scores: Scores, exact: bool, unscored: bool) -> Iterator[str]:
    data_range = (
        f"{scores.data_range:g}" if scores.data_range else "each reference band's maximum less its minimum"
    )
    yield f"PSNR and SSIM are means over bands. Data range: {data_range}."
    yield _CONVENTIONS[scores.convention]
    if exact:
        yield "An exact band has infinite PSNR and stays out of the mean; all exact is inf (null in JSON)."
    if scores.constant_bands:
        yield f"Constant reference bands ({scores.constant_bands}) have no PSNR or SSIM without --data-range."
    if unscored:
        yield "Unscored entries are in the reference but missing in the file; every score leaves them out."
