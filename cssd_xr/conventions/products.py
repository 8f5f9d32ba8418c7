"""What we know of satellite products whose files do not say it themselves.

It removes offsets and fill values and reads a declared scale as it is meant. It adds no scale,
since `delta` may be given in the stored unit.
"""

import re
from typing import NamedTuple


class SatelliteProduct(NamedTuple):
    name: str
    scenes: str  # a pattern for the path of a file
    bands: str  # and one for the words of its name, or the band's description
    missing: tuple[int, ...]  # as they are stored: the fill value, and any for saturation
    source: str
    divides: bool = False  # a value is (stored - add_offset) / scale_factor


class Quality(NamedTuple):
    """A band of flags, and the flag that marks a pixel without data."""

    bands: str
    fill_bit: int | None
    fill_value: int | None
    source: str


class Offset(NamedTuple):
    """What a product has added to its values from a processing baseline on."""

    baseline: float
    since: str  # the day from which new scenes have it. Reprocessed old ones have it too.
    added: int
    keys: str  # those of the metadata that state it, as a negative number
    source: str


_SENTINEL = "ESA, Sentinel-2 Products Specification Document"
_LANDSAT = "USGS, Landsat Collection 2 Level-2 Science Product Guides"
_HLS = "NASA, Harmonized Landsat Sentinel-2 Product User Guide, version 2.0"
_MOD13, _MOD09 = "NASA, MOD13 User's Guide", "NASA, MOD09 User's Guide"

SENTINEL_2_TILE = r"tiles/\d\d?/[A-Z]/[A-Z]{2}/\d{4}/\d\d?/\d\d?/\d+(?=/)"
"""The folder of a scene on AWS."""
SENTINEL_2 = SatelliteProduct(
    "Sentinel-2",
    r"S2[A-D]_(MSIL(1C|2A)|T?\d\d?[A-Z]{3}_\d{8}(_\d+|T\d{6})_L(1C|2A))|T\d\d[A-Z]{3}_\d{8}T\d{6}_|"
    + SENTINEL_2_TILE,
    r"B(0?[1-9]|1[0-2]|8A)",
    (0, 65535),
    _SENTINEL,
)
PRODUCTS = (
    SatelliteProduct("HLS", r"HLS\.[LS]30\.", r"B(\d\d|8A)", (-9999,), _HLS),
    SENTINEL_2,
    SatelliteProduct("Landsat", r"L[COTEM]0\d_", r"S[RT]_B\d\d?", (0,), _LANDSAT),
    SatelliteProduct("MODIS", r"M[OY]D13", r"NDVI|EVI", (-3000,), _MOD13, True),
    SatelliteProduct(
        "MODIS", r"M[OY]D13", r"(red|NIR|blue|MIR).reflectance", (-1000,), _MOD13, True
    ),
    SatelliteProduct("MODIS", r"M[OY]D09", r"sur_refl_b0[1-7]", (-28672,), _MOD09),
)

NONE, NAMES = "none", tuple(dict.fromkeys(each.name.lower() for each in PRODUCTS))
"""The values of the keyword `product`."""

SENTINEL_2_OFFSET = Offset(4.0, "2022-01-25", 1000, "(?:BOA|RADIO)_ADD_OFFSET", _SENTINEL)

QUALITY = (
    Quality(r"QA_PIXEL|pixel_qa|BQA", 0, None, _LANDSAT),
    Quality(r"QA_RADSAT|SR_QA_AEROSOL|SR_CLOUD_QA|SR_ATMOS_OPACITY|ST_QA", None, None, _LANDSAT),
    Quality(r"SCL", None, 0, _SENTINEL),
    Quality(r"QA(10|20|60)|MSK_\w+", None, None, _SENTINEL),
    Quality(r"Fmask", None, 255, _HLS),
    Quality(r"pixel_reliability", None, -1, _MOD13),
    Quality(r"VI_Quality", None, None, _MOD13),
    Quality(r"(state|qc)_(250m|500m|1km)", None, None, _MOD09),
)


def _has_words(pattern: str, text: str) -> bool:
    return re.search(rf"(?i)(?<![a-z\d])({pattern})(?![a-z\d])", text) is not None


def product_of(path: str, band: str, forced: str | None = None) -> SatelliteProduct | None:
    """One that is `forced` holds for any band but those of flags."""
    if forced is None:
        found = [p for p in PRODUCTS if re.search(p.scenes, path) and _has_words(p.bands, band)]
    else:
        found = [p for p in PRODUCTS if p.name.lower() == forced.lower() and not quality_of(band)]
        found.sort(key=lambda p: not _has_words(p.bands, band))
    return next(iter(found), None)


def quality_of(band: str) -> Quality | None:
    return next((each for each in QUALITY if _has_words(each.bands, band)), None)
