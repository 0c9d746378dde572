"""The two passes of the screen, and the verdict that they give together."""

import numpy as np

from hnn_cli.core.backend import Backend
from hnn_cli.core.screen.calibration import Calibration
from hnn_cli.core.screen.cells import Cells, repeated
from hnn_cli.core.screen.features import Features, first_trust, trust_of, wide_mean
from hnn_cli.core.screen.network import STRIDE, Network, trained_networks

MARGIN = 64
"""So many pixels around a window give nearly the answer of the whole scene."""
GRID = 4 * STRIDE
"""A window whose corner lies on multiples of this shares the whole scene's cells and blocks."""

# Set on the development series that docs/screening.md names.
FIRST_PASS_SHARE = 0.4
"""Of the log-odds. On real scenes the two networks err in different places, so their mean errs least."""
CROWDED, CROWDING_ODDS = 0.3, 2.5
"""Past this share of obscured cells around it, a cell's log-odds rise, by up to so much."""
THRESHOLD = 0.0


def classify(cells: Cells, trust: np.ndarray, network: Network, backend: Backend) -> np.ndarray:
    """Returns the (dates, rows, cols) log-odds that each seen cell is obscured."""
    features, odds = Features(cells, trust, backend), np.zeros(trust.shape, np.float32)

    def judge(date: int) -> None:
        odds[date] = network.log_odds(*features.of(date), cells.traits)

    backend.map(judge, np.flatnonzero(cells.seen.any((1, 2))).tolist())
    return odds


def first_pass(cells: Cells, network: Network, backend: Backend) -> np.ndarray:
    """Classifies blocks of 2 × 2 cells, and returns the log-odds of their cells."""
    coarse = cells.coarser()
    return repeated(classify(coarse, first_trust(coarse), network, backend), cells.seen.shape)


def cell_odds(cells: Cells, backend: Backend) -> np.ndarray:
    """Joins both passes. The second compares each date with those that the first found clear."""
    first, second = trained_networks()
    rough = first_pass(cells, first, backend)
    odds = classify(cells, trust_of(rough, cells.seen), second, backend)

    def join(date: int) -> None:
        odds[date] += FIRST_PASS_SHARE * (rough[date] - odds[date])
        around = wide_mean(odds[date, None] > THRESHOLD, cells.seen[date].astype(np.float32))[0]
        odds[date] += CROWDING_ODDS / (1 - CROWDED) * np.maximum(around - CROWDED, 0)

    backend.map(join, np.flatnonzero(cells.seen.any((1, 2))).tolist())
    return odds


def find_clouds(
    values: np.ndarray,
    masked: np.ndarray,
    surface: tuple[np.ndarray, ...],
    calibration: Calibration,
    backend: Backend,
) -> np.ndarray:
    """Finds the observed pixels that cloud, haze or shadow obscure.

    Args:
        values: (rows, cols, bands, dates), NaN where not observed.
        masked: (rows, cols, dates), true where a mask or a gap hides a pixel inside the footprint.
        surface: The provider's snow and water, each like `masked`; or empty.
        calibration: Of the whole scene.

    Returns:
        (rows, cols, dates) flags. Every pixel that was observed keeps at least one date.
    """
    cells = Cells.of(values, masked, surface, calibration, backend)
    odds = cell_odds(cells, backend)
    clearest = odds.min(0, where=cells.seen, initial=np.inf)
    obscured = cells.seen & (odds > np.maximum(clearest, THRESHOLD))
    in_given_order = obscured[np.argsort(np.argsort(calibration.days, kind="stable"))]
    by_cell = np.ascontiguousarray(np.moveaxis(in_given_order, 0, 2))
    by_pixel = by_cell.repeat(2, 1).repeat(2, 0)[: len(values), : values.shape[1]]

    def keep_observed(rows: slice) -> None:
        by_pixel[rows] &= np.isfinite(values[rows]).any(2)

    backend.map(keep_observed, backend.spans(len(values), values[0].size))
    return by_pixel
