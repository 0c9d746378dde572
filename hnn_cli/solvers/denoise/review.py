"""Judges a denoised cube without a reference: was ground removed, and does noise remain?"""

import numpy as np

from hnn_cli.solvers.denoise.defects import MEDIAN_SQUARE
from hnn_cli.solvers.denoise.few_channels import flattest
from hnn_cli.solvers.denoise.lines import SHORTEST_LINE
from hnn_cli.solvers.haar import block_sums, box_mean

REVIEWED_CHANNELS = 64
MOST_EXCESS, MOST_LIKENESS = 0.2, 0.05
"""Good results on our test cubes stay under 0.1 and 0.03."""
ROUGH = 0.5
"""A channel is plainly noisy if its finest detail holds this share of what white noise would put there."""
BENT_RUN, BENT = 7, 4
"""A spectrum is bent if so many neighbouring bands all moved one way by over so many σ."""


def _products(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Returns each channel's inner product of two cubes, and of each with itself."""
    return [(a * b).sum((0, 1), np.float64) for a, b in ((first, second), (first, first), (second, second))]


def _likeness(removed: np.ndarray, result: np.ndarray, valid: np.ndarray) -> float:
    """The share of what was removed that follows the result's own fine detail, in the median channel."""
    inner = valid[1:-1, 1:-1] & valid[2:, 1:-1] & valid[:-2, 1:-1] & valid[1:-1, 2:] & valid[1:-1, :-2]
    around = result[2:, 1:-1] + result[:-2, 1:-1] + result[1:-1, 2:] + result[1:-1, :-2]
    detail, removed = (result[1:-1, 1:-1] - around / 4) * inner, removed[1:-1, 1:-1] * inner
    along, first, second = _products(removed, detail)
    return float(np.median(along**2 / (first * second + 1e-30)))


def ground_in_residual(
    removed: np.ndarray, result: np.ndarray, valid: np.ndarray, sigma: np.ndarray, is_full_rank: bool
) -> tuple[float, bool]:
    """The share of the `valid` residual that is ground, and whether that is too much.

    Ground makes the residual larger than the noise. If it was taken for noise, the two are alike in size; but
    then the residual resembles the result. At full rank it always does, since the filters shrink all detail.
    """
    energy = np.square(removed * valid).sum((0, 1), np.float64) / np.maximum(valid.sum((0, 1)), 1)
    excess = float(np.median(1 - sigma**2 / np.maximum(energy, sigma**2)))
    likeness = 0.0 if is_full_rank else _likeness(removed, result, valid)
    return max(excess, likeness), excess > MOST_EXCESS or likeness > MOST_LIKENESS


def faded(removed: np.ndarray, result: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Flags the channels that lost a tenth of their contrast: what was removed is largely their own image."""
    count = np.maximum(valid.sum((0, 1)), 1).astype(np.float32)
    removed, result = ((each - (each * valid).sum((0, 1)) / count) * valid for each in (removed, result))
    along, first, second = _products(removed, result)
    return (along > 0.1 * second) & (along**2 > MOST_EXCESS * first * second)


def bent(removed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Flags the pixels whose spectrum moved over a run of bands, as neither noise nor impulses make it."""
    found = np.zeros(removed.shape[:2], bool)
    for run in removed > BENT * sigma, removed < -BENT * sigma:
        for _ in range(BENT_RUN - 1):
            run = run[..., 1:] & run[..., :-1]
        found |= run.any(2)
    return found


def grainy(result: np.ndarray, seen: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Flags the channels whose flattest ground has a grain well above σ that ends within three pixels."""
    if min(seen.shape) <= SHORTEST_LINE:
        return np.zeros(len(sigma), bool)
    # The blur keeps the grain itself from choosing the places.
    blurred = box_mean(np.pad(result * seen[..., None], [(3, 3), (3, 3), (0, 0)], "reflect"), 3)[3:-3, 3:-3]
    flat = np.pad(flattest(blurred, seen), (1, 2))[6:-6, 6:-6]
    if flat.sum() < SHORTEST_LINE**2:
        return np.zeros(len(sigma), bool)
    y, x = np.add(np.nonzero(flat), 6)

    def variance(lag: int) -> np.ndarray:
        bends = [
            result[y - a, x - b] - 2 * result[y, x] + result[y + a, x + b] for a, b in ((lag, 0), (0, lag))
        ]
        return np.median(np.square(bends), (0, 1)) / (6 * MEDIAN_SQUARE)

    near, far = variance(3), variance(6)
    return (far < 1.5 * near) & (near > 4 * sigma**2)


def still_noisy(result: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The channels in which neighbouring pixels hardly resemble each other."""
    whole = block_sums(seen.astype(np.float32)) == 2
    if min(seen.shape) < SHORTEST_LINE or not whole.any():
        return np.zeros(result.shape[2], bool)
    steps = result[1::2] - result[:-1:2]
    diagonal = (steps[:, 1::2] - steps[:, :-1:2])[whole] / 2
    return np.asarray(diagonal.var(0) > ROUGH * result[:-1:2, :-1:2][whole].var(0))
