"""How far the clear pixels of a date may be believed, given the clouds that the screen found near them.

Land between clouds is lit by their sides and veiled by their haze, too faintly to be replaced. A fill that
took its level from such land would spread that tint over the whole date.
"""

import numpy as np

from hnn_cli.core.interpolate import doubled, halved

# Set on the development series that docs/screening.md names.
HALVINGS, BLURS = 3, 2
"""The clouds are counted in blocks of 8 × 8 pixels, and the counts are blurred over about 40."""
HALF_BELIEF = 0.15
"""A pixel counts half where the screen found cloud in this share of the unmasked pixels around it."""
LEAST_BELIEF = 0.02


def pixel_belief(screened: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Returns a weight from 0 to 1 for each pixel, row by row. Both arguments are (rows, cols) flags."""
    counts = np.stack([screened, screened | ~gap], 2).view(np.uint8)
    shapes = []
    for _ in range(HALVINGS):
        shapes.append(counts.shape)
        counts = halved(counts)
    counts = counts.astype(np.float32)
    for _ in range(BLURS):
        counts = doubled(halved(counts), counts.shape)
    share = counts[..., 0] / (counts[..., 1] + 1e-3)
    belief = np.maximum(1 / (1 + (share / HALF_BELIEF) ** 2), LEAST_BELIEF)
    for shape in reversed(shapes):
        belief = doubled(belief, shape)
    return belief.ravel()
