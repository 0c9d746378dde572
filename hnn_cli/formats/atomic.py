"""Makes all files of a run appear together, or none of them."""

import json
import os
import platform
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats.reading import nearest_existing
from hnn_cli.formats.table import ERDAS, by_signature, is_store
from hnn_cli.messages import listing, note

OWN_ARRAYS = "hnn_arrays"
"""The root attribute of a Zarr store that lists the arrays which hnn wrote."""
_MOST_LISTED = 4
_STAGING_PREFIX = f".hnn-{platform.node()}-"
# GDAL, terra and ENVI let these override a file's own georeferencing, dates, mask and overviews.
_AFTER_NAME = (".aux.xml", ".aux.json", ".aux", ".AUX", ".msk", ".MSK", ".ovr", ".OVR", ".msk.ovr", ".enp")
_AFTER_TIFF_STEM = (".tfw", ".tifw", ".RPB", ".rpb", "_RPC.TXT", "_rpc.txt")


class Outputs:
    """The files of a run. They are written in a hidden folder, and moved into place if all goes well."""

    def __init__(self, inputs: Iterable[Path], overwrite: bool) -> None:
        identities = {path: _identity(path) for path in map(Path, inputs)}
        self._input_paths = [path for path, identity in identities.items() if identity]
        self._inputs = set(identities.values()) - {None}
        self._overwrite = overwrite
        self._claimed: set[Path] = set()
        self._stale: set[Path] = set()
        self._staging: dict[Path, Path] = {}

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                self._publish()
        finally:
            for staging in self._staging.values():
                shutil.rmtree(staging, ignore_errors=True)
            self._staging.clear()

    @property
    def claimed(self) -> list[Path]:
        """Returns the paths that have been claimed, with links resolved."""
        return sorted(self._claimed)

    def is_input(self, path: Path) -> bool:
        """Tells whether a path is one of the inputs, under any name."""
        return _identity(path) in self._inputs

    def claim(self, path: Path) -> None:
        """Reserves a path, or refuses it if it cannot or must not be written. It leaves nothing on disk."""
        target = _real(path)
        if self.is_input(target):
            raise InputError(f"{path} is also an input, which is never overwritten. Choose another name.")
        for store in filter(is_store, target.parents):
            if self.is_input(store):
                raise InputError(
                    f"{path} lies in the input {store}, which is never changed. Choose another place."
                )
        if target in self._claimed:
            raise InputError(f"{path} is named for two outputs. Give each its own name.")
        try:
            self._check_place(path, target)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
        self._claimed.add(target)

    def remove(self, path: Path) -> None:
        """Has an earlier result and its side files removed, at the moment when the new files appear."""
        if self.is_input(path):
            raise InputError(
                f"{path} is an input, and would stay among the new dates. Choose another folder."
            )
        self._stale.add(_real(path))

    def stage(self, path: Path) -> Path:
        """Returns where to write instead of `path`. Side files written beside it move with it."""
        target = _real(path)
        if target not in self._claimed:
            self.claim(path)
        home = nearest_existing(target.parent)
        try:
            staged = self._staging_in(home) / "new" / target.relative_to(home)
            staged.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise HnnError(f"Cannot write {path}: {error.strerror}.") from error
        return staged

    def _check_place(self, path: Path, target: Path) -> None:
        if target.exists():
            if not (target.is_file() or _has_zarr_metadata(target)):
                kind = "a folder" if target.is_dir() else "not an ordinary file"
                raise InputError(f"{path} is {kind}. Give the name of a file to write.")
            self._require_nothing_lost(target)
            if not self._overwrite:
                raise InputError(f"{path} exists. Add --overwrite to replace it, or choose another name.")
        # Only trying tells: permission bits say nothing of read-only mounts or of a file in the way.
        tempfile.TemporaryFile(dir=nearest_existing(target.parent)).close()

    def _require_nothing_lost(self, target: Path) -> None:
        """Refuses a store that holds more than an earlier result, since a store is replaced as a whole."""
        if not _has_zarr_metadata(target):
            return
        if any(target in _real(path).parents for path in self._input_paths):
            raise InputError(f"{target} holds an input, which is never overwritten. Choose another name.")
        if foreign := _foreign_entries(target):
            raise InputError(
                f"{target} holds {listing(foreign, _MOST_LISTED)}, which may be your own work and would be "
                "lost. Choose another name, or delete the store yourself."
            )

    def _publish(self) -> None:
        with ExitStack() as undo:
            for home, staging in self._staging.items():
                for staged, target in list(_moves(staging / "new", home)):
                    try:
                        self._move(staged, target, staging, undo)
                    except OSError as error:
                        raise HnnError(f"Cannot write {target}: {error.strerror}.") from error
            for stale in self._stale - self._claimed:
                try:
                    self._discard([*_side_files(stale), stale], self._staging_in(stale.parent), undo)
                except OSError as error:
                    raise HnnError(f"Cannot remove the earlier result {stale}: {error.strerror}.") from error
            undo.pop_all()
        if names := sorted(path.name for path in self._stale - self._claimed):
            note(f"Removed the other dates of the earlier result: {listing(names, 2)}.")

    def _staging_in(self, home: Path) -> Path:
        if home not in self._staging:
            _remove_abandoned(home)
            self._staging[home] = Path(tempfile.mkdtemp(prefix=f"{_STAGING_PREFIX}{os.getpid()}-", dir=home))
        return self._staging[home]

    def _discard(self, files: Iterable[Path], staging: Path, undo: ExitStack) -> None:
        for file in files:
            if file.is_file() and not self.is_input(file) and file not in self._claimed:
                _keep_for_undo(file, staging, undo)
                file.unlink(missing_ok=True)

    def _move(self, staged: Path, target: Path, staging: Path, undo: ExitStack) -> None:
        if self.is_input(target):
            raise InputError(f"{target} is also an input, which is never overwritten. Choose another name.")
        if target.exists() and not self._overwrite:
            raise HnnError(f"{target} appeared during the run. Add --overwrite to replace it.")
        self._require_nothing_lost(target)
        self._discard(_side_files(target), staging, undo)
        if target.is_file() and staged.is_file():
            _keep_for_undo(target, staging, undo)
            staged.replace(target)
        else:
            if target.is_file() or _has_zarr_metadata(target):
                kept = Path(tempfile.mkdtemp(dir=staging)) / "earlier"
                undo.callback(target.replace(kept).replace, target)
            staged.replace(target)
            undo.callback(target.replace, staged)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _remove_abandoned(home: Path) -> None:
    """Removes the staging folders that killed runs on this machine left behind."""
    for entry in home.glob(".hnn-*"):
        owner = re.match(rf"{re.escape(_STAGING_PREFIX)}(\d+)-\w+$", entry.name)
        if owner:
            import psutil

            if not psutil.pid_exists(int(owner[1])):
                shutil.rmtree(entry, ignore_errors=True)


def _moves(staged: Path, home: Path) -> Iterator[tuple[Path, Path]]:
    """Yields what to move where. A new folder moves in one step, so it is whole even after a kill."""
    for entry in sorted(staged.iterdir()):
        target = home / entry.name
        if entry.is_dir() and target.is_dir() and not is_store(entry):
            yield from _moves(entry, target)
        else:
            yield entry, target


def _side_files(target: Path) -> list[Path]:
    names = [target.name + ending for ending in _AFTER_NAME]
    if target.suffix.lower() in (".tif", ".tiff") and target.exists():
        names += [target.stem + ending for ending in _AFTER_TIFF_STEM]
    shared = [target.with_suffix(suffix) for suffix in (".aux", ".AUX", ".rrd")]
    overviews = [side for side in shared if _is_overview_of(side, target)]
    return [target.parent / name for name in names] + overviews


def _is_overview_of(side: Path, target: Path) -> bool:
    """Tells whether GDAL would apply an ERDAS overview file: it names the target, or a missing raster."""
    if side == target or not side.is_file() or by_signature(side) is not ERDAS:
        return False
    from hnn_cli.formats.gdal import open_raster

    with suppress(OSError), warnings.catch_warnings(action="ignore"), open_raster(side, ERDAS) as dataset:
        owner = dataset.tags(ns="HFA").get("HFA_DEPENDENT_FILE")
        return bool(owner) and (owner == target.name or not (side.parent / owner).exists())
    return False


def _keep_for_undo(path: Path, staging: Path, undo: ExitStack) -> None:
    kept = Path(tempfile.mkdtemp(dir=staging)) / "earlier"
    # A second link keeps the file in its place until the moment it is replaced.
    with suppress(OSError):
        kept.hardlink_to(path)
    if not kept.exists():
        path.replace(kept)
    undo.callback(kept.replace, path)


def _has_zarr_metadata(path: Path) -> bool:
    """Tells whether a folder has the metadata of a Zarr store as well as its suffix."""
    return is_store(path) and any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _foreign_entries(store: Path) -> list[str]:
    """Lists the arrays, groups and files of a store that it does not name as written by hnn."""
    try:
        own = set(json.loads((store / ".zattrs").read_bytes())[OWN_ARRAYS])
    except (OSError, ValueError, KeyError, TypeError):
        own = set()
    return sorted(_unlisted(store, "", own))


def _unlisted(group: Path, prefix: str, own: Collection[str]) -> Iterator[str]:
    for entry in group.iterdir():
        name = prefix + entry.name
        is_metadata = entry.is_file() and (entry.name.startswith(".") or entry.name == "zarr.json")
        if entry.is_dir() and any(str(array).startswith(f"{name}/") for array in own):
            yield from _unlisted(entry, f"{name}/", own)
        elif not is_metadata and name not in own:
            yield name
