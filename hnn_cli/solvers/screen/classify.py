"""Decides which pixels are obscured: two passes of networks, and then rules on the wider surroundings.

A new rule is a function like `veil_odds`, whose log-odds `cell_odds` adds.
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.screen.calibration import BLUE, MASKED, SEEN, Calibration, Cells, Rows, repeated
from hnn_cli.solvers.screen.network import (
    STRIDE,
    Features,
    Network,
    first_trust,
    trained_networks,
    trust_of,
    wide_mean,
)
from hnn_cli.solvers.screen.opaque import opaque_clouds


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the rules, set on the development series that docs/methods/screening.md names."""

    blurs: int = 12
    """The blurs of `wide_mean` that make the surroundings of a cell about 40 × 40 cells."""
    veil_odds: float = 10.0
    """The log-odds that a plain veil of even haze adds."""
    veil_range: tuple[float, float] = 0.036, 0.056
    """Over this range of added blue, a veil becomes plain. Cloud-free dates reach its lower end."""
    thickest_veil: float = 0.15
    """More added blue is not a veil. Snow on even land exceeds it."""
    veil_spread: float = 0.25
    """The largest standard deviation of a veil's blue, as a share of its mean."""
    veil_in_other_bands: float = 0.75
    """The most that a veil changes the other bands, as a share of its blue."""
    crowding_odds: float = 3.8
    """The log-odds added among clouds, which light and veil the land between them."""
    crowding_range: tuple[float, float] = 0.33, 0.6
    """They rise over this range of the obscured share of the surroundings."""
    masked_weight: float = 0.3
    """The weight of a masked cell in that share. Masks also hide snow and clear land."""
    disagreement: float = 0.23
    """The rise is halved where the references differ by so much in log near infrared."""
    recent: float = 0.1
    """The rise fades out where the references are less recent than this."""
    fair_weather_odds: float = 1.2
    """The log-odds subtracted where no cloud is in sight."""
    some_cloud: float = 0.03
    """Cloud is in sight where this share of the surroundings is masked or surely obscured."""
    sure_of_haze: float = 2.3
    """The log-odds at which a brightened cell is surely obscured. Clear air often mimics haze."""
    sure_of_shadow: float = 1.0
    """The log-odds at which a darkened cell is surely obscured."""
    opaque_odds: float = 10.0
    """The least log-odds of a cell that `opaque_clouds` flags."""


TUNING = Tuning()
MARGIN = 64
"""With so many pixels around it, a window gets nearly the same result as the whole scene."""
GRID = 4 * STRIDE
"""A window whose corner lies on multiples of this has the same cells and blocks as the whole scene."""


def find_clouds(
    values: Rows,
    masked: np.ndarray,
    surface: tuple[np.ndarray, ...],
    calibration: Calibration,
    backend: Backend,
) -> np.ndarray:
    """Flags the observed pixels that cloud, haze or shadow obscure.

    As in Tmask (Zhu and Woodcock 2014), a pixel is judged against its own history. Unlike Tmask, we fit no
    seasonal curve, and being unusual is not enough: two small U-Nets, trained on simulated series, also see
    the spectrum, the texture and the shapes around each cell of 2 × 2 pixels. A cell is obscured if

        (first network + second network) / 2 + veil_odds + neighbourhood_odds > 0,

    in log-odds, or if `opaque_clouds` flags it, unless that date is the cell's clearest.

    Args:
        values: (rows, cols, bands, dates) stored values, NaN where not observed.
        masked: (rows, cols, dates) flags of where a mask or a gap hides a pixel inside the footprint.
        surface: The provider's snow and water flags, each shaped like `masked`, or an empty tuple.
        calibration: The result of `calibrate` for the whole scene.
        backend: Provides the threads.

    Returns:
        (rows, cols, dates) flags. Every cell that was observed keeps at least one date.
    """
    cells = Cells.of(values, masked, surface, calibration, backend)
    odds = cell_odds(cells, backend)
    clearest = odds.min(0, where=cells.seen, initial=np.inf)
    obscured = cells.seen & (odds > np.maximum(clearest, 0))
    in_given_order = obscured[np.argsort(np.argsort(calibration.days, kind="stable"))]
    by_cell = np.ascontiguousarray(np.moveaxis(in_given_order, 0, 2))
    return by_cell.repeat(2, 1).repeat(2, 0)[: len(masked), : masked.shape[1]] & cells.observed


def cell_odds(cells: Cells, backend: Backend) -> np.ndarray:
    """Returns the (dates, rows, cols) log-odds that each cell is obscured.

    The second pass compares each date with the dates that the first pass found clear.
    """
    first, second = trained_networks()
    odds = first_pass(cells, first, backend)
    features = Features(cells, trust_of(odds, cells.seen), backend)

    def judge(date: int) -> None:
        # On real scenes the two networks err in different places, so their mean errs least.
        odds[date] = (odds[date] + second.log_odds(*features.of(date), cells.traits)) / 2
        added = features.added_light(date)
        odds[date] += veil_odds(added, cells.seen[date].astype(np.float32))
        odds[date] += neighbourhood_odds(odds[date], cells.states[date], added, features.references(date))

    backend.map(judge, cells.dates_seen)
    return np.maximum(odds, TUNING.opaque_odds, out=odds, where=opaque_clouds(cells, odds > 0))


def first_pass(cells: Cells, network: Network, backend: Backend) -> np.ndarray:
    """Returns the first network's (dates, rows, cols) log-odds, which it finds for blocks of 2 × 2 cells."""
    coarse = cells.coarser()
    features, odds = Features(coarse, first_trust(coarse), backend), np.zeros(coarse.seen.shape, np.float32)

    def judge(date: int) -> None:
        odds[date] = network.log_odds(*features.of(date), cells.traits)

    backend.map(judge, cells.dates_seen)
    return repeated(odds, cells.seen.shape)


def veil_odds(added: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Returns the (rows, cols) log-odds of haze that is too even for the networks to see its shape.

    `added` is the (roles, rows, cols) light added to each band, and `seen` is 1 in observed cells. A veil is
    even, unlike snow. It is blue, unlike an offset in the data, and it spares the infrared, unlike a flood.
    """
    images = np.concatenate([added, added[BLUE, None] ** 2])
    blue, *others, square = wide_mean(images, seen, TUNING.blurs)
    is_even = square < (1 + TUNING.veil_spread**2) * blue**2
    is_blue = np.abs(others).max(0) < TUNING.veil_in_other_bands * blue
    is_veil = is_even & is_blue & (blue < TUNING.thickest_veil)
    return is_veil * TUNING.veil_odds * _ramp(blue, *TUNING.veil_range)


def neighbourhood_odds(
    odds: np.ndarray, states: np.ndarray, added: np.ndarray, references: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Returns the (rows, cols) log-odds from the surroundings: positive among clouds, negative without any.

    They are positive only where the dates before and after can stand in for the cell. `odds` and `states`
    are those of one date, and `added` and `references` come from `Features`.
    """
    seen, masked = states[SEEN], states[MASKED]
    is_sure = odds > np.where(added[BLUE] > 0, TUNING.sure_of_haze, TUNING.sure_of_shadow)
    images = np.stack([masked | (odds > 0), masked | is_sure, *references])
    weights = seen + np.float32(TUNING.masked_weight) * masked
    obscured, surely_obscured, disagreement, recency = wide_mean(images, weights, TUNING.blurs)
    conflict = np.square(np.square(disagreement / TUNING.disagreement))
    replaceable = _ramp(recency, 0, TUNING.recent) / (1 + conflict)
    rise = TUNING.crowding_odds * _ramp(obscured, *TUNING.crowding_range) * replaceable
    is_cloudy = _ramp(surely_obscured, 0, TUNING.some_cloud)
    return is_cloudy * rise - (1 - is_cloudy) * TUNING.fair_weather_odds


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1)
