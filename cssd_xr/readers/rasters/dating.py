"""The date of each band, and the words of its name that remain."""

import logging
import posixpath
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..naming import Dated, dates_in
from ..request import Request
from ..tables import read_site_list
from .files import Band, Header

logger = logging.getLogger("cssd_xr")

_REMEDY = "Give --dates, a text file with one date per file or band, or --date-format."


class Layer(NamedTuple):
    """One variable at one time."""

    header: Header
    band: Band
    site: Any
    clock: Any  # what tells the scenes of one day apart
    before: str  # the date in the name of the file, or in that of a stack's band
    after: str
    title: str  # of the band, in a scene that has several
    description: str
    units: str


def layers_of(headers: Sequence[Header], request: Request) -> list[Layer]:
    if request.dates is not None:
        return _by_list(_in_natural_order(headers), request)
    descriptions = [text for header in headers for text in header.descriptions]
    by_band = dates_in(descriptions, request.date_format)
    by_file = _by_name(headers, request.date_format)
    if all(by_band) and _are_stacks(headers, by_band, by_file):
        layers, dated = _blank(headers, stacks=True), _reported(by_band, descriptions)
        return [
            _at(layer, each, f"{layer.after} {each.before}")
            for layer, each in zip(layers, dated, strict=True)
        ]
    if len(headers) == 1 and len(descriptions) > 1:
        number = by_band.index(None) + 1 if None in by_band else 1
        raise ValueError(
            f"{headers[0].file}: band {number} has no date of its own in its description, "
            f"{descriptions[number - 1]!r}. {_REMEDY}"
        )
    undated = [header for header, each in zip(headers, by_file, strict=True) if each is None]
    if undated and not (request.var and len(undated) < len(headers)):
        raise ValueError(
            f"{undated[0].file} has no date in its name or in the descriptions of its bands. "
            f"Leave it out. Or {_REMEDY[0].lower()}{_REMEDY[1:]}"
        )
    if undated:
        logger.warning("Left out %d file(s) without a date: %s", len(undated), undated[0].file.name)
    headers = [header for header, each in zip(headers, by_file, strict=True) if each]
    files = [header.file for header in headers]
    dates = dict(zip(files, _reported(by_file, [files[0].name]), strict=True))
    layers = _blank(headers, stacks=False)
    return [_at(layer, each := dates[layer.band.file], each.before) for layer in layers]


def _are_stacks(headers: Sequence[Header], by_band: list[Any], by_file: list[Any]) -> bool:
    """The bands of a scene may state a year or a day of processing, and then its name counts."""
    remaining = iter(by_band)
    days = [{next(remaining).day for _ in header.bands} for header in headers]
    if any(len(each) > 1 for each in days):
        return True
    is_named = all(each and not each.only_year for each in by_file)
    return not is_named and (len(set.union(*days)) > 1 or len(by_band) == 1)


def _at(layer: Layer, dated: Dated, before: str) -> Layer:
    site, clock = np.datetime64(dated.day, "us"), np.timedelta64(dated.clock)
    return layer._replace(site=site, clock=clock, before=before, after=dated.after)


def _stems(headers: Sequence[Header]) -> list[str]:
    """Each path from the folder that all have in common, without its suffix."""
    paths = [f"{header.file.parent}/{header.file.name}" for header in headers]
    start = len(posixpath.commonprefix(paths).rpartition("/")[0]) + 1
    return [posixpath.splitext(path[start:])[0] for path in paths]


def _blank(headers: Sequence[Header], stacks: bool) -> list[Layer]:
    layers = []
    for header, stem in zip(headers, _stems(headers), strict=True):
        for band, text, units in zip(header.bands, header.descriptions, header.units, strict=True):
            is_scene = not stacks and len(header.bands) > 1
            is_named = text and header.descriptions.count(text) == 1
            title = (text if is_named else f"band_{band.number}") if is_scene else ""
            description = "" if stacks else text
            layers.append(Layer(header, band, None, 0, "", stem, title, description, units))
    return layers


def _by_name(headers: Sequence[Header], date_format: str | None) -> list[Dated | None]:
    """From the names of the files, or else with those of their folders."""
    stems = _stems(headers)
    folders, names = zip(*map(posixpath.split, stems), strict=True)
    found = [
        each and each._replace(before=f"{folder}/{each.before}")
        for folder, each in zip(folders, dates_in(names, date_format), strict=True)
    ]
    if not any(folders) or all(each and not each.only_year for each in found):
        return found
    # The folders that all have in common may hold the year and the month.
    above = headers[0].file.url.split("/")[: -stems[0].count("/") - 1][-2:]
    paths = ["/".join([*filter(str.isdecimal, above), stem]) for stem in stems]
    return min(dates_in(paths, date_format), found, key=lambda each: each.count(None))


def _reported(found: Sequence[Dated | None], names: Sequence[str]) -> list[Dated]:
    dated = list(filter(None, found))
    if dated[0].only_year:
        logger.warning("%r holds only a year, so it is dated 1 January. %s", names[0], _REMEDY)
    return dated


def _in_natural_order(headers: Sequence[Header]) -> Sequence[Header]:
    """Names that are in the order of the alphabet were not put so by hand, and 2 precedes 10."""

    def numbers_by_value(header: Header) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), header.file.url)

    urls = [header.file.url for header in headers]
    return sorted(headers, key=numbers_by_value) if urls == sorted(urls) else headers


def _by_prefix(headers: Sequence[Header], sites: Any) -> list[Layer] | None:
    """Earth Engine calls the bands of a stack 0_NDVI, 0_EVI, 1_NDVI and so on."""
    texts = [text for header in headers for text in header.descriptions]
    found = [match for text in texts if (match := re.fullmatch(r"(\d+(?:_\d+)*)_(\D.*)", text))]
    layers = _blank(headers, stacks=True)
    if len(found) < len(texts) or len({match[2] for match in found}) < 2:
        return None
    steps = [(layer.band.file, match[1]) for layer, match in zip(layers, found, strict=True)]
    places = {step: number for number, step in enumerate(dict.fromkeys(steps))}
    if len(sites) not in (len(places), len(layers)):
        return None
    sites = sites if len(sites) == len(layers) else sites[[places[step] for step in steps]]
    return [
        layer._replace(site=site, title=match[2])
        for layer, site, match in zip(layers, sites, found, strict=True)
    ]


def _by_list(headers: Sequence[Header], request: Request) -> list[Layer]:
    sites = read_site_list(str(request.dates), request.date_format)
    if (numbered := _by_prefix(headers, sites)) is not None:
        return numbered
    counts = [len(header.bands) for header in headers]
    if len(sites) == len(headers):
        sites, stacks = np.repeat(sites, counts), False
    elif len(sites) == sum(counts) or set(counts) == {len(sites)}:
        sites, stacks = np.resize(sites, sum(counts)), True
    else:
        raise ValueError(
            f"{request.dates} has {len(sites)} dates, but there are {len(headers)} file(s) with "
            f"{sum(counts)} bands in all. Give one date per file or per band, in order of name."
        )
    layers = zip(_blank(headers, stacks), sites, strict=True)
    return [layer._replace(site=site) for layer, site in layers]
