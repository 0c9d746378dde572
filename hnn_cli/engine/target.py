"""Plans the cube that `hnn timeseries` makes of a series: its dates, bands and grid."""

from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.regridding import Regridding
from hnn_cli.engine.schedule import Schedule
from hnn_cli.engine.steps import Composite, MaxGap, PostStep, Resampling, SpectralIndices
from hnn_cli.errors import InputError
from hnn_cli.masking.dates import parse_offsets
from hnn_cli.messages import Message
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import SeriesOptions
from hnn_cli.sensors.indices import Indices
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.reflectance import Scaling, physical_scalings, without_offset

DISTANCE_BAND, _COUNT_BAND = "days_to_observation", "clear_observations"


@dataclass(frozen=True)
class Target:
    """Describes the output of a time series, and holds the steps that lead to it."""

    info: CubeInfo
    schedule: Schedule
    indices: Indices | None
    steps: tuple[PostStep, ...]
    regridding: Regridding | None
    """It follows the steps, if the output has another grid than the input."""
    scalings: tuple[Scaling, ...]
    """What turns each band of the output into physical units."""

    @classmethod
    def of(
        cls, info: CubeInfo, settings: Settings, sample: np.ndarray | None = None, rule: QaRule | None = None
    ) -> "Target":
        """Plans the steps for an input, and refuses settings that do not fit it.

        Indices and scalings are settled only once there is a (pixels, bands, dates) `sample` of the clear
        values. `rule` is that of the quality band.
        """
        _check(options := settings.series, settings.table)
        schedule = Schedule.of(info, settings)
        steps: list[PostStep] = [Resampling(schedule)]
        if settings.scene.offsets:
            taken_off = parse_offsets(settings.scene.offsets, info.dates)
            info = replace(info, bands=tuple(without_offset(band, taken_off) for band in info.bands))
        info = replace(info, dates=schedule.dates, axes=info.axes if "t" in info.axes else "t" + info.axes)
        if indices := Indices.of(info, options) if options.index else None:
            if sample is not None:
                indices = indices.settled(info, settings, sample, rule)
            steps.append(SpectralIndices(indices))
            info, scalings = _as_floats(info, indices.names), ((1.0, 0.0),) * len(indices.names)
        else:
            scalings = () if sample is None else physical_scalings(info, sample, options.reflectance)
        if options.composite:
            steps.append(Composite(schedule, options.composite, indices))
        if options.max_gap:
            steps.append(MaxGap(schedule, int(options.max_gap.removesuffix("d"))))
        regridding = None
        if options.crs or options.resolution:
            regridding = Regridding.of(info, options.crs, options.resolution)
            info = regridding.target
        return cls(info, schedule, indices, tuple(steps), regridding, scalings)

    @property
    def distance_info(self) -> CubeInfo:
        """Describes the cube of `Schedule.distance`."""
        return replace(_as_floats(self.info, (DISTANCE_BAND,)), bands=(Band(DISTANCE_BAND, unit="d"),))

    @property
    def count_info(self) -> CubeInfo:
        """Describes the cube of `Schedule.count`."""
        return replace(_as_floats(self.info, (_COUNT_BAND,)), dtype=np.dtype(np.uint16), nodata=None)


def _check(options: SeriesOptions, is_table: bool) -> None:
    """Refuses options that do not go together."""
    if options.composite and options.at:
        raise InputError(Message("{composite} reduces spans of days: give {every} or {period}, and not {at}"))
    if not options.composite and bool(options.every) == bool(options.at):
        text = "say which dates to estimate: give either {every} or {at}, or else {composite}"
        raise InputError(Message(text, every="10d", at="DATE,DATE", composite="median"))
    if not options.index and (options.index_bands or (options.reflectance and not is_table)):
        raise InputError(
            Message("{index_bands} and {reflectance} are for indices: add {index}", index="ndvi")
        )


def _as_floats(info: CubeInfo, names: tuple[str, ...]) -> CubeInfo:
    """Describes a float32 cube of these bands, each a variable of its own where a format has variables."""
    info = replace(info, dtype=np.dtype(np.float32), nodata=np.nan, reserved=(), wavelength_unit=None)
    return replace(info, bands=tuple(map(Band, names)), variable=",".join(names), axes="tyx")
