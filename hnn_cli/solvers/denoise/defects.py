"""Finds the defects that show before any fit, because their values repeat exactly, and gives a first fill."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise import FEW_CHANNELS, SAMPLED_PIXELS, SHORTEST_LINE
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.numerics import principal_axes, sample


@dataclass(frozen=True)
class Tuning:
    """Thresholds that were set by hand on the benchmark cubes. Which cube decided each is not recorded."""

    widest_dead_run: int = 8
    """A wider run of constant lines may be a flat part of the scene."""
    widest_hot_run: int = 2
    """A wider run of lines at the highest value may be a saturated panel."""
    spike_ratio: int = 3
    """A spike of the histogram is this many times more frequent than the three values on either side."""
    most_classes: int = 8
    """A channel with no more distinct values than this holds classes, and has no spikes."""
    least_constant_share: float = 0.005
    """A spectrum that repeats in this share of the pixels is an area, such as an unflagged border."""
    smallest_block: int = 64
    """A constant rectangle of fewer pixels may be a pond."""
    predictors: int = 16
    """This many principal components of the other channels predict a dead block."""


TUNING = Tuning()


@dataclass(frozen=True)
class Defects:
    """What `find_defects` found. Arrays are (rows, cols, channels) flags, unless they say otherwise."""

    invalid: np.ndarray
    """Entries that say nothing of the scene: missing, dead, stuck, or in a constant area."""
    constant: np.ndarray
    """The (rows, cols) pixels of areas with one exact spectrum. They hold no noise, and stay as they are."""
    dead: np.ndarray
    """Entries on dead lines or in dead blocks."""
    stuck: np.ndarray
    """Scattered entries that jump to one value within their channel's range."""
    clipped: np.ndarray
    """Areas at their channel's lowest or highest value, such as a lake at 0. They too stay as they are."""
    side: np.ndarray | None
    """−1 or +1 at scattered entries with the lowest or highest value, which are clipped or are impulses."""
    low: np.ndarray
    """The (channels,) lowest values."""
    high: np.ndarray
    """The (channels,) highest values."""


def find_defects(data: np.ndarray) -> Defects:
    """Returns the defects of a (rows, cols, channels) cube that is NaN where entries are missing.

    A noisy scene hardly ever repeats a value exactly. So we look for lines with one value, and for spikes in
    each channel's histogram. Where the entries of a spike lie tells a dead block, a clipped area and
    scattered impulses apart. These rules are our own.
    """
    low, high = (pick.reduce(pick.reduce(data)) for pick in (np.fmin, np.fmax))
    flat, missing = data.reshape(-1, data.shape[2]), np.isnan(data)
    chosen = np.random.default_rng(0).permutation(len(flat))[:SAMPLED_PIXELS]
    dead, constant = np.zeros(data.shape, bool), _repeated_spectrum(data, flat[chosen])
    for axis in 0, 1:
        dead_lines, constant_lines = _flat_columns(data.swapaxes(0, axis), low, high)
        constant.swapaxes(0, axis)[:, constant_lines] = True
        constant.swapaxes(0, axis)[:, dead_lines.all(1)] = False
        if dead_lines.any():
            dead |= np.expand_dims(dead_lines, axis)
    dead &= ~missing
    dead[constant] = False
    invalid = missing | dead
    invalid[constant] = True
    if invalid.all():
        # Nothing varies along any line, so no line stands out as a fault.
        invalid, dead = missing, np.zeros_like(dead)
    # Each sampled pixel comes with the one beside it and the one below, which tell areas from impulses.
    trios = (chosen + np.array([[0], [1], [data.shape[1]]])) % len(flat)
    samples = np.where(invalid.reshape(flat.shape)[trios], np.nan, flat[trios]).transpose(2, 0, 1).copy()
    stuck, clipped = np.zeros((2, *data.shape), bool)
    floor, ceiling = np.full((2, len(low)), np.nan, data.dtype)
    for channel, ordered in enumerate(np.sort(samples[:, 0])):
        image, unknown = data[..., channel], invalid[..., channel]
        for value in _histogram_spikes(ordered):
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
        side *= ~invalid
    return Defects(invalid, constant, dead, stuck, clipped, side, low, high)


def _flat_columns(data: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flags the (cols, channels) dead columns, and the (cols,) ones that belong to a constant area."""
    probe = data[:: max(1, len(data) // SHORTEST_LINE)]
    flat = ~(np.fmin.reduce(probe) < np.fmax.reduce(probe))
    values, (col, channel) = np.full(flat.shape, np.nan, data.dtype), np.nonzero(flat)
    lines = data[:, col, channel]
    values[flat] = np.fmin.reduce(lines)
    flat[col, channel] = (lines == values[flat]).sum(0) == np.isfinite(lines).sum(0).clip(SHORTEST_LINE)
    index = np.arange(len(flat))[:, None]
    before = np.maximum.accumulate(np.where(flat, -1, index))
    after = np.minimum.accumulate(np.where(flat, len(flat), index)[::-1])[::-1]
    width, is_inside = after - before - 1, (before >= 0) & (after < len(flat))
    everywhere = flat.all(1, keepdims=True)
    widest = np.where(everywhere & (values == high), TUNING.widest_hot_run, TUNING.widest_dead_run)
    is_dark = (values == low).all(1, keepdims=True) & is_inside
    dead = flat & ((width <= widest) | np.where(everywhere, is_dark, values < high)) & (flat.mean(0) < 0.5)
    constant = everywhere[:, 0] & ~dead.all(1)
    # A detector fails alone, while a sea at 0 goes on into most of the next line.
    col, channel = np.nonzero(dead)
    for beside in before[col, channel], after[col, channel]:
        alike = (data[:, beside.clip(0, len(flat) - 1), channel] == values[col, channel]).mean(0)
        dead[col, channel] &= (alike < 0.75) | (beside < 0) | (beside == len(flat))
    return dead & ~constant[:, None], constant


def _repeated_spectrum(data: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Flags the pixels that hold the commonest of the sampled `spectra`, if they make up an area."""
    _, first, counts = np.unique(spectra.sum(1), return_index=True, return_counts=True, equal_nan=False)
    fewest = max(TUNING.spike_ratio, TUNING.least_constant_share * len(spectra))
    if data.shape[2] > FEW_CHANNELS and fewest < counts.max() < 0.9 * len(spectra):
        found = np.asarray((data == spectra[first[counts.argmax()]]).all(2))
        if _is_clumped(found):
            return found
    return np.zeros(data.shape[:2], bool)


def _histogram_spikes(ordered: np.ndarray) -> np.ndarray:
    """Returns the values of a sorted sample that are far more frequent than rounding would make them."""
    repeats = 2 * TUNING.spike_ratio
    if not (ordered[repeats:] == ordered[:-repeats]).any():
        return ordered[:0]
    values, counts = np.unique(ordered[~np.isnan(ordered)], return_counts=True)
    frequent: np.ndarray = np.flatnonzero((counts > repeats) & (len(values) > TUNING.most_classes))
    beside = np.pad(counts, 3)[frequent[:, None] + np.array([0, 1, 2, 4, 5, 6])].max(1, initial=0)
    return values[frequent[counts[frequent] > TUNING.spike_ratio * (beside + 1)]]


def _is_clumped(hit: np.ndarray) -> bool:
    """Tells whether most flagged pixels have flagged neighbours above and to the left."""
    return bool(np.count_nonzero(hit[1:, 1:] & hit[:-1, 1:] & hit[1:, :-1]) > 0.5 * np.count_nonzero(hit))


def _dead_blocks(hit: np.ndarray, invalid: np.ndarray) -> np.ndarray:
    """Flags the rectangles among the `hit` pixels. Unlike a lake, a lost packet has straight, sharp edges."""
    from scipy import ndimage

    labels, _ = ndimage.label(ndimage.binary_opening(hit, np.ones((3, 3), bool)))
    dead = np.zeros_like(hit)
    for box in ndimage.find_objects(labels):
        around, size = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in box), hit[box].size
        has_sharp_rim = hit[around].sum() - hit[box].sum() < (hit[around].size - size) / 4
        if size >= TUNING.smallest_block and (hit[box] | invalid[box]).all() and has_sharp_rim:
            dead[box] = hit[box]
    return dead


def _is_impulse_value(hit: np.ndarray, ordered: np.ndarray, value: float) -> bool:
    """Tells whether a value lies at random places, and is not one of many spikes that rescaling has left."""
    counts = np.sort(np.unique(ordered[np.isfinite(ordered)], return_counts=True)[1])
    share, pairs = hit.mean(), (hit[1:] & hit[:-1]).mean()
    is_scattered = share < 0.25 and pairs < share * (1.5 * share + 0.05)
    return bool(is_scattered and np.count_nonzero(ordered == value) > TUNING.spike_ratio * counts[-3])


def first_fill(
    data: np.ndarray, invalid: np.ndarray, seen: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the cube with its invalid entries filled, and flags of those that other channels predicted.

    The others are interpolated. If nothing is invalid, the cube is `data` itself. The flags broadcast to it.
    """
    if not (hit := np.asarray(invalid.any(0).any(0))).any():
        return data, hit
    filled, part = data.copy(), data.compress(hit, 2)
    np.copyto(part, np.nan, where=invalid.compress(hit, 2))
    part = local_average(part, backend)
    filled[invalid] = part[invalid.compress(hit, 2)]
    blocked = _predict_blocks(filled, invalid, seen, backend)
    return filled, invalid & blocked if blocked.any() else blocked


def _predict_blocks(cube: np.ndarray, invalid: np.ndarray, seen: np.ndarray, backend: Backend) -> np.ndarray:
    """Refills wide invalid blocks by regression on the other channels, and flags the channels that have any.

    A smooth fill would become an axis of the signal's subspace, and the fit would then keep it.
    """
    gaps = invalid[::3] & seen[::3, :, None]
    is_wide = gaps[1:, 3:] & gaps[:-1, 3:] & gaps[1:, 2:-1] & gaps[1:, 1:-2] & gaps[:-1, :-3]
    blocked = is_wide.any(0).any(0)
    blocked &= [bool(wide) and _is_clumped(gaps[..., index]) for index, wide in enumerate(blocked)]
    if not blocked.any() or (~blocked).sum() <= FEW_CHANNELS:
        return np.zeros_like(blocked)
    flat, chosen = cube.reshape(seen.size, -1), sample(seen.ravel(), SAMPLED_PIXELS)
    axes = principal_axes(np.cov(flat[chosen].T[~blocked]))[1][:, : TUNING.predictors]
    matrix = np.zeros((len(blocked), axes.shape[1]))
    matrix[~blocked] = axes
    predictors = np.pad(backend.product(flat, matrix), [(0, 0), (0, 1)], constant_values=1)
    for channel in np.flatnonzero(blocked):
        hidden = invalid[..., channel].ravel()
        if len(known := chosen[~hidden[chosen]]) > 4 * TUNING.predictors:
            weights = np.linalg.lstsq(predictors[known].astype(np.float64), flat[known, channel])[0]
            flat[hidden, channel] = predictors[hidden] @ weights
    return blocked
