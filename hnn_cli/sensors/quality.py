"""Turns the values of a quality band into cloud and outside."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.messages import Message, listing, warn
from hnn_cli.options.specs import SceneOptions
from hnn_cli.sensors.providers import QA_RULES, QaRule

_MOST_CLASSES = 16
_PLAIN_VALUES = (0, 1, 2, 255)
# In these every value but 0 is cloud, so they also work as plain masks.
_NONZERO_IS_CLOUD = ("s2-qa60", "theia-clm")
# The share of values that must fit a layout. Real bands fit throughout; this leaves room for a stray nodata.
_FITTING = 0.9


class Marks(NamedTuple):
    """What the masks say of a window. Each broadcasts to (rows, cols, bands, dates)."""

    cloud: np.ndarray
    outside: np.ndarray
    snow: np.ndarray
    water: np.ndarray


def rule_for(preset: str | None, options: SceneOptions, stated: QaRule | None = None) -> QaRule | None:
    """Returns the rule of a preset, or else a `stated` one, with the user's own bits and classes.

    None stands for a plain mask.
    """
    rule = QA_RULES[preset] if preset else stated
    if options.qa_bits or options.qa_classes:
        rule = replace(rule or QaRule(largest=2**63 - 1), confidence_bits=(), cloud_fields=())
        return replace(rule, cloud_bits=options.qa_bits, cloud_classes=options.qa_classes)
    return rule


def decode(values: np.ndarray, rule: QaRule) -> Marks:
    """Returns the flags in a quality band, each in its shape. One exported as floats is NaN outside."""
    outside = np.zeros(values.shape, bool)
    if values.dtype.kind == "f":
        outside = ~(np.abs(values) < 2**62)
        values = np.where(outside, 0, values).astype(np.int64)
    bits = values.view(f"u{values.itemsize}")

    def field(lowest: int, width: int = 1, value: int = 1) -> np.ndarray:
        return (bits >> lowest) & ((1 << width) - 1) == value

    def of_class(bit: int | None, value: int | None) -> np.ndarray:
        marked = np.zeros(values.shape, bool) if bit is None else field(bit)
        return marked if value is None else values == value

    cloud = np.zeros(values.shape, bool)
    for marked in (
        *(field(bit) for bit in rule.cloud_bits),
        *(field(bit, 2, 3) for bit in rule.confidence_bits),
        *(field(*each) for each in rule.cloud_fields),
        *((low <= values) & (values <= high) for low, high in _runs(rule.cloud_classes)),
    ):
        cloud |= marked
    outside |= of_class(rule.outside_bit, rule.outside_class)
    return Marks(cloud & ~outside, outside, *map(of_class, rule.surface_bits, rule.surface_classes))


def _runs(classes: tuple[int, ...]) -> list[tuple[int, int]]:
    """Returns the first and last of each run of consecutive numbers."""
    held = set(classes)
    ends = (sorted(value for value in held if value + step not in held) for step in (-1, 1))
    return list(zip(*ends, strict=True))


def fmask_preset(sample: np.ndarray, nodata: float | None, label: str) -> str:
    """Tells by its values which of three layouts a band called Fmask has, or refuses if they do not tell.

    HLS packs bits. The program Fmask writes classes from 0 for clear, and Digital Earth Australia from 1.
    """
    values = sample[sample != 255]
    if not np.isin(values, (1, 3, 5)).any() or values.max() > 5:
        return "hls-fmask"  # Without those values, it hides what the classes from 0 do.
    if nodata == 0 or 5 in values or 0 not in values:
        return "dea-fmask"
    if nodata == 255 or len(values) < len(sample):
        return "fmask-classes"
    text = "{} holds the classes of Fmask, whose numbering differs. If 0 is clear, give {}; if 1 is, {}."
    raise InputError(
        Message(text, label, *(Message("{qa}", qa=name) for name in ("fmask-classes", "dea-fmask")))
    )


def hidden_by(mask: np.ndarray, invert: bool) -> np.ndarray:
    """Flags what a plain mask hides. NaN says nothing for its pixel, so it hides it either way round."""
    return (mask == 0) | np.isnan(mask) if invert else mask != 0


def zero_is_clear(rule: QaRule | None) -> bool:
    """Says whether the value 0 marks a clear pixel, as it does in a plain mask."""
    return rule is None or (rule.outside_bit is None and rule.outside_class != 0)


def is_binary(sample: np.ndarray) -> bool:
    """Says whether a sample holds ones, and otherwise only zeros."""
    return bool(np.isin(sample, (0, 1)).all() and sample.any())


def check_plain(sample: np.ndarray, label: str, named_after: str | None) -> None:
    """Refuses a plain mask that is surely a quality band, and warns of one that may be.

    `label` names the mask in messages, and `named_after` is the preset that its name suggests.
    """
    marks = np.unique(sample[sample != 0])
    if np.isin(marks, _PLAIN_VALUES).all() or (len(marks) == 1 and not sample.all()):
        return
    if len(marks) > 2 and (marks != np.rint(marks)).any() and np.count_nonzero(sample) > sample.size / 2:
        text = (
            "{} holds fractions nearly everywhere, like an image or a probability, and would hide it all. "
            "Give {mask} a file that is 0 where data is good: cut a probability at a threshold."
        )
        raise InputError(Message(text, label))
    if len(marks) > _MOST_CLASSES and marks.max() <= 100 and named_after is None:
        text = (
            "{} holds values from 0 to 100, like a probability. Say from which on a pixel is cloud, as "
            "with {qa_classes}."
        )
        raise InputError(Message(text, label, qa_classes="40..100"))
    found = f"{label} holds the values {listing([f'{mark:g}' for mark in marks], 4)}, like a quality band"
    presets = layout_of(sample) or named_after or f"PRESET ({', '.join(QA_RULES)})"
    fix = Message("Say what they mean with {qa}, {qa_bits} or {qa_classes}.", qa=presets)
    is_mostly_marked = np.count_nonzero(sample) > (sample.size / 2 if len(marks) > 2 else sample.size - 1)
    if named_after not in _NONZERO_IS_CLOUD and (named_after or is_mostly_marked):
        raise InputError(Message("{}; as a plain mask it would hide clear ground. {}", found, fix))
    if len(marks) > 2 or named_after:
        warn(Message("{}, but every value other than 0 is taken alike. {}", found, fix))


def layout_of(sample: np.ndarray) -> str | None:
    """Returns the preset whose layout of bits the values surely have."""
    fitting = (name for name, rule in QA_RULES.items() if rule.always_bits and _fit(sample, rule) >= _FITTING)
    return next(fitting, None)


def check_layout(samples: Mapping[str, np.ndarray], preset: str) -> None:
    """Refuses a band of another Landsat collection, or with bits that the preset never sets.

    `samples` holds values of several masks, by what messages call each.
    """
    rule = QA_RULES[preset]
    for label, sample in samples.items():
        if rule.always_bits and (other := layout_of(sample)) and _fit(sample, rule) < 0.5:
            text = "{} has the bits of {}, and {} would take its clouds for clear ground. Use {qa}."
            raise InputError(Message(text, label, other, preset, qa=other))
    unused = replace(rule, always_bits=(), never_medium=())
    if odd := [label for label, sample in samples.items() if _fit(sample, unused) < 0.5]:
        raise InputError(
            Message("{} has bits set that {} does not use. Check {qa}, or give {qa_bits}.", odd[0], preset)
        )


def _fit(sample: np.ndarray, rule: QaRule) -> float:
    """Returns the share of the imaged pixels whose bits the rule allows, or NaN if there are none."""
    # Signed types hold the highest bit as a negative number.
    bits = sample[np.abs(sample.astype(float)) < 2**16].astype(np.int64) & 0xFFFF
    bits = bits[bits > 1]
    fits = bits & sum(1 << bit for bit in rule.unused_bits) == 0
    for group in rule.always_bits:
        fits &= bits & sum(1 << bit for bit in group) != 0
    for lowest in rule.never_medium:
        fits &= (bits >> lowest) & 3 != 2
    return float(fits.mean()) if fits.size else np.nan


def check_quality(sample: np.ndarray, label: str, rule: QaRule, preset: str | None) -> None:
    """Refuses values that the rule cannot have, and warns of what looks like a plain mask."""
    if (sample != np.rint(sample)).any():
        text = (
            "{} holds fractions, which a quality band does not. If it was resampled, do that again by "
            "nearest neighbour; if it is a plain mask, leave out {qa}."
        )
        raise InputError(Message(text, label))
    if sample.size and sample.max() > rule.largest and rule.largest < 65535:
        text = "{} holds the value {:g}, but {} goes up to {}. Choose another preset with {qa}."
        raise InputError(Message(text, label, sample.max(), preset, rule.largest))
    if preset and not (rule.may_be_binary or rule.layers) and is_binary(sample):
        warn(
            Message(
                "{} holds only 0 and 1, like a plain mask. If it is one, leave out {qa}.", label, qa=preset
            )
        )
