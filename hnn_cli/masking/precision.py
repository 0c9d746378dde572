"""The methods work in float32. A band of a wider type that lies far from zero is moved there first."""

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.windows import exact_floats

_SAMPLE_MARGIN = 32
_FAR = 256
"""This many ranges from zero, float32 has only 16 bits left for a band's detail."""


def middle(whole: Window) -> Window:
    """The sample that the levels go by."""
    return Window(whole.rows // 2, whole.cols // 2, 0, 0).grown(_SAMPLE_MARGIN, whole)


def far_levels(sample: Block) -> np.ndarray | None:
    """What to take off each band, as (bands, 1); None if no band needs it."""
    values = exact_floats(sample)
    low, high = (pick.reduce(values, (0, 1, 3)) for pick in (np.fmin, np.fmax))
    far = (high > low) & (high - low < abs(low) / _FAR)
    return np.where(far, low, 0)[:, None] if far.any() else None
