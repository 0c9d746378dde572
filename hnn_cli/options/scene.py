"""What a user may ask of reading an input."""

from dataclasses import dataclass

from hnn_cli.errors import InputError
from hnn_cli.messages import Message

QA_PRESETS = (
    "landsat-c2", "landsat-c1-bqa", "landsat-c1-pixel-qa", "s2-scl", "s2-qa60", "s2-msk-classi", "hls-fmask",
    "theia-clm", "planet-udm2",
)  # fmt: skip
"""The names of the quality-band presets. `hnn_cli.sensors` defines the rule of each."""
NO_QA = "none"
QA_CHOICES = (*QA_PRESETS, NO_QA)
MOST_DILATION = 200
"""In pixels."""


@dataclass(frozen=True)
class SceneOptions:
    """The options that say which part of an input to read, and which of its entries are missing or cloudy."""

    variable: str | None = None
    axes: str | None = None
    nodata: tuple[float, ...] = ()
    """These count as missing, besides the file's own nodata value."""
    masks: tuple[str, ...] = ()
    """Files, folders or globs."""
    mask_variable: str | None = None
    """The mask's variable in the mask files; without them, a variable or band of the input itself."""
    invert_mask: bool = False
    qa: str | None = None
    """One of QA_CHOICES. "none" ignores the masks that come with the input."""
    qa_bits: tuple[int, ...] = ()
    qa_classes: tuple[int, ...] = ()
    """Given bits and classes replace what a preset hides, but keep what it marks as outside the footprint."""
    dilate: int = 0
    """A radius in pixels of the image."""
    fill_outside: bool = False
    footprint: str | None = None
    """A file or variable that is nonzero where the scene is."""
    bands: tuple[str, ...] = ()
    """Names, or numbers from 1."""
    offsets: tuple[str, ...] = ()
    """Each is DATE=VALUE, FIRST..LAST=VALUE or FIRST..=VALUE."""
    hide_dates: tuple[str, ...] = ()
    """Dates that count as wholly cloudy. Each is DATE or FIRST..LAST."""
    exclude: tuple[str, ...] = ()
    """Leaves out the files of a series whose path holds this text or matches this glob."""
    align: bool = False
    """Lets the files of a series differ in extent and pixel size."""
    period: str | None = None
    bbox: str | None = None
    aoi: str | None = None
    collection: str | None = None

    def __post_init__(self) -> None:
        if not all(0 <= bit < 64 for bit in self.qa_bits):
            raise InputError(
                Message(
                    "{qa_bits} takes the numbers of bits, from 0 to 63. For whole values use {qa_classes}."
                )
            )
        if self.invert_mask and self.wants_quality:
            raise InputError(
                Message(
                    "{invert_mask} is for plain masks. For a quality band, list what to hide with "
                    "{qa_classes}."
                )
            )

    @property
    def wants_quality(self) -> bool:
        """Returns whether the masks are to be read as quality bands, by a preset, bits or classes."""
        return self.qa in QA_PRESETS or bool(self.qa_bits or self.qa_classes)
