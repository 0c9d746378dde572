"""What `--resume` builds on: the work folder of finished tiles, and the tags of finished outputs."""

import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from hnn_cli import formats
from hnn_cli.cube import Window
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine.assembly import ReadLayer
from hnn_cli.engine.pipeline import Plan, TileStore
from hnn_cli.engine.tiles import TileOutcome, TileResult
from hnn_cli.engine.uncertainty import Check
from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats.table import is_store
from hnn_cli.inputs.assets import Asset
from hnn_cli.locations import LOCAL_COPIES, VirtualFile
from hnn_cli.messages import note
from hnn_cli.options.config import Settings
from hnn_cli.solvers.problem import Findings
from hnn_cli.version import __version__

_SUFFIX = ".hnn-work"
_CHECK = "check_"
_LOCK = "lock"
_LONGEST_STEM = 100
_SAMPLE_BYTES = 1 << 16
_SAMPLE_FILES = 256
_TAGS = ("hnn_version", "hnn_inputs")


def work_folder(output: Path, first_input: Path | None) -> Path:
    """Returns where the tiles of an output wait.

    `first_input` is given where the output is a folder, which several series may share. The tiles lie in that
    folder, whose parent may be read-only. While it does not exist they lie beside it, so that it appears only
    once it is whole.
    """
    if first_input is None:
        return output.with_name(output.name + _SUFFIX)
    name = f".{first_input.stem[:_LONGEST_STEM]}{_SUFFIX}"
    beside = output.parent / (output.name + name)
    return output / name if output.is_dir() and not beside.is_dir() else beside


class _Stamp(NamedTuple):
    inode: int
    size: int
    changed: int


class Checkpoints(TileStore):
    """Keeps finished tiles in a work folder, where they survive a run that is killed.

    Within this context the folder is the run's alone. Then it is removed, unless it can be resumed.
    """

    def __init__(self, folder: Path, settings: Settings, tiling: Tiling) -> None:
        self.folder, self._settings = folder, settings
        self._manifest, self._tiles = folder / "run.json", tiling.tiles
        layers = {
            "check": settings.check,
            "uncertainty": settings.with_uncertainty,
            "filled_mask": settings.with_origins,
        }
        self._facts = {"settings": {"version": __version__, **settings.record(tiling.size), **layers}}
        self._resumes = self._begun = False
        self._lock_stamp: _Stamp | None = None
        self._held = ExitStack()
        self._stamps: dict[Path, _Stamp | None] = {}
        """The stamp of each file that the run counts on, as it was written or resumed."""

    def __enter__(self) -> "Checkpoints":
        """Refuses at once to mix in, or to throw away, the tiles of another run."""
        with ExitStack() as on_refusal:
            on_refusal.callback(self._held.close)
            if self.folder.is_dir():
                self._lock()
            self._resumes = self._settings.resume and self._has_tiles
            if self._resumes:
                self._require_same(self._facts)
            elif self._has_tiles and not self._settings.overwrite:
                raise InputError(
                    f"{self.folder} holds the tiles of an unfinished run: add --resume to go on, "
                    "or --overwrite to start again"
                )
            on_refusal.pop_all()
        if self._settings.resume and not self._resumes:
            note("There are no finished tiles to resume from, so the run starts at the beginning.")
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._held:
            if not self._lock_stamp:
                return
            if error is None or not self._has_tiles:
                # The folder may have been removed, and made again by another run.
                if (now := _stamp(self.folder / _LOCK)) and now.inode == self._lock_stamp.inode:
                    shutil.rmtree(self.folder, ignore_errors=True)
                    self._held.close()
                    with suppress(OSError):  # Windows frees the lock's file only now.
                        self.folder.rmdir()
            elif self._begun and not isinstance(error, InputError):
                note(f"Finished tiles are kept in {self.folder}; --resume goes on from them.")

    def _lock(self) -> None:
        """Locks the folder until the run ends or dies. Where a disk has no locks, the stamps guard."""
        from filelock import FileLock, Timeout

        with self._disk_errors():
            self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._held.enter_context(FileLock(self.folder / _LOCK, timeout=0))
        except Timeout:
            raise InputError(
                f"another run is at work in {self.folder}: wait for it, or choose another -o"
            ) from None
        except (OSError, NotImplementedError):
            with self._disk_errors():
                (self.folder / _LOCK).touch()
        self._lock_stamp = _stamp(self.folder / _LOCK)

    @property
    def _has_tiles(self) -> bool:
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
        """Returns the tiles that an earlier run has finished, or else empties the folder."""
        model, self._begun = plan.job.model, True
        inputs = {
            "shape": plan.scene.info.shape,
            "dates": None if model.days is None else model.days.tolist(),
            "bad bands": model.bad_bands,
            "values or masks": plan.checksum,
        }
        facts = self._facts | {"inputs": inputs}
        if not self._lock_stamp:
            self._lock()
        if not self._resumes:
            with self._disk_errors():
                for path in set(self.folder.iterdir()) - {self.folder / _LOCK}:
                    path.unlink()
            with self._writing(self._manifest) as file:
                file.write(json.dumps(facts, indent=2).encode())
                file.flush()
                os.fsync(file.fileno())
            return {}
        self._require_same(facts)
        self._stamps[self._manifest] = _stamp(self._manifest)
        finished = {tile: outcome for tile in self._tiles if (outcome := self._outcome(tile))}
        note(f"Resuming: {len(finished)} of {len(self._tiles)} tiles are already done.")
        return finished

    def save(self, tile: Window, result: TileResult) -> None:
        """Writes a finished tile to the folder.

        It does not wait for the disk: checksums tell a resumed run what a power cut has lost.
        """
        _require_intact(self._manifest, self._stamps[self._manifest])
        for name, layer in result.layers.items():
            with self._writing(self._path(tile, f"{name}.npy")) as file:
                np.save(file, layer)
        facts = asdict(result.outcome)
        facts |= {_CHECK + key: value for key, value in (facts.pop("check") or {}).items()}
        facts["findings"] = facts["findings"] and json.dumps(facts["findings"])
        known = {key: value for key, value in facts.items() if value is not None}
        # This file comes last, so it marks the tile as finished.
        with self._writing(self._path(tile, "outcome.npz")) as file:
            checksums = np.array(list(map(_checksum, result.layers.values())), np.uint32)
            np.savez(file, layers=np.array(list(result.layers), str), checksums=checksums, **known)

    def _outcome(self, tile: Window) -> TileOutcome | None:
        """Returns the outcome of a tile, or None unless it is finished and its files are whole."""
        try:
            with np.load(self._path(tile, "outcome.npz")) as file:
                facts = {key: value if value.ndim else value.item() for key, value in file.items()}
            paths = [self._path(tile, f"{name}.npy") for name in facts.pop("layers")]
            if [_checksum(np.load(path, mmap_mode="r")) for path in paths] != list(facts.pop("checksums")):
                return None
        except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self._stamps |= {path: _stamp(path) for path in paths}
        check = {key.removeprefix(_CHECK): facts.pop(key) for key in list(facts) if key.startswith(_CHECK)}
        if "findings" in facts:
            facts["findings"] = Findings.from_dict(json.loads(facts["findings"]))
        return TileOutcome(**facts, check=Check(**check) if check else None)

    def reader(self) -> ReadLayer:
        """Returns a function that reads the layers of the finished tiles. It can be sent to workers."""
        return partial(
            _read_layer, self.folder.absolute(), {path.name: stamp for path, stamp in self._stamps.items()}
        )

    def is_seen(self) -> Callable[[], bool]:
        """Returns a test, for a worker to run, of whether it sees this very folder under the same path."""
        path, stamp = self._manifest.absolute(), self._stamps.get(self._manifest)
        return lambda: stamp is not None and _stamp(path) == stamp

    def _path(self, tile: Window, ending: str) -> Path:
        return self.folder / _file_name(tile, ending)

    @contextmanager
    def _writing(self, path: Path) -> Iterator[BinaryIO]:
        """Opens a file that gets its name only once it is whole."""
        draft = path.with_suffix(".part")
        with self._disk_errors():
            with draft.open("wb") as file:
                yield file
            draft.replace(path)
        self._stamps[path] = _stamp(path)

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise HnnError(
                f"cannot write to {self.folder}: {error.strerror or 'the disk is full'}"
            ) from error


def _file_name(tile: Window, ending: str) -> str:
    return f"{tile.top}-{tile.left}.{ending}"


def _checksum(layer: np.ndarray) -> int:
    return int(crc32(np.ascontiguousarray(layer).data))


def _read_layer(
    folder: Path, stamps: Mapping[str, _Stamp | None], name: str, tile: Window
) -> np.ndarray | None:
    if (file := _file_name(tile, f"{name}.npy")) not in stamps:
        return None
    _require_intact(folder / file, stamps[file])
    return np.asarray(np.load(folder / file, mmap_mode="r"))


def _require_intact(path: Path, stamp: _Stamp | None) -> None:
    if stamp is None or _stamp(path) != stamp:
        raise HnnError(f"{path} was removed or replaced during the run: repeat the command with --resume")


def _stamp(path: Path) -> _Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return _Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def remote_files(assets: Iterable[Asset]) -> list[VirtualFile]:
    """Returns the remote files that assets are read from."""
    files = (file for row in assets for file in (row.location, *row.reader.parts))
    return list(dict.fromkeys(file for file in files if isinstance(file, VirtualFile) and file.is_remote))


def would_show_changes(remote: Iterable[VirtualFile]) -> bool:
    """Says whether any change to these files alters the `fingerprint`. One to a remote store does not."""
    return all(file.version and file.version.validator for file in remote)


def fingerprint(inputs: Iterable[Path], remote: Iterable[VirtualFile] = ()) -> str:
    """Returns a checksum of each file's size, start, middle and end. It is quick, and alike for copies.

    A store counts by some of its files, and a remote file by its version and its URL without the secrets.
    """
    checksum = 0
    for url in remote:
        checksum = crc32(ascii((str(url), url.version)).encode(), checksum)
    for path in (file for each in inputs for file in (_sample_of(each) if is_store(each) else [each])):
        if not os.path.isfile(path):  # noqa: PTH113 (a remote or packed file, whose name may be overlong)
            checksum = crc32(ascii(path.name).encode(), checksum)
            continue
        size = path.stat().st_size
        with path.open("rb") as file:
            for start in 0, size // 2, max(0, size - _SAMPLE_BYTES):
                file.seek(start)
                checksum = crc32(size.to_bytes(8) + file.read(_SAMPLE_BYTES), checksum)
    return f"{checksum:08x}"


def _sample_of(folder: Path, most: int = _SAMPLE_FILES) -> Iterator[Path]:
    """Yields about `most` files of a store, from all over it."""
    entries = sorted(folder.iterdir())
    chosen = entries[:: len(entries) // most + 1]
    for entry in chosen:
        is_folder = entry.is_dir() and not entry.is_symlink()
        yield from _sample_of(entry, max(2, most // len(chosen))) if is_folder else [entry]


def _last_change(path: Path) -> int:
    """Returns when a file, or anything in a store, was last changed."""
    inner = path.rglob("*") if is_store(path) else ()
    return max((each.stat().st_mtime_ns for each in (path, *inner) if os.path.exists(each)), default=0)  # noqa: PTH110


def are_finished(outputs: Iterable[Path], inputs: Iterable[Path], tags: Mapping[str, str]) -> bool:
    """Says whether all outputs exist, are no older than any input, and carry this run's `tags`."""
    outputs = list(outputs)
    if not all(path.exists() for path in outputs):
        return False
    changed = max(map(_last_change, set(inputs) - set(LOCAL_COPIES.values())), default=0)
    if any(path.stat().st_mtime_ns < changed for path in outputs):
        return False
    found = [stored for path in outputs if (stored := _stored_tags(path)) is not None]
    return bool(found) and all(_deciding_tags(stored) == _deciding_tags(tags) for stored in found)


def _stored_tags(path: Path) -> Mapping[str, str] | None:
    """Returns a cube's tags, or None for another file, such as a preview."""
    try:
        return formats.open_cube(path).info.tags if formats.is_cube_file(path) else None
    except InputError:
        return {}


def _deciding_tags(tags: Mapping[str, str]) -> list[object]:
    """Returns the tags without the tile size, which follows the free memory."""
    try:
        settings = json.loads(tags.get("hnn_settings", "{}")) | {"tile_size": None}
    except (ValueError, TypeError):
        return []
    return [json.dumps(settings, sort_keys=True), *map(tags.get, _TAGS)]
