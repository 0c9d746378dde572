"""Writes a noisy copy of a file, window by window."""

import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from hnn_cli.commands.outputs import Destination, output_path
from hnn_cli.cube import Block
from hnn_cli.cube.windows import windows
from hnn_cli.errors import InputError, public_name
from hnn_cli.formats import Outputs
from hnn_cli.inputs import open_input
from hnn_cli.masking.feed import observed_reader
from hnn_cli.messages import (
    advance,
)
from hnn_cli.options.config import Config
from hnn_cli.options.simulations import NoiseSpec
from hnn_cli.scoring.noise import Noise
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
) -> NoisyCopy:
    if config.noise is None:
        raise InputError("say which noise to add: give --case 1..6, or a --config such as case3")
    opened = open_input([source], config.scene, series=False)
    target, read = output_path(opened, output, "noisy"), observed_reader(opened.scene)
    settings = json.dumps({"seed": config.seed, "noise": asdict(config.noise)})
    tags = {"hnn_version": __version__, "hnn_method": "simulate-noise", "hnn_settings": settings}
    info = replace(opened.info.in_float32, tags={**opened.info.tags, **tags})
    with Outputs([*opened.paths, *filter(None, [config.path])], overwrite) as outputs:
        destination = Destination(opened, target, info)
        destination.claim(outputs)
        noise = Noise(config.noise, read, info.shape, config.seed)
        with destination.writer(outputs) as write:
            for window in windows(info.shape):
                advance("Adding noise", window.top / info.rows)
                noisy = noise.add(window, read(window))
                write(window, Block(noisy, np.isnan(noisy)))
    return NoisyCopy(
        public_name(source), str(target), config.seed, config.noise, tuple(map(str, opened.scene.notes))
    )
