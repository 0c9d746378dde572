"""What a run tells its user along the way."""

from collections.abc import Sequence

import numpy as np

from hnn_cli.cube import CubeInfo
from hnn_cli.cube.dates import date_label
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine.account import Account
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.screening import TOO_FEW_DATES
from hnn_cli.engine.survey import Survey
from hnn_cli.engine.target import SAME_DAY, Target
from hnn_cli.engine.tiles import TileOutcome
from hnn_cli.errors import ConvergenceWarning, InputError
from hnn_cli.masking.scene import Scene
from hnn_cli.masking.shifting import moves
from hnn_cli.messages import CommandHint, Message, Text, counted, listing, note, warn
from hnn_cli.options.settings import METHODS, TUNING, SolverSettings
from hnn_cli.options.table import OPTIONS
from hnn_cli.solvers.methods import check_settings
from hnn_cli.solvers.noise_model import Findings, FoundStripes
from hnn_cli.solvers.temporal.season import in_other_years

_SMALLEST_GOOD_TILE = 96
_MOST_LISTED = 8
_WORST_DATES = 3
_USABLE_SHARE = 0.1
"""A date with less of the clearest date's clear share does not end a gap."""
_MOST_BENT = 1e-4
"""Of the pixels. Heavy noise bends a single one by chance."""
_FAR_DAYS = 25
"""A crop can green up or ripen within so many days of an observation."""
_STRIPE_KINDS = {
    "offset": "offsets",
    "gain": "gains",
    "partial": "offsets along parts of a line",
    "shared": "gains that all bands share",
}


def on_settings(settings: SolverSettings) -> None:
    """Refuses what is not there, and warns of flags that the method has no use for."""
    check_settings(settings)
    unused = set(TUNING).difference(settings.traits.options)
    for option in OPTIONS:
        if option.key in unused and getattr(settings, option.name) != getattr(SolverSettings, option.name):
            flag = Message(f"{{{option.name}}}", **{option.name: False if option.negatable else None})
            user = next(name for name, method in METHODS.items() if option.key in method.options)
            warn(
                Message("{} has no effect on {}; it applies to {method}", flag, settings.method, method=user)
            )


def on_reading(scene: Scene, goal: Goal, tiling: Tiling) -> None:
    rows, cols, bands, dates = (info := scene.info).shape
    size = f"{rows} rows × {cols} cols × {counted(bands, 'band')}" + f" × {dates} dates" * (dates > 1)
    variable = f", variable {info.variable}" if info.variable else ""
    for text in f"{goal.name}: {size}, {info.dtype.name}, stored as {info.axes}{variable}", *scene.notes:
        note(text)
    if len(tiling.tiles) > 1:
        note(f"{len(tiling.tiles)} tiles of {tiling.size} pixels, overlapping by {tiling.overlap}")
        if tiling.size < _SMALLEST_GOOD_TILE and not goal.tile_size:
            warn(
                Message(
                    "tiles of {} pixels cost accuracy and time{}",
                    tiling.size,
                    CommandHint(": raise {max_memory} if you can"),
                )
            )


def require_data(survey: Survey, goal: Goal, scene: Scene) -> None:
    """The scene's cautions are about the masks, and may explain why all is hidden."""
    if survey.trusted.any():
        return
    simulation = f"{goal.traits.simulation_flag}, " * (goal.simulates and not goal.traits.denoises)
    hint: Text = ""
    if scene.footprint:
        hint = Message(". {footprint} must be nonzero where the scene is.")
    elif scene.clouds and not scene.clouds.rule:
        text = ". If the mask is nonzero where the data is, as a sea mask, {}add {invert_mask}."
        hint = Message(text, CommandHint("give it to {footprint} or "), invert_mask=True)
    advice = Message("all are missing or hidden; check {}{nodata} and the masks{}", simulation, hint)
    raise InputError(
        Message("{} has no valid entry to restore from: {}", goal.name, (*scene.cautions, advice)[0])
    )


def on_shifts(shifts: np.ndarray, survey: Survey, info: CubeInfo) -> None:
    if (moved := moves(shifts)).any():
        note(
            f"Co-registration moves {moved.sum()} of {len(shifts)} dates, by up to "
            f"{np.hypot(*shifts[moved].T).max():.2f} pixels. What would come from beyond the edge is "
            "filled; --filled-mask marks it."
        )
    else:
        note("Co-registration moves no date.")
    if dates := _dates(info, np.flatnonzero(np.isnan(shifts[:, 0]) & survey.trusted.any(0)).tolist()):
        note(f"These dates stay where they are, since their shift is unsure: {dates}")


def on_survey(survey: Survey, goal: Goal) -> None:
    observed, to_fill, outside = (count.sum() for count in (survey.observed, survey.to_fill, survey.outside))
    gaps = "to fill" if goal.fills else "missing" + " (--fill fills them)" * bool(to_fill)
    hint = " (--fill-outside fills them)" * bool(outside and goal.fills and not goal.config.scene.aoi)
    note(f"Entries: {observed} observed, {to_fill} {gaps}, {outside} outside the footprint{hint}")
    if survey.empty_bands.any():
        empty = listing([band + 1 for band in np.flatnonzero(survey.empty_bands)], _MOST_LISTED)
        note(f"Bands with no data at all stay empty: {empty}")
    if not goal.fills:
        return
    unseen, method = f"Pixels missing in every band and date: {survey.never_seen}", goal.settings.method
    if survey.never_seen and goal.settings.traits.spatial:
        note(f"{unseen}. They are filled from their surroundings; --filled-mask marks them.")
    elif survey.never_seen:
        warn(
            Message(
                "{}. {} fills those too low; {method} uses their surroundings",
                unseen,
                method,
                method="hnn-plus",
            )
        )


def on_screening(survey: Survey, info: CubeInfo, goal: Goal, judged: bool) -> None:
    if not goal.screens:
        if goal.may_screen:
            note(
                "The masks are taken as given, since nothing names the values as reflectance or a vegetation "
                "index. If they are, --screen finds the clouds that the masks missed."
            )
        return
    if not judged:
        (warn if goal.config.screen else note)(TOO_FEW_DATES)
        return
    if not survey.screened.any():
        note("Screening found no cloud, haze or shadow among the clear pixels.")
        return
    share, by_date = survey.screened.sum() / survey.observed.sum(), survey.screened.sum(0)
    worst = [step for step in np.argsort(-by_date, kind="stable")[:_WORST_DATES] if by_date[step]]
    note(
        f"Screening: {share:{'.1%' if share >= 0.001 else '.4%'}} of the pixels marked clear look like "
        f"cloud, haze or shadow, most on {_dates(info, worst)}. They are replaced; --no-screen keeps them."
    )


def on_dates(survey: Survey, info: CubeInfo, goal: Goal) -> None:
    if goal.target:
        _on_target(goal.target, survey, info)
    elif dates := _dates(info, survey.unseen_dates(goal)):
        warn(
            Message(
                "dates with no clear pixel are only interpolated in time: {}; {filled_mask} marks them", dates
            )
        )
    if goal.traits.series and not goal.screens and (dates := _dates(info, survey.barely_seen_dates)):
        note(
            f"Filled from very few clear pixels, which are often haze or shadow: {dates}. "
            "If the result looks wrong, --hide-dates interpolates a date in time."
        )


def _on_target(target: Target, survey: Survey, info: CubeInfo) -> None:
    new = target.info
    span = f"from {date_label(new.dates, 0)} to " * (len(new.dates) > 1) + date_label(new.dates, -1)
    note(f"Estimating {counted(len(new.dates), 'date')}: {span}")
    for text in target.indices.notes if target.indices else ():
        note(text)
    seen = np.flatnonzero(survey.trusted.any(0))
    first, last = (seen[pick(target.days[seen])] for pick in (np.argmin, np.argmax))
    beyond = (target.asked < target.days[first] - SAME_DAY) | (target.asked > target.days[last] + SAME_DAY)
    if dates := _dates(new, np.flatnonzero(beyond).tolist()):
        warn(
            f"the clear observations run from {date_label(info.dates, first)} "
            f"to {date_label(info.dates, last)}, so these dates beyond them are extrapolated: {dates}"
        )
    _on_long_gaps(target, survey.clear_shares, ~beyond)


def _on_long_gaps(target: Target, clear_shares: np.ndarray, inner: np.ndarray) -> None:
    days = np.unique(target.days[clear_shares >= _USABLE_SHARE * clear_shares.max()])
    step = np.median(np.diff(days)) if len(days) > 1 else 0
    distance = np.abs(target.asked[:, None] - days).min(1)
    far, borrowed = inner & (distance > max(_FAR_DAYS, step)), in_other_years(days, target.asked)
    if dates := _dates(target.info, np.flatnonzero(far & borrowed).tolist()):
        note(f"In long gaps, the same season of other years helps to estimate these dates: {dates}")
    if dates := _dates(target.info, np.flatnonzero(unbridged := far & ~borrowed).tolist()):
        warn(
            Message(
                "a gap is too long to bridge, and no other year shows that season, so these dates may "
                "miss a whole peak or trough: {}. They lie up to {:.0f} days from a clear date; "
                "{uncertainty} gives their errors",
                dates,
                distance[unbridged].max(),
            )
        )


def on_convergence(outcomes: Sequence[TileOutcome], goal: Goal) -> None:
    if stopped := [outcome.iterations for outcome in outcomes if not outcome.converged]:
        where = f" in {len(stopped)} of {len(outcomes)} tiles" * (len(outcomes) > 1)
        found = f"{_method(goal.settings)} did not converge within {counted(max(stopped), 'iteration')}"
        warn(Message("{}{}: raise {max_iterations} or {tolerance}", found, where), ConvergenceWarning)


def on_check(account: Account) -> None:
    """Warns of what the run's checks of its own result show."""
    _on_review(account)
    if account.goal.check and account.solved and not (account.check and account.check.gaps.any()):
        warn("too few entries are observed to check the result, so its error is unknown")


def _on_review(account: Account) -> None:
    if not (findings := account.findings):
        return
    if findings.faded_channels:
        text = "bands {} lost contrast: look at the residual; {keep_stripes} or a lower {strength} keeps more"
        warn(Message(text, listing(findings.faded_channels, _MOST_LISTED), keep_stripes=True))
    if account.goal.settings.stripes_only:
        return
    if findings.bent_share > _MOST_BENT:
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
            "what was removed shows ground, about {:.0%} of it: look at the residual; a lower {strength} "
            "keeps more"
        )
        warn(Message(text, findings.ground_share))
    if findings.noisy_channels:
        text = (
            "noise plainly remains in bands {}: a higher {strength} smooths more, and {bands} leaves out "
            "those that show no ground"
        )
        warn(Message(text, listing(findings.noisy_channels, _MOST_LISTED)))


def on_finish(account: Account, left_empty: int, seconds: float, output: str) -> None:
    goal, to_fill = account.goal, account.survey.to_fill.sum()
    method = _method(goal.settings)
    if not account.solved:
        note(f"Nothing to fill, so {output} is an unchanged copy (method {method}).")
        if not (goal.simulates or to_fill or goal.screens):
            note("If gaps or clouds hold values, mark them with --mask, --qa or --nodata.")
        return
    _on_noise(account.noise)
    if findings := account.findings:
        _on_faults(findings, goal.settings)
    counts = f"filled {to_fill - left_empty} entries, left {left_empty} empty"
    counts += f", replaced {account.survey.screened.sum()}" * goal.screens
    done = ", ".join([goal.traits.label] * goal.traits.denoises + [counts] * goal.fills)
    steps = f"{counted(account.iterations, 'iteration')}, " * bool(account.iterations)
    note(f"Method {method}: {done} ({steps}{seconds:.1f} s)")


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


def _dates(info: CubeInfo, steps: Sequence[int]) -> str:
    return listing([date_label(info.dates, step) for step in steps], _MOST_LISTED)
