"""Brings the files of a series to one scale and offset, and back to their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.cube import Band, Block, CubeInfo
from hnn_cli.cube.values import as_stored, find_missing, to_stored
from hnn_cli.errors import InputError
from hnn_cli.inputs.assets import Asset
from hnn_cli.messages import note
from hnn_cli.sensors.bands import scaling_of

_MOST_SHIFT = 1 / 32
"""Integers keep their type if they shift by at most this share of its range, as by Sentinel-2's 1000."""

Files = Sequence[tuple[Asset, slice]]
"""Each file of a stack, and where its bands are in the stack."""


@dataclass(frozen=True)
class Rescaling:
    """The stack holds a file's values × gain + shift. Both are (bands, 1)."""

    gain: np.ndarray
    shift: np.ndarray
    dtype: np.dtype
    nodata: float | None
    """That of the stack, as is `dtype`."""
    markers: tuple[float, ...]
    """Stored values that mean missing, besides the file's own nodata."""

    def to_stack(self, block: Block) -> Block:
        """Converts a block of the file."""
        missing = np.logical_or.reduce(
            [block.missing, *(find_missing(block.values, v) for v in self.markers)]
        )
        values = np.where(missing, np.nan, block.values * self.gain + self.shift)
        return Block(to_stored(values, self.dtype, self.nodata), missing)

    def to_file(self, block: Block, original: Block, dtype: np.dtype, nodata: float | None) -> Block:
        """Converts a block of the stack. What was not changed comes back from the `original`, bit for bit."""
        values = to_stored(
            np.where(block.missing, np.nan, (block.values - self.shift) / self.gain), dtype, nodata
        )
        before = self.to_stack(original)
        is_same = np.where(block.missing, before.missing, ~before.missing & (block.values == before.values))
        return Block(np.where(is_same, original.values.astype(dtype), values), block.missing)


def harmonised(
    info: CubeInfo, files: Files, markers: tuple[float, ...]
) -> tuple[CubeInfo, list[Rescaling | None]]:
    """Returns a stack's header in one scale and offset, and what converts each file that needs it.

    Files whose units cannot be compared are refused.
    """
    unchanged: list[Rescaling | None] = [None] * len(files)
    if not (unlike := unlike_files(files, scaling_of)):
        # Where tags were overruled, as by values too low for their offset, the stack states what holds.
        bands = tuple(
            replace(band, offset=band.product_scaling[1]) if band.offset and band.product_scaling else band
            for band in info.bands
        )
        return replace(info, bands=bands), unchanged
    stated: list[list[tuple[float, float] | None]] = [[] for _ in info.bands]
    for row, place in files:
        for index, band in enumerate(row.bands, place.start):
            stated[index].append(scaling_of(band))
    if (found := _common_scaling(stated, info.dtype)) is None:
        raise InputError(
            f"{unlike}, and some files state none, so their values cannot be compared. Tag them all, keep "
            "Landsat's MTL files beside them, give --offset for the dates that carry one, or use --exclude."
        )
    common, dtype = found
    keeps_type = dtype.kind != "f"
    held = (value for value in (info.nodata, *markers) if as_stored(value, info.dtype) is not None)
    nodata, rescalings = next(held, None) if keeps_type else np.nan, []
    for row, place in files:
        factors = _factors(np.array([scaling_of(band) or (1, 0) for band in row.bands], float), common[place])
        gain, shift = (np.rint(factors) if keeps_type else factors)[..., None]
        is_needed = shift.any() or not keeps_type
        rescalings.append(Rescaling(gain, shift, dtype, nodata, markers) if is_needed else None)
    bands = tuple(
        replace(band, scale=scale, offset=offset, product_scaling=None if keeps_type else (1.0, 0.0))
        for band, (scale, offset) in zip(info.bands, common.tolist(), strict=True)
    )
    how = f"with an offset of {bands[0].offset:g}" if keeps_type else "as physical values"
    note(f"The files differ in scale or offset. They are compared {how}; a folder gets each in its own.")
    return replace(info, bands=bands, dtype=dtype, nodata=nodata), rescalings


def unlike_files(files: Files, scaling: Callable[[Band], tuple[float, float] | None]) -> str | None:
    """Names two files that differ in the `scaling` of a band, in words that can begin a sentence."""
    firsts: dict[int, tuple[Asset, tuple[float, float]]] = {}
    for row, place in files:
        for index, band in enumerate(row.bands, place.start):
            own = scaling(band) or (1.0, 0.0)
            first, usual = firsts.setdefault(index, (row, own))
            # NetCDF often holds these numbers in single precision.
            if own != usual and not np.allclose(own, usual, 1e-7, 0):
                return f"{row.path} is tagged with another scale or offset than {first.path}"
    return None


def _common_scaling(
    stated: Sequence[Sequence[tuple[float, float] | None]], dtype: np.dtype
) -> tuple[np.ndarray, np.dtype] | None:
    """Returns a (bands, 2) scale and offset, and a type, that hold all that the files state for each band.

    It returns None if some files state a scale and others nothing, so that their units cannot be compared.
    """
    lowest, keeps_type = [], dtype.kind != "f"
    for scalings in stated:
        own = np.array([scaling or (1, 0) for scaling in scalings], float)
        is_plain = (own[:, 0] == 1).all() and (own[:, 1] == np.rint(own[:, 1])).all()
        if not ((all(scalings) or is_plain) and np.isfinite(own).all() and own[:, 0].all()):
            return None
        # Towards the lowest offset values only rise, which unsigned types need.
        lowest.append(own[own[:, 1].argmin()])
        gain, shift = _factors(own, lowest[-1])
        is_whole = np.allclose(gain, 1, 0, 1e-6) and np.allclose(shift, np.rint(shift), 0, 0.01)
        keeps_type &= is_whole and -0.5 < shift.min() <= shift.max() <= _MOST_SHIFT * 256**dtype.itemsize
    if keeps_type:
        return np.array(lowest), dtype
    return np.broadcast_to((1.0, 0.0), (len(stated), 2)), np.promote_types(dtype, np.float32)


def _factors(own: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Returns the gains and the shifts from one (…, 2) scale and offset to another."""
    return np.array([own[..., 0] / common[..., 0], (own[..., 1] - common[..., 1]) / common[..., 0]])
