import numpy as np
import pytest
from scipy import ndimage

from hnn_cli.engine import solving
from hnn_cli.engine.survey import Statistics
from hnn_cli.options.settings import SolverSettings


def _landscape(rows=48, cols=44, bands=24, dates=1, seed=0, change=0.0):
    """Textured fields of five materials, each with its own spectrum and season. Values are about 0 to 1.

    With `change`, each date of a series also brightens and darkens in patches of its own.
    """
    rng = np.random.default_rng(seed)
    fields = ndimage.gaussian_filter(rng.normal(size=(rows, cols, 5)), (3, 3, 0))
    shares = np.exp(30 * fields)
    shares /= shares.sum(2, keepdims=True)
    shares *= 1 + 0.5 * ndimage.gaussian_filter(rng.normal(size=(rows, cols, 1)), (1, 1, 0))
    spectra = ndimage.gaussian_filter1d(rng.random((5, bands)), bands / 20, axis=1)
    seasons = rng.uniform(0.7, 1.3, (5, dates))
    cube = np.einsum("yxm,mb,mt->yxbt", shares, spectra, seasons)
    if change and dates > 1:
        cube *= 1 + change * ndimage.gaussian_filter(rng.normal(0, 10, (rows, cols, 1, dates)), (3, 3, 0, 0))
    return (cube + 0.001 * rng.normal(size=cube.shape)).astype(np.float32)


def _restored(task, values, days=None, **settings):
    model = solving.SceneModel(Statistics.of(values), days)
    return solving.fill(task, values.copy(), None, SolverSettings(**settings), model)


def _gaps(kind, shape, seed=0):
    rng = np.random.default_rng(seed)
    rows, cols, bands, dates = shape
    if kind == "clouds":
        field = ndimage.gaussian_filter(rng.normal(size=(rows, cols, 1, dates)), (4, 4, 0, 0))
        missing = field > np.quantile(field, 0.7, (0, 1))
    else:
        size, share = {
            "sparse": (shape, 0.85),
            "dense": (shape, 0.1),
            "pixels": ((rows, cols, 1, 1), 0.4),
            "columns": ((1, cols, bands, dates), 0.1),
        }[kind]
        missing = rng.random(size) < share
    return np.broadcast_to(missing, shape)


@pytest.fixture(scope="session")
def landscape():
    return _landscape


@pytest.fixture(scope="session")
def restored():
    return _restored


@pytest.fixture(params=["torch-cpu", "cuda"])
def torch_device(request):
    torch = pytest.importorskip("torch")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return request.param


@pytest.fixture(scope="session")
def gaps():
    return _gaps


@pytest.fixture(scope="session")
def psnr():
    return lambda clean, other: float(-10 * np.log10(np.mean((clean.astype(float) - other) ** 2)))
