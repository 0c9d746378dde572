"""The report of a run, and the notes and warnings that tell the user about it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from hnn_cli.cube import CubeInfo
from hnn_cli.cube.dates import date_label
from hnn_cli.cube.grids import describe_grid
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine.schedule import SAME_DAY
from hnn_cli.engine.series import TOO_FEW_DATES
from hnn_cli.engine.survey import Survey
from hnn_cli.engine.target import Target
from hnn_cli.engine.tiles import TileOutcome
from hnn_cli.engine.uncertainty import Check
from hnn_cli.errors import ConvergenceWarning, InputError
from hnn_cli.masking.dates import moved_dates
from hnn_cli.masking.diagnose import Fault
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import CommandHint, Message, Text, counted, listing, note, warn
from hnn_cli.options.config import Settings
from hnn_cli.options.settings import METHODS, TUNING, SolverSettings
from hnn_cli.options.table import OPTIONS
from hnn_cli.sensors.indices import Indices
from hnn_cli.sensors.reflectance import describe
from hnn_cli.solvers.methods import check_settings
from hnn_cli.solvers.problem import Findings, FoundStripes
from hnn_cli.solvers.temporal.estimators import in_other_years

_SMALLEST_GOOD_TILE = 96
_MOST_LISTED = 8
_WORST_DATES = 3
_USABLE_SHARE = 0.1
"""Warnings of gaps ignore a date whose clear area is less than this share of the clearest date's."""
_MOST_DISTORTED = 1e-4
"""The share of pixels whose spectra denoising may distort. Heavy noise does so to a few by chance."""
_FAR_DAYS = 25
"""A crop can green up or ripen within so many days of an observation."""
_STRIPE_KINDS = {
    "offset": "offsets",
    "gain": "gains",
    "partial": "offsets along parts of a line",
    "shared": "gains that all bands share",
}


@dataclass(frozen=True)
class Report:
    """Holds what a run found and did. Its fields are filled in as the run goes on."""

    # After the survey
    name: str
    info: CubeInfo
    """Describes the input."""
    settings: Settings
    target: Target | None
    tile_size: int
    survey: Survey
    screens: bool
    """Whether the run looks for the clouds that the masks missed."""
    shifts: np.ndarray | None
    """The (dates, 2) rows and columns by which each date lay off the common frame; NaN where unsure."""

    # After the tiles
    outcomes: Sequence[TileOutcome] = ()

    # After a command has written the output
    output: str = ""
    left_empty: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), int))
    """The entries of each (band, date) that could not be filled."""
    scores: Any = None
    """The `scoring.metrics.Scores`, if there was a truth."""
    seconds: float = 0.0

    @property
    def output_info(self) -> CubeInfo:
        """Describes the output."""
        return self.target.info if self.target else self.info

    @property
    def filled(self) -> np.ndarray:
        """Counts the filled entries of each (band, date)."""
        return self.survey.to_fill - self.left_empty

    @property
    def unseen_dates(self) -> np.ndarray:
        """Flags the dates that have entries to estimate, but no clear pixel."""
        wanted = self.survey.to_fill * self.settings.fills + self.survey.screened
        return np.asarray(~self.survey.trusted.any(0) & wanted.any(0))

    @property
    def solved(self) -> bool:
        """Says whether any tile needed work."""
        return any(outcome.solved for outcome in self.outcomes)

    @property
    def converged(self) -> bool:
        """Says whether the solver converged in every tile."""
        return all(outcome.converged for outcome in self.outcomes)

    @property
    def iterations(self) -> int:
        """Returns the most iterations that any tile took."""
        return max(outcome.iterations for outcome in self.outcomes)

    @property
    def noise(self) -> np.ndarray | None:
        """Returns the noise's (bands, dates) deviation after denoising, as the median over the tiles."""
        found = [outcome.noise for outcome in self.outcomes if outcome.noise is not None]
        if not found or not self.settings.traits.denoises:
            return None
        return found[0] if len(found) == 1 else np.ma.median(np.ma.masked_invalid(found), 0).filled(np.nan)

    @property
    def noise_covariance(self) -> np.ndarray | None:
        """Returns the noise's (channels, channels) covariance, and 0 where none was fitted.

        The dates of a band stand side by side.
        """
        if (noise := self.noise) is None:
            return None
        sigma = np.nan_to_num(noise.ravel())
        solved = [each for each in self.outcomes if each.noise is not None]
        shared = [each.noise_correlation for each in solved if each.noise_correlation is not None]
        correlation = (sum(shared) + (len(solved) - len(shared)) * np.eye(len(sigma))) / len(solved)
        return np.asarray(correlation * np.outer(sigma, sigma))

    @property
    def findings(self) -> Findings | None:
        """Returns the faults that denoising found, pooled over the tiles."""
        found = [outcome.findings for outcome in self.outcomes if outcome.findings]
        return Findings.pooled(found) if found else None

    @property
    def check(self) -> Check | None:
        """Returns the check, summed over the tiles."""
        checks = [outcome.check for outcome in self.outcomes if outcome.check is not None]
        return reduce(add, checks) if checks else None


def vet_solver(settings: SolverSettings) -> None:
    """Refuses a device that is not there, and warns of options that the method does not use."""
    check_settings(settings)
    unused = set(TUNING).difference(settings.traits.options)
    for option in OPTIONS:
        if option.key in unused and getattr(settings, option.name) != getattr(SolverSettings, option.name):
            flag = Message(f"{{{option.name}}}", **{option.name: False if option.negatable else None})
            user = next(name for name, method in METHODS.items() if option.key in method.options)
            warn(
                Message("{} has no effect on {}; it applies to {method}", flag, settings.method, method=user)
            )


def vet_input(survey: Survey, settings: Settings, scene: Scene, faults: Iterable[Fault]) -> None:
    """Refuses an input with no data, or with a fault that would spoil the result."""
    _require_data(survey, settings, scene)
    for fault in faults:
        if fault.refusal:
            raise InputError(fault.refusal)


def tell_plan(report: Report, scene: Scene, tiling: Tiling, faults: Iterable[Fault]) -> None:
    """Tells how the input was understood, what will be done, and its `faults`."""
    survey, settings = report.survey, report.settings
    _on_reading(scene, settings, tiling)
    if scene.shifts is not None:
        _on_shifts(scene.shifts, survey, scene.info)
    _on_survey(survey, settings)
    for fault in faults:
        warn(fault.text)
    if settings.traits.series:
        _on_screening(report, bool(scene.suspects))
    _on_dates(report)


def _on_reading(scene: Scene, settings: Settings, tiling: Tiling) -> None:
    rows, cols, bands, dates = (info := scene.info).shape
    size = f"{rows} rows × {cols} cols × {counted(bands, 'band')}" + f" × {dates} dates" * (dates > 1)
    variable = f", variable {info.variable}" if info.variable else ""
    for text in f"{scene.name}: {size}, {info.dtype.name}, stored as {info.axes}{variable}", *scene.notes:
        note(text)
    if len(tiling.tiles) > 1:
        note(f"{len(tiling.tiles)} tiles of {tiling.size} pixels, overlapping by {tiling.overlap}")
        if tiling.size < _SMALLEST_GOOD_TILE and not settings.tile_size:
            hint = CommandHint(": raise {max_memory} if you can")
            warn(Message("tiles of {} pixels cost accuracy and time{}", tiling.size, hint))


def _require_data(survey: Survey, settings: Settings, scene: Scene) -> None:
    """Refuses a scene with no valid entry. A caution about its masks may explain why."""
    if survey.trusted.any():
        return
    simulation = f"{settings.traits.simulation_flag}, " * (
        settings.simulates and not settings.traits.denoises
    )
    hint: Text = ""
    if scene.footprint:
        hint = Message(". {footprint} must be nonzero where the scene is.")
    elif scene.clouds and not scene.has_quality_band:
        text = (
            ". If the mask is nonzero where the data is, as a sea mask, give it to {footprint} "
            "or add {invert_mask}."
        )
        hint = Message(text, invert_mask=True)
    advice = Message("all are missing or hidden; check {}{nodata} and the masks{}", simulation, hint)
    raise InputError(
        Message("{} has no valid entry to restore from: {}", scene.name, (*scene.cautions, advice)[0])
    )


def _on_shifts(shifts: np.ndarray, survey: Survey, info: CubeInfo) -> None:
    if (moved := moved_dates(shifts)).any():
        note(
            f"Co-registration moves {moved.sum()} of {len(shifts)} dates, by up to "
            f"{np.hypot(*shifts[moved].T).max():.2f} pixels. What would come from beyond the edge is "
            "filled; --filled-mask marks it."
        )
    else:
        note("Co-registration moves no date.")
    if dates := _dates(info, np.isnan(shifts[:, 0]) & survey.trusted.any(0)):
        note(f"These dates stay where they are, since their shift is unsure: {dates}")


def _on_survey(survey: Survey, settings: Settings) -> None:
    observed, to_fill, outside = (count.sum() for count in (survey.observed, survey.to_fill, survey.outside))
    gaps = "to fill" if settings.fills else "missing" + " (--fill fills them)" * bool(to_fill)
    hint = " (--fill-outside fills them)" * bool(outside and settings.fills and not settings.scene.aoi)
    note(f"Entries: {observed} observed, {to_fill} {gaps}, {outside} outside the footprint{hint}")
    if survey.empty_bands.any():
        empty = listing([band + 1 for band in np.flatnonzero(survey.empty_bands)], _MOST_LISTED)
        note(f"Bands with no data at all stay empty: {empty}")
    if not settings.fills:
        return
    unseen, method = f"Pixels missing in every band and date: {survey.never_seen}", settings.solver.method
    if survey.never_seen and settings.solver.traits.spatial:
        note(f"{unseen}. They are filled from their surroundings; --filled-mask marks them.")
    elif survey.never_seen:
        text = "{}. {} fills those too low; {method} uses their surroundings"
        warn(Message(text, unseen, method, method="hnn-plus"))


def _on_screening(report: Report, judged: bool) -> None:
    survey, settings = report.survey, report.settings
    if not report.screens:
        if settings.may_screen:
            note(
                "The masks are taken as given, since nothing names the values as reflectance or a vegetation "
                "index. If they are, --screen finds the clouds that the masks missed."
            )
        return
    if not judged:
        (warn if settings.screen else note)(TOO_FEW_DATES)
        return
    if not survey.screened.any():
        note("Screening found no cloud, haze or shadow among the clear pixels.")
        return
    share, by_date = survey.screened.sum() / survey.observed.sum(), survey.screened.sum(0)
    worst = np.argsort(-by_date, kind="stable")[: min(_WORST_DATES, np.count_nonzero(by_date))]
    note(
        f"Screening: {share:{'.1%' if share >= 0.001 else '.4%'}} of the pixels marked clear look like "
        f"cloud, haze or shadow, most on {_dates(report.info, worst)}. They are replaced; "
        "--no-screen keeps them."
    )


def _on_dates(report: Report) -> None:
    survey, info = report.survey, report.info
    if report.target:
        _on_target(report.target, survey, info, report.settings)
        if report.target.indices:
            _on_indices(report.target.indices, report.settings)
        elif report.settings.table and set(report.target.scalings) == {(1, 0)}:
            note(
                "The table holds the values as stored, since nothing states a scale; --reflectance gives one."
            )
        elif report.settings.table:
            note(describe(dict(enumerate(report.target.scalings)), "A value in the table"))
    elif dates := _dates(info, report.unseen_dates):
        text = "dates with no clear pixel are only interpolated in time: {}; {filled_mask} marks them"
        warn(Message(text, dates))
    if (
        report.settings.traits.series
        and not report.screens
        and (dates := _dates(info, survey.barely_seen_dates))
    ):
        note(
            f"Filled from very few clear pixels, which are often haze or shadow: {dates}. "
            "If the result looks wrong, --hide-dates interpolates a date in time."
        )


def _on_target(target: Target, survey: Survey, info: CubeInfo, settings: Settings) -> None:
    new, schedule, reduction = target.info, target.schedule, settings.series.composite
    span = f"from {date_label(new.dates, 0)} to " * (len(new.dates) > 1) + date_label(new.dates, -1)
    is_seen, estimated = np.asarray(survey.trusted.any(0)), np.ones(len(new.dates), bool)
    if reduction:
        note(f"Making {counted(len(new.dates), f'{reduction} composite')}, dated {span}")
        estimated = np.array([not is_seen[members].any() for members in schedule.members])
        if dates := _dates(new, estimated):
            warn(f"these steps have no clear observation, so their composites are only estimates: {dates}")
    else:
        note(f"Estimating {counted(len(new.dates), 'date')}: {span}")
    if target.regridding:
        note(f"The output's grid has {describe_grid(new)}.")
    seen = np.flatnonzero(is_seen)
    first, last = (seen[pick(schedule.days[seen])] for pick in (np.argmin, np.argmax))
    is_beyond = (schedule.asked < schedule.days[first] - SAME_DAY) | (
        schedule.asked > schedule.days[last] + SAME_DAY
    )
    if dates := _dates(new, estimated & is_beyond):
        warn(
            f"the clear observations run from {date_label(info.dates, first)} "
            f"to {date_label(info.dates, last)}, so these dates beyond them are extrapolated: {dates}"
        )
    _on_long_gaps(target, survey.clear_shares, estimated & ~is_beyond)


def _on_indices(indices: Indices, settings: Settings) -> None:
    conversion = indices.conversion
    note(indices.note)
    if conversion.is_assumed and not settings.shows_notes:
        warn(Message("{} {reflectance} states the scale.", conversion.note))
    else:
        note(conversion.note)
    if conversion.doubt:
        warn(conversion.doubt)


def _on_long_gaps(target: Target, clear_shares: np.ndarray, inner: np.ndarray) -> None:
    asked = target.schedule.asked
    days = np.unique(target.schedule.days[clear_shares >= _USABLE_SHARE * clear_shares.max()])
    step = np.median(np.diff(days)) if len(days) > 1 else 0
    distance = np.abs(asked[:, None] - days).min(1)
    far, borrowed = inner & (distance > max(_FAR_DAYS, step)), in_other_years(days, asked)
    if dates := _dates(target.info, far & borrowed):
        note(f"In long gaps, the same season of other years helps to estimate these dates: {dates}")
    if dates := _dates(target.info, unbridged := far & ~borrowed):
        text = (
            "a gap is too long to bridge, and no other year shows that season, so these dates may miss a "
            "whole peak or trough: {}. They lie up to {:.0f} days from a clear date; {uncertainty} gives "
            "their errors"
        )
        warn(Message(text, dates, distance[unbridged].max()))


def warn_of_convergence(outcomes: Sequence[TileOutcome], settings: Settings) -> None:
    """Warns if the solver stopped at its limit in any of these tiles."""
    if stopped := [outcome.iterations for outcome in outcomes if not outcome.converged]:
        where = f" in {len(stopped)} of {len(outcomes)} tiles" * (len(outcomes) > 1)
        found = f"{_method(settings.solver)} did not converge within {counted(max(stopped), 'iteration')}"
        warn(Message("{}{}: raise {max_iterations} or {tolerance}", found, where), ConvergenceWarning)


def warn_of_result(report: Report) -> None:
    """Warns of what the run's checks of its own result show."""
    _warn_of_denoising(report)
    if report.settings.check and report.solved and not (report.check and report.check.gaps.any()):
        warn("too few entries are observed to check the result, so its error is unknown")


def _warn_of_denoising(report: Report) -> None:
    if not (findings := report.findings):
        return
    if findings.faded_channels:
        text = "bands {} lost contrast: look at the residual; {keep_stripes} or a lower {strength} keeps more"
        warn(Message(text, listing(findings.faded_channels, _MOST_LISTED), keep_stripes=True))
    if report.settings.solver.stripes_only:
        return
    if findings.bent_share > _MOST_DISTORTED:
        text = (
            "the spectra of {:.2%} of the pixels moved over a run of bands, which noise does not explain: "
            "look at the residual; {keep_outliers} or a lower {strength} keeps more"
        )
        warn(Message(text, findings.bent_share, keep_outliers=True))
    if findings.grainy_channels:
        warn(
            f"a fine grain stays in bands {listing(findings.grainy_channels, _MOST_LISTED)}: with so few "
            "bands, noise that pixels share cannot be told from texture. If it is noise, denoise before "
            "resampling"
        )
    if findings.shows_ground:
        text = (
            "what was removed shows the scene, about {:.0%} of it: look at the residual; a lower {strength} "
            "keeps more"
        )
        warn(Message(text, findings.ground_share))
    if findings.noisy_channels:
        text = (
            "noise plainly remains in bands {}: a higher {strength} smooths more, and {bands} leaves out "
            "those that hold only noise"
        )
        warn(Message(text, listing(findings.noisy_channels, _MOST_LISTED)))


def tell_result(report: Report) -> None:
    """Tells what was found, filled and replaced, once the output is written."""
    settings, to_fill = report.settings, report.survey.to_fill.sum()
    method = _method(settings.solver)
    if not report.solved:
        note(f"Nothing to fill, so {report.output} is an unchanged copy (method {method}).")
        if not (settings.simulates or to_fill or report.screens):
            note("If gaps or clouds hold values, mark them with --mask, --qa or --nodata.")
        return
    _on_noise(report.noise)
    if findings := report.findings:
        _on_faults(findings, settings.solver)
    counts = f"filled {report.filled.sum()} entries, left {report.left_empty.sum()} empty"
    counts += f", replaced {report.survey.screened.sum()}" * report.screens
    done = ", ".join([settings.traits.label] * settings.traits.denoises + [counts] * settings.fills)
    steps = f"{counted(report.iterations, 'iteration')}, " * bool(report.iterations)
    note(f"Method {method}: {done} ({steps}{report.seconds:.1f} s)")


def _on_noise(noise: np.ndarray | None) -> None:
    if noise is None or np.isnan(noise).all():
        return
    quietest, noisiest = (pick(noise) // noise.shape[1] + 1 for pick in (np.nanargmin, np.nanargmax))
    note(
        f"Noise σ by band: from {np.nanmin(noise):.3g} (band {quietest}) to {np.nanmax(noise):.3g} "
        f"(band {noisiest}); --by band lists every band"
    )


def _on_faults(findings: Findings, settings: SolverSettings) -> None:
    spectral, (down, across) = findings.channel_correlation, findings.pixel_correlation
    traits = {
        f"neighbouring bands share it (correlation {spectral:.2f})": spectral,
        f"neighbouring pixels share it ({down:.2f} down, {across:.2f} across)": down or across,
        "it grows with brightness": findings.grows_with_brightness,
    }
    if found := [text for text, holds in traits.items() if holds]:
        note(f"The noise is not white: {'; '.join(found)}")

    def verb(is_kept: bool | None, otherwise: str) -> str:
        return "Kept" if is_kept else otherwise

    for stripes in findings.stripes:
        kinds = ", ".join(_STRIPE_KINDS[kind] for kind in stripes.kinds)
        where = f"{_direction(stripes)} in {counted(len(stripes.channels), 'band')}"
        note(f"{verb(settings.keep_stripes, 'Removed')} stripes {where}: {kinds}")
    if findings.dead_channels:
        done, bands = verb(settings.keep_dead, "Repaired"), listing(findings.dead_channels, _MOST_LISTED)
        note(f"{done} dead lines or blocks, {findings.dead_share:.2%} of all entries, in bands {bands}")
    if findings.outlier_share:
        done = verb(settings.keep_outliers or settings.stripes_only or settings.strength == 0, "Replaced")
        note(f"{done} outliers, {100 * findings.outlier_share:.2g}% of all entries")


def _direction(stripes: FoundStripes) -> str:
    sense = "anticlockwise" if stripes.angle > 0 else "clockwise"
    slant = f"at {abs(stripes.angle):.1f}° {sense} from the columns"
    return {0.0: "along the columns", 90.0: "along the rows"}.get(stripes.angle, slant)


def _method(settings: SolverSettings) -> str:
    return settings.method + f" ({settings.solver} solver)" * ("solver" in settings.traits.options)


def _dates(info: CubeInfo, chosen: np.ndarray) -> str:
    """Lists the dates that an array of flags or of indices chooses."""
    return listing(
        [date_label(info.dates, index) for index in np.arange(len(info.dates))[chosen]], _MOST_LISTED
    )
