"""The structural similarity of Wang et al., with an 11×11 Gaussian window of σ 1.5."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.windows import Ranges, Reader, Shape, array_reader, find_ranges, windows
from hnn_cli.errors import InputError

RADIUS = 5
_SIGMA = 1.5
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2


def centres(start: int, length: int, size: int) -> range:
    """The pixels of a span whose window fits into an axis of `size`; all of them if none can fit."""
    border = RADIUS if size > 2 * RADIUS else 0
    return range(max(start, border), min(start + length, size - border))


@lru_cache(maxsize=64)
def _smoother(first: int, count: int, length: int) -> np.ndarray:
    """The filter along one axis as a matrix: on small tiles a product is far faster than a convolution."""
    distance = np.arange(first, first + count)[:, None] - np.arange(length)
    weights = np.exp(-0.5 * (distance / _SIGMA) ** 2) * (abs(distance) <= RADIUS)
    return weights / weights.sum(1, keepdims=True)


def similarity_sums(
    x: np.ndarray, y: np.ndarray, valid: np.ndarray | None, rows: slice, cols: slice
) -> tuple[np.ndarray, np.ndarray]:
    """For each image, the sum of SSIM over the valid pixels in `rows` and `cols`, and their count.

    The arrays are (images, rows, cols), in units of the data range, and 0 where not `valid`.
    Each window weighs only its valid pixels, so that scattered gaps do not spoil every window.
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

    similarity = 1 - 2 * difference_squared / (sum_squared + difference_squared + 2 * _LUMINANCE_FLOOR)
    similarity *= 1 - 2 * difference_variance / (sum_variance + difference_variance + 2 * _CONTRAST_FLOOR)
    if valid is None:
        return similarity.sum((1, 2)), np.full(len(x), similarity[0].size)
    counted = valid[:, rows, cols]
    return similarity.sum((1, 2), where=counted), counted.sum((1, 2))


# The float64 work is done on a few bands of a small tile at a time, so that it stays in the cache.
_TILE = 64
_BANDS_AT_ONCE = 4


@dataclass(frozen=True)
class Scale:
    """How stored values become the values that are scored. The arrays are (bands, dates)."""

    ranges: Ranges
    data_range: float | None
    convention: str

    @property
    def peak(self) -> np.ndarray:
        """The data range; 0 for a band that is constant or empty."""
        if self.data_range is not None:
            return np.full(self.ranges.low.shape, float(self.data_range))
        return np.nan_to_num(self.ranges.high - self.ranges.low)

    @property
    def origin(self) -> np.ndarray:
        if self.convention == "paper" and self.data_range is None:
            return np.nan_to_num(self.ranges.low)
        return np.zeros(self.ranges.low.shape)


class Sums:
    """Sums over the entries that both cubes have: by (band, date), and for the angles by date."""

    def __init__(self, shape: Shape) -> None:
        self.count = np.zeros(shape[2:], int)
        self.unscored = np.zeros(shape[2:], int)
        self.reference = np.zeros(shape[2:])
        self.squared_error = np.zeros(shape[2:])
        self.similarity = np.zeros(shape[2:])
        self.similarity_count = np.zeros(shape[2:], int)
        self.angle = np.zeros(shape[3])
        self.angle_count = np.zeros(shape[3], int)


def accumulate(reference: Reader, restored: Reader, shape: Shape, scale: Scale) -> Sums:
    sums, whole = Sums(shape), Window(0, 0, *shape[:2])
    for window in windows(shape):
        loaded = window.grown(RADIUS, whole)
        x, y = reference(loaded), restored(loaded)
        for tile in window.cut(_TILE, _TILE):
            frame = tile.grown(RADIUS, whole)
            part = frame.within(loaded).slices
            _add_tile(sums, x[part], y[part], tile.within(frame).slices, _centres(tile, frame, whole), scale)
    return sums


def _centres(tile: Window, frame: Window, whole: Window) -> tuple[slice, slice] | None:
    """The pixels of the tile at which SSIM is taken, counted from the corner of its frame."""
    rows, cols = centres(tile.top, tile.rows, whole.rows), centres(tile.left, tile.cols, whole.cols)
    if not rows or not cols:
        return None
    return Window(rows.start, cols.start, len(rows), len(cols)).within(frame).slices


def _add_tile(
    sums: Sums,
    reference: np.ndarray,
    restored: np.ndarray,
    tile: tuple[slice, slice],
    centres: tuple[slice, slice] | None,
    scale: Scale,
) -> None:
    """Adds the pixels `tile` of two blocks, which also hold the margin that SSIM needs."""
    core = (slice(None), *tile)
    peak, origin = scale.peak[..., None, None], scale.origin[..., None, None]
    gain = np.divide(1, peak, out=np.zeros_like(peak), where=peak > 0)
    for date in range(reference.shape[3]):
        products = np.zeros((3, *reference[tile].shape[:2]))
        for first in range(0, reference.shape[2], _BANDS_AT_ONCE):
            at = slice(first, first + _BANDS_AT_ONCE), date
            x, y = (_images(cube[:, :, at[0], date], origin[at]) for cube in (reference, restored))
            valid = _drop_missing(sums, at, x, y, core)
            error = x[core] - y[core]
            sums.reference[at] += x[core].sum((1, 2))
            sums.squared_error[at] += np.einsum("byx,byx->b", error, error)
            unit_x, unit_y = x * gain[at], y * gain[at]
            u, v = (unit_x[core], unit_y[core]) if scale.convention == "paper" else (x[core], y[core])
            for total, pair in zip(products, ((u, v), (u, u), (v, v)), strict=True):
                total += np.einsum("byx,byx->yx", *pair)
            if centres:
                similarity, count = similarity_sums(unit_x, unit_y, valid, *centres)
                sums.similarity[at] += similarity
                sums.similarity_count[at] += count
        angles = _angles(*products)
        sums.angle[date] += angles.sum()
        sums.angle_count[date] += angles.size


def _images(block: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """A float64 copy with the bands first."""
    images = np.array(block.transpose(2, 0, 1), float, order="C")
    images -= origin
    return images


def _drop_missing(
    sums: Sums, at: tuple[slice, int], x: np.ndarray, y: np.ndarray, core: tuple[slice, ...]
) -> np.ndarray | None:
    """Counts what both have and sets the rest to 0. Returns where they are valid, or None for everywhere."""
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
    """The angles between spectra, in radians. A spectrum of zeros has no direction and is left out."""
    lengths = np.sqrt(x_squared * y_squared)
    directed = lengths > 0
    return np.arccos(np.clip(dot[directed] / lengths[directed], -1, 1))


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


__all__ = ["Score", "Scorer", "Scores", "score"]


class Scorer:
    """Scores any number of cubes against one reference, window by window."""

    def __init__(
        self, reference: Reader, shape: Shape, data_range: float | None = None, convention: str = "standard"
    ) -> None:
        if convention not in ("standard", "paper"):
            raise InputError(f"there is no convention {convention!r}: use standard or paper")
        if data_range is not None and not 0 < data_range < np.inf:
            raise InputError(f"the data range is {data_range}: give a number above 0")
        ranges = find_ranges(reference, shape)
        if np.isnan(ranges.low).all():
            raise InputError("the reference has no valid entry to score against: check its nodata value")
        self._reference, self._shape = reference, shape
        self._scale = Scale(ranges, data_range, convention)

    def score(self, restored: Reader) -> Scores:
        return summarise(accumulate(self._reference, restored, self._shape, self._scale), self._scale)


def score(
    reference: np.ndarray, restored: np.ndarray, data_range: float | None = None, convention: str = "standard"
) -> Scores:
    """Scores two arrays of shape (rows, cols[, bands[, dates]]). NaN and ±inf are missing."""
    if reference.shape != restored.shape:
        raise InputError(f"cannot score shape {restored.shape} against a reference of {reference.shape}")
    return Scorer(*array_reader(reference), data_range, convention).score(array_reader(restored)[0])
