"""Scores a restored cube y against a reference x, window by window in bounded memory.

Each date of a band counts as a band b of its own. R_b is the data range, by default the maximum less the
minimum of the reference's band. MSE_b is the mean squared error, and μ_b is the reference's mean.

    PSNR    mean over b of 10·log10(R_b² / MSE_b), in dB
    SSIM    mean over b and over pixels of (2 μx μy + C1)(2 σxy + C2) / ((μx² + μy² + C1)(σx² + σy² + C2)),
            with moments in an 11×11 Gaussian window of σ = 1.5, C1 = (0.01 R_b)² and C2 = (0.03 R_b)²
    ERGAS   100·√(mean over b of MSE_b / μ_b²)
    SAM     mean over pixels and dates of arccos(⟨x, y⟩ / (‖x‖ ‖y‖)) between the spectra, in degrees
    RMSE    √(mean over all entries of (x − y)²)

The "paper" convention first scales each band to [0, 1]. Its ERGAS divides by μ_b in place of μ_b², on a 0–255
scale, and its SAM is in radians. Entries that either cube lacks are left out of every score.

Sources: SSIM is from Wang, Bovik, Sheikh and Simoncelli (2004), IEEE Transactions on Image Processing 13(4).
ERGAS is from Wald (2000), Fusion of Earth Data, here with a resolution ratio of 1. SAM is from Kruse et al.
(1993), Remote Sensing of Environment 44(2–3).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import Reader, Shape, array_reader, find_ranges, windows
from hnn_cli.errors import InputError

_SSIM_RADIUS, _SSIM_SIGMA = 5, 1.5
_C1, _C2 = 0.01**2, 0.03**2
# The float64 work is done on a few bands of a small tile at a time, so that it stays in the cache.
_TILE = 64
_BANDS_AT_ONCE = 4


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
    """The scores of a cube: overall, for each band and for each date."""

    overall: Score
    by_band: tuple[Score, ...]
    by_date: tuple[Score, ...]
    convention: str
    data_range: float | None
    """None stands for each reference band's maximum less its minimum."""
    constant_bands: int
    """How many reference bands have a data range of 0, and so no PSNR or SSIM."""


def score(
    reference: np.ndarray, restored: np.ndarray, data_range: float | None = None, convention: str = "standard"
) -> Scores:
    """Returns the scores of an array against a reference, both (rows, cols[, bands[, dates]]).

    NaN and ±inf are missing.
    """
    if reference.shape != restored.shape:
        raise InputError(f"cannot score shape {restored.shape} against a reference of {reference.shape}")
    return Scorer(*array_reader(reference), data_range, convention).score(array_reader(restored)[0])


class _Sums:
    """Running sums over the entries that both cubes have, as (bands, dates). Those of angles are by date."""

    def __init__(self, shape: Shape) -> None:
        self.count = np.zeros(shape[2:], int)
        self.unscored = np.zeros(shape[2:], int)
        self.reference = np.zeros(shape[2:])
        self.squared_error = np.zeros(shape[2:])
        self.similarity = np.zeros(shape[2:])
        self.similarity_count = np.zeros(shape[2:], int)
        self.angle = np.zeros(shape[3])
        self.angle_count = np.zeros(shape[3], int)


class Scorer:
    """Scores any number of cubes against one reference. Building it reads the reference, for its ranges."""

    def __init__(
        self, reference: Reader, shape: Shape, data_range: float | None = None, convention: str = "standard"
    ) -> None:
        if convention not in ("standard", "paper"):
            raise InputError(f"there is no convention {convention!r}: use standard or paper")
        if data_range is not None and not 0 < data_range < np.inf:
            raise InputError(f"the data range is {data_range}: give a number above 0")
        low, high = find_ranges(reference, shape)
        if np.isnan(low).all():
            raise InputError("the reference has no valid entry to score against: check its nodata value")
        self._reference, self._shape = reference, shape
        self._data_range, self._convention = data_range, convention
        # Both are (bands, dates). A band that is constant or empty has a peak of 0.
        self._peak = (
            np.nan_to_num(high - low) if data_range is None else np.full(low.shape, float(data_range))
        )
        from_minimum = convention == "paper" and data_range is None
        self._origin = np.nan_to_num(low) if from_minimum else np.zeros(low.shape)

    def score(self, restored: Reader) -> Scores:
        """Returns the scores of a cube of the reference's shape, which is (rows, cols, bands, dates)."""
        sums, whole = _Sums(self._shape), Window(0, 0, *self._shape[:2])
        for window in windows(self._shape):
            loaded = window.grown(_SSIM_RADIUS, whole)
            x, y = self._reference(loaded), restored(loaded)
            for tile in window.cut(_TILE, _TILE):
                frame = tile.grown(_SSIM_RADIUS, whole)
                part = frame.within(loaded).slices
                self._add_tile(sums, x[part], y[part], tile, frame)
        return self._summarise(sums)

    def _add_tile(
        self, sums: _Sums, reference: np.ndarray, restored: np.ndarray, tile: Window, frame: Window
    ) -> None:
        """Adds one tile to the sums. The arrays cover `frame`, which is the tile with SSIM's margin."""
        core = (slice(None), *tile.within(frame).slices)
        # SSIM is taken where its window fits into the image, and everywhere along a side too short for it.
        top, left = (_SSIM_RADIUS if side > 2 * _SSIM_RADIUS else 0 for side in self._shape[:2])
        inner = Window(top, left, self._shape[0] - 2 * top, self._shape[1] - 2 * left)
        centres = tile.grown(0, inner).within(frame)
        peak, origin = self._peak[..., None, None], self._origin[..., None, None]
        gain = np.divide(1, peak, out=np.zeros_like(peak), where=peak > 0)
        for date in range(reference.shape[3]):
            products = np.zeros((3, tile.rows, tile.cols))
            for first in range(0, reference.shape[2], _BANDS_AT_ONCE):
                at = slice(first, first + _BANDS_AT_ONCE), date
                x, y = (_images(cube[:, :, at[0], date], origin[at]) for cube in (reference, restored))
                valid = _drop_missing(sums, at, x, y, core)
                error = x[core] - y[core]
                sums.reference[at] += x[core].sum((1, 2))
                sums.squared_error[at] += np.einsum("byx,byx->b", error, error)
                unit_x, unit_y = x * gain[at], y * gain[at]
                u, v = (unit_x[core], unit_y[core]) if self._convention == "paper" else (x[core], y[core])
                for total, pair in zip(products, ((u, v), (u, u), (v, v)), strict=True):
                    total += np.einsum("byx,byx->yx", *pair)
                if centres.rows > 0 and centres.cols > 0:
                    similarity, count = _ssim_sums(unit_x, unit_y, valid, *centres.slices)
                    sums.similarity[at] += similarity
                    sums.similarity_count[at] += count
            angles = _angles(*products)
            sums.angle[date] += angles.sum()
            sums.angle_count[date] += angles.size

    def _summarise(self, sums: _Sums) -> Scores:
        """Turns the sums into scores."""
        if not sums.count.any():
            raise InputError("no entry is valid in both it and the reference: check its nodata value")
        peak, paper = self._peak, self._convention == "paper"
        with np.errstate(divide="ignore", invalid="ignore"):
            mse, mean = sums.squared_error / sums.count, sums.reference / sums.count
            psnr = np.where(mse == 0, np.inf, np.where(peak > 0, 10 * np.log10(peak**2 / mse), np.nan))
            ssim = np.where(peak > 0, sums.similarity / sums.similarity_count, np.nan)
            relative_error = 255 * mse / (peak * abs(mean)) if paper else mse / mean**2
        angle = sums.angle if paper else np.degrees(sums.angle)

        def pool(bands: int | slice, dates: int | slice) -> Score:
            """Returns the score of the chosen bands and dates together."""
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

        every, (bands, dates) = slice(None), self._shape[2:]
        return Scores(
            overall=pool(every, every),
            by_band=tuple(pool(band, every) for band in range(bands)),
            by_date=tuple(pool(every, date) for date in range(dates)),
            convention=self._convention,
            data_range=self._data_range,
            constant_bands=int(np.sum((peak == 0) & (sums.count > 0))),
        )


def _images(block: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Returns a float64 copy of (rows, cols, bands) values less their origin, with the bands first."""
    images = np.array(block.transpose(2, 0, 1), float, order="C")
    images -= origin
    return images


def _drop_missing(
    sums: _Sums, at: tuple[slice, int], x: np.ndarray, y: np.ndarray, core: tuple[slice, ...]
) -> np.ndarray | None:
    """Counts the entries that both have, and zeroes the rest.

    Returns the valid ones' flags, or None if all are.
    """
    no_reference = np.isnan(x)
    missing = no_reference | np.isnan(y)
    sums.count[at] += x[core][0].size
    if not missing.any():
        return None
    lost = missing[core].sum((1, 2))
    sums.count[at] -= lost
    sums.unscored[at] += lost - no_reference[core].sum((1, 2))
    np.putmask(x, missing, 0)
    np.putmask(y, missing, 0)
    return ~missing


def _angles(dot: np.ndarray, x_squared: np.ndarray, y_squared: np.ndarray) -> np.ndarray:
    """Returns the angles between spectra, in radians.

    A spectrum of zeros has no direction and is left out.
    """
    lengths = np.sqrt(x_squared * y_squared)
    directed = lengths > 0
    return np.arccos(np.clip(dot[directed] / lengths[directed], -1, 1))


@lru_cache(maxsize=64)
def _smoother(first: int, count: int, length: int) -> np.ndarray:
    """Returns the Gaussian filter of one axis as a matrix. On small tiles that beats a convolution."""
    distance = np.arange(first, first + count)[:, None] - np.arange(length)
    weights = np.exp(-0.5 * (distance / _SSIM_SIGMA) ** 2) * (abs(distance) <= _SSIM_RADIUS)
    return weights / weights.sum(1, keepdims=True)


def _ssim_sums(
    x: np.ndarray, y: np.ndarray, valid: np.ndarray | None, rows: slice, cols: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each image's sum of SSIM over the valid pixels in `rows` and `cols`, and their count.

    The arrays are (images, rows, cols), in units of the data range, and 0 where not `valid`. Each window
    weighs only its valid pixels, so that scattered gaps do not spoil every window.
    """
    down = _smoother(rows.start, rows.stop - rows.start, x.shape[1])
    across = _smoother(cols.start, cols.stop - cols.start, x.shape[2]).T

    # In terms of x + y and x − y, four local means do in place of five, and equal images give exactly 1.
    moments = np.empty((4, *x.shape))
    np.add(x, y, out=moments[0])
    np.subtract(x, y, out=moments[1])
    np.square(moments[:2], out=moments[2:])
    means = down @ (moments @ across)
    if valid is not None:
        means /= np.maximum(down @ (valid @ across), 1e-300)
    means[:2] **= 2
    means[2:] -= means[:2]
    sum_squared, difference_squared, sum_variance, difference_variance = means

    similarity = 1 - 2 * difference_squared / (sum_squared + difference_squared + 2 * _C1)
    similarity *= 1 - 2 * difference_variance / (sum_variance + difference_variance + 2 * _C2)
    if valid is None:
        return similarity.sum((1, 2)), np.full(len(x), similarity[0].size)
    counted = valid[:, rows, cols]
    return similarity.sum((1, 2), where=counted), counted.sum((1, 2))


def _finite_mean(values: np.ndarray) -> float:
    finite = np.isfinite(values)
    return _ratio(np.where(finite, values, 0), finite)


def _ratio(totals: np.ndarray, counts: np.ndarray) -> float:
    count = np.sum(counts)
    return float(np.sum(totals) / count) if count else np.nan
