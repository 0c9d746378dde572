"""What shows in a noisy cube before any fit: dead lines and blocks, and values that repeat exactly."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise.lines import SHORTEST_LINE
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.linalg import principal_axes
from hnn_cli.solvers.problem import sample

FEW_CHANNELS = 12
"""So few channels do not predict each other well enough to reveal their noise."""
WIDEST_DEAD_RUN, WIDEST_HOT_RUN = 8, 2
"""Wider runs of lines with one value may be flat ground; at the highest value, a saturated panel."""
SAMPLES = 4096
MEDIAN_SQUARE = 0.455
"""Of a Gaussian with variance 1."""
SPIKE = 3
"""A value is a spike of the histogram if it is so many times more frequent than the three on either side."""
FEWEST_VALUES = 8
"""A channel with no more distinct values holds classes."""
LEAST_CONSTANT = 0.005
"""The share of pixels from which one repeated spectrum is an area, such as a border that nothing flags."""
SMALLEST_BLOCK = 64
"""A smaller rectangle of one value may be a pond."""
PREDICTORS = 16


@dataclass(frozen=True)
class Defects:
    blind: np.ndarray
    """Entries that say nothing of the scene: missing, dead, stuck at one value, or in a constant area."""
    constant: np.ndarray
    """Pixels of areas that have one value in each channel. They hold no noise, and stay as they are."""
    dead: np.ndarray
    """Entries on dead lines or in dead blocks."""
    stuck: np.ndarray
    """Scattered entries that jump to one value within their channel's range."""
    clipped: np.ndarray
    """Areas at their channel's lowest or highest value, such as a lake at 0. They too stay as they are."""
    side: np.ndarray | None
    """−1 or +1 where an entry is at its channel's lowest or highest value: clipped, or an impulse."""
    low: np.ndarray
    high: np.ndarray


def _flat_lines(data: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the columns that hold one value: the (cols, channels) dead ones, and those of constant areas."""
    probe = data[:: max(1, len(data) // SHORTEST_LINE)]
    flat = ~(np.fmin.reduce(probe) < np.fmax.reduce(probe))
    values, (col, channel) = np.full(flat.shape, np.nan, data.dtype), np.nonzero(flat)
    lines = data[:, col, channel]
    values[flat] = np.fmin.reduce(lines)
    flat[col, channel] = (lines == values[flat]).sum(0) == np.maximum(
        np.isfinite(lines).sum(0), SHORTEST_LINE
    )
    index = np.arange(len(flat))[:, None]
    before = np.maximum.accumulate(np.where(flat, -1, index))
    after = np.minimum.accumulate(np.where(flat, len(flat), index)[::-1])[::-1]
    width, is_inside = after - before - 1, (before >= 0) & (after < len(flat))
    everywhere = flat.all(1, keepdims=True)
    is_narrow = width <= np.where(everywhere & (values == high), WIDEST_HOT_RUN, WIDEST_DEAD_RUN)
    is_dark = (values == low).all(1, keepdims=True) & is_inside
    dead = flat & (is_narrow | np.where(everywhere, is_dark, values < high)) & (flat.mean(0) < 0.5)
    constant = everywhere[:, 0] & ~dead.all(1)
    # A detector fails alone, while a sea at 0 goes on into most of the next line.
    col, channel = np.nonzero(dead)
    for beside in before[col, channel], after[col, channel]:
        alike = (data[:, beside.clip(0, len(flat) - 1), channel] == values[col, channel]).mean(0)
        dead[col, channel] &= (alike < 0.75) | (beside < 0) | (beside == len(flat))
    return dead & ~constant[:, None], constant


def _repeated_spectrum(data: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Where the commonest of the sampled spectra lies, if it makes up an area."""
    _, first, counts = np.unique(pixels.sum(1), return_index=True, return_counts=True, equal_nan=False)
    if data.shape[2] > FEW_CHANNELS and max(SPIKE, LEAST_CONSTANT * len(pixels)) < counts.max() < 0.9 * len(
        pixels
    ):
        found = np.asarray((data == pixels[first[counts.argmax()]]).all(2))
        if _is_clumped(found):
            return found
    return np.zeros(data.shape[:2], bool)


def _spikes(ordered: np.ndarray) -> np.ndarray:
    """The sorted values that are far more frequent than those beside them, as rounding never makes."""
    if not (ordered[2 * SPIKE :] == ordered[: -2 * SPIKE]).any():
        return ordered[:0]
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    values, counts = ordered[starts], np.diff(starts, append=len(ordered))
    frequent: np.ndarray = np.flatnonzero((counts > 2 * SPIKE) & (len(values) > FEWEST_VALUES))
    beside = np.pad(counts, 3)[frequent[:, None] + np.array([0, 1, 2, 4, 5, 6])].max(1, initial=0)
    return values[frequent[counts[frequent] > SPIKE * (beside + 1)]]


def _is_clumped(hit: np.ndarray) -> bool:
    return bool(np.count_nonzero(hit[1:, 1:] & hit[:-1, 1:] & hit[1:, :-1]) > 0.5 * np.count_nonzero(hit))


def _dead_blocks(hit: np.ndarray, blind: np.ndarray) -> np.ndarray:
    """Returns the rectangles among the `hit` pixels. A detector or a lost packet has no shore."""
    from scipy import ndimage

    labels, _ = ndimage.label(ndimage.binary_opening(hit, np.ones((3, 3), bool)))
    dead = np.zeros_like(hit)
    for box in ndimage.find_objects(labels):
        around, size = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box), hit[box].size
        has_sharp_rim = hit[around].sum() - hit[box].sum() < (hit[around].size - size) / 4
        if size >= SMALLEST_BLOCK and (hit[box] | blind[box]).all() and has_sharp_rim:
            dead[box] = hit[box]
    return dead


def _is_impulse_value(hit: np.ndarray, ordered: np.ndarray, value: float) -> bool:
    """Whether a frequent value strikes at random places, and is no tooth of a comb that rounding has left."""
    counts = np.sort(np.unique(ordered[np.isfinite(ordered)], return_counts=True)[1])
    share, pairs = hit.mean(), (hit[1:] & hit[:-1]).mean()
    is_scattered = share < 0.25 and pairs < share * (1.5 * share + 0.05)
    return bool(is_scattered and np.count_nonzero(ordered == value) > SPIKE * counts[-3])


def _dead_lines(
    data: np.ndarray, pixels: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the entries on dead lines, and the pixels of constant areas. `pixels` are sampled spectra."""
    dead, constant = np.zeros(data.shape, bool), _repeated_spectrum(data, pixels)
    for axis in 0, 1:
        lines, whole = _flat_lines(data.swapaxes(0, axis), low, high)
        constant.swapaxes(0, axis)[:, whole] = True
        constant.swapaxes(0, axis)[:, lines.all(1)] = False
        if lines.any():
            dead |= np.expand_dims(lines, axis)
    return dead, constant


def find(data: np.ndarray) -> Defects:
    """Finds the defects of a (rows, cols, channels) cube that is NaN where entries are missing."""
    low, high = (pick.reduce(pick.reduce(data)) for pick in (np.fmin, np.fmax))
    flat, missing = data.reshape(-1, data.shape[2]), np.isnan(data)
    chosen = np.random.default_rng(0).permutation(len(flat))[:SAMPLES]
    dead, constant = _dead_lines(data, flat[chosen], low, high)
    dead &= ~missing
    dead[constant] = False
    blind = missing | dead
    blind[constant] = True
    if blind.all():
        # Nothing varies along any line, so no line stands out as a fault.
        blind, dead = missing, np.zeros_like(dead)
    # Each sampled pixel comes with the one beside it and the one below, which tell areas from impulses.
    trios = (chosen + np.array([[0], [1], [data.shape[1]]])) % len(flat)
    samples = np.where(blind.reshape(flat.shape)[trios], np.nan, flat[trios]).transpose(2, 0, 1).copy()
    stuck, clipped = np.zeros((2, *data.shape), bool)
    floor, ceiling = np.full((2, len(low)), np.nan, data.dtype)
    for channel, ordered in enumerate(np.sort(samples[:, 0])):
        image, unknown = data[..., channel], blind[..., channel]
        for value in _spikes(ordered):
            alike = samples[channel] == value
            is_area = alike.all(0).sum() > 0.5 * alike[0].sum()
            if is_area and len(low) > FEW_CHANNELS and value < high[channel]:
                blocks = _dead_blocks(hit := (image == value) & ~unknown, unknown)
                dead[blocks, channel] = unknown[blocks] = True
                is_area = _is_clumped(hit & ~blocks)
            if value not in (low[channel], high[channel]):
                if _is_impulse_value(hit := (image == value) & ~unknown, ordered, value):
                    stuck[hit, channel] = unknown[hit] = True
            elif is_area:
                clipped[(image == value) & ~unknown, channel] = True
            else:
                (floor if value == low[channel] else ceiling)[channel] = value
    side = None
    if not np.isnan([floor, ceiling]).all():
        side = (data == ceiling).view(np.int8) - (data == floor).view(np.int8)
        side *= ~blind
    return Defects(blind, constant, dead, stuck, clipped, side, low, high)


def _predict_blocks(cube: np.ndarray, blind: np.ndarray, seen: np.ndarray, backend: Backend) -> np.ndarray:
    """Replaces the fill of wide blocks by regression on the other channels. Returns those that have any.

    A smooth fill would become an axis of the signal's subspace, and the fit would then keep it.
    """
    inner = blind[::3] & seen[::3, :, None]
    blocked = (
        (inner[1:, 3:] & inner[:-1, 3:] & inner[1:, 2:-1] & inner[1:, 1:-2] & inner[:-1, :-3]).any(0).any(0)
    )
    blocked &= [bool(wide) and _is_clumped(inner[..., index]) for index, wide in enumerate(blocked)]
    if not blocked.any() or (~blocked).sum() <= FEW_CHANNELS:
        return np.zeros_like(blocked)
    flat, chosen = cube.reshape(seen.size, -1), sample(seen.ravel(), SAMPLES)
    axes = principal_axes(np.cov(flat[chosen].T[~blocked]))[1][:, :PREDICTORS]
    matrix = np.zeros((len(blocked), axes.shape[1]))
    matrix[~blocked] = axes
    predictors = np.pad(backend.product(flat, matrix), [(0, 0), (0, 1)], constant_values=1)
    for channel in np.flatnonzero(blocked):
        hidden = blind[..., channel].ravel()
        if len(known := chosen[~hidden[chosen]]) > 4 * PREDICTORS:
            weights = np.linalg.lstsq(predictors[known].astype(np.float64), flat[known, channel])[0]
            flat[hidden, channel] = predictors[hidden] @ weights
    return blocked


def first_fill(
    data: np.ndarray, blind: np.ndarray, seen: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """A cube whose blind entries hold a guess, and where other channels gave it. It may be `data` itself."""
    if not (hit := np.asarray(blind.any(0).any(0))).any():
        return data, hit
    filled, part = data.copy(), data.compress(hit, 2)
    np.copyto(part, np.nan, where=blind.compress(hit, 2))
    part = local_average(part, backend)
    filled[blind] = part[blind.compress(hit, 2)]
    blocked = _predict_blocks(filled, blind, seen, backend)
    return filled, blind & blocked if blocked.any() else blocked


def _middle(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))


def median_of_neighbours(cube: np.ndarray, backend: Backend) -> np.ndarray:
    """The median of three along each axis in turn: nearly the 3×3 median, at a fraction of its cost."""
    out = np.empty_like(cube)
    rows, cols = (np.pad(np.arange(length), 1, "reflect") for length in cube.shape[:2])

    def strip(run: slice) -> None:
        part = cube[rows[run.start : run.stop + 2]]
        part = _middle(part[:-2], part[1:-1], part[2:]).take(cols, 1)
        out[run] = _middle(part[:, :-2], part[:, 1:-1], part[:, 2:])

    backend.map(strip, backend.spans(len(cube), cube[0].size))
    return out


def sorted_median(values: np.ndarray, axis: int) -> np.ndarray:
    """`np.median`, several times faster for many short runs."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    length = ordered.shape[-1]
    return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2
