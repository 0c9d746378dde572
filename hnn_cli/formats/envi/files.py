"""Which header belongs to which data file."""

import glob
import math
import re
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.formats.envi.header import parse_header

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi")
# What lies beside a cube under its name and may be as large: statistics, overviews, pictures and copies.
_OTHER_SUFFIX = re.compile(
    r"\.(hdr|sta|enp|ovr|aux|rrd|msk|xml|json|txt|csv|log|roi|prj|html|pdf|kmz|png|jpe?g|jp2|tiff?|h5|nc|mat"
    r"|npy|zip|gz|tar|bak)"
)


def header_of(data: Path) -> Path | None:
    """As in GDAL, `name.img.hdr` comes before `name.hdr`."""
    names = [base + ending for base in (data.name, data.stem) for ending in (".hdr", ".HDR")]
    return next((data.parent / name for name in names if (data.parent / name).is_file()), None)


def is_data(path: Path) -> bool:
    header = header_of(path)
    if header is None:
        return False
    usual = header.stem == path.name or path.suffix.lower() in DATA_SUFFIXES
    return usual or (not _usual_data(header) and _could_hold(path, header))


def data_of(header: Path) -> list[Path]:
    """The data files that this header describes. Any suffix will do if none has a usual one."""
    return _usual_data(header) or [
        path
        for path in sorted(header.parent.glob(f"{glob.escape(header.stem)}.*"))
        if _belongs(path, header) and _could_hold(path, header)
    ]


def output_pair(path: Path) -> tuple[Path, Path]:
    """The data file and the header to write, leaving alone a header that belongs to other data."""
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
    """Whether it has a byte for each entry. The reader checks the exact length."""
    if _OTHER_SUFFIX.fullmatch(path.suffix.lower()) or not path.is_file():
        return False
    try:
        fields = parse_header(header)
        return path.stat().st_size >= math.prod(int(fields[key]) for key in ("samples", "lines", "bands"))
    except (InputError, KeyError, ValueError):
        return False
