import numpy as np
import pytest

from hnn_cli.cube import windows as streaming
from hnn_cli.cube.windows import blocks


@pytest.fixture
def cube():
    """Smooth bands in sensor units, each with its own range."""
    y, x, band = np.indices((70, 83, 6))
    texture = np.random.default_rng(0).random(y.shape)
    return ((band + 1) * (300 + 100 * np.sin(y / 7 + band) * np.cos(x / 5) + 20 * texture)).astype(np.float32)


@pytest.fixture
def shrink_windows(monkeypatch):
    """Once called, even a small cube is read in many windows, across and down."""
    return lambda: monkeypatch.setattr(streaming, "blocks", lambda rows, cols, _: blocks(rows, cols, 600))
