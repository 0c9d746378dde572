"""Checks a VRT, which is XML that names other files, and makes the name by which GDAL opens it.

A local VRT is the user's own, and may name anything. One from a URL or an archive may name only GeoTIFFs
that lie there too. Each is pinned to GDAL's TIFF driver, or it might be one more VRT under a false name.
"""

import copy
import math
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from hnn_cli.errors import InputError
from hnn_cli.locations import Location, VirtualFile, first_bytes, gdal_name, read_small
from hnn_cli.locations.urls import Url, is_url

MOST_BYTES = 16 << 20
MOST_XML_LEVELS = 32
MOST_NESTED = 16
MOST_OPENINGS = 100_000
"""How often GDAL may have to open an inner VRT. A few that name each other many times multiply that."""
# All that gdalbuildvrt and gdal_translate write for a stack or a mosaic: elements and attributes.
_PLAIN = frozenset(
    """vrtdataset rasterxsize rasterysize srs dataaxistosrsaxismapping coordinateepoch geotransform metadata
    domain mdi key vrtrasterband datatype band blockxsize blockysize description unittype offset scale
    nodatavalue hidenodatavalue colorinterp colortable entry c1 c2 c3 c4 categorynames category maskband
    simplesource complexsource averagedsource resampling sourcefilename relativetovrt shared sourceband
    sourceproperties srcrect dstrect xoff yoff xsize ysize nodata usemaskband scaleoffset scaleratio lut
    overviewlist""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class Vrt:
    """A parsed VRT, and the files that it names."""

    location: Location
    root: ElementTree.Element
    sources: tuple[Location, ...]
    inner_sources: tuple[Location, ...] = ()
    """Those of the VRTs among its sources, at any depth."""

    def stored_bytes(self) -> float:
        """Returns the size of the files that hold its values, or infinity if some cannot be measured."""
        return sum(map(_size, {*self.sources, *self.inner_sources}))

    @property
    def gdal_name(self) -> str:
        """Returns its path if all is local.

        Otherwise it returns rewritten XML, which GDAL takes for a name.
        """
        if not any(isinstance(file, VirtualFile) for file in (self.location, *self.sources)):
            return gdal_name(self.location)
        root, this_try = copy.deepcopy(self.root), uuid.uuid4().hex
        parents = {child: parent for parent in root.iter() for child in parent}
        for element, source in zip(_source_elements(root), self.sources, strict=True):
            if isinstance(source, VirtualFile):
                element.text = f"GTIFF_DIR:1:{source.gdal_name}"
                # GDAL remembers by name and options that a source did not open, and then silently reads
                # zeros for it. An option that it ignores makes it try again.
                options = parents[element].find("OpenOptions")
                options = (
                    ElementTree.SubElement(parents[element], "OpenOptions") if options is None else options
                )
                ElementTree.SubElement(options, "OOI", key="@HNN_TRY").text = this_try
            elif _is_relative(element):
                element.text = gdal_name(source)
            element.attrib = {"relativeToVRT": "0", "shared": "0"}
        return ElementTree.tostring(root, encoding="unicode")


def read_vrt(location: Location) -> Vrt:
    """Parses a VRT, and refuses one that names what it may not."""
    root = read_small(location, MOST_BYTES, lambda data: _parse(data, location))
    elements = _source_elements(root)
    if isinstance(location, VirtualFile):
        _require_plain(root, location)
        return Vrt(location, root, tuple(_confined(element, location) for element in elements))
    # GDAL counts relative names from where a link leads.
    sources = _local_sources(root, location.resolve() if location.is_symlink() else location)
    inner: dict[Path, _Nested] = {}
    if sum(_nested(source, location, inner, 1).openings for source in sources) > MOST_OPENINGS:
        raise _too_deep(location)
    return Vrt(location, root, sources, tuple(file for each in inner.values() for file in each.sources))


class _Nested(NamedTuple):
    sources: tuple[Location, ...] = ()
    levels: int = 0
    openings: int = 0


def _nested(file: Location, outermost: Path, known: dict[Path, _Nested], level: int) -> _Nested:
    """Follows a source of a local VRT, if it is one too, and adds it to `known`."""
    if not (isinstance(file, Path) and _is_vrt(file)):
        return _Nested()
    if (path := file.resolve()) not in known and level <= MOST_NESTED:
        sources = _local_sources(read_small(path, 16 * MOST_BYTES, lambda data: _parse(data, path)), path)
        below = [_nested(source, outermost, known, level + 1) for source in sources]
        levels = max((each.levels for each in below), default=0)
        known[path] = _Nested(sources, 1 + levels, 1 + sum(each.openings for each in below))
    if path not in known or level + known[path].levels - 1 > MOST_NESTED:
        raise _too_deep(outermost)
    return known[path]


def _too_deep(vrt: Path) -> InputError:
    return InputError(
        f"{vrt} names VRTs in a circle, more than {MOST_NESTED} deep, or more than {MOST_OPENINGS:,} times. "
        "Build one VRT from the rasters with gdalbuildvrt."
    )


def _is_vrt(path: Path) -> bool:
    """Tells a VRT by its first bytes, as GDAL does."""
    with suppress(OSError):
        return path.is_file() and b"<VRTDataset" in first_bytes(path, 1024)
    return False


def _size(source: Location) -> float:
    if isinstance(source, VirtualFile):
        return source.size if source.version or not source.is_remote else math.inf
    with suppress(OSError):
        return math.inf if source.is_dir() else source.stat().st_size
    # GDAL has names that are no paths, such as NETCDF:"a.nc":ndvi and /vsizip/a.zip/b.tif.
    return math.inf if re.search(r"\w\w:|[/\\]vsi", str(source)) else 0


def _local_sources(root: ElementTree.Element, vrt: Path) -> tuple[Location, ...]:
    return tuple(_local_or_remote(element, vrt) for element in _source_elements(root))


def _source_elements(root: ElementTree.Element) -> list[ElementTree.Element]:
    return [element for element in root.iter() if element.tag.lower() in ("sourcefilename", "sourcedataset")]


def _parse(data: bytes, location: Location) -> ElementTree.Element:
    try:
        if b"<!ENTITY" in data:
            raise ElementTree.ParseError("it declares entities")
        root = ElementTree.fromstring(data)
        if root.tag != "VRTDataset":
            raise ElementTree.ParseError("it holds no VRTDataset")
        level = [root]
        for _ in range(MOST_XML_LEVELS):
            level = [child for element in level for child in element]
        if level:
            raise ElementTree.ParseError(f"its elements are nested more than {MOST_XML_LEVELS} deep")
    except ElementTree.ParseError as error:
        raise InputError(
            f"{location} is not a valid VRT ({error}). Build it again with gdalbuildvrt."
        ) from error
    return root


def _require_plain(root: ElementTree.Element, location: VirtualFile) -> None:
    for element in root.iter():
        odd = [word for word in (element.tag, *element.attrib) if word.lower() not in _PLAIN]
        odd += [word for word in element.attrib if word.lower() == "sourcefilename"]
        if element.tag.lower() == "mdi" and "overview_file" in str(element.attrib).lower():
            odd.append("OVERVIEW_FILE")
        if odd:
            raise InputError(
                f"{location} uses {odd[0]}, but a VRT that is not a local file may only stack and join "
                "GeoTIFFs. If you trust it, save it to a local file."
            )
        # GDAL also takes the name of a file or a URL for a CRS.
        if element.tag.lower() == "srs" and not re.match(r"\s*([A-Z]+\[|EPSG:\d+\s*$|$)", element.text or ""):
            raise InputError(f"{location} gives its CRS neither as WKT nor as an EPSG code. Build it again.")


def _confined(element: ElementTree.Element, vrt: VirtualFile) -> VirtualFile:
    text = _as_url(element.text or "")
    if not (is_url(text) or _is_relative(element)) or text.startswith(("/", "\\")) or len(element):
        raise InputError(
            f"{vrt} names the local file {text.partition('?')[0]}, which only a local VRT may. "
            "If you trust it, save it to a local file."
        )
    return vrt.beside(text)


def _local_or_remote(element: ElementTree.Element, vrt: Path) -> Location:
    text = _as_url(element.text or "")
    if re.match(r"(?i)(https?|s3)://", text) and not re.search(r"(?i)\.jp2(\?|$)", text):
        return Url.of(text)
    return vrt.parent / text if _is_relative(element) else Path(text)


def _is_relative(element: ElementTree.Element) -> bool:
    return any(key.lower() == "relativetovrt" and value.strip() == "1" for key, value in element.items())


def _as_url(name: str) -> str:
    return re.sub("^/vsis3/", "s3://", name.strip().removeprefix("/vsicurl/"))
