"""The work folder: finished tiles wait there to be joined, and survive a run that is killed."""

import json
import os
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hnn_cli.commands.request import Request
from hnn_cli.cube import Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine.check import Check
from hnn_cli.engine.engine import Plan, TileStore
from hnn_cli.engine.tiles import TileOutcome, TileResult
from hnn_cli.errors import HnnError, InputError
from hnn_cli.messages import note
from hnn_cli.solvers.noise_model import Findings
from hnn_cli.version import __version__

SUFFIX = ".hnn-work"
_CHECK = "check_"
_LOCK = "lock"
_LONGEST_STEM = 100


def work_folder(output: Path, first_input: Path | None) -> Path:
    """`first_input` is given where the output is a folder, which several series may share.

    The tiles lie in that folder, whose parent may be read-only. While it does not exist they lie beside it,
    so that it appears only once it is whole.
    """
    if first_input is None:
        return output.with_name(output.name + SUFFIX)
    name = f".{first_input.stem[:_LONGEST_STEM]}{SUFFIX}"
    beside = output.parent / (output.name + name)
    return output / name if output.is_dir() and not beside.is_dir() else beside


class Checkpoints(TileStore):
    """Within this context the folder is the run's alone. Then it is removed, unless it can be resumed."""

    def __init__(self, folder: Path, request: Request, tiling: Tiling) -> None:
        self.folder, self._request, goal = folder, request, request.goal
        self._manifest, self._tiles = folder / "run.json", tiling.tiles
        layers = {"check": goal.check, "uncertainty": goal.uncertainty, "filled_mask": goal.origins}
        self._facts = {"settings": {"version": __version__, **request.settings(tiling.size), **layers}}
        self._resumes = self._begun = self._locked = False
        self._held = ExitStack()
        self._stamps: dict[Path, tuple[int, ...] | None] = {}
        """Of each file that the run counts on, as it was written or resumed."""

    def __enter__(self) -> "Checkpoints":
        """Refuses at once to mix in, or to throw away, the tiles of another run."""
        with self._held:
            if self.folder.is_dir():
                self._lock()
            self._resumes = self._request.resume and self.has_tiles
            if self._resumes:
                self._require_same(self._facts)
            elif self.has_tiles and not self._request.overwrite:
                raise InputError(
                    f"{self.folder} holds the tiles of an unfinished run: add --resume to go on, "
                    "or --overwrite to start again"
                )
            held = self._held.pop_all()
        self._held = held
        if self._request.resume and not self._resumes:
            note("There are no finished tiles to resume from, so the run starts at the beginning.")
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._held:
            if not self._locked:
                return
            if error is None or not self.has_tiles:
                # The folder may have been removed, and made again by another run.
                if self._is_intact(self.folder / _LOCK):
                    shutil.rmtree(self.folder, ignore_errors=True)
            elif self._begun and not isinstance(error, InputError):
                note(f"Finished tiles are kept in {self.folder}; --resume goes on from them.")

    def _lock(self) -> None:
        """The system frees the lock when its process dies. Where it has none, the stamps still guard."""
        with self._disk_errors():
            self.folder.mkdir(parents=True, exist_ok=True)
            file = self._held.enter_context((self.folder / _LOCK).open("ab"))
        with suppress(ImportError, OSError):
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another run is at work in {self.folder}: wait for it, or choose another -o"
                ) from None
        self._count_on(self.folder / _LOCK)
        self._locked = True

    def _count_on(self, path: Path) -> None:
        self._stamps[path] = _stamp(path)

    def _is_intact(self, path: Path) -> bool:
        return self._stamps[path] is not None and _stamp(path) == self._stamps[path]

    def _require_intact(self, path: Path) -> None:
        if not self._is_intact(path):
            raise HnnError(f"{path} was removed or replaced during the run: repeat the command with --resume")

    @property
    def has_tiles(self) -> bool:
        return any(self.folder.glob("*.npz"))

    def _require_same(self, facts: Mapping[str, Any]) -> None:
        """Refuses to go on from tiles that were made under other facts."""
        try:
            earlier = json.loads(self._manifest.read_bytes())
        except (OSError, ValueError):
            raise InputError(f"cannot resume, as {self._manifest} is damaged: delete its folder") from None
        for group, now in facts.items():
            # Compared as text, in which NaN equals NaN and a tuple a list.
            then = earlier.get(group, {})
            changed = [key for key in then | now if json.dumps(then.get(key)) != json.dumps(now.get(key))]
            if changed:
                key = changed[0]
                how = f"{key} was {then.get(key)} and is now {now.get(key)}" if group == "settings" else key
                raise InputError(
                    f"cannot resume from {self.folder}, as the {group} differ ({how}): "
                    "repeat the first command, or start again with --overwrite in place of --resume"
                )

    def begin(self, plan: Plan) -> dict[Window, TileOutcome]:
        model, self._begun = plan.job.model, True
        inputs = {
            "shape": plan.feed.scene.info.shape,
            "dates": None if model.days is None else model.days.tolist(),
            "bad bands": model.bad_bands,
            "values or masks": plan.checksum,
        }
        facts = self._facts | {"inputs": inputs}
        if not self._locked:
            self._lock()
        if not self._resumes:
            with self._disk_errors():
                for path in set(self.folder.iterdir()) - {self.folder / _LOCK}:
                    path.unlink()
            with self._writing(self._manifest) as file:
                file.write(json.dumps(facts, indent=2).encode())
            return {}
        self._require_same(facts)
        self._count_on(self._manifest)
        finished = {tile: outcome for tile in self._tiles if (outcome := self._outcome(tile))}
        note(f"Resuming: {len(finished)} of {len(self._tiles)} tiles are already done.")
        return finished

    def save(self, tile: Window, result: TileResult) -> None:
        self._require_intact(self._manifest)
        for name, layer in result.layers.items():
            with self._writing(self._path(tile, f"{name}.npy")) as file:
                np.save(file, layer)
        facts = asdict(result.outcome)
        facts |= {_CHECK + key: value for key, value in (facts.pop("check") or {}).items()}
        facts["findings"] = facts["findings"] and json.dumps(facts["findings"])
        known = {key: value for key, value in facts.items() if value is not None}
        # This file comes last, so it marks the tile as finished.
        with self._writing(self._path(tile, "outcome.npz")) as file:
            np.savez(file, layers=np.array(list(result.layers), str), **known)

    def _outcome(self, tile: Window) -> TileOutcome | None:
        """None unless the tile is finished and its files are whole."""
        try:
            with np.load(self._path(tile, "outcome.npz")) as file:
                facts = {key: value if value.ndim else value.item() for key, value in file.items()}
            for name in facts.pop("layers"):
                np.load(path := self._path(tile, f"{name}.npy"), mmap_mode="r")
                self._count_on(path)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        check = {key.removeprefix(_CHECK): facts.pop(key) for key in list(facts) if key.startswith(_CHECK)}
        if "findings" in facts:
            facts["findings"] = Findings.from_dict(json.loads(facts["findings"]))
        return TileOutcome(**facts, check=Check(**check) if check else None)

    def read(self, name: str, tile: Window, part: Window) -> np.ndarray | None:
        path = self._path(tile, f"{name}.npy")
        if path not in self._stamps:
            return None
        self._require_intact(path)
        return np.load(path, mmap_mode="r")[part.slices]

    def _path(self, tile: Window, ending: str) -> Path:
        return self.folder / f"{tile.top}-{tile.left}.{ending}"

    @contextmanager
    def _writing(self, path: Path) -> Iterator[BinaryIO]:
        """The file gets its name only once it is whole and on the disk."""
        draft = path.with_suffix(".part")
        with self._disk_errors():
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        self._count_on(path)

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise HnnError(
                f"cannot write to {self.folder}: {error.strerror or 'the disk is full'}"
            ) from error


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
