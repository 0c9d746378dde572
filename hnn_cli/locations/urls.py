"""Files on an HTTP server or in an S3 bucket."""

import io
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote, urljoin, urlsplit, urlunsplit

from hnn_cli.errors import HnnError, InputError, public_name
from hnn_cli.locations import LOCAL_COPIES, Location, Version, VirtualFile, attempt, services, transport
from hnn_cli.locations.transport import RequestError, status_in

_SCHEMES = ("http", "https", "s3")
_START_BYTES = 1 << 14
"""As much as GDAL fetches on opening a file."""
_URL_LETTERS = "%/:?#[]@!$&'()*+,;=~"


def is_url(text: str) -> bool:
    """Tells whether text is a URL of any scheme, so that an unsupported one is not taken for a path."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text))


def safe_name(text: str) -> str:
    """Returns untrusted text as one part of a path, which leads nowhere else and is no hidden file."""
    return re.sub(r"[^\w.+=,() -]|^\.", "_", text)[-150:] or "_"


@dataclass(frozen=True)
class Url(VirtualFile):
    """A file behind an HTTP or S3 URL. The address may hold a token, which is never shown."""

    address: str = field(repr=False)
    path: Path
    _pinned: list[Version] = field(default_factory=list, init=False, compare=False, repr=False)

    @classmethod
    def of(cls, address: str) -> "Url":
        """Returns the file at an address, or refuses the address."""
        try:
            parts = urlsplit(address)
            is_valid = parts.scheme in _SCHEMES and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid:
            raise InputError(
                f"{public_name(address)} is not a URL that hnn reads. "
                "Give one that begins http://, https:// or s3://."
            )
        names = [str(parts.hostname), *filter(None, unquote(parts.path).split("/"))]
        # Quoting also keeps GDAL from taking a part of the name for a dataset written in XML.
        return cls(quote(urlunsplit(parts._replace(fragment="")), _URL_LETTERS), Path(*map(safe_name, names)))

    def __str__(self) -> str:
        parts = urlsplit(self.address)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    @property
    def is_remote(self) -> bool:
        """Returns True."""
        return True

    @property
    def gdal_name(self) -> str:
        """Returns the name by which GDAL opens it, or its local copy."""
        return str(LOCAL_COPIES.get(self) or self._name(""))

    @cached_property
    def size(self) -> int:
        """Asks the server for its length in bytes."""

        def measure() -> int:
            with self.open() as file:
                return file.seek(0, io.SEEK_END)

        return self.version.size if self.version else attempt(self, measure)

    @property
    def version(self) -> Version | None:
        """Returns the state in which `pin` found it, or None."""
        return self._pinned[0] if self._pinned else None

    def pin(self) -> None:
        """Notes its state on the server, once, before it is read."""
        if not self._pinned:
            self._pinned.append(self._ask_version(_START_BYTES))

    def require_unchanged(self) -> None:
        """Raises if it was replaced since `pin`, as the parts that were read may then be of two files."""
        if not (then := self.version) or self in LOCAL_COPIES:
            return
        is_same = True
        with suppress(InputError):  # A file that has gone, or whose token has expired, was not replaced.
            now = self._ask_version(0 if then.validator else _START_BYTES)
            is_same = now.validator in ("", then.validator) if then.validator else now.start == then.start
            is_same &= now.size == then.size
        if not is_same:
            raise HnnError(f"{self} was replaced on its server while it was read. Run the command again.")

    def require_undamaged(self) -> None:
        """Does nothing, as a URL has no checksum."""

    def _ask_version(self, start_bytes: int) -> Version:
        transport.forget(name := self._name(""))
        settings: dict[str, str] = {}

        def ask() -> Version:
            with transport.virtual_settings(**settings):
                settings["CPL_VSIL_CURL_USE_HEAD"] = "NO"  # For the next try, as some servers refuse HEAD.
                validator = transport.validator(name)
                with self.open() as file:
                    start = zlib.crc32(file.read(start_bytes))
                    return Version(validator, file.seek(0, io.SEEK_END), start)

        return attempt(self, ask)

    def open(self, in_order: bool = False) -> BinaryIO:
        """Opens its bytes, as one stream if they are read `in_order`."""
        streams = in_order and self not in LOCAL_COPIES
        return transport.open_file(self._name("_streaming") if streams else self.gdal_name)

    def beside(self, reference: str) -> "Url":
        """Returns the URL that it refers to. A relative reference keeps the query, which may be a token."""
        is_readable = reference.lower().startswith(tuple(f"{scheme}://" for scheme in _SCHEMES))
        if re.match(r"[A-Za-z][\w+.-]*:", reference) and not is_readable:
            raise InputError(
                f"{self} names {public_name(reference).partition('?')[0]}, which is not an HTTP or S3 URL. "
                "A remote file may name only remote files."
            )
        if is_url(reference):
            return Url.of(reference)
        own = urlsplit(self.address)
        # urljoin leaves schemes alone that it does not know.
        joined = urlsplit(urljoin(own._replace(scheme="http").geturl(), reference))
        query = joined.query or (own.query if joined.netloc == own.netloc else "")
        return Url.of(joined._replace(scheme=own.scheme, query=query).geturl())

    def within(self, key: str) -> "Url":
        """Returns the URL of a file in this folder, with the same query."""
        parts = urlsplit(self.address)
        return Url.of(parts._replace(path=f"{parts.path.rstrip('/')}/{quote(key)}").geturl())

    def probe(self) -> None:
        """Asks for the last byte, since GDAL tells why a file does not open, but not why a read fails."""
        for mode in ("", "_streaming"):
            transport.forget(self._name(mode))
        size = 0
        try:
            with transport.virtual_settings(CPL_VSIL_CURL_USE_HEAD="NO"), self.open() as file:
                if size := file.seek(0, io.SEEK_END):
                    file.seek(size - 1)
                    file.read(1)
        except OSError as error:
            if "Range downloading not supported" not in str(error):
                raise RequestError(str(error), status_in(str(error)), place=self) from None
            from hnn_cli.locations.copies import download

            download(self, size)

    def _name(self, mode: str) -> str:
        parts = urlsplit(self.address)
        if parts.scheme == "s3":
            transport.prepare_bucket(bucket := parts.netloc.rpartition("@")[2])
            return f"/vsis3{mode}/{bucket}{unquote(parts.path)}"
        return services.planetary_name(self.address) or f"/vsicurl{mode}/{self.address}"


def locate(text: str) -> Location:
    """Returns an argument as a URL or a local path."""
    return Url.of(text) if is_url(text) else Path(text)
