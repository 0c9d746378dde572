"""Files on an HTTP server or in an S3 bucket."""

import io
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote, urljoin, urlsplit, urlunsplit

from hnn_cli.errors import InputError, public_name
from hnn_cli.locations import Location, VirtualFile, attempt, copies, vsi
from hnn_cli.locations.retries import RequestError, status_in

_SCHEMES = ("http", "https", "s3")
_URL_LETTERS = "%/:?#[]@!$&'()*+,;=~"


def is_url(text: str) -> bool:
    """Also of a scheme that is not read, so that it is refused as a URL and not as a missing file."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text))


def safe_name(text: str) -> str:
    """A stranger's text as one part of a path, which leads nowhere else and hides no file."""
    return re.sub(r"[^\w.+=,() -]|^\.", "_", text)[-150:] or "_"


@dataclass(frozen=True)
class Url(VirtualFile):
    address: str = field(repr=False)
    path: Path

    @classmethod
    def of(cls, address: str) -> "Url":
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
        return True

    @property
    def gdal_name(self) -> str:
        return str(copies.existing(self) or self._name(""))

    @cached_property
    def size(self) -> int:
        def measure() -> int:
            with self.open() as file:
                return file.seek(0, io.SEEK_END)

        return attempt(self, measure)

    def open(self, in_order: bool = False) -> BinaryIO:
        streams = in_order and not copies.existing(self)
        return vsi.open_file(self._name("_streaming") if streams else self.gdal_name)

    def beside(self, reference: str) -> "Url":
        """A relative reference keeps this URL's query, which may be the token for its whole folder."""
        if re.match(r"[A-Za-z][\w+.-]*:", reference) and not reference.lower().startswith(
            tuple(f"{scheme}://" for scheme in _SCHEMES)
        ):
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
        parts = urlsplit(self.address)
        return Url.of(parts._replace(path=f"{parts.path.rstrip('/')}/{quote(key)}").geturl())

    def probe(self) -> None:
        """Asks for the last byte, since GDAL tells why a file does not open, but not why a read fails."""
        for mode in ("", "_streaming"):
            vsi.forget(self._name(mode))
        size = 0
        try:
            with vsi.virtual_settings(CPL_VSIL_CURL_USE_HEAD="NO"), self.open() as file:
                if size := file.seek(0, io.SEEK_END):
                    file.seek(size - 1)
                    file.read(1)
        except OSError as error:
            if "Range downloading not supported" not in str(error):
                raise RequestError(str(error), status_in(str(error)), place=self) from None
            copies.download(self, size)

    def _name(self, mode: str) -> str:
        parts = urlsplit(self.address)
        if parts.scheme == "s3":
            return f"/vsis3{mode}/{parts.netloc.rpartition('@')[2]}{unquote(parts.path)}"
        return f"/vsicurl{mode}/{self.address}"


def locate(text: str) -> Location:
    return Url.of(text) if is_url(text) else Path(text)
