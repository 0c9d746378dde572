"""The text of an ENVI header, and which data file it belongs to.

A header has lines of `key = value`, where a value in braces may be a list and span lines.
"""

import glob
import math
import re
from collections.abc import Iterable
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.options.values import decoded

MAX_HEADER_BYTES = 16 << 20
GRID_FIELDS = ("map info", "coordinate system string", "projection info", "geo points", "rpc info")
DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi")
# What lies beside a cube under its name and may be as large: statistics, overviews, pictures and copies.
_OTHER_SUFFIX = re.compile(
    r"\.(hdr|sta|enp|ovr|aux|rrd|msk|xml|json|txt|csv|log|roi|prj|html|pdf|kmz|png|jpe?g|jp2|tiff?|h5|nc|mat"
    r"|npy|zip|gz|tar|bak)"
)


def parse_header(path: Path) -> dict[str, str]:
    """Returns the fields of a header. Keys are in lower case, and values keep their braces."""
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise InputError(f"{path} is larger than {MAX_HEADER_BYTES >> 20} MiB, so it is no ENVI header.")
    fields, content = {}, decoded(path.read_bytes())
    lines = (line.strip() for line in content.splitlines() if not line.lstrip().startswith(";"))
    if not next(filter(None, lines), "").upper().startswith("ENVI"):
        raise InputError(f"{path} is not an ENVI header: its first line is not ENVI. Export the cube again.")
    for line in lines:
        key, equals, value = line.partition("=")
        parts = [value.strip()]
        while parts[0].startswith("{") and "}" not in parts[-1]:
            if (more := next(lines, None)) is None:
                raise InputError(
                    f"{path} ends inside the braces of {key.strip()!r}. Copy or export it again."
                )
            parts.append(more)
        if equals:
            fields[" ".join(key.lower().split())] = "\n".join(parts)
    return fields


def unbraced(value: str) -> str:
    """Returns a value without its braces."""
    return value[1:].rpartition("}")[0].strip() if value.startswith("{") else value


def items(value: str | None) -> list[str]:
    """Returns the items of a list in braces."""
    inner = unbraced(value or "").rstrip(", \n")
    return [item.strip() for item in inner.split(",")] if inner else []


def as_list(values: Iterable[object]) -> str:
    """Returns a list in braces, with one item a line since GDAL stops reading at a very long line."""
    lines = (" " + as_text(str(value)).replace(",", ";").lstrip(";") for value in values)
    return "{\n" + ",\n".join(lines) + "}"


def as_text(value: str) -> str:
    """Returns text without braces and line breaks, which the format cannot escape."""
    return re.sub(r"\s+", " ", value.replace("{", "(").replace("}", ")")).strip()


def header_of(data: Path) -> Path | None:
    """Returns the header of a data file, or None. As in GDAL, `name.img.hdr` comes before `name.hdr`."""
    names = [base + ending for base in (data.name, data.stem) for ending in (".hdr", ".HDR")]
    return next((data.parent / name for name in names if (data.parent / name).is_file()), None)


def is_data(path: Path) -> bool:
    """Tells whether a file is the data of an ENVI header."""
    header = header_of(path)
    if header is None:
        return False
    usual = header.stem == path.name or path.suffix.lower() in DATA_SUFFIXES
    return usual or (not _usual_data(header) and _could_hold(path, header))


def data_of(header: Path) -> list[Path]:
    """Returns the data files that a header describes. Any suffix will do if none has a usual one."""
    return _usual_data(header) or [
        path
        for path in sorted(header.parent.glob(f"{glob.escape(header.stem)}.*"))
        if _belongs(path, header) and _could_hold(path, header)
    ]


def output_pair(path: Path) -> tuple[Path, Path]:
    """Returns the data file and the header to write, sparing a header that belongs to other data."""
    if path.suffix.lower() == ".hdr":
        earlier = _usual_data(path) if path.exists() else []
        named = path.with_suffix("")
        default = named if named.suffix.lower() in DATA_SUFFIXES else path.with_suffix(".img")
        return earlier[0] if earlier else default, path
    short, long = path.with_suffix(".hdr"), path.with_name(path.name + ".hdr")
    taken = short.exists() and any(data.name != path.name for data in data_of(short))
    return path, long if taken or long.exists() else short


def _usual_data(header: Path) -> list[Path]:
    endings = ["", *(spell(suffix) for suffix in DATA_SUFFIXES for spell in (str.lower, str.upper))]
    found: list[Path] = []
    for path in (header.parent / (header.stem + ending) for ending in endings):
        if _belongs(path, header) and not any(map(path.samefile, found)):
            found.append(path)
    return found


def _belongs(path: Path, header: Path) -> bool:
    own = header_of(path) if path.is_file() else None
    return own is not None and own.samefile(header)


def _could_hold(path: Path, header: Path) -> bool:
    """Tells whether a file has a byte for each entry. The reader checks the exact length."""
    if _OTHER_SUFFIX.fullmatch(path.suffix.lower()) or not path.is_file():
        return False
    try:
        fields = parse_header(header)
        return path.stat().st_size >= math.prod(int(fields[key]) for key in ("samples", "lines", "bands"))
    except (InputError, KeyError, ValueError):
        return False
