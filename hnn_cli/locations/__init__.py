"""Where an input lies: in a local file, behind a URL, or inside an archive."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeVar

from hnn_cli.errors import InputError, without_secrets
from hnn_cli.locations import vsi
from hnn_cli.locations.retries import RequestError, retried

T = TypeVar("T")

_TRIES_OF_A_FILE = 3


class VirtualFile(ABC):
    """A file that only GDAL's virtual file systems reach. As text it is fit for a message."""

    path: Path
    """What it is called, which tells its date and band and names its output. Nothing is read from there."""

    @property
    @abstractmethod
    def gdal_name(self) -> str:
        """It may hold a token, so it goes to GDAL and nowhere else."""

    @property
    @abstractmethod
    def is_remote(self) -> bool: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def probe(self) -> None:
        """After a read has failed: raises a `RequestError` if the server is why. GDAL starts afresh."""

    @abstractmethod
    def beside(self, reference: str) -> "VirtualFile":
        """The file that this one names. It is never a local one."""

    def within(self, key: str) -> "VirtualFile":
        """A file in this one, if this one is a folder."""
        return self.beside(f"./{self.path.name}/{key}")

    def open(self, in_order: bool = False) -> BinaryIO:
        """`in_order` promises that it is read from start to end, which takes only one request."""
        return vsi.open_file(self.gdal_name)


Location: TypeAlias = Path | VirtualFile


def name_of(location: Location) -> Path:
    return location.path if isinstance(location, VirtualFile) else location


def size_of(location: Location) -> int:
    return location.size if isinstance(location, VirtualFile) else location.stat().st_size


def gdal_name(location: Location) -> str:
    """An absolute path is never taken for a URL."""
    return location.gdal_name if isinstance(location, VirtualFile) else str(location.absolute())


def is_remote(location: Location) -> bool:
    return isinstance(location, VirtualFile) and location.is_remote


def attempt(location: Location, action: Callable[[], T], parts: Sequence[Location] = ()) -> T:
    """Runs an action that reads a file and its `parts`, again if the network fails it."""
    files = [file for file in (location, *parts) if isinstance(file, VirtualFile)]
    failures = 0

    def once() -> T:
        nonlocal failures
        try:
            with vsi.virtual_settings():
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
    return location.open(in_order) if isinstance(location, VirtualFile) else location.open("rb")


def first_bytes(location: Location, count: int) -> bytes:
    def read() -> bytes:
        with open_bytes(location) as file:
            return file.read(count)

    return attempt(location, read)


def read_small(location: Location, most_bytes: int, parse: Callable[[bytes], T]) -> T:
    """The whole of a document. A reply that `parse` refuses is asked for again, as it may be cut short."""

    def read() -> bytes:
        with open_bytes(location, in_order=True) as file:
            return file.read(most_bytes + 1)

    def within_limit(data: bytes) -> bytes:
        if len(data) > most_bytes:
            raise InputError(f"{location} is larger than the limit of {most_bytes >> 20} MB. Split it.")
        return data

    return attempt(location, lambda: parse(within_limit(read())))


def _deepest(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return without_secrets(str(error))
