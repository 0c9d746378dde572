"""Finds the configs and sample cubes that ship with hnn.

A wheel holds them in `hnn_cli/bundled`. In a checkout they lie beside the package.
"""

from pathlib import Path

from hnn_cli.errors import InputError, public_name
from hnn_cli.options.values import nearest

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

CONFIGS = _ROOT / "configs"
SAMPLES = _ROOT / "data" / "samples"


def find_config(name: str) -> Path:
    """Returns the path of a user's config file or, if there is no such file, of the shipped config so named.

    `case3`, `noise/case3` and `configs/noise/case3.yaml` all name the same shipped config.
    """
    path = Path(name).expanduser() if name.startswith("~/") else Path(name)
    if path.exists() and not path.is_dir():
        return path
    wanted = path.as_posix().casefold().removeprefix("configs/").removesuffix(".yaml")
    shipped = {
        file.relative_to(CONFIGS).with_suffix("").as_posix(): file for file in sorted(CONFIGS.rglob("*.yaml"))
    }
    matches = [key for key, file in shipped.items() if wanted in (key, file.stem)]
    if len(matches) > 1:
        raise InputError(f"several shipped configs are called {name}: give {' or '.join(matches)}")
    if matches:
        return shipped[matches[0]]
    if path.is_dir():
        raise InputError(f"the config {name} is a folder: give a YAML file")
    closest = nearest(path.stem, (file.stem for file in shipped.values()))
    raise InputError(
        f"there is no config {public_name(name)}: give a YAML file, or a shipped name such as {closest}"
    )
