"""How far the clear pixels of a date may be believed, given the clouds that the screen found near them.

Land between clouds is lit by their sides and veiled by their haze, too faintly to be replaced. A fill that
took its level from such land would spread that tint over the whole date.
"""

import numpy as np

from hnn_cli.solvers.interpolate import local_share

# Set on the development series that docs/methods/screening.md names.
HALF_BELIEF = 0.15
"""A pixel counts half where the screen found cloud in this share of the unmasked pixels around it."""
LEAST_BELIEF = 0.02


def pixel_belief(screened: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Returns a weight from 0 to 1 for each pixel, row by row. Both arguments are (rows, cols) flags."""

    def belief(share: np.ndarray) -> np.ndarray:
        return np.maximum(1 / (1 + (share / HALF_BELIEF) ** 2), LEAST_BELIEF)

    return local_share(screened, screened | ~gap, belief).ravel()
