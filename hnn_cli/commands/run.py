"""Leads one run through its stages. Whatever can be refused is refused before any long work."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hnn_cli.commands.checkpoints import Checkpoints, work_folder
from hnn_cli.commands.cluster import open_runner
from hnn_cli.commands.evaluation import open_matching, stored_reader
from hnn_cli.commands.finished import are_finished, fingerprint
from hnn_cli.commands.memory import allowed_bytes, plan_tiling
from hnn_cli.commands.products import Products
from hnn_cli.commands.report.summary import Summary
from hnn_cli.commands.request import Extras, Request
from hnn_cli.cube import Window
from hnn_cli.cube.windows import exact_floats, memory_limit
from hnn_cli.engine import engine, remarks
from hnn_cli.errors import public_name
from hnn_cli.formats import Outputs
from hnn_cli.formats.reading import reading_threads
from hnn_cli.formats.table import is_store
from hnn_cli.inputs import Input, open_input
from hnn_cli.inputs.masks import open_masks
from hnn_cli.locations.urls import is_url
from hnn_cli.masking.feed import Feed
from hnn_cli.messages import (
    Held,
    advance,
    listening,
    listing,
    note,
)
from hnn_cli.options.config import Config
from hnn_cli.scoring.metrics import Scorer, Scores
from hnn_cli.solvers.backend import available_cores

_SUFFIXES = {"preview": ".png", "noise_covariance": ".csv"}
"""Of the further results that are no cubes."""


class Run:
    """Building it reads headers and checks every output; `execute` does the work."""

    def __init__(
        self,
        inputs: Sequence[str],
        request: Request,
        spared: Sequence[Path] = (),
        in_batch: bool = False,
    ) -> None:
        """`spared` are further files that no output may replace."""
        self._started = time.perf_counter()
        self.name = listing([public_name(name) for name in inputs], 1)
        config = request.config
        self._goal = replace(request.goal, name=self.name, config=_for_workers(request))
        if request.scheduler:
            inputs, config = _from_any_folder(inputs, config)
        opened = open_input(inputs, config.scene, series=request.goal.traits.series)
        self._request = request = replace(request, extras=_named(request.extras, opened, in_batch))
        self._scene = scene = opened.scene
        with listening(held := Held()):
            self._clouds = open_masks(config.simulate, scene.info) if config.simulate else None
        scene.notes += tuple(held.notes)
        aimed = self._goal.aimed_at(scene.info, scene.source.paths)
        self._written, self._reference = aimed.target.info if aimed.target else scene.info, None
        if request.reference is not None:
            self._reference = open_matching(request.reference, self._written, config.scene)
        self._tiling = plan_tiling(request, aimed, scene.info)

        read = [path for source in (opened, self._clouds, self._reference) if source for path in source.paths]
        products = partial(
            Products, request, opened, aimed.target, tile_size=self._tiling.size, source=fingerprint(read)
        )
        self._finished = False
        if request.resume:
            trial = Outputs([*read, *spared], overwrite=True)
            tags = products(trial).tags
            self._finished = are_finished(trial.claimed, read, tags)
        self._outputs = Outputs([*read, *spared], request.overwrite or self._finished)
        self._products = products(self._outputs)
        self.output = self._products.output
        is_folder = self.output.resolve() not in self._outputs.claimed
        folder = work_folder(self.output, next(iter(opened.paths), Path()) if is_folder else None)
        self._work = Checkpoints(folder, request, self._tiling)

    def execute(self) -> Summary | None:
        """None if --resume finds the outputs finished. Scores are not stored, so a scored run is redone."""
        if self._finished and not (self._request.scores or self._goal.check):
            note(f"{self.output} is already finished.")
            return None
        request, scene = self._request, self._scene
        with (
            memory_limit(allowed_bytes(request)),
            reading_threads(request.config.solver.threads or available_cores()),
            self._work,
            open_runner(request.scheduler, request.workers) as runner,
            self._outputs,
        ):
            scorer = self._scorer()
            feed = Feed.simulating(scene, request.config, self._clouds)
            result = engine.restore(feed, self._goal, self._tiling, runner, self._work)
            left_empty = self._write(result)
            scores = self._score(scorer, result) if scorer else None
        output, settings = str(self.output), request.settings(self._tiling.size)
        seconds, account = time.perf_counter() - self._started, result.account
        remarks.on_finish(account, left_empty.sum(), seconds, output)
        if account.solved:
            note(f"Wrote {', '.join(map(str, [output, *request.extras.paths.values()]))}")
        facts = output, scene.info, settings, left_empty, scores, seconds
        return Summary(account.goal, account.survey, account.outcomes, *facts, shifts=account.shifts)

    def _write(self, result: engine.Result) -> np.ndarray:
        """Gives the entries of each (band, date) that are left empty."""
        left_empty = np.zeros_like(result.account.survey.observed)
        with self._products.writer(result.account) as write:
            for done, window in enumerate(result.windows):
                advance("Writing", done / len(result.windows))
                write(piece := result.piece(window))
                left_empty += piece.left_empty
        return left_empty

    def _scorer(self) -> Scorer | None:
        """Against the reference, or else against what the input shows before the simulation."""
        if not self._request.scores:
            return None

        def observed(window: Window) -> np.ndarray:
            return exact_floats(self._scene.read(window).seen)

        config, shape = self._request.config, self._written.shape
        truth = stored_reader(self._reference, shape) if self._reference else observed
        return Scorer(truth, shape, config.data_range, config.convention)

    def _score(self, scorer: Scorer, result: engine.Result) -> Scores:
        def restored(window: Window) -> np.ndarray:
            advance("Scoring", window.top / self._scene.info.rows)
            return exact_floats(result.output(window))

        return scorer.score(restored)


def _named(extras: Extras, opened: Input, in_batch: bool) -> Extras:
    """Where a flag gives a folder, the file in it is called after the input, as in cube.residual.tif."""

    def named(flag: str, path: Path) -> Path:
        holds_files = path.is_dir() and not is_store(path) and (flag in _SUFFIXES or not opened.root)
        if not (in_batch or holds_files):
            return path
        name = opened.default_output(flag.replace("_", "-"))
        if flag in _SUFFIXES:
            return path / f"{name.name if opened.root else name.stem}{_SUFFIXES[flag]}"
        return path / name.name

    return Extras(**{flag: named(flag, path) for flag, path in extras.paths.items()})


def _for_workers(request: Request) -> Config:
    """Local workers share the cores."""
    config = request.config
    if not request.workers or config.solver.threads:
        return config
    return replace(
        config, solver=replace(config.solver, threads=max(1, available_cores() // request.workers))
    )


def _from_any_folder(inputs: Sequence[str], config: Config) -> tuple[Sequence[str], Config]:
    """The same files by their absolute names, since a cluster's workers have their own working folders."""

    def absolute(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name if is_url(name) else str(Path(name).absolute()) for name in names)

    scene = replace(config.scene, masks=absolute(config.scene.masks))
    return absolute(inputs), replace(config, scene=scene, simulate=absolute(config.simulate))
