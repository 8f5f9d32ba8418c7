"""The bands of all files: the date of each, and its variable."""

import logging
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...conventions.products import quality_of
from ..naming import Dated, dates_in
from ..request import Lacking, ReadOptions
from ..tables import read_site_list
from .files import Band, RasterHeader

logger = logging.getLogger("cssd_xr")

_REMEDY = "Give dates=, a text file with one date per file or band, or date_format=."


class Layer(NamedTuple):
    """One variable at one time."""

    header: RasterHeader
    band: Band
    site: Any
    clock: Any  # what tells the scenes of one day apart
    before: str  # the date in the name of the file, or in that of a stack's band
    after: str
    title: str  # of the band, in a scene that has several
    description: str
    units: str


def layers_of(headers: Sequence[RasterHeader], request: ReadOptions) -> list[Layer]:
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


def _are_stacks(headers: Sequence[RasterHeader], by_band: list[Any], by_file: list[Any]) -> bool:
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


def _stems(headers: Sequence[RasterHeader]) -> list[str]:
    """Each path from the folder that all have in common, without its suffix."""
    paths = [f"{header.file.parent}/{header.file.name}" for header in headers]
    start = len(posixpath.commonprefix(paths).rpartition("/")[0]) + 1
    return [posixpath.splitext(path[start:])[0] for path in paths]


def _blank(headers: Sequence[RasterHeader], stacks: bool) -> list[Layer]:
    layers = []
    for header, stem in zip(headers, _stems(headers), strict=True):
        for band, text, units in zip(header.bands, header.descriptions, header.units, strict=True):
            is_scene = not stacks and len(header.bands) > 1
            is_named = text and header.descriptions.count(text) == 1
            title = (text if is_named else f"band_{band.number}") if is_scene else ""
            description = "" if stacks else text
            layers.append(Layer(header, band, None, 0, "", stem, title, description, units))
    return layers


def _by_name(headers: Sequence[RasterHeader], date_format: str | None) -> list[Dated | None]:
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


def _in_natural_order(headers: Sequence[RasterHeader]) -> Sequence[RasterHeader]:
    """Names that are in the order of the alphabet were not put so by hand, and 2 precedes 10."""

    def numbers_by_value(header: RasterHeader) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), header.file.url)

    urls = [header.file.url for header in headers]
    return sorted(headers, key=numbers_by_value) if urls == sorted(urls) else headers


def _by_prefix(headers: Sequence[RasterHeader], sites: Any) -> list[Layer] | None:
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


def _by_list(headers: Sequence[RasterHeader], request: ReadOptions) -> list[Layer]:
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


# Which layers make up which variable, by the words of their names.

# Sensors, levels, tiers, tiles, orbits, versions, further dates and the prefixes of dated bands.
_OF_THE_SCENE = re.compile(
    r"L[COTEM]\d\d|S[12][A-D]|HLS|[LS]30|(M[OYC]D|VNP|VJ1)\d\d\w*|(MSI)?L[12][A-Z]{1,2}|T[12]|RT"
    r"|T?\d\d[A-Z]{3}|h\d\dv\d\d|[NR]\d{3,4}|v\d+|aid\d+|[A-Z]?\d{7,8}T\d+Z?|[XD]"
)
_NAME = re.compile(r"(?i)b(and)?\d+A?|\D+")
"""Words that name a band however rare they are. Others may be the id of a satellite."""
_BAND = re.compile(r"(?i)(?<![a-z\d])b(?:and)?0?(\d+)")
_SENSORS = ("L[TE]0?[457]", "L[CO]0?[89]|L30", "S2[A-D]|S30")
"""Those that number their colours alike. The last two agree up to band 4."""

Key = tuple[tuple[str, ...], tuple[str, ...], str]
"""The words before and after the date, and the title of the band."""


def variables_of(layers: Sequence[Layer], request: ReadOptions) -> dict[str, list[Layer]]:
    """Those that the request names, and without `var` all the others too."""
    named, rest = {}, list(layers)
    for name in (*request.flags, *request.extra, *request.var):
        named[name] = _picked(name, rest, layers)
        taken = set(map(id, named[name]))
        rest = [layer for layer in rest if id(layer) not in taken]
    if request.var:
        return named
    if not rest:
        raise ValueError(f"The rasters have no band besides {', '.join(named)}. Add the values.")
    values = [each for each in rest if not quality_of(f"{each.before} {each.after} {each.title}")]
    values = values if request.mask else rest
    if values and len(values) < len(rest):
        logger.info(
            "Left out %d bands of quality flags. var= would pick them.", len(rest) - len(values)
        )
    return _with_names(_grouped(values or rest)) | named


def check_sensors(name: str, layers: Sequence[Layer]) -> None:
    numbers = {tuple(_BAND.findall(f"{layer.after} {layer.title}")) for layer in layers}
    if len(numbers) > 1 or not (number := numbers.pop()):
        return
    found = {
        kind: layer.band.file.name
        for layer in layers
        for kind, pattern in enumerate(_SENSORS)
        if re.search(rf"(?<![A-Z\d])({pattern})", f"{layer.before} {layer.band.file.name}")
    }
    if len(found) > 1 and (0 in found or int(number[0]) > 4):
        logger.warning(
            "%r joins %s and %s, whose sensors give that number to different colours. "
            "Give a glob for each sensor's own band, and no var=.",
            *(name, *list(found.values())[:2]),
        )


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _picked(name: str, free: Sequence[Layer], layers: Sequence[Layer]) -> list[Layer]:
    """The layers that go by `name`, or else whose names hold it. The shortest such name wins."""

    def holds(text: str) -> bool:
        return f" {' '.join(_words(name))} ".casefold() in f" {' '.join(_words(text))} ".casefold()

    def matches(layer: Layer) -> bool:
        if name.isdigit() and layer.title:
            return layer.band.number == int(name)
        return any(map(holds, (f"{layer.before} {layer.after} {layer.title}", layer.description)))

    titled = [layer for layer in free if layer.title.casefold() == name.casefold()]
    groups = _grouped(found, name) if (found := titled or list(filter(matches, free))) else {}
    length = {key: len(key[0]) + len(key[1]) + len(_words(key[2])) for key in groups}
    shortest = [key for key in groups if length[key] == min(length.values())]
    if len(shortest) == 1:
        return groups[shortest[0]]
    everything = _with_names(_grouped(layers, name))
    if name in everything:
        return everything[name]
    problem = "fits several bands" if groups else "is no band"
    message = f"{name!r} {problem} of the rasters. Choose among {', '.join(everything)}."
    raise ValueError(message) if groups else Lacking(message, name)


def repeats(layers: Sequence[Layer]) -> bool:
    """Whether most times come more than once, so that these cannot be one variable."""
    counts = Counter((layer.site, layer.clock) for layer in layers)
    return 2 * sum(count > 1 for count in counts.values()) > len(counts)


def _scene_ids(layers: Sequence[Layer]) -> set[str]:
    """The words at a place in the names that each time has its own for, whatever the band."""
    by_place: dict[int, set[tuple[Any, str]]] = defaultdict(set)
    times = {(layer.site, layer.clock) for layer in layers}
    for layer in layers:
        for place, word in enumerate(_words(layer.after)):
            by_place[place].add(((layer.site, layer.clock), word))
    ids = ({word for _, word in pairs} for pairs in by_place.values() if len(pairs) == len(times))
    return {
        word for words in ids if len(words) == len(times) > 1 and repeats(layers) for word in words
    }


def _grouped(layers: Sequence[Layer], picked: str | None = None) -> dict[Key, list[Layer]]:
    """By as little of their names as keeps the layers of one time apart."""
    sites: dict[str, set[object]] = defaultdict(set)
    for layer in layers:
        for word in _words(f"{layer.before} {layer.after}"):
            sites[word].add(layer.site)
    n_sites, ids = len({layer.site for layer in layers}), _scene_ids(layers)

    def telling(text: str, digits: int) -> tuple[str, ...]:
        words = (w for w in _words(text) if not (_OF_THE_SCENE.fullmatch(w) or w in ids))
        words = (w for w in words if not w.isdigit() or len(w) <= digits)
        common = (w for w in words if 2 * len(sites[w]) >= n_sites or _NAME.fullmatch(w))
        return tuple(common)

    def key(layer: Layer, digits: int = 0) -> Key:
        return telling(layer.before, digits), telling(layer.after, digits), layer.title

    by_title = _split(layers, [layer.title for layer in layers])
    times = {(layer.site, layer.clock, layer.title) for layer in layers}
    is_apart = len({(layer.site, layer.clock, key(layer)) for layer in layers}) > len(times)
    if not (is_apart or any(map(repeats, by_title.values()))):
        odd = next((each for each in layers if key(each)[:2] != key(layers[0])[:2]), None)
        if odd is not None:
            finer = f"name more of one than {picked!r}, or use a glob"
            logger.warning(
                "%s and %s count as one variable, since their dates differ. If they are two, %s.",
                *(layer.band.file.name for layer in (layers[0], odd)),
                finer if picked else "choose with var=",
            )
        return {key(members[0]): members for members in by_title.values()}
    splits = []
    for digits in 0, 2:
        splits.append(groups := _split(layers, [key(layer, digits) for layer in layers]))
        if not any(map(repeats, groups.values())):
            return groups
    for tiled in splits:  # What repeats a date on another grid is a tile.
        tiles = (_split(own, [layer.band.grid for layer in own]) for own in tiled.values())
        if not any(repeats(own) for each in tiles for own in each.values()):
            return tiled
    members = next(filter(repeats, groups.values()))
    (site, _), _ = Counter((layer.site, layer.clock) for layer in members).most_common(1)[0]
    first, second, *_ = (layer.band for layer in members if layer.site == site)
    raise ValueError(
        f"{first.file} and {second.file} have the same date, as do most others, and their names "
        "do not tell which band each is. Name the bands with a glob, or give dates=."
    )


def _split(layers: Sequence[Layer], keys: Sequence[Any]) -> dict[Any, list[Layer]]:
    groups = defaultdict(list)
    for layer, key in zip(layers, keys, strict=True):
        groups[key].append(layer)
    return groups


def _with_names(groups: dict[Key, list[Layer]]) -> dict[str, list[Layer]]:
    """By the first of several namings that gives each its own."""
    words = [[*before, *after, title] for before, after, title in groups]
    common = set(words[0]).intersection(*words) if len(groups) > 1 else set()
    descriptions = [{layer.description for layer in layers} for layers in groups.values()]
    namings = [
        [title for _, _, title in groups],
        [each.pop() if len(each) == len(groups) == 1 else "" for each in descriptions],
        ["_".join([*after, title]) for _, after, title in groups],
        ["_".join(word for word in each if word not in common) for each in words],
        ["_".join(each) or "value" for each in words],
        [f"value_{number}" for number, _ in enumerate(groups, start=1)],
    ]
    tidy = ([name.strip("_").replace("/", "_") for name in naming] for naming in namings)
    names = next(each for each in tidy if all(each) and len(set(each)) == len(each))
    return dict(zip(names, groups.values(), strict=True))
