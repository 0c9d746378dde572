"""The paper's model (Xu et al. 2024): the Haar nuclear norm, and the two problems built on it.

HNN-MC:    minimise ‖X‖ subject to X = M where M is observed.
HNN-RPCA:  minimise ‖X‖ + λ‖M − X‖₁, the sum taken where M is observed.
"""

import numpy as np

from hnn_cli.solvers import haar
from hnn_cli.solvers.linalg import singular_value_threshold


def _unfolded_subbands(cube: np.ndarray) -> np.ndarray:
    return haar.analyse(cube).reshape(4, -1, cube.shape[2])


def haar_nuclear_norm(cube: np.ndarray) -> float:
    """The sum of the singular values of the four subbands, each unfolded to pixels × channels."""
    subbands = _unfolded_subbands(haar.pad_to_even(cube).astype(np.float64))
    return float(np.linalg.svd(subbands, compute_uv=False).sum())


def haar_nuclear_prox(cube: np.ndarray, threshold: float) -> np.ndarray:
    """argmin t‖X‖ + ½‖X − cube‖² for an even-sized cube: exact, as the transform is orthogonal."""
    rows, cols, channels = cube.shape
    shrunk = singular_value_threshold(_unfolded_subbands(cube), threshold)
    return haar.synthesise(shrunk.reshape(4, rows // 2, cols // 2, channels))


def default_sparse_weight(rows: int, cols: int) -> float:
    """The λ of the authors' program, a quarter of the one in their theorem. Odd sides count as padded."""
    return float(2 / np.sqrt((rows + rows % 2) * (cols + cols % 2)))
