"""Making the scenes of a variable mean the same: their scales, offsets and fill values."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...conventions.products import SENTINEL_2, SENTINEL_2_OFFSET, SENTINEL_2_TILE, product_of
from ...io.locations import Location
from ..request import ReadOptions
from .layers import Layer

logger = logging.getLogger("cssd_xr")

_UNKNOWN_BASELINE = 99.0
_OFFSET_SINCE = np.datetime64(SENTINEL_2_OFFSET.since)


def harmonised(
    name: str, layers: Sequence[Layer], request: ReadOptions
) -> tuple[list[Layer], list[str]]:
    """The layers, and in words what was applied beyond what their files declare."""
    is_declared = any(_packing(layer) != (1, 0) for layer in layers)
    found, applied, unknown, exports = [], Counter[str](), [], list[Layer]()
    for layer in layers:
        (scale, offset), tags = _packing(layer), dict(layer.header.tags[layer.band.number])
        if is_declared and (tagged := _tagged(layer)):
            scale, offset = tagged
            applied["the scale in their tags"] += 1
        band = layer.title or f"{layer.after} {layer.band.file.name} {layer.description}"
        is_whole = "int" in layer.band.dtype  # Floats have been through someone's arithmetic.
        if product := product_of(layer.band.file.url, band, request.product) if is_whole else None:
            if layer.band.nodata != product.missing[0]:
                applied[f"{product.name}'s fill value {product.missing[0]}"] += 1
            tags["no_data"] = " ".join(map(str, product.missing))
        if product and product.divides and scale > 1:
            scale, offset = 1 / scale, -offset / scale
            applied[f"{product.name}'s scale as a divisor"] += 1
        if product == SENTINEL_2 and not offset:
            added = _added(layer.band.file, tags)
            if added and not request.product and _is_export(layer, tags):
                exports, added = [*exports, layer], 0.0
            if added is None and request.product and isinstance(layer.site, np.datetime64):
                added = SENTINEL_2_OFFSET.added * bool(layer.site >= _OFFSET_SINCE)
            unknown += [layer] * (added is None)
            offset = -scale * added if added else 0.0
            applied.update([f"Sentinel-2's offset of -{added:g}"] if added else [])
        if product or (scale, offset) != _packing(layer):
            layer = layer._replace(band=layer.band.packed(scale, offset, tags, request.nodata))
        found.append(layer)
    _check_scales(name, found)
    _check_baselines(name, unknown, layers)
    if exports:
        logger.warning(
            "%s is taken for a harmonised export, so Sentinel-2's offset is not taken off %r. If "
            "it is still in, give product='sentinel-2'; if not, product='none' ends this warning.",
            *(exports[0].band.file.name, name),
        )
    return found, [f"{name}: {what}, in {count:,} scene(s)" for what, count in applied.items()]


def _packing(layer: Layer) -> tuple[float, float]:
    return layer.band.scale, layer.band.offset


def _tagged(layer: Layer) -> tuple[float, float] | None:
    """The packing of whole numbers that only a tag states."""
    tags = layer.header.tags[layer.band.number]
    try:
        scale = float(tags.get("scale_factor", tags.get("scale", 1)))
        offset = float(tags.get("add_offset", tags.get("offset", 0)))
    except ValueError:
        return None
    is_bare = _packing(layer) == (1, 0) and "int" in layer.band.dtype
    return (scale, offset) if is_bare and (scale, offset) != (1, 0) and scale else None


def _is_export(layer: Layer, tags: dict[str, str]) -> bool:
    """Earth Engine says B4 for ESA's B04. It keeps the baseline in a name, but not the offset."""
    names = " ".join([layer.band.file.name, *layer.header.descriptions])
    is_stated = any(re.fullmatch(f"(?i){SENTINEL_2_OFFSET.keys}.*", name) for name in tags)
    return not is_stated and re.search(r"(?<![A-Za-z\d])B[1-9](?![A-Za-z\d])", names) is not None


def _added(file: Location, tags: dict[str, str]) -> float | None:
    """By the file's tags, by its product's metadata, or by the baseline in its path."""
    texts = [" ".join(f"<{name}>{text}<" for name, text in tags.items())]
    if folder := re.match(r".*/S2[A-D]_MSIL(1C|2A)_[^/]*(?=/)", file.url):
        texts.append(_metadata(Location(folder[0], file.options) / f"MTD_MSIL{folder[1]}.xml"))
    if tile := re.match(rf".*/{SENTINEL_2_TILE}", file.url):
        sidecars = "product_metadata.xml", "productInfo.json", "tileInfo.json"
        texts += [_metadata(Location(tile[0], file.options) / name) for name in sidecars]
    for text in texts:
        if stated := re.search(rf"(?i)<{SENTINEL_2_OFFSET.keys}\b[^>]*>\s*(-?\d+)", text):
            return -float(stated[1])
    declared = re.findall(r"(?i)PROCESSING_BASELINE>\s*(\d+\.\d+)", " ".join(texts))
    in_names = re.findall(r"_N(\d{4})_", " ".join([file.url, *texts[1:]]))
    for baseline in [*map(float, declared), *(int(each) / 100 for each in in_names)]:
        if baseline < _UNKNOWN_BASELINE:
            return SENTINEL_2_OFFSET.added * (baseline >= SENTINEL_2_OFFSET.baseline)
    return None


def _metadata(file: Location) -> str:
    entry = file.entry()
    return _read_text(file, entry.stamp) if entry else ""


@functools.lru_cache(maxsize=8)
def _read_text(file: Location, _stamp: str) -> str:
    return (file.read() or b"").decode(errors="replace")


def _check_scales(name: str, layers: Sequence[Layer]) -> None:
    if odd := next(filter(_tagged, layers), None):
        logger.warning(
            "%s has a scale only in a tag, %g, which is not applied. So %r stays in stored units.",
            *(odd.band.file.name, (_tagged(odd) or [1])[0], name),
        )
    whole = (layer.band for layer in layers if "int" in layer.band.dtype)
    if len(scales := {f"{band.scale:.5g}": band.file.name for band in whole}) > 1:
        examples = [f"{file} has {scale}" for scale, file in scales.items()]
        logger.warning(
            "The scenes of %r disagree on their scale: %s. Each gets its own, so check that they "
            "then have one unit.",
            *(name, ", and ".join(examples[:2])),
        )


def _check_baselines(name: str, unknown: Sequence[Layer], layers: Sequence[Layer]) -> None:
    if not unknown or not isinstance(layers[0].site, np.datetime64):
        return
    sides = {layer.site >= _OFFSET_SINCE for layer in layers}
    if len(sides) > 1 or len(unknown) < len(layers):
        logger.warning(
            "Sentinel-2 has an offset of %d from processing baseline 04.00 on, which began on %s. "
            "%d scene(s) of %r, such as %s, do not tell their baseline, so every pixel may jump. "
            "Keep them in their .SAFE folders, or give product='none' if they are harmonised.",
            *(SENTINEL_2_OFFSET.added, SENTINEL_2_OFFSET.since),
            *(len(unknown), name, unknown[0].band.file.name),
        )
