"""What providers state about their products: names, bands, nodata, scale and quality bits. Free of NumPy.

Patterns are regular expressions that ignore case. The sources of the rows:

[EE]     The Earth Engine catalogue: COPERNICUS/S2_SR, LANDSAT/*/C02, NASA/HLS, MODIS/061/MOD09A1, MOD13Q1.
[USGS]   The Landsat band designations and naming conventions, and the product guides LSDS-1618 and LSDS-1619.
[ESA]    The Sentinel-2 Products Specification Document.
[HLS]    The user guide of Harmonized Landsat Sentinel-2, version 2.
[THEIA]  CESBIO's description of the MUSCATE L2A format.
[Planet] The PlanetScope product specification, and Planet's description of UDM2.
[DEA]    Digital Earth Australia's product definitions, such as ga_s2am_ard_3 and ga_ls8c_ard_3.
[Fmask]  The output classes of the program Fmask (Zhu and Woodcock 2012).
[STAC]   The common band names of STAC's electro-optical extension, and Earth Search's item names.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple


class Channel(NamedTuple):
    """What a band measures."""

    common_name: str
    centre_nm: float


@dataclass(frozen=True)
class Instrument:
    """A sensor, and what its numbered bands measure."""

    label: str
    family: str
    """Sensors of one family are calibrated alike, so their dates may form one series."""
    pattern: str
    """Its satellites, as names spell them."""
    bands: Mapping[str, Channel]


@dataclass(frozen=True)
class Product:
    """How a provider stores a product, which its ID tells."""

    label: str
    pattern: str
    """Its ID, as found in the path of a file."""
    nodata: float
    scale: float | None = None
    """Reflectance is stored × scale + offset. None where that differs from scene to scene."""
    offset: float = 0.0
    thermal: tuple[float, float] | None = None
    """The scale and offset of its thermal bands."""
    sensor: str | None = None
    """A key of SENSORS, for products whose files do not name the satellite."""
    qa: str | None = None
    """The preset of its quality band, where other products use that band's name for another layout."""
    is_level_1: bool = False
    """Whether it is Landsat's Level-1, whose scaling leaves out the sun's elevation."""


@dataclass(frozen=True)
class QaRule:
    """What the values of a quality band mean. Bit 0 is the lowest."""

    names: tuple[str, ...] = ()
    """Patterns of what providers call the band."""
    cloud_bits: tuple[int, ...] = ()
    """Any one of these marks cloud or shadow."""
    confidence_bits: tuple[int, ...] = ()
    """The lower bit of each two-bit field that marks cloud or shadow when it is 3, for "high"."""
    cloud_fields: tuple[tuple[int, int, int], ...] = ()
    """The lowest bit, the width and the value of each further field that marks cloud or shadow."""
    cloud_classes: tuple[int, ...] = ()
    outside_bit: int | None = None
    outside_class: int | None = None
    surface_bits: tuple[int | None, int | None] = (None, None)
    """The bits that mark snow and water, which the screen takes as evidence."""
    surface_classes: tuple[int | None, int | None] = (None, None)
    largest: int = 65535
    layers: tuple[str, ...] = ()
    """Patterns of the names in a mask with one layer a class. Each layer is one bit of the rule, in order."""
    always_bits: tuple[tuple[int, ...], ...] = ()
    """Every imaged pixel has a bit of each group set. With the next two, this tells layouts apart."""
    unused_bits: tuple[int, ...] = ()
    never_medium: tuple[int, ...] = ()
    """The lower bit of each two-bit field that is never 2."""
    nodata: float = 0
    """That of the images which come with such a band."""
    may_be_binary: bool = False
    """Whether a band of this kind often holds only 0 and 1, without being a plain mask."""
    is_last_resort: bool = False
    """Its products may hold a better mask, which is then used."""


def _numbered(**bands: tuple[str, float]) -> dict[str, Channel]:
    return {number: Channel(*channel) for number, channel in bands.items()}


# [STAC], with the centre that is usual for each name.
COMMON_NAMES = {
    "coastal": 443, "blue": 485, "green": 560, "yellow": 610, "red": 660, "pan": 600,
    "rededge1": 705, "rededge": 720, "rededge2": 740, "rededge3": 783, "nir": 842, "nir08": 865, "nir09": 945,
    "swir12": 1240, "cirrus": 1375, "swir16": 1610, "swir22": 2200, "lwir11": 10900, "lwir": 11450,
    "lwir12": 12000,
}  # fmt: skip
# Other spellings, without spaces and underscores.
SPELLINGS = {
    "coastalaerosol": "coastal", "coastalblue": "coastal", "ultrablue": "coastal",
    "re1": "rededge1", "re2": "rededge2", "re3": "rededge3",
    "rededge071": "rededge1", "rededge075": "rededge2", "rededge078": "rededge3", "rededge4": "nir08",
    "nearinfrared": "nir", "nir1": "nir", "nir2": "nir08", "nirbroad": "nir", "broadnir": "nir",
    "nirnarrow": "nir08", "narrownir": "nir08", "watervapor": "nir09", "watervapour": "nir09",
    "swir": "swir16", "swir1": "swir16", "swir2": "swir22", "swir3": "swir22", "panchromatic": "pan",
    "tir": "lwir", "thermal": "lwir",
    "tir1": "lwir11", "tirs1": "lwir11", "tir2": "lwir12", "tirs2": "lwir12",
}  # fmt: skip

_MSI = _numbered(
    b1=("coastal", 443), b2=("blue", 492), b3=("green", 560), b4=("red", 665), b5=("rededge1", 704),
    b6=("rededge2", 740), b7=("rededge3", 783), b8=("nir", 833), b8a=("nir08", 865), b9=("nir09", 945),
    b10=("cirrus", 1374), b11=("swir16", 1614), b12=("swir22", 2202),
)  # fmt: skip
_OLI = _numbered(
    b1=("coastal", 443), b2=("blue", 482), b3=("green", 561), b4=("red", 655), b5=("nir08", 865),
    b6=("swir16", 1609), b7=("swir22", 2201), b8=("pan", 590), b9=("cirrus", 1373), b10=("lwir11", 10895),
    b11=("lwir12", 12005),
)  # fmt: skip
_TM = _numbered(
    b1=("blue", 485), b2=("green", 560), b3=("red", 660), b4=("nir08", 835), b5=("swir16", 1650),
    b6=("lwir11", 11450), b7=("swir22", 2215), b8=("pan", 710),
)  # fmt: skip
_MSS = (Channel("green", 550), Channel("red", 650), Channel("rededge2", 750), Channel("nir", 950))
_MODIS = _numbered(
    b1=("red", 645), b2=("nir08", 858), b3=("blue", 469), b4=("green", 555), b5=("swir12", 1240),
    b6=("swir16", 1640), b7=("swir22", 2130),
)  # fmt: skip

# [USGS], [ESA], [HLS], [EE]. Where sensors of one family meet, the first one's band numbers are used.
SENSORS = {
    "hls-s30": Instrument("HLS S30", "HLS", r"(?:hls)?s30", _MSI),
    "hls-l30": Instrument("HLS L30", "HLS", r"(?:hls)?l30", _OLI),
    "msi": Instrument("Sentinel-2", "Sentinel-2", r"s2(?:[a-d]m?)?|sentinel[-_ ]?2[a-dx]?", _MSI),
    "oli": Instrument("Landsat 8–9", "Landsat", r"(?:l[cots]?0?|landsat[-_ ]?)[89]|ls[89]c|oli", _OLI),
    "tm": Instrument("Landsat 4–7", "Landsat", r"(?:l[tes]?0?|landsat[-_ ]?)[457]|ls5t|ls7e|e?tm", _TM),
    "mss": Instrument("Landsat 4–5 MSS", "Landsat", r"lm0?[45]", {f"b{n}": c for n, c in enumerate(_MSS, 1)}),
    "mss-1": Instrument(
        "Landsat 1–3 MSS", "Landsat", r"lm0?[1-3]", {f"b{n}": c for n, c in enumerate(_MSS, 4)}
    ),
    "modis": Instrument("MODIS", "MODIS", r"m[oyc]d\d\d[a-z][a-z\d]", _MODIS),
}

# Since processing baseline 04.00, Sentinel-2's reflectance carries this offset [ESA].
SENTINEL_2_SCALE, SENTINEL_2_OFFSET = 0.0001, -0.1
_SENTINEL_2 = Product("Sentinel-2", "", 0, SENTINEL_2_SCALE, sensor="msi")
_LANDSAT_ID = r"l[cotem]0\d_{level}_\d{{6}}_\d{{8}}_\d{{8}}_{collection}"
_SAFE_ID = r"s2[a-d]_msil(?:1c|2a)_\d{8}t\d{6}_n"

# The first that fits a path counts.
PRODUCTS = (
    Product(  # [USGS], [EE]
        "Landsat Collection 2 Level-2",
        _LANDSAT_ID.format(level="l2s[pr]", collection="02") + r"|l[cotem]0\d_l2s[pr]_\d{6}_\d{8}_02"
        r"|l[cotem]0\d_(?:cu|ak|hi)_\d{6}_\d{8}_\d{8}_02_s[rt]_",
        0, 0.0000275, -0.2, thermal=(0.00341802, 149.0),
    ),
    Product(  # [USGS]
        "Landsat Collection 1 surface reflectance",
        _LANDSAT_ID.format(level=r"l1\w\w", collection="01") + r"_\w\w_sr_band", -9999, 0.0001,
    ),
    # [USGS]. All reflective bands of Landsat 8 and 9 share one scaling. Before, it differs by scene and band.
    Product("Landsat Level-1", r"l[co]0[89]_l1\w\w_\d{6}_\d{8}|l[co]8\d{13}[a-z]{3}\d\d_b\d", 0,
            0.00002, -0.1, is_level_1=True),
    Product("Landsat Level-1", r"l[cotem]0\d_l1\w\w_\d{6}_\d{8}|l[cotem]\d{14}[a-z]{3}\d\d_b\d", 0,
            is_level_1=True),
    Product(  # [DEA]
        "Digital Earth Australia", r"ga_(?:s2[a-d]m|ls\d[tec])_(?:nbart?|oa|ard)_", -999, 0.0001,
        qa="dea-fmask",
    ),
    Product(  # [HLS]
        "HLS", r"hls\.[ls]30\.t\w{5}\.\d{7}", -9999, 0.0001, thermal=(0.01, 0.0), qa="hls-fmask"
    ),
    Product("THEIA", r"sentinel2[a-dx]_\d{8}-\d{6}-\d{3}_l[23]a", -10000, 0.0001, sensor="msi"),  # [THEIA]
    replace(_SENTINEL_2, pattern=_SAFE_ID + r"0[0-3]\d\d"),  # [ESA]
    replace(_SENTINEL_2, pattern=_SAFE_ID + r"0[4-9]\d\d", offset=SENTINEL_2_OFFSET),  # [ESA]
    replace(_SENTINEL_2, pattern=r"s2[a-d]_t\w{5}_\d{8}t\d{6}_l2a", offset=SENTINEL_2_OFFSET),  # [STAC]
    replace(_SENTINEL_2, pattern=r"s2[a-d]_\d\d?[a-z]{3}_\d{8}_\d+_l2a"),  # [STAC]
    replace(_SENTINEL_2, pattern=r"s2[a-d]_oper_"),  # [ESA]
    replace(_SENTINEL_2, pattern=r"s2[a-d]_msil[12]|t\d\d[a-z]{3}_\d{8}t\d{6}_b\d", scale=None),  # [ESA]
    Product("MODIS surface reflectance", r"m[oy]d09(?:[aq]1|g[aq])", -28672, 0.0001),  # [EE]
    Product("PlanetScope surface reflectance", r"_3b_analytic(?:ms)?_sr", 0, 0.0001),  # [Planet]
)  # fmt: skip

QA_RULES = {
    "landsat-c2": QaRule(  # [EE]; shadow and snow are rated low or high.
        ("qa_pixel",), cloud_bits=(1, 2, 3, 4), outside_bit=0, surface_bits=(5, 7),
        always_bits=((10,), (12,)),
    ),
    "landsat-c1-bqa": QaRule(  # [EE]; shadow and snow are rated low or high.
        ("bqa",), cloud_bits=(4,), confidence_bits=(7, 11), outside_bit=0, surface_bits=(10, None),
        always_bits=((7,), (9,)), unused_bits=(13, 14, 15),
    ),
    "landsat-c1-pixel-qa": QaRule(  # [USGS]; a pixel has a class and a cloud confidence.
        ("pixel_qa",), cloud_bits=(3, 5), confidence_bits=(8,), outside_bit=0, surface_bits=(4, 2),
        always_bits=((1, 2, 3, 4, 5), (6, 7)), unused_bits=(11, 12, 13, 14, 15), never_medium=(8,),
        nodata=-9999,
    ),
    "s2-scl": QaRule(  # [EE]
        ("scl",), cloud_classes=(1, 3, 8, 9, 10), outside_class=0, surface_classes=(11, 6), largest=11
    ),
    "s2-qa60": QaRule(("qa60",), cloud_bits=(10, 11), largest=4095, unused_bits=tuple(range(10))),  # [EE]
    "s2-msk-classi": QaRule(  # [ESA], and [EE] for the names of single layers.
        ("msk_classi(?:_b00|_opaque|_cirrus|_snow_ice)?",), cloud_bits=(0, 1), largest=7,
        surface_bits=(2, None),
        layers=("opaque", "cirrus", "snow"), is_last_resort=True,
    ),
    "dea-fmask": QaRule(  # [DEA]
        ("oa_fmask",), cloud_classes=(2, 3), outside_class=0, surface_classes=(4, 5), largest=5, nodata=-999,
        may_be_binary=True,
    ),
    "fmask-classes": QaRule(  # [Fmask]
        ("cfmask",), cloud_classes=(2, 4), outside_class=255, surface_classes=(3, 1), largest=255,
        may_be_binary=True,
    ),
    "hls-fmask": QaRule(  # [EE]
        ("fmask",), cloud_bits=(1, 2, 3), outside_class=255, surface_bits=(4, 5), largest=255, nodata=-9999
    ),
    "modis-state": QaRule(  # [EE]; cloudy or mixed, and average or high cirrus.
        (r"(?:sur_refl_)?state_(?:500m|250m|1km)(?:_1)?|stateqa",), cloud_bits=(2, 9, 10, 13),
        cloud_fields=((0, 2, 1), (0, 2, 2)), outside_class=65535, surface_bits=(12, None), nodata=-28672,
    ),
    "modis-reliability": QaRule(  # [EE]
        ("pixel_reliability|summaryqa",), cloud_classes=(3,), outside_class=-1, surface_classes=(2, None),
        largest=255, nodata=-3000, may_be_binary=True,
    ),
    "theia-clm": QaRule(  # [THEIA]
        ("clm",), cloud_bits=tuple(range(8)), largest=255, nodata=-10000, may_be_binary=True
    ),
    "planet-udm2": QaRule(  # [Planet]; the lowest bit of the last layer marks what was not imaged.
        ("udm2",), cloud_bits=(2, 3, 4, 5), outside_bit=7, surface_bits=(1, None), largest=255,
        layers=("clear", "snow", "shadow", "light", "heavy", "cloud", "confidence", "udm1|unusable"),
    ),
}  # fmt: skip

# Layers that come beside the bands, and that are neither to be restored nor cloud masks.
SIDE_LAYERS = (
    r"qa_radsat|radsat_qa|(?:sr_)?qa_aerosol|sr_aerosol(?:_qa)?|sr_cloud_qa|(?:sr_)?atmos_opacity",  # [USGS]
    r"st_qa|(?:st_)?(?:[tud]rad|atran|emis|emsd|cdist)|[sv][az]a",  # [USGS], [HLS]
    r"qa[12]0|msk_(?!classi)\w+|aot|wvp|cldprb|snwprb|snw|tci(?:_[rgb])?|pvi",  # [ESA]
    r"(?:snow|cloud)[-_ ]?prob(?:ability)?|visual|thumb(?:nail)?|preview|quicklook",  # [STAC]
    r"(?:sun|solar|view|sensor)_?(?:zenith|azimuth)\w*",  # [EE], [USGS]
    r"(?:edg|sat|mg2|ia[ob]|dfp|atb)_r\d|qkl",  # [THEIA]
    r"udm1?",  # [Planet]
    r"vi_quality|detailedqa|(?:sur_refl_|composite_)?day_?of_?(?:the_)?year|relative_?azimuth\w*",  # [EE]
    r"(?:sur_refl_)?qc_(?:500m|250m)(?:_1)?|sur_refl_(?:[sv]zen|raz)",  # [EE]
    r"(?:true|false|natural)[-_ ]?colou?r",
    # These are masks, but not of clouds.
    r"(?:land|water|sea|ocean|lake|river|crop(?:land)?|forest|field|urban|snow|aoi|roi|valid|data)[-_ ]?mask",
)
# Side layers among spectral bands [STAC], [EE]. In other company they are data.
SIDE_LAYERS_OF_BANDS = r"snow|probability"


def band_key(band: str) -> str:
    """Returns one spelling for such names as B04, SR_B4, sur_refl_b04, B04_10m and band4."""
    number = r"^(?:(?:sr|st|toa|fre|sre|sur_refl)_)?b(?:and)?[_ ]?0*(?=\d)"
    return re.sub(r"(?<=[\da])_\d\dm$", "", re.sub(number, "b", band.strip().lower()))


def common_name(band: str, sensor: str | None = None) -> str | None:
    """Returns STAC's name for a band that is named for what it measures, such as Red or nbart_nir."""
    name = band.strip().lower()
    if sensor == "msi" and re.fullmatch("nbart?_swir_2", name):  # [DEA] counts from the cirrus band there.
        return "swir16"
    plain = re.sub(r"^(?:sr|toa|boa|nbart?)_|[-_ ]", "", name)
    return plain if plain in COMMON_NAMES else SPELLINGS.get(plain)


def measured_by(band: str, sensor: str | None) -> str | None:
    """Returns STAC's name for a band of a sensor, given its number or its name."""
    channel = SENSORS[sensor].bands.get(band_key(band)) if sensor else None
    return channel.common_name if channel else common_name(band, sensor)


def sensor_of(satellite: str) -> str | None:
    """Returns the key in `SENSORS` for a satellite such as LE07 or Sentinel-2A."""
    fitting = (
        key for key, sensor in SENSORS.items() if re.fullmatch(sensor.pattern, satellite, re.IGNORECASE)
    )
    return next(fitting, None)


def product_in(path: str) -> Product | None:
    """Returns the product whose ID stands in a path or a name."""
    return next((product for product in PRODUCTS if re.search(product.pattern, path, re.IGNORECASE)), None)
