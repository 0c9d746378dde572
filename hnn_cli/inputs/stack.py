"""Chooses the output grid, lays each file on it, and reads all files as one cube."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.axes import cube_copy
from hnn_cli.cube.grids import CrsError, GridError, Placement, describe_grid, enclosing, pixel_area, same_crs
from hnn_cli.cube.views import Cropped, cropped_info
from hnn_cli.cube.windows import WindowSet
from hnn_cli.errors import InputError
from hnn_cli.formats.reading import for_each_file, on_threads
from hnn_cli.inputs.acquisitions import passes_of
from hnn_cli.inputs.assets import Asset
from hnn_cli.inputs.rescaling import Rescaling, harmonised
from hnn_cli.messages import note
from hnn_cli.options.values import Period
from hnn_cli.sensors.names import Role

if TYPE_CHECKING:
    from hnn_cli.formats.download import Download


@dataclass(frozen=True)
class Part:
    """The assets of one file, as one view on the output grid."""

    rows: Sequence[Asset]
    """An asset for each time index of the file, which is cropped to what the grid needs."""
    placement: Placement
    bands: slice
    """Where its bands are among those of the stack."""
    rescaling: Rescaling | None = None

    @property
    def asset(self) -> Asset:
        """The first asset, which describes the file."""
        return self.rows[0]

    @property
    def indices(self) -> list[int]:
        """The stack's time index for each of the file's. It is empty for a mask that holds at all times."""
        return [row.index for row in self.rows if row.index is not None]

    def read(self, window: Window) -> Block:
        """Reads a window of the output grid, in the stack's scale and offset."""
        block = self.placement.read(self.asset.image, window)
        return self.rescaling.to_stack(block) if self.rescaling else block


@dataclass(frozen=True)
class Frame:
    """The output grid and its dates: a window and a period of the cube that all images make."""

    groups: Sequence[Sequence[Asset]]
    """The assets of each acquisition, also of those that a file holds outside the period."""
    whole: CubeInfo
    """Describes the stack before any crop. Masks are checked against it."""
    window: Window
    indices: Sequence[int]
    """The acquisitions that lie in the period."""
    crs_model: CubeInfo | None = None
    """What files in another CRS are aligned with."""
    outside_area: Callable[[Window], np.ndarray] | None = None
    """Flags the pixels of the output grid that lie outside the polygons of --aoi."""
    patches: Sequence[Window] = ()
    """The only parts of the output grid that will be read, if not all of it will."""

    @classmethod
    def of(
        cls,
        groups: Sequence[Sequence[Asset]],
        align: bool,
        is_by_place: bool,
        model: CubeInfo | None,
        period: Period | None,
    ) -> "Frame":
        """Chooses the grid that holds all images, and refuses those that do not belong together.

        Grids may differ if the user asks to `align` them, if the files were chosen by place, or if they are
        the tiles of one pass.
        """
        rows = [row for group in groups for row in group]
        whole = rows[0].info
        if len({row.path for row in rows}) > 1:
            may_lie_apart = is_by_place or len(passes_of(groups)) < len(groups)
            whole = replace(
                _common_grid(rows, align or may_lie_apart, may_lie_apart),
                bands=tuple(
                    replace(band, name=row.layer or band.name) for row in groups[-1] for band in row.bands
                ),
                dates=tuple(first.time for first, *_ in groups),
                nodata=next((row.info.nodata for row in rows if row.info.nodata is not None), None),
                tags={},
                axes="tbyx",
            )
            _check_types(rows)
        times = [first.time for first, *_ in groups]
        indices = [index for index, time in enumerate(times) if not (period and time) or period.holds(time)]
        if len(indices) < len(groups):
            note(f"--period keeps {len(indices)} of {len(groups)} dates.")
        return cls(groups, whole, whole.whole, indices, model)

    @property
    def kept(self) -> list[Sequence[Asset]]:
        """The assets of the acquisitions in the period."""
        return [self.groups[index] for index in self.indices]

    def parts(self, rows: Iterable[Asset]) -> list[Part]:
        """Lays assets on the grid, file by file. Their `index` counts among `groups`."""
        renumbered = {None: None} | {old: new for new, old in enumerate(self.indices)}
        by_file = defaultdict(list)
        for row in rows:
            if row.index in renumbered:
                key = row.path, row.partner, row.role is Role.MASK and row.layer
                by_file[key].append(replace(row, index=renumbered[row.index]))
        return [self._part(sorted(own, key=lambda row: row.step)) for own in by_file.values()]

    def _part(self, rows: list[Asset]) -> Part:
        first, steps = rows[0], [row.step for row in rows]
        file, transfer, own = first.file, first.reader.transfer, first.info
        is_on_grid = (own.grid, own.whole) == (self.whole.grid, self.whole.whole)
        placement = (Placement.stretching if is_on_grid else Placement.between)(own, self.whole)
        window, placement = placement.cropped(self.window)
        if first.role is Role.IMAGE:
            first.reader.check_crop(window, min(len(set(steps)), len(first.reader.info.dates)))
        if transfer or window != own.whole or len(set(steps)) < len(own.dates):
            read_dates = first.reader.date_reader if file.source is first.reader else None
            crop, file = Cropped.under(file, window, steps, read_dates)
            file = (
                replace(file, source=self._download.add(crop, transfer, self._needed(placement)))
                if transfer
                else file
            )
        elif len(steps) > len(own.dates):
            file = file.with_dates(steps)
        rows = [replace(row, file=file, step=step) for step, row in enumerate(rows)]
        return Part(rows, placement, slice(len(first.bands)))

    def _needed(self, placement: Placement) -> WindowSet | None:
        """Returns the parts of a file that lie under the patches, if there are any."""
        if self.patches and placement not in self._under_patches:
            self._under_patches[placement] = WindowSet(
                [placement.cropped(patch)[0] for patch in self.patches]
            )
        return self._under_patches.get(placement)

    @cached_property
    def _under_patches(self) -> dict[Placement, WindowSet]:
        return {}

    @cached_property
    def _download(self) -> "Download":
        from hnn_cli.formats.download import Download

        return Download(len(self.indices))


@dataclass(frozen=True)
class Stack:
    """All images of an input as one source."""

    info: CubeInfo
    parts: Sequence[Part]

    @classmethod
    def of(
        cls, frame: Frame, markers: tuple[float, ...], own_offsets: bool
    ) -> tuple["Stack", tuple[float, ...]]:
        """Stacks a frame's images in one scale and offset, unless the user gives `own_offsets`.

        `markers` are the stored values that mean missing besides the files' own nodata. It also returns
        those that still do so in the stack.
        """
        rows: list[Asset] = []
        firsts: dict[Path, int] = {}
        for index, group in enumerate(frame.groups):
            for place, row in enumerate(group):
                rows.append(replace(row, index=index))
                firsts.setdefault(row.path, sum(len(other.bands) for other in group[:place]))
        parts = [
            replace(part, bands=slice(first := firsts[part.asset.path], first + len(part.asset.bands)))
            for part in frame.parts(rows)
        ]
        if len(parts) == 1:
            return cls(parts[0].asset.info, parts), markers
        info = cropped_info(frame.whole, frame.window, frame.indices)
        if own_offsets:
            return cls(info, parts), markers
        info, rescalings = harmonised(info, [(part.asset, part.bands) for part in parts], markers)
        parts = [replace(part, rescaling=each) for part, each in zip(parts, rescalings, strict=True)]
        return cls(info, parts), () if any(rescalings) and info.dtype.kind == "f" else markers

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that it reads."""
        return tuple(path for part in self.parts for path in part.asset.image.paths)

    def read(self, window: Window) -> Block:
        """Reads a window of all files."""
        if len(self.parts) == 1:
            return self.parts[0].read(window)
        # Gathered date by date and turned once, which is far faster than scattering each file.
        shape = (*self.info.shape[2:], window.rows, window.cols)
        values, missing = np.empty(shape, self.info.dtype), np.empty(shape, bool)

        def gather(part: Part) -> None:
            block = part.read(window)
            values[part.bands, part.indices] = block.values.transpose(2, 3, 0, 1)
            missing[part.bands, part.indices] = block.missing.transpose(2, 3, 0, 1)

        for_each_file(gather, self.parts, (part.asset.path for part in self.parts))
        whole = Block(
            *(cube_copy(layers.transpose(2, 3, 0, 1), mapped=on_threads) for layers in (values, missing))
        )
        if (uncovered := self.uncovered(window)) is not None:
            whole.missing[uncovered] = True
        return whole

    def uncovered(self, window: Window) -> np.ndarray | None:
        """Flags the (rows, cols, bands, dates) entries that no file holds. None if the files are alike."""
        if not (partial := [part for part in self.parts if not part.placement.is_same]):
            return None
        flags = np.zeros((window.rows, window.cols, *self.info.shape[2:]), bool)
        for part in partial:
            flags[:, :, part.bands, part.indices] = part.placement.uncovered(window)[:, :, None, None]
        return flags


def crs_model(images: Sequence[Asset]) -> CubeInfo | None:
    """Returns the finest grid in the commonest CRS, if georeferenced images differ in their CRS."""
    infos = [row.info for row in images]
    systems = Counter(info.grid.crs for info in infos)
    if len(systems) == 1 or not all(info.grid.transform for info in infos):
        return None
    usual = systems.most_common(1)[0][0]
    if count := sum(n for crs, n in systems.items() if crs and usual and not same_crs(crs, usual)):
        note(
            f"{count} of {len(infos)} files have another CRS, and are laid on that of the rest by "
            "nearest neighbour."
        )
    return min((info for info in infos if info.grid.crs == usual), key=pixel_area)


def _common_grid(rows: Sequence[Asset], align: bool, may_lie_apart: bool) -> CubeInfo:
    """Holds the files against the commonest grid, so that a refusal names the odd one."""
    grids = [(row.info.whole, row.info.grid.transform, row.info.grid.crs) for row in rows]
    model = rows[grids.index(Counter(grids).most_common(1)[0][0])]
    usual, differ = model.info, False
    for row in rows:
        info, compared = row.info, f"{row.path}, unlike {model.path},"
        try:
            if bool(info.grid.transform) != bool(usual.grid.transform):
                raise GridError(
                    "has a grid that is georeferenced" if info.grid.transform else "has no georeferencing"
                )
            placement = Placement.between(info, usual)
            if not (placement.overlap or may_lie_apart):
                raise GridError("lies on other ground by its transform")
        except GridError as error:
            hint = " timeseries, --bbox and --aoi lay files on the commonest CRS." * isinstance(
                error, CrsError
            )
            raise InputError(
                f"The grids differ: {compared} {error}. "
                f"Put it on the same grid, or leave it out with --exclude.{hint}"
            ) from None
        if not (placement.is_same or align):
            fix = "--bands" if row.layer != model.layer and row.time == model.time else "--exclude"
            raise InputError(
                f"The grids differ in size or transform: {compared} has {describe_grid(info)}, not "
                f"{describe_grid(usual)}. Add --align to place the files by their georeferencing, "
                f"or choose among them with {fix}."
            )
        differ |= not placement.is_same
    return enclosing([row.info for row in rows]) if differ else usual


def _check_types(rows: Sequence[Asset]) -> None:
    usual = Counter(row.info.dtype for row in rows).most_common(1)[0][0]
    if odd := next((row for row in rows if row.info.dtype != usual), None):
        raise InputError(
            f"{odd.path} holds {odd.info.dtype} values and most files {usual}, so their units may differ. "
            "Convert it, leave it out with --exclude, or, if it is a mask, give it to --mask."
        )
