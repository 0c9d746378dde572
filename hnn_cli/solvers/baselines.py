"""The baselines' penalties. Each is a sum of weighted norms of linear maps: R(X) = Σ wⱼ‖AⱼX‖.

nn is robust PCA (Candès et al. 2011), snn the sum of nuclear norms (Liu et al. 2013), tnn the tensor nuclear
norm (Lu et al. 2020), ctv the correlated total variation (Peng et al. 2023), and tctv its tensor form (Wang
et al. 2023). Each default λ is its authors', but for those of snn and the Haar variants, which are ours.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod, sqrt

import numpy as np
from scipy import fft

from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.haar import analyse, pad_to_even, synthesise
from hnn_cli.solvers.linalg import singular_value_threshold, soft_threshold
from hnn_cli.solvers.problem import OnStep, SolveResult, Step, ignore_step

Map = Callable[[np.ndarray], np.ndarray]
Prox = Callable[[np.ndarray, float], np.ndarray]

AXES = (-3, -2, -1)
"""Rows, cols and channels. They count from the end, as the Haar subbands are stacked in front."""


def unchanged(x: np.ndarray) -> np.ndarray:
    return x


@dataclass(frozen=True)
class Term:
    prox: Prox
    """prox(z, t) minimises t·(the norm) + ½‖· − z‖²."""
    weight: float = 1.0
    forward: Map = unchanged
    adjoint: Map = unchanged


@dataclass(frozen=True)
class Penalty:
    terms: tuple[Term, ...]
    solve_normal: Map
    """Applies the inverse of I + Σ AⱼᵀAⱼ."""
    sparse_weight: float
    """The λ that robust PCA takes by default."""


def build_penalty(name: str, shape: tuple[int, ...]) -> Penalty:
    """The penalty of a baseline, for cubes of this shape. The Haar variants need even rows and cols."""
    rows, cols, channels = shape
    if name.endswith("-haar"):
        plain = build_penalty(name.removesuffix("-haar"), (rows // 2, cols // 2, channels))
        terms = tuple(replace(term, forward=analyse, adjoint=synthesise) for term in plain.terms)
        return replace(plain, terms=terms)
    spectral = partial(shrink_unfolding, axis=-1)
    tubal_weight = 1 / sqrt(max(rows, cols) * channels)
    match name:
        case "nn":
            return _on_cube((Term(spectral),), _matrix_weight(shape, -1))
        case "snn":
            terms = tuple(Term(partial(shrink_unfolding, axis=axis), 1 / 3) for axis in AXES)
            return _on_cube(terms, sum(_matrix_weight(shape, axis) for axis in AXES) / 3)
        case "tnn":
            return _on_cube((Term(shrink_tubes),), tubal_weight)
        case "ctv":
            return _on_gradients(spectral, 1, shape, 3 / sqrt(rows * cols))
        case "tctv":
            return _on_gradients(shrink_tubes, 1 / 3, shape, tubal_weight)
    raise ValueError(f"no baseline is called {name!r}")


def _matrix_weight(shape: tuple[int, ...], axis: int) -> float:
    return 1 / sqrt(max(shape[axis], prod(shape) // shape[axis]))


def _on_cube(terms: tuple[Term, ...], sparse_weight: float) -> Penalty:
    return Penalty(terms, lambda x: x / (1 + len(terms)), sparse_weight)


def _on_gradients(prox: Prox, weight: float, shape: tuple[int, ...], sparse_weight: float) -> Penalty:
    terms = tuple(
        Term(prox, weight, partial(difference, axis=axis), partial(difference_adjoint, axis=axis))
        for axis in AXES
    )
    # Differences that wrap around are diagonal in the Fourier basis.
    frequencies = np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    spectrum = 1 + sum(4 * np.sin(np.pi * frequency) ** 2 for frequency in frequencies)
    return Penalty(terms, lambda x: fft.irfftn(fft.rfftn(x) / spectrum, shape), sparse_weight)


def difference(x: np.ndarray, axis: int) -> np.ndarray:
    return np.roll(x, -1, axis) - x


def difference_adjoint(y: np.ndarray, axis: int) -> np.ndarray:
    return np.roll(y, 1, axis) - y


def shrink_unfolding(x: np.ndarray, threshold: float, axis: int) -> np.ndarray:
    """The prox of the nuclear norm of the unfolding along `axis`, for a cube or a stack of cubes."""
    moved = np.moveaxis(x, axis, -1)
    matrices = moved.reshape(*x.shape[:-3], -1, x.shape[axis])
    return np.moveaxis(singular_value_threshold(matrices, threshold).reshape(moved.shape), -1, axis)


def shrink_tubes(x: np.ndarray, threshold: float) -> np.ndarray:
    """The prox of the tensor nuclear norm, for a cube or a stack of cubes."""
    slices = np.ascontiguousarray(np.moveaxis(fft.rfft(x), -1, -3))
    return fft.irfft(np.moveaxis(singular_value_threshold(slices, threshold), -3, -1), x.shape[-1])


# The convex baselines: one ADMM for every penalty, in completion and in robust PCA.
#
# The fit to the data is one more term, with the identity as its map. Each round takes the prox of every term
# at its own copy of AⱼX, then the X that agrees best with all of them (Boyd et al. 2011).
# It is not the solver of any penalty's authors.

TOLERANCE = 1e-5
MAX_ITERATIONS = 500
RELAXATION = 1.6
"""Within the 1.5 to 1.8 that Boyd et al. suggest."""
FIRST_PENALTY = 3
"""Chosen, over the data's norm: the first thresholds keep only the leading singular values, in any units."""
LARGEST_PENALTY = 1e12
"""Over the data's norm. Thresholds below its inverse are lost to rounding."""
GROWTH = 1.1
"""Of μ in each round. `benchmarks/claims.py growth` shows that a slower one gains at most 0.2 dB."""
SLOW_GROWTH = {"nn": 1.02, "tnn": 1.05, "tnn-haar": 1.05}
"""In completion, these would freeze short of their optimum if μ grew as fast as it may for the rest."""


def complete(
    name: str, data: np.ndarray, settings: SolverSettings, on_step: OnStep = ignore_step
) -> SolveResult:
    """Minimises R(X) with X = data wherever data is not NaN."""
    return _solve(name, data, settings, on_step, robust=False)


def separate(
    name: str, data: np.ndarray, settings: SolverSettings, on_step: OnStep = ignore_step
) -> SolveResult:
    """Minimises R(X) + λ‖data − X‖₁, where the ℓ1 norm skips NaN."""
    return _solve(name, data, settings, on_step, robust=True)


def _solve(
    name: str, data: np.ndarray, settings: SolverSettings, on_step: OnStep, robust: bool
) -> SolveResult:
    padded = pad_to_even(data) if name.endswith("-haar") else data
    observed = ~np.isnan(padded)
    start = _fill_with_means(padded, observed)
    penalty = build_penalty(name, start.shape)
    if robust:
        weight = settings.sparse_weight or penalty.sparse_weight
        fit, growth = Term(_sparse_fit(start, observed), weight), GROWTH
    else:
        fit, growth = Term(lambda z, _: np.where(observed, start, z)), SLOW_GROWTH.get(name, GROWTH)
    admm = _BaselineAdmm(fit, penalty, start, growth)

    def estimate() -> np.ndarray:
        x = admm.x if robust else np.where(observed, start, admm.x)
        return x[: data.shape[0], : data.shape[1]].astype(data.dtype)

    tolerance = settings.tolerance or TOLERANCE
    limit = settings.max_iterations or MAX_ITERATIONS
    expected = min(limit, math.ceil(-math.log(tolerance, growth)))
    residuals: list[float] = []
    for iteration in range(1, limit + 1):
        residuals.append(admm.step())
        on_step(Step(iteration, max(expected, iteration), estimate))
        if residuals[-1] < tolerance:
            break
    return SolveResult(estimate(), len(residuals), residuals[-1] < tolerance, tuple(residuals))


def _fill_with_means(data: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """In float64, since Gram matrices square the rounding error of the small singular values."""
    totals = np.nansum(data, (0, 1), dtype=np.float64)
    return np.where(observed, data, totals / np.maximum(observed.sum((0, 1)), 1))


def _sparse_fit(data: np.ndarray, observed: np.ndarray) -> Prox:
    return lambda z, threshold: np.where(observed, data + soft_threshold(z - data, threshold), z)


class _BaselineAdmm:
    """Over-relaxed ADMM with a growing penalty μ. A term's point is its copy of AⱼX plus Γⱼ/μ."""

    def __init__(self, fit: Term, penalty: Penalty, start: np.ndarray, growth: float) -> None:
        self.x = start
        self._terms = (fit, *penalty.terms)
        self._solve_normal = penalty.solve_normal
        self._growth = growth
        self._points = [term.forward(start).copy() for term in self._terms]
        self._size = float(np.linalg.norm(start)) or 1.0
        self._mu = FIRST_PENALTY * penalty.terms[0].weight / self._size

    def step(self) -> float:
        """One round. Returns the larger of the residual and the change in X, relative to the data."""
        copies = []
        right_side = np.zeros_like(self.x)
        for term, point in zip(self._terms, self._points, strict=True):
            copies.append(term.prox(point, term.weight / self._mu))
            point -= copies[-1]
            right_side += term.adjoint(copies[-1] - point)
        previous, self.x = self.x, self._solve_normal(right_side)

        growth = self._growth if self._mu * self._size < LARGEST_PENALTY else 1.0
        self._mu *= growth
        residuals = []
        for term, point, copy in zip(self._terms, self._points, copies, strict=True):
            residual = term.forward(self.x) - copy
            residuals.append(np.linalg.norm(residual))
            point /= growth
            point += copy + RELAXATION * residual
        return max(math.hypot(*residuals), float(np.linalg.norm(self.x - previous))) / self._size
