"""Weighs each pixel of each date by its expected error, against that of a clear observation."""

import numpy as np

from hnn_cli.core.interpolate import local_share

# Set on dates withheld from the development series that docs/screening.md names.
CLOUD_POWER = 3
"""Reflectance weighs as the clear share around it to this power: clouds light and veil the land between."""
SCREENED_POWER = 8
"""It weighs less again where the screen found what the mask missed, since fainter haze is left there."""
OCTAVES = 2
"""Both shares are taken over about 80 pixels."""
FILLED = 0.5
"""Of a filled pixel, against an observed one beside it."""
LEAST = 1e-6
"""Of any pixel inside the swath, so that one that was never seen clear still has an estimate."""


def date_weights(clear_shares: np.ndarray, is_optical: bool) -> np.ndarray:
    """Returns the weight of an observation that has this share of clear pixels around it."""
    return clear_shares ** (CLOUD_POWER if is_optical else 1)


def entry_weights(
    clear: np.ndarray,
    inside: np.ndarray,
    screened: np.ndarray | None,
    clear_shares: np.ndarray,
    is_optical: bool,
) -> np.ndarray:
    """Returns (rows, cols, dates) weights from 0 to 1. Outside a date's swath they are exactly 0.

    Args:
        clear: (rows, cols, dates) flags of what was observed and kept.
        inside: Flags of the swath, which broadcast to those.
        screened: Flags of what the screen replaced, if anything.
        clear_shares: Of each date in the whole scene, so that all tiles agree.
        is_optical: Whether the values are reflectance or a vegetation index.
    """
    inside = np.broadcast_to(inside, clear.shape)

    def by_cloud(around: np.ndarray) -> np.ndarray:
        return date_weights(np.maximum(around, clear_shares.astype(np.float32)), is_optical)

    weights = local_share(clear, inside, by_cloud, OCTAVES)
    if screened is not None:
        weights *= local_share(
            screened, screened | clear, lambda share: (1 - share) ** SCREENED_POWER, OCTAVES
        )
    weights *= np.float32(FILLED) + np.float32(1 - FILLED) * clear
    return np.maximum(weights, LEAST) * inside
