"""Runs a restoring command on its inputs. Whatever can be refused is refused before any long work."""

import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hnn_cli.commands import evaluation
from hnn_cli.commands.checkpoints import (
    Checkpoints,
    are_finished,
    fingerprint,
    remote_files,
    work_folder,
    would_show_changes,
)
from hnn_cli.commands.cluster import open_runner
from hnn_cli.commands.memory import allowed_bytes, may_need_tiles, plan_tiling, reuse_freed_memory
from hnn_cli.commands.outputs import output_path
from hnn_cli.commands.products import SUFFIXES, OutputPaths, Products, flag_of, provenance
from hnn_cli.commands.report.summary import check_table, scores_table
from hnn_cli.cube.windows import Tiling, memory_limit
from hnn_cli.engine import pipeline, reporting
from hnn_cli.engine.pipeline import Runner
from hnn_cli.engine.reporting import Report
from hnn_cli.errors import InputError, blamed_on, public_name
from hnn_cli.formats import Outputs, is_cube_file
from hnn_cli.formats.reading import file_threads
from hnn_cli.formats.scratch import caching_blocks
from hnn_cli.inputs import Input, Needs, open_input
from hnn_cli.inputs.files import is_folder
from hnn_cli.inputs.masks import open_masks
from hnn_cli.locations import name_of
from hnn_cli.locations.urls import is_url, locate
from hnn_cli.messages import Held, listening, listing, note
from hnn_cli.options.config import Settings
from hnn_cli.sensors.indices import bands_to_find
from hnn_cli.solvers.backend import available_cores


@dataclass(frozen=True)
class Batch:
    """Holds how each run of one command ended."""

    reports: list[Report] = field(default_factory=list)
    errors: list[tuple[str, Exception]] = field(default_factory=list)
    finished: list[tuple[str, str]] = field(default_factory=list)
    """The inputs, with their outputs, for which --resume found nothing left to do."""

    @property
    def is_one_run(self) -> bool:
        """Says whether there was a single run, and it did its work."""
        return len(self.reports) == 1 and not (self.errors or self.finished)


def run_all(inputs: Sequence[str], settings: Settings, paths: OutputPaths, metrics_file: str | None) -> Batch:
    """Restores the inputs as one series, or one by one, as the task has it. One failure stops no other."""
    paths.check(settings)
    if metrics_file and not (settings.is_scored or settings.check):
        simulation = settings.traits.simulation_flag or "--check"
        raise InputError(f"--metrics has nothing to score against: add --reference or {simulation}")
    several = not settings.traits.series and len(inputs) > 1
    if several and settings.resume and not settings.overwrite:
        inputs = _without_own_outputs(inputs, settings.traits.label)
    spared = [Path(name) for name in (*inputs, settings.path, settings.scene.aoi, settings.reference) if name]
    batch = Batch()
    with Outputs(spared, settings.overwrite) as outputs:
        if metrics_file:
            evaluation.claim_table(outputs, metrics_file)
        reporting.vet_solver(settings.solver)
        if several:
            _run_each(inputs, settings, paths, spared, batch)
        else:
            with ExitStack() as scratch:
                _run(inputs, settings, paths, spared, batch, scratch)
        if metrics_file and batch.reports:
            table = scores_table(batch.reports, settings.by) or check_table(batch.reports, settings.by)
            evaluation.write_table(outputs, metrics_file, table)
    return batch


def _run_each(
    inputs: Sequence[str], settings: Settings, paths: OutputPaths, spared: Sequence[Path], batch: Batch
) -> None:
    _refuse_shared_names(inputs, paths)
    for name in inputs:
        output = paths.output
        if output is not None:
            output = str(Path(output, _file_of(name).name)) if is_folder(Path(name)) else output + os.sep
        try:
            with ExitStack() as scratch:
                _run([name], settings, replace(paths, output=output), spared, batch, scratch, in_batch=True)
        except Exception as error:
            batch.errors.append((public_name(name), blamed_on(name, error)))


def _run(
    inputs: Sequence[str],
    settings: Settings,
    paths: OutputPaths,
    spared: Sequence[Path],
    batch: Batch,
    scratch: ExitStack,
    in_batch: bool = False,
) -> None:
    """Restores one scene, and adds it to the batch.

    `spared` are further files that no output may replace, and `scratch` takes the run's temporary files.
    """
    started, threads = time.perf_counter(), settings.solver.threads or available_cores()
    if settings.workers:  # Local workers share the cores.
        settings = settings.with_default_threads(max(1, threads // settings.workers))

    # Read the headers.
    opened, clouds = _open(inputs, settings, paths)
    scene, paths, reference = opened.scene, paths.named_after(opened, in_batch), None
    target = pipeline.target_of(scene.info, settings)
    written = target.info if target else scene.info
    if settings.reference is not None:
        reference = evaluation.open_matching(settings.reference, written, settings.scene)
    if may_need_tiles(opened, settings, target, with_preview := "preview" in paths.extras):
        place = output_path(opened, paths.output, settings.traits.label)
        scratch.enter_context(caching_blocks(place if is_folder(place) else place.parent))
    tiling = plan_tiling(opened, settings, target, with_preview)

    # Check the outputs. Scores are not stored, so a scored run is redone even if it is finished.
    read = [path for source in (opened, clouds, reference) if source for path in source.paths]
    tags = provenance(settings.solver.method, settings.record(tiling.size))
    simulated = [part.asset for part in clouds.parts] if clouds else []
    remote = remote_files([*opened.assets, *simulated, *(reference.assets if reference else ())])
    tags["hnn_inputs"] = fingerprint(read, remote)
    products, is_finished = Products(opened, paths, settings, target, tags), False
    if settings.resume:
        products.claim(trial := Outputs([*read, *spared], overwrite=True))
        is_finished = are_finished(trial.claimed, read, tags)
    products.claim(outputs := Outputs([*read, *spared], settings.overwrite or is_finished))
    if is_finished and would_show_changes(remote) and not (settings.is_scored or settings.check):
        note(f"{products.output} is already finished.")
        batch.finished.append((scene.name, str(products.output)))
        return
    writes_folder = products.output.resolve() not in outputs.claimed
    folder = work_folder(products.output, next(iter(opened.paths), Path()) if writes_folder else None)

    # Restore, write and score.
    reuse_freed_memory(allowed_bytes(settings), threads)
    with (
        memory_limit(allowed_bytes(settings)),
        file_threads(threads),
        Checkpoints(folder, settings, tiling) as store,
        _runner(settings, tiling, store) as runner,
        outputs,
    ):
        scorer = evaluation.scorer_of(opened, reference, written, settings) if settings.is_scored else None
        damaged = evaluation.simulated(scene, settings, clouds) if settings.simulates else scene
        result = pipeline.restore(damaged, settings, tiling, runner, store)
        if target:  # The survey has settled how the indices are computed, which the preview needs too.
            products = Products(opened, paths, settings, result.report.target, tags)
        left_empty = products.write(outputs, result)
        scores = evaluation.score_result(scorer, result) if scorer else None
    seconds, output = time.perf_counter() - started, str(products.output)
    report = replace(result.report, output=output, left_empty=left_empty, scores=scores, seconds=seconds)
    reporting.tell_result(report)
    if report.solved:
        note(f"Wrote {', '.join(map(str, [output, *paths.extras.values()]))}")
    batch.reports.append(report)


def _runner(settings: Settings, tiling: Tiling, store: Checkpoints) -> AbstractContextManager[Runner]:
    """Chooses where the work runs. Only a series is solved so fast that reading it again would matter."""
    if settings.scheduler or settings.workers:
        return open_runner(settings, store)
    if settings.traits.series and len(tiling.tiles) > 1:
        from hnn_cli.commands.scene_copy import copying_runner

        return copying_runner(store.folder)
    return nullcontext(Runner())


def _open(inputs: Sequence[str], settings: Settings, paths: OutputPaths) -> tuple[Input, Any]:
    """Opens the input, and the cloud masks of --simulate if there are any."""

    def located(names: Sequence[str]) -> tuple[str, ...]:
        """Makes the names absolute for a cluster, whose workers have their own working folders."""
        if not settings.scheduler:
            return tuple(names)
        return tuple(name if is_url(name) else str(Path(name).absolute()) for name in names)

    options = replace(settings.scene, masks=located(settings.scene.masks))
    series = settings.series
    needs = Needs(
        bands=bands_to_find(series) if series.index else (),
        one_grid=settings.traits.resamples,
        surroundings=settings.table,
        map=bool(paths.cubes or settings.reference or series.crs or series.resolution),
    )
    opened = open_input(located(inputs), options, settings.traits.series, needs)
    with listening(held := Held()):
        clouds = open_masks(located(settings.simulate), opened.info) if settings.simulate else None
    opened.scene.name = listing([public_name(name) for name in inputs], 1)
    opened.scene.notes += tuple(held.notes)
    return opened, clouds


def _file_of(text: str) -> Path:
    return name_of(locate(text))


def _without_own_outputs(inputs: Sequence[str], label: str) -> list[str]:
    """Drops what an earlier run wrote, which a pattern such as *.tif finds too."""
    outputs = {path.parent / f"{path.stem}.{label}{path.suffix}" for path in map(Path, inputs)}
    return [name for name in inputs if Path(name) not in outputs]


def _refuse_shared_names(inputs: Sequence[str], paths: OutputPaths) -> None:
    """Refuses paths under which several runs would write to one file."""
    folders = {"-o": Path(paths.output)} if paths.output is not None else {}
    folders |= {flag_of(name): path for name, path in paths.extras.items()}
    for flag, path in folders.items():
        if not is_folder(path) and (is_cube_file(path) or path.suffix.lower() in SUFFIXES.values()):
            raise InputError(f"with several inputs, {flag} is a folder, which {path} is not: drop its suffix")
        is_by_stem = flag in map(flag_of, SUFFIXES)
        names = Counter(file.stem if is_by_stem else file.name for file in map(_file_of, inputs))
        [(name, count)] = names.most_common(1)
        if count > 1:
            raise InputError(f"{count} inputs are called {name}, and {flag} is one folder: leave {flag} out")
