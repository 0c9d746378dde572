"""Turns the sums of a pass into scores: overall, by band and by date."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.metrics.sums import Scale, Sums


@dataclass(frozen=True)
class Score:
    """The metrics of a set of bands, in which each date of a band counts as one. Undefined values are NaN."""

    psnr: float
    """The mean over the bands that are not exact; infinite if all are."""
    ssim: float
    ergas: float
    sam: float
    rmse: float
    exact_bands: int
    unscored: int
    """How many entries the reference has and the restored cube lacks."""


@dataclass(frozen=True)
class Scores:
    overall: Score
    by_band: tuple[Score, ...]
    by_date: tuple[Score, ...]
    convention: str
    data_range: float | None
    """None stands for each reference band's maximum less its minimum."""
    constant_bands: int
    """How many reference bands have a data range of 0, and so no PSNR or SSIM."""


def summarise(sums: Sums, scale: Scale) -> Scores:
    if not sums.count.any():
        raise InputError("no entry is valid in both it and the reference: check its nodata value")
    peak, paper = scale.peak, scale.convention == "paper"
    with np.errstate(divide="ignore", invalid="ignore"):
        mse, mean = sums.squared_error / sums.count, sums.reference / sums.count
        psnr = np.where(mse == 0, np.inf, np.where(peak > 0, 10 * np.log10(peak**2 / mse), np.nan))
        ssim = np.where(peak > 0, sums.similarity / sums.similarity_count, np.nan)
        relative_error = 255 * mse / (peak * abs(mean)) if paper else mse / mean**2
    angle = sums.angle if paper else np.degrees(sums.angle)

    def pool(bands: int | slice, dates: int | slice) -> Score:
        at = bands, dates
        exact, mean_psnr = int(np.sum(mse[at] == 0)), _finite_mean(psnr[at])
        return Score(
            psnr=np.inf if exact and np.isnan(mean_psnr) else mean_psnr,
            ssim=_finite_mean(ssim[at]),
            ergas=100 * _finite_mean(relative_error[at]) ** 0.5,
            sam=_ratio(angle[dates], sums.angle_count[dates]) if isinstance(bands, slice) else np.nan,
            rmse=_ratio(sums.squared_error[at], sums.count[at]) ** 0.5,
            exact_bands=exact,
            unscored=int(np.sum(sums.unscored[at])),
        )

    every = slice(None)
    return Scores(
        overall=pool(every, every),
        by_band=tuple(pool(band, every) for band in range(peak.shape[0])),
        by_date=tuple(pool(every, date) for date in range(peak.shape[1])),
        convention=scale.convention,
        data_range=scale.data_range,
        constant_bands=int(np.sum((peak == 0) & (sums.count > 0))),
    )


def _finite_mean(values: np.ndarray) -> float:
    finite = np.isfinite(values)
    return _ratio(np.where(finite, values, 0), finite)


def _ratio(totals: np.ndarray, counts: np.ndarray) -> float:
    count = np.sum(counts)
    return float(np.sum(totals) / count) if count else np.nan
