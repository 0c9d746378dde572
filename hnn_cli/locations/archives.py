"""The files inside a zip or a tar, read in place. No name in an archive is ever written to."""

import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hnn_cli.errors import InputError
from hnn_cli.locations import (
    Location,
    Version,
    VirtualFile,
    attempt,
    gdal_name,
    is_remote,
    name_of,
    open_bytes,
    pieces_of,
    size_of,
)
from hnn_cli.locations.urls import Url
from hnn_cli.messages import describe_bytes

MOST_MEMBERS = 50_000
# Scenes unpack to a few times their size, and a batch of empty masks stays under the allowance.
MOST_EXPANSION = 100
ALLOWED_BYTES = 4 << 30
_GZIP = b"\x1f\x8b"


class Entry(NamedTuple):
    """One file in the listing of an archive."""

    name: str
    """The name as the archive spells it."""
    size: int
    offset: int | None = None
    """Where its bytes begin, in a tar that is not compressed."""
    checksum: int | None = None
    """Its CRC-32, in a zip."""


@dataclass(frozen=True)
class Member(VirtualFile):
    """A file inside an archive. `system` names GDAL's virtual file system for it."""

    archive: Location
    system: str
    entry: Entry
    path: Path
    neighbours: Mapping[str, Entry] = field(compare=False, repr=False)
    """The whole archive, by plain names."""

    def __str__(self) -> str:
        return f"{self.archive}/{_plain(self.entry.name)}"

    @property
    def gdal_name(self) -> str:
        """Returns the name by which GDAL opens it."""
        if not self.entry.size:
            raise InputError(f"{self} is empty. Download the archive again, or leave it out with --exclude.")
        if self.entry.offset is not None:  # Otherwise GDAL walks through the tar at each opening.
            return f"/vsisubfile/{self.entry.offset}_{self.entry.size},{gdal_name(self.archive)}"
        return f"/{self.system}/{{{gdal_name(self.archive)}}}/{_plain(self.entry.name)}"

    @property
    def is_remote(self) -> bool:
        """Tells whether the archive is behind a URL."""
        return is_remote(self.archive)

    @property
    def size(self) -> int:
        """Returns its unpacked length in bytes."""
        return self.entry.size

    @property
    def holder(self) -> Location:
        """Returns the archive in which it lies."""
        return self.archive

    @property
    def checksum(self) -> int | None:
        """Returns the CRC-32 that a zip states for it."""
        return self.entry.checksum

    @property
    def version(self) -> Version | None:
        """Returns the state of the archive on its server, or None."""
        return self.archive.version if isinstance(self.archive, VirtualFile) else None

    def pin(self) -> None:
        """Does nothing, as the archive was pinned before it was listed."""

    def require_unchanged(self) -> None:
        """Raises if the archive was replaced on its server."""
        if isinstance(self.archive, VirtualFile):
            self.archive.require_unchanged()

    def require_undamaged(self) -> None:
        """Reads it whole, once, against its checksum or that of the tar around it. GDAL checks neither."""
        if self.checksum is not None:
            _ = self._checked_bytes
        elif isinstance(self.archive, VirtualFile):
            self.archive.require_undamaged()

    @cached_property
    def _checked_bytes(self) -> int:
        return attempt(self, lambda: sum(map(len, pieces_of(self))))

    def probe(self) -> None:
        """Probes the archive, if that is not a local file."""
        if isinstance(self.archive, VirtualFile):
            self.archive.probe()

    def has_beside(self, reference: str) -> bool:
        """Tells whether a relative path names a file in the same archive."""
        return self._resolved(reference) in self.neighbours

    def beside(self, reference: str) -> "Member":
        """Returns the file in the same archive that a relative path names."""
        if not self.has_beside(reference):
            raise InputError(
                f"{self} needs {reference}, which is not in the archive. Unpack it beside that file."
            )
        return _member(self.archive, self.system, self._resolved(reference), self.neighbours)

    def _resolved(self, reference: str) -> str:
        return posixpath.normpath(posixpath.join(posixpath.dirname(_plain(self.entry.name)), reference))


def members_of(archive: Location) -> list[Member]:
    """Returns the files in an archive, without hidden ones and those that macOS adds."""
    if isinstance(archive, Url):
        archive.pin()
    if isinstance(archive, Url) and archive.path.suffix.lower() in (".gz", ".tgz"):
        from hnn_cli.locations.copies import whole_copy

        whole_copy(archive)  # It cannot be read from the middle.
    system, entries = attempt(archive, lambda: _listing(archive))
    shown = [name for name in entries if not re.search(r"(^|/)(\.|__MACOSX/)", name)]
    return [_member(archive, system, name, entries) for name in shown]


def _member(archive: Location, system: str, name: str, entries: Mapping[str, Entry]) -> Member:
    return Member(archive, system, entries[name], name_of(archive) / name, entries)


def _plain(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _listing(archive: Location) -> tuple[str, dict[str, Entry]]:
    is_zip = name_of(archive).suffix.lower() == ".zip"
    try:
        most_bytes = max(ALLOWED_BYTES, MOST_EXPANSION * size_of(archive))
        with open_bytes(archive) as file:
            entries = _zipped(archive, file) if is_zip else _tarred(archive, file, most_bytes)
            found = _within_limits(archive, entries, most_bytes)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, UnicodeError) as error:
        if isinstance(error, FileNotFoundError):
            raise InputError(f"{archive} does not exist. Check the path.") from None
        raise InputError(
            f"Cannot read {archive} as an archive: it is truncated, damaged or of another type "
            f"({str(error).splitlines()[0]}). Download it again."
        ) from error
    return "vsizip" if is_zip else "vsitar", found


def _within_limits(archive: Location, entries: Iterator[Entry | None], most_bytes: int) -> dict[str, Entry]:
    """Returns the files by name, refusing too many, too large or unsafe ones. None stands for a folder."""
    found, total = {}, 0
    for count, entry in enumerate(entries, 1):
        total += entry.size if entry else 0
        if count > MOST_MEMBERS or total > most_bytes:
            raise InputError(
                f"{archive} is past the limit of {MOST_MEMBERS:,} files and {describe_bytes(most_bytes)} "
                "unpacked. If you trust it, unpack it and give the folder."
            )
        if entry and re.match(r"/|[A-Za-z]:|\.\.(/|$)", _plain(entry.name)):
            raise InputError(
                f"{archive} holds {entry.name!r}, which leads out of the archive. Do not trust it."
            )
        if entry:
            found[_plain(entry.name)] = entry
    return found


def _zipped(archive: Location, file: BinaryIO) -> Iterator[Entry | None]:
    with zipfile.ZipFile(file) as opened:
        for member in opened.infolist():
            # GDAL reads what is stored, deflated or in Deflate64.
            if member.flag_bits & 1 or member.compress_type not in (0, 8, 9):
                raise InputError(
                    f"{archive} is encrypted or packed in a rare way. Unpack it, and give the folder."
                )
            yield None if member.is_dir() else Entry(member.filename, member.file_size, None, member.CRC)


def _tarred(archive: Location, file: BinaryIO, most_bytes: int) -> Iterator[Entry | None]:
    is_compressed = file.read(2) == _GZIP
    file.seek(0)
    with tarfile.open(fileobj=file, mode="r:gz" if is_compressed else "r:") as opened:
        for member in opened:
            if not (member.isdir() or member.isreg()) or member.issparse():
                raise InputError(
                    f"{archive} holds {member.name!r}, which is a link or no ordinary file. "
                    "If you trust it, unpack it and give the folder."
                )
            offset = None if is_compressed else member.offset_data
            yield Entry(member.name, member.size, offset) if member.isreg() else None
        # tarfile takes a tar that is cut between two files for a whole one, which ends in zeros.
        opened.fileobj.seek(opened.offset)
        if opened.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("its end is missing")
        # gzip holds the bytes against its checksum only at their end.
        while is_compressed and opened.fileobj.tell() < most_bytes and opened.fileobj.read(1 << 20):
            pass
