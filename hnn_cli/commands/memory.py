"""How much memory a run may take, and the tiles that this allows."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from hnn_cli.commands.report.preview import preview_bytes
from hnn_cli.cube.windows import (
    PROGRAM_BYTES,
    SMALLEST_TILE,
    Tiling,
    largest_tiling,
    memory_limit,
    sized_tiling,
)
from hnn_cli.engine.memory import probe_gaps, tile_bytes
from hnn_cli.engine.target import Target
from hnn_cli.errors import InputError
from hnn_cli.inputs import Input
from hnn_cli.options.config import Settings
from hnn_cli.options.settings import AREAS

_DEFAULT_SHARE = 0.5
_KEPT_PARTS, _MOST_KEPT = 8, 64 << 20
"""All threads together may keep one part in so many of the limit, and each at most so many bytes."""
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_TORCH_BYTES = {"cpu": 0, "torch-cpu": 300 * 10**6, "cuda": 1500 * 10**6}
"""What PyTorch adds to the process. With CUDA's libraries, that was measured for version 2.11."""
_VECTOR_BYTES = 70 * 10**6
"""What the libraries that read an area's file add."""


def parse_size(text: str) -> int:
    """Returns the bytes of a size such as 800MB, 1.5 GB or 2GiB."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?b?", text.strip().lower())
    if match is None:
        raise InputError(f"--max-memory cannot be {text!r}: give a size such as 800MB or 4GB")
    number, prefix, binary = match.groups()
    return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def total_memory(root: Path = Path("/")) -> int:
    """Returns the machine's memory, or the limit of the container or batch job if that is lower."""
    if hasattr(os, "sysconf"):
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        import psutil

        installed = psutil.virtual_memory().total
    return min([installed, *_cgroup_limits(root)])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yields the limits of this process's control group and of those above it, in either version."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def allowed_bytes(settings: Settings) -> int:
    """Returns the memory that each process may take. Local workers split the default between them."""
    given = settings.max_memory
    return parse_size(given) if given else int(total_memory() * _DEFAULT_SHARE / (settings.workers or 1))


@contextmanager
def limited(settings: Settings) -> Iterator[None]:
    """Applies the limits on threads and memory to a command that only streams through files."""
    limit = parse_size(settings.max_memory) if settings.max_memory else None
    with threadpool_limits(settings.solver.threads), memory_limit(limit):
        yield


def reuse_freed_memory(limit: int, threads: int) -> None:
    """Lets glibc keep some freed memory for each thread, since fresh pages cost a tenth of a run's time."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        kept = min(limit // (_KEPT_PARTS * threads), _MOST_KEPT)
        for parameter, size in (
            (_M_TRIM_THRESHOLD, kept),
            (_M_MMAP_THRESHOLD, kept // 2),
            (_M_TOP_PAD, kept // 4),
        ):
            mallopt(parameter, size)


def may_need_tiles(opened: Input, settings: Settings, target: Target | None, with_preview: bool) -> bool:
    """Says whether `plan_tiling` may cut a scene, going by its headers alone."""
    info = opened.scene.info
    if settings.tile_size:
        return settings.tile_size < max(info.rows, info.cols)
    return _estimator(opened, settings, target, with_preview)(info.rows, info.cols) > allowed_bytes(settings)


def plan_tiling(opened: Input, settings: Settings, target: Target | None, with_preview: bool) -> Tiling:
    """Returns the largest tiles that one process can restore within the limit, or those of a given size."""
    info, given, limit = opened.scene.info, settings.max_memory, allowed_bytes(settings)
    smallest = sized_tiling(info.rows, info.cols, settings.tile_size or SMALLEST_TILE)
    side, need = smallest.size, _estimator(opened, settings, target, with_preview)
    if need(info.rows, info.cols) > limit:
        need = partial(need, gaps=_known_gaps(opened, settings))
    least = need(min(side, info.rows), min(side, info.cols))
    if least > limit:
        allowed = f"--max-memory is {given}" if given else f"the default limit here is {limit // 10**6}MB"
        other = "lower --tile-size" if settings.tile_size else "restore fewer bands or dates"
        other += ", or leave out --preview" * with_preview
        raise InputError(
            f"{allowed}, but tiles of {side} pixels with {math.prod(info.shape[2:])} bands × dates need "
            f"{math.ceil(least / 10**6)}MB: raise --max-memory, or {other}"
        )
    if settings.tile_size:
        return smallest
    return largest_tiling(info.rows, info.cols, lambda rows, cols: need(rows, cols) <= limit)


def _estimator(
    opened: Input, settings: Settings, target: Target | None, with_preview: bool
) -> Callable[..., int]:
    """Returns a function that gives a run's memory from the rows and cols of its tiles, and their gaps."""
    program = PROGRAM_BYTES + _TORCH_BYTES[settings.solver.device.partition(":")[0]]
    program += _VECTOR_BYTES if settings.scene.aoi else 0
    program += preview_bytes(opened.scene.info) if with_preview else 0
    if target and opened.atlas:
        program += opened.atlas.zones.table_bytes(target.info)

    def need(rows: int, cols: int, gaps: str = "") -> int:
        return program + tile_bytes(opened.scene, settings, target, rows, cols, gaps)

    return need


def _known_gaps(opened: Input, settings: Settings) -> str:
    """Returns the kind of the gaps to fill, if that can be known without a download."""
    if settings.traits.denoises or settings.simulates or AREAS not in settings.solver.traits.memory:
        return ""
    if any(row.is_remote or row.reader.transfer for row in opened.assets):
        return AREAS if opened.scene.has_quality_band else ""
    return probe_gaps(opened.scene)
