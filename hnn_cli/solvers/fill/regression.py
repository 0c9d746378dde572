"""Predicts the gap of one date from other dates, by robust ridge regression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.fill.spline import Graph, sharpness, spread_inward
from hnn_cli.solvers.interpolate import doubled, halved, local_share
from hnn_cli.solvers.numerics import diagonally_loaded, matrix_power, principal_axes, put_rows, sample_edges


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the regression.

    They were set on three clear series under real cloud masks, and under simulated cloud rims and haze. The
    last four were set on the development series that docs/methods/screening.md names.
    """

    slope: float = 1.2
    """The typical slope of a random sigmoid along the principal components."""
    slope_in_space: float = 0.8
    """Its typical slope across the whole image, and its typical offset."""
    sigmoid_scale: float = 1.2
    """The scale of the sigmoids against the other features, under the ridge penalty."""
    whitening: float = 0.15
    """The sigmoids see each component divided by its variance to this power, so that weak ones count."""
    level_weight: float = 0.02
    """The weight of pixel values in the fit, against gradients, which haze and shadow hardly change."""
    edge_power: float = 0.7
    """This power softens the graph's weights where they guide a fit or a residual, and not an image."""
    ridge: float = 0.007
    """The ridge penalty, as a share of the predictors' mean variance."""
    least_scale: float = 0.05
    """The floor on that variance."""
    edges_per_feature: int = 30
    """The penalty doubles when each feature has only so many sampled edges."""
    little_clear: float = 0.15
    """Below this clear share of the date, the penalty grows quickly."""
    barely_clear: float = 0.01
    """At this clear share, the intercept is halved."""
    close_fit: float = 0.025
    """If the fit leaves less than this share of the variance, the penalty falls in proportion."""
    least_ridge: float = 0.01
    """It falls at most to this share."""
    outlier: float = 20.0
    """A sample whose squared residual is so many times the median counts half."""
    least_trust: float = 0.05
    """This is added to a pixel's observed share of predictors, so that every sample has some weight."""
    border_trust: float = 0.7
    """The weight of the two pixels next to a cloud."""
    familiar_components: int = 6
    """So many components decide whether a pixel's land cover occurs in the clear part."""
    unfamiliar: float = 5.0
    """The predicted change is halved where a pixel is so much rarer in the clear part than in the scene."""
    stiffness: float = 4.0
    """The stiffness of the spline that spreads the residual inward."""
    spline_ridge: float = 0.002
    """How strongly that spline is drawn toward 0. It grows as the clear share falls."""
    white_sharpness: tuple[float, float] = 2.45, 2.85
    """Over this range of `sharpness`, a residual turns from texture into noise, such as radar speckle."""
    half_reliability: float = 0.15
    """A pixel counts half where the screen found cloud in this share of the unmasked pixels around it."""
    least_reliability: float = 0.02
    """The floor on a pixel's reliability."""
    gradient_reliability: float = 0.5
    """Haze spoils values more than gradients, so gradients and the penalty use reliability to this power."""
    unreliable_level: float = 0.12
    """A wholly unreliable date keeps half of its intercept if its reliable clear share is this."""


TUNING = Tuning()

# Limits on cost
COMPONENTS = 12
SIGMOIDS = 128
MOST_EDGES = 8000
FEW_PIXELS = 3001
"""So many pixels are enough for a covariance. It is a prime, so that a stride does not follow the columns."""


@dataclass(frozen=True)
class Predictors:
    """Holds the other dates, from which one date is predicted."""

    values: np.ndarray
    """The (pixels, channels) values of the dates around the target, with their gaps filled."""
    used: np.ndarray
    """The (channels,) flags of those that may predict."""
    in_time: np.ndarray
    """The (channels, bands) weights of a linear interpolation in time to the target's day."""
    observed: np.ndarray
    """The (pixels,) share of the used dates on which each pixel was observed."""


def refill(
    target: Callable[[np.ndarray], np.ndarray],
    gap: np.ndarray,
    reliability: np.ndarray,
    predictors: Predictors,
    graphs: list[Graph],
    backend: Backend,
) -> np.ndarray:
    """Returns the (pixels of the gap, bands) estimate of one date.

    With t the linear interpolation in time and φ the features of the other dates, the model of a pixel is

        y = t + φB + b + r.

    B comes from ridge regression (Hoerl and Kennard 1970) on the clear pixels, reweighted once against
    outliers (after Huber 1981, but with Cauchy weights). Unlike the usual fit, ours is mostly on the
    differences between neighbouring pixels, and φB + b fades out on land cover that the clear part lacks.
    The residual r is known around the gap, and a thin-plate spline carries it inward, so no seam shows.

    Args:
        target: Returns the (pixels, bands) values of the date at some pixels, counted in row-major order.
        gap: (pixels,) flags of the pixels to estimate.
        reliability: (pixels,) weights of the target's values, from 0 to 1.
        predictors: The other dates.
        graphs: The `cascade` of a graph whose edges are weak across the scene's contours.
        backend: Where the arithmetic runs.
    """
    graph, share = graphs[0], np.count_nonzero(~gap) / np.count_nonzero(~gap | (predictors.observed > 0))
    features, near_gap = _Features(predictors, graph.shape, backend), graph.grown(graph.grown(gap))
    start, end = edges = sample_edges(~gap.reshape(graph.shape), MOST_EDGES)

    def trust(pixels: np.ndarray) -> np.ndarray:
        observed = predictors.observed[pixels] + TUNING.least_trust
        return observed**2 * np.where(near_gap[pixels], TUNING.border_trust, 1)

    strength = graph.weights(start)[np.arange(len(start)), 2 * (end - start > 1)]
    at_starts = reliability[start]
    by_gradient = np.minimum(trust(start), trust(end)) * strength**TUNING.edge_power
    weights = trust(start) * at_starts, by_gradient * at_starts**TUNING.gradient_reliability
    mean_reliability = float(at_starts.mean())
    effective_share = share * mean_reliability**TUNING.gradient_reliability
    coefficients, intercept = _fit(features, target, edges, weights, effective_share)
    reliable_share = share * mean_reliability
    intercept *= reliable_share / (reliable_share + TUNING.unreliable_level * (1 - mean_reliability))

    needed = np.flatnonzero(near_gap)
    predicted = _predict(features, coefficients, intercept, _familiarity(features.components, start), needed)
    del features

    inside, residual = gap[needed], np.zeros((len(gap), predicted.shape[1]), np.float32)
    put_rows(residual, needed[~inside], target(needed[~inside]) - predicted.compress(~inside, 0))
    image, border = residual.reshape(*graph.shape, -1), (near_gap & ~gap).reshape(graph.shape)
    _remove_white_noise(image, border)
    ridge = TUNING.spline_ridge * (2 + 1 / reliable_share) / 3
    spread_inward(image, border, gap.reshape(graph.shape), graphs, TUNING.stiffness, ridge, backend)
    return predicted.compress(inside, 0) + residual.compress(gap, 0)


def pixel_reliability(screened: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Returns a (pixels,) weight from 0 to 1, which is low near the clouds that the screen found.

    Land between clouds is lit by their sides and veiled by their haze, too faintly to be replaced. A fill
    fitted to it would spread that tint over the whole date. Both arguments are (rows, cols) flags.
    """

    def weight(share: np.ndarray) -> np.ndarray:
        return np.maximum(1 / (1 + (share / TUNING.half_reliability) ** 2), TUNING.least_reliability)

    return local_share(screened, screened | ~gap, weight)(slice(0, len(gap))).ravel()


def thinned(array: np.ndarray) -> np.ndarray:
    """Returns at most `FEW_PIXELS` evenly spaced rows of an array."""
    return array[:: 1 + len(array) // FEW_PIXELS]


class _Described(NamedTuple):
    """Holds (pixels, features) arrays that describe some pixels."""

    values: Array
    neighbours: Array
    """The principal components of the four neighbours. Less the pixel's own, they are its gradients."""
    sigmoids: Array
    inputs: np.ndarray
    """What the sigmoids see: the pixel's principal components, its row, its col, and 1."""


class _Features:
    """Describes each pixel by its values on the other dates, their gradients, and random hard sigmoids.

    The gradients absorb small shifts and differences in blur. The sigmoids let each kind of land cover, and
    each part of the scene, change in its own way.
    """

    def __init__(self, predictors: Predictors, shape: tuple[int, int], backend: Backend) -> None:
        self.backend, self.shape, self.predictors = backend, shape, predictors
        few = thinned(predictors.values)[:, predictors.used]
        mean = few.mean(0)
        variances, axes = principal_axes(Backend().moments(few - mean))
        spread = float(np.sqrt(variances.mean()))
        variances, axes = variances[:COMPONENTS] / spread**2 + 1e-10, axes[:, :COMPONENTS] / spread
        self.projection = np.zeros((len(predictors.used), len(variances)), np.float32)
        self.projection[predictors.used] = axes
        self.components = predictors.values @ self.projection
        rng = np.random.default_rng(0)
        slopes = rng.standard_normal((len(variances), SIGMOIDS)) * variances[:, None] ** -TUNING.whitening
        slopes *= TUNING.slope / np.sqrt((variances ** (1 - 2 * TUNING.whitening)).sum())
        in_space = rng.standard_normal((3, SIGMOIDS)) * TUNING.slope_in_space
        in_space[2] -= mean @ axes @ slopes  # The rows are for y, x and the offset.
        self._slopes = backend.put(np.vstack([slopes, in_space]), np.float32)
        of_sigmoids = np.full(SIGMOIDS, TUNING.sigmoid_scale)
        self.scales = np.concatenate([predictors.used / spread, np.ones(4 * len(variances)), of_sigmoids])
        """The factors that bring the features to one scale, so that one penalty suits them all."""

    def at(self, pixels: np.ndarray) -> _Described:
        """Describes these pixels."""
        put, (rows, cols) = self.backend.put, self.shape
        y, x = np.divmod(pixels, cols)
        beside = pixels + (x < cols - 1), pixels - (x > 0)
        below_and_above = pixels + cols * (y < rows - 1), pixels - cols * (y > 0)
        neighbours = self.components.take(np.stack(beside + below_and_above, 1), 0).reshape(len(pixels), -1)
        inputs = np.ones((self.components.shape[1] + 3, len(pixels)), np.float32)
        inputs[:-3] = self.components.take(pixels, 0).T
        inputs[-3], inputs[-2] = y / rows - 0.5, x / cols - 0.5
        sigmoids = put(inputs).T @ self._slopes
        self.backend.xp.clip(sigmoids, -1, 1, out=sigmoids)
        return _Described(put(self.predictors.values[pixels]), put(neighbours), sigmoids, inputs.T)


def _ridge_solution(gram: np.ndarray, size: int, ridge: float, scale: float) -> np.ndarray:
    """Returns the coefficients, given the joint Gram matrix of `size` features and of the targets."""

    def solution(share: float) -> np.ndarray:
        return np.linalg.solve(gram[:size, :size] + share * ridge * scale * np.eye(size), gram[:size, size:])

    coefficients = solution(1)
    errors = np.vstack([-coefficients, np.eye(len(gram) - size)])
    closeness = float((errors * (gram @ errors)).sum(0).mean()) / (TUNING.close_fit * scale)
    return coefficients if closeness >= 1 else solution(max(closeness, TUNING.least_ridge))


def _fit(
    features: _Features,
    target: Callable[[np.ndarray], np.ndarray],
    edges: tuple[np.ndarray, np.ndarray],
    weights: tuple[np.ndarray, np.ndarray],
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the coefficients and the intercept. `weights` are for the starts and the gradients of edges."""
    backend, size, predictors = features.backend, len(features.scales), features.predictors
    in_time = backend.put(predictors.in_time)
    bands = predictors.in_time.shape[1]
    scales = np.concatenate([features.scales, np.ones(bands)])

    def table(pixels: np.ndarray) -> Array:
        values, neighbours, sigmoids, inputs = features.at(pixels)
        gradients = neighbours - backend.put(np.tile(inputs[:, :-3], 4))
        change = backend.put(target(pixels)) - values @ in_time
        return backend.xp.concatenate([values, gradients, sigmoids, change], 1)

    def moments(samples: Array, weights: np.ndarray) -> np.ndarray:
        samples = samples * backend.put(np.sqrt(weights / (weights.sum() + 1e-20))[:, None], np.float32)
        return backend.get(samples.T @ samples) * np.outer(scales, scales)

    levels, gradients = map(table, edges)
    gradients -= levels
    levels, by_level, by_gradient = levels[::2], weights[0][::2], weights[1]
    # A date that is barely observed stays close to the interpolation in time.
    few_samples = TUNING.edges_per_feature * size / (len(by_gradient) + 1)
    ridge = TUNING.ridge * (1 + few_samples + (TUNING.little_clear / share) ** 3)

    def solution(taken: slice) -> tuple[np.ndarray, Array]:
        mean = backend.put(by_level / by_level.sum(), np.float32) @ levels
        of_levels = moments(levels[taken] - mean, by_level[taken])
        gram = TUNING.level_weight * of_levels + moments(gradients[taken], by_gradient[taken])
        scale = max(gram.diagonal()[: len(predictors.used)][predictors.used].mean(), TUNING.least_scale)
        return _ridge_solution(gram, size, ridge, scale) * features.scales[:, None], mean

    coefficients, mean = solution(np.s_[:: 1 + len(by_gradient) // FEW_PIXELS])
    errors = backend.put(np.vstack([-coefficients, np.eye(bands)]), np.float32)
    for residual, weight in (levels @ errors - mean @ errors, by_level), (gradients @ errors, by_gradient):
        squares = np.square(backend.get(residual)).sum(1)
        weight /= 1 + squares / (TUNING.outlier * np.sort(squares)[len(squares) // 2] + 1e-10)
    coefficients, mean = solution(np.s_[:])
    intercept = backend.get(mean[size:]) - backend.get(mean[:size]) @ coefficients
    return coefficients, intercept * share**2 / (share**2 + TUNING.barely_clear**2)


def _predict(
    features: _Features,
    coefficients: np.ndarray,
    intercept: np.ndarray,
    familiarity: Callable[[np.ndarray], np.ndarray],
    pixels: np.ndarray,
) -> np.ndarray:
    """Returns the (pixels, bands) interpolation in time, plus the familiar share of the predicted change."""
    backend, predictors, bands = features.backend, features.predictors, len(intercept)
    of_values, of_gradients, of_sigmoids = np.split(coefficients, [len(predictors.used), -SIGMOIDS])
    # A gradient is a neighbour less the pixel itself, whose part is linear in its values.
    of_values = of_values - features.projection @ of_gradients.reshape(4, -1, bands).sum(0)
    matrices = np.hstack([predictors.in_time, of_values]), of_gradients, of_sigmoids
    of_values, of_neighbours, of_sigmoids = (backend.put(matrix, np.float32) for matrix in matrices)
    predicted, level = np.empty((len(pixels), bands), np.float32), intercept.astype(np.float32)[:, None]
    for run in backend.spans(len(pixels), len(coefficients) // 4):
        values, neighbours, sigmoids, inputs = features.at(pixels[run])
        in_time, change = np.split(backend.get(values @ of_values).T.copy(), 2)
        change += backend.get(neighbours @ of_neighbours + sigmoids @ of_sigmoids).T
        predicted[run] = (in_time + (change + level) * familiarity(inputs.T)).T
    return predicted


def _familiarity(components: np.ndarray, clear: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a function that weighs pixels by their (components, pixels) values.

    The weights are near 0 on land cover that the `clear` pixels lack.
    """
    leading = components[:, : TUNING.familiar_components]
    samples, count = (leading[clear], thinned(leading)), leading.shape[1]
    means = np.array([known.mean(0) for known in samples])
    covariances = (Backend().moments(known - mean) for known, mean in zip(samples, means, strict=True))
    whiten = np.array([matrix_power(diagonally_loaded(each, 1e-4), -0.5) for each in covariances], np.float32)

    def weigh(own: np.ndarray) -> np.ndarray:
        white = whiten @ (own[:count] - means[..., None])
        in_clear, in_scene = 1 + np.einsum("kcp,kcp->kp", white, white) / count
        return 1 / (1 + (np.maximum(in_clear / in_scene - 1, 0) / TUNING.unfamiliar) ** 2)

    return weigh


def _remove_white_noise(residual: np.ndarray, border: np.ndarray) -> None:
    """Averages the residual on the border in place, as far as it is white. Noise says nothing of the gap."""
    rows = np.s_[:: 1 + border.size // 2**15]
    if white := np.interp(sharpness(residual[rows], border[rows]), TUNING.white_sharpness, (0, 1)):
        half = halved(np.concatenate([residual, border[..., None]], 2))
        around = doubled(doubled(halved(half), half.shape), border.shape)[border]
        residual[border] += white * (around[:, :-1] / around[:, -1:] - residual[border])
