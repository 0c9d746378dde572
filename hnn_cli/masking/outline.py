"""The facts about what is outside that take a whole scene to tell, kept small enough for any size."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.masking.footprint import PixelMap, gaps_of, outside_of, void_pixels

_STRIP_PIXELS = 2**22


@dataclass(frozen=True)
class _Piece:
    """The flags of a window. Those of edges and scan lines shrink to almost nothing."""

    window: Window
    packed: bytes

    @classmethod
    def of(cls, window: Window, flags: np.ndarray) -> "list[_Piece]":
        """As a list, which is empty if no flag is set."""
        return [cls(window, zlib.compress(np.packbits(flags, axis=1).tobytes(), 1))] if flags.any() else []

    def read(self, part: Window) -> np.ndarray:
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8).reshape(self.window.rows, -1)
        return PixelMap(bits, self.window.cols).read(part.within(self.window))


@dataclass(frozen=True)
class Blanks:
    """Where one window holds nothing."""

    void: Sequence[_Piece]
    """In every band and date."""
    in_some_band: Mapping[int, Sequence[_Piece]]
    """By date: what a quality band calls fill, and nodata that it does not call cloud."""
    in_every_band: Mapping[int, Sequence[_Piece]]

    @classmethod
    def of(cls, window: Window, missing: np.ndarray, blank: np.ndarray | None) -> "Blanks":
        """`blank` is None without a quality band."""
        some, every = {}, {}
        if blank is not None:
            for step in np.flatnonzero(np.any(np.any(blank, axis=0), axis=(0, 1))).tolist():
                bands = np.moveaxis(blank[..., step], 2, 0).copy()
                some[step] = _Piece.of(window, np.logical_or.reduce(bands))
                every[step] = _Piece.of(window, np.logical_and.reduce(bands))
        return cls(_Piece.of(window, void_pixels(missing)), some, every)


@dataclass(frozen=True)
class Outline:
    never_seen: Sequence[_Piece]
    """The void along the border that is outside."""
    gaps: Mapping[int, Sequence[_Piece]]
    """By date: the scan-line gaps, holes and scattered pixels among the blanks."""

    @classmethod
    def of(cls, whole: Window, parts: Iterable[Blanks]) -> "Outline":
        """From the blanks of windows that hold each pixel once. One date is unpacked at a time."""
        parts, gaps = list(parts), {}
        void = [piece for part in parts for piece in part.void]
        for step in sorted({step for part in parts for step in part.in_some_band}):
            blank = _joined(whole, [piece for part in parts for piece in part.in_some_band.get(step, ())])
            # A band that is missing altogether says nothing of the swath.
            if all(flags.all() for _, flags in blank.strips()):
                blank = _joined(
                    whole, [piece for part in parts for piece in part.in_every_band.get(step, ())]
                )
            gaps[step] = _in_pieces(gaps_of(blank))
        return cls(_in_pieces(outside_of(_joined(whole, void))) if void else (), gaps)

    def border(self, window: Window) -> np.ndarray:
        """As (rows, cols, 1, 1)."""
        return _read(self.never_seen, window)[:, :, None, None]

    def gaps_in(self, window: Window, dates: int) -> np.ndarray:
        """As (rows, cols, 1, dates)."""
        gaps = np.zeros((window.rows, window.cols, 1, dates), bool)
        for step, pieces in self.gaps.items():
            if pieces:
                gaps[:, :, 0, step] = _read(pieces, window)
        return gaps


def _joined(whole: Window, pieces: Sequence[_Piece]) -> PixelMap:
    return PixelMap.gathered(whole, lambda strip: _read(pieces, strip), _STRIP_PIXELS)


def _in_pieces(flags: PixelMap) -> list[_Piece]:
    return [piece for strip, values in flags.strips() for piece in _Piece.of(strip, values)]


def _read(pieces: Sequence[_Piece], window: Window) -> np.ndarray:
    flags = np.zeros((window.rows, window.cols), bool)
    for piece in pieces:
        shared = window.grown(0, piece.window)
        if shared.rows > 0 and shared.cols > 0:
            flags[shared.within(window).slices] = piece.read(shared)
    return flags
