"""The convex models that the paper compares with, and one ADMM that solves them all.

Each penalty is a sum of weighted norms of linear maps, R(X) = Σ wⱼ‖AⱼX‖:

    nn      the nuclear norm of the matrix of pixels × channels (Candès et al. 2011)
    snn     the mean of the nuclear norms of the three unfoldings (Liu et al. 2013)
    tnn     the tensor nuclear norm, over the Fourier transform along channels (Lu et al. 2020)
    ctv     the sum of nn over the three gradients: correlated total variation (Peng et al. 2023)
    tctv    the mean of tnn over the three gradients (Wang et al. 2023)
    *-haar  the sum of snn or tnn over the four Haar subbands

Each default λ is its authors', but for those of snn and the Haar variants, which are ours.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft

from hnn_cli.solvers.haar import analyse, pad_to_even, synthesise
from hnn_cli.solvers.numerics import singular_value_threshold, soft_threshold
from hnn_cli.solvers.problem import SolveRequest, SolveResult, Step

Map = Callable[[np.ndarray], np.ndarray]
Prox = Callable[[np.ndarray, float], np.ndarray]

AXES = (-3, -2, -1)
"""The axes of rows, cols and channels count from the end, as the Haar subbands are stacked in front."""
TOLERANCE, MAX_ITERATIONS = 1e-5, 500


@dataclass(frozen=True)
class Tuning:
    """The schedule of the ADMM's penalty parameter μ. It changes how fast the optimum is reached.

    `benchmarks/claims.py growth` checks it on a crop of Reno: a far slower growth gains at most 0.2 dB.
    """

    relaxation: float = 1.6
    """The over-relaxation is within the 1.5 to 1.8 that Boyd et al. suggest."""
    first_mu: float = 3
    """μ starts at this over the data's norm, so that only the leading singular values pass, in any units."""
    largest_mu: float = 1e12
    """It stops growing at this over the data's norm. Smaller thresholds are lost to rounding."""
    growth: float = 1.1
    """It grows by this factor in each iteration."""
    slow_growth: tuple[tuple[str, float], ...] = (("nn", 1.02), ("tnn", 1.05), ("tnn-haar", 1.05))
    """In completion, these models would freeze short of their optimum at that pace."""


TUNING = Tuning()


@dataclass(frozen=True)
class Term:
    """Describes one term, w‖AX‖, of an objective."""

    prox: Prox
    """prox(z, t) minimises t·(the norm) + ½‖· − z‖²."""
    weight: float = 1.0
    forward: Map = np.asarray
    """The map A, which is the identity by default."""
    adjoint: Map = np.asarray


@dataclass(frozen=True)
class Penalty:
    """Holds the terms of a penalty, for cubes of one shape."""

    terms: tuple[Term, ...]
    solve_normal: Map
    """Applies the inverse of I + Σ AⱼᵀAⱼ."""
    sparse_weight: float
    """The λ that robust PCA takes by default."""


def build_penalty(name: str, shape: tuple[int, ...]) -> Penalty:
    """Returns the penalty of a baseline for this (rows, cols, channels) shape. Haar needs even sides."""
    rows, cols, channels = shape
    if name.endswith("-haar"):
        plain = build_penalty(name.removesuffix("-haar"), (rows // 2, cols // 2, channels))
        terms = tuple(replace(term, forward=analyse, adjoint=synthesise) for term in plain.terms)
        return replace(plain, terms=terms)
    spectral = partial(_shrink_unfolding, axis=-1)
    tubal_weight = 1 / math.sqrt(max(rows, cols) * channels)
    match name:
        case "nn":
            return _on_cube((Term(spectral),), _matrix_weight(shape, -1))
        case "snn":
            terms = tuple(Term(partial(_shrink_unfolding, axis=axis), 1 / 3) for axis in AXES)
            return _on_cube(terms, sum(_matrix_weight(shape, axis) for axis in AXES) / 3)
        case "tnn":
            return _on_cube((Term(_shrink_tubes),), tubal_weight)
        case "ctv":
            return _on_gradients(spectral, 1, shape, 3 / math.sqrt(rows * cols))
        case "tctv":
            return _on_gradients(_shrink_tubes, 1 / 3, shape, tubal_weight)
    raise ValueError(f"no baseline is called {name!r}")


def _matrix_weight(shape: tuple[int, ...], axis: int) -> float:
    """Returns the λ of Candès et al. for the unfolding along this axis."""
    return 1 / math.sqrt(max(shape[axis], math.prod(shape) // shape[axis]))


def _on_cube(terms: tuple[Term, ...], sparse_weight: float) -> Penalty:
    return Penalty(terms, lambda x: x / (1 + len(terms)), sparse_weight)


def _on_gradients(prox: Prox, weight: float, shape: tuple[int, ...], sparse_weight: float) -> Penalty:
    terms = tuple(
        Term(prox, weight, partial(_difference, axis=axis), partial(_difference_adjoint, axis=axis))
        for axis in AXES
    )
    # Differences that wrap around are diagonal in the Fourier basis.
    frequencies = np.ix_(fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    spectrum = 1 + sum(4 * np.sin(np.pi * frequency) ** 2 for frequency in frequencies)
    return Penalty(terms, lambda x: fft.irfftn(fft.rfftn(x) / spectrum, shape), sparse_weight)


def _difference(x: np.ndarray, axis: int) -> np.ndarray:
    return np.roll(x, -1, axis) - x


def _difference_adjoint(y: np.ndarray, axis: int) -> np.ndarray:
    return np.roll(y, 1, axis) - y


def _shrink_unfolding(x: np.ndarray, threshold: float, axis: int) -> np.ndarray:
    """Applies the prox of the nuclear norm of the unfolding along `axis`, to a cube or a stack of cubes."""
    moved = np.moveaxis(x, axis, -1)
    matrices = moved.reshape(*x.shape[:-3], -1, x.shape[axis])
    return np.moveaxis(singular_value_threshold(matrices, threshold).reshape(moved.shape), -1, axis)


def _shrink_tubes(x: np.ndarray, threshold: float) -> np.ndarray:
    """Applies the prox of the tensor nuclear norm, to a cube or a stack of cubes."""
    slices = np.ascontiguousarray(np.moveaxis(fft.rfft(x), -1, -3))
    return fft.irfft(np.moveaxis(singular_value_threshold(slices, threshold), -3, -1), x.shape[-1])


def solve(problem: SolveRequest) -> SolveResult:
    """Restores the (rows, cols, channels) cube M of the request with the penalty R that its method names.

        completion:  minimise R(X) subject to X = M where M is observed
        robust PCA:  minimise R(X) + λ‖M − X‖₁, the sum taken where M is observed

    One ADMM (Boyd et al. 2011) serves all penalties, so it is not the solver of any penalty's authors. The
    data term is one more term, with the identity as its map. The estimate has the shape and type of M.
    """
    data, robust, settings, name = problem.data, problem.robust, problem.settings, problem.settings.method
    padded = pad_to_even(data) if name.endswith("-haar") else data
    observed = ~np.isnan(padded)
    # The start is float64, since Gram matrices square the rounding error of the small singular values.
    means = np.nansum(padded, (0, 1), dtype=np.float64) / np.maximum(observed.sum((0, 1)), 1)
    start = np.where(observed, padded, means)
    penalty = build_penalty(name, start.shape)

    def data_prox(z: np.ndarray, threshold: float) -> np.ndarray:
        return np.where(observed, start + soft_threshold(z - start, threshold) if robust else start, z)

    def estimate() -> np.ndarray:
        x = admm.x if robust else np.where(observed, start, admm.x)
        return x[: data.shape[0], : data.shape[1]].astype(data.dtype)

    growth = TUNING.growth if robust else dict(TUNING.slow_growth).get(name, TUNING.growth)
    admm = _Admm(Term(data_prox, settings.sparse_weight or penalty.sparse_weight), penalty, start, growth)
    tolerance, limit = settings.tolerance or TOLERANCE, settings.max_iterations or MAX_ITERATIONS
    expected = min(limit, math.ceil(-math.log(tolerance, growth)))
    residuals: list[float] = []
    for iteration in range(1, limit + 1):
        residuals.append(admm.step())
        problem.on_step(Step(iteration, max(expected, iteration), estimate))
        if residuals[-1] < tolerance:
            break
    return SolveResult(estimate(), len(residuals), residuals[-1] < tolerance, tuple(residuals))


class _Admm:
    """Runs over-relaxed ADMM with a growing penalty parameter μ.

    Each iteration takes the prox of every term at its own point, and then the X that agrees best with all. A
    term's point is its copy of AⱼX plus its scaled dual variable.
    """

    def __init__(self, fit: Term, penalty: Penalty, start: np.ndarray, growth: float) -> None:
        self.x, self._growth = start, growth
        self._terms, self._solve_normal = (fit, *penalty.terms), penalty.solve_normal
        self._points = [term.forward(start).copy() for term in self._terms]
        self._size = float(np.linalg.norm(start)) or 1.0
        self._mu = TUNING.first_mu * penalty.terms[0].weight / self._size

    def step(self) -> float:
        """Runs one iteration.

        Returns the larger of the residual and the change in X, relative to the data.
        """
        copies = []
        right_side = np.zeros_like(self.x)
        for term, point in zip(self._terms, self._points, strict=True):
            copies.append(term.prox(point, term.weight / self._mu))
            point -= copies[-1]
            right_side += term.adjoint(copies[-1] - point)
        previous, self.x = self.x, self._solve_normal(right_side)

        growth = self._growth if self._mu * self._size < TUNING.largest_mu else 1.0
        self._mu *= growth
        residuals = []
        for term, point, copy in zip(self._terms, self._points, copies, strict=True):
            residual = term.forward(self.x) - copy
            residuals.append(np.linalg.norm(residual))
            point /= growth
            point += copy + TUNING.relaxation * residual
        return max(math.hypot(*residuals), float(np.linalg.norm(self.x - previous))) / self._size
