"""The files of a run: each is checked before any long work, and written window by window."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli.commands.outputs import Destination, output_path
from hnn_cli.commands.report.curves import CurvePreview
from hnn_cli.commands.report.preview import Preview
from hnn_cli.commands.request import Request
from hnn_cli.cube import Block, CubeInfo
from hnn_cli.cube.windows import exact_floats
from hnn_cli.engine.account import Account
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.target import Target
from hnn_cli.errors import InputError
from hnn_cli.formats import Outputs
from hnn_cli.inputs import Input
from hnn_cli.version import __version__


@dataclass(frozen=True)
class _Cube:
    path: Path
    info: CubeInfo
    block: Callable[[Any], Block]
    """Of a finished piece."""
    layer: bool = True
    """A layer tells about the imagery, so it goes without the bands that are only copied."""


class Products:
    def __init__(
        self,
        request: Request,
        opened: Input,
        target: Target | None,
        outputs: Outputs,
        tile_size: int,
        source: str,
    ) -> None:
        """`source` is the fingerprint of the inputs."""
        self.tags = _provenance(request, tile_size) | {"hnn_inputs": source}
        self.output = output_path(opened, request.output, request.goal.traits.label)
        self._outputs = outputs
        info = target.info if target else opened.info
        info = replace(info, tags={**info.tags, **self.tags})
        self._cubes = [
            _Cube(self.output, request.goal.stored(info), lambda piece: piece.output, False),
            *_extras(request, info),
        ]
        if target and request.extras.distance:
            days = replace(target.distance_info, tags=info.tags)
            self._cubes.append(_Cube(request.extras.distance, days, lambda piece: _floats(piece.distance)))
        self._destinations = [
            Destination(opened, cube.path, cube.info, not cube.layer, bool(target)) for cube in self._cubes
        ]
        for destination in self._destinations:
            destination.claim(outputs)
        self._covariance = request.extras.noise_covariance
        if self._covariance:
            _claim(outputs, self._covariance, ".csv", "--noise-covariance writes a table")
        self._picture = request.extras.preview
        self._preview = None
        if self._picture:
            _claim(outputs, self._picture, ".png", "--preview writes a PNG picture")
            bands, scene = request.preview_bands, opened.scene
            self._preview = (
                CurvePreview(scene.info, scene.offsets, target, bands) if target else Preview(info, bands)
            )

    @contextmanager
    def writer(self, account: Account) -> Iterator[Callable[[Piece], None]]:
        """Gives the function that takes each finished window, once."""
        with ExitStack() as stack:
            sinks = [stack.enter_context(each.writer(self._outputs)) for each in self._destinations]

            def write(piece: Piece) -> None:
                for cube, sink in zip(self._cubes, sinks, strict=True):
                    sink(piece.window, cube.block(piece))
                if self._preview:
                    self._preview.take(piece)

            yield write
        if self._covariance:
            covariance = account.noise_covariance
            if covariance is None:
                covariance = np.zeros([account.survey.observed.size] * 2)
            np.savetxt(self._outputs.stage(self._covariance), covariance, "%.9g", ",")
        if self._preview and self._picture:
            self._preview.save(self._outputs.stage(self._picture))


def _claim(outputs: Outputs, path: Path, suffix: str, reason: str) -> None:
    """Claims a further result that has only one format."""
    if path.suffix.lower() != suffix:
        raise InputError(f"{reason}: end the name {path} with {suffix}")
    outputs.claim(path)


def _provenance(request: Request, tile_size: int) -> dict[str, str]:
    return {
        "hnn_version": __version__,
        "hnn_method": request.config.solver.method,
        "hnn_settings": json.dumps(request.settings(tile_size)),
    }


def _extras(request: Request, info: CubeInfo) -> Iterator[_Cube]:
    extras = request.extras
    codes = tuple(replace(band, scale=1.0, offset=0.0, unit=None) for band in info.bands)
    labels = replace(info, bands=codes, dtype=np.dtype(np.uint8), nodata=None)
    # A difference of values keeps their scale, but their offset cancels.
    unshifted = tuple(replace(band, offset=0.0) for band in info.bands)
    differences = replace(info, bands=unshifted, dtype=np.dtype(np.float32), nodata=np.nan)
    if extras.filled_mask:
        yield _Cube(extras.filled_mask, labels, lambda piece: _labels(piece.origins))
    if extras.save_mask:
        yield _Cube(
            extras.save_mask, labels, lambda piece: _labels(~(piece.patch.observed | piece.patch.outside))
        )
    if extras.uncertainty:
        yield _Cube(extras.uncertainty, differences, lambda piece: _floats(piece.uncertainty))
    if extras.residual:
        yield _Cube(extras.residual, differences, _residual)
    if extras.save_degraded:
        degraded = info.in_float32
        if not request.config.noise:
            degraded = replace(degraded, dtype=np.result_type(info.dtype, np.float32))
        yield _Cube(extras.save_degraded, degraded, _degraded, False)


def _labels(values: np.ndarray) -> Block:
    return Block(values.view(np.uint8), np.zeros(values.shape, bool))


def _floats(values: np.ndarray) -> Block:
    return Block(values, np.isnan(values))


def _residual(piece: Piece) -> Block:
    removed = exact_floats(piece.patch.seen) - piece.floats
    return _floats(removed.astype(np.float32, copy=False))


def _degraded(piece: Piece) -> Block:
    return _floats(exact_floats(piece.patch.seen))
