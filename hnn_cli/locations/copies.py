"""Local copies of files that cannot be read where they lie. They last until the process ends.

Each process locks its folder of copies. A kill frees the lock, by which the next run knows to clear it.
"""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from hnn_cli import messages
from hnn_cli.errors import HnnError, InputError
from hnn_cli.locations import LOCAL_COPIES, VirtualFile, attempt, pieces_of, transport
from hnn_cli.locations.transport import RequestError

MOST_BYTES = 32 << 30
_LARGE_BYTES = 10**7
_PREFIX = "hnn-downloads-"
_LOCK, _WAS_LOCKED = "lock", "was-locked"


def scratch_folder() -> Path:
    """Returns a new folder under TMPDIR, which is removed when the process ends."""
    return Path(tempfile.mkdtemp(dir=_home(os.getpid())))


def free_bytes() -> int:
    """Returns the room that is left in TMPDIR."""
    return shutil.disk_usage(_home(os.getpid())).free


def whole_copy(file: VirtualFile, folder: Path | None = None) -> Path:
    """Returns a local copy of a file, which is made once."""
    size = file.size
    if file.checksum is None:  # Copying checks its own, but not that of a tar around it.
        file.require_undamaged()
    return LOCAL_COPIES.get(file) or attempt(file, lambda: download(file, size, folder))


def download(file: VirtualFile, size: int, folder: Path | None = None) -> Path:
    """Tries once to copy a file, and returns the copy. A `size` of 0 means that the server gives none."""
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
    with transport.virtual_settings(), path.open("wb") as target:
        try:
            for piece in pieces_of(file):
                if target.tell() + len(piece) > (size or room):
                    too_long = InputError(f"{file} is longer than it claims. Fetch it anew.")
                    raise too_long if size else too_large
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
    LOCAL_COPIES[file] = path
    return path


@cache
def _home(owner: int) -> Path:
    from filelock import FileLock

    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    lock = FileLock(folder / _LOCK, timeout=0, thread_local=False)
    with suppress(OSError, NotImplementedError):  # Where a disk has no locks, nothing is cleared.
        lock.acquire()
        (folder / _WAS_LOCKED).touch()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # A forked worker leaves it alone.
            lock.release()
            shutil.rmtree(folder, ignore_errors=True)

    for other in set(folder.parent.glob(f"{_PREFIX}*")) - {folder}:
        with suppress(OSError, NotImplementedError):  # The lock of a live run times out.
            is_own = not other.is_symlink() and other.stat().st_uid == folder.stat().st_uid
            if is_own and (other / _WAS_LOCKED).exists():
                with FileLock(other / _LOCK, timeout=0):
                    pass
                shutil.rmtree(other, ignore_errors=True)
    return folder
