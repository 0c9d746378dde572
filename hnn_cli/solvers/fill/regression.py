"""Refills one date from the others: a robust ridge regression, and its misfit spread inward.

The ridge is Hoerl and Kennard's (1970), and the reweighting follows Huber (1981).
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.fill.graph import EDGE_POWER, Graph
from hnn_cli.solvers.fill.plate import spread_inward
from hnn_cli.solvers.fill.steering import sharpness
from hnn_cli.solvers.interpolate import doubled, halved
from hnn_cli.solvers.linalg import matrix_power, principal_axes, steadied
from hnn_cli.solvers.problem import put_rows, sample_links

# All tuned on three clear series under real cloud masks, and under simulated rims and haze.
COMPONENTS = 12
SIGMOIDS = 128
SLOPE, SLOPE_IN_PLACE, SIGMOID_SCALE = 1.2, 0.8, 1.2
WHITENING = 0.15
"""A slight whitening gives the weak components a say in the sigmoids."""
MOST_LINKS = 8000
LEVEL_WEIGHT = 0.02
"""The rest of the fit is on steps between neighbours, which haze and shadow hardly change."""
RIDGE, LEAST_SCALE = 0.007, 0.05
LINKS_A_FEATURE = 30
LITTLE_CLEAR, BARELY_CLEAR = 0.15, 0.01
"""Below the first clear share the ridge stiffens fast. Below the second, even the level is doubted."""
CLOSE_FIT, LEAST_RIDGE = 0.025, 0.01
"""Where the other dates leave less than this share unexplained, the ridge eases in proportion."""
OUTLIER = 20.0
"""A sample whose squared misfit is so many times the median counts half."""
LEAST_TRUST, RIM_TRUST = 0.05, 0.7
FAMILIAR_COMPONENTS, UNFAMILIAR = 6, 5.0
STIFFNESS = 4.0
PULL = 0.002
"""Pulls the spread misfit toward 0, far from clear ground, and more so the less of it there is."""
WHITE_SHARPNESS = 2.45, 2.85
"""Over this range a misfit turns from texture into noise, such as the speckle of radar."""
FEW_PIXELS = 3001
"""Enough for a covariance. A prime, so that a stride does not follow the columns."""

# Set on the development series that docs/methods/screening.md names.
DOUBT_IN_PATTERN = 0.5
"""Haze spoils a pixel's level more than its pattern, so steps and the ridge take its weight to this power."""
DOUBTED_LEVEL = 0.12
"""A wholly doubted date gives half of its level to the fill if this share of it can still be believed."""


@dataclass(frozen=True)
class Predictors:
    values: np.ndarray
    """(pixels, channels) of the dates around, without gaps."""
    used: np.ndarray
    """Whether each channel may predict."""
    in_time: np.ndarray
    """(channels, bands): the interpolation in time. The regression predicts the change from it."""
    observed: np.ndarray
    """For each pixel, the share of the used dates that is observed."""


class _Features:
    """Of each pixel on the other dates: its values, their steps to its neighbours, and random hard sigmoids.

    The steps absorb small shifts and differences in blur. The sigmoids let each kind of ground, and each
    part of the scene, change in its own way.
    """

    def __init__(self, predictors: Predictors, shape: tuple[int, int], backend: Backend) -> None:
        self.backend, self.shape, self._values = backend, shape, predictors.values
        few = self._values[:: 1 + len(self._values) // FEW_PIXELS][:, predictors.used]
        mean = few.mean(0)
        variances, axes = principal_axes(Backend().moments(few - mean))
        spread = float(np.sqrt(variances.mean()))
        variances, axes = variances[:COMPONENTS] / spread**2 + 1e-10, axes[:, :COMPONENTS] / spread
        projection = np.zeros((len(predictors.used), len(variances)), np.float32)
        projection[predictors.used] = axes
        self.components = self._values @ projection
        rng = np.random.default_rng(0)
        slopes = rng.standard_normal((len(variances), SIGMOIDS)) * variances[:, None] ** -WHITENING
        slopes *= SLOPE / np.sqrt((variances ** (1 - 2 * WHITENING)).sum())
        by_place_and_constant = rng.standard_normal((3, SIGMOIDS)) * SLOPE_IN_PLACE
        by_place_and_constant[2] -= mean @ axes @ slopes
        self._slopes = backend.put(np.vstack([slopes, by_place_and_constant]), np.float32)
        scales = predictors.used / spread, np.ones(4 * len(variances)), np.full(SIGMOIDS, SIGMOID_SCALE)
        self.scales = np.concatenate(scales)
        """What brings the features to the common scale of the ridge."""

    def at(self, pixels: np.ndarray) -> list[Array]:
        put, (rows, cols) = self.backend.put, self.shape
        y, x = np.divmod(pixels, cols)
        own = self.components.take(pixels, 0)
        beside = (
            pixels + (x < cols - 1),
            pixels - (x > 0),
            pixels + cols * (y < rows - 1),
            pixels - cols * (y > 0),
        )
        steps = self.components.take(np.stack(beside, 1), 0).reshape(len(pixels), -1)
        steps -= np.tile(own, 4)
        inputs = np.ones((len(pixels), own.shape[1] + 3), np.float32)
        inputs[:, :-3], inputs[:, -3], inputs[:, -2] = own, y / rows - 0.5, x / cols - 0.5
        sigmoids = put(inputs) @ self._slopes
        return [put(self._values[pixels]), put(steps), self.backend.xp.clip(sigmoids, -1, 1, out=sigmoids)]


def _ridge_solution(gram: np.ndarray, size: int, ridge: float, scale: float) -> np.ndarray:
    """The coefficients, from the moments of `size` features of about this `scale`, and of the targets."""

    def solution(share: float) -> np.ndarray:
        return np.linalg.solve(gram[:size, :size] + share * ridge * scale * np.eye(size), gram[:size, size:])

    coefficients = solution(1)
    errors = np.vstack([-coefficients, np.eye(len(gram) - size)])
    closeness = float((errors * (gram @ errors)).sum(0).mean()) / (CLOSE_FIT * scale)
    return coefficients if closeness >= 1 else solution(max(closeness, LEAST_RIDGE))


def _fit(
    features: _Features,
    target: np.ndarray,
    predictors: Predictors,
    links: tuple[np.ndarray, np.ndarray],
    weights: tuple[np.ndarray, np.ndarray],
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the intercept. `weights` are of the links' starts and of their steps."""
    backend, size, in_time = features.backend, len(features.scales), features.backend.put(predictors.in_time)
    scales = np.concatenate([features.scales, np.ones(target.shape[1])])

    def table(pixels: np.ndarray) -> Array:
        parts = features.at(pixels)
        return backend.xp.concatenate([*parts, backend.put(target[pixels]) - parts[0] @ in_time], 1)

    def moments(samples: Array, weights: np.ndarray) -> np.ndarray:
        samples = samples * backend.put(np.sqrt(weights / (weights.sum() + 1e-20))[:, None], np.float32)
        return backend.get(samples.T @ samples) * np.outer(scales, scales)

    levels, steps = map(table, links)
    steps -= levels
    levels, by_level, by_step = levels[::2], weights[0][::2], weights[1]
    # A date that is barely seen stays close to the interpolation in time.
    ridge = RIDGE * (1 + LINKS_A_FEATURE * size / (len(by_step) + 1) + (LITTLE_CLEAR / share) ** 3)

    def solution(taken: slice) -> tuple[np.ndarray, Array]:
        mean = backend.put(by_level / by_level.sum(), np.float32) @ levels
        gram = LEVEL_WEIGHT * moments(levels[taken] - mean, by_level[taken]) + moments(
            steps[taken], by_step[taken]
        )
        scale = max(gram.diagonal()[: len(predictors.used)][predictors.used].mean(), LEAST_SCALE)
        return _ridge_solution(gram, size, ridge, scale) * features.scales[:, None], mean

    coefficients, mean = solution(np.s_[:: 1 + len(by_step) // FEW_PIXELS])
    errors = backend.put(np.vstack([-coefficients, np.eye(target.shape[1])]), np.float32)
    for misfit, weight in (levels @ errors - mean @ errors, by_level), (steps @ errors, by_step):
        squares = np.square(backend.get(misfit)).sum(1)
        weight /= 1 + squares / (OUTLIER * np.sort(squares)[len(squares) // 2] + 1e-10)
    coefficients, mean = solution(np.s_[:])
    intercept = backend.get(mean[size:]) - backend.get(mean[:size]) @ coefficients
    return coefficients, intercept * share**2 / (share**2 + BARELY_CLEAR**2)


def _familiarity(components: np.ndarray, clear: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Near 0 for a kind of ground that the clear part lacks, where the regression would extrapolate."""
    own = components.take(pixels, 0)[:, :FAMILIAR_COMPONENTS]

    def rarity(known: np.ndarray) -> np.ndarray:
        known = known[:, :FAMILIAR_COMPONENTS]
        mean = known.mean(0)
        whiten = matrix_power(steadied(Backend().moments(known - mean), 1e-4), -0.5).astype(np.float32)
        white = own @ whiten - mean @ whiten
        return 1 + np.einsum("ij,ij->i", white, white) / own.shape[1]

    anywhere = components[:: 1 + len(components) // FEW_PIXELS]
    excess = np.maximum(rarity(components[clear]) / rarity(anywhere) - 1, 0)
    return 1 / (1 + (excess[:, None] / UNFAMILIAR) ** 2)


def _calm(misfit: np.ndarray, rim: np.ndarray) -> None:
    """Averages away, in place, what is white noise around the gap: that says nothing of the inside."""
    rows = np.s_[:: 1 + rim.size // 2**15]
    if white := np.interp(sharpness(misfit[rows], rim[rows]), WHITE_SHARPNESS, (0, 1)):
        half = halved(np.concatenate([misfit, rim[..., None]], 2))
        around = doubled(doubled(halved(half), half.shape), rim.shape)[rim]
        misfit[rim] += white * (around[:, :-1] / around[:, -1:] - misfit[rim])


def refill(
    target: np.ndarray,
    gap: np.ndarray,
    belief: np.ndarray,
    predictors: Predictors,
    graphs: list[Graph],
    backend: Backend,
) -> np.ndarray:
    """Estimates a date in its gap, as (pixels of the gap, bands).

    Args:
        target: The date's (pixels, bands).
        gap: Flags for the pixels to estimate.
        belief: For each pixel, from 0 to 1: how far the target is believed there.
        graphs: A `cascade` of the scene's edges.
    """
    graph, share = graphs[0], np.count_nonzero(~gap) / np.count_nonzero(~gap | (predictors.observed > 0))
    features, reach = _Features(predictors, graph.shape, backend), graph.grown(graph.grown(gap))
    start, end = links = sample_links(~gap.reshape(graph.shape), MOST_LINKS)
    trust = [
        (predictors.observed[ends] + LEAST_TRUST) ** 2 * np.where(reach[ends], RIM_TRUST, 1) for ends in links
    ]
    strength = graph.weights(start)[np.arange(len(start)), 2 * (end - start > 1)]
    at_starts = belief[start]
    by_step = np.minimum(*trust) * strength**EDGE_POWER * at_starts**DOUBT_IN_PATTERN
    weights, mean_belief = (trust[0] * at_starts, by_step), float(at_starts.mean())
    coefficients, intercept = _fit(
        features, target, predictors, links, weights, share * mean_belief**DOUBT_IN_PATTERN
    )
    believed = share * mean_belief
    intercept *= believed / (believed + DOUBTED_LEVEL * (1 - mean_belief))

    needed = np.flatnonzero(reach)
    matrices = *np.split(coefficients, [len(predictors.used), -SIGMOIDS]), predictors.in_time
    of_values, of_steps, of_sigmoids, in_time = (backend.put(matrix, np.float32) for matrix in matrices)
    predicted, change = np.empty((2, len(needed), target.shape[1]), np.float32)
    for run in backend.spans(len(needed), len(coefficients) // 2):
        values, steps, sigmoids = features.at(needed[run])
        predicted[run] = backend.get(values @ in_time)
        change[run] = backend.get(values @ of_values + steps @ of_steps + sigmoids @ of_sigmoids)
    predicted += (change + intercept.astype(np.float32)) * _familiarity(features.components, start, needed)
    del features, change

    inside, misfit = gap[needed], np.zeros_like(target)
    put_rows(misfit, needed[~inside], target.take(needed[~inside], 0) - predicted.compress(~inside, 0))
    image, rim = misfit.reshape(*graph.shape, -1), (reach & ~gap).reshape(graph.shape)
    _calm(image, rim)
    pull = PULL * (2 + 1 / believed) / 3
    spread_inward(image, rim, gap.reshape(graph.shape), graphs, STIFFNESS, pull, backend)
    return predicted.compress(inside, 0) + misfit.compress(gap, 0)
