"""Where an input lies: in a local file, behind a URL, or inside an archive."""

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias, TypeVar

from hnn_cli.errors import InputError, without_secrets
from hnn_cli.locations import transport
from hnn_cli.locations.transport import RequestError, retried

T = TypeVar("T")
_TRIES_OF_A_FILE = 3
_PIECE_BYTES = 4 << 20
_ARCHIVE_SUFFIX = re.compile(r"\.(zip|tar|tar\.gz|tgz)$", re.IGNORECASE)


class Version(NamedTuple):
    """What tells one state of a remote file from another."""

    validator: str
    """The server's ETag or time of change, if it gives one."""
    size: int
    start: int
    """A checksum of the first bytes."""


class VirtualFile(ABC):
    """A file behind a URL or in an archive, which GDAL reaches. Its `str` holds no secret."""

    path: Path
    """Its name as a path, which tells its date and band and names its output. Nothing is read from there."""

    @property
    @abstractmethod
    def gdal_name(self) -> str:
        """Returns the name by which GDAL opens it. That may hold a token, so it goes nowhere else."""

    @property
    @abstractmethod
    def is_remote(self) -> bool:
        """Tells whether reading it uses the network."""

    @property
    @abstractmethod
    def size(self) -> int:
        """Returns its length in bytes."""

    @property
    def holder(self) -> "Location | None":
        """Returns the archive in which it lies, or None."""
        return None

    @property
    def checksum(self) -> int | None:
        """Returns the CRC-32 that its archive states for it, or None."""
        return None

    @property
    @abstractmethod
    def version(self) -> Version | None:
        """Returns the state in which `pin` found it on its server, or None."""

    @abstractmethod
    def pin(self) -> None:
        """Notes its state on the server, once, before it is read."""

    @abstractmethod
    def require_unchanged(self) -> None:
        """Raises if it was replaced on the server since `pin`."""

    @abstractmethod
    def require_undamaged(self) -> None:
        """Raises if it fails a checksum of its archive, for which it is read whole, once."""

    @abstractmethod
    def probe(self) -> None:
        """Raises a `RequestError` if the server is why a read failed, and clears GDAL's cache of it."""

    @abstractmethod
    def beside(self, reference: str) -> "VirtualFile":
        """Returns the file that this one refers to. That is never a local file."""

    def within(self, key: str) -> "VirtualFile":
        """Returns a file in this one, which is a folder."""
        return self.beside(f"./{self.path.name}/{key}")

    def open(self, in_order: bool = False) -> BinaryIO:
        """Opens its bytes. `in_order` promises a read from start to end, which takes only one request."""
        return transport.open_file(self.gdal_name)


Location: TypeAlias = Path | VirtualFile
LOCAL_COPIES: dict[VirtualFile, Path] = {}
"""The files that this process has copied whole."""


def name_of(location: Location) -> Path:
    """Returns a location as a path, to take its name, suffix or folders from."""
    return location.path if isinstance(location, VirtualFile) else location


def size_of(location: Location) -> int:
    """Returns the length of a file in bytes."""
    return location.size if isinstance(location, VirtualFile) else location.stat().st_size


def gdal_name(location: Location) -> str:
    """Returns the name by which GDAL opens a file. A path is absolute, so it is never taken for a URL."""
    return location.gdal_name if isinstance(location, VirtualFile) else str(location.absolute())


def is_remote(location: Location) -> bool:
    """Tells whether reading a file uses the network."""
    return isinstance(location, VirtualFile) and location.is_remote


def is_archive(path: Path) -> bool:
    """Tells whether a name is that of a zip or a tar."""
    return bool(_ARCHIVE_SUFFIX.search(path.name))


def unpacked_name(path: Path) -> Path:
    """Returns a path with each archive in it named as a folder, without its suffix."""
    return Path(*(_ARCHIVE_SUFFIX.sub("", part) or part for part in path.parts))


def outermost(location: Location) -> Location | None:
    """Returns the outermost archive that holds a file, or None."""
    archive = location.holder if isinstance(location, VirtualFile) else None
    return archive and (outermost(archive) or archive)


def attempt(location: Location, action: Callable[[], T], parts: Sequence[Location] = ()) -> T:
    """Runs an action that reads a file and its `parts`, again if the network fails it."""
    files = [file for file in (location, *parts) if isinstance(file, VirtualFile)]
    failures = 0

    def once() -> T:
        nonlocal failures
        try:
            with transport.virtual_settings():
                return action()
        except (InputError, OSError) as error:
            cause, failures = _deepest(error), failures + 1
            # Our own refusals have no cause, unlike those that word a library's failure to read.
            if isinstance(error, InputError) and error.__cause__ is None:
                raise
            if remote := [file for file in files if file.is_remote]:
                for file in [file for file in remote if file.path.name in cause] or remote:
                    file.probe()
                # With the server well, a failure that keeps returning lies in the file.
                if failures < _TRIES_OF_A_FILE or isinstance(error, OSError):
                    raise RequestError(cause) from None
            if isinstance(error, OSError):
                raise InputError(f"Cannot read {location}: {cause}. Download it again.") from error
            raise

    return retried(once, location) if files else action()


def open_bytes(location: Location, in_order: bool = False) -> BinaryIO:
    """Opens a file for reading bytes. `in_order` promises a read from start to end."""
    return location.open(in_order) if isinstance(location, VirtualFile) else location.open("rb")


def pieces_of(location: Location) -> Iterator[bytes]:
    """Yields a file from start to end, and then raises if it fails the checksum of its archive."""
    stated, checksum, size = location.checksum if isinstance(location, VirtualFile) else None, 0, 0
    with open_bytes(location, in_order=True) as file:
        while piece := file.read(_PIECE_BYTES):
            checksum, size = zlib.crc32(piece, checksum), size + len(piece)
            yield piece
    if stated is not None and size < size_of(location):
        raise OSError("it is damaged or cut short")
    if stated not in (None, checksum):
        raise InputError(f"{location} is damaged: its checksum fails. Download the archive again.")


def first_bytes(location: Location, count: int) -> bytes:
    """Returns up to `count` bytes from the start of a file."""

    def read() -> bytes:
        with open_bytes(location) as file:
            return file.read(count)

    return attempt(location, read)


def read_small(location: Location, most_bytes: int, parse: Callable[[bytes], T]) -> T:
    """Returns a whole document as `parse` reads it. A reply that it refuses may be cut, so it is retried."""

    def read() -> T:
        data = bytearray()
        for piece in pieces_of(location):
            data += piece
            if len(data) > most_bytes:
                raise InputError(f"{location} is larger than the limit of {most_bytes >> 20} MB. Split it.")
        return parse(bytes(data))

    return attempt(location, read)


def _deepest(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return without_secrets(str(error))
