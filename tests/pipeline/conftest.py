import json
from dataclasses import dataclass

import h5py
import numpy as np
import pytest

from hnn_cli.cli.main import main


@dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def is_refusal(self, *words):
        assert (self.code, self.out, len(self.err.splitlines())) == (2, "", 1), self.err
        return all(word in self.err for word in words)


@pytest.fixture
def hnn(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HNN_DEBUG", raising=False)

    def run(line, *arguments):
        return Finished(main([*line.split(), *map(str, arguments)]), *capsys.readouterr())

    return run


@pytest.fixture
def listing(tmp_path):
    return lambda folder=".": sorted(path.name for path in (tmp_path / folder).iterdir())


@pytest.fixture
def save(tmp_path):
    def write(name, cube):
        with h5py.File(tmp_path / name, "w") as file:
            file["cube"] = cube

    return write


@pytest.fixture
def load(tmp_path):
    def read(name):
        with h5py.File(tmp_path / name) as file:
            return file["cube"][()]

    return read


@pytest.fixture(scope="session")
def scene():
    """Makes a float32 cube in about [0.1, 1]: three smooth maps of materials, mixed in every layer."""

    def make(rows=40, cols=36, *layers):
        rng = np.random.default_rng(1)
        y, x = np.mgrid[:rows, :cols]
        maps = np.stack([np.sin(y / 7 + k) * np.cos(x / (5 + 2 * k) + k) + 1.2 for k in range(3)], -1)
        layers = layers or (10,)
        spectra = rng.uniform(0.05, 0.2, (3, np.prod(layers)))
        return (maps @ spectra).reshape(rows, cols, *layers).astype(np.float32)

    return make


@pytest.fixture(scope="session")
def gapped():
    def hide(cube, share=0.3):
        return np.where(np.random.default_rng(2).random(cube.shape) < share, np.nan, cube)

    return hide


@pytest.fixture(scope="session")
def rmse():
    return lambda one, other: float(np.sqrt(np.mean((np.float64(one) - other) ** 2)))
