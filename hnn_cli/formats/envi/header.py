"""The text of an ENVI header: `key = value`, where a value in braces may be a list and span lines."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from hnn_cli.errors import InputError

MAX_HEADER_BYTES = 16 << 20
GRID_FIELDS = ("map info", "coordinate system string", "projection info", "geo points", "rpc info")


def parse_header(path: Path) -> dict[str, str]:
    """Keys are in lower case. Values keep their braces."""
    fields = {}
    lines = (line.strip() for line in _read_text(path).splitlines() if not line.lstrip().startswith(";"))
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


def format_header(fields: Mapping[str, str]) -> str:
    return "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())


def unbraced(value: str) -> str:
    return value[1:].rpartition("}")[0].strip() if value.startswith("{") else value


def items(value: str | None) -> list[str]:
    inner = unbraced(value or "").rstrip(", \n")
    return [item.strip() for item in inner.split(",")] if inner else []


def as_list(values: Iterable[object]) -> str:
    """One item a line, since GDAL stops reading at a very long one."""
    return (
        "{\n" + ",\n".join(f" {as_text(str(value)).replace(',', ';').lstrip(';')}" for value in values) + "}"
    )


def as_text(value: str) -> str:
    """The format has no escapes, so braces and line breaks have to go."""
    return re.sub(r"\s+", " ", value.replace("{", "(").replace("}", ")")).strip()


def _read_text(path: Path) -> str:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise InputError(f"{path} is larger than {MAX_HEADER_BYTES >> 20} MiB, so it is no ENVI header.")
    data = path.read_bytes()
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")
