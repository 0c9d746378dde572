"""Writes a noisy copy of a file, window by window."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli.cube import Block
from hnn_cli.cube.streaming import windows
from hnn_cli.degrade.noise import Noise
from hnn_cli.errors import InputError, public_name
from hnn_cli.io import Outputs
from hnn_cli.io.catalog.inputs import Input, open_input
from hnn_cli.io.formats import is_store
from hnn_cli.options.config import Config
from hnn_cli.options.simulations import NoiseSpec
from hnn_cli.scene.feed import observed_reader
from hnn_cli.version import __version__


@dataclass(frozen=True)
class NoisyCopy:
    input: str
    output: str
    seed: int
    noise: NoiseSpec
    notes: tuple[str, ...]


def simulate_noise(
    source: str,
    output: str | None,
    config: Config,
    overwrite: bool,
    on_progress: Callable[[str, float], None],
) -> NoisyCopy:
    if config.noise is None:
        raise InputError("say which noise to add: give --case 1..6, or a --config such as case3")
    opened = open_input([source], config.scene, series=False)
    target, read = output_path(opened, output, "noisy"), observed_reader(opened.scene)
    settings = json.dumps({"seed": config.seed, "noise": asdict(config.noise)})
    tags = {"hnn_version": __version__, "hnn_method": "simulate-noise", "hnn_settings": settings}
    info = replace(opened.info.in_float32, tags={**opened.info.tags, **tags})
    with Outputs([*opened.paths, *filter(None, [config.path])], overwrite) as outputs:
        opened.check_writable(outputs, target, info)
        noise = Noise(config.noise, read, info.shape, config.seed)
        with opened.create(outputs, target, info) as sink:
            for window in windows(info.shape):
                on_progress("Adding noise", window.top / info.rows)
                noisy = noise.add(window, read(window))
                sink.write(window, Block(noisy, np.isnan(noisy)))
    return NoisyCopy(public_name(source), str(target), config.seed, config.noise, tuple(opened.scene.notes))


def output_path(opened: Input, output: str | None, label: str) -> Path:
    """Where -o points. For one file, a folder stands for the default name inside it."""
    default = opened.default_output(label)
    if output is None:
        return default
    names_folder = not is_store(Path(output)) and (Path(output).is_dir() or output.endswith(("/", os.sep)))
    return Path(output, default.name) if names_folder and not opened.is_files else Path(output)
