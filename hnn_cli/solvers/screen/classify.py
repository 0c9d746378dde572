"""The two passes of the screen, and the verdict that they give together."""

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.screen.calibration import Calibration
from hnn_cli.solvers.screen.cells import MASKED, SEEN, Cells, repeated
from hnn_cli.solvers.screen.features import Features, first_trust, trust_of
from hnn_cli.solvers.screen.network import STRIDE, Network, trained_networks
from hnn_cli.solvers.screen.weather import neighbourhood_odds, veil_odds

MARGIN = 64
"""So many pixels around a window give nearly the answer of the whole scene."""
GRID = 4 * STRIDE
"""A window whose corner lies on multiples of this shares the whole scene's cells and blocks."""


def first_pass(cells: Cells, network: Network, backend: Backend) -> np.ndarray:
    """Returns the (dates, rows, cols) log-odds that each seen cell is obscured, by blocks of 2 × 2 cells."""
    coarse = cells.coarser()
    features, odds = Features(coarse, first_trust(coarse), backend), np.zeros(coarse.seen.shape, np.float32)

    def judge(date: int) -> None:
        odds[date] = network.log_odds(*features.of(date), cells.traits)

    backend.map(judge, cells.dates_seen)
    return repeated(odds, cells.seen.shape)


def cell_odds(cells: Cells, backend: Backend) -> np.ndarray:
    """Joins both passes. The second compares each date with those that the first found clear."""
    first, second = trained_networks()
    odds = first_pass(cells, first, backend)
    features = Features(cells, trust_of(odds, cells.seen), backend)

    def judge(date: int) -> None:
        seen, masked = cells.states[date, SEEN], cells.states[date, MASKED]
        # On real scenes the two networks err in different places, so their mean errs least.
        odds[date] = (odds[date] + second.log_odds(*features.of(date), cells.traits)) / 2
        added = features.added_light(date)
        odds[date] += veil_odds(added, seen.astype(np.float32))
        odds[date] += neighbourhood_odds(odds[date], seen, masked, added, features.references(date))

    backend.map(judge, cells.dates_seen)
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
    obscured = cells.seen & (odds > np.maximum(clearest, 0))
    in_given_order = obscured[np.argsort(np.argsort(calibration.days, kind="stable"))]
    by_cell = np.ascontiguousarray(np.moveaxis(in_given_order, 0, 2))
    by_pixel = by_cell.repeat(2, 1).repeat(2, 0)[: len(values), : values.shape[1]]

    def keep_observed(rows: slice) -> None:
        by_pixel[rows] &= np.isfinite(values[rows]).any(2)

    backend.map(keep_observed, backend.spans(len(values), values[0].size))
    return by_pixel
