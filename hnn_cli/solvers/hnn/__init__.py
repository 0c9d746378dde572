"""The paper's model (Xu et al. 2024): the Haar nuclear norm, and the two problems built on it.

‖X‖ is the sum of the nuclear norms of the four Haar subbands, each unfolded to pixels × channels.

    HNN-MC, completion:    minimise ‖X‖ subject to X = M where M is observed
    HNN-RPCA, robust PCA:  minimise ‖X‖ + λ‖M − X‖₁, the sum taken where M is observed

`paper.solve` follows the authors' program. `fast.solve` is our solver for the same problems.
"""

import numpy as np

from hnn_cli.solvers import haar
from hnn_cli.solvers.numerics import singular_value_threshold


def _unfolded_subbands(cube: np.ndarray) -> np.ndarray:
    return haar.analyse(cube).reshape(4, -1, cube.shape[2])


def haar_nuclear_norm(cube: np.ndarray) -> float:
    """Returns ‖X‖ of a (rows, cols, channels) cube. An odd side is padded first."""
    subbands = _unfolded_subbands(haar.pad_to_even(cube).astype(np.float64))
    return float(np.linalg.svd(subbands, compute_uv=False).sum())


def haar_nuclear_prox(cube: np.ndarray, threshold: float) -> np.ndarray:
    """Returns the X that minimises t‖X‖ + ½‖X − cube‖₂², for a cube with even sides."""
    rows, cols, channels = cube.shape
    shrunk = singular_value_threshold(_unfolded_subbands(cube), threshold)
    return haar.synthesise(shrunk.reshape(4, rows // 2, cols // 2, channels))


def default_sparse_weight(rows: int, cols: int) -> float:
    """Returns the λ of the authors' program, a quarter of that in their theorem, for the padded sides."""
    return float(2 / np.sqrt((rows + rows % 2) * (cols + cols % 2)))
