"""Local copies of what cannot be read where it lies. They last until the process ends."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from hnn_cli import messages
from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats.guards import reading
from hnn_cli.locations import VirtualFile, attempt, vsi
from hnn_cli.locations.retries import RequestError

MOST_BYTES = 32 << 30
_LARGE_BYTES = 10**7
_PIECE_BYTES = 4 << 20

_copies: dict[VirtualFile, Path] = {}


def scratch_folder() -> Path:
    """A new folder, under TMPDIR."""
    return Path(tempfile.mkdtemp(dir=_home(os.getpid())))


def free_bytes() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def existing(file: VirtualFile) -> Path | None:
    return _copies.get(file)


def cube_copy(file: VirtualFile, has_header: bool = False) -> Path:
    """With `has_header`, the ENVI header comes too."""
    if has_header and file.path.suffix.lower() == ".hdr":
        raise InputError(f"{file} is a header. Give the data file that it describes.")
    path = whole_copy(file)
    if has_header:
        try:
            whole_copy(file.beside(f"{file.path.name}.hdr"), path.parent)
        except InputError:
            whole_copy(file.beside(f"{file.path.stem}.hdr"), path.parent)
    elif _leads_to_other_files(path):
        raise InputError(
            f"{file} takes values from other files, which only a local file may. "
            "If you trust it, save it locally."
        )
    return path


def whole_copy(file: VirtualFile, folder: Path | None = None) -> Path:
    size = file.size
    return existing(file) or attempt(file, lambda: download(file, size, folder))


def _leads_to_other_files(path: Path) -> bool:
    """HDF5, and so NetCDF and MAT, may name any file as a link, a virtual source or a raw store."""
    import h5py

    def leads_out(name: str, link: object) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return bool(is_elsewhere or isinstance(link, h5py.ExternalLink)) or None

    if not h5py.is_hdf5(path):
        return False
    with reading(path, "HDF5"), h5py.File(path) as file:
        return bool(file.visititems_links(leads_out))


def download(file: VirtualFile, size: int, folder: Path | None = None) -> Path:
    """One try. A `size` of 0 stands for one that the server does not tell."""
    room = min(MOST_BYTES, free_bytes())
    too_large = InputError(
        f"{file} must be copied whole to be read, and is larger than the {messages.describe_bytes(room)} "
        f"that may be ({MOST_BYTES >> 30} GiB, or the room in TMPDIR). Put it in a local folder yourself."
    )
    if size > room:
        raise too_large
    if file.is_remote and size > _LARGE_BYTES:
        messages.note(f"Downloading {file}: {messages.describe_bytes(size)}.", at_once=True)
    path = (folder or scratch_folder()) / file.path.name
    with vsi.virtual_settings(), path.open("wb") as target:
        try:
            with file.open(in_order=True) as source:
                while piece := source.read(_PIECE_BYTES):
                    if target.tell() + len(piece) > (size or room):
                        raise (
                            too_large
                            if not size
                            else InputError(f"{file} is longer than it claims. Fetch it anew.")
                        )
                    target.write(piece)
                    messages.advance("Downloading", target.tell() / max(size, target.tell()))
        except OSError as error:
            if error.errno:
                raise HnnError(
                    f"Cannot copy {file} to {path.parent}: {error.strerror}. Set TMPDIR."
                ) from None
            if not file.is_remote:
                raise
            raise RequestError(str(error)) from None
        if target.tell() < size:
            raise RequestError("the reply was cut short") if file.is_remote else OSError("it is cut short")
    _copies[file] = path
    return path


@cache
def _home(owner: int) -> str:
    folder = tempfile.mkdtemp(prefix="hnn-")

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # A forked worker leaves it alone.
            shutil.rmtree(folder, ignore_errors=True)

    return folder
