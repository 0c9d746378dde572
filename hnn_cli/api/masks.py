"""Reads a caller's masks, and settles what their values mean as the commands do for files."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.values import as_stored
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import Held, listening
from hnn_cli.sensors import quality
from hnn_cli.sensors.providers import QA_RULES, QaRule
from hnn_cli.sensors.quality import Marks

_SAMPLE_ENTRIES = 2**20
_LABEL = "The mask"


@dataclass(frozen=True)
class ArrayMasks:
    """Reads the caller's mask, quality band or footprint, or the `part` of it that `values` hold."""

    values: np.ndarray
    part: Window
    rule: QaRule | None = None
    invert: bool = False
    is_footprint: bool = False

    def read(self, window: Window) -> Marks:
        """Returns what the mask says of a window."""
        values = np.asarray(self.values[window.within(self.part).slices])
        if self.rule:
            return quality.decode(values, self.rule)
        hidden = quality.hidden_by(values, self.invert or self.is_footprint)
        nowhere = np.zeros((window.rows, window.cols, 1, 1), bool)
        cloud, outside = (nowhere, hidden) if self.is_footprint else (hidden, nowhere)
        return Marks(cloud, outside, nowhere, nowhere)


@dataclass(frozen=True)
class Clues:
    """Holds what tells the meaning of a mask, besides its values."""

    named_after: str | None = None
    """The preset that its name suggests."""
    by_name: bool = False
    """Whether it is read by that preset. An array that the caller passes is promised to be a plain mask."""
    nodata: float | None = None
    """The mask's own."""
    untagged: np.dtype | None = None
    """The type of the images, if they state no nodata value, so that the quality band implies one."""


def sample_of(mask: Any) -> Any:
    """Returns evenly spread pixels of a NumPy or Dask mask on four axes."""
    step = max(1, math.isqrt(mask.size // _SAMPLE_ENTRIES))
    return mask[::step, ::step]


def settled(scene: Scene, clues: Clues, sample: np.ndarray) -> Scene:
    """Returns the scene with the rule and the nodata value that its mask has, or refuses an unclear mask."""
    options, named_after = scene.options, clues.named_after
    sample = sample[np.isfinite(sample)].astype(np.uint8 if sample.dtype == bool else sample.dtype)
    preset = options.qa if options.qa in QA_RULES else None
    if not preset and named_after and clues.by_name:
        is_plain = quality.is_binary(sample) and not QA_RULES[named_after].may_be_binary
        if named_after == "hls-fmask" and (sample.all() or not is_plain):
            preset = quality.fmask_preset(sample, clues.nodata, _LABEL)
        elif not is_plain:
            preset = named_after
    with listening(held := Held()):
        if rule := quality.rule_for(preset, options):
            quality.check_quality(sample, _LABEL, rule, preset)
        else:
            quality.check_plain(sample, _LABEL, named_after)
        if preset and not (options.qa_bits or options.qa_classes):
            quality.check_layout({_LABEL: sample}, preset)
    # In a type with a sign, 0 is a value like any other.
    if preset and clues.untagged is not None and not options.nodata:
        nodata = QA_RULES[preset].nodata
        if as_stored(nodata, clues.untagged) is not None and (nodata or clues.untagged.kind == "u"):
            options = replace(options, nodata=(nodata,))
    assert isinstance(scene.clouds, ArrayMasks)
    return replace(
        scene, options=options, clouds=replace(scene.clouds, rule=rule), cautions=tuple(held.warnings)
    )
