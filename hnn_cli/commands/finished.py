"""Recognises the outputs that the same command has already made from the same input, for `--resume`."""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from hnn_cli import formats
from hnn_cli.errors import InputError

_SAMPLE_BYTES = 1 << 16
_TAGS = ("hnn_version", "hnn_inputs")


def fingerprint(inputs: Iterable[Path]) -> str:
    """Of each file's size, start, middle and end. It is quick for any size, and alike for copies."""
    checksum = 0
    for path in inputs:
        if not os.path.isfile(path):  # noqa: PTH113 (a store or a URL, whose name may be overlong)
            checksum = zlib.crc32(ascii(path.name).encode(), checksum)
            continue
        size = path.stat().st_size
        with path.open("rb") as file:
            for start in 0, size // 2, max(0, size - _SAMPLE_BYTES):
                file.seek(start)
                checksum = zlib.crc32(size.to_bytes(8) + file.read(_SAMPLE_BYTES), checksum)
    return f"{checksum:08x}"


def are_finished(outputs: Iterable[Path], inputs: Iterable[Path], tags: Mapping[str, str]) -> bool:
    """Whether all exist, are no older than any input, and carry the `tags` that this run would write."""
    outputs = list(outputs)
    if not all(path.exists() for path in outputs):
        return False
    changed = max((path.stat().st_mtime_ns for path in inputs if os.path.exists(path)), default=0)  # noqa: PTH110
    if any(path.stat().st_mtime_ns < changed for path in outputs):
        return False
    found = [stored for path in outputs if (stored := _stored_tags(path)) is not None]
    return bool(found) and all(_telling(stored) == _telling(tags) for stored in found)


def _stored_tags(path: Path) -> Mapping[str, str] | None:
    """None for a file that is no cube, such as a preview."""
    try:
        return formats.open_cube(path).info.tags if formats.is_cube_file(path) else None
    except InputError:
        return {}


def _telling(tags: Mapping[str, str]) -> list[object]:
    """The tile size follows the free memory, and a result is finished with any."""
    try:
        settings = json.loads(tags.get("hnn_settings", "{}")) | {"tile_size": None}
    except (ValueError, TypeError):
        return []
    return [json.dumps(settings, sort_keys=True), *map(tags.get, _TAGS)]
