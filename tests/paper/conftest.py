import csv
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from hnn_cli.cli.main import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def reproduce(capsys):
    """Runs the command in this process, and gives its exit code, stdout and stderr."""

    def run(*arguments):
        code = main(["reproduce", "--threads", "1", *map(str, arguments)])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def program():
    return [
        sys.executable,
        "-c",
        "import sys; from hnn_cli.cli.main import main; sys.exit(main())",
        "reproduce",
    ]


@pytest.fixture
def save_cube(tmp_path):
    """Writes a smooth cube of rank 2 across its bands, and returns its values."""

    def save(name, shape=(14, 13, 12)):
        rng = np.random.default_rng(0)
        images = rng.random((*shape[:2], 2)).cumsum(0).cumsum(1)
        values = (10 + np.tensordot(images, rng.random((2, *shape[2:])), 1)).astype(np.float32)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(tmp_path / name, "w") as file:
            file["cube"] = values
        return values

    return save


@pytest.fixture
def read_table():
    """A CSV table, by its row, metric and source."""

    def read(path):
        with Path(path).open(encoding="utf-8", newline="") as file:
            return {(row["row"], row["metric"], row["source"]): row for row in csv.DictReader(file)}

    return read
