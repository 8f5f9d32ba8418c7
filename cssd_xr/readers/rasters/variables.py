"""Which layers make up which variable, by the words of their names."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from ...conventions.products import quality_of
from ..request import Request
from .dating import Layer

logger = logging.getLogger("cssd_xr")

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


def variables_of(layers: Sequence[Layer], request: Request) -> dict[str, list[Layer]]:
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
            "Left out %d bands of quality flags. --var would pick them.", len(rest) - len(values)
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
            "Give a glob for each sensor's own band, and no --var.",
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
    raise ValueError(f"{name!r} {problem} of the rasters. Choose among {', '.join(everything)}.")


def _repeats(layers: Sequence[Layer]) -> bool:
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
        word for words in ids if len(words) == len(times) > 1 and _repeats(layers) for word in words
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
    if not (is_apart or any(map(_repeats, by_title.values()))):
        odd = next((each for each in layers if key(each)[:2] != key(layers[0])[:2]), None)
        if odd is not None:
            logger.warning(
                "%s and %s count as one variable, since their dates differ. If they are two, %s.",
                *(layer.band.file.name for layer in (layers[0], odd)),
                f"name more of one than {picked!r}, or use a glob"
                if picked
                else "choose with --var",
            )
        return {key(members[0]): members for members in by_title.values()}
    for digits in 0, 2:
        groups = _split(layers, [key(layer, digits) for layer in layers])
        if not any(map(_repeats, groups.values())):
            return groups
    members = next(filter(_repeats, groups.values()))
    (site, _), _ = Counter((layer.site, layer.clock) for layer in members).most_common(1)[0]
    first, second, *_ = (layer.band for layer in members if layer.site == site)
    raise ValueError(
        f"{first.file} and {second.file} have the same date, as do most others, and their names "
        "do not tell which band each is. Fit one tile at a time, or give --dates."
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
